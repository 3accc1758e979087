//! `CREATE OR REPLACE QUERY`. The query is held after the batch that it has finished, and the new
//! definition goes on from exactly there, with its results and sinks.

use std::sync::Arc;

use tidemill_common::{Error, Kind, Result};
use tidemill_formats::write::json_objects;
use tidemill_operators::{Compute, OnError, Rejections, Snapshot, StateMigration as Carry};
use tidemill_planner::Flow;
use tidemill_sql::{Create, InputKind, ObjectKind};

use super::Request;
use crate::Id;
use crate::catalog::Object;
use crate::core::Health;
use crate::inputs::FeedInputs;
use crate::ledger::{Change, Feed};
use crate::workers::Working;

const RESET_HINT: &str = "add WITH (state = 'reset') to start with empty state";
const SKIP_HINT: &str = "keep its state with ALTER QUERY ... RESUME SKIP ROWS or SET (on_error = 'reject')";

impl Request<'_> {
    pub(super) fn replace(&mut self, old: &Object, create: Create, resets: bool) -> Result<()> {
        let new = self.build(old.id, create)?;
        let Some(after) = new.query() else { return Ok(()) };
        self.check_users(old, &new).map_err(|error| error.at(new.create.name.place))?;
        if !self.replaced.insert(old.id) {
            return Err(Kind::Sql.error(format!("{old} is replaced twice in one request")));
        }
        match after.writes() {
            Some(writer) => {
                self.switch(old, writer.table, &writer.source, resets, after.rejects)?;
                self.keep_state(old.id)?;
            }
            None => self.switch(old, old.id, &after.flow, resets, after.rejects)?,
        }
        self.install(new)
    }

    /// Gives `id`, which does the work of `old`, the state for `flow`.
    fn switch(&mut self, old: &Object, id: Id, flow: &Arc<Flow>, resets: bool, rejects: bool) -> Result<()> {
        self.restarted.insert(id);
        self.shared.update(|core| core.pinned = true);
        // A query that this request has created has no state.
        let is_new = self.runner(old.id).is_none();
        let Some((time, runner)) = self.hold(id)?.zip(self.runner(id)).filter(|_| !is_new) else { return Ok(()) };
        let had_windows = self
            .catalog
            .query(id)
            .is_some_and(|old| old.flow.event_span_ms() > 0 && !old.flow.windows().eq(flow.windows()));
        if had_windows && !resets {
            self.warnings.push(format!("the event-time windows of {old} change: the old ones that are open and the new ones that have ended are not emitted"));
        }
        let mut snapshot = Snapshot::default();
        if !resets && flow.is_stateful() {
            let unavailable =
                |error: Error| error.context(format_args!("cannot load the state of {old}")).hint(RESET_HINT);
            let mut working = runner.working.lock();
            let loaded = working.take().filter(|loaded| loaded.runs(&self.shared.catalog()));
            let mut loaded = loaded.map_or_else(|| Working::load(self.shared, id, &runner), Ok).map_err(unavailable)?;
            loaded.catch_up(self.shared, time).map_err(unavailable)?;
            let loaded = working.insert(loaded);
            let (state, mut inputs) = (loaded.save(self.shared)?, FeedInputs::new(self.shared, Vec::new()));
            let carry = Carry::new(
                &mut loaded.circuit,
                &state,
                tidemill_common::BatchTime::from_ms(time),
                Arc::clone(flow),
                &mut inputs,
            )?;
            if carry.loses_track {
                self.warnings.push(format!("{old} keeps no rows of its RUNNING relation, so CHANGES does not report how the new definition changes them"));
            }
            // Its history may hold rows that it has rejected, which must not fail it now or when they leave.
            let has_rejected = self.catalog.query(id).is_some_and(|old| self.shared.core.lock().may_reject(id, old));
            let rejections = Rejections::default();
            let mut compute = self.compute.clone();
            if has_rejected || rejects {
                compute.on_error = OnError::Reject(json_objects, rejections.clone());
                self.changes.push(Change::RejectRows { id, through: time });
            }
            snapshot = self.carry(old, carry, flow, time, &compute)?;
            if let Some(row) = rejections.take().into_iter().flat_map(|rejection| rejection.rows).next() {
                self.warnings
                    .push(format!("the state of {old} is rebuilt without the rows that fail: {}", row.into_error()));
            }
        }
        self.replaced.insert(id);
        self.changes.push(Change::SetState { id, time, snapshot: Arc::new(snapshot), resets });
        Ok(())
    }

    /// A `MERGE` reports its table's changes in the same way under any definition.
    fn keep_state(&mut self, id: Id) -> Result<()> {
        self.restarted.insert(id);
        let Some((time, runner)) = self.hold(id)?.zip(self.runner(id)) else { return Ok(()) };
        let mut working = runner.working.lock();
        let mut loaded = working.take().map_or_else(|| Working::load(self.shared, id, &runner), Ok)?;
        loaded.catch_up(self.shared, time)?;
        self.changes.push(Change::SetState { id, time, snapshot: loaded.save(self.shared)?, resets: false });
        Ok(())
    }

    fn carry(&self, old: &Object, carry: Carry, flow: &Flow, time: i64, compute: &Compute) -> Result<Snapshot> {
        let mut replay = Vec::new();
        let replays_from = |closing: i64| {
            carry
                .replays_from(tidemill_common::BatchTime::from_ms(time), self.shared.config().batch_interval, closing)
                .map(|time| time.ms())
        };
        if let Some((first, but_for_windows)) = replays_from(i64::MAX).zip(replays_from(0)) {
            let core = self.shared.core.lock();
            // What reads windows needs those that closed in its first batch too.
            let closed_by =
                if but_for_windows < time { but_for_windows.saturating_sub(core.ledger.interval) } else { time };
            let first = first.max(
                core.ledger.start_of_open_windows(&self.catalog, flow, closed_by).unwrap_or(first).min(but_for_windows),
            );
            let started = |id: Id| core.ledger.queries.get(&id).map_or(time, |query| query.started);
            let created = started(old.id).max(started(self.catalog.worker(old.id)));
            replay = core.ledger.batches.between(created.max(first.saturating_sub(1)), time).collect();
            for input in flow.inputs().filter(|input| !input.is_table() || flow.looks_back_on(input.id)) {
                let has = |(feed, first): (&Feed, &i64)| {
                    if input.is_table() { feed.available(*first) == *first } else { feed.remembers(*first) }
                };
                let is_forgotten = !core.ledger.feed_of(input).zip(replay.first()).is_none_or(has);
                let is_behind = input.kind != InputKind::RejectedBySink && core.progress(input.id) < time;
                if is_forgotten || is_behind {
                    let why = if is_forgotten { "has forgotten batches that it needs" } else { "has not got that far" };
                    let message = format!(
                        "the state of {old} does not fit the new plan, and cannot be rebuilt, as {} {why}",
                        input.name
                    );
                    let hint = match core.health(self.catalog.worker(old.id)) {
                        Health::Failed(..) => format!("{SKIP_HINT}, or {RESET_HINT}"),
                        _ => RESET_HINT.to_owned(),
                    };
                    return Err(Kind::Conflict.error(message).hint(hint));
                }
            }
        }
        // What is derived from a table or a maintained result needs that to have got as far.
        let followed = || flow.inputs().filter(|input| input.is_maintained && input.kind != InputKind::Target);
        followed().try_for_each(|input| self.catch_up(input.id, time))?;
        if let Some(input) = followed().find(|input| self.shared.core.lock().progress(input.id) < time) {
            return Err(Kind::Conflict
                .error(format!("the state of {old} cannot be rebuilt, as {} has not got that far", input.name))
                .hint(RESET_HINT));
        }
        let worker = self.catalog.worker(old.id);
        let skips =
            self.shared.core.lock().ledger.queries.get(&worker).map(|query| query.skips.keys().copied().collect());
        carry.finish(
            tidemill_common::BatchTime::from_ms(time),
            &replay.iter().map(|time| tidemill_common::BatchTime::from_ms(*time)).collect::<Vec<_>>(),
            compute,
            &mut FeedInputs::new(self.shared, skips.unwrap_or_default()),
        )
    }

    /// What reads the query must be able to go on reading it.
    fn check_users(&self, old: &Object, new: &Object) -> Result<()> {
        let (Some(before), Some(after)) = (old.query(), new.query()) else { return Ok(()) };
        if new.stored.uses.iter().any(|used| self.depends_on(*used, old.id))
            || after.upstream().any(|input| input == old.id)
        {
            return Err(Kind::Sql.error(format!("{old} would read its own results")));
        }
        if before.writes().map(|writer| writer.table) != after.writes().map(|writer| writer.table) {
            return Err(Kind::Conflict
                .error(format!("{old} cannot start or stop writing a table"))
                .hint("drop it first"));
        }
        let width = before.flow.result().schema.fields().len();
        let has_same_times = before.event_times().eq(after.event_times().filter(|column| *column < width));
        let (before, after) = (before.flow.result(), after.flow.result());
        let interval = self.shared.config().batch_interval;
        let is_compatible = has_same_times
            && after.schema.fields().starts_with(before.schema.fields())
            && before.period.ms(interval) == after.period.ms(interval);
        for user in self.catalog.users(old.id) {
            let reads_results = user.query().is_none_or(|user| {
                let flow = user.writes().map_or(&user.flow, |writer| &writer.source);
                flow.inputs().any(|input| input.id == old.id && !input.is_rejected_by())
            });
            if user.kind() == ObjectKind::Sink {
                self.shared
                    .open_sink(user, new, false)
                    .map_err(|error| Error { place: None, ..error }.context(user))?;
            } else if reads_results && !is_compatible {
                let message = format!("{user} reads {old}, so its period, its columns and its event time must stay");
                return Err(Kind::Conflict.error(message).hint("add new columns at the end, or drop the reader first"));
            }
        }
        Ok(())
    }

    fn depends_on(&self, id: Id, target: Id) -> bool {
        let uses = self.catalog.get(id).into_iter().flat_map(|object| &object.stored.uses);
        id == target || uses.into_iter().any(|used| self.depends_on(*used, target))
    }
}
