//! Small steps for building plans by the positions of columns, whose names need not be distinct without their
//! relations.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Projection};
use datafusion::optimizer::analyzer::type_coercion::coerce_union_schema;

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

/// `plan` with the types that its inputs and expressions have now.
pub(super) fn refreshed(plan: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Union(mut union) = plan else { return plan.recompute_schema() };
    // Coercion reports branches that do not fit.
    let Ok(common) = coerce_union_schema(&union.inputs) else { return Ok(LogicalPlan::Union(union)) };
    let mut fields = Vec::new();
    for ((owner, field), common) in union.schema.iter().zip(common.fields()) {
        let field = field.as_ref().clone().with_data_type(common.data_type().clone());
        fields.push((owner.cloned(), Arc::new(field.with_nullable(common.is_nullable()))));
    }
    union.schema = Arc::new(DFSchema::new_with_metadata(fields, union.schema.metadata().clone())?);
    Ok(LogicalPlan::Union(union))
}
