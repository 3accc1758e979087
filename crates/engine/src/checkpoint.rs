//! Writes checkpoints, off the path of the batches, and then lets go of what they make unnecessary: the log, the
//! files of sources, and under pressure memory.
//!
//! The checkpoint before the newest must be able to stand in for it, so only what neither of the two needs is let go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tidemill_common::{BatchTime, Result};
use tidemill_storage::{Checkpoints, Chunk, Folder, chunks_of, resident_bytes, trim_log};

use crate::clock::Batcher;
use crate::coordinator::Coordinator;
use crate::environment::Environment;
use crate::id::Id;
use crate::metadata::{LogRecord, Metadata};
use crate::metrics::Metrics;
use crate::wal::Wal;

const POLL: Duration = Duration::from_millis(200);
/// How long a checkpoint waits for a query that is in a batch, before it uses that query's last snapshot.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(1);
/// The same for a checkpoint that a user has asked for.
const REQUESTED_SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);
/// Small state is saved within this time.
const QUICK_SNAPSHOT_TIMEOUT: Duration = Duration::from_millis(20);

pub(crate) struct Checkpointer {
    pub environment: Arc<Environment>,
    pub coordinator: Arc<Coordinator>,
    pub wal: Arc<Wal>,
    pub batcher: Arc<Mutex<Batcher>>,
    pub metrics: Arc<Metrics>,
    pub folder: Arc<Folder>,
    /// Locked for the length of a checkpoint.
    pub written: Mutex<WrittenCheckpoints>,
}

pub(crate) struct WrittenCheckpoints {
    checkpoints: Checkpoints,
    /// For each stream, up to which batch the newest checkpoint does without its source.
    self_contained_through: BTreeMap<Id, BatchTime>,
}

impl WrittenCheckpoints {
    /// `newest` is what the newest of `checkpoints` holds.
    pub fn new(checkpoints: Checkpoints, newest: &Metadata) -> Self {
        Self { checkpoints, self_contained_through: self_contained_through(newest) }
    }
}

fn self_contained_through(metadata: &Metadata) -> BTreeMap<Id, BatchTime> {
    metadata.streams().iter().map(|(id, stream)| (*id, stream.checkpointed_through)).collect()
}

impl Checkpointer {
    /// Saves the state of every query, so that a restart replays nothing and sources are released.
    pub fn checkpoint_fully(&self) -> Result<()> {
        let queries: Vec<Id> = self.coordinator.catalog().queries().map(|(id, _)| id).collect();
        if !self.gather_snapshots(&queries, QUICK_SNAPSHOT_TIMEOUT)? {
            // While the queries sort their state, the disk can take everything else.
            self.checkpoint()?;
            self.gather_snapshots(&queries, REQUESTED_SNAPSHOT_TIMEOUT)?;
        }
        self.checkpoint_twice()
    }

    /// Makes both of the kept checkpoints reflect the metadata as it is now.
    pub fn checkpoint_twice(&self) -> Result<()> {
        self.checkpoint()?;
        self.checkpoint()
    }

    /// The checkpoint thread. It returns when the engine halts.
    pub fn run(&self) {
        let config = &self.environment.config;
        let start = Instant::now();
        let mut last_regular = start;
        let mut last_snapshots: BTreeMap<Id, Instant> = BTreeMap::new();
        // What stayed in memory after the last spill cannot be spilled, so only growth beyond it is pressure.
        let mut unspillable_bytes = 0;
        let mut is_failing = false;
        loop {
            self.wal.checkpoint_wanted.wait(POLL.min(config.checkpoint_interval));
            if self.coordinator.halted.is_cancelled() {
                return;
            }
            unspillable_bytes = unspillable_bytes.min(resident_bytes());
            let is_pressed = resident_bytes() > config.spill_bytes().max(unspillable_bytes + config.spill_bytes() / 4);
            let is_regular = self.wal.take_is_long() || last_regular.elapsed() >= config.checkpoint_interval;
            let catalog = self.coordinator.catalog();
            let mut due = Vec::new();
            for (id, query) in catalog.queries() {
                // Queries on the server's interval all go with the regular checkpoint, and not each at its own time.
                let is_due = if query.checkpoint_interval == config.checkpoint_interval {
                    is_regular
                } else {
                    last_snapshots.get(&id).unwrap_or(&start).elapsed() >= query.checkpoint_interval
                };
                if is_due || is_pressed {
                    due.push(id);
                }
            }
            let is_requested = self.wal.take_checkpoint_request();
            if due.is_empty() && !is_regular && !is_pressed && !is_requested {
                continue;
            }
            last_snapshots.retain(|id, _| catalog.get(*id).is_some());
            last_snapshots.extend(due.iter().map(|id| (*id, Instant::now())));

            let outcome = self.gather_snapshots(&due, SNAPSHOT_TIMEOUT).and_then(|_| self.checkpoint());
            if let Err(error) = &outcome
                && !is_failing
                && !self.coordinator.halted.is_cancelled()
            {
                tracing::warn!("a checkpoint failed, and will be tried again: {error}");
            }
            is_failing = outcome.is_err();
            unspillable_bytes = if is_failing { 0 } else { resident_bytes().min(config.spill_bytes() * 3 / 2) };
            if is_regular {
                last_regular = Instant::now();
            }
        }
    }

