//! Keeps a query, a table or a sink between two batches for the rest of a transaction.

use std::time::Duration;

use tidemill_common::{BatchTime, Error, Kind, Result};

use super::transaction::Transaction;
use crate::coordinator::{Coordinator, Topic};
use crate::id::Id;

const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(10);
const BATCH_TIMEOUT: Duration = Duration::from_secs(60);

/// What becomes of the batch that a query is in.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum OnRunningBatch {
    Finish,
    Interrupt,
}

/// Waits a while for a query to finish the batch at `time`, if it can.
pub(super) fn catch_up(transaction: &mut Transaction<'_>, id: Id, time: BatchTime) -> Result<()> {
    catch_up_within(transaction, id, time, CATCH_UP_TIMEOUT)
}

/// If another request keeps the query from that batch, the transaction starts again after that request.
pub(super) fn catch_up_within(
    transaction: &mut Transaction<'_>,
    id: Id,
    time: BatchTime,
    timeout: Duration,
) -> Result<()> {
    let held_here = transaction.holds.tasks();
    let held_elsewhere = transaction.stages.coordinator.block_for(timeout, |state| {
        let needed = state.progress().with_upstream(id);
        if state.progress().has_finished(id, time) || !held_here.is_disjoint(&needed) {
            return Ok(None);
        }
        match needed.into_iter().find(|task| state.is_held(*task)) {
            Some(task) => Ok(Some(task)),
            None => Err(Topic::Task(id)),
        }
    })?;
    match held_elsewhere.flatten() {
        Some(task) => transaction.locks.give_way(task),
        None => Ok(()),
    }
}

/// Returns the last batch that the query has finished, unless this transaction has created it.
pub(super) fn hold_query(
    transaction: &mut Transaction<'_>,
    id: Id,
    current: OnRunningBatch,
) -> Result<Option<BatchTime>> {
    transaction.lock_object(id)?;
    let coordinator = &transaction.stages.coordinator;
    let Some(handle) = transaction.stages.supervisor.query(id) else { return Ok(None) };
    // Until its replay is over, results that it published before a restart are still to be made again.
    coordinator.block_for_replay(id)?;
    if !coordinator.lock().progress().has_replayed(id, coordinator.recovered) {
        return Err(busy(coordinator, id));
    }
    transaction.holds.hold_query(&mut coordinator.lock(), id);
    if current == OnRunningBatch::Interrupt {
        handle.interrupt();
    }
    let _between_batches = handle.loaded.try_lock_for(BATCH_TIMEOUT).ok_or_else(|| busy(coordinator, id))?;
    Ok(Some(coordinator.lock().progress().position(id)))
}

/// Has the sink finish its open files and wait, and returns the last result that it has written.
pub(super) fn hold_sink(transaction: &mut Transaction<'_>, id: Id) -> Result<BatchTime> {
    transaction.lock_object(id)?;
    let coordinator = &transaction.stages.coordinator;
    transaction.holds.hold_sink(&mut coordinator.lock(), id, BatchTime::BEFORE_ALL);
    coordinator.flush_sinks(&[id])?;
    let state = coordinator.lock();
    if state.metadata.sink(id).is_none() {
        return Ok(BatchTime::BEFORE_ALL);
    }
    let failed_at = state.control(id).and_then(|control| control.sink.failed_at);
    Ok(state.progress().position(id).max(failed_at.unwrap_or_default() - 1))
}

fn busy(coordinator: &Coordinator, id: Id) -> Error {
    let owner = coordinator.catalog().owner(id).map(ToString::to_string).unwrap_or_default();
    Kind::Unavailable.error(format!("{owner} is still busy with a batch")).hint("try again, or drop the query")
}
