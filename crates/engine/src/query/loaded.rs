//! A query's or a table's state in memory, and one batch of it. Nothing is published until the whole batch has
//! succeeded, and until whatever a replay could work out differently is in the log.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_common::{BatchTime, Counts, Result};
use tidemill_formats::write::json_objects;
use tidemill_operators::remote::Far;
use tidemill_operators::{Circuit, Determinants, NodeMetrics, OnError, Rejections, Rows, Snapshot};
use tidemill_planner::Op;
use tidemill_sql::InputKind;
use tokio_util::sync::CancellationToken;

use super::context::QueryContext;
use super::output::{BatchInProgress, SteppedSelect};
use super::recent::RecentOutput;
use super::rejecting::{log_rejections, logged_rejections, newly_rejected};
use super::snapshots::SnapshotWriter;
use super::table::TableWriter;
use crate::catalog::{Catalog, QueryDefinition};
use crate::coordinator::CoordinatorState;
use crate::decode::LostBatch;
use crate::errors::{cancelled, dropped};
use crate::events::{BatchMetrics, EngineEvent, milliseconds};
use crate::id::{Id, SYSTEM_BATCHES};
use crate::index::LookupIndex;
use crate::inputs::TableReader;
use crate::memory::MemoryShare;
use crate::metadata::{FailingRows, FinishedBatch, LogRecord, QueryOutput, QueryResult, rejected_rows};

/// On a cluster, the leader keeps an index only if some request needs it this often.
const INDEX_KEPT: Duration = Duration::from_secs(60);
/// A large query that is always busy has so many checkpoints in each of its intervals.
const EARLY_CHECKPOINTS: u32 = 20;

pub(crate) struct LoadedQuery {
    context: Arc<QueryContext>,
    id: Id,
    query: QueryDefinition,
    pub circuit: Circuit,
    cancel: CancellationToken,
    executors: Option<Far>,
    table: Option<TableWriter>,
    joined_tables: Arc<TableReader>,
    snapshots: SnapshotWriter,
    recent_output: RecentOutput,
    /// Set if its circuit leaves failing rows out, and reports them here.
    rejections: Option<Rejections>,
    index: Arc<LookupIndex>,
    index_checked: Instant,
    /// How long its batches since the last snapshot took, of those in which its state was not all in memory.
    unsaved_work: Duration,
    /// The circuit sees only the batches after this one. For a table, it is the last before its `MERGE` was created.
    starts_after: BatchTime,
    /// The last batch that it has been through.
    pub time: BatchTime,
}

impl LoadedQuery {
    pub(super) fn load(
        context: &Arc<QueryContext>,
        id: Id,
        index: &Arc<LookupIndex>,
        memory: &Arc<MemoryShare>,
        cancel: CancellationToken,
    ) -> Result<Self> {
        let state = context.coordinator.lock();
        let (query, stored) =
            state.catalog.query(id).zip(state.metadata.query(id)).ok_or_else(|| dropped("the query"))?;
        let query = query.clone();
        let snapshot = Arc::clone(&stored.snapshot);
        let time = stored.snapshot_time;
        let merge = query.writer().and_then(|writer| state.metadata.query(writer.query));
        let starts_after = merge.map_or(BatchTime::BEFORE_ALL, |merge| merge.created);
        let fleet = context.leader.as_ref().and_then(|leader| leader.place(&state, id, &query));
        let rejections = state.may_reject(id, &query).then(Rejections::default);
        drop(state);

        let mut compute = context.environment.continuous_compute(query.parallelism, cancel.clone(), memory);
        compute.reads_tables = context.reads_tables();
        if let Some(rejections) = &rejections {
            compute.on_error = OnError::Reject(json_objects, rejections.clone());
        }
        let executors = fleet.map(|fleet| Far::new(fleet, compute.clone()));
        index.set_remote(executors.is_some());
        let table = query.table().map(|shape| {
            let coordinator = Arc::clone(&context.coordinator);
            let merge = query.writer().cloned();
            TableWriter::new(id, coordinator, Arc::clone(shape), merge, Arc::clone(index), compute.clone())
        });
        let schema = query.table().map_or(&query.flow.result().schema, |shape| &shape.schema);
        let snapshots = SnapshotWriter::new(
            id,
            Arc::clone(&context.coordinator),
            Arc::clone(&compute.state),
            Arc::clone(index),
            Arc::clone(schema),
            query.shape.clone(),
        );
        let circuit = Circuit::on(executors.clone(), Arc::clone(&query.flow), compute, &snapshot)?;
        if executors.is_some() {
            index.release_if_unwanted();
        }
        Ok(Self {
            context: Arc::clone(context),
            id,
            query,
            circuit,
            cancel,
            executors,
            table,
            joined_tables: context.table_reader(),
            snapshots,
            recent_output: RecentOutput::default(),
            rejections,
            index: Arc::clone(index),
            index_checked: Instant::now(),
            unsaved_work: Duration::ZERO,
            starts_after,
            time,
        })
    }

