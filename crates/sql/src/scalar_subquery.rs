//! Lets a scalar subquery be NULL.
//!
//! DataFusion takes one over a column such as `count(*)` to be never NULL, and fails when it has no
//! row. On streams that is every empty batch.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::functions::expr_fn::nullif;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Subquery, lit};

use crate::walk::rewriter;

/// The schemas above a changed subquery are stale until the plan is analysed.
pub(crate) fn make_nullable(plan: LogicalPlan) -> Result<LogicalPlan> {
    let in_expression = |expr: Expr| expr.transform_up(rewriter(loosen));
    let in_operator = |operator: LogicalPlan| operator.map_expressions(rewriter(in_expression));
    plan.transform_up_with_subqueries(rewriter(in_operator)).data()
}

fn loosen(expr: Expr) -> Result<Transformed<Expr>> {
    let Expr::ScalarSubquery(scalar) = &expr else { return Ok(Transformed::no(expr)) };
    let schema = scalar.subquery.schema();
    let [field] = &schema.fields()[..] else { return Ok(Transformed::no(expr)) };
    // A correlated one becomes an outer join, which has NULLs already. `nullif` takes no nested type.
    if field.is_nullable() || field.data_type().is_nested() || !scalar.outer_ref_columns.is_empty() {
        return Ok(Transformed::no(expr));
    }
    let column = Expr::Column(Column::from(schema.qualified_field(0)));
    let same = nullif(column, lit(ScalarValue::try_from(field.data_type())?)).alias(field.name());
    let subquery = Arc::new(LogicalPlan::Projection(Projection::try_new(vec![same], Arc::clone(&scalar.subquery))?));
    Ok(Transformed::yes(Expr::ScalarSubquery(Subquery { subquery, ..scalar.clone() })))
}
