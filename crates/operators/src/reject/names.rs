//! The user's names for the columns of a physical plan. Between nodes, columns go by position, and
//! the optimiser folds away the projections that name them.

use std::sync::Arc;

use datafusion::common::{JoinSide, JoinType};
use datafusion::logical_expr::{Expr, Projection};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::{ColumnIndex, build_join_schema};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;

use super::text::expression_text;
use crate::scan::SlotScan;

pub(super) type ExecutionPlanRef = Arc<dyn ExecutionPlan>;

/// The names that `projection` gives to the columns of the slot that it reads. The others keep their own.
pub(crate) fn slot_names(projection: &Projection) -> Vec<String> {
    let schema = projection.input.schema();
    let mut names: Vec<String> = schema.fields().iter().map(|field| field.name().clone()).collect();
    for expr in &projection.expr {
        if let Expr::Alias(alias) = expr
            && let Some(index) = alias.expr.try_as_col().and_then(|column| schema.maybe_index_of_column(column))
        {
            names[index].clone_from(&alias.name);
        }
    }
    names
}

fn picked(names: &[String], columns: Option<&[usize]>) -> Vec<String> {
    match columns {
        Some(columns) => columns.iter().filter_map(|column| names.get(*column).cloned()).collect(),
        None => names.to_vec(),
    }
}

/// The names of `columns`, which come from the two inputs of `join`.
pub(super) fn pair_names(join: &ExecutionPlanRef, columns: &[ColumnIndex]) -> Vec<String> {
    let sides: Vec<Vec<String>> = join.children().into_iter().map(names_of).collect();
    let name = |column: &ColumnIndex| match column.side {
        JoinSide::Left => sides.first()?.get(column.index).cloned(),
        JoinSide::Right => sides.get(1)?.get(column.index).cloned(),
        JoinSide::None => None,
    };
    columns.iter().map(|column| name(column).unwrap_or_else(|| "mark".to_owned())).collect()
}

fn join_names(join: &ExecutionPlanRef, kind: &JoinType, projection: Option<&[usize]>) -> Vec<String> {
    let [left, right] = join.children()[..] else { return Vec::new() };
    let (_, columns) = build_join_schema(&left.schema(), &right.schema(), kind);
    picked(&pair_names(join, &columns), projection)
}

/// The name of a column that is computed by `expr`, and called `own` in the plan.
fn computed(expr: &Arc<dyn PhysicalExpr>, own: &str, input: &[String]) -> String {
    let is_copy = expr.downcast_ref::<Column>().is_some();
    let is_generated = own.starts_with('#') || own.starts_with("__common_expr");
    if is_copy || is_generated { expression_text(expr, input) } else { own.to_owned() }
}

/// One name for each column of `plan`.
pub(super) fn names_of(plan: &ExecutionPlanRef) -> Vec<String> {
    let mut own: Vec<String> = plan.schema().fields().iter().map(|field| field.name().clone()).collect();
    let input = || plan.children().first().map(|input| names_of(input)).unwrap_or_default();
    let known = if let Some(scan) = plan.downcast_ref::<SlotScan>() {
        picked(&scan.table.names, Some(&scan.projection))
    } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let input = input();
        projection.expr().iter().map(|column| computed(&column.expr, &column.alias, &input)).collect()
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        picked(&input(), filter.projection().as_deref())
    } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
        let input = input();
        aggregate.group_expr().expr().iter().map(|(key, name)| computed(key, name, &input)).collect()
    } else if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        join_names(plan, join.join_type(), join.projection.as_deref())
    } else if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        join_names(plan, join.join_type(), join.projection().as_deref())
    } else {
        // The other operators give their inputs' columns first, wherever the names say so.
        let mut known = Vec::new();
        for input in plan.children() {
            for (field, name) in input.schema().fields().iter().zip(names_of(input)) {
                let place = own.get(known.len());
                known.extend(place.map(|own| if own == field.name() { name } else { own.clone() }));
            }
        }
        known
    };
    for (own, known) in own.iter_mut().zip(known) {
        *own = known;
    }
    own
}
