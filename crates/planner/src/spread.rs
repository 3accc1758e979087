//! How a node's work can be shared among executors. In doubt, it is not.

use datafusion::logical_expr::{Expr, LogicalPlan};
use tidemill_sql::{EventWindow, InputKind, Needs, has_subquery};

use crate::columns::slot_of;
use crate::inspect::any_operator;
use crate::rules::{Phase, phase_of};
use crate::{EventTimeWindowSpec, Flow, Fold, FoldKind, Node, NodeId, Op};

/// Whether the operator gives the same rows, within one batch, if its input is dealt out in any way.
pub(crate) fn is_divisible(operator: &LogicalPlan) -> bool {
    use LogicalPlan::{Aggregate, Filter, Projection, SubqueryAlias, Union, Unnest};
    let is_start = |call: &Expr| phase_of(call) == Some(Phase::Start);
    let fits = match operator {
        Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_) | Union(_) => true,
        // Whatever takes partial aggregates merges those of one key.
        Aggregate(aggregate) => aggregate.aggr_expr.iter().any(is_start),
        _ => slot_of(operator).is_some(),
    };
    fits && !operator.expressions().iter().any(has_subquery)
}

impl Node {
    /// Whether it is a fragment that any executor can run on any share of its input, any number of times.
    pub fn takes_any_share(&self) -> bool {
        let Op::Fragment(fragment) = &self.op else { return false };
        fragment.repeatable && !any_operator(&fragment.plan, |operator| !is_divisible(operator))
    }

    /// Whether any shares of its input may be folded apart first. A float sum would round by how they were cut.
    pub fn takes_summaries(&self) -> bool {
        let is_exact = |fold: &Fold| !(fold.distinct || (fold.kind == FoldKind::Sum && fold.data_type.is_floating()));
        matches!(&self.op, Op::Aggregate(spec) if spec.folds.iter().all(is_exact))
    }

    /// Whether its state is only which chunks it has, so that it can stay with the leader and read none.
    pub fn only_lists_chunks(&self) -> bool {
        matches!(self.op, Op::Window(_) | Op::ChangelogScan(..))
    }
}

/// Columns in which equal rows agree, and which can be hashed.
pub fn flat_columns(schema: &arrow::datatypes::Schema) -> Vec<usize> {
    (0..schema.fields().len()).filter(|column| !schema.field(*column).data_type().is_nested()).collect()
}

impl Flow {
    /// The columns of a node's inputs by which their rows can be dealt out. With none, one task has all.
    pub fn shard_keys(&self, id: NodeId) -> Vec<usize> {
        let node = &self.nodes[id];
        let whole_rows = || flat_columns(&self.nodes[node.inputs[0]].schema);
        let leading = match &node.op {
            Op::Aggregate(spec) | Op::RetractableAggregate(spec) => spec.keys,
            Op::Groups(spec) => spec.keys,
            Op::TopN(spec) => spec.keys,
            // For `NOT IN`, a NULL in one shard would decide for all.
            Op::Join(spec) if !spec.is_null_aware => spec.keys,
            Op::Closure(closure) => usize::from(closure.needs == Needs::OneKey && node.inputs.len() == 1),
            Op::EventTimeWindow(EventTimeWindowSpec { window: EventWindow::Session { .. }, keys, .. }) => {
                return keys.clone();
            }
            // The slice comes first, and is left out, so that a group stays in one shard.
            Op::EventTimeWindow(EventTimeWindowSpec { reduce: Some(reduce), .. }) => match &reduce.plan {
                LogicalPlan::Aggregate(aggregate) => return (1..aggregate.group_expr.len()).collect(),
                _ => 0,
            },
            Op::EventTimeWindow(_) => return whole_rows(),
            Op::Compare | Op::Difference | Op::Changes { .. } if !self.is_ordered(node.inputs[0]) => {
                return whole_rows();
            }
            _ => 0,
        };
        (0..leading).collect()
    }

    /// The same columns in the rows that the node stores.
    pub fn stored_keys(&self, id: NodeId) -> Vec<usize> {
        match &self.nodes[id].op {
            Op::EventTimeWindow(EventTimeWindowSpec { window: EventWindow::Session { .. }, keys, .. }) => {
                (0..keys.len()).collect()
            }
            _ => self.shard_keys(id),
        }
    }

    /// Whether the node's rows may have been put in an order, which dealing them out would lose.
    fn is_ordered(&self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        let sorts = |operator: &LogicalPlan| matches!(operator, LogicalPlan::Sort(_));
        match &node.op {
            Op::Fragment(fragment) if any_operator(&fragment.plan, sorts) => true,
            Op::Fragment(_) | Op::Difference => node.inputs.iter().any(|input| self.is_ordered(*input)),
            Op::Input(input) => input.kind == InputKind::Query,
            Op::TopN(top) => top.keys == 0,
            Op::Closure(closure) => closure.needs == Needs::AllRows,
            _ => false,
        }
    }

    pub fn reader_of(&self, id: NodeId) -> Option<NodeId> {
        self.nodes.iter().position(|node| node.inputs.contains(&id))
    }

    /// The nodes, in order, that each shard of `id` can take its own changes through.
    pub fn tail(&self, id: NodeId) -> Vec<NodeId> {
        let goes_on = |next: &NodeId| {
            let node = &self.nodes[*next];
            let is_divisible = node.takes_any_share() || matches!(node.op, Op::Changes { cancel: false });
            is_divisible && node.inputs.len() == 1 && node.period == self.nodes[id].period
        };
        let first = self.reader_of(id).filter(|_| self.nodes[id].emits_changelog);
        std::iter::successors(first.filter(goes_on), |last| self.reader_of(*last).filter(goes_on)).collect()
    }

    /// Where a node runs, in a query that is on a cluster.
    pub fn spread(&self, id: NodeId) -> &'static str {
        let node = &self.nodes[id];
        match &node.op {
            Op::Input(_) => "shared store",
            _ if node.only_lists_chunks() => "shared store",
            Op::WatermarkFilter(_) | Op::Changes { cancel: false } => "executors",
            Op::Closure(closure) if closure.needs == Needs::OneRow => "executors",
            _ if node.takes_any_share() => "executors",
            Op::Fragment(fragment) if fragment.stages().is_some() => "executors, by key",
            _ if !self.shard_keys(id).is_empty() => "executors, by key",
            _ => "one executor",
        }
    }
}
