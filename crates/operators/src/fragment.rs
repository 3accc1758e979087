//! Runs a stateless plan on DataFusion, batch after batch.
//!
//! It is planned once for small batches, which run on the calling thread, and once for large ones,
//! which run on all. Nothing of one run reaches the next.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use chrono::DateTime;
use datafusion::common::config::ConfigOptions;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchemaRef, DataFusionError};
use datafusion::datasource::provider_as_source;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use futures::TryStreamExt;
use tidemill_common::units::format_size;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_functions::bounded::set_pool;
use tidemill_functions::cancel::set_token;
use tidemill_planner::{Fragment, InputSlot};
use tidemill_sql::{Usage, exact, short_circuited, with_cancellation};
use tidemill_state::StateContext;
use tidemill_storage::Chunk;
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use crate::batch_size::reduced_batch_rows;
use crate::columns::{PARALLEL_ROWS, conform, own_bytes, parts};
use crate::reject::{OnError, PlanRejects, PlanSink, guard_plan, slot_names};
use crate::scan::SlotTable;
use crate::{ResultLimit, Rows};

/// Some of DataFusion's operators carry their metrics over a reset, so a plan is not used for ever.
const RUNS_PER_PLAN: u32 = 4096;

/// Where and how widely a circuit computes.
#[derive(Clone)]
pub struct Compute {
    pub session: Arc<SessionState>,
    /// It takes the place of the session's own, so that each kind of work can have its own share of memory.
    pub resources: Arc<RuntimeEnv>,
    pub runtime: Handle,
    pub parallelism: usize,
    /// Ends the run in progress with an error.
    pub cancel: CancellationToken,
    /// A plan that gives more than this fails as soon as it has.
    pub limit: ResultLimit,
    pub on_error: OnError,
    /// Where keyed state goes that does not fit in memory.
    pub state: Arc<StateContext>,
    /// How many shards, this one included, share the memory of one node.
    pub shard_count: usize,
    /// Whether a join on a table's key reads the table's own index. If not, it keeps a copy of the rows.
    pub reads_tables: bool,
}

impl Compute {
    pub fn reserve(&self, name: &str) -> MemoryReservation {
        MemoryConsumer::new(name).register(&self.resources.memory_pool)
    }

    /// Fails unless there is memory for `bytes` of `what`. It serves for rows that come from files and may be far too
    /// many, so a size that is nowhere near the limit always passes.
    pub fn check_room(&self, what: &str, bytes: usize) -> Result<()> {
        if self.has_room(bytes) { Ok(()) } else { Err(no_room(what, bytes)) }
    }

    /// The same for one shard, which keeps the memory in `held` so that its siblings count it too.
    pub(crate) fn hold_room(&self, held: &MemoryReservation, what: &str, bytes: usize) -> Result<()> {
        if !self.state.needs_parts(self.shard_count * bytes) {
            return Ok(());
        }
        held.try_resize(bytes).map_err(|_| no_room(what, bytes))
    }

    /// Whether an operator that caches `bytes` must evict them within its batch. Its shards each get an equal part.
    pub(crate) fn is_over_budget(&self, bytes: usize) -> bool {
        self.state.is_over_budget(self.shard_count * bytes)
    }

    fn has_room(&self, bytes: usize) -> bool {
        !self.state.needs_parts(bytes) || self.reserve("rows from files").try_grow(bytes).is_ok()
    }

    /// What `convert` makes of `rows`. If those do not fit in memory, it gets them in parts, and its rows go to files.
    pub fn convert_rows(&self, rows: &[Chunk], convert: impl Fn(&[Chunk]) -> Result<Rows>) -> Result<Rows> {
        if self.has_room(Chunk::total_bytes(rows)) {
            return convert(rows);
        }
        let mut converted = Vec::new();
        for part in parts(rows, self.state.part_bytes()) {
            self.check_cancelled()?;
            converted.extend(self.state.spill(&convert(part)?)?);
        }
        Ok(converted)
    }

    pub(crate) fn threads_for(&self, rows: usize) -> usize {
        if rows < PARALLEL_ROWS { 1 } else { self.parallelism }
    }

