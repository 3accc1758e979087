//! Moves a stream's watermark over one batch.

use tidemill_common::{BatchTime, EventTime, Result};

use super::batch::BatchEventTimes;
use super::outliers::{extrapolated, is_trusted, outlier_limit};
use super::partitions::{advance_partitions, slowest_partition};
use super::spec::WatermarkSpec;
use crate::metadata::{BatchContent, PartitionWatermarks, StreamWatermark, WatermarkUpdate};

/// Where a stream stands before a batch.
pub(crate) struct WatermarkState {
    /// What the last batch with rows left, if there was one.
    pub last: Option<StreamWatermark>,
    /// The watermark now, which idleness may have moved since.
    pub current: EventTime,
    pub partitions: PartitionWatermarks,
}

/// What the batch at `time` does to the watermark. `has_dates` says whether batch times are real dates.
pub(crate) fn advance(
    spec: &WatermarkSpec,
    state: WatermarkState,
    content: &BatchContent,
    time: BatchTime,
    has_dates: bool,
) -> Result<WatermarkUpdate> {
    let last = state.last.unwrap_or(StreamWatermark {
        last_active: time,
        watermark: EventTime::BEFORE_ALL,
        greatest: EventTime::BEFORE_ALL,
        outliers_after: None,
        outlier_streak: 0,
    });
    let times = deciding_times(spec, content, time, &last)?;
    let in_range = || times.iter().filter(|time| time.is_in_range());
    let limit = match spec.max_jump_ms {
        Some(jump) if in_range().next().is_some() => outlier_limit(&times, time, &last, jump, has_dates),
        _ => EventTime::AFTER_ALL,
    };
    let mut greatest = EventTime::BEFORE_ALL;
    let mut outliers = times.count();
    for event_time in in_range().filter(|time| *time <= limit) {
        greatest = greatest.max(event_time);
        outliers -= 1;
    }

    let mut whole = StreamWatermark { outliers_after: (outliers > 0).then_some(limit), ..last };
    if outliers < times.count() {
        whole.last_active = time;
        whole.greatest = greatest.max(last.greatest);
        whole.watermark = state.current.max(whole.greatest.plus_ms(-spec.delay_ms));
        whole.outlier_streak = 0;
    } else if outliers > 0 {
        whole.outlier_streak += outliers;
    } else {
        // Input that was held back, or could not be read, is no silence.
        whole.last_active = time;
        whole.watermark = state.current;
    }
    let partitions = advance_partitions(state.partitions, &content.partitions, &times, time, whole.outliers_after);
    let watermarks = slowest_partition(spec, &partitions, whole, time, state.current);
    Ok(WatermarkUpdate { time, watermarks, partitions, outliers: outliers as u64 })
}

/// If no row can be an outlier, the greatest times are enough. The leader then need not load what executors have read.
fn deciding_times(
    spec: &WatermarkSpec,
    content: &BatchContent,
    time: BatchTime,
    last: &StreamWatermark,
) -> Result<BatchEventTimes> {
    if let Some(greatest) = &content.greatest_event_times {
        let is_expected = |event_time: &EventTime| match spec.max_jump_ms {
            Some(jump) => is_trusted(last) && *event_time <= extrapolated(last, time).plus_ms(jump),
            None => true,
        };
        if greatest.iter().flatten().all(is_expected) {
            return Ok(BatchEventTimes::of_greatest(greatest, content.partitions.len()));
        }
    }
    BatchEventTimes::of_every_row(content, spec.column)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, RecordBatch, TimestampSecondArray};

    use super::*;
    use crate::metadata::kept_rows;

    const SPEC: WatermarkSpec = WatermarkSpec {
        column: 0,
        delay_ms: 5000,
        idle_timeout_ms: None,
        ignore_idle_after_ms: None,
        max_jump_ms: Some(60_000),
    };

    /// The watermark in seconds and the number of outliers after each batch of event times in seconds.
    fn run(batches: &[&[i64]]) -> Vec<(i64, u64)> {
        let mut last: Option<StreamWatermark> = None;
        let mut outcomes = Vec::new();
        for (number, seconds) in (1..).zip(batches) {
            let column: ArrayRef = Arc::new(TimestampSecondArray::from(seconds.to_vec()));
            let content = BatchContent::of_rows(kept_rows(vec![RecordBatch::try_from_iter([("ts", column)]).unwrap()]));
            let current = last.map_or(EventTime::BEFORE_ALL, |last| last.watermark);
            let state = WatermarkState { last, current, partitions: PartitionWatermarks::new() };
            let update = advance(&SPEC, state, &content, BatchTime::from_ms(number * 1000), false).unwrap();
            let (_, watermark) = update.watermarks[0];
            outcomes.push((watermark.watermark.nanos() / 1_000_000_000, update.outliers));
            last = Some(watermark);
        }
        outcomes
    }

    #[test]
    fn the_watermark_trails_the_greatest_time_and_never_goes_back() {
        assert_eq!(run(&[&[100, 110], &[90], &[], &[120]]), [(105, 0), (105, 0), (105, 0), (115, 0)]);
    }

    #[test]
    fn a_leap_is_an_outlier_but_small_steps_and_a_long_streak_are_not() {
        assert_eq!(run(&[&[100, 101, 9000], &[150, 200, 250, 400]]), [(96, 1), (245, 1)]);
        assert_eq!(run(&[&[100], &[9000; 100], &[9001]]), [(95, 0), (95, 100), (8996, 0)]);
    }
}
