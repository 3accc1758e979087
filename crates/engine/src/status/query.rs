//! A query's status. For a `MERGE`, the work that it describes is its table's.

use std::collections::BTreeSet;

use serde::Serialize;
use tidemill_common::{BatchTime, EventTime};
use tidemill_operators::NodeMetrics;
use tidemill_planner::Explained;
use tidemill_sql::{Input, InputKind};
use tidemill_storage::Chunk;
use utoipa::ToSchema;

use super::common::Common;
use super::pace::{self, Pace};
use super::view::StatusView;
use super::watermark::WatermarkHolder;
use crate::catalog::{CatalogObject, QueryDefinition};
use crate::events::milliseconds;
use crate::id::Id;
use crate::inputs::InputView;
use crate::metadata::QueryMetadata;
use crate::metrics::Meter;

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
    /// Its state in memory.
    state_bytes: usize,
    /// Its state in the keyed store's files, whether or not that is in memory too.
    stored_bytes: usize,
    latest_batch: Option<LatestBatch>,
    current_batch: Option<CurrentBatch>,
    totals: Totals,
}

impl QueryStatus {
    pub(super) fn of(view: &StatusView<'_>, object: &CatalogObject, query: &QueryDefinition) -> Option<Self> {
        let catalog = &view.state.catalog;
        let progress = view.progress();
        let stored = view.state.metadata.query(object.id)?;
        let task = catalog.task_of(object.id);
        let work = catalog.query(task)?;
        let nodes = view.nodes(task);
        let unused_meter = Meter::default();
        let meter = view.metrics.get(task).map_or(&unused_meter, |metrics| &metrics.meter);
        let interval_ms = view.metadata.interval_ms();
        let inputs: Vec<&Input> = work.flow.inputs().filter(|input| input.kind != InputKind::Target).collect();
        let failed_at = progress.health(task).failed_batch().or(progress.health(object.id).failed_batch());
        let pace = if progress.blocker(object.id).is_some() { Pace::Unknown } else { Pace::of(view, task) };
        let (keeps_up, slowed_by) = match pace {
            Pace::Unknown => (None, None),
            Pace::KeepsUp => (Some(true), None),
            Pace::TooSlow | Pace::SourceAhead => (Some(false), None),
            Pace::SlowedBy(cause) => (None, view.owner_name(cause)),
        };
        let backpressured = pace::backpressured_streams(view, task);
        Some(Self {
            common: Common::of(view, object),
            inputs: inputs.iter().map(|input| input.name.clone()).collect(),
            writes: catalog.get(task).filter(|_| task != object.id).map(|table| table.name().to_owned()),
            waiting_for: view.blocker_name(object.id, object.id),
            failed_at_ms: failed_at.map(BatchTime::ms),
            failed_batch_rows: failed_at.and_then(|time| input_rows(InputView::of(view.state), work, time)),
            restates: catalog.restates(&query.flow, interval_ms),
            watermark: watermark(nodes, stored).and_then(EventTime::to_rfc3339),
            open_windows: nodes.iter().map(|node| node.open_windows).sum(),
            next_window_end: nodes.iter().filter_map(|node| node.next_close).min().and_then(EventTime::to_rfc3339),
            watermark_held_by: WatermarkHolder::of(view, task),
            late_rows: work.flow.late_rows(nodes.iter().map(|node| node.late_rows)),
            rejected_rows: rejected_by_streams(view, &inputs),
            failed_rows: stored.rejected.total,
            placement: if view.leader.is_some_and(|leader| leader.is_remote(task)) { "cluster" } else { "local" },
            period_ms: query.flow.result().period.ms(interval_ms),
            lag_ms: pace::lag_ms(view, object.id),
            keeps_up,
            slowed_by,
            backpressured_streams: backpressured.into_iter().filter_map(|stream| view.owner_name(stream)).collect(),
            slowest_operator: if pace == Pace::TooSlow { slowest_operator(&work.explain(), nodes) } else { None },
            input_rows_per_second: meter.input_rate(),
            output_rows_per_second: meter.output_rate(),
            state_keys: nodes.iter().map(|node| node.keys).sum(),
            state_bytes: nodes.iter().map(|node| node.bytes).sum(),
            stored_bytes: nodes.iter().map(|node| node.stored_bytes).sum(),
            latest_batch: latest_batch(stored, meter),
            current_batch: current_batch(view, task),
            totals: Totals {
                batches: meter.results,
                input_rows: meter.input_rows,
                output_rows: meter.output_rows,
                processing_ms: meter.processing_ms,
            },
        })
    }
}