    /// Runs any plan to its end, with the session as it is at `time`.
    pub fn run_once(&self, plan: &LogicalPlan, time: BatchTime) -> Result<Rows> {
        self.block_on(async { self.prepare(plan, self.parallelism, time).await?.run(self).await })
    }

    pub fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let finished = self.runtime.block_on(self.cancel.run_until_cancelled(work));
        finished.unwrap_or_else(|| Err(cancelled()))
    }

    pub(crate) fn check_cancelled(&self) -> Result<()> {
        if self.cancel.is_cancelled() { Err(cancelled()) } else { Ok(()) }
    }

    /// Plans an expression of one row, in which `now()` is `time`.
    pub(crate) fn expr(
        &self,
        expr: &Expr,
        usage: Usage,
        schema: &DFSchemaRef,
        time: BatchTime,
    ) -> Result<Arc<dyn PhysicalExpr>> {
        let mut options = Arc::clone(self.session.config_options());
        self.configure(Arc::make_mut(&mut options));
        let context = SimplifyContext::builder()
            .with_schema(Arc::clone(schema))
            .with_config_options(Arc::clone(&options))
            .with_query_execution_start_time(DateTime::from_timestamp_millis(time.ms()));
        let simplified = ExprSimplifier::new(context.build()).simplify(exact(expr.clone(), schema)?)?;
        self.check_cancelled()?;
        let planned = with_cancellation(self.session.create_physical_expr(simplified, schema)?, &options)?;
        Ok(short_circuited(planned, usage)?)
    }

    /// Lets functions see its token and its share of memory.
    fn configure(&self, options: &mut ConfigOptions) {
        set_token(options, self.cancel.clone());
        set_pool(options, Arc::clone(&self.resources.memory_pool));
    }

    async fn prepare(&self, plan: &LogicalPlan, partitions: usize, time: BatchTime) -> Result<PreparedPlan> {
        let mut session = self.session.as_ref().clone();
        session.config_mut().options_mut().execution.target_partitions = partitions;
        self.configure(session.config_mut().options_mut());
        session.mark_start_execution();
        session.execution_props_mut().query_execution_start_time = DateTime::from_timestamp_millis(time.ms());
        let mut planned = session.create_physical_plan(plan).await;
        // That rule only saves work, and makes names ambiguous where a projection changes just a column's relation.
        if matches!(&planned, Err(DataFusionError::Context(what, _)) if what.contains("push_down_leaf_projections")) {
            session.config_mut().options_mut().optimizer.enable_leaf_expression_pushdown = false;
            planned = session.create_physical_plan(plan).await;
        }
        if let Ok(usual) = &planned
            && let Some(rows) = reduced_batch_rows(usual)?
        {
            *session.config_mut() = session.config().clone().with_batch_size(rows);
            planned = session.create_physical_plan(plan).await;
        }
        // DataFusion ignores the failure of a constant, and EXPLAIN that of a rule.
        self.check_cancelled()?;
        let plan = crate::unnest::without_copies(planned?)?;
        Ok(PreparedPlan {
            plan: with_pauses(crate::contains::searching_buffers(plan)?)?,
            context: Arc::new(TaskContext::from(&session).with_runtime(Arc::clone(&self.resources))),
            runs: 0,
        })
    }
}

fn no_room(what: &str, bytes: usize) -> Error {
    let size = format_size(bytes as u64);
    let error = Kind::Memory.error(format!("{what} would take {size} at once, more than the memory limit leaves"));
    error.hint("raise --memory-limit, or filter or aggregate the rows first")
}

/// DataFusion pauses only between a scan's batches. A join can make any number of rows from one of
/// those, and could not be cancelled meanwhile.
fn with_pauses(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let paused = plan.transform_up(|plan| {
        if plan.name().contains("Join") {
            Ok(Transformed::yes(Arc::new(CooperativeExec::new(plan)) as _))
        } else {
            Ok(Transformed::no(plan))
        }
    });
    Ok(paused?.data)
}

fn cancelled() -> Error {
    Kind::Unavailable.error("the query was cancelled")
}

struct PreparedPlan {
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    runs: u32,
}

impl PreparedPlan {
    async fn run(self, compute: &Compute) -> Result<Rows> {
        execute(self.plan, self.context, compute).await
    }
}

