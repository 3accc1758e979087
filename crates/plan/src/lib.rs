//! Tidemill's SQL dialect, and its compilation into [`flow::Flow`]s. Nothing here does I/O.

pub mod bisect;
mod diagnose;
mod error;
mod exact;
pub mod flow;
mod guard_first;
mod jargon;
mod options;
pub mod parallel;
mod short_circuit;
pub mod sql;
pub mod units;
mod walk;

pub use error::{Error, Kind, Place, Result, nearest};
pub use exact::exact;
pub use jargon::without_jargon;
pub use options::{Kept, Options};
pub use short_circuit::{Usage, short_circuited};
