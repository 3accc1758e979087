//! `ALTER SINK`, and the point at which a dropped sink stops. A transaction holds a sink after some result until it
//! ends, so that the sink has no open file when it is changed, and no row falls between two sinks.

use std::collections::BTreeMap;
use std::time::Duration;

use tidemill_common::{BatchTime, Kind, Options, Result};
use tidemill_connectors::{as_user_error, sink};
use tidemill_sql::{Alteration, Create, Skip};

use super::alter::{batch_to_skip, changes_options, options_without};
use super::hold::hold_sink;
use super::transaction::Transaction;
use crate::catalog::{CatalogObject, ObjectBody, rejects_rows};
use crate::coordinator::{CoordinatorState, Topic, ready_if};
use crate::id::Id;
use crate::metadata::{StatementEffect, StoredDefinition};

/// How long a statement waits for a sink to fail again after a restart.
const FAILURE_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) fn alter(transaction: &mut Transaction<'_>, sink: &CatalogObject, alteration: &Alteration) -> Result<()> {
    let ObjectBody::Sink { query } = sink.body else { return Ok(()) };
    match alteration {
        Alteration::Pause => {
            hold_sink(transaction, sink.id)?;
            set_paused(transaction, sink.id, true);
            Ok(())
        }
        Alteration::Resume { skip, at } => {
            if let Some(skip) = skip {
                skip_failed_result(transaction, sink, query, *skip, *at)?;
            }
            set_paused(transaction, sink.id, false);
            Ok(())
        }
        Alteration::Set(changes) => set_options(transaction, sink, query, sink.create.options.changed_by(changes)),
        Alteration::Reset(names) => {
            let options = options_without(sink, names, &mut transaction.warnings);
            set_options(transaction, sink, query, options)
        }
    }
}

fn set_paused(transaction: &mut Transaction<'_>, id: Id, is_paused: bool) {
    transaction.effects.push(StatementEffect::PauseSink { id, is_paused });
    transaction.on_commit.altered_sinks.insert(id);
}

fn skip_failed_result(
    transaction: &mut Transaction<'_>,
    sink: &CatalogObject,
    query: Id,
    skip: Skip,
    at_ms: Option<i64>,
) -> Result<()> {
    let id = sink.id;
    let coordinator = &transaction.stages.coordinator;
    let latest = coordinator.time();
    coordinator.block_for_replay(query)?;
    coordinator.block_for(FAILURE_TIMEOUT, |state| {
        ready_if(state.progress().has_delivered(id, query, latest), Topic::Task(id))
    })?;
    let failed_at = coordinator.lock().control(id).and_then(|control| control.sink.failed_at);
    let time = batch_to_skip(sink, failed_at, at_ms)?;
    transaction.effects.push(match skip {
        Skip::Rows => StatementEffect::RejectRows { id, through: time },
        Skip::Batch => StatementEffect::SkipResult { id, time },
    });
    Ok(())
}

/// The sink goes on from where it is, with `options`.
fn set_options(transaction: &mut Transaction<'_>, old: &CatalogObject, query: Id, options: Options) -> Result<()> {
    if !changes_options(old, &options)? {
        return Ok(());
    }
    let before = &old.create.options;
    if !sink::connector_name(before).eq_ignore_ascii_case(sink::connector_name(&options)) {
        return Err(options.blame("connector", Kind::Sql.error("it cannot change").hint("make another sink")));
    }
    if before.text("start") != options.text("start") {
        return Err(options.blame("start", Kind::Sql.error("it cannot change, as the sink has started")));
    }
    let was_rejecting = rejects_rows(before)?;
    let is_rejecting = rejects_rows(&options)?;
    let create = Create { options, ..old.create.clone() };
    let stored = StoredDefinition { sql: create.to_string(), ..old.stored.clone() };
    let new =
        CatalogObject { id: old.id, create, stored, body: ObjectBody::Sink { query }, keeps_earlier_rules: false };
    let Some(source) = transaction.catalog.get(query) else { return Ok(()) };
    let mut opened = transaction.stages.sinks.open(&new, source, true)?;
    if transaction.is_trial() {
        return transaction.define(new);
    }

    let written = hold_sink(transaction, old.id)?;
    let publishes_later = opened.publishes_later();
    let state = transaction.stages.coordinator.lock();
    if publishes_later && state.metadata.sink(old.id).is_some_and(|sink| sink.committable.is_some()) {
        check_fits_staged(old, &new.create.options)?;
    }
    check_pinned_options(&state, old, &new.create.options)?;
    drop(state);
    opened.check_target().map_err(as_user_error)?;
    if was_rejecting && !is_rejecting {
        // A restart may write those results again, and must not then stop at their rows.
        transaction.effects.push(StatementEffect::RejectRows { id: old.id, through: written });
    }
    transaction.on_commit.altered_sinks.insert(old.id);
    transaction.define(new)
}