async fn execute(plan: Arc<dyn ExecutionPlan>, context: Arc<TaskContext>, compute: &Compute) -> Result<Rows> {
    let mut streams = execute_stream_partitioned(plan, context)?;
    let memory = compute.reserve("a batch's rows");
    let budget = Arc::new(OutputBudget { memory, rows: AtomicUsize::new(0), limit: compute.limit });
    if let [stream] = streams.as_mut_slice() {
        return collect(stream, &budget).await;
    }
    let spawn = |mut stream: SendableRecordBatchStream| {
        let budget = Arc::clone(&budget);
        SpawnedTask::spawn(async move { collect(&mut stream, &budget).await })
    };
    let mut rows = Vec::new();
    for task in streams.into_iter().map(spawn).collect::<Vec<_>>() {
        rows.extend(task.join_unwind().await.map_err(|error| Kind::Internal.error(error.to_string()))??);
    }
    Ok(rows)
}

/// What a plan's output has taken so far.
struct OutputBudget {
    memory: MemoryReservation,
    rows: AtomicUsize,
    limit: ResultLimit,
}

/// DataFusion's pool does not see a plan's output, so a runaway result is charged to it here.
async fn collect(stream: &mut SendableRecordBatchStream, budget: &OutputBudget) -> Result<Rows> {
    let mut rows = Vec::new();
    while let Some(batch) = stream.try_next().await? {
        if batch.num_rows() > 0 {
            let count = budget.rows.fetch_add(batch.num_rows(), Ordering::Relaxed) + batch.num_rows();
            let bytes = batch.columns().iter().map(own_bytes).sum();
            budget.limit.check(count, budget.memory.size() + bytes)?;
            budget.memory.try_grow(bytes)?;
            rows.push(Chunk::passing(batch));
        }
    }
    Ok(rows)
}

/// Runs one fragment in every batch, and keeps its physical plans from one to the next.
pub(crate) struct FragmentRunner {
    plan: LogicalPlan,
    slots: Vec<Option<SlotTable>>,
    single_use: bool,
    is_serial: bool,
    picks: Option<Vec<usize>>,
    /// For one thread, and for all.
    prepared: [Option<PreparedPlan>; 2],
    /// What it gave when its inputs were empty, which an idle query asks for in every batch.
    for_nothing: Option<Rows>,
    /// Whether its last run rejected rows. The next then starts with guards, to spare an attempt that would fail.
    expects_failures: bool,
}

fn slot_of(plan: &LogicalPlan) -> Option<&InputSlot> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
}

impl FragmentRunner {
    pub fn new(fragment: &Fragment, inputs: usize) -> Result<Self> {
        let mut slots = vec![None; inputs];
        let mut names = BTreeMap::new();
        let bound = fragment.plan.clone().transform_down_with_subqueries(|plan| {
            if let LogicalPlan::Projection(projection) = &plan
                && let Some(slot) = slot_of(&projection.input)
            {
                names.insert(slot.index, slot_names(projection));
            }
            let (LogicalPlan::TableScan(scan), Some(slot)) = (&plan, slot_of(&plan)) else {
                return Ok(Transformed::no(plan));
            };
            let own_names = || slot.schema.fields().iter().map(|field| field.name().clone()).collect();
            let table = SlotTable {
                index: slot.index,
                schema: Arc::clone(&slot.schema),
                names: names.remove(&slot.index).unwrap_or_else(own_names),
                rows: Arc::default(),
            };
            let source = provider_as_source(Arc::new(slots[slot.index].get_or_insert(table).clone()));
            Ok(Transformed::yes(LogicalPlan::TableScan(TableScan { source, ..scan.clone() })))
        });
        Ok(Self {
            plan: bound.map_err(Error::from)?.data,
            slots,
            single_use: fragment.single_use,
            is_serial: fragment.is_serial,
            picks: fragment.picks.clone(),
            prepared: [None, None],
            // A plan that serves one batch would otherwise be made anew for each empty one.
            for_nothing: (fragment.single_use && fragment.needs_rows).then(Vec::new),
            expects_failures: false,
        })
    }

    /// Plans ahead of the first batch, so that a plan that cannot run is refused at once.
    pub fn check(&mut self, compute: &Compute, time: BatchTime) -> Result<()> {
        if self.picks.is_some() {
            return Ok(());
        }
        let prepared = compute.block_on(compute.prepare(&self.plan, 1, time))?;
        self.prepared[0] = if self.single_use { None } else { Some(prepared) };
        Ok(())
    }

