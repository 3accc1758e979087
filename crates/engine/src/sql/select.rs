//! One-off SELECTs. What one needs is taken from the ledger at one moment, and then it runs by the
//! plain evaluator without holding anything up. Rows that are asked for by key come from an index.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::logical_expr::LogicalPlan;
use tidemill_common::units::format_duration;
use tidemill_common::{Kind, Result};
use tidemill_connectors::source::ReadLimit;
use tidemill_operators::{Circuit, Compute, Journal, Snapshot, conform};
use tidemill_planner::{Compiler, Flow, Rules};
use tidemill_sql::{Body, ObjectKind, Planner, PointRead, wanted_keys};

use super::frozen::{Frozen, Held};
use super::{Origin, Reply, Request};
use crate::core::Core;
use crate::figures::BATCHES;
use crate::ledger::{Content, Ledger};
use crate::{Engine, Id};

impl Engine {
    /// The answer to a SELECT of one row by its key, if that can be had without planning or waiting.
    pub fn try_lookup(&self, sql: &str) -> Option<Reply> {
        let read = PointRead::of(sql)?;
        let core = self.shared.core.lock();
        let id = core.catalog.named(ObjectKind::Table, &read.from.text)?.id;
        let (shape, ledger) = (Arc::clone(core.catalog.query(id)?.shape.as_ref()?), core.ledger.queries.get(&id)?);
        let has_replayed = ledger.done >= self.shared.recovered && ledger.edits.is_empty();
        let (index, number) = (Arc::clone(&core.live.get(&id).filter(|_| has_replayed)?.index), ledger.feed.number());
        drop(core);
        let mut columns: Vec<usize> =
            read.columns.iter().map(|name| shape.schema.index_of(&name.text).ok()).collect::<Option<_>>()?;
        // A column that is named twice is for the planner to refuse.
        (1..columns.len()).all(|at| !columns[..at].contains(&columns[at])).then_some(())?;
        columns.extend((0..shape.schema.fields().len()).filter(|_| read.columns.is_empty()));
        let rows = index.want().try_get(&shape, number)?.table.get(&read.key(&shape)?).ok()?;
        let batches = rows.iter().map(|chunk| chunk.load().ok()?.project(&columns).ok()).collect::<Option<_>>()?;
        Some(Reply { schema: Arc::new(shape.schema.project(&columns).ok()?), batches, warnings: Vec::new() })
    }
}

