//! A node's rows and changes, which are worked out from its inputs only when they are asked for.

use std::sync::Arc;
use std::time::Duration;

use tidemill_common::{BatchTime, Result};
use tidemill_planner::{NodeId, Op};
use tidemill_storage::Chunk;

use super::runtime::NodeRuntime;
use super::{Circuit, timed};
use crate::changes::labelled;
use crate::closure::ClosureCall;
use crate::columns::{keep, parts};
use crate::fragment::FragmentRunner;
use crate::invariant::broken;
use crate::operator::BatchContext;
use crate::reject::{Evaluation, PlanRejects};
use crate::{Compute, Delta, ResultLimit, Rows};

impl Circuit {
    fn run(&mut self, id: NodeId, time: BatchTime, inputs: Vec<Rows>) -> Result<(Rows, Vec<PlanRejects>)> {
        let NodeRuntime::Fragment(runner) = &mut self.runtimes[id] else {
            return Err(broken("a node that runs a plan is a fragment"));
        };
        self.compute.limit = if id == self.flow.root() { self.limit } else { ResultLimit::NONE };
        let compute = &self.compute;
        let node = &self.flow.nodes[id];
        let is_row_wise = node.emits_changelog || matches!(&node.op, Op::Fragment(fragment) if fragment.is_row_wise);
        timed(&mut self.metrics[id].time, || match &self.remote {
            Some(remote) if has_rows(&inputs) => {
                Ok((remote.run(id, time, inputs.into_iter().map(Delta::inserting).collect())?.inserted, Vec::new()))
            }
            _ => match &inputs[..] {
                [rows] if is_row_wise && compute.state.needs_parts(Chunk::total_bytes(rows)) => {
                    run_in_parts(runner, compute, time, rows)
                }
                _ => runner.run_or_reject(compute, time, inputs),
            },
        })
    }

    /// Runs a fragment on all the rows of its inputs.
    fn run_whole(&mut self, id: NodeId, time: BatchTime, inputs: Vec<Rows>) -> Result<Rows> {
        let (rows, rejects) = self.run(id, time, inputs)?;
        if self.compute.on_error.rejects() {
            let inputs = &self.flow.nodes[id].inputs;
            let mut lasting = Vec::new();
            for PlanRejects { rows, slots, .. } in rejects {
                if slots.iter().all(|slot| self.flow.has_lasting_rows(inputs[*slot])) {
                    lasting.extend(rows);
                } else {
                    self.compute.on_error.report(id, Evaluation::Once, rows);
                }
            }
            self.compute.on_error.report(id, Evaluation::Whole, lasting);
        }
        Ok(rows)
    }

    /// Runs a row-wise fragment on each side of its inputs' changes.
    pub(super) fn run_changes(&mut self, id: NodeId, time: BatchTime, inputs: &[Delta]) -> Result<Delta> {
        Delta::side_by_side(inputs, |inputs, is_new| {
            let (rows, rejects) = self.run(id, time, inputs)?;
            let rejected = rejects.into_iter().flat_map(|rejects| rejects.rows).collect();
            self.compute.on_error.report_change(id, is_new, self.flow.nodes[id].emits_rows, rejected);
            Ok(rows)
        })
    }

    pub(crate) fn rows(&mut self, id: NodeId, step: &mut BatchContext<'_>) -> Result<Rows> {
        let mut spent = Duration::ZERO;
        let ready = self.remote.as_ref().and_then(|remote| remote.ready(id, false));
        let rows = match ready {
            Some(ready) => ready?.concat(),
            None => self.evaluate(id, step, &mut spent)?,
        };
        self.metrics[id].rows = Chunk::total_rows(&rows);
        self.metrics[id].time += spent;
        Ok(rows)
    }

