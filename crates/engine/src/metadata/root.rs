//! The whole of the durable metadata. It lends its parts for reading only, so every change is a method here or a
//! record in `apply`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Counts, add_counts};
use tidemill_operators::{Delta, Snapshot};

use super::batch_times::BatchTimes;
use super::changelog::{Changelog, Remember};
use super::content::BatchContent;
use super::definition::StoredDefinition;
use super::idempotency::{AcceptedRows, IdempotencyKey};
use super::query::{FinishedBatch, QueryMetadata};
use super::rejected::RejectedLog;
use super::sink::SinkMetadata;
use super::stream::{StreamMetadata, WatermarkUpdate};
use crate::id::{Id, SYSTEM_BATCHES};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Metadata {
    pub(super) folder_id: u64,
    #[serde(rename = "interval")]
    pub(super) interval_ms: i64,
    pub(super) time: BatchTime,
    pub(super) batches: BatchTimes,
    pub(super) gaps: Vec<(BatchTime, BatchTime)>,
    pub(super) last_input: BatchTime,
    #[serde(rename = "edited")]
    pub(super) last_edit: BatchTime,
    pub(super) finals: BTreeSet<BatchTime>,
    pub(super) last_id: Id,
    pub(super) definitions: BTreeMap<Id, StoredDefinition>,
    pub(super) streams: BTreeMap<Id, StreamMetadata>,
    #[serde(rename = "tables")]
    pub(super) external_tables: BTreeMap<Id, Changelog>,
    /// State tables too, since they run as queries do.
    pub(super) queries: BTreeMap<Id, QueryMetadata>,
    pub(super) sinks: BTreeMap<Id, SinkMetadata>,
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub(super) counts: Counts,
}

/// Reading.
impl Metadata {
    /// Tells this data folder's staged files from those of another.
    pub fn folder_id(&self) -> u64 {
        self.folder_id
    }

    /// The batch interval, or zero in a new data folder.
    pub fn interval_ms(&self) -> i64 {
        self.interval_ms
    }

    /// The time of the latest batch, or where the clock started.
    pub fn time(&self) -> BatchTime {
        self.time
    }

    pub fn batches(&self) -> &BatchTimes {
        &self.batches
    }

    /// The stretches of time that were skipped, as the batch times before and after each.
    pub fn gaps(&self) -> &[(BatchTime, BatchTime)] {
        &self.gaps
    }

    /// The time of the latest batch that had input.
    pub fn last_input(&self) -> BatchTime {
        self.last_input
    }

    /// The time of the batch before the latest edit of any table.
    pub fn last_edit(&self) -> BatchTime {
        self.last_edit
    }

    /// Whether a run's input ended with the batch at `time`.
    pub fn is_final(&self, time: BatchTime) -> bool {
        self.finals.contains(&time)
    }

    pub fn last_id(&self) -> Id {
        self.last_id
    }

    pub fn definitions(&self) -> &BTreeMap<Id, StoredDefinition> {
        &self.definitions
    }

    /// A program's accumulators. A batch adds to them when it is published, or logged as delivered.
    pub fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn streams(&self) -> &BTreeMap<Id, StreamMetadata> {
        &self.streams
    }

    pub fn sinks(&self) -> &BTreeMap<Id, SinkMetadata> {
        &self.sinks
    }

    pub fn stream(&self, id: Id) -> Option<&StreamMetadata> {
        self.streams.get(&id)
    }

    pub fn query(&self, id: Id) -> Option<&QueryMetadata> {
        self.queries.get(&id)
    }

    pub fn sink(&self, id: Id) -> Option<&SinkMetadata> {
        self.sinks.get(&id)
    }

    pub fn is_external_table(&self, id: Id) -> bool {
        self.external_tables.contains_key(&id)
    }

    /// The batches of a stream, a query or a table.
    pub fn changelog(&self, id: Id) -> Option<&Changelog> {
        if let Some(stream) = self.stream(id) {
            return Some(&stream.changelog);
        }
        if let Some(query) = self.query(id) {
            return Some(&query.changelog);
        }
        self.external_tables.get(&id)
    }

    /// The rows that a query or a sink has rejected.
    pub fn rejected(&self, id: Id) -> Option<&RejectedLog> {
        match self.query(id) {
            Some(query) => Some(&query.rejected),
            None => self.sink(id).map(|sink| &sink.rejected),
        }
    }

    pub fn is_paused(&self, id: Id) -> bool {
        self.query(id).is_some_and(|query| query.paused_after.is_some())
            || self.sink(id).is_some_and(|sink| sink.is_paused)
    }

    /// What an earlier request with this `Idempotency-Key` added. It builds an index on first use.
    pub fn accepted_before(&mut self, stream: Id, key: IdempotencyKey) -> Option<AcceptedRows> {
        self.streams.get_mut(&stream)?.keys.get(key)
    }
}

/// Changes that are not logged, because a replay makes them again. Each does nothing if its object was dropped.
impl Metadata {
    /// `system.batches` has no definition in the log.
    pub fn add_built_in_stream(&mut self) {
        self.streams.entry(SYSTEM_BATCHES).or_insert(StreamMetadata { created: self.time, ..Default::default() });
    }

