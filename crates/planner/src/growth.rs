//! Finds the state that must grow for as long as a query runs.

use arrow::datatypes::DataType;
use tidemill_sql::Extent;

use crate::{Aggregation, Flow, GroupsSpec, NodeId, Op};

const BY_TIME: &str =
    "it groups a RUNNING relation by a time, and keeps every group; TUMBLE lets go of those that are over";

impl Flow {
    /// Whether the node has a row for every row that ever came.
    fn is_endless(&self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        match &node.op {
            Op::Window(extent) => *extent == Extent::Running,
            Op::Fragment(_) if node.emits_changelog => node.inputs.iter().any(|input| self.is_endless(*input)),
            Op::Join(join) if !join.is_lookup => node.inputs.iter().any(|input| self.is_endless(*input)),
            _ => false,
        }
    }

    /// Why the state grows without bound, and what would bound it.
    pub fn unbounded(&self) -> Option<&'static str> {
        self.nodes.iter().find_map(|node| {
            let keeps = |branch: usize| self.is_endless(node.inputs[branch]);
            let has_time = |keys: usize| node.schema.fields()[..keys].iter().any(|key| matches!(key.data_type(), DataType::Timestamp(..)));
            match &node.op {
                Op::Join(join) if (usize::from(join.is_lookup)..2).any(|side| keeps(side) && !(node.forgets() && join.deadlines[side].is_some())) => Some(
                    "its join keeps every row of a RUNNING relation; use SLIDING, or a table with a ttl, or read only the \
                     CHANGES of a join that bounds the event times of two RUNNING(ON_TIME(...)) relations by each other",
                ),
                Op::Groups(groups) if groups.reduce.is_none() && (0..node.inputs.len()).any(keeps) => Some(
                    "one of its functions needs every row of a RUNNING relation; use SLIDING, or a function that keeps a \
                     summary, such as approx_percentile_cont, or a filter on row_number()",
                ),
                Op::Window(Extent::Running) if node.emits_rows => Some("it keeps every row of a RUNNING relation; SLIDING would bound that"),
                Op::Aggregate(spec) if spec.extents.contains(&Extent::Running) && has_time(spec.keys) => Some(BY_TIME),
                Op::RetractableAggregate(Aggregation { keys, .. }) | Op::Groups(GroupsSpec { keys, .. }) if keeps(0) && has_time(*keys) => Some(BY_TIME),
                _ => None,
            }
        })
    }
}
