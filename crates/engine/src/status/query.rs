//! A query's status and statistics. For a `MERGE`, the work that they describe is its table's.

use std::collections::BTreeSet;

use serde::Serialize;
use tidemill_common::Result;
use tidemill_operators::NodeMetrics as Figures;
use tidemill_planner::Explained;
use tidemill_sql::{InputKind, Name, ObjectKind};
use tidemill_storage::Chunk;
use utoipa::ToSchema;

use super::pace::{self, Pace};
use super::{Common, WatermarkHolder};
use crate::catalog::{Object, Query};
use crate::core::{Core, Health};
use crate::event_time::instant;
use crate::figures::{BatchFigures, Meter, milliseconds};
use crate::{Engine, Id};

#[derive(Serialize, ToSchema)]
struct CurrentBatch {
    time_ms: i64,
    /// How long the query has worked on it so far.
    running_ms: f64,
}

/// Its figures are null if it ran before the server started.
#[derive(Serialize, ToSchema)]
struct LatestBatch {
    time_ms: i64,
    input_rows: Option<usize>,
    output_rows: usize,
    processing_ms: Option<f64>,
    scheduling_delay_ms: Option<i64>,
    delay_ms: Option<i64>,
}

/// Since the server started.
#[derive(Serialize, ToSchema)]
struct Totals {
    batches: u64,
    input_rows: u64,
    output_rows: u64,
    processing_ms: f64,
}

#[derive(Serialize, ToSchema)]
pub struct QueryStatus {
    #[serde(flatten)]
    common: Common,
    /// The streams, tables and queries that it reads.
    inputs: BTreeSet<String>,
    /// The table that a MERGE writes.
    writes: Option<String>,
    /// The stopped query or sink that holds it up.
    waiting_for: Option<String>,
    failed_at_ms: Option<i64>,
    /// The input rows of that batch. Null if its source cannot give them.
    failed_batch_rows: Option<usize>,
    /// Whether each result repeats rows of the one before. If not, its results are append-only.
    restates: bool,
    watermark: Option<String>,
    open_windows: usize,
    next_window_end: Option<String>,
    /// Set while a window is open.
    watermark_held_by: Option<WatermarkHolder>,
    late_rows: u64,
    /// Of the streams that it reads.
    rejected_rows: u64,
    /// The rows on which its own expressions failed, and that went to REJECTED.
    failed_rows: u64,
    /// local or cluster.
    placement: &'static str,
    period_ms: i64,
    lag_ms: i64,
    /// Null while it is stopped or slowed by another, or has had no result.
    keeps_up: Option<bool>,
    /// The running query or sink whose slowness puts it behind.
    slowed_by: Option<String>,
    /// The streams that it reads, whose sources have had more than batches take.
    backpressured_streams: Vec<String>,
    /// Set if its own work takes too long.
    slowest_operator: Option<String>,
    input_rows_per_second: f64,
    output_rows_per_second: f64,
    state_keys: usize,
    state_bytes: usize,
    latest_batch: Option<LatestBatch>,
    current_batch: Option<CurrentBatch>,
    totals: Totals,
}