    /// Returns whether all have come in time.
    fn gather_snapshots(&self, queries: &[Id], timeout: Duration) -> Result<bool> {
        let mut state = self.coordinator.lock();
        for id in queries {
            if state.metadata.query(*id).is_some_and(|query| query.snapshot_time < query.done) {
                state.request_flush(*id);
            }
        }
        drop(state);
        Ok(self.coordinator.block_for(timeout, |state| state.progress().flushed(queries))?.is_some())
    }

    fn checkpoint(&self) -> Result<()> {
        let mut written = self.written.lock();
        // Listed first, since the capture shows that the folder is still this server's, and the files therefore too.
        let spill_files = self.folder.files.list()?;
        let (metadata, log_position) = self.wal.capture()?;
        let outcome =
            self.log_kept_files(&metadata).and_then(|()| Ok(written.checkpoints.write(&metadata, log_position)?));
        // Even after a failure, as those files may be what has filled the disk.
        if let Err(error) = self.folder.files.sweep(spill_files) {
            tracing::warn!("old files of state stay for now: {error}");
        }
        let log_needed_from = outcome?;
        if resident_bytes() > self.environment.config.spill_bytes() {
            for chunk in chunks_of(&metadata)? {
                Chunk::spill(&chunk);
            }
        }
        let older = std::mem::replace(&mut written.self_contained_through, self_contained_through(&metadata));
        for (id, through) in older {
            let error = self.release(id, through).err();
            if let Some(stream) = self.metrics.lock().get_mut(id) {
                stream.release_warning = error.map(|error| format!("its files are not released: {error}"));
            }
        }
        Ok(trim_log(&self.folder, log_needed_from)?)
    }

    /// A restart from a checkpoint releases ranges without reading them again. So what reading found, that a file
    /// must be kept, has to be in the log before the checkpoint exists.
    fn log_kept_files(&self, captured: &Metadata) -> Result<()> {
        let catalog = self.coordinator.catalog();
        for (id, stream) in captured.streams() {
            let Some(pull) = catalog.get(*id).and_then(|object| object.stream()?.pull()) else { continue };
            if pull.kept()?.iter().all(|(name, entry)| stream.position.entries().get(name) == Some(entry)) {
                continue;
            }
            // With the batcher locked and flushed, no entry is ahead of the batches in the log.
            let mut batcher = self.batcher.lock();
            batcher.log()?;
            self.wal.commit(vec![LogRecord::Kept { stream: *id, entries: pull.kept()? }])?;
        }
        Ok(())
    }

    /// Tells a stream's source that its ranges up to `through` will not be read again.
    fn release(&self, id: Id, through: BatchTime) -> Result<()> {
        let catalog = self.coordinator.catalog();
        let Some(pull) = catalog.get(id).and_then(|object| object.stream()?.pull()) else { return Ok(()) };
        let oldest = || {
            let state = self.coordinator.lock();
            let stream = state.metadata.stream(id)?;
            let (time, range) = stream.ranges.range(..=through).next()?;
            Some((*time, Arc::clone(range), stream.unread.contains(time)))
        };
        while let Some((time, range, is_unread)) = oldest() {
            if is_unread {
                pull.keep(&range);
            } else {
                pull.release(&range)?;
            }
            self.coordinator.lock().metadata.mark_released(id, time);
        }
        // A new file may take a released one's name, and a restart must not mistake it for the old.
        let mut batcher = self.batcher.lock();
        batcher.log()?;
        let keys = pull.forgotten();
        if !keys.is_empty() {
            self.wal.commit(vec![LogRecord::Forgotten { stream: id, keys }])?;
        }
        Ok(())
    }
}
