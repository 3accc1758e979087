//! `EXPLAIN QUERY`: a flow as a tree of operators, each with how it is evaluated and what it keeps.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;

use super::{Flow, NodeId, Op, Slot};
use crate::sql::{Extent, InputKind};

pub struct Explained {
    /// Indented by its depth in the tree.
    pub operator: String,
    /// `incremental`, `recomputed` (from all the rows of a window or table) or `per batch`.
    pub evaluation: &'static str,
    pub state: String,
    /// The node whose top operator this is.
    pub node: Option<NodeId>,
}

impl Flow {
    pub fn explain(&self) -> Vec<Explained> {
        let mut lines = Vec::new();
        self.explain_node(self.root(), 0, &mut lines);
        lines
    }

    /// Whether the node's rows are only those that the batch brought or changed.
    fn is_batch_sized(&self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        match &node.op {
            Op::Input(input) => input.kind != InputKind::Table,
            Op::Fragment(_) => node.inputs.iter().all(|input| self.is_batch_sized(*input)),
            Op::Compare | Op::Changes { .. } => true,
            Op::Window(_) | Op::Aggregate(_) => false,
        }
    }

    fn explain_node(&self, id: NodeId, depth: usize, lines: &mut Vec<Explained>) {
        let node = &self.nodes[id];
        let (operator, evaluation, state) = match &node.op {
            Op::Fragment(fragment) => {
                let first = lines.len();
                self.explain_plan(id, &fragment.plan, depth, lines);
                if let Some(line) = lines.get_mut(first) {
                    line.node.get_or_insert(id);
                }
                return;
            }
            Op::Input(input) => (format!("{:?}: {}", input.kind, input.name), "per batch", String::new()),
            Op::Window(extent) => (extent.to_string(), "recomputed", format!("the rows {}", kept(*extent))),
            Op::Compare => ("CHANGES".into(), "recomputed", "the rows of the previous evaluation".into()),
            Op::Changes { .. } => ("CHANGES".into(), "incremental", String::new()),
            Op::Aggregate(aggregation) => {
                let over: Vec<String> = aggregation.extents.iter().map(Extent::to_string).collect();
                let slides = aggregation.extents.iter().any(|extent| *extent != Extent::Running);
                let state = if slides { "partial aggregates per key and slide" } else { "totals per key" };
                let operator = format!("{} over {}", aggregation.description, over.join(" and "));
                (operator, "incremental", state.into())
            }
        };
        lines.push(Explained { operator: "  ".repeat(depth) + &operator, evaluation, state, node: Some(id) });
        node.inputs.iter().for_each(|input| self.explain_node(*input, depth + 1, lines));
    }

    fn explain_plan(&self, id: NodeId, plan: &LogicalPlan, depth: usize, lines: &mut Vec<Explained>) {
        let node = &self.nodes[id];
        if let Some(slot) = slot_of(plan) {
            return self.explain_node(node.inputs[slot.index], depth, lines);
        }
        let reads_state = super::inspect::any_operator(plan, |plan| {
            slot_of(plan).is_some_and(|slot| !self.is_batch_sized(node.inputs[slot.index]))
        });
        let evaluation = match (node.gives_changes, reads_state) {
            (true, _) => "incremental",
            (false, true) => "recomputed",
            (false, false) => "per batch",
        };
        let operator = format!("{}{}", "  ".repeat(depth), plan.display());
        lines.push(Explained { operator, evaluation, state: String::new(), node: None });
        let mut below: Vec<LogicalPlan> = plan.inputs().into_iter().cloned().collect();
        let listed = plan.apply_subqueries(|subquery| {
            below.push(subquery.clone());
            Ok(TreeNodeRecursion::Continue)
        });
        debug_assert!(listed.is_ok());
        below.iter().for_each(|input| self.explain_plan(id, input, depth + 1, lines));
    }
}

fn kept(extent: Extent) -> &'static str {
    if extent == Extent::Running { "since the query started" } else { "of the window" }
}

/// The slot that `plan` only renames.
fn slot_of(plan: &LogicalPlan) -> Option<&Slot> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let LogicalPlan::TableScan(scan) = projection.input.as_ref() else { return None };
    (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
}