    /// Adds the time that the node itself takes, without its inputs, to `spent`.
    fn evaluate(&mut self, id: NodeId, step: &mut BatchContext<'_>, spent: &mut Duration) -> Result<Rows> {
        let flow = Arc::clone(&self.flow);
        let node = &flow.nodes[id];
        let time = node.period.last_due(step.time);
        Ok(match &node.op {
            Op::Input(input) => timed(spent, || step.inputs.read(input, time))?,
            Op::Fragment(_) if step.determinants.contains_key(&id) => step.determinants[&id].clone(),
            Op::Fragment(fragment) => {
                let inputs = node.inputs.iter().map(|input| self.rows(*input, step)).collect::<Result<_>>()?;
                let mut rows = self.run_whole(id, time, inputs)?;
                if !fragment.repeatable {
                    rows = keep(&rows)?;
                    step.determinants.insert(id, rows.clone());
                }
                rows
            }
            Op::Closure(closure) if closure.state.is_none() => {
                let inputs: Vec<Rows> =
                    node.inputs.iter().map(|input| self.rows(*input, step)).collect::<Result<_>>()?;
                let call = ClosureCall { closure, schema: &node.schema, compute: &self.compute, time };
                // A replay runs it even so, for what it gives to accumulators.
                let called = timed(spent, || match &self.remote {
                    Some(remote) if has_rows(&inputs) => remote.call(id, time, inputs, &mut step.counts),
                    _ => call.run(&inputs, None, &mut step.counts),
                });
                let (rows, is_repeatable) = called?;
                if is_repeatable { rows } else { step.determinants.entry(id).or_insert(keep(&rows)?).clone() }
            }
            Op::Changes(spec) if matches!(self.runtimes[id], NodeRuntime::Stateless) => {
                let delta = self.delta(node.inputs[0], time)?;
                let schema = &flow.nodes[node.inputs[0]].schema;
                timed(spent, || match &self.remote {
                    Some(remote) if delta.rows() > 0 => remote.label(id, time, delta),
                    _ => labelled(delta, schema, spec.cancel, &self.compute).map(Delta::concat),
                })?
            }
            Op::Join(_) if matches!(self.runtimes[id], NodeRuntime::TableJoin(_)) => {
                let batch = self.rows(node.inputs[0], step)?;
                let NodeRuntime::TableJoin(join) = &self.runtimes[id] else {
                    return Err(broken("a node keeps its runtime while its input is evaluated"));
                };
                timed(spent, || join.run(&batch, time, step.inputs))?
            }
            Op::ChangelogScan(_)
            | Op::Window(_)
            | Op::Aggregate(_)
            | Op::RetractableAggregate(_)
            | Op::Groups(_)
            | Op::Join(_)
            | Op::TopN(_)
            | Op::WatermarkFilter(_)
            | Op::EventTimeWindow(_)
            | Op::Closure(_)
            | Op::Changes(_)
            | Op::Compare
            | Op::Difference => match self.operator(id)?.stands_for() {
                Some(input) => timed(spent, || step.inputs.read(input, time))?,
                None => timed(spent, || self.operator(id)?.rows())?,
            },
        })
    }

    /// A fragment that gives changes is row-wise, so it runs on each side of its inputs' changes.
    pub(super) fn delta(&mut self, id: NodeId, time: BatchTime) -> Result<Delta> {
        let flow = Arc::clone(&self.flow);
        let delta = match self.remote.as_ref().and_then(|remote| remote.ready(id, true)) {
            Some(ready) if flow.nodes[id].is_stateful() => return ready,
            Some(ready) => ready?,
            None if flow.nodes[id].is_stateful() => return Ok(std::mem::take(&mut self.deltas[id])),
            None => {
                let inputs: Vec<Delta> =
                    flow.nodes[id].inputs.iter().map(|input| self.delta(*input, time)).collect::<Result<_>>()?;
                match &self.remote {
                    Some(remote) if inputs.iter().any(|delta| delta.rows() > 0) => {
                        timed(&mut self.metrics[id].time, || remote.run(id, time, inputs))?
                    }
                    _ => self.run_changes(id, time, &inputs)?,
                }
            }
        };
        self.metrics[id].rows = delta.rows();
        Ok(delta)
    }
}

/// Runs a row-wise fragment on more rows than fit in memory, and puts its rows in files.
fn run_in_parts(
    runner: &mut FragmentRunner,
    compute: &Compute,
    time: BatchTime,
    rows: &[Chunk],
) -> Result<(Rows, Vec<PlanRejects>)> {
    let mut all_rows = Vec::new();
    let mut all_rejects = Vec::new();
    for part in parts(rows, compute.state.part_bytes()) {
        let (rows, rejects) = runner.run_or_reject(compute, time, vec![part.to_vec()])?;
        all_rows.extend(compute.state.spill(&rows)?);
        all_rejects.extend(rejects);
    }
    Ok((all_rows, all_rejects))
}

fn has_rows(inputs: &[Rows]) -> bool {
    inputs.iter().any(|rows| Chunk::total_rows(rows) > 0)
}