/// That of its own windows, or else the least that it passes on.
fn watermark(nodes: &[NodeMetrics], stored: &QueryMetadata) -> Option<EventTime> {
    let own = nodes.iter().find_map(|node| node.watermark);
    own.or_else(|| stored.watermarks.at(BatchTime::AFTER_ALL)?.values().min().copied())
}

fn rejected_by_streams(view: &StatusView<'_>, inputs: &[&Input]) -> u64 {
    let ids: BTreeSet<Id> = inputs.iter().map(|input| input.id).collect();
    let streams = ids.into_iter().filter_map(|id| view.metadata.stream(id));
    streams.map(|stream| stream.rejected + stream.outliers).sum()
}

fn latest_batch(stored: &QueryMetadata, meter: &Meter) -> Option<LatestBatch> {
    let time = stored.result_times.last()?;
    let measured = meter.recent.iter().rfind(|batch| batch.time_ms == time.ms());
    Some(LatestBatch {
        time_ms: time.ms(),
        input_rows: measured.map(|batch| batch.input_rows),
        output_rows: stored.changelog.row_count(time),
        processing_ms: measured.map(|batch| batch.processing_ms),
        scheduling_delay_ms: measured.and_then(|batch| batch.scheduling_delay_ms),
        delay_ms: measured.and_then(|batch| batch.delay_ms),
    })
}

fn current_batch(view: &StatusView<'_>, task: Id) -> Option<CurrentBatch> {
    if view.progress().health(task).error().is_some() {
        return None;
    }
    let running = view.state.control(task)?.query.running?;
    Some(CurrentBatch { time_ms: running.time.ms(), running_ms: milliseconds(running.started.elapsed()) })
}

/// Stateless operators are timed as a group, so the first of the slowest group that does real work is named.
fn slowest_operator(lines: &[Explained], nodes: &[NodeMetrics]) -> Option<String> {
    let timed = lines.iter().enumerate().filter_map(|(at, line)| Some((nodes.get(line.node?)?.time, at)));
    let (_, top) = timed.max()?;
    for (at, line) in lines.iter().enumerate().skip(top) {
        if at > top && line.node.is_some() {
            break;
        }
        let operator = line.operator.trim();
        if !operator.starts_with("Projection") && !operator.starts_with("SubqueryAlias") {
            return Some(operator.to_owned());
        }
    }
    Some(lines[top].operator.trim().to_owned())
}

/// How many rows a query's streams and append-only inputs have in the batch at `time`. These are the rows that
/// skipping the batch discards. `None` if some are only in a source.
fn input_rows(view: InputView<'_>, query: &QueryDefinition, time: BatchTime) -> Option<usize> {
    let mut counted = BTreeSet::new();
    let mut rows = 0;
    for input in query.flow.inputs() {
        if input.is_table() || input.is_maintained || !counted.insert((input.id, input.kind)) {
            continue;
        }
        let changelog = view.changelog(input)?;
        if !matches!(input.kind, InputKind::Stream | InputKind::Rejected) {
            rows += changelog.row_count(time);
        } else if let Some(entry) = changelog.get(time) {
            rows += Chunk::total_rows(&entry.content.clone()?.into_rows_of(input.kind));
        }
    }
    Some(rows)
}
