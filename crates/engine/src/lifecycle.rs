//! When the engine is ready, and how it stops in order. Neither waits for ever for a batch that does not end.

use std::time::Duration;

use tidemill_common::{BatchTime, Kind, Result};
use tidemill_sql::ObjectKind;

use crate::clock::{READY_LAG_MS, Sources};
use crate::coordinator::{CoordinatorState, Health};
use crate::errors::shutting_down;
use crate::id::Id;
use crate::stages::Stages;

/// A batch that has run for this long may never end.
const OVERDUE: Duration = Duration::from_secs(10);
const OVERDUE_POLL: Duration = Duration::from_millis(200);

/// What a stop does about a batch that is overdue.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OverdueBatches {
    Await,
    /// It has no effect, and runs again after the next start.
    GiveUp,
}

fn overdue_batch(state: &CoordinatorState, id: Id) -> Option<BatchTime> {
    let running = state.control(id)?.query.running?;
    (running.started.elapsed() >= OVERDUE).then_some(running.time)
}

/// Says why the engine is not ready for requests, if it is not. A query that is in an overdue batch counts as
/// little as a failed one does, and so do those that read it.
pub(crate) fn check_ready(stages: &Stages) -> Result<()> {
    let not_ready = |why: String| Err(Kind::Unavailable.error(why));
    let state = stages.coordinator.lock();
    if state.is_stopping {
        return Err(shutting_down());
    }
    if stages.wall_clock.error().is_some() {
        return not_ready("the log cannot be written".into());
    }
    let progress = state.progress();
    let short_of = |time: BatchTime| {
        let behind = state.catalog.queries().filter(|(id, _)| !progress.is_current(*id, time));
        behind
            .filter(|(id, _)| progress.with_upstream(*id).iter().all(|id| overdue_batch(&state, *id).is_none()))
            .count()
    };
    let replaying = short_of(stages.coordinator.recovered);
    if replaying > 0 {
        return not_ready(format!("{} replaying batches", queries_are(replaying)));
    }
    let next_batch = state.metadata.time() + stages.config().batch_interval;
    let behind_ms = stages.environment.now_ms().map_or(0, |now| now - next_batch.ms());
    if behind_ms > READY_LAG_MS {
        return not_ready(format!("the server is catching up on the batches of the last {} seconds", behind_ms / 1000));
    }
    let catching_up = short_of(stages.wall_clock.last_missed());
    if catching_up > 0 {
        return not_ready(format!("{} working through missed batches", queries_are(catching_up)));
    }
    Ok(())
}

fn queries_are(count: usize) -> String {
    if count == 1 { "1 query is".to_owned() } else { format!("{count} queries are") }
}

/// Stops the sources, finishes what was received, flushes the sinks and checkpoints.
pub(crate) fn stop(stages: &Stages, overdue: OverdueBatches) -> Result<()> {
    // A statement that is left running cannot commit, since the engine is stopping.
    let _no_statements = match overdue {
        OverdueBatches::Await => Some(stages.locks.catalog.lock()),
        OverdueBatches::GiveUp => stages.locks.catalog.try_lock_for(OVERDUE),
    };
    stages.coordinator.begin_stopping();
    // The tasks that such statements hold could otherwise not finish their batches.
    stages.locks.cancel_holders();
    stages.supervisor.join_pushed_sources();
    if stages.environment.now_ms().is_some() {
        let mut batcher = stages.batcher.lock();
        batcher.log()?;
        let has_waiting_rows = stages.coordinator.lock().progress().has_waiting_rows();
        if has_waiting_rows {
            batcher.plan_next(Sources::PushedOnly);
            batcher.log()?;
        }
    }
    let time = stages.coordinator.time();
    while stages.coordinator.block_for(OVERDUE_POLL, |state| state.progress().settled(time))?.is_none() {
        if overdue == OverdueBatches::GiveUp {
            give_up_overdue_batches(stages);
        }
    }
    let sinks: Vec<Id> = stages.coordinator.catalog().of_kind(ObjectKind::Sink).map(|sink| sink.id).collect();
    stages.coordinator.flush_sinks(&sinks)?;
    stages.checkpointer.checkpoint_fully()
}

/// Their queries count as failed from then on, so nothing waits for them, even if their work cannot be cancelled.
fn give_up_overdue_batches(stages: &Stages) {
    let catalog = stages.coordinator.catalog();
    for (id, _) in catalog.queries() {
        let Some(time) = overdue_batch(&stages.coordinator.lock(), id) else { continue };
        let error = Kind::Unavailable.error(format!("its batch at {time} ms is left for the next start"));
        stages.coordinator.set_health(id, Health::Failed(error, Some(time)));
        if let Some(handle) = stages.supervisor.query(id) {
            handle.interrupt();
        }
    }
}