impl Request<'_> {
    pub(super) fn plan<T>(&self, plan: impl FnOnce(&Planner<'_>) -> Result<T>) -> Result<T> {
        plan(&Planner::new(&self.shared.environment.session, &self.catalog.scope(None)))
    }

    pub(super) fn select(&self, body: &Body) -> Result<Reply> {
        let (plan, config) = (self.plan(|planner| planner.select(body))?, self.shared.config());
        if self.origin == Origin::Script {
            return self.evaluate(plan).map_err(|error| body.locate(error));
        }
        let (cancel, time) = (self.compute.cancel.child_token(), config.select_time);
        let compute = Compute { cancel: cancel.clone(), ..self.compute.clone() };
        let timer = self.compute.runtime.spawn(async move {
            tokio::time::sleep(time).await;
            cancel.cancel();
        });
        let reply = self.evaluate_within(plan, &compute, config.select_rows);
        timer.abort();
        let too_slow = || {
            let message = format!("the SELECT ran for more than {}", format_duration(time.as_millis() as i64));
            Kind::TooSlow.error(message).hint("raise --select-timeout")
        };
        let is_late = compute.cancel.is_cancelled() && !self.compute.cancel.is_cancelled();
        reply.map_err(|error| body.locate(if is_late { too_slow() } else { error }))
    }

    pub(super) fn evaluate(&self, plan: LogicalPlan) -> Result<Reply> {
        self.evaluate_within(plan, &self.compute, usize::MAX)
    }

    fn evaluate_within(&self, plan: LogicalPlan, compute: &Compute, most_rows: usize) -> Result<Reply> {
        let keys = wanted_keys(&plan);
        let flow = Arc::new(Compiler::new(self.shared.config().batch_interval, Rules::Plain).one_off(plan)?);
        for input in flow.inputs().filter(|input| self.catalog.query(input.id).is_some()) {
            self.shared.await_replay(input.id)?;
        }
        let edited = self.drafts.keys().copied().collect();
        let freeze = |ledger: &Ledger, core: &Core| Frozen::new(&flow, &self.catalog, ledger, core, &edited);
        // VALUES reads nothing, so a script of many INSERTs need not copy the ledger for each.
        let mut frozen = match flow.inputs().next() {
            Some(_) => self.view(freeze)?,
            None => self.shared.update(|core| freeze(&core.ledger, core))?,
        };
        for (id, keys) in keys {
            self.look_up(&flow, id, &keys, &mut frozen)?;
        }
        self.complete_streams(&flow, &mut frozen)?;
        let (mut circuit, time) =
            (Circuit::new(Arc::clone(&flow), compute.clone(), &Snapshot::default())?, frozen.time);
        circuit.most_rows = most_rows;
        for time in std::mem::take(&mut frozen.earlier).into_iter().chain([time]) {
            circuit.step(time, &mut frozen, &mut Journal::new())?;
        }
        let (rows, schema) =
            (circuit.result(time, &mut frozen, &mut Journal::new())?, Arc::clone(&flow.result().schema));
        let batches = rows.iter().map(|chunk| conform(&chunk.load()?, &schema)).collect::<Result<_>>()?;
        Ok(Reply { schema, batches, warnings: Vec::new() })
    }

    /// Narrows an input to the rows that have `keys`, if its index has the version that is wanted.
    fn look_up(&self, flow: &Flow, id: Id, keys: &[ArrayRef], frozen: &mut Frozen<'_>) -> Result<()> {
        let Some(input) = flow.inputs().find(|input| input.id == id) else { return Ok(()) };
        // A view may have been planned when the query had another key.
        let shape = self
            .catalog
            .query(id)
            .and_then(|query| query.shape.as_ref())
            .filter(|shape| Some(&shape.key) == input.key.as_ref());
        let Some((shape, index)) = shape.zip(self.shared.index(id)) else { return Ok(()) };
        let rows = match self.drafts.get(&id) {
            Some(draft) => self.drafted(id, draft, keys)?.get(keys)?,
            None => match index.want().latest(self.shared, id, shape) {
                Ok(indexed) if flow.inputs().count() == 1 || indexed.number == frozen.number(input) => {
                    indexed.table.get(keys)?
                }
                _ => return Ok(()),
            },
        };
        frozen.latest.insert(id, Held::Content(Content { rows, ..Content::default() }));
        Ok(())
    }

    /// Adds the streams' watermarks, and the input that waits in the source of one that nobody reads.
    fn complete_streams(&self, flow: &Flow, frozen: &mut Frozen<'_>) -> Result<()> {
        let (config, now) = (self.shared.config(), self.shared.now());
        for input in flow.inputs() {
            let Some(stream) = self.catalog.get(input.id).and_then(|object| object.stream()) else { continue };
            self.shared.stamp(input.id, stream, frozen.time, false)?;
            frozen.restamp(&self.shared.core.lock().ledger);
            let (interval, schema, max_bytes) = (config.batch_interval, &stream.schema, config.batch_bytes());
            let ask = ReadLimit {
                time: tidemill_common::BatchTime::from_ms(now.unwrap_or(frozen.time + interval)),
                interval_ms: interval,
                now_ms: now,
                schema,
                max_rows: None,
                max_bytes,
            };
            let is_unread = self.shared.catalog().readers(input.id).is_empty();
            if is_unread && input.id == BATCHES {
                let core = self.shared.core.lock();
                frozen.latest.insert(BATCHES, Held::Content(core.batch_rows(&core.recent_batches())?));
            }
            let pull = stream.pull().filter(|_| is_unread);
            let range = pull.map(|pull| pull.peek(&ask)).transpose()?.flatten();
            frozen.latest.extend(range.map(|range| (input.id, Held::Range(Arc::new(range)))));
        }
        Ok(())
    }
}
