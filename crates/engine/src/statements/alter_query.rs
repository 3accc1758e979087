//! `ALTER QUERY`. For a `MERGE`, the task that is paused, resumed or reloaded is its table's.

use std::time::Duration;

use tidemill_common::{BatchTime, Options, Result};
use tidemill_sql::{Alteration, Skip};

use super::alter::{batch_to_skip, changes_options, options_without};
use super::hold::{OnRunningBatch, catch_up_within, hold_query};
use super::transaction::Transaction;
use crate::catalog::CatalogObject;
use crate::coordinator::CoordinatorState;
use crate::id::Id;
use crate::metadata::StatementEffect;

/// How long `PAUSE` waits for a replay to end, and then for the batch in progress.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(2);

pub(super) fn alter(transaction: &mut Transaction<'_>, query: &CatalogObject, alteration: &Alteration) -> Result<()> {
    match alteration {
        Alteration::Pause => pause(transaction, query),
        Alteration::Resume { skip, at } => resume(transaction, query, *skip, *at),
        Alteration::Set(changes) => set_options(transaction, query, query.create.options.changed_by(changes)),
        Alteration::Reset(names) => {
            let options = options_without(query, names, &mut transaction.warnings);
            set_options(transaction, query, options)
        }
    }
}

fn set_options(transaction: &mut Transaction<'_>, old: &CatalogObject, options: Options) -> Result<()> {
    if !changes_options(old, &options)? {
        return Ok(());
    }
    let new = transaction.builder().with_options(old, options)?;
    let task = transaction.catalog.task_of(old.id);
    if !transaction.is_trial() {
        // A restart may run its batches so far again, and must not then stop at the rows that they rejected.
        if let Some(through) = hold_query(transaction, task, OnRunningBatch::Finish)?
            && old.query().is_some_and(|query| query.rejects)
        {
            transaction.effects.push(StatementEffect::RejectRows { id: task, through });
        }
        transaction.on_commit.reloaded.insert(task);
        transaction.on_commit.restarted.extend([task, old.id]);
    }
    transaction.define(new)
}

/// The query stops after the batch that it is in, and after any that it published before a restart. A batch that
/// takes long is interrupted instead, and runs again when the query is resumed.
fn pause(transaction: &mut Transaction<'_>, query: &CatalogObject) -> Result<()> {
    let coordinator = &transaction.stages.coordinator;
    let id = transaction.catalog.task_of(query.id);
    catch_up_within(transaction, id, coordinator.recovered, PAUSE_TIMEOUT)?;
    transaction.holds.hold_query(&mut coordinator.lock(), id);

    let mut is_interrupted = false;
    if let Some(handle) = transaction.stages.supervisor.query(id)
        && handle.loaded.try_lock_for(PAUSE_TIMEOUT).is_none()
    {
        let state = coordinator.lock();
        let running = state.control(id).and_then(|control| control.query.running);
        is_interrupted = running.is_some_and(|running| running.time > last_known_published(&state, id));
        drop(state);
        if is_interrupted {
            handle.interrupt();
            // The batch may still get to its end, which then counts as done.
            drop(handle.loaded.try_lock_for(PAUSE_TIMEOUT));
        }
    }

    let state = coordinator.lock();
    let done = state.metadata.query(id).map_or(state.metadata.time(), |query| query.done);
    let last_begun = state.control(id).and_then(|control| control.query.last_begun);
    drop(state);
    if is_interrupted {
        // An earlier pause may lie beyond the interrupted batch.
        transaction.effects.push(StatementEffect::Resume { id, skip: None });
        transaction.effects.push(StatementEffect::Pause { id, after: done });
    } else {
        let after = done.max(last_begun.unwrap_or(done)).max(coordinator.recovered);
        transaction.effects.push(StatementEffect::Pause { id, after });
    }
    Ok(())
}

/// The last batch of the query `id` that has left a trace. During a replay that is later than the last one done.
/// Such a batch has ended before, and must end again before anything else happens to the query.
fn last_known_published(state: &CoordinatorState, id: Id) -> BatchTime {
    let mut last = state.progress().position(id);
    for (other, _) in state.catalog.queries() {
        let Some(stored) = state.metadata.query(other) else { continue };
        if other != id && !state.catalog.upstream(other).contains(&id) {
            continue;
        }
        let mut traces = Vec::from_iter(stored.determinants.keys().next_back().copied());
        traces.extend(stored.edits.back().map(|(after, _)| *after));
        for reader in state.catalog.readers(other) {
            traces.extend(state.metadata.sink(*reader).map(|sink| sink.committed));
        }
        // The sinks of a new query start at its creation, whatever its inputs have finished by then.
        for time in traces.into_iter().filter(|time| *time > stored.created) {
            last = last.max(time);
        }
    }
    last
}

fn resume(
    transaction: &mut Transaction<'_>,
    query: &CatalogObject,
    skip: Option<Skip>,
    at_ms: Option<i64>,
) -> Result<()> {
    let coordinator = &transaction.stages.coordinator;
    let task = transaction.catalog.task_of(query.id);
    transaction.on_commit.restarted.extend([task, query.id]);
    let Some(skip) = skip else {
        transaction.effects.push(StatementEffect::Resume { id: task, skip: None });
        return Ok(());
    };
    // A query that failed before a restart fails again, and only then is its batch known.
    coordinator.block_for_replay(query.id)?;
    let mut state = coordinator.lock();
    // A query that lacked memory goes on by itself, and must not finish the batch that is about to be skipped.
    transaction.holds.hold_query(&mut state, task);
    transaction.holds.hold_query(&mut state, query.id);
    let failed_at = |id| state.progress().health(id).failed_batch();
    let id = if failed_at(task).is_some() { task } else { query.id };
    let time = batch_to_skip(query, failed_at(id), at_ms)?;
    drop(state);
    match skip {
        Skip::Rows => {
            transaction.effects.push(StatementEffect::RejectRows { id, through: time });
            transaction.effects.push(StatementEffect::Resume { id, skip: None });
        }
        Skip::Batch => transaction.effects.push(StatementEffect::Resume { id, skip: Some(time) }),
    }
    Ok(())
}
