//! Backpressure on pulled sources: how many bytes a batch may take, and what that leaves in the source.
//!
//! A query under backpressure finishes every batch on time, because its batches are made smaller. So only the
//! source's lag shows that it is too slow.

use tidemill_common::BatchTime;
use tidemill_connectors::source::{Lag, OffsetRange};

use crate::id::Id;

/// How many bytes the next batch may take from a source.
#[derive(Clone, Copy)]
pub(crate) struct ReadBudget {
    pub bytes: u64,
    /// The reader whose speed has made it less than the most that any batch takes.
    pub slow_reader: Option<Id>,
}

impl ReadBudget {
    pub fn full(bytes: u64) -> Self {
        Self { bytes, slow_reader: None }
    }
}

/// What a pulled source was left with by the latest batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backpressure {
    pub lag: Lag,
    /// The first of the batches in a row that used up their budget and left input in the source.
    since: Option<BatchTime>,
    pub slow_reader: Option<Id>,
}

impl Backpressure {
    pub fn note(&mut self, time: BatchTime, budget: ReadBudget, cut: &OffsetRange) {
        // A source takes whole files or messages, so it may stop short of its budget. One that stops far short is
        // held by an option such as `max_rate`, which is no backpressure.
        let is_used_up = cut.bytes.saturating_mul(2) >= budget.bytes;
        self.lag = cut.lag;
        self.slow_reader = budget.slow_reader;
        if is_used_up && !cut.lag.is_zero() {
            self.since.get_or_insert(time);
        } else {
            self.since = None;
        }
    }

    pub(super) fn is_throttled(&self) -> bool {
        self.since.is_some() && self.slow_reader.is_some()
    }

    /// Whether it has lasted too long to be one burst of input, as of the batch at `time`.
    pub fn is_sustained(&self, time: BatchTime, interval_ms: i64) -> bool {
        self.since.is_some_and(|since| time - since >= tolerated_lag_ms(interval_ms))
    }
}

/// How far something with this period may be behind before that counts, in milliseconds.
pub(crate) fn tolerated_lag_ms(period_ms: i64) -> i64 {
    period_ms.saturating_mul(3).max(1000)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cut(bytes: u64, rows_left: u64) -> OffsetRange {
        OffsetRange { bytes, lag: Lag { rows: Some(rows_left), ..Lag::default() }, ..OffsetRange::default() }
    }

    #[test]
    fn backpressure_counts_once_it_has_lasted_and_ends_when_the_source_is_drained() {
        let mut backpressure = Backpressure::default();
        for time in [1000, 2000, 3000].map(BatchTime::from_ms) {
            backpressure.note(time, ReadBudget::full(100), &cut(100, 5));
            assert!(!backpressure.is_sustained(time, 1000));
        }
        backpressure.note(BatchTime::from_ms(4000), ReadBudget::full(0), &cut(0, 5));
        assert!(backpressure.is_sustained(BatchTime::from_ms(4000), 1000));
        backpressure.note(BatchTime::from_ms(5000), ReadBudget::full(100), &cut(100, 0));
        assert!(!backpressure.is_sustained(BatchTime::from_ms(5000), 1000));
    }

    #[test]
    fn a_source_that_its_own_options_hold_back_has_lag_but_no_backpressure() {
        let mut backpressure = Backpressure::default();
        for time in (1..10).map(|second| BatchTime::from_ms(second * 1000)) {
            backpressure.note(time, ReadBudget::full(1000), &cut(10, 5));
        }
        assert_eq!(backpressure.lag.rows, Some(5));
        assert!(!backpressure.is_sustained(BatchTime::from_ms(9000), 1000));
    }
}
