//! Decodes batches and computes watermarks. It works on demand, on the thread of the first reader that needs a
//! batch. So a source's error goes to the query that cannot do without the batch, and a paused query decodes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::AsArray;
use parking_lot::Mutex;
use tidemill_common::{BatchTime, EventTime, Kind, Result};
use tidemill_storage::Chunk;

use crate::catalog::{Catalog, StreamDefinition};
use crate::cluster::{Leader, read_on_executors};
use crate::coordinator::{Coordinator, CoordinatorState};
use crate::environment::Environment;
use crate::event_time::{WatermarkSpec, WatermarkState, advance};
use crate::id::Id;
use crate::metadata::{BatchContent, LogRecord};
use crate::metrics::Metrics;
use crate::scheduler::blocking;
use crate::wal::Wal;

/// Smaller batches are decoded faster than they are handed from one thread to another.
const LEAST_READ_AHEAD_BYTES: u64 = 256 << 10;

/// What to do about a batch that its source can no longer deliver.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum LostBatch {
    Fail,
    /// A user has skipped it, so it counts as empty.
    PassOver,
}

pub(crate) struct Decoder {
    environment: Arc<Environment>,
    coordinator: Arc<Coordinator>,
    wal: Arc<Wal>,
    metrics: Arc<Metrics>,
    leader: Option<Arc<Leader>>,
    /// For each stream, a lock that is held while one of its batches is decoded.
    decoding: Mutex<BTreeMap<Id, Arc<Mutex<()>>>>,
}

impl Decoder {
    pub fn new(
        environment: Arc<Environment>,
        coordinator: Arc<Coordinator>,
        wal: Arc<Wal>,
        metrics: Arc<Metrics>,
        leader: Option<Arc<Leader>>,
    ) -> Self {
        Self { environment, coordinator, wal, metrics, leader, decoding: Mutex::default() }
    }

    /// A stream's batch, outliers included.
    pub fn decode(&self, id: Id, stream: &StreamDefinition, time: BatchTime) -> Result<BatchContent> {
        if let Some(content) = self.already_decoded(id, time) {
            return Ok(content);
        }
        let decoding = Arc::clone(self.decoding.lock().entry(id).or_default());
        let _decoding = decoding.try_lock().unwrap_or_else(|| blocking(|| decoding.lock()));
        if let Some(content) = self.already_decoded(id, time) {
            return Ok(content);
        }
        let range = self.coordinator.lock().metadata.stream(id).and_then(|stream| stream.ranges.get(&time).cloned());
        let Some(range) = range else {
            return Err(Kind::Data.error(format!("the input of the batch at {time} ms was released")));
        };
        let content = match &self.leader {
            Some(leader) => read_on_executors(leader, id, stream, &range)?,
            None => stream.read(&range)?,
        };
        self.coordinator.lock().metadata.keep_decoded(id, time, content.clone());
        Ok(content)
    }

    /// A stream's batch as a query sees it, with its outliers among the rejected records. The stream's watermark must
    /// have been advanced through it.
    pub fn deliver(&self, id: Id, stream: &StreamDefinition, time: BatchTime) -> Result<BatchContent> {
        let content = self.decode(id, stream, time)?;
        let mut state = self.coordinator.lock();
        state.metadata.mark_read(id, time, &content);
        let outliers_after = state.metadata.stream(id).and_then(|stream| stream.outliers_after(time));
        if next_to_read_ahead(&state, id).is_some() {
            state.wake_task(id);
        }
        drop(state);
        let content = stream.without_outliers(content, outliers_after, time)?;
        self.note_first_rejection(id, &content.rejected)?;
        Ok(content)
    }

    /// Moves the watermarks of the streams among `ids` over their batches up to `time`.
    pub fn advance_watermarks(&self, ids: impl Iterator<Item = Id>, time: BatchTime, lost: LostBatch) -> Result<()> {
        let catalog = self.coordinator.catalog();
        for id in ids {
            if let Some(stream) = catalog.get(id).and_then(|object| object.stream())
                && let Some(spec) = &stream.watermark
            {
                self.advance_watermark(id, stream, spec, time, lost)?;
            }
        }
        Ok(())
    }

