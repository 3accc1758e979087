//! One-off SELECTs. The batches that one needs are taken from the ledger at one moment, and then it
//! runs by the plain evaluator without holding anything up.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use serde_json::Value;
use tidemill_connectors::source::Ask;
use tidemill_plan::flow::{Compiler, Flow, Op, Rules};
use tidemill_plan::sql::{Body, Extent, Input, InputKind, Planner};
use tidemill_plan::{Kind, Result};
use tidemill_state::{Circuit, Inputs, Journal, Rows, Snapshot, conform};

use super::{Reply, Request};
use crate::Id;
use crate::catalog::Catalog;
use crate::core::Core;
use crate::ledger::{Content, Ledger};

enum Held {
    Content(Content),
    Range(Arc<Value>),
}

/// The input of a one-off SELECT.
struct Frozen<'a> {
    catalog: &'a Catalog,
    /// The batch times to step through. The SELECT is evaluated at the last.
    times: Vec<i64>,
    batches: BTreeMap<(Id, i64), Held>,
    /// For each table and each stopped query, what it has at the last time.
    latest: BTreeMap<Id, Rows>,
}

impl Inputs for Frozen<'_> {
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows> {
        if let Some(rows) = self.latest.get(&input.id) {
            return Ok(rows.clone());
        }
        let content = match (
            self.batches.get(&(input.id, time)),
            self.catalog.get(input.id).and_then(|object| object.stream()),
        ) {
            (Some(Held::Content(content)), _) => content.clone(),
            (Some(Held::Range(range)), Some(stream)) => stream.read(range)?,
            _ => Content::default(),
        };
        Ok(content.part(input.kind))
    }
}

/// For each node, the time of the earliest batch of it that the result at `time` depends on.
fn earliest(flow: &Flow, time: i64, interval: i64) -> Vec<i64> {
    let mut earliest = vec![time; flow.nodes.len()];
    for (id, node) in flow.nodes.iter().enumerate().rev() {
        let due = if earliest[id] == i64::MIN { i64::MIN } else { node.period.last_due(earliest[id]) };
        earliest[id] = due;
        for input in &node.inputs {
            let period = flow.nodes[*input].period;
            earliest[*input] = match node.op {
                _ if due == i64::MIN => due,
                Op::Window(Extent::Running) => i64::MIN,
                Op::Window(Extent::Sliding { width, .. }) => period.next_due(due - width + 1),
                Op::Compare => due - period.ms(interval),
                _ => due,
            };
        }
    }
    earliest
}

