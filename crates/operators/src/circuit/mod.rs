//! A flow with its state, stepped from batch to batch.
//!
//! Stateful nodes are fed in order; everything else is computed only when a node asks for it. After
//! an error the state is half updated, and the circuit must be rebuilt from a snapshot.

mod stateless;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::memory_pool::MemoryReservation;
use serde::{Deserialize, Serialize};
use tidemill_common::units::format_size;
use tidemill_common::{Counts, Kind, Result, add_counts};
use tidemill_planner::{Flow, Marked, NodeId, Op, Watermark};
use tidemill_storage::Chunk;

use crate::fragment::{Compute, Runner, check_rows};
use crate::operator::{Operator, Saved, Step, mismatch};
use crate::remote::{Far, Remote};
use crate::{Delta, Inputs, Journal, NO_WATERMARK, Rows};

/// The state of a circuit's operators, by node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Snapshot(pub(crate) BTreeMap<NodeId, Saved>);

/// What a node did in the last batch that used it, and what it holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    pub rows: usize,
    pub time: Duration,
    pub keys: usize,
    pub bytes: usize,
    pub late_rows: u64,
    /// In nanoseconds, as is `next_close`.
    pub watermark: Option<i64>,
    pub open_windows: usize,
    pub next_close: Option<i64>,
}

enum Body {
    Stateless,
    Fragment(Box<Runner>),
    Operator(Box<dyn Operator>),
}

pub struct Circuit {
    pub(crate) flow: Arc<Flow>,
    compute: Compute,
    /// Set if its work is done by executors.
    pub(crate) remote: Option<Remote>,
    bodies: Vec<Body>,
    /// Each node's changes at its last due time, if it gives them.
    deltas: Vec<Delta>,
    figures: Vec<Figures>,
    /// `Changes` nodes that made their one comparison in the last step.
    compared: BTreeSet<NodeId>,
    memory: MemoryReservation,
    /// The most rows that its result may have.
    pub most_rows: usize,
    /// What closures gave to accumulators in the last batch.
    pub counts: Counts,
}

impl Circuit {
    pub fn new(flow: Arc<Flow>, compute: Compute, snapshot: &Snapshot) -> Result<Self> {
        Self::on(None, flow, compute, snapshot)
    }

    pub fn on(far: Option<Far>, flow: Arc<Flow>, compute: Compute, snapshot: &Snapshot) -> Result<Self> {
        let (mut bodies, remote) = (Vec::new(), far.map(|far| Remote::new(far, &flow)));
        for (id, node) in flow.nodes.iter().enumerate() {
            let mut body = match (&node.op, crate::build::operator(&flow, id, snapshot.0.contains_key(&id), &compute)?)
            {
                (_, Some(local)) if let Some(remote) = &remote => Body::Operator(remote.operator(id, local)),
                (_, Some(operator)) => Body::Operator(operator),
                (Op::Fragment(fragment), _) => Body::Fragment(Box::new(Runner::new(fragment, node.inputs.len())?)),
                _ => Body::Stateless,
            };
            match (&mut body, snapshot.0.get(&id)) {
                (Body::Operator(operator), Some(saved)) => operator.restore(saved)?,
                (_, Some(_)) => return Err(mismatch()),
                (_, None) => {}
            }
            bodies.push(body);
        }
        let (deltas, figures) = (vec![Delta::default(); bodies.len()], vec![Figures::default(); bodies.len()]);
        let mut circuit = Self {
            memory: compute.reserve("a query's state"),
            flow,
            compute,
            remote,
            bodies,
            deltas,
            figures,
            compared: BTreeSet::new(),
            most_rows: usize::MAX,
            counts: Counts::new(),
        };
        circuit.account()?;
        Ok(circuit)
    }

    /// Plans every fragment, which finds the mistakes that only physical planning sees.
    pub fn check(&mut self, time: i64) -> Result<()> {
        self.bodies.iter_mut().try_for_each(|body| match body {
            Body::Fragment(runner) => runner.check(&self.compute, time),
            _ => Ok(()),
        })
    }

