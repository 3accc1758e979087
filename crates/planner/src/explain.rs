//! `EXPLAIN QUERY`: a flow as a tree of operators, each with how it is evaluated and what it keeps.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use tidemill_sql::{Merge, TableShape, When};

use crate::columns::slot_of;
use crate::kinds::contract::Explanation;
use crate::{Flow, InputSlot, NodeId};

/// One line of the output.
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

    /// The same for the source of a `MERGE`, whose metrics follow those of the last node.
    pub fn explain_merge(&self, merge: &Merge, table: &TableShape) -> Vec<Explained> {
        let visits_all = merge.clauses.iter().any(|clause| clause.when == When::NotInSource);
        let operator = format!("MERGE into {}", table.name);
        let state = "one row per key".to_owned();
        let evaluation = if visits_all { "recomputed" } else { "incremental" };
        let mut lines = vec![Explained { operator, evaluation, state, node: Some(self.nodes.len()) }];
        self.explain_node(self.root(), 1, &mut lines);
        lines
    }

    /// Whether the node's rows are only those that the batch brought or changed.
    fn is_batch_sized(&self, id: NodeId) -> bool {
        self.ask(id, |kind, _| kind.is_batch_sized())
    }

    fn explain_node(&self, id: NodeId, depth: usize, lines: &mut Vec<Explained>) {
        let node = &self.nodes[id];
        match node.op.kind().explain(&self.view(id), self.is_batch_sized(id)) {
            Explanation::Plan(plan) => {
                let first = lines.len();
                self.explain_plan(id, plan, depth, lines);
                if let Some(line) = lines.get_mut(first) {
                    line.node.get_or_insert(id);
                }
            }
            Explanation::Line { operator, evaluation, state } => {
                lines.push(Explained { operator: "  ".repeat(depth) + &operator, evaluation, state, node: Some(id) });
                for input in &node.inputs {
                    self.explain_node(*input, depth + 1, lines);
                }
            }
        }
    }

    fn explain_plan(&self, id: NodeId, plan: &LogicalPlan, depth: usize, lines: &mut Vec<Explained>) {
        let node = &self.nodes[id];
        if let Some(slot) = only_slot(plan) {
            return self.explain_node(node.inputs[slot.index], depth, lines);
        }
        let reads_state = super::inspect::any_operator(plan, |plan| {
            slot_of(plan).is_some_and(|slot| !self.is_batch_sized(node.inputs[slot.index]))
        });
        let evaluation = match (node.emits_changelog, reads_state) {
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

/// The slot that `plan` reads, if all it does is choose columns for the next node or rename them.
fn only_slot(plan: &LogicalPlan) -> Option<&InputSlot> {
    let LogicalPlan::Projection(projection) = plan else { return slot_of(plan) };
    let is_numbered = plan.schema().fields().first().is_some_and(|field| field.name() == "#0");
    let is_copy = |index: usize| tidemill_sql::passes(plan, index).is_some();
    match slot_of(&projection.input) {
        None if is_numbered && (0..projection.expr.len()).all(is_copy) => only_slot(&projection.input),
        slot => slot,
    }
}
