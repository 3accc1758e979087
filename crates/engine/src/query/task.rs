//! A query's task. Each turn does one step, such as one batch, and then lets the other queries have theirs.
//!
//! A failed batch leaves the circuit half updated, so the circuit is dropped. Going on after a failure is then the
//! same as after a restart: load the snapshot, and replay in silence what was published since.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tidemill_common::{BatchTime, Error, Kind, Result};

use super::context::QueryContext;
use super::handle::QueryHandle;
use super::loaded::LoadedQuery;
use super::table::redo_edit;
use crate::coordinator::{CoordinatorState, Health, RunningBatch};
use crate::errors::catch_panic;
use crate::memory::Shortage;
use crate::scheduler::{Backoff, NextTurn, PooledTask, blocking};

/// A query that is short of memory which others hold waits this long before it shows as failed.
const SHORTAGE_GRACE: Duration = Duration::from_secs(2);
const SHORTAGE_POLL: Duration = Duration::from_millis(100);
/// A batch that is refused memory this often needs more than there is.
const MOST_SHORTAGES: u32 = 3;

#[derive(Clone, Copy)]
enum QueryStep {
    Load,
    Snapshot,
    /// Saves its state, and asks for a checkpoint of that.
    EarlyCheckpoint,
    /// Saves its state, which is then loaded on the cluster.
    MoveToCluster,
    RedoEdit,
    Batch(BatchTime),
    Wait,
}

/// Why the task does nothing for now, though it has work.
enum Setback {
    /// After a storage error, it tries again at this instant.
    Storage(Instant),
    /// It tries again once other queries have freed memory. `failure` is taken when the grace is over.
    Memory { shortage: Shortage, since: Instant, failure: Option<Health> },
}

pub(crate) struct QueryTask {
    context: Arc<QueryContext>,
    handle: Arc<QueryHandle>,
    setback: Option<Setback>,
    backoff: Backoff,
    /// How often it has been short of memory since it last published a batch.
    shortages: u32,
}

impl PooledTask for QueryTask {
    fn take_turn(&mut self) -> NextTurn {
        let handle = Arc::clone(&self.handle);
        if handle.ended.is_cancelled() {
            *handle.loaded.lock() = None;
            return NextTurn::Never;
        }
        if handle.take_restart() {
            self.shortages = 0;
            // The setback may have come after the statement cleared the error.
            if self.setback.take().is_some() {
                self.context.coordinator.set_health(handle.id, Health::Healthy);
            }
        }
        if let Some(instant) = self.sit_out_setback() {
            return NextTurn::At(instant);
        }
        let mut loaded = handle.loaded.try_lock().unwrap_or_else(|| blocking(|| handle.loaded.lock()));
        let step = self.next_step(&mut self.context.coordinator.lock(), loaded.as_ref());
        handle.memory.forget_refusal();
        if let Err(error) = catch_panic(|| self.take_step(step, &mut loaded)) {
            *loaded = None;
            self.note_failure(step, error, handle.memory.shortage());
        }
        // A statement that waits for the gap between two batches must get it.
        MutexGuard::unlock_fair(loaded);
        if matches!(step, QueryStep::Wait) { NextTurn::WhenWoken } else { NextTurn::Soon }
    }
}

impl QueryTask {
    pub fn new(context: Arc<QueryContext>, handle: Arc<QueryHandle>) -> Self {
        Self { context, handle, setback: None, backoff: Backoff::default(), shortages: 0 }
    }