    pub fn remove_dropped(&self, catalog: &Catalog) {
        self.decoding.lock().retain(|id, _| catalog.get(*id).is_some());
    }

    fn advance_watermark(
        &self,
        id: Id,
        stream: &StreamDefinition,
        spec: &WatermarkSpec,
        through: BatchTime,
        lost: LostBatch,
    ) -> Result<()> {
        loop {
            let state = self.coordinator.lock();
            let Some(stored) = state.metadata.stream(id) else { return Ok(()) };
            let time = match stored.changelog.after(stored.watermarked_through).next() {
                Some(entry) if entry.time <= through => entry.time,
                _ => return Ok(()),
            };
            let batch_before = state.metadata.batches().up_to(time - 1);
            let current = batch_before.and_then(|before| spec.watermark(&stored.watermarks, stored.created, before));
            let before = WatermarkState {
                last: stored.watermarks.at(time).copied(),
                current: current.unwrap_or(EventTime::BEFORE_ALL),
                partitions: stored.partitions.clone(),
            };
            let is_lost = stored.lost.contains(&time);
            drop(state);

            let decoded = if is_lost { Ok(BatchContent::default()) } else { self.decode(id, stream, time) };
            let content = match decoded {
                Ok(content) => content,
                Err(error) => {
                    let may_pass = matches!(error.kind, Kind::Storage | Kind::DiskFull | Kind::Unavailable);
                    if lost == LostBatch::Fail || may_pass {
                        return Err(error);
                    }
                    self.wal.commit(vec![LogRecord::Lost { stream: id, time }])?;
                    continue;
                }
            };
            let update = advance(spec, before, &content, time, self.environment.now_ms().is_some())?;
            self.coordinator.lock().metadata.update_watermark(id, update);
        }
    }

    /// `None` while the batch's rows are only in the source.
    fn already_decoded(&self, id: Id, time: BatchTime) -> Option<BatchContent> {
        match self.coordinator.lock().metadata.changelog(id).and_then(|changelog| changelog.get(time)) {
            Some(entry) => entry.content.clone(),
            None => Some(BatchContent::default()),
        }
    }

    fn note_first_rejection(&self, id: Id, rejected: &[Chunk]) -> Result<()> {
        let Some(first) = rejected.iter().find(|chunk| chunk.rows() > 0) else { return Ok(()) };
        if self.metrics.lock().get(id).is_none_or(|stream| stream.first_rejection.is_some()) {
            return Ok(());
        }
        // Loading may read the disk, so it is done outside the lock.
        let rows = first.load()?;
        let text = |name: &str| Some(rows.column_by_name(name)?.as_string_view_opt()?.value(0));
        if let (Some(origin), Some(error)) = (text("origin"), text("error"))
            && let Some(stream) = self.metrics.lock().get_mut(id)
        {
            stream.first_rejection.get_or_insert(format!("{origin}: {error}"));
        }
        Ok(())
    }
}

/// The batch after the one that the foremost reader of the stream `id` is in, if it is worth decoding ahead.
pub(super) fn next_to_read_ahead(state: &CoordinatorState, id: Id) -> Option<BatchTime> {
    let changelog = &state.metadata.stream(id)?.changelog;
    // Readers that keep up leave nothing to decode, and that is found out without a look at each of them.
    let mut entries = changelog.after(BatchTime::BEFORE_ALL);
    let latest_input = entries.rfind(|entry| entry.content.as_ref().is_none_or(|content| !content.is_empty()))?;
    if latest_input.content.is_some() {
        return None;
    }
    let begun = state.catalog.readers(id).iter().filter_map(|reader| state.control(*reader)?.query.last_begun).max()?;
    let next = changelog.after(begun).next().filter(|entry| entry.content.is_none())?;
    let bytes = changelog.volume_after(begun) - changelog.volume_after(next.time);
    (bytes >= LEAST_READ_AHEAD_BYTES).then_some(next.time)
}
