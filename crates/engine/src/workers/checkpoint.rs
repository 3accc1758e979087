//! Writes checkpoints, off the batches' path, and then lets go of what they make unnecessary: the
//! log, sources' files, and under pressure memory.
//!
//! The checkpoint before the newest must be able to stand in for it, so only what neither of the
//! two needs is let go.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_common::Result;
use tidemill_storage::{Checkpoints, Chunk, chunks_of, resident_bytes, trim_log};

use crate::Id;
use crate::core::Core;
use crate::ledger::{Ledger, Record};
use crate::shared::Shared;

const POLL: Duration = Duration::from_millis(200);
/// How long a checkpoint waits for a query that is in a batch, before it uses its last snapshot.
const SNAPSHOT_PATIENCE: Duration = Duration::from_secs(1);

pub(crate) struct Checkpointer {
    checkpoints: Checkpoints,
    /// For each stream, up to which batch the newest checkpoint does without its source.
    saved: BTreeMap<Id, i64>,
}

impl Checkpointer {
    pub fn new(checkpoints: Checkpoints, saved: BTreeMap<Id, i64>) -> Self {
        Self { checkpoints, saved }
    }
}

impl Shared {
    /// Saves the state of every query, so that a restart replays nothing and sources are released.
    pub(crate) fn checkpoint_fully(&self) -> Result<()> {
        let queries: Vec<Id> = self.catalog().queries().map(|(id, _)| id).collect();
        self.gather_snapshots(&queries, Duration::from_secs(60))?;
        self.checkpoint_twice()
    }

    /// Makes both of the kept checkpoints reflect the ledger as it is now.
    pub(crate) fn checkpoint_twice(&self) -> Result<()> {
        self.checkpoint().and_then(|()| self.checkpoint())
    }

    fn gather_snapshots(&self, queries: &[Id], patience: Duration) -> Result<()> {
        self.update(|core| {
            for (id, live) in core.live.iter_mut().filter(|(id, _)| queries.contains(id)) {
                if core.ledger.queries.get(id).is_some_and(|query| query.snapshot_time < query.done) {
                    live.wants_saving = true;
                    live.signal.raise();
                }
            }
        });
        let is_saved = |core: &Core, id: &Id| {
            core.live.get(id).is_none_or(|live| !live.wants_saving || live.health.error().is_some())
        };
        self.wait_for(Some(patience), |core| queries.iter().all(|id| is_saved(core, id)).then_some(())).map(drop)
    }

    fn checkpoint(&self) -> Result<()> {
        let mut this = self.checkpointer.lock();
        // Listed first, since the capture shows that the folder is still this server's, and the files therefore too.
        let filed = this.checkpoints.exchange.list()?;
        let (ledger, position) = self.capture()?;
        let needed = self.log_kept_files(&ledger).and_then(|()| Ok(this.checkpoints.write(&ledger, position)?));
        // Even after a failure, as those files may be what has filled the disk.
        if let Err(error) = this.checkpoints.exchange.sweep(filed) {
            tracing::warn!("the executors' old files stay for now: {error}");
        }
        let needed = needed?;
        if resident_bytes() > self.config().spill_bytes() {
            chunks_of(&ledger)?.iter().for_each(Chunk::spill);
        }
        let saved = ledger.streams.iter().map(|(id, stream)| (*id, stream.saved)).collect();
        for (id, through) in std::mem::replace(&mut this.saved, saved) {
            let warning = self.release(id, through).err().map(|error| format!("its files are not released: {error}"));
            self.update(|core| core.live.get_mut(&id).map(|live| live.warning = warning));
        }
        Ok(trim_log(&self.folder, needed)?)
    }