/// A line of EXPLAIN ANALYZE QUERY.
#[derive(Serialize, ToSchema)]
struct OperatorFigures {
    operator: String,
    evaluation: &'static str,
    state: Option<String>,
    time_ms: Option<f64>,
    rows: Option<usize>,
    keys: Option<usize>,
    bytes: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct QueryStats {
    /// The last 120, oldest first.
    batches: Vec<BatchFigures>,
    operators: Vec<OperatorFigures>,
}

impl Engine {
    pub fn stats(&self, query: &str) -> Result<QueryStats> {
        let catalog = self.shared.catalog();
        let worker = catalog.worker(catalog.find(ObjectKind::Query, &Name::new(query))?.id);
        let lines = catalog.query(worker).map(|query| query.explain()).unwrap_or_default();
        let core = self.shared.core.lock();
        let live = core.live.get(&worker);
        let operator = |Explained { operator, evaluation, state, node }| {
            let node: Option<&Figures> = live.zip(node).and_then(|(live, node)| live.nodes.get(node));
            OperatorFigures {
                operator,
                evaluation,
                state: Some(state).filter(|state| !state.is_empty()),
                time_ms: node.map(|node| milliseconds(node.time)),
                rows: node.map(|node| node.rows),
                keys: node.map(|node| node.keys),
                bytes: node.map(|node| node.bytes),
            }
        };
        let batches = live.iter().flat_map(|live| &live.meter.recent).copied().collect();
        Ok(QueryStats { batches, operators: lines.into_iter().map(operator).collect() })
    }
}

/// Stateless operators are timed as a group, so the first of the slowest group that does real work is named.
fn slowest_operator(lines: &[Explained], nodes: &[Figures]) -> Option<String> {
    let timed = lines.iter().enumerate().filter_map(|(at, line)| Some((nodes.get(line.node?)?.time, at)));
    let (_, top) = timed.max()?;
    let mut group = lines[top..].iter().take(1).chain(lines[top + 1..].iter().take_while(|line| line.node.is_none()));
    let is_light =
        |line: &Explained| ["Projection", "SubqueryAlias"].iter().any(|name| line.operator.trim().starts_with(name));
    Some(group.find(|line| !is_light(line)).unwrap_or(&lines[top]).operator.trim().to_owned())
}

/// How many rows a query's streams and append-only inputs have in the batch at `time`. These are the rows that
/// skipping the batch discards. `None` if some are only in a source.
fn input_rows(core: &Core, query: &Query, time: i64) -> Option<usize> {
    let mut counted = BTreeSet::new();
    let mut rows = 0;
    for input in query.flow.inputs() {
        if input.is_table() || input.is_maintained || !counted.insert((input.id, input.kind)) {
            continue;
        }
        let feed = core.ledger.feed_of(input)?;
        if !matches!(input.kind, InputKind::Stream | InputKind::Rejected) {
            rows += feed.count(time);
        } else if let Some(entry) = feed.get(time) {
            rows += Chunk::total_rows(&entry.content.clone()?.part(input.kind));
        }
    }
    Some(rows)
}

pub(super) fn status(core: &Core, object: &Object, common: Common) -> Option<QueryStatus> {
    let (catalog, worker) = (&core.catalog, core.catalog.worker(object.id));
    let (ledger, live, work) = (core.ledger.queries.get(&object.id)?, core.live.get(&worker), catalog.query(worker)?);
    let (nodes, idle) = (live.map_or(&[][..], |live| &live.nodes), Meter::default());
    let meter = live.map_or(&idle, |live| &live.meter);
    let latest = meter.recent.iter().rfind(|batch| Some(batch.time_ms) == ledger.times.last());
    let limit = core.limit(object.id);
    let holder = limit.and_then(|(_, holder)| catalog.owner(holder)).filter(|holder| holder.id != object.id);
    let failed_at = |id: Id| if let Health::Failed(_, time @ 0..) = core.health(id) { Some(*time) } else { None };
    let passed_on = || ledger.marks.at(i64::MAX)?.1.values().min().copied();
    let inputs = || work.flow.inputs().filter(|input| input.kind != InputKind::Target);
    let streams: BTreeSet<Id> = inputs().map(|input| input.id).collect();
    let period_ms = object.query()?.flow.result().period.ms(core.ledger.interval);
    let pace = if limit.is_some() { Pace::Unknown } else { Pace::of(core, worker) };
    let name = |id: Id| Some(catalog.owner(id)?.name().to_owned());
    let (keeps_up, slowed_by) = match pace {
        Pace::Unknown => (None, None),
        Pace::KeepsUp => (Some(true), None),
        Pace::TooSlow | Pace::SourceAhead => (Some(false), None),
        Pace::SlowedBy(cause) => (None, name(cause)),
    };
    let failed_at_ms = failed_at(worker).or(failed_at(object.id));
    let current_batch = match live {
        Some(live) if live.health.error().is_none() => live.current_batch,
        _ => None,
    };
    let [input_rows_per_second, output_rows_per_second] = meter.rates();
    Some(QueryStatus {
        common,
        inputs: inputs().map(|input| input.name.clone()).collect(),
        writes: catalog.get(worker).filter(|_| worker != object.id).map(|table| table.name().to_owned()),
        waiting_for: holder.map(|holder| holder.name().to_owned()),
        failed_at_ms,
        failed_batch_rows: failed_at_ms.and_then(|time| input_rows(core, work, time)),
        restates: catalog.restates(&object.query()?.flow, core.ledger.interval),
        watermark: nodes
            .iter()
            .find_map(|node| node.watermark)
            .map(|time| time.nanos())
            .or_else(passed_on)
            .and_then(instant),
        open_windows: nodes.iter().map(|node| node.open_windows).sum(),
        next_window_end: nodes
            .iter()
            .filter_map(|node| node.next_close)
            .min()
            .map(|time| time.nanos())
            .and_then(instant),
        watermark_held_by: WatermarkHolder::of(core, worker),
        late_rows: work.flow.late_rows(nodes.iter().map(|node| node.late_rows)),
        rejected_rows: streams
            .iter()
            .filter_map(|id| core.ledger.streams.get(id))
            .map(|stream| stream.rejected + stream.wild)
            .sum(),
        failed_rows: ledger.rejected.total,
        placement: if live.is_some_and(|live| live.is_remote) { "cluster" } else { "local" },
        period_ms,
        lag_ms: pace::lag_ms(core, object.id),
        keeps_up,
        slowed_by,
        backpressured_streams: pace::backpressured_streams(core, worker).into_iter().filter_map(name).collect(),
        slowest_operator: if pace == Pace::TooSlow { slowest_operator(&work.explain(), nodes) } else { None },
        input_rows_per_second,
        output_rows_per_second,
        state_keys: nodes.iter().map(|node| node.keys).sum(),
        state_bytes: nodes.iter().map(|node| node.bytes).sum(),
        latest_batch: ledger.times.last().map(|time_ms| LatestBatch {
            time_ms,
            input_rows: latest.map(|batch| batch.input_rows),
            output_rows: ledger.feed.count(time_ms),
            processing_ms: latest.map(|batch| batch.processing_ms),
            scheduling_delay_ms: latest.and_then(|batch| batch.scheduling_delay_ms),
            delay_ms: latest.and_then(|batch| batch.delay_ms),
        }),
        current_batch: current_batch
            .map(|(time_ms, start)| CurrentBatch { time_ms, running_ms: milliseconds(start.elapsed()) }),
        totals: Totals {
            batches: meter.batches,
            input_rows: meter.rows[0],
            output_rows: meter.rows[1],
            processing_ms: meter.processing_ms,
        },
    })
}
