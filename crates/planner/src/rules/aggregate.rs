//! The rules for an aggregate of a maintained relation, from the one that keeps least to the one
//! that keeps most.
//!
//! Row-wise operators between the aggregate and its windows move below the windows, so they see
//! each row once. Each window is a *branch*; a union has several.

use std::sync::Arc;

use datafusion::common::DFSchema;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, lit};
use tidemill_common::Result;
use tidemill_sql::{Dialect, Extent, Period, keys_of};
use xxhash_rust::xxh3::xxh3_64;

use super::folds::{Folds, decompose};
use crate::branches::{UnionBranch, branches};
use crate::columns::{column, columns, needs, numbered, positions, project, renamed, scan};
use crate::inspect::{fingerprint, has_lasting_order, is_self_contained};
use crate::partial::Partials;
use crate::{
    AggregateOutput, Aggregation, Compiler, Fragment, GroupsSpec, NodeId, Op, PaneAggregateSpec,
    RetractableAggregateSpec,
};

pub(super) enum Method<'a> {
    /// Folds for each key and slide.
    Panes(Folds<'a>, Vec<AggregateOutput>),
    /// Folds for each key, which take changes.
    Totals(Folds<'a>, Vec<AggregateOutput>),
    /// DataFusion's partial aggregates for each key and batch, merged for the keys that changed.
    Partials(Partials),
    /// The rows, aggregated again for the keys that changed.
    Rows(Vec<Expr>),
}

/// `aggregate` with its calls in the order of their text, so that the order of a SELECT list does not
/// shape its state, and where each of its columns has gone. A call that nothing reads goes, as it could fail.
pub(super) fn in_fixed_order(
    aggregate: &Aggregate,
    needed: &[bool],
    dialect: Dialect,
) -> Result<(Aggregate, Vec<Option<usize>>)> {
    let calls = &aggregate.aggr_expr;
    let schema = &aggregate.schema;
    let width = schema.fields().len();
    let keys = width - calls.len();
    let mut order: Vec<usize> = (0..width).collect();
    if dialect.has_corrections() {
        order.retain(|column| *column < keys || needed[*column]);
    }
    if order.is_empty() {
        // The one row is still needed, and an aggregate must have a column.
        let count = Aggregate::try_new(Arc::clone(&aggregate.input), Vec::new(), vec![count(lit(1_i64))])?;
        return Ok((count, vec![None; width]));
    }
    order[keys..].sort_by_cached_key(|column| calls[column - keys].clone().unalias_nested().data.to_string());
    let fields = order
        .iter()
        .map(|column| schema.qualified_field(*column))
        .map(|(owner, field)| (owner.cloned(), Arc::clone(field)));
    let schema = Arc::new(DFSchema::new_with_metadata(fields.collect(), Default::default())?);
    let calls = order[keys..].iter().map(|column| calls[column - keys].clone()).collect();
    let sorted =
        Aggregate::try_new_with_schema(Arc::clone(&aggregate.input), aggregate.group_expr.clone(), calls, schema)?;
    Ok((sorted, (0..width).map(|column| order.iter().position(|from| *from == column)).collect()))
}

impl Compiler {
    pub(super) fn method<'a>(&self, aggregate: &'a Aggregate) -> Option<Method<'a>> {
        let keys = keys_of(aggregate)?;
        if !self.is_maintained(&aggregate.input) || !is_self_contained(&aggregate.input) {
            return None;
        }
        let branches = branches(&aggregate.input);
        let is_window = |branch: &UnionBranch<'_>| branch.extent != Extent::Batch;
        if let Some((folds, outputs)) = decompose(aggregate) {
            let has_panes = branches.iter().any(is_window)
                && branches.iter().all(|branch| is_window(branch) || !self.is_maintained(branch.source));
            let is_distinct = folds.folds.iter().any(|fold| fold.distinct);
            return Some(if has_panes && !is_distinct {
                Method::Panes(folds, outputs)
            } else {
                Method::Totals(folds, outputs)
            });
        }
        let partials = Partials::new(keys.clone(), &aggregate.aggr_expr, aggregate.input.schema(), false);
        match partials {
            Some(partials) if branches.iter().all(is_window) => Some(Method::Partials(partials)),
            // With one group, recomputing what changed is recomputing everything.
            _ => (!keys.is_empty()).then_some(Method::Rows(keys)),
        }
    }

    pub(super) fn aggregate(&mut self, aggregate: &Aggregate, period: Period) -> Result<Option<NodeId>> {
        let Some(method) = self.method(aggregate) else { return Ok(None) };
        let plan = LogicalPlan::Aggregate(aggregate.clone());
        let schema = numbered(plan.schema());
        let description = plan.display().to_string();
        let keys = schema.fields().len() - aggregate.aggr_expr.len();
        let groups = |recompute, reduce: Option<LogicalPlan>, has_partials| {
            let recompute = Fragment::new(recompute);
            let reduce = reduce.map(Fragment::new);
            Op::Groups(GroupsSpec { keys, recompute, reduce, has_partials, description: description.clone() })
        };
        let folded = |folds: Folds<'_>, outputs, extents, is_unordered| Aggregation {
            keys,
            folds: folds.folds,
            outputs,
            extents,
            is_unordered,
            description: description.clone(),
        };
        let branches = branches(&aggregate.input);
        let mut inputs = Vec::new();
        let op = match method {
            Method::Panes(folds, outputs) => {
                let mut is_unordered = false;
                for branch in &branches {
                    let (rows, period) = self.entering(branch, period)?;
                    is_unordered |= !has_lasting_order(&rows);
                    inputs.push(self.fragment(project(rows, folds.columns.clone())?, period)?);
                }
                let extents = branches.iter().map(|branch| branch.extent).collect();
                Op::Aggregate(PaneAggregateSpec(folded(folds, outputs, extents, is_unordered)))
            }
            Method::Totals(folds, outputs) => {
                inputs.push(self.changes(project(aggregate.input.as_ref().clone(), folds.columns.clone())?, period)?);
                if self.nodes[inputs[0]].append_only && !folds.folds.iter().any(|fold| fold.distinct) {
                    Op::Aggregate(PaneAggregateSpec(folded(folds, outputs, vec![Extent::Running], true)))
                } else {
                    Op::RetractableAggregate(RetractableAggregateSpec(folded(folds, outputs, Vec::new(), true)))
                }
            }
            Method::Partials(partials) => {
                for branch in &branches {
                    let (rows, inner) = self.entering(branch, period)?;
                    let entering = self.fragment(partials.start(rows, &[])?, inner)?;
                    inputs.push(self.window(branch, entering, period)?);
                }
                let kept = scan(0, &self.nodes[inputs[0]].schema)?;
                let never_leave = branches.iter().all(|branch| branch.extent == Extent::Running);
                let reduce = never_leave.then(|| partials.reduce(kept.clone(), &[])).transpose()?;
                let keys = (0..keys).map(|key| column(kept.schema(), key)).collect();
                groups(partials.finish(kept, keys)?, reduce, true)
            }
            Method::Rows(key_exprs) => {
                let input = &aggregate.input;
                let needed = needs(&plan, &[], &aggregate.input);
                let kept = [key_exprs, columns(input.schema(), &needed)].concat();
                let kept = if kept.len() > keys { kept } else { [kept, vec![lit(true)]].concat() };
                inputs.push(self.changes(project(input.as_ref().clone(), kept)?, period)?);
                let rows = renamed(scan(0, &self.nodes[inputs[0]].schema)?, &positions(&needed, keys), input.schema())?;
                let mut aggregate = aggregate.clone();
                aggregate.input = Arc::new(rows);
                groups(LogicalPlan::Aggregate(aggregate), None, false)
            }
        };
        let has_folds = matches!(op, Op::Aggregate(_) | Op::RetractableAggregate(_));
        let identity = format!(
            "{:?} {period:?} {}",
            aggregate.group_expr.iter().map(Expr::to_string).collect::<Vec<_>>(),
            fingerprint(&aggregate.input)
        );
        let node = self.add(op, inputs, schema, period);
        if has_folds {
            self.nodes[node].identity = xxh3_64(identity.as_bytes());
        }
        Ok(Some(node))
    }
}