/// Staged files can be published, or written again, only under the options that they were staged with.
fn check_fits_staged(sink: &CatalogObject, new: &Options) -> Result<()> {
    let old = &sink.create.options;
    for (name, _) in old.iter().chain(new.iter()) {
        if name != "on_error" && old.text(name) != new.text(name) {
            let message = format!("{sink} has files that it could not publish yet, so its option {name} cannot change");
            return Err(Kind::Conflict.error(message).hint("mend its error first"));
        }
    }
    Ok(())
}

/// A target that has a part of a result must get the rest in the same form.
fn check_pinned_options(state: &CoordinatorState, sink: &CatalogObject, new: &Options) -> Result<()> {
    let Some((stored, control)) = state.metadata.sink(sink.id).zip(state.control(sink.id)) else { return Ok(()) };
    let Some((time, names)) = &control.sink.pinned_options else { return Ok(()) };
    for name in names {
        if *time > stored.committed && sink.create.options.text(name) != new.text(name) {
            let message = format!(
                "{sink} has sent a part of its results up to {time} ms, so its option {name} cannot change yet"
            );
            return Err(Kind::Conflict
                .error(message)
                .hint("mend its error first, or get past it with RESUME SKIP ROWS"));
        }
    }
    Ok(())
}

/// Has the dropped sinks write what their queries have published, and no more. A new sink with `start = 'latest'` on
/// one of those queries starts exactly there.
pub(super) fn finish_dropped_sinks(transaction: &mut Transaction<'_>) -> Result<()> {
    let coordinator = &transaction.stages.coordinator;
    let actions = &transaction.on_commit;
    let mut held = Vec::new();
    let mut state = coordinator.lock();
    for id in &actions.dropped_sinks {
        if let Some(sink) = state.catalog.get(*id).cloned()
            && let ObjectBody::Sink { query } = sink.body
        {
            let end = state.progress().position(query);
            transaction.holds.hold_sink(&mut state, sink.id, end);
            held.push((sink, query, end));
        }
    }
    drop(state);
    coordinator.flush_sinks(&actions.dropped_sinks)?;

    let state = coordinator.lock();
    let mut starts: BTreeMap<Id, BatchTime> = BTreeMap::new();
    for (sink, query, end) in held {
        if !actions.latest_sinks.values().any(|own| *own == query) {
            continue;
        }
        // After a restart the old sink may be ahead of its query's replay.
        let start = starts.entry(query).or_insert(end);
        *start = state.progress().position(sink.id).max(*start);
        let delivered = state.metadata.sink(sink.id).map_or(BatchTime::AFTER_ALL, |sink| sink.needs_after());
        let last = state.metadata.query(query).and_then(|query| query.result_times.up_to(end));
        if let Some(last) = last.filter(|last| *last > delivered) {
            transaction
                .warnings
                .push(format!("{sink} has not delivered its results after {delivered} ms, up to {last} ms"));
        }
    }
    for effect in &mut transaction.effects {
        if let StatementEffect::StartSink { id, after } = effect
            && let Some(start) = actions.latest_sinks.get(id).and_then(|query| starts.get(query))
        {
            *after = *start;
        }
    }
    Ok(())
}
