//! The state for a query's new definition: carried over from the old one where it means the same,
//! and otherwise rebuilt by running remembered input.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemill_plan::Result;
use tidemill_plan::flow::{Flow, NodeId, Op};

use crate::circuit::{Circuit, Inputs, Journal, Snapshot};
use crate::fragment::Compute;
use crate::operator::Saved;

pub struct Carry {
    flow: Arc<Flow>,
    carried: BTreeMap<NodeId, Saved>,
    /// `CHANGES` nodes whose previous evaluation follows from carried state alone.
    derived: Vec<NodeId>,
    rebuilt: Vec<NodeId>,
}

impl Carry {
    /// `state` is the snapshot of `circuit`, which runs the old definition and is at `time`.
    pub fn new(circuit: &mut Circuit, state: &Snapshot, time: i64, flow: Arc<Flow>) -> Result<Self> {
        let old = Arc::clone(&circuit.flow);
        let mut this =
            Self { flow: Arc::clone(&flow), carried: BTreeMap::new(), derived: Vec::new(), rebuilt: Vec::new() };
        // Whoever applies the changes has what the old plan reported, so the new one starts from that.
        for (was, is) in corresponding_changes(&old, &flow) {
            let is_same = old.nodes[was].signature == flow.nodes[is].signature && !state.0.contains_key(&was);
            if !is_same {
                this.carried.insert(is, Saved::Compare(circuit.reported(was, time, state)?));
            }
        }
        for (id, node) in flow.nodes.iter().enumerate().filter(|(_, node)| node.is_stateful()) {
            if this.carried.contains_key(&id) {
                continue;
            }
            let mut found = None;
            for (old_id, saved) in state.0.iter().filter(|(old_id, _)| old.nodes[**old_id].identity == node.identity) {
                found = found.or(match (saved, &old.nodes[*old_id].op, &node.op) {
                    (Saved::Aggregate(saved), Op::Aggregate(from), Op::Aggregate(to)) => {
                        saved.select(from, to)?.map(Saved::Aggregate)
                    }
                    _ => Some(saved.clone()),
                });
            }
            match found {
                Some(saved) => drop(this.carried.insert(id, saved)),
                None if matches!(node.op, Op::Compare) && this.is_known(node.inputs[0]) => this.derived.push(id),
                None => this.rebuilt.push(id),
            }
        }
        Ok(this)
    }

    /// Whether a node's rows follow from carried state, with no input.
    fn is_known(&self, id: NodeId) -> bool {
        let node = &self.flow.nodes[id];
        match node.op {
            Op::Fragment(_) => node.inputs.iter().all(|input| self.is_known(*input)),
            Op::Window(_) | Op::Aggregate(_) => self.carried.contains_key(&id),
            _ => false,
        }
    }

    /// The time of the first batch that must be run again to reach `time`, if any must.
    pub fn replays_from(&self, time: i64, interval: i64) -> Option<i64> {
        let reaches = self.flow.reaches(interval, i64::MAX);
        let first = |id: &NodeId| {
            let node = &self.flow.nodes[*id];
            // What `CHANGES` keeps is its input as it is now, and no older.
            let reach = reaches[if matches!(node.op, Op::Compare) { node.inputs[0] } else { *id }];
            node.period.last_due(time).saturating_sub(reach)
        };
        self.rebuilt.iter().map(first).min()
    }

    /// The state at `time`, given the batch times from `replays_from` up to it.
    pub fn finish(self, time: i64, replay: &[i64], compute: &Compute, inputs: &mut dyn Inputs) -> Result<Snapshot> {
        let mut circuit = Circuit::new(Arc::clone(&self.flow), compute.clone(), &Snapshot::default())?;
        for time in replay {
            circuit.step(*time, inputs, &mut Journal::new())?;
        }
        let mut snapshot = circuit.snapshot()?;
        snapshot.0.extend(self.carried);
        if self.derived.is_empty() {
            return Ok(snapshot);
        }
        let mut circuit = Circuit::new(Arc::clone(&self.flow), compute.clone(), &snapshot)?;
        for id in self.derived {
            let due = self.flow.nodes[id].period.last_due(time);
            circuit.step_nodes(std::iter::once(id), due, inputs, &mut Journal::new())?;
        }
        circuit.snapshot()
    }
}

/// Pairs each `CHANGES` of `old` with the one in its place in `new`, where their columns agree.
fn corresponding_changes(old: &Flow, new: &Flow) -> Vec<(NodeId, NodeId)> {
    let all = |flow: &Flow| -> Vec<NodeId> {
        (0..flow.nodes.len()).filter(|id| matches!(flow.nodes[*id].op, Op::Compare | Op::Changes { .. })).collect()
    };
    let types = |flow: &Flow, id: NodeId| {
        flow.nodes[id].schema.fields().iter().map(|field| field.data_type().clone()).collect::<Vec<_>>()
    };
    let (before, after) = (all(old), all(new));
    let lines_up = before.len() == after.len();
    before.into_iter().zip(after).filter(|(was, is)| lines_up && types(old, *was) == types(new, *is)).collect()
}
