//! `CREATE OR REPLACE QUERY`. The query is held after the batch that it has finished, and the new definition goes on
//! from exactly there, with its results and sinks.

use std::sync::Arc;
use std::time::Duration;

use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_formats::write::json_objects;
use tidemill_operators::{OnError, Rejections, Snapshot, StateMigration};
use tidemill_planner::Flow;
use tidemill_sql::{Create, InputKind, ObjectKind};

use super::build::build;
use super::hold::{OnRunningBatch, catch_up, catch_up_within, hold_query};
use super::transaction::Transaction;
use crate::catalog::{Catalog, CatalogObject};
use crate::decode::LostBatch;
use crate::id::Id;
use crate::inputs::InputView;
use crate::metadata::StatementEffect;
use crate::query::{LoadedQuery, QueryHandle};
use crate::stages::Stages;

const RESET_HINT: &str = "add WITH (state = 'reset') to start with empty state";
const SKIP_HINT: &str = "keep its state with ALTER QUERY ... RESUME SKIP ROWS or SET (on_error = 'reject')";

/// The change of one task from its plan to another.
struct Switch<'a> {
    old: &'a CatalogObject,
    /// The task that does the work of `old`, which for a `MERGE` is its table.
    task: Id,
    flow: &'a Arc<Flow>,
    resets: bool,
    rejects: bool,
}

pub(super) fn replace(
    transaction: &mut Transaction<'_>,
    old: &CatalogObject,
    create: Create,
    resets: bool,
) -> Result<()> {
    let new = build(transaction, old.id, create)?;
    let Some(query) = new.query() else { return Ok(()) };
    check_users(transaction, old, &new).map_err(|error| error.at(new.create.name.place))?;
    if !transaction.on_commit.replaced.insert(old.id) {
        return Err(Kind::Sql.error(format!("{old} is replaced twice in one request")));
    }
    let rejects = query.rejects;
    match query.writes() {
        Some(writer) => {
            Switch { old, task: writer.table, flow: &writer.source, resets, rejects }.run(transaction)?;
            keep_state(transaction, old.id)?;
        }
        None => Switch { old, task: old.id, flow: &query.flow, resets, rejects }.run(transaction)?,
    }
    transaction.define(new)
}

