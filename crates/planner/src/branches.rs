//! Looks through the row-wise operators and unions of a plan, at the relations that its rows come from.

use datafusion::logical_expr::LogicalPlan;
use tidemill_sql::{Extent, Input, Temporal, TemporalKind, keys_of, passes};

use crate::columns::all;
use crate::inspect::is_row_wise;

/// One branch of a union, as the rows that enter it and how long they stay.
pub(crate) struct UnionBranch<'a> {
    /// The operators above `source`, from the top down. Each treats rows one by one, or is a union.
    pub above: Vec<&'a LogicalPlan>,
    pub source: &'a LogicalPlan,
    pub extent: Extent,
}

/// Rows have no order inside a relation, so a sort with no limit changes nothing about them.
pub(crate) fn is_transparent(plan: &LogicalPlan) -> bool {
    is_row_wise(plan) || matches!(plan, LogicalPlan::Sort(sort) if sort.fetch.is_none())
}

pub(crate) fn below_row_wise(mut plan: &LogicalPlan) -> &LogicalPlan {
    while is_row_wise(plan) {
        plan = plan.inputs()[0];
    }
    plan
}

pub(crate) fn branches(plan: &LogicalPlan) -> Vec<UnionBranch<'_>> {
    if let Some(Temporal { kind: TemporalKind::Window(extent), .. }) = Temporal::of(plan) {
        return vec![UnionBranch { above: Vec::new(), source: plan, extent: *extent }];
    }
    if !is_row_wise(plan) && !matches!(plan, LogicalPlan::Union(_)) {
        return vec![UnionBranch { above: Vec::new(), source: plan, extent: Extent::Batch }];
    }
    let mut branches: Vec<UnionBranch<'_>> = plan.inputs().into_iter().flat_map(branches).collect();
    branches.iter_mut().for_each(|branch| branch.above.insert(0, plan));
    branches
}

/// Columns in which no two rows of `plan` agree.
pub(crate) fn unique_key(plan: &LogicalPlan) -> Option<Vec<usize>> {
    let key: Vec<usize> = match (plan, Input::of(plan), Temporal::of(plan)) {
        // A query's key may change when it is replaced.
        (_, Some(input), _) if !input.is_table() => return None,
        (_, Some(input), _) => input.key.clone()?,
        (_, _, Some(Temporal { kind: TemporalKind::Top(top), input, .. })) if top.fetch == 1 => {
            let position =
                |key: &datafusion::logical_expr::Expr| input.schema().maybe_index_of_column(key.try_as_col()?);
            top.keys.iter().map(position).collect::<Option<_>>()?
        }
        (LogicalPlan::Aggregate(aggregate), ..) => (0..keys_of(aggregate)?.len()).collect(),
        _ if is_transparent(plan) && !matches!(plan, LogicalPlan::Unnest(_)) => {
            let copy =
                |below: usize| (0..all(plan).len()).find(|index| passes(plan, *index).is_some_and(|p| p.1 == below));
            unique_key(plan.inputs()[0])?.into_iter().map(copy).collect::<Option<_>>()?
        }
        _ => return None,
    };
    Some(key).filter(|key| !key.is_empty())
}