    /// A restart from a checkpoint releases ranges without reading them again. So what reading found, that a file
    /// must be kept, has to be in the log before the checkpoint exists.
    fn log_kept_files(&self, captured: &Ledger) -> Result<()> {
        let catalog = self.catalog();
        for (id, stream) in &captured.streams {
            let Some(pull) = catalog.get(*id).and_then(|object| object.stream()?.pull()) else { continue };
            if pull.kept()?.iter().all(|(name, entry)| stream.position.get(name) == Some(entry)) {
                continue;
            }
            // With the clock held, no entry is ahead of the batches in the log.
            let mut cutter = self.clock.lock();
            cutter.log(self)?;
            self.commit(vec![Record::Kept { stream: *id, entries: pull.kept()? }], None)?;
        }
        Ok(())
    }

    fn release(&self, id: Id, through: i64) -> Result<()> {
        let catalog = self.catalog();
        let Some(pull) = catalog.get(id).and_then(|object| object.stream()?.pull()) else { return Ok(()) };
        let oldest = || {
            self.core.lock().ledger.streams.get(&id)?.ranges.range(..=through).next().map(|(t, r)| (*t, Arc::clone(r)))
        };
        while let Some((time, range)) = oldest() {
            if self.core.lock().ledger.streams.get(&id).is_some_and(|stream| !stream.unread.contains(&time)) {
                pull.release(&range)?;
            } else {
                pull.keep(&range);
            }
            self.update(|core| {
                let stream = core.ledger.streams.get_mut(&id)?;
                stream.released = Some(time);
                stream.unread.remove(&time);
                stream.ranges.remove(&time)
            });
        }
        // A new file may take a released one's name, and a restart must not mistake it for the old.
        let mut cutter = self.clock.lock();
        cutter.log(self)?;
        let keys = pull.forgotten();
        if !keys.is_empty() {
            self.commit(vec![Record::Forgotten { stream: id, keys }], None)?;
        }
        Ok(())
    }

    /// The checkpoint thread.
    pub(crate) fn keep_checkpointing(self: Arc<Self>) {
        let (config, start) = (self.config(), Instant::now());
        let (mut last, mut snapshots) = (start, BTreeMap::<Id, Instant>::new());
        let (mut resident_after, mut is_failing) = (0, false);
        loop {
            self.checkpoint_signal.wait(Some(POLL.min(config.checkpoint_interval)));
            if self.halt.is_cancelled() {
                return;
            }
            // What stayed in memory after the last spill cannot be spilled, so only growth counts.
            resident_after = resident_after.min(resident_bytes());
            let is_pressed = resident_bytes() > config.spill_bytes().max(resident_after + config.spill_bytes() / 4);
            let (catalog, log_is_long) =
                self.update(|core| (Arc::clone(&core.catalog), std::mem::take(&mut core.log_is_long)));
            let is_due = |(id, query): &(Id, &crate::catalog::Query)| {
                is_pressed || snapshots.get(id).unwrap_or(&start).elapsed() >= query.checkpoint_interval
            };
            let is_regular = last.elapsed() >= config.checkpoint_interval || log_is_long;
            // Queries on the server's interval all go with the regular checkpoint, and not each at its own time.
            let has_own = |query: &crate::catalog::Query| query.checkpoint_interval != config.checkpoint_interval;
            let due = catalog
                .queries()
                .filter(|entry| if has_own(entry.1) { is_due(entry) } else { is_regular || is_pressed });
            let due: Vec<Id> = due.map(|(id, _)| id).collect();
            if due.is_empty() && !is_regular && !is_pressed {
                continue;
            }
            snapshots.retain(|id, _| catalog.get(*id).is_some());
            snapshots.extend(due.iter().map(|id| (*id, Instant::now())));
            let written = self.gather_snapshots(&due, SNAPSHOT_PATIENCE).and_then(|()| self.checkpoint());
            if let (Err(error), false) = (&written, is_failing || self.halt.is_cancelled()) {
                tracing::warn!("a checkpoint failed, and will be tried again: {error}");
            }
            is_failing = written.is_err();
            resident_after = if is_failing { 0 } else { resident_bytes().min(config.spill_bytes() * 3 / 2) };
            last = if is_regular { Instant::now() } else { last };
        }
    }
}
