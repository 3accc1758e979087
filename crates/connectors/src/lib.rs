//! Sources and sinks: everything that moves rows between Tidemill and another system.
//!
//! The engine knows only the traits in [`source`] and [`sink`], whose documentation says what it calls and what must
//! hold after a crash. A connector does not touch the write-ahead log. It describes its progress as JSON, which the
//! engine logs and hands back.
//!
//! Connectors take their paths, hosts and secrets from SQL, so each goes through [`Access`], which holds what the
//! operator allows.

// Connectors share helpers, so only the build with all of them can tell which code is dead.
#![cfg_attr(
    not(all(feature = "flume", feature = "kafka", feature = "kinesis", feature = "postgres")),
    allow(dead_code, unused_imports)
)]

mod access;
pub mod features;
mod folder_names;
mod hosts;
#[cfg(feature = "kafka")]
mod kafka;
mod paths;
mod secrets;
pub mod sink;
pub mod source;

pub use access::{Access, as_user_error, crypto_provider};
pub use hosts::{AllowedHosts, HostRule};
pub use paths::AllowedPaths;
pub use secrets::AllowedSecrets;
