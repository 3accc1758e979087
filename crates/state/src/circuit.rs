//! A flow with its state, stepped from batch to batch.
//!
//! Stateful nodes are fed in order; everything else is computed only when a node asks for it. After
//! an error the state is half updated, and the circuit must be rebuilt from a snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::execution::memory_pool::MemoryReservation;
use serde::{Deserialize, Serialize};
use tidemill_plan::flow::{Flow, NodeId, Op};
use tidemill_plan::sql::Input;
use tidemill_plan::units::format_size;
use tidemill_plan::{Kind, Result};
use tidemill_store::Chunk;

use crate::Rows;
use crate::aggregate::Aggregate;
use crate::changes::{Compare, cancel, label};
use crate::fragment::{Compute, Runner};
use crate::operator::{Delta, Operator, Saved, mismatch};
use crate::window::Window;

pub trait Inputs {
    /// The rows of `input` in the batch at `time`.
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows>;
}

/// For rows that follow from state alone.
struct NoInputs;

impl Inputs for NoInputs {
    fn read(&mut self, _: &Input, _: i64) -> Result<Rows> {
        Err(mismatch())
    }
}

/// What the fragments that could have answered otherwise gave in one batch. Given to a replay of
/// that batch, it makes the replay come out the same.
pub type Journal = BTreeMap<NodeId, Rows>;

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
}

enum Body {
    Stateless,
    Fragment(Box<Runner>),
    Operator(Box<dyn Operator>),
}

pub struct Circuit {
    pub(crate) flow: Arc<Flow>,
    compute: Compute,
    bodies: Vec<Body>,
    /// Each node's changes at its last due time, if it gives them.
    deltas: Vec<Delta>,
    figures: Vec<Figures>,
    /// `Changes` nodes that made their one comparison in the last step.
    compared: BTreeSet<NodeId>,
    memory: MemoryReservation,
}

/// One batch in progress.
struct Step<'a> {
    time: i64,
    inputs: &'a mut dyn Inputs,
    journal: &'a mut Journal,
}

