//! Where a column of one relation meets a column of another, keeps decimals and floats apart as [`harmonize`] does
//! within an expression: in the branches of a union, the keys of a join, and a comparison with a subquery.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery, Union, cast};

use super::columns::{columns, named_as, project, type_of};
use super::decimals::{exactly, harmonize};

pub(super) fn in_operator(mut plan: LogicalPlan) -> Result<LogicalPlan> {
    match &mut plan {
        LogicalPlan::Union(union) => {
            for column in 0..union.schema.fields().len() {
                in_union(union, column)?;
            }
        }
        LogicalPlan::Join(join) => {
            let schema = merge_schema(&[&join.left, &join.right]);
            for (left, right) in &mut join.on {
                harmonize(vec![left, right], &schema);
            }
        }
        _ => {}
    }
    Ok(plan)
}

/// `value` is compared with each row of `subquery`.
pub(super) fn in_comparison(value: &mut Expr, subquery: &mut Subquery, schema: &DFSchema) -> Result<()> {
    let rows = subquery.subquery.as_ref();
    if rows.schema().fields().len() != 1 {
        return Ok(());
    }
    let own = type_of(value, schema);
    if own.is_decimal() && column_type(rows, 0).is_floating() {
        *value = cast(std::mem::take(value), DataType::Float64);
    } else if own.is_floating() && column_type(rows, 0).is_decimal() {
        subquery.subquery = Arc::new(with_double(rows, 0)?);
    }
    Ok(())
}

fn in_union(union: &mut Union, column: usize) -> Result<()> {
    let types: Vec<DataType> = union.inputs.iter().map(|branch| column_type(branch, column)).collect();
    if !types.iter().any(DataType::is_decimal) || !types.iter().any(DataType::is_floating) {
        return Ok(());
    }
    let mut exact = Vec::new();
    for (branch, of) in union.inputs.iter().zip(&types) {
        if of.is_floating() {
            exact.push(with_exact_literal(branch, column)?.map(Arc::new));
        } else {
            exact.push(Some(Arc::clone(branch)));
        }
    }
    if let Some(branches) = exact.into_iter().collect() {
        union.inputs = branches;
        return Ok(());
    }
    for (branch, of) in union.inputs.iter_mut().zip(&types) {
        if of.is_decimal() {
            *branch = Arc::new(with_double(branch, column)?);
        }
    }
    Ok(())
}

fn column_type(plan: &LogicalPlan, column: usize) -> DataType {
    plan.schema().fields().get(column).map_or(DataType::Null, |field| field.data_type().clone())
}

fn with_double(plan: &LogicalPlan, column: usize) -> Result<LogicalPlan> {
    let mut exprs = columns(plan);
    exprs[column] = cast(std::mem::take(&mut exprs[column]), DataType::Float64);
    project(plan.clone(), named_as(exprs, plan.schema()))
}

/// `None` unless only literals make the column a float.
fn with_exact_literal(plan: &LogicalPlan, column: usize) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Projection(projection) = plan else { return Ok(None) };
    let mut exprs = projection.expr.clone();
    let written = std::mem::take(&mut exprs[column]).unalias_nested().data;
    let Some(exact) = exactly(&written, projection.input.schema()) else { return Ok(None) };
    exprs[column] = exact;
    project(projection.input.as_ref().clone(), named_as(exprs, plan.schema())).map(Some)
}
