//! A flow with its state, stepped from batch to batch.
//!
//! Stateful nodes are fed in order; everything else is computed only when a node asks for it. After
//! an error the state is half updated, and the circuit must be rebuilt from a snapshot.

mod cache_policy;
mod cluster;
mod pipeline;
mod runtime;
mod stateless;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::memory_pool::MemoryReservation;
use serde::{Deserialize, Serialize};
use tidemill_common::units::format_size;
use tidemill_common::{BatchTime, Counts, EventTime, Kind, Result, add_counts};
use tidemill_planner::{Flow, NodeId, Op, Watermark, WatermarkSource};
use tidemill_state::CacheShare;
use tidemill_storage::Chunk;

use cache_policy::CachePolicy;
use pipeline::Pipeline;
use runtime::NodeRuntime;

use crate::columns::parts;
use crate::fragment::Compute;
use crate::invariant::broken;
use crate::operator::BatchContext;
use crate::registry::{OperatorState, StoredOperator};
use crate::remote::{ClusterDriver, Far, Sharded};
use crate::{Delta, Determinants, Inputs, ResultLimit, Rows};

/// The state of a circuit's operators, by node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot(pub(crate) BTreeMap<NodeId, OperatorState>);

/// What a node did in the last batch that used it, and what it holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct NodeMetrics {
    pub rows: usize,
    pub time: Duration,
    pub keys: usize,
    /// In memory.
    pub bytes: usize,
    /// In the files of the keyed store.
    pub stored_bytes: usize,
    pub late_rows: u64,

    pub watermark: Option<EventTime>,
    pub open_windows: usize,
    /// The earliest end of an open window.
    pub next_close: Option<EventTime>,
}

/// A running query. `step` brings its state to a batch, and the `result` methods then read its output.
pub struct Circuit {
    pub(crate) flow: Arc<Flow>,
    compute: Compute,
    /// Set if its work is done by executors.
    remote: Option<ClusterDriver>,
    runtimes: Vec<NodeRuntime>,
    /// Each node's changes at its last due time, if it gives them.
    deltas: Vec<Delta>,
    metrics: Vec<NodeMetrics>,
    cache_policies: Vec<CachePolicy>,
    /// After a query is replaced, a `Changes` node compares once with what the old plan reported. These did so in the
    /// last step, and are stateless from the next.
    compared: BTreeSet<NodeId>,
    memory: MemoryReservation,
    /// The part of that memory which an eviction frees.
    cache_share: CacheShare,
    pub limit: ResultLimit,
    /// What closures gave to accumulators in the last batch.
    pub counts: Counts,
}

impl Circuit {
    pub fn new(flow: Arc<Flow>, compute: Compute, snapshot: &Snapshot) -> Result<Self> {
        Self::on(None, flow, compute, snapshot)
    }

    /// With `far`, its work is done by the executors of a cluster.
    pub fn on(far: Option<Far>, flow: Arc<Flow>, compute: Compute, snapshot: &Snapshot) -> Result<Self> {
        let remote = far.map(|far| ClusterDriver::new(far, &flow));
        let runtimes = NodeRuntime::for_flow(&flow, &compute, &snapshot.0, remote.as_ref())?;
        let deltas = vec![Delta::default(); runtimes.len()];
        let metrics = vec![NodeMetrics::default(); runtimes.len()];
        let mut circuit = Self {
            memory: compute.reserve("a query's state"),
            cache_share: CacheShare::new(&compute.state),
            flow,
            compute,
            remote,
            cache_policies: vec![CachePolicy::default(); runtimes.len()],
            runtimes,
            deltas,
            metrics,
            compared: BTreeSet::new(),
            limit: ResultLimit::NONE,
            counts: Counts::new(),
        };
        circuit.fit_in_memory()?;
        Ok(circuit)
    }

