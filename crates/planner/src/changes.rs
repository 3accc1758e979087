//! Compiles a relation into nodes that emit its changelog.
//!
//! A relation is *maintained* if it is incrementally maintained: its changelog costs only what changed. Any other
//! relation can have a changelog too, by comparing its rows with those it had before.

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::LogicalPlan;
use tidemill_common::Result;
use tidemill_sql::walk::rewriter;
use tidemill_sql::{Extent, Input, Period, Temporal, TemporalKind};

use crate::branches::{UnionBranch, below_row_wise, branches, is_transparent};
use crate::columns::{all, needs, pick, positions, renamed, with_input};
use crate::compile::Built;
use crate::inspect::{is_row_wise, is_self_contained, keeps_rows_apart};
use crate::{ChangelogScanSpec, ChangesSpec, Compiler, NodeId, Op, Rules};

impl Compiler {
    pub(crate) fn is_maintained(&self, plan: &LogicalPlan) -> bool {
        match (plan, Input::of(plan), Temporal::of(plan)) {
            _ if self.rules == Rules::Plain => false,
            (_, Some(input), _) => input.is_maintained,
            (_, _, Some(temporal)) => matches!(temporal.kind, TemporalKind::Window(_) | TemporalKind::Top(_)),
            _ if is_transparent(plan) => self.is_maintained(plan.inputs()[0]),
            (LogicalPlan::Union(union), ..) => {
                union.inputs.iter().any(|input| self.is_maintained(input)) && is_self_contained(plan)
            }
            _ => self.has_maintaining_rule(plan),
        }
    }

    /// Whether a query's result is published as a changelog. It is not if it has only the rows of windows, which cost
    /// nothing to publish whole, or if it is sorted, since a changelog has no order.
    pub(crate) fn is_published_by_changes(&self, plan: &LogicalPlan) -> bool {
        let branches = branches(plan);
        let is_materialized =
            |branch: &UnionBranch<'_>| branch.extent == Extent::Batch && self.is_maintained(branch.source);
        let is_sorted = |branch: &UnionBranch<'_>| matches!(branch.source, LogicalPlan::Sort(_));
        branches.iter().any(is_materialized) && !branches.iter().any(is_sorted) && self.is_maintained(plan)
    }

    /// The rows that enter a branch, in the columns of its union, and how often they do.
    pub(crate) fn entering(&self, branch: &UnionBranch<'_>, period: Period) -> Result<(LogicalPlan, Period)> {
        let (mut plan, period) = match Temporal::of(branch.source) {
            Some(window) if branch.extent != Extent::Batch => (window.input.clone(), self.periods(window, period)?.1),
            _ => (branch.source.clone(), period),
        };
        for operator in branch.above.iter().rev() {
            plan = match operator {
                LogicalPlan::Union(union) => renamed(plan, &positions(&all(operator), 0), &union.schema)?,
                _ => with_input(operator, plan)?,
            };
        }
        Ok((plan, period))
    }

    /// Keeps the rows of `entering` for the extent of `branch`, and reports their changes.
    pub(crate) fn window(&mut self, branch: &UnionBranch<'_>, entering: NodeId, period: Period) -> Result<NodeId> {
        let period = match Temporal::of(branch.source) {
            Some(window) => self.periods(window, period)?.0,
            None => period,
        };
        let node = self.add(Op::Window(branch.extent), vec![entering], self.nodes[entering].schema.clone(), period);
        Ok(self.as_changelog(node))
    }

    fn as_changelog(&mut self, node: NodeId) -> NodeId {
        self.nodes[node].emits_changelog = true;
        node
    }

    /// A node that reports the changes of `plan`.
    pub(crate) fn changes(&mut self, plan: LogicalPlan, period: Period) -> Result<NodeId> {
        let mut inputs = Vec::new();
        let plan = self.cut_changes(&plan, &all(&plan), period, &mut inputs)?;
        let node = self.add_fragment(plan, inputs, period);
        Ok(self.as_changelog(node))
    }

    /// Leaves only operators that can run on deleted and on inserted rows alike.
    fn cut_changes(
        &mut self,
        plan: &LogicalPlan,
        needed: &[bool],
        period: Period,
        inputs: &mut Vec<NodeId>,
    ) -> Result<LogicalPlan> {
        let picked = |node: NodeId| Built { node, columns: positions(needed, 0) };
        let is_windowed = Temporal::of(below_row_wise(plan)).is_some_and(|t| matches!(t.kind, TemporalKind::Window(_)));
        let built = if !self.is_maintained(plan) {
            let rows = self.fragment(pick(plan.clone(), needed)?, period)?;
            picked(self.add(Op::Difference, vec![rows], self.nodes[rows].schema.clone(), period))
        } else if let ([branch], true) = (&branches(plan)[..], is_windowed) {
            let (rows, inner) = self.entering(branch, period)?;
            let rows = self.fragment(pick(rows, needed)?, inner)?;
            picked(self.window(branch, rows, period)?)
        } else if let LogicalPlan::Sort(sort) = plan {
            return self.cut_changes(&sort.input, needed, period, inputs);
        } else if let Some(input) = Input::of(plan) {
            Built::whole(self.changelog_scan(input, false, period), needed.len())
        } else if let Some(built) = self.boundary(plan, needed, period)? {
            built
        } else {
            let cut = |input: LogicalPlan| {
                Ok(Transformed::yes(self.cut_changes(&input, &needs(plan, needed, &input), period, inputs)?))
            };
            return Ok(plan.clone().map_children(rewriter(cut))?.data);
        };
        self.as_changelog(built.node);
        self.slot(&built, plan.schema(), inputs)
    }

    fn changelog_scan(&mut self, input: &Input, reports_expiry: bool, period: Period) -> NodeId {
        let op = Op::ChangelogScan(ChangelogScanSpec { input: input.clone(), reports_expiry });
        let node = self.add(op, Vec::new(), input.numbered(), input.period.unwrap_or(period));
        self.as_changelog(node)
    }

    /// The operator for `CHANGES` of `plan`, and its input.
    pub(crate) fn reported_changes(&mut self, plan: &LogicalPlan, period: Period) -> Result<(Op, NodeId)> {
        let mut source = plan;
        let table = below_row_wise(plan);
        while is_row_wise(source) && keeps_rows_apart(source) {
            source = source.inputs()[0];
        }
        // Only the table knows which rows expired, so both evaluators ask it.
        if let Some(input) = Input::of(table).filter(|input| input.is_table()) {
            let changes = Built::whole(self.changelog_scan(input, true, period), all(table).len());
            let mut inputs = Vec::new();
            let rows = self.slot(&changes, table.schema(), &mut inputs)?;
            let rows = branches(plan)
                .iter()
                .flat_map(|branch| branch.above.iter().rev())
                .try_fold(rows, |rows, operator| with_input(operator, rows))?;
            let node = self.add_fragment(rows, inputs, period);
            return Ok((Op::Changes(ChangesSpec { cancel: Input::of(source).is_none() }), self.as_changelog(node)));
        }
        if !self.is_maintained(plan) {
            return Ok((Op::Compare, self.rows(plan, period)?));
        }
        let node = self.changes(plan.clone(), period)?;
        // An aggregate reports only the keys whose values differ.
        Ok((Op::Changes(ChangesSpec { cancel: !matches!(source, LogicalPlan::Aggregate(_)) }), node))
    }
}
