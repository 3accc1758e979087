//! Logs a transaction's effects between two batches, and then has the tasks follow the new catalog.

use std::sync::Arc;

use tidemill_common::Result;

use super::alter_sink::finish_dropped_sinks;
use super::locking::check_not_stopping;
use super::transaction::{CommitActions, Transaction};
use crate::catalog::Catalog;
use crate::coordinator::Health;
use crate::metadata::{LogRecord, StatementEffect};
use crate::stages::Stages;

pub(super) fn commit(transaction: &mut Transaction<'_>) -> Result<()> {
    let stages = transaction.stages;
    transaction.locks.check_current()?;
    if !transaction.effects.is_empty() {
        check_not_stopping(stages)?;
        if transaction.effects.iter().all(changes_only_rows) {
            commit_rows(transaction)?;
        } else {
            commit_catalog(transaction)?;
        }
    }
    transaction.release();
    skip_lost_input(transaction);
    if transaction.on_commit.wants_checkpoint {
        stages.checkpointer.checkpoint_fully()?;
    }
    Ok(())
}

fn changes_only_rows(effect: &StatementEffect) -> bool {
    matches!(effect, StatementEffect::Insert { .. } | StatementEffect::EditTable { .. })
}

/// It needs no catalog lock. Rows for a stream are input like any other, and an edited table is locked.
fn commit_rows(transaction: &mut Transaction<'_>) -> Result<()> {
    let stages = transaction.stages;
    let record = LogRecord::Statements(std::mem::take(&mut transaction.effects));
    let _between_batches = if transaction.edits.is_empty() { None } else { Some(stages.batcher.lock()) };
    check_not_stopping(stages)?;
    // A dropped input was read as empty, and a dropped stream would lose its rows.
    transaction.locks.check_not_dropped(&transaction.used)?;
    stages.wal.commit(vec![record])?;
    Ok(())
}

fn commit_catalog(transaction: &mut Transaction<'_>) -> Result<()> {
    let stages = transaction.stages;
    finish_dropped_sinks(transaction)?;
    transaction.locks.lock_catalog()?;
    transaction.locks.lock_new_objects(&transaction.catalog)?;
    if !transaction.on_commit.replaced.is_empty() {
        // No replay may ever need the old definitions, so their results must be saved first.
        stages.checkpointer.checkpoint_twice()?;
    }
    abandon_unread_streams(transaction);

    let before = stages.coordinator.catalog();
    let between_batches = stages.batcher.lock();
    // A stop may have begun while it waited, and nothing may follow the last checkpoint.
    check_not_stopping(stages)?;
    stages.wal.commit_catalog(std::mem::take(&mut transaction.effects), Arc::clone(&transaction.catalog))?;
    drop(between_batches);

    log_missing(&before, &transaction.catalog, "dropped");
    log_missing(&transaction.catalog, &before, "created");
    restart_tasks(stages, &transaction.on_commit);
    stages.supervisor.reconcile()?;
    // What a dropped object held on the disk is freed by the second checkpoint without it.
    if !transaction.on_commit.dropped.is_empty()
        && stages.wal.is_disk_full()
        && let Err(error) = stages.checkpointer.checkpoint_twice()
    {
        transaction.warnings.push(format!("no room is freed yet: {error}"));
    }
    Ok(())
}

/// Lets the streams that lose their last reader go of the batches that nobody will look at.
fn abandon_unread_streams(transaction: &mut Transaction<'_>) {
    let state = transaction.stages.coordinator.lock();
    for (id, stream) in transaction.catalog.streams() {
        if stream.watermark.is_some() && state.catalog.is_read(id) && !transaction.catalog.is_read(id) {
            let stored = state.metadata.stream(id);
            let watermark = stored.and_then(|stored| stored.watermarks.entry_at(state.metadata.time())).copied();
            transaction.effects.push(StatementEffect::Abandon { stream: id, watermark });
        }
    }
}

fn log_missing(catalog: &Catalog, other: &Catalog, verb: &str) {
    for object in catalog.all().filter(|object| other.get(object.id).is_none()) {
        tracing::info!(kind = %object.kind(), name = object.name(), "{object} was {verb}");
    }
}

fn restart_tasks(stages: &Stages, actions: &CommitActions) {
    for id in actions.replaced.union(&actions.reloaded) {
        if let Some(handle) = stages.supervisor.query(*id) {
            *handle.loaded.lock() = None;
        }
    }
    for id in &actions.restarted {
        if let Some(handle) = stages.supervisor.query(*id) {
            handle.note_restart();
        }
        stages.coordinator.set_health(*id, Health::Healthy);
    }
    let mut state = stages.coordinator.lock();
    for id in &actions.altered_sinks {
        let is_paused = state.metadata.is_paused(*id);
        let Some(control) = state.control_mut(*id) else { continue };
        control.sink.alterations += 1;
        control.sink.written = None;
        // A sink that is paused at a bad row can still be told to skip it.
        if !is_paused {
            control.sink.failed_at = None;
        }
        state.replace_health(*id, Health::Healthy);
    }
    state.wake_all();
}

fn skip_lost_input(transaction: &mut Transaction<'_>) {
    for id in &transaction.on_commit.skipping {
        let Some(object) = transaction.catalog.get(*id) else { continue };
        let source = object.stream().and_then(|stream| stream.pull());
        if !source.is_some_and(|source| source.skip_lost()) {
            transaction.warnings.push(format!("{object} is not stopped at lost input, so nothing was skipped"));
        }
    }
}