    /// Plans every fragment, which finds the mistakes that only physical planning sees.
    pub fn check(&mut self, time: BatchTime) -> Result<()> {
        for runtime in &mut self.runtimes {
            if let NodeRuntime::Fragment(runner) = runtime {
                runner.check(&self.compute, time)?;
            }
        }
        Ok(())
    }

    /// Brings the state to batch `time`. It is called for every batch, in order.
    pub fn step(&mut self, time: BatchTime, inputs: &mut dyn Inputs, determinants: &mut Determinants) -> Result<()> {
        let mut step = BatchContext::new(time, inputs, determinants);
        if let Some(remote) = &mut self.remote {
            remote.begin_batch();
        }
        for id in 0..self.runtimes.len() {
            if self.compared.remove(&id) {
                self.runtimes[id] = NodeRuntime::Stateless;
            }
            if let Some(cache) = self.runtimes[id].cache() {
                self.cache_policies[id].before_batch(cache, self.metrics[id].bytes, &self.compute.state)?;
            }
            self.metrics[id].time = Duration::ZERO;
        }
        for id in 0..self.runtimes.len() {
            if matches!(self.runtimes[id], NodeRuntime::Operator(_)) {
                self.step_node(id, &mut step, false)?;
            }
        }
        self.counts = step.counts;
        self.fit_in_memory()?;
        for ((runtime, policy), metrics) in self.runtimes.iter_mut().zip(&mut self.cache_policies).zip(&self.metrics) {
            if let Some(cache) = runtime.cache() {
                policy.after_batch(cache, metrics.keys, metrics.bytes, &self.compute.state)?;
            }
        }
        Ok(())
    }

    /// Gives a new operator the state that follows from its inputs' rows after the batch at `time`.
    pub(crate) fn prime(&mut self, id: NodeId, time: BatchTime, inputs: &mut dyn Inputs) -> Result<()> {
        if !matches!(self.runtimes[id], NodeRuntime::Operator(_)) {
            return Ok(());
        }
        let mut determinants = Determinants::new();
        let mut step = BatchContext::new(self.flow.nodes[id].period.last_due(time), inputs, &mut determinants);
        self.step_node(id, &mut step, true)?;
        if matches!(self.flow.nodes[id].op, Op::ChangelogScan(..)) {
            self.operator(id)?.begin(&mut BatchContext { time, ..step }, &[])?;
        }
        Ok(())
    }

    /// If it `primes` the node, all the rows of its inputs are taken as inserted.
    fn step_node(&mut self, id: NodeId, step: &mut BatchContext<'_>, primes: bool) -> Result<()> {
        let flow = Arc::clone(&self.flow);
        let time = step.time;
        let node = &flow.nodes[id];
        let mut spent = Duration::ZERO;
        let is_due = node.period.is_due(time);
        if !node.is_stateful() && is_due {
            self.compared.insert(id);
        }
        if is_due || node.watermarks.is_empty() {
            let skips_idle = !node.waits_for_idle_inputs();
            let watermarks =
                node.watermarks.iter().map(|of| self.watermarks(of, skips_idle, step)).collect::<Result<Vec<_>>>()?;
            timed(&mut spent, || self.operator(id)?.begin(step, &watermarks))?;
        }
        // There is no batch while priming, so an input that is only passed through has nothing to give.
        let first_input = if primes { node.first_kept_input() } else { 0 };
        for (input_index, input) in node.inputs.iter().enumerate().skip(first_input) {
            if flow.nodes[*input].period.is_due(time) && self.operator(id)?.wants(input_index, time) {
                let takes_changes = flow.nodes[*input].emits_changelog && node.is_stateful() && !primes;
                let mut taken = |this: &mut Self, input: NodeId| {
                    if takes_changes { this.delta(input, time) } else { this.rows(input, step).map(Delta::inserting) }
                };
                if self.remote.as_ref().is_some_and(|remote| remote.fuses(*input, id)) {
                    let inputs =
                        flow.nodes[*input].inputs.iter().map(|below| taken(self, *below)).collect::<Result<_>>()?;
                    timed(&mut spent, || ClusterDriver::feed(self.operator(id)?, input_index, time, *input, inputs))?;
                    continue;
                }
                let delta = taken(self, *input)?;
                timed(&mut spent, || self.feed(id, input_index, time, delta))?;
            }
        }
        if is_due && timed(&mut spent, || self.operator(id)?.needs_refill())? {
            let rows = self.rows(node.inputs[0], step)?;
            timed(&mut spent, || self.operator(id)?.accept(0, time, Delta::inserting(rows)))?;
        }
        if Sharded::of(self.operator(id)?).is_some() {
            let changed = timed(&mut spent, || self.finish_shards(id, step))?;
            self.metrics[id].rows = changed.unwrap_or(self.metrics[id].rows);
        } else if is_due {
            self.metrics[id].rows = 0;
            let pipeline = if primes { None } else { self.pipeline_from(id, time) };
            let delta = match pipeline {
                Some(pipeline) => self.advance_into(id, &pipeline, step, &mut spent)?,
                None => timed(&mut spent, || self.operator(id)?.advance(step))?,
            };
            self.metrics[id].rows += delta.rows();
            self.deltas[id] = if node.emits_changelog { delta } else { Delta::default() };
        }
        self.metrics[id].time += spent;
        Ok(())
    }