impl Switch<'_> {
    fn run(&self, transaction: &mut Transaction<'_>) -> Result<()> {
        let Self { old, task, flow, resets, .. } = *self;
        let supervisor = &transaction.stages.supervisor;
        transaction.on_commit.restarted.insert(task);
        transaction.lock_object(task)?;
        transaction.holds.pause_retention();
        let Some(time) = hold_query(transaction, task, OnRunningBatch::Finish)? else { return Ok(()) };
        // A query that this transaction has created has no state.
        let (Some(handle), Some(_)) = (supervisor.query(task), supervisor.query(old.id)) else { return Ok(()) };
        let before = transaction.catalog.query(task).map(|query| &query.flow);
        if !resets && before.is_some_and(|before| before.event_span_ms() > 0 && !before.windows().eq(flow.windows())) {
            transaction.warnings.push(format!(
                "the event-time windows of {old} change: the old ones that are open and the new ones that have ended \
                 are not emitted"
            ));
        }
        let keeps_state = !resets && flow.is_stateful();
        let snapshot = if keeps_state { self.migrate(transaction, &handle, time)? } else { Snapshot::default() };
        transaction.on_commit.replaced.insert(task);
        transaction.effects.push(StatementEffect::SetState { id: task, time, snapshot: Arc::new(snapshot), resets });
        Ok(())
    }

    /// The state of the new plan after the batch at `time`.
    fn migrate(&self, transaction: &mut Transaction<'_>, handle: &QueryHandle, time: BatchTime) -> Result<Snapshot> {
        let Self { old, task, flow, .. } = *self;
        let stages = transaction.stages;
        let mut slot = handle.loaded.lock();
        let mut loaded = load_through(stages, handle, slot.take(), time)
            .map_err(|error| error.context(format_args!("cannot load the state of {old}")).hint(RESET_HINT))?;
        let saved = loaded.save_snapshot()?;
        // A batch that cannot be read matters only if it is replayed, and then its error comes again below.
        stages.decoder.advance_watermarks(flow.inputs().map(|input| input.id), time, LostBatch::Fail).ok();
        let mut inputs = stages.queries.inputs(Vec::new());
        let migration = StateMigration::new(&mut loaded.circuit, &saved, time, Arc::clone(flow), &mut inputs)?;
        // An error above may have left its state half written, so only now is it fit to go on with.
        *slot = Some(loaded);
        if migration.loses_track {
            transaction.warnings.push(format!(
                "{old} keeps no rows of its RUNNING relation, so CHANGES does not report how the new definition \
                 changes them"
            ));
        }

        // Its history may hold rows that it has rejected, which must not fail it now or when they leave.
        let before = transaction.catalog.query(task);
        let has_rejected = before.is_some_and(|before| stages.coordinator.lock().may_reject(task, before));
        let rejections = Rejections::default();
        let mut compute = transaction.compute.clone();
        // A table that this request creates has no index yet.
        let committed = stages.coordinator.catalog();
        let has_new_input = flow.inputs().any(|input| committed.get(input.id).is_none());
        compute.reads_tables = stages.queries.reads_tables() && !has_new_input;
        if has_rejected || self.rejects {
            compute.on_error = OnError::Reject(json_objects, rejections.clone());
            transaction.effects.push(StatementEffect::RejectRows { id: task, through: time });
        }

        // An input that is behind only because another request holds it is no reason to refuse.
        for input in flow.inputs().filter(|input| input.kind != InputKind::Target) {
            catch_up_within(transaction, input.id, time, Duration::ZERO)?;
        }
        let replay = self.batches_to_replay(transaction, &migration, time)?;
        self.await_maintained_inputs(transaction, time)?;
        let mut skipped = Vec::new();
        if let Some(stored) = stages.coordinator.lock().metadata.query(task) {
            skipped.extend(stored.skips.keys());
        }
        for time in &replay {
            let lost = if skipped.contains(time) { LostBatch::PassOver } else { LostBatch::Fail };
            stages.decoder.advance_watermarks(flow.inputs().map(|input| input.id), *time, lost)?;
        }
        let snapshot = migration.finish(time, &replay, &compute, &mut stages.queries.inputs(skipped))?;
        if let Some(row) = rejections.take().into_iter().flat_map(|rejection| rejection.rows).next() {
            transaction
                .warnings
                .push(format!("the state of {old} is rebuilt without the rows that fail: {}", row.into_error()));
        }
        Ok(snapshot)
    }

    /// The batches from which the state that cannot be carried over is rebuilt. It fails if an input lacks some.
    fn batches_to_replay(
        &self,
        transaction: &Transaction<'_>,
        migration: &StateMigration,
        time: BatchTime,
    ) -> Result<Vec<BatchTime>> {
        let Self { old, task, flow, .. } = *self;
        let interval_ms = transaction.stages.config().batch_interval;
        let with_all_windows = migration.replays_from(time, interval_ms, i64::MAX);
        let without_windows = migration.replays_from(time, interval_ms, 0);
        let Some((with_all_windows, without_windows)) = with_all_windows.zip(without_windows) else {
            return Ok(Vec::new());
        };

        let state = transaction.stages.coordinator.lock();
        let view = InputView { metadata: &state.metadata, catalog: &transaction.catalog };
        // What reads windows needs those that closed in its first batch too.
        let closed_by = if without_windows < time { without_windows - interval_ms } else { time };
        let open = view.start_of_open_windows(flow, closed_by).unwrap_or(with_all_windows);
        let first = with_all_windows.max(open.min(without_windows));
        let started = |id: Id| state.metadata.query(id).map_or(time, |query| query.started);
        let after = started(old.id).max(started(task)).max(first - 1);
        let replay: Vec<BatchTime> = state.metadata.batches().between(after, time).collect();

        for input in flow.inputs().filter(|input| !input.is_table() || flow.looks_back_on(input.id)) {
            let is_remembered = match view.changelog(input).zip(replay.first()) {
                Some((changelog, first)) if input.is_table() => changelog.oldest_available(*first) == *first,
                Some((changelog, first)) => changelog.remembers(*first),
                None => true,
            };
            let why = if !is_remembered {
                "has forgotten batches that it needs"
            } else if input.kind != InputKind::RejectedBySink && state.progress().position(input.id) < time {
                "has not got that far"
            } else {
                continue;
            };
            let message =
                format!("the state of {old} does not fit the new plan, and cannot be rebuilt, as {} {why}", input.name);
            let is_failed = state.progress().health(task).is_failed();
            let hint = if is_failed { format!("{SKIP_HINT}, or {RESET_HINT}") } else { RESET_HINT.to_owned() };
            return Err(Kind::Conflict.error(message).hint(hint));
        }
        Ok(replay)
    }

    /// What is derived from a table or a maintained result needs that to have got as far.
    fn await_maintained_inputs(&self, transaction: &mut Transaction<'_>, time: BatchTime) -> Result<()> {
        let stages = transaction.stages;
        for input in self.flow.inputs().filter(|input| input.is_maintained && input.kind != InputKind::Target) {
            catch_up(transaction, input.id, time)?;
            if stages.coordinator.lock().progress().position(input.id) < time {
                let message =
                    format!("the state of {} cannot be rebuilt, as {} has not got that far", self.old, input.name);
                return Err(Kind::Conflict.error(message).hint(RESET_HINT));
            }
        }
        Ok(())
    }
}

