//! The watermark of a partitioned stream: that of its slowest partition. With `idle_timeout` or
//! `ignore_idle_after`, a silent partition is left out, and one with input still in the source is not silent.

use std::collections::BTreeMap;

use tidemill_connectors::source::BatchPartition;
use tidemill_operators::NO_WATERMARK;

use crate::event_time::{EventTime, Times, is_in_range, later};
use crate::ledger::{Mark, Partition};

pub(crate) type Partitions = BTreeMap<String, Partition>;

impl EventTime {
    /// The partitions after the batch at `time`, whose rows past `limit` do not count.
    pub fn partitions(
        &self,
        mut known: Partitions,
        parts: &[BatchPartition],
        times: &Times,
        time: i64,
        limit: Option<i64>,
    ) -> Partitions {
        if parts.is_empty() {
            // The batch was held back or lost, so no partition is known to have been silent.
            known.values_mut().for_each(|partition| partition.heard = time);
            return known;
        }
        let (counts, mut times, mut after) = (&times.counts, times.iter(), Partitions::new());
        for (part, count) in parts.iter().zip(counts) {
            let own =
                times.by_ref().take(*count).filter(|time| is_in_range(*time) && *time <= limit.unwrap_or(i64::MAX));
            let before = known.get(&part.name).copied().unwrap_or(Partition { greatest: NO_WATERMARK, heard: time });
            let partition = Partition {
                greatest: own.fold(before.greatest, i64::max),
                heard: if part.is_active { time } else { before.heard },
            };
            after.extend((!part.has_ended || part.rows > 0).then(|| (part.name.clone(), partition)));
        }
        after
    }

    /// The marks that stand in for the stream's `mark`: one for the batch at `time`, and one for each
    /// later moment at which a partition falls idle, unless rows come first.
    pub fn slowest(&self, partitions: &Partitions, mark: Mark, time: i64, before: i64) -> Vec<(i64, Mark)> {
        let idle_from = |partition: &Partition| {
            self.idle_after().map_or(i64::MAX, |timeout| partition.heard.saturating_add(timeout).saturating_add(1))
        };
        let mut moments: Vec<i64> = partitions
            .values()
            .map(idle_from)
            .filter(|from| (time + 1..i64::MAX).contains(from))
            .chain([time])
            .collect();
        moments.sort_unstable();
        moments.dedup();
        let mut reached = before;
        let at = |moment: i64| {
            let least = partitions
                .values()
                .filter(|partition| moment < idle_from(partition))
                .map(|partition| partition.greatest)
                .min();
            reached = match least {
                Some(NO_WATERMARK) => reached,
                Some(least) => reached.max(later(least, -self.delay)),
                // When all are silent, none is known to be behind the others for good.
                None if self.idle_timeout.is_none() && !partitions.is_empty() => reached,
                None => mark.watermark,
            };
            (moment, Mark { watermark: reached, limit: mark.limit.filter(|_| moment == time), ..mark })
        };
        moments.into_iter().map(at).collect()
    }
}
