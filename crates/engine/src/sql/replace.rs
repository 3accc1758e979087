//! `CREATE OR REPLACE QUERY`. The query is held after the batch that it has finished, and the new
//! definition goes on from exactly there, with its results and sinks.

use std::sync::Arc;
use std::time::Duration;

use tidemill_plan::sql::{Create, InputKind, ObjectKind};
use tidemill_plan::{Error, Kind, Result};
use tidemill_state::{Carry, Snapshot};

use super::Request;
use crate::Id;
use crate::catalog::{Object, Query};
use crate::inputs::FeedInputs;
use crate::ledger::Change;
use crate::workers::Working;

const BATCH_PATIENCE: Duration = Duration::from_secs(60);
const RESET_HINT: &str = "add WITH (state = 'reset') to start with empty state";

impl Request<'_> {
    pub(super) fn replace(&mut self, old: &Object, create: Create, resets: bool) -> Result<()> {
        let new = self.build(old.id, create)?;
        let Some(after) = new.query() else { return Ok(()) };
        self.check_users(old, &new).map_err(|error| error.at(new.create.name.place))?;
        let id = old.id;
        if !self.replaced.insert(id) {
            return Err(Kind::Sql.error(format!("{old} is replaced twice in one request")));
        }
        let runner = self.shared.core.lock().live.get(&id).and_then(|live| live.runner.clone());
        // A query that this request has created has no runner, and no state.
        if let Some(runner) = runner {
            let busy = || {
                Kind::Unavailable
                    .error(format!("{old} is still busy with a batch"))
                    .hint("try again, or drop the query")
            };
            // Until its replay is over, results that it published before a restart are still to be made again.
            self.shared.await_replay(id)?;
            self.shared.update(|core| core.has_replayed(id, self.shared.recovered)).then_some(()).ok_or_else(busy)?;
            self.shared.update(|core| (core.held.insert(id), core.pinned = true));
            let mut working = runner.working.try_lock_for(BATCH_PATIENCE).ok_or_else(busy)?;
            let time = self.shared.core.lock().progress(id);
            let mut snapshot = Snapshot::default();
            if !resets && after.flow.nodes.iter().any(|node| node.is_stateful()) {
                let unavailable =
                    |error: Error| error.context(format_args!("cannot load the state of {old}")).hint(RESET_HINT);
                let mut loaded = working
                    .take()
                    .map_or_else(|| Working::load(self.shared, id, &runner.cancel), Ok)
                    .map_err(unavailable)?;
                loaded.catch_up(self.shared, time).map_err(unavailable)?;
                let loaded = working.insert(loaded);
                let state = loaded.save(self.shared)?;
                snapshot = self.carry(
                    old,
                    Carry::new(&mut loaded.circuit, &state, time, Arc::clone(&after.flow))?,
                    after,
                    time,
                )?;
            }
            self.changes.push(Change::SetState { id, time, snapshot: Arc::new(snapshot) });
        }
        self.restarted.insert(id);
        self.install(new);
        Ok(())
    }

    fn carry(&self, old: &Object, carry: Carry, query: &Query, time: i64) -> Result<Snapshot> {
        let mut replay = Vec::new();
        if let Some(first) = carry.replays_from(time, self.shared.config().batch_interval) {
            let core = self.shared.core.lock();
            let created = core.ledger.queries.get(&old.id).map_or(time, |query| query.created);
            replay = core.ledger.batches.between(created.max(first.saturating_sub(1)), time).collect();
            for input in query.flow.inputs().filter(|input| input.kind != InputKind::Table) {
                let is_forgotten =
                    core.ledger.feed(input.id).zip(replay.first()).is_some_and(|(feed, first)| !feed.remembers(*first));
                let is_behind = input.kind == InputKind::Query && core.progress(input.id) < time;
                if is_forgotten || is_behind {
                    let why = if is_forgotten { "has forgotten batches that it needs" } else { "has not got that far" };
                    let message = format!(
                        "the state of {old} does not fit the new plan, and cannot be rebuilt, as {} {why}",
                        input.name
                    );
                    return Err(Kind::Conflict.error(message).hint(RESET_HINT));
                }
            }
        }
        let skips =
            self.shared.core.lock().ledger.queries.get(&old.id).map(|query| query.skips.keys().copied().collect());
        carry.finish(time, &replay, &self.compute, &mut FeedInputs::new(self.shared, skips.unwrap_or_default()))
    }

    /// What reads the query must be able to go on reading it.
    fn check_users(&self, old: &Object, new: &Object) -> Result<()> {
        let (Some(before), Some(after)) = (old.query(), new.query()) else { return Ok(()) };
        if new.stored.uses.iter().any(|used| self.depends_on(*used, old.id))
            || after.upstream().any(|input| input == old.id)
        {
            return Err(Kind::Sql.error(format!("{old} would read its own results")));
        }
        let (before, after) = (before.flow.result(), after.flow.result());
        let interval = self.shared.config().batch_interval;
        let is_compatible = after.schema.fields().starts_with(before.schema.fields())
            && before.period.ms(interval) == after.period.ms(interval);
        for user in self.catalog.users(old.id) {
            if user.kind() == ObjectKind::Sink {
                self.shared.open_sink(user, new).map_err(|error| Error { place: None, ..error }.context(user))?;
            } else if !is_compatible {
                let message = format!("{user} reads {old}, so its period and its columns must stay");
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
