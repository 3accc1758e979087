//! What is stored of a stream: its input that waits for a batch, its batches, its source's offsets and its watermark.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{BatchTime, EventTime};
use tidemill_connectors::source::OffsetRange;
use tidemill_storage::Chunk;

use super::changelog::Changelog;
use super::content::BatchContent;
use super::idempotency::{AcceptedRows, IdempotencyKey, IdempotencyKeys};
use super::position::StoredPosition;
use super::timeline::Timeline;

/// Where a stream's event time stands after a batch that had rows.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StreamWatermark {
    /// The last batch in which the stream was not idle. `watermark` is as of that batch.
    #[serde(rename = "heard")]
    pub last_active: BatchTime,
    pub watermark: EventTime,
    pub greatest: EventTime,
    /// This batch's rows past this time are outliers, and are rejected.
    #[serde(rename = "limit", default, skip_serializing_if = "Option::is_none")]
    pub outliers_after: Option<EventTime>,
    /// How many outliers there have been since the last row that was none.
    #[serde(rename = "streak", default)]
    pub outlier_streak: usize,
}

/// The greatest event time of one partition, and the last batch in which it was not idle.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct PartitionWatermark {
    pub greatest: EventTime,
    #[serde(rename = "heard")]
    pub last_active: BatchTime,
}

pub(crate) type PartitionWatermarks = BTreeMap<String, PartitionWatermark>;

/// What the event times of one batch have done to its stream's watermark.
pub(crate) struct WatermarkUpdate {
    pub time: BatchTime,
    /// The watermark after the batch, and at each later moment at which a partition falls idle if no rows come.
    pub watermarks: Vec<(BatchTime, StreamWatermark)>,
    pub partitions: PartitionWatermarks,
    pub outliers: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct StreamMetadata {
    /// The time of the last batch before it existed.
    pub created: BatchTime,
    #[serde(rename = "feed")]
    pub changelog: Changelog,
    /// Pushed input that is in no batch yet.
    pub waiting: VecDeque<BatchContent>,
    pub waiting_bytes: u64,
    /// How many pushed rows there have been.
    pub accepted: u64,
    /// How many rows and rejected records have gone into batches.
    pub rows: u64,
    pub rejected: u64,
    /// How many of those rows were then rejected for their event time.
    #[serde(rename = "wild")]
    pub outliers: u64,
    /// The last batch whose event times are part of `watermarks`.
    #[serde(rename = "stamped")]
    pub watermarked_through: BatchTime,
    #[serde(rename = "marks")]
    pub watermarks: Timeline<StreamWatermark>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub partitions: PartitionWatermarks,
    /// The batches that the source could not deliver, and that the watermark passes over.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub lost: BTreeSet<BatchTime>,
    pub(super) keys: IdempotencyKeys,
    pub position: StoredPosition,
    /// The source's offset ranges that are not released yet, by batch.
    pub ranges: BTreeMap<BatchTime, Arc<Value>>,
    /// Those of them that no query has read. Their files are never deleted or archived.
    pub unread: BTreeSet<BatchTime>,
    /// Up to this batch, a checkpoint of this metadata holds the rows, and so does not need the source.
    #[serde(rename = "saved")]
    pub checkpointed_through: BatchTime,
    pub released: Option<BatchTime>,
}

impl StreamMetadata {
    pub(super) fn new(created: BatchTime) -> Self {
        Self { created, watermarked_through: created, ..Self::default() }
    }

    /// The waiting input that had arrived by `time` on the wall clock.
    pub fn arrived_by(&self, time: BatchTime) -> impl Iterator<Item = &BatchContent> {
        self.waiting.iter().take_while(move |content| content.arrived_ms <= time.ms())
    }

    /// How many waiting rows a batch takes, to stay near `bytes` without splitting a request.
    pub fn rows_within(&self, bytes: u64) -> u64 {
        if self.waiting_bytes <= bytes {
            return u64::MAX;
        }
        let mut rows = 0;
        let mut taken_bytes = 0;
        for content in &self.waiting {
            if taken_bytes >= bytes {
                break;
            }
            taken_bytes += content.bytes();
            rows += content.row_count();
        }
        rows
    }

    /// The event time past which the rows of the batch at `time` are rejected, if any are.
    pub fn outliers_after(&self, time: BatchTime) -> Option<EventTime> {
        match self.watermarks.entry_at(time) {
            Some((set_at, watermark)) if *set_at == time => watermark.outliers_after,
            _ => None,
        }
    }

    pub(super) fn accept(
        &mut self,
        content: BatchContent,
        key: Option<IdempotencyKey>,
        time: BatchTime,
    ) -> AcceptedRows {
        self.accepted += content.row_count();
        let accepted = AcceptedRows { rows: content.row_count(), total: self.accepted };
        if let Some(key) = key {
            self.keys.insert(key, time, accepted);
        }
        if !content.is_empty() {
            self.waiting_bytes += content.bytes();
            self.waiting.push_back(content);
        }
        accepted
    }

    /// Moves up to `most` waiting rows into the batch at `time`.
    pub(super) fn take_waiting(&mut self, time: BatchTime, mut most: usize) {
        let mut batch = BatchContent::default();
        while let Some(BatchContent { rows, rejected, arrived_ms, .. }) = self.waiting.pop_front() {
            let rest = Chunk::page(&rows, most, usize::MAX);
            batch.rows.extend(Chunk::page(&rows, 0, most));
            batch.rejected.extend(rejected);
            most = most.saturating_sub(Chunk::total_rows(&rows));
            if !rest.is_empty() {
                self.waiting.push_front(BatchContent { rows: rest, arrived_ms, ..BatchContent::default() });
                break;
            }
        }
        self.waiting_bytes = if self.waiting.is_empty() { 0 } else { self.waiting_bytes.saturating_sub(batch.bytes()) };
        if !batch.is_empty() {
            self.count(&batch);
            self.changelog.push_content(time, batch);
        }
    }

    /// Moves the source's position, and gives the batch at `time` its offset range.
    pub(super) fn add_range(&mut self, time: BatchTime, OffsetRange { range, bytes, set, unset, .. }: OffsetRange) {
        self.position.remove(unset);
        self.position.extend(set);
        if let Some(range) = range {
            self.ranges.insert(time, Arc::new(range));
            self.unread.insert(time);
            self.changelog.push(time, None, bytes);
        }
    }

    pub(super) fn count(&mut self, content: &BatchContent) {
        self.rows += content.row_count();
        self.rejected += Chunk::total_rows(&content.rejected) as u64;
    }

    pub(super) fn update_watermark(&mut self, update: WatermarkUpdate) {
        // Another reader may have worked out the same batch meanwhile.
        if self.watermarked_through >= update.time {
            return;
        }
        self.watermarked_through = update.time;
        self.outliers += update.outliers;
        self.watermarks.truncate_from(update.time);
        for (time, watermark) in update.watermarks {
            self.watermarks.push(time, watermark);
        }
        self.partitions = update.partitions;
        self.lost.remove(&update.time);
    }
}
