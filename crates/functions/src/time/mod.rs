//! Functions of dates, times and intervals.
//!
//! A timestamp without a zone counts as UTC wherever an instant is needed. One with a zone has the fields of a clock
//! in that zone, as it has in DataFusion's own functions.

pub(crate) mod calendar;
mod column;
pub(crate) mod fields;
pub(crate) mod formats;
pub(crate) mod interval;
mod pattern;
pub(crate) mod zone;

pub use fields::seconds_with_fraction;
pub use formats::{format_time, parse_time, unreadable_times};
pub use interval::{divide_interval, justify_hours, justify_interval, multiply_interval};

pub use crate::scalar::INTERVAL;

/// The zone of a `TIMESTAMPTZ`.
pub const UTC: &str = "UTC";