    /// Has an operator accept an input, which may be more than fits in memory.
    fn feed(&mut self, id: NodeId, input_index: usize, time: BatchTime, delta: Delta) -> Result<()> {
        let bytes = delta.bytes();
        if !self.compute.state.needs_parts(bytes) || self.operator(id)?.streams_input(input_index) {
            return self.operator(id)?.accept(input_index, time, delta);
        }
        if !self.operator(id)?.accepts_parts() {
            self.compute.check_room("the input of one operator", bytes)?;
            return self.operator(id)?.accept(input_index, time, delta);
        }
        let part_bytes = self.compute.state.part_bytes();
        let deletions = parts(&delta.deleted, part_bytes).map(|rows| Delta::new(rows.to_vec(), Vec::new()));
        for part in deletions.chain(parts(&delta.inserted, part_bytes).map(|rows| Delta::inserting(rows.to_vec()))) {
            self.operator(id)?.accept(input_index, time, part)?;
            self.account(0)?;
        }
        Ok(())
    }

    /// The way to the next operator, if that takes the changes of node `id` in parts.
    fn pipeline_from(&mut self, id: NodeId, time: BatchTime) -> Option<Pipeline> {
        if self.remote.is_some() {
            return None;
        }
        let pipeline = Pipeline::from(&self.flow, id, time)?;
        let consumer = self.operator(pipeline.consumer).ok()?;
        if consumer.accepts_parts() && consumer.wants(pipeline.input_index, time) { Some(pipeline) } else { None }
    }

    /// Advances node `id`, and returns those of its changes that it has not sent down `pipeline`.
    fn advance_into(
        &mut self,
        id: NodeId,
        pipeline: &Pipeline,
        step: &mut BatchContext<'_>,
        spent: &mut Duration,
    ) -> Result<Delta> {
        let time = step.time;
        // The producer leaves the circuit for a while, so that the other nodes can run while it does.
        let NodeRuntime::Operator(mut producer) = std::mem::replace(&mut self.runtimes[id], NodeRuntime::Stateless)
        else {
            return Err(broken("a node that is stepped has an operator"));
        };
        let producer_bytes = producer.size().pinned;
        let mut downstream = Duration::ZERO;
        let mut emit = |mut part: Delta| {
            self.metrics[id].rows += part.rows();
            timed(&mut downstream, || {
                for fragment in &pipeline.fragments {
                    part = self.run_changes(*fragment, time, &[part])?;
                }
                let start = Instant::now();
                self.operator(pipeline.consumer)?.accept(pipeline.input_index, time, part)?;
                self.metrics[pipeline.consumer].time += start.elapsed();
                self.account(producer_bytes)
            })
        };
        let rest = timed(spent, || producer.advance_in_parts(step, &mut emit));
        *spent = spent.saturating_sub(downstream);
        self.runtimes[id] = NodeRuntime::Operator(producer);
        rest
    }

