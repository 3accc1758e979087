//! Backpressure on pulled sources: how many bytes a batch may take, and what that leaves in the source.
//!
//! A query under backpressure finishes every batch on time, because its batches are made smaller. So only the
//! source's lag shows that it is too slow.

use tidemill_connectors::source::{Lag, OffsetRange};

use crate::Id;
use crate::core::Core;

/// How many bytes the next batch may take from a source.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    pub bytes: u64,
    /// The reader whose speed has made it less than the most that any batch takes.
    pub slow_reader: Option<Id>,
}

impl Budget {
    pub fn full(bytes: u64) -> Self {
        Self { bytes, slow_reader: None }
    }

    /// While a reader of `stream` is behind, a batch gets what that reader can process in about an interval,
    /// less what it still has to do.
    pub fn for_readers(core: &Core, stream: Id, most: u64) -> Self {
        let interval = core.ledger.interval;
        // Once a source is throttled it stays so until it is drained. A full batch in between would take many intervals.
        let mut is_busy = core.live.get(&stream).is_some_and(|live| live.backpressure.is_throttled());
        let mut slowest: Option<(Id, f64)> = None;
        for reader in core.running_readers(stream) {
            let Some((live, query)) = core.live.get(&reader).zip(core.catalog.query(reader)) else { continue };
            let period = query.flow.result().period.ms(interval) as f64;
            is_busy |= live.meter.recent.back().is_some_and(|result| result.processing_ms * 2.0 > period);
            if let Some(speed) = live.speed
                && slowest.is_none_or(|(_, least)| speed < least)
            {
                slowest = Some((reader, speed));
            }
        }
        let backlog = core.backlog(stream);
        match slowest {
            Some((reader, speed)) if is_busy || backlog > 0 => {
                let bytes = ((speed * interval as f64) as u64).clamp(1, most).saturating_sub(backlog / 2);
                Self { bytes, slow_reader: (bytes < most).then_some(reader) }
            }
            _ => Self::full(most.saturating_sub(backlog)),
        }
    }
}

/// What a pulled source was left with by the latest batch.
#[derive(Clone, Copy, Default)]
pub(crate) struct Backpressure {
    pub lag: Lag,
    /// The first of the batches in a row that used up their budget and left input in the source.
    since: Option<i64>,
    pub slow_reader: Option<Id>,
}

impl Backpressure {
    pub fn note(&mut self, time: i64, budget: Budget, cut: &OffsetRange) {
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

    fn is_throttled(&self) -> bool {
        self.since.is_some() && self.slow_reader.is_some()
    }

    /// Whether it has lasted too long to be one burst of input, as of the batch at `time`.
    pub fn is_sustained(&self, time: i64, interval: i64) -> bool {
        self.since.is_some_and(|since| time - since >= tolerated_lag(interval))
    }
}

/// How far something with this period may be behind before that counts, in milliseconds.
pub(crate) fn tolerated_lag(period_ms: i64) -> i64 {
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
        for time in [1000, 2000, 3000] {
            backpressure.note(time, Budget::full(100), &cut(100, 5));
            assert!(!backpressure.is_sustained(time, 1000));
        }
        backpressure.note(4000, Budget::full(0), &cut(0, 5));
        assert!(backpressure.is_sustained(4000, 1000));
        backpressure.note(5000, Budget::full(100), &cut(100, 0));
        assert!(!backpressure.is_sustained(5000, 1000));
    }

    #[test]
    fn a_source_that_its_own_options_hold_back_has_lag_but_no_backpressure() {
        let mut backpressure = Backpressure::default();
        for time in (1..10).map(|second| second * 1000) {
            backpressure.note(time, Budget::full(1000), &cut(10, 5));
        }
        assert_eq!(backpressure.lag.rows, Some(5));
        assert!(!backpressure.is_sustained(9000, 1000));
    }
}