    /// Whether it can go on: its definition is still the one in `catalog`, and it was not interrupted.
    pub fn runs(&self, catalog: &Catalog) -> bool {
        !self.cancel.is_cancelled()
            && catalog.query(self.id).is_some_and(|query| Arc::ptr_eq(&query.flow, &self.query.flow))
    }

    pub(super) fn is_remote(&self) -> bool {
        self.executors.is_some()
    }

    /// Whether it should have a checkpoint before its interval is over. State that does not fit in memory is slow to
    /// replay, and is being written to the data folder anyway.
    pub(super) fn needs_early_checkpoint(&self) -> bool {
        self.unsaved_work > self.query.checkpoint_interval / EARLY_CHECKPOINTS
            && !self.context.environment.is_backfill()
    }

    /// Replays up to the batch at `time`, which the query has published.
    pub fn replay_through(&mut self, time: BatchTime) -> Result<()> {
        let times: Vec<_> = self.context.coordinator.lock().metadata.batches().between(self.time, time).collect();
        for time in times {
            self.run_batch(time)?;
        }
        Ok(())
    }

    /// Hands its state to the metadata, for the next checkpoint.
    pub fn save_snapshot(&mut self) -> Result<Arc<Snapshot>> {
        let snapshot = Arc::new(self.circuit.snapshot()?);
        self.unsaved_work = Duration::ZERO;
        let mut state = self.context.coordinator.lock();
        state.metadata.save_snapshot(self.id, self.time, Arc::clone(&snapshot));
        if let Some(control) = state.control_mut(self.id) {
            control.wants_flush = false;
        }
        state.announce_progress(self.id);
        Ok(snapshot)
    }

    /// Runs the batch at `time`, and publishes it unless it is a replay. Returns whether it was new.
    pub(super) fn run_batch(&mut self, time: BatchTime) -> Result<bool> {
        let context = Arc::clone(&self.context);
        let start = Instant::now();
        let delay_ms = || context.environment.now_ms().map(|now| now - time.ms());
        let scheduling_delay_ms = delay_ms();
        std::mem::take(&mut self.recent_output).spill_if_pressed(&context.environment);

        let state = context.coordinator.lock();
        let stored = state.metadata.query(self.id).ok_or_else(|| dropped("the query"))?;
        let is_new = time > stored.done;
        let skips = stored.skips.get(&time).copied().unwrap_or(0);
        let logged = stored.determinants.get(&time).cloned();
        if is_new {
            self.tell_program(&state, time, |query| EngineEvent::Started { query, time });
        }
        drop(state);

        let mut inputs = context.inputs(if skips > 0 { vec![time] } else { Vec::new() });
        inputs.executors.clone_from(&self.executors);
        inputs.tables = Arc::clone(&self.joined_tables);
        let mut batch = BatchInProgress { time, inputs, determinants: logged.clone().unwrap_or_default() };
        self.step_circuit(&mut batch, skips)?;

        let is_stateless = !self.query.flow.is_stateful();
        let mut finished = FinishedBatch { time, is_stateless, result: None, rejected: None, counts: Counts::new() };
        if is_new {
            finished.result = self.result(&mut batch, skips)?;
            finished.counts = std::mem::take(&mut self.circuit.counts);
            self.drop_needless_determinants(&mut batch.determinants);
            finished.rejected = self.rejected(time, logged.as_ref(), &mut batch.determinants)?;
            if logged.is_none() && !batch.determinants.is_empty() {
                let record = LogRecord::Determinants { query: self.id, time, determinants: batch.determinants };
                context.wal.commit_with_retries(self.id, &record)?;
            }
        }
        let metrics = BatchMetrics {
            time_ms: time.ms(),
            input_rows: batch.inputs.rows,
            processing_ms: milliseconds(start.elapsed()),
            scheduling_delay_ms,
            delay_ms: delay_ms(),
            ..BatchMetrics::default()
        };
        // Whoever has interrupted the batch counts on its having no effect, even if its work could not be ended.
        if self.cancel.is_cancelled() {
            return Err(cancelled());
        }
        if let Some(result) = &finished.result {
            self.recent_output = RecentOutput::of(&result.output);
        }
        self.publish(finished, metrics, is_new);
        self.time = time;
        self.joined_tables.release_if_caught_up(time);
        self.update_index(time);
        if is_new && (!self.circuit.is_in_memory() || (self.table.is_some() && self.index.is_partial())) {
            self.unsaved_work += start.elapsed();
        }
        Ok(is_new)
    }