    /// The least of some watermarks, before and after the batch. With `skips_idle`, those of idle inputs count
    /// only if all are.
    fn watermarks(
        &mut self,
        watermark: &Watermark,
        skips_idle: bool,
        step: &mut BatchContext<'_>,
    ) -> Result<[EventTime; 2]> {
        let mut of_all = [None; 2];
        let mut of_active = [None; 2];
        for source in watermark {
            let (found, is_idle) = match source {
                WatermarkSource::Input(input, column) => {
                    (step.inputs.watermarks(input, *column, step.time)?, step.inputs.is_idle(input, step.time))
                }
                WatermarkSource::Windows(node) => {
                    let found = self
                        .operator(*node)?
                        .watermarks()
                        .ok_or_else(|| broken("only an event-time window is the source of a watermark"))?;
                    (found.map(Some), self.has_only_idle_inputs(*node, step))
                }
            };
            for end in 0..2 {
                of_all[end] = of_all[end].into_iter().chain(found[end]).min();
                if !(skips_idle && is_idle[end]) {
                    of_active[end] = of_active[end].into_iter().chain(found[end]).min();
                }
            }
        }
        Ok([0, 1].map(|end| of_active[end].or(of_all[end]).unwrap_or(EventTime::BEFORE_ALL)))
    }

    /// Whether every input with an event time below node `id` is idle, before and after the batch.
    fn has_only_idle_inputs(&self, id: NodeId, step: &BatchContext<'_>) -> [bool; 2] {
        let mut are_idle = [true; 2];
        let mut left = vec![id];
        while let Some(id) = left.pop() {
            let node = &self.flow.nodes[id];
            if let Some(input) = node.op.source()
                && !input.event_times.is_empty()
            {
                let is_idle = step.inputs.is_idle(input, step.time);
                are_idle = [0, 1].map(|end| are_idle[end] && is_idle[end]);
            }
            left.extend(&node.inputs);
        }
        are_idle
    }

    /// Whether the result's event times stand still because their inputs are idle, after the step to `time`.
    pub fn is_result_idle(&self, time: BatchTime, inputs: &mut dyn Inputs) -> bool {
        let mut determinants = Determinants::new();
        let step = BatchContext::new(time, inputs, &mut determinants);
        !self.flow.event_times.is_empty() && self.has_only_idle_inputs(self.flow.root(), &step)[1]
    }

    /// The query's rows after the step to `time`, or at its last due time before that.
    pub fn result(
        &mut self,
        time: BatchTime,
        inputs: &mut dyn Inputs,
        determinants: &mut Determinants,
    ) -> Result<Rows> {
        let rows = self.result_of_any_size(time, inputs, determinants)?;
        if self.remote.is_none() {
            self.compute.check_room("the result", Chunk::total_bytes(&rows))?;
        }
        Ok(rows)
    }

    /// The same rows, which may be in files and more than fit in memory.
    pub fn result_of_any_size(
        &mut self,
        time: BatchTime,
        inputs: &mut dyn Inputs,
        determinants: &mut Determinants,
    ) -> Result<Rows> {
        let mut step = BatchContext::new(time, inputs, determinants);
        let rows = self.rows(self.flow.root(), &mut step)?;
        add_counts(&mut self.counts, step.counts);
        self.limit.check(Chunk::total_rows(&rows), Chunk::total_bytes(&rows))?;
        Ok(rows)
    }

    /// How a maintained result changed in the step to the due time `time`.
    pub fn result_changes(&mut self, time: BatchTime) -> Result<Delta> {
        self.delta(self.flow.root(), time)
    }