/// A `MERGE` reports its table's changes in the same way under any definition.
fn keep_state(transaction: &mut Transaction<'_>, id: Id) -> Result<()> {
    let stages = transaction.stages;
    transaction.on_commit.restarted.insert(id);
    let held = hold_query(transaction, id, OnRunningBatch::Finish)?;
    let Some((time, handle)) = held.zip(stages.supervisor.query(id)) else { return Ok(()) };
    let mut slot = handle.loaded.lock();
    let snapshot = load_through(stages, &handle, slot.take(), time)?.save_snapshot()?;
    transaction.effects.push(StatementEffect::SetState { id, time, snapshot, resets: false });
    Ok(())
}

/// The query's state after the batch at `time`, from `loaded` if that is still of use.
fn load_through(
    stages: &Stages,
    handle: &QueryHandle,
    loaded: Option<LoadedQuery>,
    time: BatchTime,
) -> Result<LoadedQuery> {
    let mut loaded = match loaded {
        Some(loaded) if loaded.runs(&stages.coordinator.catalog()) => loaded,
        _ => handle.load(&stages.queries)?,
    };
    loaded.replay_through(time)?;
    Ok(loaded)
}

/// What reads the query must be able to go on reading it.
fn check_users(transaction: &Transaction<'_>, old: &CatalogObject, new: &CatalogObject) -> Result<()> {
    let catalog = &transaction.catalog;
    let (Some(before), Some(after)) = (old.query(), new.query()) else { return Ok(()) };
    if new.stored.uses.iter().any(|used| depends_on(catalog, *used, old.id))
        || after.upstream().any(|input| input == old.id)
    {
        return Err(Kind::Sql.error(format!("{old} would read its own results")));
    }
    if before.writes().map(|writer| writer.table) != after.writes().map(|writer| writer.table) {
        return Err(Kind::Conflict.error(format!("{old} cannot start or stop writing a table")).hint("drop it first"));
    }
    let interval_ms = transaction.stages.config().batch_interval;
    let old_result = before.flow.result();
    let new_result = after.flow.result();
    let width = old_result.schema.fields().len();
    let is_compatible = before.event_times().eq(after.event_times().filter(|column| *column < width))
        && new_result.schema.fields().starts_with(old_result.schema.fields())
        && old_result.period.ms(interval_ms) == new_result.period.ms(interval_ms);
    for user in catalog.users(old.id) {
        if user.kind() == ObjectKind::Sink {
            transaction
                .stages
                .sinks
                .open(user, new, false)
                .map_err(|error| Error { place: None, ..error }.context(user))?;
        } else if !is_compatible && reads_results(user, old.id) {
            let message = format!("{user} reads {old}, so its period, its columns and its event time must stay");
            return Err(Kind::Conflict.error(message).hint("add new columns at the end, or drop the reader first"));
        }
    }
    Ok(())
}

/// False if `user` reads only the rows that the query has rejected.
fn reads_results(user: &CatalogObject, query: Id) -> bool {
    let Some(user) = user.query() else { return true };
    let flow = user.writes().map_or(&user.flow, |writer| &writer.source);
    flow.inputs().any(|input| input.id == query && !input.is_rejected_by())
}

fn depends_on(catalog: &Catalog, id: Id, target: Id) -> bool {
    let mut uses = catalog.get(id).into_iter().flat_map(|object| &object.stored.uses);
    id == target || uses.any(|used| depends_on(catalog, *used, target))
}
