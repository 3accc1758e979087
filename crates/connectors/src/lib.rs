//! Formats, sources and sinks. The engine knows only the traits in [`source`] and [`sink`].

// Connectors share helpers, so only the build with all of them can tell which code is dead.
#![cfg_attr(
    not(all(feature = "flume", feature = "kafka", feature = "kinesis", feature = "postgres")),
    allow(dead_code, unused_imports)
)]

mod access;
mod custom;
pub mod features;
mod format;
mod hosts;
#[cfg(feature = "kafka")]
mod kafka;
mod partition;
mod paths;
pub mod read;
mod secrets;
pub mod sink;
pub mod source;
mod walk;
pub mod write;

pub use access::{Access, as_mistake, crypto_provider};
pub use custom::{CustomFormat, CustomFormats};
pub use format::Format;
pub use hosts::{AllowedHosts, HostRule};
pub use paths::AllowedPaths;
pub use secrets::AllowedSecrets;