    /// Keeps the rows that were decoded from a stream's offset range.
    pub fn keep_decoded(&mut self, id: Id, time: BatchTime, content: BatchContent) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.changelog.fill(time, content);
        }
    }

    /// Notes that a query has read a pulled batch, so that its rows count and its files may be released.
    pub fn mark_read(&mut self, id: Id, time: BatchTime, content: &BatchContent) {
        if let Some(stream) = self.streams.get_mut(&id)
            && stream.unread.remove(&time)
        {
            stream.count(content);
        }
    }

    pub fn update_watermark(&mut self, id: Id, update: WatermarkUpdate) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.update_watermark(update);
        }
    }

    /// Drops the offset range of the batch at `time`, which will not be read again.
    pub fn mark_released(&mut self, id: Id, time: BatchTime) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.released = Some(time);
            stream.unread.remove(&time);
            stream.ranges.remove(&time);
        }
    }

    /// `owner` is the query that users know the work of `id` by. It gets the rejected rows.
    pub fn finish_batch(&mut self, id: Id, owner: Id, batch: FinishedBatch) {
        let Some(query) = self.queries.get_mut(&id) else { return };
        query.done = query.done.max(batch.time);
        if batch.is_stateless {
            query.replay_after(batch.time);
        }
        if let Some(result) = batch.result {
            query.publish(batch.time, result);
        }
        if let Some((rows, failing)) = batch.rejected {
            query.failing = failing;
            if let Some(owner) = self.queries.get_mut(&owner) {
                owner.rejected.publish(batch.time, rows);
            }
        }
        add_counts(&mut self.counts, batch.counts);
    }

    /// Takes a query's state as of the batch at `time`, for the next checkpoint.
    pub fn save_snapshot(&mut self, id: Id, time: BatchTime, snapshot: Arc<Snapshot>) {
        if let Some(query) = self.queries.get_mut(&id) {
            query.snapshot = snapshot;
            query.replay_after(time);
        }
    }

    /// Makes the first of a table's logged edits, which has come to `change` in this replay.
    pub fn redo_edit(&mut self, id: Id, change: Delta) {
        if let Some(table) = self.queries.get_mut(&id) {
            table.edits.pop_front();
            table.edit(change);
        }
    }

    /// Notes that a sink's target has the results up to `through`.
    pub fn mark_delivered(&mut self, id: Id, through: BatchTime) {
        if let Some(sink) = self.sinks.get_mut(&id) {
            sink.publish(through);
        }
    }

    /// Returns the copy that a checkpoint stores, and notes which batches of each stream that copy holds.
    pub fn capture(&mut self) -> Self {
        for stream in self.streams.values_mut() {
            // A batch that was only decoded ahead is released once a query has read it.
            let in_source = stream
                .changelog
                .after(stream.checkpointed_through)
                .find(|entry| entry.content.is_none() || stream.unread.contains(&entry.time));
            stream.checkpointed_through = in_source.map_or(self.time, |entry| entry.time - 1);
            stream.position.seal();
        }
        self.clone()
    }
}

/// Dropping what is no longer needed. After a restart, every reader goes on after `needed_after`.
impl Metadata {
    pub fn trim_stream(&mut self, id: Id, remember: Remember, needed_after: BatchTime) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.changelog.forget(&self.batches, stream.created, remember);
            let trimmed = stream.changelog.trim(needed_after);
            stream.watermarks.trim(trimmed);
        }
    }

    /// Frees a pulled stream's forgotten rows up to `read_through`, unless a checkpoint has taken the source's place.
    pub fn unload_stream(&mut self, id: Id, read_through: BatchTime) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.changelog.unload(stream.checkpointed_through, read_through);
        }
    }

    pub fn trim_query(&mut self, id: Id, remember: Remember, needed_after: BatchTime) {
        if let Some(query) = self.queries.get_mut(&id) {
            query.changelog.forget(&query.result_times, query.created, remember);
            query.trim(needed_after);
            query.rejected.trim(&self.batches, needed_after);
        }
    }

    pub fn trim_sink(&mut self, id: Id, needed_after: BatchTime) {
        if let Some(sink) = self.sinks.get_mut(&id) {
            sink.rejected.trim(&self.batches, needed_after);
        }
    }

    pub fn trim_external_table(&mut self, id: Id, needed_after: BatchTime) {
        if let Some(table) = self.external_tables.get_mut(&id) {
            table.drop_through(needed_after);
        }
    }
}

/// Partial copies, which a one-off SELECT reads without holding any lock.
impl Metadata {
    /// A copy that has the batch times, and no object.
    pub fn excerpt(&self) -> Self {
        Self { batches: self.batches.clone(), finals: self.finals.clone(), ..Self::default() }
    }

    /// Copies from `whole` what it takes to read the object `id` from the batch at `first` on.
    pub fn add_excerpt(&mut self, whole: &Self, id: Id, first: BatchTime) {
        if let Some(stream) = whole.stream(id) {
            let copy = StreamMetadata {
                created: stream.created,
                changelog: stream.changelog.since(first),
                ranges: stream.ranges.range(first..).map(|(time, range)| (*time, Arc::clone(range))).collect(),
                watermarks: stream.watermarks.clone(),
                ..StreamMetadata::default()
            };
            self.streams.insert(id, copy);
        } else if let Some(query) = whole.query(id) {
            self.queries.insert(id, query.excerpt(first));
        } else if let Some(table) = whole.external_tables.get(&id) {
            self.external_tables.insert(id, table.since(first));
        }
    }

    /// Takes over the watermarks that `whole` has gained since the copy was made.
    pub fn refresh_watermarks(&mut self, whole: &Self) {
        for (id, stream) in &mut self.streams {
            if let Some(newer) = whole.stream(*id) {
                stream.watermarks.extend_from(&newer.watermarks);
            }
        }
    }
}
