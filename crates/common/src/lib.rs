//! What all of Tidemill's crates share: the error type, options, units, times, and a way to use every core.
//!
//! It depends on DataFusion's error type but not on its planner, so the crates that need only this one build early.

pub mod bisect;
pub mod compact;
mod counts;
mod diagnose;
mod error;
pub mod held_rows;
mod jargon;
mod options;
pub mod parallel;
mod quote;
mod rejected;
mod time;
mod type_name;
pub mod units;

pub use counts::{Counts, add_counts};
pub use diagnose::{DEEPEST, syntax_note};
pub use error::{Error, Kind, Place, Result, nearest};
pub use jargon::without_jargon;
pub use options::{OptionSource, Options};
pub use quote::quote;
pub use rejected::rejected_schema;
pub use time::{BatchTime, EventTime};
pub use type_name::type_name;
