//! The counts and rates of one stream, query or sink.

use std::collections::VecDeque;

use tidemill_common::BatchTime;

use crate::events::BatchMetrics;

const KEPT_RESULTS: usize = 120;
const RATE_OVER_MS: i64 = 10_000;
/// Backpressure has made batches smaller within this many.
const SHRINKING_RESULTS: usize = 6;

#[derive(Clone, Copy)]
struct CountSample {
    time: BatchTime,
    input_rows: u64,
    output_rows: u64,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub input_rows: u64,
    pub output_rows: u64,
    pub results: u64,
    pub processing_ms: f64,
    /// A query's latest results, oldest first.
    pub recent: VecDeque<BatchMetrics>,
    samples: VecDeque<CountSample>,
    /// The input and the work of the batches since the latest result.
    pending_rows: usize,
    pending_ms: f64,
}

impl Meter {
    /// The meter of a stream that has had `input_rows` by the batch at `time`.
    pub(super) fn starting(time: BatchTime, input_rows: u64) -> Self {
        let mut meter = Self { input_rows, ..Self::default() };
        meter.sample(time);
        meter
    }

    /// Counts a batch of a query, whether or not a result is due in it.
    pub fn count_batch(&mut self, input_rows: usize, processing_ms: f64) {
        self.input_rows += input_rows as u64;
        self.processing_ms += processing_ms;
        self.pending_rows += input_rows;
        self.pending_ms += processing_ms;
    }

    /// Counts work that the batch at `time` has caused after it was counted.
    pub fn count_follow_up(&mut self, time: BatchTime, processing_ms: f64) {
        self.processing_ms += processing_ms;
        match self.recent.back_mut() {
            Some(latest) if latest.time_ms == time.ms() => latest.processing_ms += processing_ms,
            _ => self.pending_ms += processing_ms,
        }
    }

    /// Counts the result of the batch that was counted last, and returns the metrics of that result.
    pub(super) fn count_result(&mut self, batch: BatchMetrics) -> BatchMetrics {
        let input_rows = std::mem::take(&mut self.pending_rows);
        let processing_ms = (std::mem::take(&mut self.pending_ms) * 1000.0).round() / 1000.0;
        let result = BatchMetrics { input_rows, processing_ms, ..batch };
        self.output_rows += result.output_rows as u64;
        self.results += 1;
        if self.recent.len() == KEPT_RESULTS {
            self.recent.pop_front();
        }
        self.recent.push_back(result);
        result
    }

    pub(super) fn sample(&mut self, time: BatchTime) {
        self.samples.push_back(CountSample { time, input_rows: self.input_rows, output_rows: self.output_rows });
        while self.samples.get(1).is_some_and(|second| second.time <= time - RATE_OVER_MS) {
            self.samples.pop_front();
        }
    }

    /// Whether a query's results with input go on taking longer than `period_ms`, though they have become smaller.
    /// Its cost is then mostly fixed, and small batches only starve it.
    pub(super) fn is_late_at_any_size(&self, period_ms: f64) -> bool {
        let with_input = self.recent.iter().rev().filter(|result| result.input_rows > 0);
        let late = with_input.take_while(|result| result.processing_ms > period_ms);
        let sizes: Vec<usize> = late.map(|result| result.input_rows).collect();
        let (Some(least), Some(most)) = (sizes.iter().min(), sizes.iter().max()) else { return false };
        sizes.len() >= SHRINKING_RESULTS && (*least == 1 || least * 4 <= *most)
    }

    pub fn input_rate(&self) -> f64 {
        self.rate(|sample| sample.input_rows)
    }

    pub fn output_rate(&self) -> f64 {
        self.rate(|sample| sample.output_rows)
    }

    /// Rows for each second of batch time, over about the last ten.
    fn rate(&self, rows: fn(&CountSample) -> u64) -> f64 {
        match (self.samples.front(), self.samples.back()) {
            (Some(first), Some(last)) if last.time > first.time => {
                let added = rows(last).saturating_sub(rows(first));
                (added as f64 * 1e6 / (last.time - first.time) as f64).round() / 1000.0
            }
            _ => 0.0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_cost_shows_once_smaller_batches_have_not_helped() {
        let mut meter = Meter::default();
        let mut is_late_after = |input_rows, processing_ms| {
            meter.recent.push_back(BatchMetrics { input_rows, processing_ms, ..BatchMetrics::default() });
            meter.is_late_at_any_size(100.0)
        };
        for rows in [400, 200, 100, 50, 25] {
            assert!(!is_late_after(rows, 130.0));
            assert!(!is_late_after(0, 1.0));
        }
        assert!(is_late_after(12, 130.0));
        assert!(is_late_after(0, 1.0));
        assert!(!is_late_after(6, 90.0));
        for _ in 0..10 {
            assert!(!is_late_after(400, 130.0));
        }
    }
}