    /// The watermarks of each of the result's event times, before and after the step to the due time `time`.
    pub fn result_watermarks(
        &mut self,
        time: BatchTime,
        inputs: &mut dyn Inputs,
    ) -> Result<BTreeMap<usize, [EventTime; 2]>> {
        let flow = Arc::clone(&self.flow);
        let mut determinants = Determinants::new();
        let mut step = BatchContext::new(time, inputs, &mut determinants);
        flow.event_times.iter().map(|(column, of)| Ok((*column, self.watermarks(of, true, &mut step)?))).collect()
    }

    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let mut snapshot = Snapshot::default();
        for (id, runtime) in self.runtimes.iter_mut().enumerate() {
            if let NodeRuntime::Operator(operator) = runtime
                && !self.compared.contains(&id)
            {
                snapshot.0.insert(id, operator.save_state()?);
            }
        }
        Ok(snapshot)
    }

    /// Whether all its state is in memory, so that reading its whole result reads no file.
    pub fn is_in_memory(&mut self) -> bool {
        self.runtimes.iter_mut().filter_map(NodeRuntime::cache).all(|cache| cache.is_complete())
    }

    pub fn compute(&self) -> &Compute {
        &self.compute
    }

    pub fn metrics(&self) -> &[NodeMetrics] {
        &self.metrics
    }

    pub(crate) fn operator(&mut self, id: NodeId) -> Result<&mut dyn StoredOperator> {
        match &mut self.runtimes[id] {
            NodeRuntime::Operator(operator) => Ok(operator.as_mut()),
            _ => Err(broken("a node that is stepped has an operator")),
        }
    }

    /// Evicts caches, the largest first, for as long as memory is short. Call it between batches.
    fn fit_in_memory(&mut self) -> Result<()> {
        let mut charged = self.account(0);
        if !self.compute.state.can_evict() || (charged.is_ok() && !self.cache_share.must_evict()) {
            return charged;
        }
        let mut caches = Vec::new();
        for (id, runtime) in self.runtimes.iter().enumerate() {
            if let NodeRuntime::Operator(operator) = runtime {
                caches.push((operator.size().evictable, id));
            }
        }
        caches.retain(|(bytes, _)| *bytes > 0);
        caches.sort_unstable();
        while (charged.is_err() || self.cache_share.must_evict())
            && let Some((_, id)) = caches.pop()
        {
            if let Some(cache) = self.runtimes[id].cache() {
                timed(&mut self.metrics[id].time, || self.cache_policies[id].evict(cache))?;
            }
            charged = self.account(0);
        }
        charged
    }

    /// Charges the state in memory to the pool. `absent_bytes` is that of an operator which has left the circuit for a
    /// while.
    fn account(&mut self, absent_bytes: usize) -> Result<()> {
        let mut pinned = absent_bytes;
        let mut evictable = absent_bytes;
        for (runtime, metrics) in self.runtimes.iter().zip(&mut self.metrics) {
            if let NodeRuntime::Operator(operator) = runtime {
                let size = operator.size();
                metrics.keys = size.keys;
                metrics.bytes = size.pinned + size.spillable;
                metrics.stored_bytes = size.stored;
                metrics.late_rows = size.late_rows;
                metrics.watermark = size.watermark;
                metrics.open_windows = size.open_windows;
                metrics.next_close = size.next_close;
                pinned += size.pinned;
                evictable += size.evictable;
            }
        }
        self.cache_share.resize(evictable);
        self.memory.try_resize(pinned).map_err(|_| {
            let size = format_size(pinned as u64);
            Kind::Memory
                .error(format!("the {size} of state that the query needs at once no longer fit the memory limit"))
                .hint("raise --memory-limit, use smaller batches, or use keys that each have fewer rows")
        })
    }
}

fn timed<T>(spent: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *spent += start.elapsed();
    result
}