    fn next_step(&self, state: &mut CoordinatorState, loaded: Option<&LoadedQuery>) -> QueryStep {
        let id = self.handle.id;
        let Some((stored, query)) = state.metadata.query(id).zip(state.catalog.query(id)) else {
            return QueryStep::Wait;
        };
        let Some(control) = state.control(id) else { return QueryStep::Wait };
        let loaded = loaded.filter(|loaded| loaded.runs(&state.catalog));
        let is_held = state.is_held(id);
        let next_batch = state.metadata.batches().after(loaded.map_or(stored.snapshot_time, |loaded| loaded.time));
        let runnable = next_batch.filter(|time| *time <= stored.done || state.progress().may_start(id, *time));
        let wants_cluster = || self.context.leader.as_ref().is_some_and(|leader| leader.wants(state, id, query));

        let step = match (loaded, runnable) {
            _ if state.progress().health(id).is_failed() => QueryStep::Wait,
            _ if stored.has_edit_due() => QueryStep::RedoEdit,
            // A held query may be about to get another definition's state, which a snapshot would overwrite.
            (Some(loaded), _) if control.wants_flush && !is_held && loaded.time > stored.snapshot_time => {
                QueryStep::Snapshot
            }
            (Some(loaded), _) if !is_held && loaded.needs_early_checkpoint() => QueryStep::EarlyCheckpoint,
            (Some(loaded), _) if !loaded.is_remote() && !is_held && wants_cluster() => QueryStep::MoveToCluster,
            (None, None) if state.metadata.is_paused(id) => QueryStep::Wait,
            (None, _) => QueryStep::Load,
            (Some(_), Some(time)) => QueryStep::Batch(time),
            (Some(_), None) => QueryStep::Wait,
        };

        let Some(control) = state.control_mut(id) else { return QueryStep::Wait };
        if let QueryStep::Batch(time) = step {
            control.query.last_begun = control.query.last_begun.max(Some(time));
            control.query.running = Some(RunningBatch { time, started: Instant::now() });
        }
        if control.wants_flush && !matches!(step, QueryStep::Snapshot) {
            control.wants_flush = false;
            state.wake_waiters_of(id);
        }
        step
    }

    fn take_step(&mut self, step: QueryStep, slot: &mut Option<LoadedQuery>) -> Result<()> {
        match (step, slot.as_mut()) {
            (QueryStep::Load, _) => {
                // The old state is freed first, so that there are never two in memory.
                *slot = None;
                *slot = Some(self.handle.load(&self.context)?);
            }
            (QueryStep::RedoEdit, _) => redo_edit(&self.context.coordinator, self.handle.id, &self.handle.index)?,
            (QueryStep::Snapshot, Some(loaded)) => {
                loaded.save_snapshot()?;
            }
            (QueryStep::EarlyCheckpoint, Some(loaded)) => {
                loaded.save_snapshot()?;
                self.context.wal.request_checkpoint();
            }
            (QueryStep::MoveToCluster, Some(loaded)) => {
                loaded.save_snapshot()?;
                *slot = None;
            }
            (QueryStep::Batch(time), Some(loaded)) => {
                let is_new = loaded.run_batch(time)?;
                self.backoff = Backoff::default();
                if is_new {
                    self.shortages = 0;
                }
            }
            (QueryStep::Wait, _) | (_, None) => {}
        }
        Ok(())
    }

    fn note_failure(&mut self, step: QueryStep, error: Error, shortage: Option<Shortage>) {
        let id = self.handle.id;
        let coordinator = &self.context.coordinator;
        let mut state = coordinator.lock();
        if let Some(control) = state.control_mut(id) {
            control.query.running = None;
        }
        state.wake_waiters_of(id);
        let is_dropped = state.catalog.get(id).is_none();
        if is_dropped || (error.kind == Kind::Unavailable && self.handle.is_interrupted()) {
            return;
        }
        let batch = if let QueryStep::Batch(time) = step { Some(time) } else { None };
        match (error.kind, shortage) {
            (Kind::Storage | Kind::DiskFull, _) => {
                self.setback = Some(Setback::Storage(Instant::now() + self.backoff.next_wait()));
                coordinator.set_health_in(&mut state, id, Health::Retrying(error));
            }
            (Kind::Memory, Some(shortage)) if self.shortages < MOST_SHORTAGES => {
                self.shortages += 1;
                let failure = Some(Health::Failed(error, batch));
                self.setback = Some(Setback::Memory { shortage, since: Instant::now(), failure });
            }
            _ => coordinator.set_health_in(&mut state, id, Health::Failed(error, batch)),
        }
    }

    /// Returns when to look again, unless the task may go on now.
    fn sit_out_setback(&mut self) -> Option<Instant> {
        let id = self.handle.id;
        let coordinator = &self.context.coordinator;
        let now = Instant::now();
        match self.setback.as_mut()? {
            Setback::Storage(retry_at) if now < *retry_at => return Some(*retry_at),
            Setback::Storage(_) => {}
            Setback::Memory { shortage, since, failure } => {
                if !self.handle.memory.has_passed(*shortage) {
                    if now - *since >= SHORTAGE_GRACE
                        && let Some(failure) = failure.take()
                    {
                        coordinator.set_health(id, failure);
                    }
                    return Some(now + SHORTAGE_POLL);
                }
            }
        }
        self.setback = None;
        coordinator.set_health(id, Health::Healthy);
        None
    }
}