    fn step_circuit(&mut self, batch: &mut BatchInProgress<'_>, skips: u32) -> Result<()> {
        // What was left out while state was loaded or read belongs to no batch.
        if let Some(rejections) = &self.rejections {
            rejections.take();
        }
        if batch.time <= self.starts_after {
            return Ok(());
        }
        let lost = if skips > 0 { LostBatch::PassOver } else { LostBatch::Fail };
        self.context.decoder.advance_watermarks(self.query.flow.inputs().map(|input| input.id), batch.time, lost)?;
        self.circuit.step(batch.time, &mut batch.inputs, &mut batch.determinants)
    }

    /// `None` if the query is not due. A table has a result in every batch, since its rows can expire.
    fn result(&mut self, batch: &mut BatchInProgress<'_>, skips: u32) -> Result<Option<QueryResult>> {
        let is_due = batch.time > self.starts_after && self.query.flow.result().period.is_due(batch.time);
        // A batch that fails even with no input, because of a row in a window, is skipped a second time.
        let is_left_empty = skips > 1;
        if let Some(table) = &mut self.table {
            let source = if is_due && !is_left_empty { Some(&mut self.circuit) } else { None };
            let output = table.write(source, &mut self.snapshots, batch)?;
            return Ok(Some(QueryResult { output, watermarks: BTreeMap::new(), is_idle: false }));
        }
        if !is_due {
            return Ok(None);
        }
        let output = if is_left_empty {
            QueryOutput::Batch(Vec::new())
        } else {
            let select = SteppedSelect {
                coordinator: &self.context.coordinator,
                id: self.id,
                query: &self.query,
                circuit: &mut self.circuit,
                snapshots: &mut self.snapshots,
                rejects_rows: self.rejections.is_some(),
            };
            select.output(batch)?
        };
        let watermarks = self.circuit.result_watermarks(batch.time, &mut batch.inputs)?;
        let is_idle = !watermarks.is_empty() && self.circuit.is_result_idle(batch.time, &mut batch.inputs);
        Ok(Some(QueryResult { output, watermarks, is_idle }))
    }

    /// An empty output need not be logged, unless the fragment is random.
    fn drop_needless_determinants(&self, determinants: &mut Determinants) {
        determinants.retain(|node, rows| match self.query.flow.nodes.get(*node).map(|node| &node.op) {
            Some(Op::Fragment(fragment)) => !rows.is_empty() || fragment.is_random,
            _ => true,
        });
    }

    /// The rows that a new batch rejects, and the failing rows that stay in its relations. It fails with the first
    /// of those if the query may not reject rows in this batch.
    fn rejected(
        &self,
        time: BatchTime,
        logged: Option<&Determinants>,
        determinants: &mut Determinants,
    ) -> Result<Option<(Rows, FailingRows)>> {
        let Some(reported) = &self.rejections else { return Ok(None) };
        let rejections = match logged {
            Some(logged) => logged_rejections(logged)?,
            None => reported.take(),
        };
        if logged.is_none() && !determinants.is_empty() {
            log_rejections(&rejections, determinants)?;
        }
        let state = self.context.coordinator.lock();
        let stored = state.metadata.query(self.id).ok_or_else(|| dropped("the query"))?;
        let may_reject = self.query.rejects || Some(time) <= stored.rejects_through;
        let mut failing = Arc::clone(&stored.failing);
        drop(state);
        let mut rows = newly_rejected(&mut failing, rejections);
        if !may_reject && !rows.is_empty() {
            return Err(rows.swap_remove(0).into_error());
        }
        Ok(Some((rejected_rows(&rows, time)?, failing)))
    }