    /// Brings the state to batch `time`. It is called for every batch, in order.
    pub fn step(&mut self, time: i64, inputs: &mut dyn Inputs, journal: &mut Journal) -> Result<()> {
        let mut step = Step::new(time, inputs, journal);
        self.remote.iter_mut().for_each(Remote::begin_batch);
        for id in 0..self.bodies.len() {
            if self.compared.remove(&id) {
                self.bodies[id] = Body::Stateless;
            }
            self.figures[id].time = Duration::ZERO;
            if matches!(self.bodies[id], Body::Operator(_)) {
                self.step_node(id, &mut step, false)?;
            }
        }
        self.counts = step.counts;
        self.account()
    }

    /// Gives a new operator the state that follows from its inputs' rows after the batch at `time`.
    pub(crate) fn prime(&mut self, id: NodeId, time: i64, inputs: &mut dyn Inputs) -> Result<()> {
        let mut journal = Journal::new();
        let mut step = Step::new(self.flow.nodes[id].period.last_due(time), inputs, &mut journal);
        self.step_node(id, &mut step, true)?;
        if matches!(self.flow.nodes[id].op, Op::Follow(..)) {
            self.operator(id)?.begin(&mut Step { time, ..step }, &[])?;
        }
        Ok(())
    }

    /// If it `primes` the node, all the rows of its inputs are taken as inserted.
    fn step_node(&mut self, id: NodeId, step: &mut Step<'_>, primes: bool) -> Result<()> {
        let (flow, time) = (Arc::clone(&self.flow), step.time);
        let (node, mut spent) = (&flow.nodes[id], Duration::ZERO);
        let is_due = node.period.is_due(time);
        if !node.is_stateful() && is_due {
            self.compared.insert(id);
        }
        if is_due || node.watermarks.is_empty() {
            // A join forgets rows by its watermarks, and an idle input's next rows may still be on time for them.
            let skips_idle = !matches!(node.op, Op::Join(_));
            let watermarks =
                node.watermarks.iter().map(|of| self.watermarks(of, skips_idle, step)).collect::<Result<Vec<_>>>()?;
            timed(&mut spent, || self.operator(id)?.begin(step, &watermarks))?;
        }
        let has_no_batch = primes && matches!(&node.op, Op::Join(join) if join.probes);
        for (lane, input) in node.inputs.iter().enumerate().skip(has_no_batch.into()) {
            if flow.nodes[*input].period.is_due(time) && self.operator(id)?.wants(lane, time) {
                let takes_changes = flow.nodes[*input].gives_changes && node.is_stateful() && !primes;
                let mut taken = |this: &mut Self, input: NodeId| match takes_changes {
                    true => this.delta(input, time),
                    false => this.rows(input, step).map(Delta::inserting),
                };
                if self.remote.as_ref().is_some_and(|remote| remote.fuses(*input, id)) {
                    let inputs =
                        flow.nodes[*input].inputs.iter().map(|below| taken(self, *below)).collect::<Result<_>>()?;
                    timed(&mut spent, || Remote::feed(self.operator(id)?, lane, time, *input, inputs))?;
                    continue;
                }
                let delta = taken(self, *input)?;
                timed(&mut spent, || self.operator(id)?.accept(lane, time, delta))?;
            }
        }
        if is_due && timed(&mut spent, || self.operator(id)?.runs_dry())? {
            let rows = self.rows(node.inputs[0], step)?;
            timed(&mut spent, || self.operator(id)?.accept(0, time, Delta::inserting(rows)))?;
        }
        if self.operator(id)?.sharded().is_some() {
            let changed = timed(&mut spent, || self.finish_shards(id, step))?;
            self.figures[id].rows = changed.unwrap_or(self.figures[id].rows);
        } else if is_due {
            let delta = timed(&mut spent, || self.operator(id)?.advance(step))?;
            self.figures[id].rows = delta.rows();
            self.deltas[id] = if node.gives_changes { delta } else { Delta::default() };
        }
        self.figures[id].time += spent;
        Ok(())
    }

