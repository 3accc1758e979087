//! The size that the expressions of a plan reach when it is optimised.
//!
//! Besides growing by itself, an expression is copied into each condition that reads its column and is pushed below it.
//! So the walk goes from the root down, and counts for each column how many copies the conditions above have of it.

use std::cell::OnceCell;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, DFSchema, JoinType};
use datafusion::logical_expr::utils::{merge_schema, split_conjunction};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};

use super::expression::{ExprSize, MOST_NODES};
use crate::walk::visitor;

/// An operator takes about as long to optimise as this many nodes of an expression.
const NODES_PER_OPERATOR: u64 = 25;

/// For the columns of an operator that conditions above it read: the position, and the number of copies.
type PushedColumns = Vec<(usize, u64)>;

/// What `copies` copies of `plan` count towards [`MOST_NODES`]. Counting stops once that is exceeded.
pub(super) fn excess(plan: &LogicalPlan, copies: u64) -> u64 {
    let mut total: u64 = 0;
    let mut pending = vec![(plan, PushedColumns::new())];
    while total <= MOST_NODES
        && let Some((operator, pushed)) = pending.pop()
    {
        let (own, read) = operator_excess(operator, copies, &pushed);
        total = total.saturating_add(own);
        for input in operator.inputs() {
            pending.push((input, pushed_into(input, operator, &pushed, &read)));
        }
    }
    total
}

/// The excess of one operator, and the columns of its inputs that conditions read through its expressions.
fn operator_excess(operator: &LogicalPlan, copies: u64, pushed: &PushedColumns) -> (u64, Vec<(Column, u64)>) {
    let schema = OnceCell::new();
    let schema = || schema.get_or_init(|| merge_schema(&operator.inputs()));
    let mut total = copies.saturating_sub(1).saturating_mul(NODES_PER_OPERATOR);
    if matches!(operator, LogicalPlan::Projection(_)) && has_huge_type(operator.schema()) {
        total = u64::MAX;
    }
    let mut read = Vec::new();
    let mut position = 0;
    // The visit cannot fail.
    let _ = operator.apply_expressions(|expr| {
        let in_conditions = match operator {
            LogicalPlan::Filter(_) => copies,
            LogicalPlan::Projection(_) => copies_at(pushed, position),
            LogicalPlan::Aggregate(aggregate) if position < aggregate.group_expr.len() => copies_at(pushed, position),
            _ => 0,
        };
        position += 1;
        let size = ExprSize::of(expr, &schema);
        total = total.saturating_add(size.excess(copies.max(in_conditions)));
        for (subquery, count) in size.subqueries {
            if total <= MOST_NODES {
                total = total.saturating_add(excess(subquery, copies.saturating_mul(count)));
            }
        }
        if in_conditions > 0 {
            for (column, count) in size.columns {
                read.push((column.clone(), count.saturating_mul(in_conditions)));
            }
        }
        Ok(TreeNodeRecursion::Continue)
    });
    if let LogicalPlan::Join(join) = operator {
        for condition in one_sided_conditions(join) {
            for (column, count) in ExprSize::of(condition, &schema).columns {
                read.push((column.clone(), count.saturating_mul(copies)));
            }
        }
    }
    (total, read)
}

/// The conditions of a join that can be pushed into one of its inputs, since they read only that one.
fn one_sided_conditions(join: &Join) -> Vec<&Expr> {
    let mut conditions = join.filter.as_ref().map(split_conjunction).unwrap_or_default();
    conditions.retain(|condition| {
        let columns = condition.column_refs();
        [&join.left, &join.right].iter().any(|side| columns.iter().all(|column| side.schema().has_column(column)))
    });
    conditions
}

fn copies_at(pushed: &PushedColumns, position: usize) -> u64 {
    pushed.binary_search_by_key(&position, |(position, _)| *position).map_or(0, |found| pushed[found].1)
}

/// The columns of `input` that conditions read, in order: those that `operator` passes on, and those in `read`.
fn pushed_into(
    input: &LogicalPlan,
    operator: &LogicalPlan,
    pushed: &PushedColumns,
    read: &[(Column, u64)],
) -> PushedColumns {
    let mut columns = PushedColumns::new();
    match operator {
        LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_) | LogicalPlan::Limit(_) => {}
        LogicalPlan::Join(join) if join.join_type == JoinType::Full => {}
        LogicalPlan::Join(_) | LogicalPlan::Unnest(_) => {
            for (position, copies) in pushed {
                if *position < operator.schema().fields().len() {
                    let column = Column::from(operator.schema().qualified_field(*position));
                    columns.extend(input.schema().maybe_index_of_column(&column).map(|below| (below, *copies)));
                }
            }
        }
        _ => columns.clone_from(pushed),
    }
    for (column, copies) in read {
        columns.extend(input.schema().maybe_index_of_column(column).map(|below| (below, *copies)));
    }
    columns.sort_unstable();
    let total =
        |same: &[(usize, u64)]| (same[0].0, same.iter().map(|(_, copies)| *copies).fold(0, u64::saturating_add));
    columns.chunk_by(|a, b| a.0 == b.0).map(total).collect()
}

/// Whether the types of `schema` have more than [`MOST_NODES`] parts. A struct of two copies of a column doubles them.
pub(super) fn has_huge_type(schema: &DFSchema) -> bool {
    let mut pending: Vec<&DataType> = schema.fields().iter().map(|field| field.data_type()).collect();
    let mut parts = 0;
    while let Some(data_type) = pending.pop() {
        parts += 1;
        if parts > MOST_NODES {
            return true;
        }
        match data_type {
            DataType::Struct(fields) => pending.extend(fields.iter().map(|field| field.data_type())),
            DataType::List(item)
            | DataType::LargeList(item)
            | DataType::FixedSizeList(item, _)
            | DataType::Map(item, _) => pending.push(item.data_type()),
            _ => {}
        }
    }
    false
}

/// What the operators of `plan` and of its subqueries count as. Counting stops once [`MOST_NODES`] is exceeded.
pub(super) fn operator_nodes(plan: &LogicalPlan) -> u64 {
    let mut nodes = 0;
    // The visit cannot fail.
    let _ = plan.apply_with_subqueries(visitor(|_| {
        nodes += NODES_PER_OPERATOR;
        Ok(if nodes > MOST_NODES { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    }));
    nodes
}