    /// Runs a plan that must not leave out any row.
    pub fn run(&mut self, compute: &Compute, time: BatchTime, inputs: Vec<Rows>) -> Result<Rows> {
        self.run_with(compute, &compute.on_error.without_rejecting(), time, inputs, &PlanSink::default())
    }

    /// The plan's rows, and those that it rejected if `compute` allows that.
    pub fn run_or_reject(
        &mut self,
        compute: &Compute,
        time: BatchTime,
        inputs: Vec<Rows>,
    ) -> Result<(Rows, Vec<PlanRejects>)> {
        let sink = PlanSink::default();
        let rows = self.run_with(compute, &compute.on_error, time, inputs, &sink)?;
        let rejects = std::mem::take(&mut *sink.lock());
        Ok((rows, rejects))
    }

    fn run_with(
        &mut self,
        compute: &Compute,
        on_error: &OnError,
        time: BatchTime,
        inputs: Vec<Rows>,
        sink: &PlanSink,
    ) -> Result<Rows> {
        // Picking columns holds all the rows, and the pool does not see them.
        if let (Some(picks), Some(Some(slot))) = (&self.picks, self.slots.first())
            && !compute.state.needs_parts(Chunk::total_bytes(&inputs[0]))
        {
            let is_whole = picks.iter().copied().eq(0..slot.schema.fields().len());
            let pick = |chunk: &Chunk| {
                let stored = chunk.load()?;
                let batch = conform(&stored, &slot.schema)?.project(picks)?;
                let same = |(a, b)| Arc::ptr_eq(a, b);
                // A chunk that fits stays as it is, so that whoever keeps it shares it.
                let fits = is_whole
                    && stored.num_columns() == picks.len()
                    && stored.columns().iter().zip(batch.columns()).all(same);
                Ok(if fits { chunk.clone() } else { Chunk::passing(batch) })
            };
            return inputs[0].iter().map(pick).collect();
        }
        let total = inputs.iter().map(|rows| Chunk::total_rows(rows)).sum();
        if let (0, Some(rows)) = (total, &self.for_nothing) {
            return Ok(rows.clone());
        }
        let threads = if self.is_serial { 1 } else { compute.threads_for(total) };
        for (slot, rows) in self.slots.iter().zip(inputs) {
            if let Some(slot) = slot {
                slot.rows.lock().clone_from(&rows);
            }
        }
        let guards = Some((on_error, sink));
        let rows = match self.attempt(compute, threads, time, if self.expects_failures { guards } else { None }) {
            Err(error) if !self.expects_failures && on_error.looks_into(&error) => {
                self.attempt(compute, threads, time, guards)
            }
            other => other,
        };
        self.expects_failures = !sink.lock().is_empty();
        self.slots.iter().flatten().for_each(|slot| slot.rows.lock().clear());
        if total == 0 && !self.single_use && !self.expects_failures {
            self.for_nothing = rows.as_ref().ok().filter(|rows| Chunk::total_rows(rows) <= 1).cloned();
        }
        rows
    }

    /// Runs the plan on what its slots hold.
    fn attempt(
        &mut self,
        compute: &Compute,
        threads: usize,
        time: BatchTime,
        guards: Option<(&OnError, &PlanSink)>,
    ) -> Result<Rows> {
        let cached = &mut self.prepared[usize::from(threads > 1)];
        compute.block_on(async {
            let mut prepared = match cached.take() {
                Some(prepared) => prepared,
                None => compute.prepare(&self.plan, threads, time).await?,
            };
            let context = Arc::clone(&prepared.context);
            let mut plan = Arc::clone(&prepared.plan);
            if !self.single_use {
                // The copy runs, so that what it builds is freed with it.
                plan = reset_plan_states(plan)?;
                prepared.runs += 1;
                *cached = Some(prepared).filter(|prepared| prepared.runs < RUNS_PER_PLAN);
            }
            if let Some((on_error, sink)) = guards {
                plan = guard_plan(plan, on_error, sink)?;
            }
            execute(plan, context, compute).await
        })
    }
}
