//! A query's batch loop.
//!
//! A failed batch leaves the circuit half updated, so the circuit is dropped. Going on, after a
//! failure or a restart, is one thing: load the snapshot, and replay in silence what was published.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tidemill_common::Kind;
use tokio_util::sync::CancellationToken;

use super::{Backoff, Signal, Working};
use crate::Id;
use crate::core::{Core, Health};
use crate::shared::{Shared, guarded};

pub(crate) struct Runner {
    pub cancel: CancellationToken,
    /// Ends the batch in progress, which is then run again unless its definition is gone.
    attempt: Mutex<CancellationToken>,
    /// Locked for the length of a batch. `None` until the state is loaded.
    pub working: Mutex<Option<Working>>,
}

impl Runner {
    pub fn new(cancel: CancellationToken) -> Self {
        Self { attempt: Mutex::new(cancel.child_token()), cancel, working: Mutex::new(None) }
    }

    pub fn interrupt(&self) {
        self.attempt.lock().cancel();
    }

    pub fn new_attempt(&self) -> CancellationToken {
        let mut attempt = self.attempt.lock();
        *attempt = self.cancel.child_token();
        attempt.clone()
    }
}

enum Task {
    Load,
    Save,
    /// Its state is saved, to be loaded on the cluster.
    Move,
    Edit,
    Batch(i64),
    Wait,
}

/// `None` if the query is gone.
fn next_task(shared: &Shared, core: &mut Core, id: Id, working: Option<&Working>) -> Option<Task> {
    let query = core.ledger.queries.get(&id)?;
    let (done, saved, has_edit_due) = (query.done, query.snapshot_time, query.has_edit_due());
    let working = working.filter(|working| working.runs(&core.catalog));
    let next = core.ledger.batches.after(working.map_or(saved, |working| working.time));
    let may_run = next.filter(|time| *time <= done || core.may_start(id, *time));
    let is_paused = core.is_paused(id);
    let is_outgrown = working.is_some_and(|working| working.far.is_none())
        && !core.held.contains(&id)
        && shared.runs_remotely(core, id, core.catalog.query(id)?);
    let live = core.live.get_mut(&id)?;
    live.current_batch = None;
    // A held query may be about to get another definition's state, which a snapshot would overwrite.
    let wants_saving = std::mem::take(&mut live.wants_saving) && !core.held.contains(&id);
    Some(match (working, may_run) {
        _ if matches!(live.health, Health::Failed(..)) => Task::Wait,
        _ if has_edit_due => Task::Edit,
        (Some(working), _) if wants_saving && working.time > saved => {
            live.wants_saving = true;
            Task::Save
        }
        _ if is_outgrown => Task::Move,
        (None, None) if is_paused => Task::Wait,
        (None, _) => Task::Load,
        (Some(_), Some(time)) => {
            live.reached = live.reached.max(Some(time));
            live.current_batch = Some((time, Instant::now()));
            Task::Batch(time)
        }
        (Some(_), None) => Task::Wait,
    })
}

pub(super) fn follow(shared: &Arc<Shared>, id: Id, runner: &Runner, signal: &Signal) {
    let mut backoff = Backoff::default();
    while !runner.cancel.is_cancelled() {
        let mut working = runner.working.lock();
        let Some(task) = shared.update(|core| next_task(shared, core, id, working.as_ref())) else { return };
        let outcome = guarded(|| match (&task, working.as_mut()) {
            (Task::Load, _) => {
                *working = None;
                Working::load(shared, id, runner).map(|loaded| *working = Some(loaded))
            }
            (Task::Move, _) => working.take().map_or(Ok(()), |mut local| local.save(shared).map(drop)),
            (Task::Edit, _) => super::table::redo_edit(shared, id),
            (Task::Save, Some(working)) => working.save(shared).map(drop),
            (Task::Batch(time), Some(working)) => working.run(shared, *time),
            _ => Ok(()),
        });
        let Err(error) = outcome else {
            parking_lot::MutexGuard::unlock_fair(working);
            match task {
                Task::Wait => signal.wait(None),
                Task::Batch(_) => backoff = Backoff::default(),
                Task::Load | Task::Save | Task::Move | Task::Edit => {}
            }
            continue;
        };
        *working = None;
        if error.kind == Kind::Unavailable && runner.attempt.lock().is_cancelled() {
            parking_lot::MutexGuard::unlock_fair(working);
            continue;
        }
        if matches!(error.kind, Kind::Storage | Kind::DiskFull) {
            shared.set_health(id, Health::Retrying(error));
            drop(working);
            backoff.wait(shared, id);
            shared.set_health(id, Health::Sound);
        } else {
            let time = if let Task::Batch(time) = task { time } else { i64::MIN };
            shared.set_health(id, Health::Failed(error, time));
        }
    }
}
