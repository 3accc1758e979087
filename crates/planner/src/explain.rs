//! `EXPLAIN QUERY`: a flow as a tree of operators, each with how it is evaluated and what it keeps.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use tidemill_sql::{Extent, Merge, Passes, TableShape, When};

use crate::columns::slot_of;
use crate::{Flow, FoldKind, InputSlot, NodeId, Op};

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
        let (operator, state) = (format!("MERGE into {}", table.name), "one row per key".to_owned());
        let evaluation = if visits_all { "recomputed" } else { "incremental" };
        let mut lines = vec![Explained { operator, evaluation, state, node: Some(self.nodes.len()) }];
        self.explain_node(self.root(), 1, &mut lines);
        lines
    }

    /// Whether the node's rows are only those that the batch brought or changed.
    fn is_batch_sized(&self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        match &node.op {
            Op::Input(input) => !input.is_table(),
            Op::Fragment(_) | Op::Closure(_) => node.inputs.iter().all(|input| self.is_batch_sized(*input)),
            Op::Compare | Op::Changes { .. } | Op::WatermarkFilter(_) | Op::EventTimeWindow(_) => true,
            Op::Join(join) => join.is_lookup,
            Op::TopN(top) => top.keys == 0,
            _ => false,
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
            Op::Input(input) if self.is_batch_sized(id) => (input.to_string(), "per batch", String::new()),
            Op::Input(input) => (input.to_string(), "recomputed", String::new()),
            Op::ChangelogScan(input, _) => (input.to_string(), "incremental", String::new()),
            Op::Window(extent) => {
                let evaluation = if node.emits_changelog { "incremental" } else { "recomputed" };
                (extent.to_string(), evaluation, if node.forgets() { "" } else { kept(*extent) }.into())
            }
            Op::RetractableAggregate(tally) => {
                let keeps_values =
                    tally.folds.iter().any(|fold| fold.distinct || matches!(fold.kind, FoldKind::Min | FoldKind::Max));
                let state = if keeps_values { "totals and distinct values per key" } else { "totals per key" };
                (tally.description.clone(), "incremental", state.into())
            }
            Op::Groups(groups) => {
                let state = if groups.has_partials { "partial aggregates" } else { "the rows" };
                (
                    groups.description.clone(),
                    "incremental",
                    format!("{state} of each key, to recompute the keys that change"),
                )
            }
            Op::Join(join) => {
                let state = match (join.is_lookup, node.forgets()) {
                    (true, _) => "an index of the second input",
                    (_, true) => "an index of each input, until the watermark rules a match out",
                    _ => "an index of each input",
                };
                (join.description.clone(), "incremental", state.into())
            }
            Op::TopN(top) => {
                let state =
                    if top.append_only || top.refills() { "the first rows" } else { "the rows of each key, in order" };
                (top.description.clone(), "incremental", state.into())
            }
            Op::WatermarkFilter(gate) => {
                let name = if gate.passes == Passes::Late { "LATE" } else { "ON_TIME" };
                (name.into(), "per batch", String::new())
            }
            Op::EventTimeWindow(closing) => {
                let state = if closing.reduce.is_some() { "partial aggregates" } else { "the rows" };
                (closing.window.to_string(), "incremental", format!("{state} of the open windows"))
            }
            Op::Closure(closure) => match closure.state {
                Some(_) => (format!("{closure:?}"), "incremental", "one row per key".into()),
                None if self.is_batch_sized(id) => (format!("{closure:?}"), "per batch", String::new()),
                None => (format!("{closure:?}"), "recomputed", String::new()),
            },
            Op::Difference => ("Difference".into(), "recomputed", "the rows of the previous evaluation".into()),
            Op::Compare => ("CHANGES".into(), "recomputed", "the rows of the previous evaluation".into()),
            Op::Changes { .. } => ("CHANGES".into(), "incremental", String::new()),
            Op::Aggregate(aggregation) => {
                let over: Vec<String> = aggregation.extents.iter().map(Extent::to_string).collect();
                let slides = aggregation.extents.iter().any(|extent| *extent != Extent::Running);
                let state = if slides { "partial aggregates per key and slide" } else { "totals per key" };
                let reads_changes = self.nodes[node.inputs[0]].emits_changelog;
                let over = if reads_changes { String::new() } else { format!(" over {}", over.join(" and ")) };
                let operator = aggregation.description.clone() + &over;
                (operator, "incremental", state.into())
            }
        };
        lines.push(Explained { operator: "  ".repeat(depth) + &operator, evaluation, state, node: Some(id) });
        node.inputs.iter().for_each(|input| self.explain_node(*input, depth + 1, lines));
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

fn kept(extent: Extent) -> &'static str {
    if extent == Extent::Running { "the rows since the query started" } else { "the rows of the window" }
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