impl Circuit {
    pub fn new(flow: Arc<Flow>, compute: Compute, snapshot: &Snapshot) -> Result<Self> {
        let mut bodies = Vec::new();
        for (id, node) in flow.nodes.iter().enumerate() {
            let input = |lane: usize| Arc::clone(&flow.nodes[node.inputs[lane]].schema);
            let mut body = match &node.op {
                // After a replacement, it compares once with what the old plan reported.
                Op::Changes { .. } if snapshot.0.contains_key(&id) => Body::Operator(Box::new(Compare::new(input(0)))),
                Op::Input(_) | Op::Changes { .. } => Body::Stateless,
                Op::Fragment(fragment) => Body::Fragment(Box::new(Runner::new(fragment, node.inputs.len())?)),
                Op::Window(extent) => Body::Operator(Box::new(Window::new(*extent))),
                Op::Compare => Body::Operator(Box::new(Compare::new(input(0)))),
                Op::Aggregate(spec) => Body::Operator(Box::new(Aggregate::new(node, spec, input(0), &compute)?)),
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
            bodies,
            deltas,
            figures,
            compared: BTreeSet::new(),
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
        self.step_nodes(0..self.bodies.len(), time, inputs, journal)
    }

    pub(crate) fn step_nodes(
        &mut self,
        nodes: impl Iterator<Item = NodeId>,
        time: i64,
        inputs: &mut dyn Inputs,
        journal: &mut Journal,
    ) -> Result<()> {
        let (flow, mut step) = (Arc::clone(&self.flow), Step { time, inputs, journal });
        for id in nodes {
            let node = &flow.nodes[id];
            if self.compared.remove(&id) {
                self.bodies[id] = Body::Stateless;
            }
            if !matches!(self.bodies[id], Body::Operator(_)) {
                continue;
            }
            if !node.is_stateful() && node.period.is_due(time) {
                self.compared.insert(id);
            }
            let mut spent = Duration::ZERO;
            for (lane, input) in node.inputs.iter().enumerate() {
                if flow.nodes[*input].period.is_due(time) && self.operator(id)?.wants(lane, time) {
                    let rows = self.rows(*input, &mut step)?;
                    timed(&mut spent, || self.operator(id)?.accept(lane, time, rows))?;
                }
            }
            if node.period.is_due(time) {
                let delta = timed(&mut spent, || self.operator(id)?.advance(time))?;
                self.figures[id].rows = Chunk::total_rows(&delta.deleted) + Chunk::total_rows(&delta.inserted);
                self.deltas[id] = delta;
            }
            self.figures[id].time = spent;
        }
        self.account()
    }

    /// The query's rows after the step to `time`, or at its last due time before that.
    pub fn result(&mut self, time: i64, inputs: &mut dyn Inputs, journal: &mut Journal) -> Result<Rows> {
        self.rows(self.flow.root(), &mut Step { time, inputs, journal })
    }

    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let saved = self.bodies.iter_mut().enumerate().filter_map(|(id, body)| match body {
            Body::Operator(operator) if !self.compared.contains(&id) => Some(operator.save().map(|saved| (id, saved))),
            _ => None,
        });
        saved.collect::<Result<_>>().map(Snapshot)
    }

    /// The rows that a `CHANGES` node's reports so far add up to. `state` is the snapshot at `time`.
    pub(crate) fn reported(&mut self, id: NodeId, time: i64, state: &Snapshot) -> Result<Rows> {
        if let Some(Saved::Compare(previous)) = state.0.get(&id) {
            return Ok(previous.clone());
        }
        let rows = self.rows(
            self.flow.nodes[id].inputs[0],
            &mut Step { time, inputs: &mut NoInputs, journal: &mut Journal::new() },
        )?;
        Ok(rows.iter().map(Chunk::keep).collect::<Result<_, _>>()?)
    }

    pub fn figures(&self) -> &[Figures] {
        &self.figures
    }

    fn operator(&mut self, id: NodeId) -> Result<&mut dyn Operator> {
        match &mut self.bodies[id] {
            Body::Operator(operator) => Ok(operator.as_mut()),
            _ => Err(mismatch()),
        }
    }

    fn run(&mut self, id: NodeId, time: i64, inputs: Vec<Rows>) -> Result<Rows> {
        let Body::Fragment(runner) = &mut self.bodies[id] else { return Err(mismatch()) };
        timed(&mut self.figures[id].time, || runner.run(&self.compute, time, inputs))
    }

    fn rows(&mut self, id: NodeId, step: &mut Step<'_>) -> Result<Rows> {
        let flow = Arc::clone(&self.flow);
        let node = &flow.nodes[id];
        let time = node.period.last_due(step.time);
        let mut spent = if node.is_stateful() { self.figures[id].time } else { Duration::ZERO };
        let rows = match &node.op {
            Op::Input(input) => timed(&mut spent, || step.inputs.read(input, time))?,
            Op::Fragment(_) if step.journal.contains_key(&id) => step.journal[&id].clone(),
            Op::Fragment(fragment) => {
                let inputs = node.inputs.iter().map(|input| self.rows(*input, step)).collect::<Result<_>>()?;
                let mut rows = timed(&mut spent, || self.run(id, time, inputs))?;
                if !fragment.repeatable && !rows.is_empty() {
                    rows = rows.iter().map(Chunk::keep).collect::<Result<_, _>>()?;
                }
                if !fragment.repeatable {
                    step.journal.insert(id, rows.clone());
                }
                rows
            }
            Op::Changes { cancel: needs_cancel } if matches!(self.bodies[id], Body::Stateless) => {
                let (delta, schema) = (self.delta(node.inputs[0], time)?, &flow.nodes[node.inputs[0]].schema);
                timed(&mut spent, || label(&if *needs_cancel { cancel(delta, schema)? } else { delta }, schema))?
            }
            _ => timed(&mut spent, || self.operator(id)?.rows())?,
        };
        (self.figures[id].rows, self.figures[id].time) = (Chunk::total_rows(&rows), spent);
        Ok(rows)
    }

    /// A fragment that gives changes is row-wise, so it runs on each side of its inputs' changes.
    fn delta(&mut self, id: NodeId, time: i64) -> Result<Delta> {
        let flow = Arc::clone(&self.flow);
        if flow.nodes[id].is_stateful() {
            return Ok(std::mem::take(&mut self.deltas[id]));
        }
        let inputs: Vec<Delta> =
            flow.nodes[id].inputs.iter().map(|input| self.delta(*input, time)).collect::<Result<_>>()?;
        let (deleted, inserted) = inputs.into_iter().map(|delta| (delta.deleted, delta.inserted)).unzip();
        self.figures[id].time = Duration::ZERO;
        let mut side = |inputs: Vec<Rows>| match inputs.iter().all(Vec::is_empty) {
            true => Ok(Vec::new()),
            false => self.run(id, time, inputs),
        };
        let delta = Delta { deleted: side(deleted)?, inserted: side(inserted)? };
        self.figures[id].rows = Chunk::total_rows(&delta.deleted) + Chunk::total_rows(&delta.inserted);
        Ok(delta)
    }

    /// Charges the state that cannot be spilled to the memory pool.
    fn account(&mut self) -> Result<()> {
        let mut pinned = 0;
        for (body, figures) in self.bodies.iter().zip(&mut self.figures) {
            if let Body::Operator(operator) = body {
                let size = operator.size();
                (figures.keys, figures.bytes) = (size.keys, size.pinned + size.spillable);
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
