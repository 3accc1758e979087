//! The watermark of a partitioned stream, which is that of its slowest partition. With `idle_timeout` or
//! `ignore_idle_after`, an idle partition is left out. One that still has input in the source is not idle.

use tidemill_common::{BatchTime, EventTime};
use tidemill_connectors::source::BatchPartition;

use super::batch::BatchEventTimes;
use super::spec::WatermarkSpec;
use crate::metadata::{PartitionWatermark, PartitionWatermarks, StreamWatermark};

/// The partitions after the batch at `time`. Its rows past `outliers_after` do not count.
pub(super) fn advance_partitions(
    mut known: PartitionWatermarks,
    shares: &[BatchPartition],
    times: &BatchEventTimes,
    time: BatchTime,
    outliers_after: Option<EventTime>,
) -> PartitionWatermarks {
    if shares.is_empty() {
        // The batch was held back or lost, so no partition is known to have been idle.
        for partition in known.values_mut() {
            partition.last_active = time;
        }
        return known;
    }
    let limit = outliers_after.unwrap_or(EventTime::AFTER_ALL);
    let new = PartitionWatermark { greatest: EventTime::BEFORE_ALL, last_active: time };
    let mut event_times = times.iter();
    let mut after = PartitionWatermarks::new();
    for (share, count) in shares.iter().zip(&times.partition_counts) {
        let mut partition = known.get(&share.name).copied().unwrap_or(new);
        for event_time in event_times.by_ref().take(*count) {
            if event_time.is_in_range() && event_time <= limit {
                partition.greatest = partition.greatest.max(event_time);
            }
        }
        if share.is_active {
            partition.last_active = time;
        }
        if !share.has_ended || share.rows > 0 {
            after.insert(share.name.clone(), partition);
        }
    }
    after
}

/// The watermarks that take the place of `whole`, which is over all rows: one for the batch at `time`, and one for
/// each later moment at which a partition falls idle unless rows come first. None is lower than `before`.
pub(super) fn slowest_partition(
    spec: &WatermarkSpec,
    partitions: &PartitionWatermarks,
    whole: StreamWatermark,
    time: BatchTime,
    before: EventTime,
) -> Vec<(BatchTime, StreamWatermark)> {
    let idle_from = |partition: &PartitionWatermark| match spec.idle_after_ms() {
        Some(silence) => partition.last_active + silence + 1,
        None => BatchTime::AFTER_ALL,
    };
    let mut moments = vec![time];
    moments.extend(partitions.values().map(idle_from).filter(|from| time < *from && *from < BatchTime::AFTER_ALL));
    moments.sort_unstable();
    moments.dedup();

    let mut reached = before;
    let mut watermarks = Vec::new();
    for moment in moments {
        let active = partitions.values().filter(|partition| moment < idle_from(partition));
        reached = match active.map(|partition| partition.greatest).min() {
            Some(EventTime::BEFORE_ALL) => reached,
            Some(least) => reached.max(least.plus_ms(-spec.delay_ms)),
            // When all are idle, none is known to be behind the others for good.
            None if spec.idle_timeout_ms.is_none() && !partitions.is_empty() => reached,
            None => whole.watermark,
        };
        let outliers_after = if moment == time { whole.outliers_after } else { None };
        watermarks.push((moment, StreamWatermark { watermark: reached, outliers_after, ..whole }));
    }
    watermarks
}