    /// The least of some watermarks, before and after the batch. With `skips_idle`, those of idle inputs count
    /// only if all are.
    fn watermarks(&mut self, watermark: &Watermark, skips_idle: bool, step: &mut Step<'_>) -> Result<[i64; 2]> {
        let mut of_all = [None; 2];
        let mut of_active = [None; 2];
        for marked in watermark {
            let (found, is_idle) = match marked {
                Marked::Input(input, column) => {
                    (step.inputs.watermarks(input, *column, step.time)?, step.inputs.is_idle(input, step.time))
                }
                Marked::Windows(node) => {
                    let found = self.operator(*node)?.watermarks().ok_or_else(mismatch)?;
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
        Ok([0, 1].map(|end| of_active[end].or(of_all[end]).unwrap_or(NO_WATERMARK)))
    }

    /// Whether every input with an event time below node `id` is idle, before and after the batch.
    fn has_only_idle_inputs(&self, id: NodeId, step: &Step<'_>) -> [bool; 2] {
        let mut are_idle = [true; 2];
        let mut left = vec![id];
        while let Some(id) = left.pop() {
            let node = &self.flow.nodes[id];
            if let Op::Input(input) | Op::Follow(input, _) = &node.op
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
    pub fn is_result_idle(&self, time: i64, inputs: &mut dyn Inputs) -> bool {
        let mut journal = Journal::new();
        let step = Step::new(time, inputs, &mut journal);
        !self.flow.event_times.is_empty() && self.has_only_idle_inputs(self.flow.root(), &step)[1]
    }

    /// The query's rows after the step to `time`, or at its last due time before that.
    pub fn result(&mut self, time: i64, inputs: &mut dyn Inputs, journal: &mut Journal) -> Result<Rows> {
        let mut step = Step::new(time, inputs, journal);
        let rows = self.rows(self.flow.root(), &mut step)?;
        add_counts(&mut self.counts, step.counts);
        check_rows(Chunk::total_rows(&rows), self.most_rows).map(|()| rows)
    }

    /// How a maintained result changed in the step to the due time `time`.
    pub fn result_changes(&mut self, time: i64) -> Result<Delta> {
        self.delta(self.flow.root(), time)
    }

    /// The watermarks of each of the result's event times, before and after the step to the due time `time`.
    pub fn result_watermarks(&mut self, time: i64, inputs: &mut dyn Inputs) -> Result<BTreeMap<usize, [i64; 2]>> {
        let (flow, mut journal) = (Arc::clone(&self.flow), Journal::new());
        let mut step = Step::new(time, inputs, &mut journal);
        flow.event_times.iter().map(|(column, of)| Ok((*column, self.watermarks(of, true, &mut step)?))).collect()
    }

    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let saved = self.bodies.iter_mut().enumerate().filter_map(|(id, body)| match body {
            Body::Operator(operator) if !self.compared.contains(&id) => Some(operator.save().map(|saved| (id, saved))),
            _ => None,
        });
        saved.collect::<Result<_>>().map(Snapshot)
    }

    pub fn figures(&self) -> &[Figures] {
        &self.figures
    }

    pub(crate) fn operator(&mut self, id: NodeId) -> Result<&mut dyn Operator> {
        match &mut self.bodies[id] {
            Body::Operator(operator) => Ok(operator.as_mut()),
            _ => Err(mismatch()),
        }
    }

    /// Charges the state that cannot be spilled to the memory pool.
    fn account(&mut self) -> Result<()> {
        let mut pinned = 0;
        for (body, figures) in self.bodies.iter().zip(&mut self.figures) {
            if let Body::Operator(operator) = body {
                let size = operator.size();
                (figures.keys, figures.bytes) = (size.keys, size.pinned + size.spillable);
                (figures.late_rows, figures.watermark) = (size.late_rows, size.watermark);
                (figures.open_windows, figures.next_close) = (size.open_windows, size.next_close);
                pinned += size.pinned;
            }
        }
        self.memory.try_resize(pinned).map_err(|_| {
            Kind::Memory
                .error(format!(
                    "the query's keyed state of {} no longer fits the memory limit",
                    format_size(pinned as u64)
                ))
                .hint("raise --memory-limit, group by fewer keys, or bound the state with a shorter SLIDING window")
        })
    }
}

fn timed<T>(spent: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *spent += start.elapsed();
    result
}