    /// Makes the batch visible to readers, with its metrics, at one moment.
    fn publish(&self, finished: FinishedBatch, metrics: BatchMetrics, is_new: bool) {
        let time = finished.time;
        let has_result = finished.result.is_some();
        let mut state = self.context.coordinator.lock();
        let Some(owner) = state.catalog.owner(self.id).map(|owner| owner.id) else { return };
        self.context.environment.config.program.count(&finished.counts);
        state.metadata.finish_batch(self.id, owner, finished);
        if let Some(control) = state.control_mut(self.id) {
            control.query.running = None;
            if has_result {
                control.query.published.send_replace(());
            }
        }
        let metrics = self.record_metrics(&state, metrics, is_new);
        if is_new {
            self.tell_program(&state, time, |query| EngineEvent::Finished { query, metrics });
        }
        state.announce_progress(self.id);
    }

    /// Completes the metrics of the batch that was just published, and returns those of its result if it had one.
    fn record_metrics(&self, state: &CoordinatorState, mut batch: BatchMetrics, is_new: bool) -> BatchMetrics {
        let time = BatchTime::from_ms(batch.time_ms);
        let flow = &self.query.flow;
        let mut store = self.context.metrics.lock();
        let Some((own, changelog)) = store.get_mut(self.id).zip(state.metadata.changelog(self.id)) else {
            return batch;
        };

        let mut input_bytes = 0;
        for input in flow.inputs().filter(|input| input.kind == InputKind::Stream) {
            if let Some(stream) = state.metadata.changelog(input.id) {
                input_bytes += stream.volume_after(self.time) - stream.volume_after(time);
            }
        }
        own.note_speed(input_bytes, batch.processing_ms);

        own.nodes.clear();
        own.nodes.extend(self.circuit.metrics());
        batch.output_rows = changelog.row_count(time);
        if let Some(table) = &self.table {
            let keys = changelog.row_count(BatchTime::AFTER_ALL);
            own.nodes.push(NodeMetrics { keys, stored_bytes: changelog.stored_bytes(), ..table.metrics });
            batch.output_rows = table.metrics.rows;
        }
        batch.state_keys = own.nodes.iter().map(|node| node.keys).sum();
        batch.state_bytes = own.nodes.iter().map(|node| node.bytes).sum();
        batch.late_rows = flow.late_rows(own.nodes.iter().map(|node| node.late_rows));
        if let Some(leader) = &self.context.leader {
            leader.note_size(self.id, &batch);
        }
        if !is_new {
            return batch;
        }
        own.meter.count_batch(batch.input_rows, batch.processing_ms);
        if !flow.result().period.is_due(time) {
            return batch;
        }
        // A batch from before a restart may have been reported already, and a backfill's are all cut ahead.
        let is_reported = time > self.context.coordinator.recovered
            && !self.context.environment.is_backfill()
            && state.catalog.is_read(SYSTEM_BATCHES);
        store.count_result(self.id, batch, is_reported)
    }

    /// A program hears of the batches in which a SELECT is due.
    fn tell_program(&self, state: &CoordinatorState, time: BatchTime, event: impl FnOnce(String) -> EngineEvent) {
        if self.table.is_none() && self.query.flow.result().period.is_due(time) {
            let program = &self.context.environment.config.program;
            program.tell(|| Some(event(state.catalog.owner(self.id)?.name().to_owned())));
        }
    }

    /// Lookups should find the index ready. One that cannot be brought up to date fails whoever needs it.
    fn update_index(&mut self, time: BatchTime) {
        if self.is_remote() && self.index_checked.elapsed() > INDEX_KEPT {
            self.index_checked = Instant::now();
            self.index.release_if_unwanted();
        }
        let Some(shape) = &self.query.shape else { return };
        if !self.index.is_built() {
            return;
        }
        let start = Instant::now();
        let bytes = self.index.after_batch(shape).unwrap_or_else(|error| {
            tracing::debug!("the index of {} is built anew when it is next needed: {error}", shape.name);
            self.index.release();
            0
        });
        if let Some(own) = self.context.metrics.lock().get_mut(self.id) {
            own.meter.count_follow_up(time, milliseconds(start.elapsed()));
            if self.table.is_some()
                && !self.is_remote()
                && let Some(table) = own.nodes.last_mut()
            {
                table.bytes = bytes;
            }
        }
    }
}
