//! State migration, for when a query's definition is replaced. Each stateful node of the new flow gets its state in the
//! cheapest way that is correct: *carried* over from an old node with the same identity, *derived* from its inputs'
//! current rows, or *rebuilt* by replaying the retained input.

use std::collections::BTreeMap;
use std::sync::Arc;

use tidemill_common::{BatchTime, Result};
use tidemill_planner::{Flow, Node, NodeId, Op};
use tidemill_storage::Chunk;

use crate::columns::keep;
use crate::operator::BatchContext;
use crate::registry::OperatorState;
use crate::{Circuit, Compute, Determinants, Inputs, Snapshot};

/// The plan for a migration. The caller runs `new`, asks `replays_from` which batches are needed, and runs `finish`.
pub struct StateMigration {
    flow: Arc<Flow>,
    carried: BTreeMap<NodeId, OperatorState>,
    derived: Vec<NodeId>,
    rebuilt: Vec<NodeId>,
    /// Set if a `CHANGES` cannot go on from the rows that it has reported, as it does not keep them.
    pub loses_track: bool,
}

/// The state of `old` as one of `new`, if it can be that.
fn converted(saved: &OperatorState, old: &Node, new: &Node) -> Option<OperatorState> {
    if old.identity != new.identity || (old.forgets() && !new.forgets()) {
        return None;
    }
    saved.migrated(&old.op, &new.op)
}

impl StateMigration {
    /// `state` is the snapshot of `circuit`, which runs the old definition and is at `time`.
    pub fn new(
        circuit: &mut Circuit,
        state: &Snapshot,
        time: BatchTime,
        flow: Arc<Flow>,
        inputs: &mut dyn Inputs,
    ) -> Result<Self> {
        let old = Arc::clone(&circuit.flow);
        let mut migration = Self {
            flow: Arc::clone(&flow),
            carried: BTreeMap::new(),
            derived: Vec::new(),
            rebuilt: Vec::new(),
            loses_track: false,
        };
        // Whoever applies the changes has what the old plan reported, so the new one starts from that.
        for (old_id, new_id) in corresponding_changes(&old, &flow) {
            let source = old.nodes[old_id].inputs[0];
            let can_compare =
                flow.nodes[new_id].is_stateful() || flow.has_rows_between_batches(flow.nodes[new_id].inputs[0]);
            let reported = match state.0.get(&old_id) {
                Some(OperatorState::Compare(previous)) if can_compare => previous.clone(),
                None if can_compare
                    && old.nodes[old_id].signature != flow.nodes[new_id].signature
                    && old.has_rows_between_batches(source) =>
                {
                    let rows = circuit.rows(source, &mut BatchContext::new(time, inputs, &mut Determinants::new()))?;
                    // The next batch holds the old rows, the new rows and their difference.
                    let what = "comparing the old definition's rows with the new one's, for CHANGES,";
                    let room = circuit.compute().check_room(what, 3 * Chunk::total_bytes(&rows));
                    room.map_err(|error| error.hint("raise --memory-limit, or add WITH (state = 'reset')"))?;
                    keep(&rows)?
                }
                _ => {
                    migration.loses_track |= old.nodes[old_id].signature != flow.nodes[new_id].signature;
                    continue;
                }
            };
            migration.carried.insert(new_id, OperatorState::Compare(reported));
        }
        for (id, node) in flow.nodes.iter().enumerate().filter(|(_, node)| node.is_stateful()) {
            let mut found = migration.carried.remove(&id);
            for (old_id, saved) in &state.0 {
                if found.is_none() {
                    found = converted(saved, &old.nodes[*old_id], node);
                }
            }
            let kept = node.inputs.iter().skip(node.first_kept_input());
            let is_function =
                |input: &NodeId| flow.nodes[*input].emits_changelog || matches!(node.op, Op::Compare | Op::Difference);
            // A rebuilt input's later retractions might not match the rows in the old state.
            let is_cut_off = node.inputs.iter().any(|input| migration.emits_rebuilt_changelog(*input))
                && !matches!(node.op, Op::Compare);
            if is_cut_off {
                found = None;
            }
            match found {
                None if matches!(node.op, Op::Window(_)) && node.forgets() => {}
                Some(saved) => {
                    migration.carried.insert(id, saved);
                }
                None if kept.clone().all(|input| is_function(input) && flow.has_rows_between_batches(*input)) => {
                    migration.derived.push(id)
                }
                None => migration.rebuilt.push(id),
            }
        }
        Ok(migration)
    }

    fn emits_rebuilt_changelog(&self, id: NodeId) -> bool {
        let node = &self.flow.nodes[id];
        node.emits_changelog
            && (self.rebuilt.contains(&id) || node.inputs.iter().any(|input| self.emits_rebuilt_changelog(*input)))
    }

    /// The time of the first batch that must be run again to reach `time`, if any must.
    /// An event-time window is taken to look back as far as `event_window_ms`.
    pub fn replays_from(&self, time: BatchTime, interval_ms: i64, event_window_ms: i64) -> Option<BatchTime> {
        let reaches = self.flow.reaches(interval_ms, i64::MAX, event_window_ms);
        let first = |id: &NodeId| {
            let node = &self.flow.nodes[*id];
            // What `CHANGES` keeps is its input as it is now, and no older.
            let reach = reaches[if matches!(node.op, Op::Compare) { node.inputs[0] } else { *id }];
            node.period.last_due(time) - reach
        };
        self.rebuilt.iter().map(first).min()
    }

    /// The state at `time`, given the batch times from `replays_from` up to it.
    pub fn finish(
        self,
        time: BatchTime,
        replay: &[BatchTime],
        compute: &Compute,
        inputs: &mut dyn Inputs,
    ) -> Result<Snapshot> {
        let mut circuit = Circuit::new(Arc::clone(&self.flow), compute.clone(), &Snapshot::default())?;
        for time in replay {
            circuit.step(*time, inputs, &mut Determinants::new())?;
        }
        let mut snapshot = circuit.snapshot()?;
        snapshot.0.retain(|id, _| self.rebuilt.contains(id));
        snapshot.0.extend(self.carried);
        let mut circuit = Circuit::new(Arc::clone(&self.flow), compute.clone(), &snapshot)?;
        self.derived.into_iter().try_for_each(|id| circuit.prime(id, time, inputs))?;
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
    let before = all(old);
    let after = all(new);
    let lines_up = before.len() == after.len();
    before
        .into_iter()
        .zip(after)
        .filter(|(old_id, new_id)| lines_up && types(old, *old_id) == types(new, *new_id))
        .collect()
}
