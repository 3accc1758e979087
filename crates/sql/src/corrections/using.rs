//! Gives the key of a `USING` or `NATURAL` join the value of whichever side has one.
//!
//! DataFusion keeps both sides' columns. A bare name means the first of them, and `*` shows the one whose relation's
//! name sorts first. So the merged key is one more column, which is first in both ways. In a left join it follows the
//! left key, which has the same value and so stays what a bare name means. DataFusion learns which columns
//! are one key only from the `USING` joins in a plan, so a join with no other purpose lists them, until planning ends.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result, TableReference};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::logical_expr::{EmptyRelation, Expr, Join, LogicalPlan};

use super::columns::{columns, project};
use crate::walk::rewriter;

pub(super) fn with_merged_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Join(join) = &plan else { return Ok(plan) };
    let has_both_sides = matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full);
    if join.join_constraint != JoinConstraint::Using || !has_both_sides || is_hint(join) {
        return Ok(plan);
    }
    let keys: Vec<(&Column, &Column)> =
        join.on.iter().filter_map(|(left, right)| Some((left.try_as_col()?, right.try_as_col()?))).collect();
    let mut merged = Vec::new();
    for (left, right) in &keys {
        let shown = |side: &LogicalPlan| side.schema().columns_with_unqualified_name(&left.name).into_iter().min();
        let value = match join.join_type {
            JoinType::Left if shown(&join.right) < shown(&join.left) => Expr::Column((*left).clone()),
            JoinType::Right => Expr::Column((*right).clone()),
            JoinType::Full => coalesce(vec![Expr::Column((*left).clone()), Expr::Column((*right).clone())]),
            _ => continue,
        };
        let owner = |key: &Column| key.relation.as_ref().map(ToString::to_string).unwrap_or_default();
        let relation = TableReference::bare(format!("({}, {})", owner(left), owner(right)));
        merged.push(((*left).clone(), value.alias_qualified(Some(relation), &left.name)));
    }
    let names: Vec<String> = keys.iter().map(|(left, _)| left.name.clone()).collect();
    if merged.is_empty() {
        return Ok(with_hint(plan, &names));
    }
    let mut exprs = columns(&plan);
    for (left, key) in merged.into_iter().rev() {
        let place = match exprs.iter().position(|expr| expr.try_as_col() == Some(&left)) {
            Some(left_place) if join.join_type == JoinType::Left => left_place + 1,
            _ => 0,
        };
        exprs.insert(place, key);
    }
    Ok(with_hint(project(plan, exprs)?, &names))
}

fn with_hint(plan: LogicalPlan, names: &[String]) -> LogicalPlan {
    let mut on = Vec::new();
    for name in names {
        let same = plan.schema().columns_with_unqualified_name(name);
        on.extend(same.windows(2).map(|pair| (Expr::Column(pair[0].clone()), Expr::Column(pair[1].clone()))));
    }
    let one_row = EmptyRelation { produce_one_row: true, schema: Arc::new(DFSchema::empty()) };
    LogicalPlan::Join(Join {
        schema: Arc::clone(plan.schema()),
        left: Arc::new(plan),
        right: Arc::new(LogicalPlan::EmptyRelation(one_row)),
        on,
        filter: None,
        join_type: JoinType::Inner,
        join_constraint: JoinConstraint::Using,
        null_equality: NullEquality::NullEqualsNothing,
        null_aware: false,
    })
}

fn is_hint(join: &Join) -> bool {
    join.join_constraint == JoinConstraint::Using && join.right.schema().fields().is_empty()
}

pub(super) fn without_hint(plan: LogicalPlan) -> LogicalPlan {
    match plan {
        LogicalPlan::Join(join) if is_hint(&join) => Arc::unwrap_or_clone(join.left),
        other => other,
    }
}

/// `condition` with each bare name of a key as the column that it means. Each of `keys` has the columns of one join's
/// keys.
pub(super) fn with_keys_resolved(condition: Expr, schema: &DFSchema, keys: &[HashSet<Column>]) -> Result<Expr> {
    let resolve = |part: Expr| {
        let resolved =
            part.try_as_col().map(|name| name.clone().normalize_with_schemas_and_ambiguity_check(&[&[schema]], keys));
        Ok(match resolved {
            Some(Ok(column)) => Transformed::yes(Expr::Column(column)),
            _ => Transformed::no(part),
        })
    };
    condition.transform_up(rewriter(resolve)).data()
}
