//! The two kinds of time. Batch time is the clock's, and event time is the data's. They have different units, so
//! each has a type of its own. Both are stored as plain numbers.

use std::fmt;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

use crate::units::{NANOS_PER_MS, round_down, round_up};

/// The time of a micro-batch, in milliseconds since the epoch. Adding or subtracting milliseconds saturates, and
/// the difference of two times is in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct BatchTime(i64);

impl BatchTime {
    /// The open lower end of a range of batches.
    pub const BEFORE_ALL: Self = Self(i64::MIN);
    /// The open upper end. As of this time, a relation has its latest rows.
    pub const AFTER_ALL: Self = Self(i64::MAX);

    pub const fn from_ms(ms: i64) -> Self {
        Self(ms)
    }

    pub const fn ms(self) -> i64 {
        self.0
    }

    /// The latest multiple of `step_ms` that is not after this time.
    pub fn round_down(self, step_ms: i64) -> Self {
        Self(round_down(self.0, step_ms))
    }

    /// The first multiple of `step_ms` that is not before this time.
    pub fn round_up(self, step_ms: i64) -> Self {
        Self(round_up(self.0, step_ms))
    }
}

impl Add<i64> for BatchTime {
    type Output = Self;

    fn add(self, ms: i64) -> Self {
        Self(self.0.saturating_add(ms))
    }
}

impl Sub<i64> for BatchTime {
    type Output = Self;

    fn sub(self, ms: i64) -> Self {
        Self(self.0.saturating_sub(ms))
    }
}

impl Sub for BatchTime {
    type Output = i64;

    fn sub(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }
}

/// Shows the number of milliseconds alone.
impl fmt::Display for BatchTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A row's timestamp or a watermark, in nanoseconds since the epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct EventTime(i64);

impl EventTime {
    /// The watermark of an input that has had no row. No row is late by it.
    pub const BEFORE_ALL: Self = Self(i64::MIN);
    /// A limit that no row passes.
    pub const AFTER_ALL: Self = Self(i64::MAX);

    pub const fn from_nanos(nanos: i64) -> Self {
        Self(nanos)
    }

    pub const fn nanos(self) -> i64 {
        self.0
    }

    /// The same instant as a batch time, for a clock whose times are dates.
    pub fn of_batch(time: BatchTime) -> Self {
        Self(0).plus_ms(time.ms())
    }

    /// Saturates at the two ends.
    pub fn plus_ms(self, ms: i64) -> Self {
        Self(self.0.saturating_add(ms.saturating_mul(NANOS_PER_MS)))
    }

    /// Whether it is a real instant. A timestamp in a coarser unit that does not fit saturates to one of the ends.
    pub fn is_in_range(self) -> bool {
        self != Self::BEFORE_ALL && self != Self::AFTER_ALL
    }

    /// `None` for [`Self::BEFORE_ALL`], which is no instant.
    pub fn to_rfc3339(self) -> Option<String> {
        if self == Self::BEFORE_ALL {
            return None;
        }
        let instant = arrow::temporal_conversions::timestamp_ns_to_datetime(self.0)?;
        Some(format!("{instant:?}Z"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_open_ends_do_not_wrap() {
        assert_eq!(BatchTime::BEFORE_ALL - 1, BatchTime::BEFORE_ALL);
        assert_eq!(BatchTime::AFTER_ALL + 1, BatchTime::AFTER_ALL);
        assert_eq!(BatchTime::from_ms(5) - BatchTime::BEFORE_ALL, i64::MAX);
        assert_eq!(EventTime::from_nanos(1).plus_ms(i64::MAX), EventTime::AFTER_ALL);
    }

    #[test]
    fn rounding_goes_the_same_way_before_the_epoch() {
        let rounded = |ms| [BatchTime::from_ms(ms).round_down(10).ms(), BatchTime::from_ms(ms).round_up(10).ms()];
        assert_eq!([rounded(-11), rounded(0), rounded(11)], [[-20, -10], [0, 0], [10, 20]]);
    }

    #[test]
    fn only_a_real_event_time_has_a_date() {
        let time = EventTime::of_batch(BatchTime::from_ms(1500));
        assert_eq!(time.to_rfc3339().as_deref(), Some("1970-01-01T00:00:01.500Z"));
        assert_eq!(EventTime::BEFORE_ALL.to_rfc3339(), None);
    }
}
