//! Takes back the `GROUP BY` keys that DataFusion adds on a false premise.
//!
//! Its planner adds every column that a key determines, and believes that a key stays one through
//! `unnest`. Its optimiser removes them again, but cannot once the plan is cut.

use datafusion::common::get_required_group_by_exprs_indices;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Aggregate, LogicalPlan};
use tidemill_common::Result;
use tidemill_sql::keys_of;
use tidemill_sql::walk::rewriter;

use crate::columns::{all, needs, positions, renamed};
use crate::inspect::any_operator;

pub(crate) fn without_implied_keys(plan: LogicalPlan, needed: &[bool]) -> Result<Transformed<LogicalPlan>> {
    if !any_operator(&plan, |plan| matches!(plan, LogicalPlan::Unnest(_))) {
        return Ok(Transformed::no(plan));
    }
    let operator = plan.clone();
    let kept = kept_columns(&plan, needed);
    let below = |input: LogicalPlan| Ok(without_implied_keys(input.clone(), &needs(&operator, needed, &input))?);
    let inside = |subquery: LogicalPlan| Ok(without_implied_keys(subquery.clone(), &all(&subquery))?);
    let plan = plan.map_subqueries(rewriter(inside))?;
    let plan = plan.transform_data(|plan| plan.map_children(rewriter(below)))?;
    let (LogicalPlan::Aggregate(aggregate), Some(kept)) = (&plan.data, kept) else { return Ok(plan) };
    let keys = keys_of(aggregate).into_iter().flatten().zip(&kept).filter(|(_, is_kept)| **is_kept).map(|(key, _)| key);
    let fewer = Aggregate::try_new(aggregate.input.clone(), keys.collect(), aggregate.aggr_expr.clone())?;
    renamed(LogicalPlan::Aggregate(fewer), &positions(&kept, 0), &aggregate.schema).map(Transformed::yes)
}

/// For an aggregate with keys that others imply and nothing reads, which of its columns stay.
fn kept_columns(plan: &LogicalPlan, needed: &[bool]) -> Option<Vec<bool>> {
    let LogicalPlan::Aggregate(aggregate) = plan else { return None };
    let names: Vec<String> = keys_of(aggregate)?.iter().map(|key| key.schema_name().to_string()).collect();
    let required = get_required_group_by_exprs_indices(aggregate.input.schema(), &names)?;
    let is_kept =
        |(column, is_needed): (usize, &bool)| *is_needed || column >= names.len() || required.contains(&column);
    Some(needed.iter().enumerate().map(is_kept).collect::<Vec<_>>()).filter(|kept| kept.contains(&false))
}