impl Request<'_> {
    pub(super) fn plan(&self, plan: impl FnOnce(&Planner<'_>) -> Result<LogicalPlan>) -> Result<LogicalPlan> {
        plan(&Planner::new(&self.shared.environment.session, &self.catalog.scope(&BTreeMap::new())))
    }

    pub(super) fn select(&self, body: &Body) -> Result<Reply> {
        self.evaluate(self.plan(|planner| planner.select(body))?).map_err(|error| body.locate(error))
    }

    pub(super) fn evaluate(&self, plan: LogicalPlan) -> Result<Reply> {
        let flow = Arc::new(Compiler::new(self.shared.config().batch_interval, Rules::Plain).one_off(plan)?);
        for input in flow.inputs().filter(|input| input.kind == InputKind::Query) {
            self.shared.await_replay(input.id)?;
        }
        let freeze = |ledger: &Ledger, core: &Core| self.freeze(&flow, ledger, core);
        // VALUES reads nothing, so a script of many INSERTs need not copy the ledger for each.
        let mut frozen = match flow.inputs().next() {
            Some(_) => self.view(freeze)?,
            None => self.shared.update(|core| freeze(&core.ledger, core))?,
        };
        let time = frozen.times.last().copied().unwrap_or_default();
        self.add_unplanned(&flow, time, &mut frozen)?;
        let mut circuit = Circuit::new(Arc::clone(&flow), self.compute.clone(), &Snapshot::default())?;
        for time in std::mem::take(&mut frozen.times) {
            circuit.step(time, &mut frozen, &mut Journal::new())?;
        }
        let (rows, schema) =
            (circuit.result(time, &mut frozen, &mut Journal::new())?, Arc::clone(&flow.result().schema));
        let batches = rows.iter().map(|chunk| conform(&chunk.load()?, &schema)).collect::<Result<_>>()?;
        Ok(Reply { schema, batches, warnings: Vec::new() })
    }

    fn freeze(&self, flow: &Flow, ledger: &Ledger, core: &Core) -> Result<Frozen<'_>> {
        // The latest batch that all the queries have finished. Stopped ones count only if they are alone.
        let progress = |input: &Input| ledger.queries.get(&input.id).map_or(ledger.time, |query| query.done);
        let moving = || flow.inputs().filter(|input| input.kind != InputKind::Table);
        let running = moving().filter(|input| input.kind != InputKind::Query || core.limit(input.id).is_none());
        let time = running.map(progress).min().or(moving().map(progress).max()).unwrap_or(ledger.time);
        let earliest = earliest(flow, time, ledger.interval);
        let mut frozen =
            Frozen { catalog: &self.catalog, times: Vec::new(), batches: BTreeMap::new(), latest: BTreeMap::new() };
        let mut start = time;
        for (node, first) in flow.nodes.iter().zip(earliest) {
            let Op::Input(input) = &node.op else { continue };
            let Some(feed) = ledger.feed(input.id) else { continue };
            let (stream, query) = (ledger.streams.get(&input.id), ledger.queries.get(&input.id));
            if input.kind == InputKind::Table {
                frozen.latest.insert(input.id, feed.version_at(i64::MAX));
            } else if let Some(query) =
                query.filter(|query| query.done < first && flow.nodes.iter().all(|node| !node.is_stateful()))
            {
                frozen.latest.insert(input.id, query.times.last().map(|time| feed.rows_at(time)).unwrap_or_default());
            } else if let Some(forgotten) = feed.forgotten.filter(|_| !feed.remembers(first)) {
                return Err(Kind::Forgotten
                    .error(format!(
                        "the SELECT reaches back to batches of {} that are forgotten, those up to {forgotten} ms",
                        input.name
                    ))
                    .hint("use a shorter window, or create it with a longer remember"));
            }
            let created = stream.map(|stream| stream.created).or(query.map(|query| query.created)).unwrap_or(time);
            start = start.min(first.max(created));
            for entry in feed.after(first.saturating_sub(1)).take_while(|entry| entry.time <= time) {
                let range = || stream?.ranges.get(&entry.time).cloned().map(Held::Range);
                frozen.batches.extend(
                    entry.content.clone().map(Held::Content).or_else(range).map(|held| ((input.id, entry.time), held)),
                );
            }
            if let Some(stream) =
                stream.filter(|stream| core.catalog.readers(input.id).is_empty() && !stream.waiting.is_empty())
            {
                let (rows, rejected): (Vec<Rows>, Vec<Rows>) =
                    stream.waiting.iter().map(|part| (part.rows.clone(), part.rejected.clone())).unzip();
                frozen.batches.insert(
                    (input.id, time),
                    Held::Content(Content { rows: rows.concat(), rejected: rejected.concat() }),
                );
            }
        }
        if flow.nodes.iter().any(|node| node.is_stateful()) {
            frozen.times = ledger.batches.between(start - 1, time - 1).collect();
        }
        frozen.times.push(time);
        Ok(frozen)
    }

    /// Adds the input that waits in the source of a stream that nobody reads.
    fn add_unplanned(&self, flow: &Flow, time: i64, frozen: &mut Frozen<'_>) -> Result<()> {
        let (config, now) = (self.shared.config(), self.shared.now());
        for input in flow.inputs().filter(|input| self.shared.catalog().readers(input.id).is_empty()) {
            let Some(stream) = self.catalog.get(input.id).and_then(|object| object.stream()) else { continue };
            let (interval, schema, max_bytes) = (config.batch_interval, &stream.schema, config.batch_bytes());
            let ask = Ask { time: now.unwrap_or(time + interval), interval, now, schema, max_rows: None, max_bytes };
            let range = stream.pull().map(|pull| pull.peek(&ask)).transpose()?.flatten();
            frozen.batches.extend(range.map(|range| ((input.id, time), Held::Range(Arc::new(range)))));
        }
        Ok(())
    }
}
