//! Small steps for building plans by the positions of columns, whose names need not be distinct without their relations.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection};

/// An expression with no type counts as NULL here. Coercion reports what is wrong with it.
pub(super) fn type_of(expr: &Expr, schema: &DFSchema) -> DataType {
    expr.get_type(schema).unwrap_or(DataType::Null)
}

pub(super) fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub(super) fn project(input: LogicalPlan, exprs: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(input))?))
}

/// Each of `exprs` under the name that `schema` has at its position.
pub(super) fn named_as(exprs: impl IntoIterator<Item = Expr>, schema: &DFSchema) -> Vec<Expr> {
    let name = |(expr, column): (Expr, Column)| match expr.unalias() {
        Expr::Column(same) if same == column => Expr::Column(same),
        other => other.alias_qualified(column.relation, column.name),
    };
    exprs.into_iter().zip(schema.columns()).map(name).collect()
}

/// Each of `exprs` under `prefix` and its position.
pub(super) fn numbered(exprs: impl IntoIterator<Item = Expr>, prefix: &str) -> Vec<Expr> {
    exprs.into_iter().enumerate().map(|(position, expr)| expr.alias(format!("{prefix} {position}"))).collect()
}
