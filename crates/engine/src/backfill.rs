//! The clock of `tidemill run`. It cuts batches as fast as the queries take them, until the sources' present input
//! is used up and every query has been due on the last of it.

use std::time::Duration;

use tidemill_common::{BatchTime, Error, Result};
use tokio_util::sync::CancellationToken;

use crate::catalog::QueryDefinition;
use crate::clock::{Batcher, Sources};
use crate::config::Clock;
use crate::coordinator::CoordinatorState;
use crate::metadata::LogRecord;
use crate::stages::Stages;

/// How many batches the clock logs at a time, ahead of the slowest query.
const LEAD_BATCHES: usize = 64;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// In bytes of input.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

/// The error of some query, source or sink, if any has one.
pub(crate) fn first_error(state: &CoordinatorState) -> Option<Error> {
    for object in state.catalog.all() {
        if let Some(error) = state.progress().health(object.id).error() {
            return Some(error.clone().context(state.catalog.owner(object.id)?));
        }
    }
    None
}

/// The error of a failed query, once every query has failed or depends on one that has.
pub(crate) fn error_if_all_failed(state: &CoordinatorState) -> Option<Error> {
    let progress = state.progress();
    let mut first_cause = None;
    for (id, _) in state.catalog.queries() {
        let cause = state.catalog.upstream(id).into_iter().chain([id]).find(|id| progress.health(*id).is_failed())?;
        first_cause.get_or_insert(cause);
    }
    let failed = first_cause?;
    Some(progress.health(failed).error()?.clone().context(state.catalog.owner(failed)?))
}

/// Fails with the first query, source or sink that does. After `stop`, no more batches are cut.
pub(crate) fn run(stages: &Stages, stop: &CancellationToken, report: &mut dyn FnMut(Progress)) -> Result<()> {
    let coordinator = &stages.coordinator;
    let has_waiting_rows = || coordinator.lock().progress().has_waiting_rows();
    let start = coordinator.time();
    let total = remaining_bytes(stages)?;
    let mut owes_final_batch = owes_final_batch(stages, total);
    let holds_input =
        coordinator.catalog().streams().any(|(_, stream)| stream.pull().is_some_and(|pull| pull.holds_input()));
    loop {
        let previous = coordinator.time();
        let mut batcher = stages.batcher.lock();
        while batcher.unlogged() < LEAD_BATCHES
            && !stop.is_cancelled()
            && (owes_final_batch || wants_batch(stages, &batcher, start)?)
        {
            batcher.plan_next(Sources::All);
            if owes_final_batch && remaining_bytes(stages)? == 0 {
                owes_final_batch = !batcher.end_input();
            }
            // How many pushed rows are left is known only once the batch is applied.
            if holds_input || has_waiting_rows() {
                break;
            }
        }
        let planned = batcher.unlogged();
        batcher.log()?;
        drop(batcher);
        await_batch(stages, previous, total, report)?;
        // A sink may have rejected rows meanwhile, which take one more batch to reach their readers.
        if planned == 0 && (stop.is_cancelled() || !has_waiting_rows()) {
            return Ok(());
        }
    }
}

/// Jumps to `start`, after the batches that windows still owe for input from before.
pub(crate) fn move_clock_to(stages: &Stages, start: BatchTime) -> Result<()> {
    let interval_ms = stages.config().batch_interval;
    let catalog = stages.coordinator.catalog();
    let mut batcher = stages.batcher.lock();
    loop {
        let next = batcher.next_time();
        let last_input = batcher.last_input();
        if next > start || !catalog.queries().any(|(_, query)| is_owed(query, last_input, next, interval_ms)) {
            break;
        }
        batcher.plan_next(Sources::PushedOnly);
        if batcher.unlogged() >= LEAD_BATCHES {
            batcher.log()?;
        }
    }
    batcher.log()?;
    let folder_id = stages.coordinator.lock().metadata.folder_id();
    stages.wal.commit(vec![LogRecord::Clock { folder_id, interval_ms, time: start.round_down(interval_ms) }])?;
    Ok(())
}

/// Waits until every query and sink has finished the batch at `time`, and reports progress meanwhile.
fn await_batch(stages: &Stages, time: BatchTime, total: u64, report: &mut dyn FnMut(Progress)) -> Result<()> {
    loop {
        let waited = stages.coordinator.block_for(REPORT_EVERY, |state| match first_error(state) {
            Some(error) => Ok(Err(error)),
            None => state.progress().settled(time).map(Ok),
        })?;
        let is_settled = waited.transpose()?.is_some();
        let state = stages.coordinator.lock();
        let backlog: u64 = state.catalog.streams().map(|(id, _)| state.progress().backlog(id)).sum();
        drop(state);
        report(Progress { done: total.saturating_sub(remaining_bytes(stages)? + backlog), total });
        if is_settled {
            return Ok(());
        }
    }
}

/// Whether the query has not been due since `input` before the batch at `next`.
fn is_owed(query: &QueryDefinition, input: BatchTime, next: BatchTime, interval_ms: i64) -> bool {
    next <= input.round_up(query.flow.result().period.ms(interval_ms))
}

/// Whether a batch must close the event-time windows. None must if one has done so since the last input.
fn owes_final_batch(stages: &Stages, remaining_bytes: u64) -> bool {
    let state = stages.coordinator.lock();
    let has_ended = state.metadata.is_final(state.metadata.last_input())
        && remaining_bytes == 0
        && !state.progress().has_waiting_rows();
    let has_windows = state.catalog.queries().any(|(_, query)| query.flow.event_span_ms() > 0);
    matches!(stages.config().clock, Clock::Backfill { is_final: true, .. }) && has_windows && !has_ended
}

fn remaining_bytes(stages: &Stages) -> Result<u64> {
    let catalog = stages.coordinator.catalog();
    let mut bytes: u64 = 0;
    for (id, stream) in catalog.streams() {
        if let Some(pull) = stream.pull()
            && catalog.is_read(id)
        {
            bytes = bytes.saturating_add(pull.remaining()?);
        }
    }
    Ok(bytes)
}

fn wants_batch(stages: &Stages, batcher: &Batcher, start: BatchTime) -> Result<bool> {
    if remaining_bytes(stages)? > 0 {
        return Ok(true);
    }
    let next = batcher.next_time();
    let last_input = batcher.last_input();
    let state = stages.coordinator.lock();
    let is_any_owed = state.catalog.queries().any(|(id, query)| {
        // A new query is due once even with no input, as it may read only tables.
        let first = state.metadata.query(id).map_or(start, |query| query.created + 1);
        is_owed(query, last_input.max(first), next, stages.config().batch_interval)
    });
    Ok(is_any_owed || state.progress().has_waiting_rows())
}
