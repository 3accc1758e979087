//! Subqueries in expressions: a negated `IN` keeps SQL's logic for NULL, and a correlated subquery that DataFusion
//! cannot run becomes a lateral join.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, JoinType, Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::{bool_or, count};
use datafusion::logical_expr::expr::{InSubquery, SetComparison, SetQuantifier};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, exists, lit,
    scalar_subquery, when,
};

use super::columns::{columns, named_as, project};
use super::lateral::{Lateral, outer_columns, suits_datafusion};
use crate::has_subquery;
use crate::walk::rewriter;

/// DataFusion runs `IN` as a join that says true or false. That is wrong where unknown is not as good as false, except
/// for a plain `NOT IN` with no outer columns, which has a join of its own.
pub(super) fn with_null_logic(filter: Filter) -> Result<Filter> {
    if !filter.predicate.exists(|part| Ok(matches!(part, Expr::InSubquery(_))))? {
        return Ok(filter);
    }
    let schema = filter.input.schema();
    let mut conditions = Vec::new();
    for condition in split_conjunction_owned(filter.predicate.clone()) {
        conditions.push(match without_not(condition) {
            Expr::InSubquery(test) if test.subquery.outer_ref_columns.is_empty() => Expr::InSubquery(test),
            other => where_true(other, schema)?,
        });
    }
    let predicate = conjunction(conditions).unwrap_or_default();
    if split_conjunction_owned(predicate.clone()) == split_conjunction_owned(filter.predicate.clone()) {
        return Ok(filter);
    }
    Filter::try_new(predicate, Arc::clone(&filter.input))
}

fn without_not(condition: Expr) -> Expr {
    match condition {
        Expr::Not(inner) => match *inner {
            Expr::InSubquery(test) => Expr::InSubquery(InSubquery { negated: !test.negated, ..test }),
            other => !other,
        },
        other => other,
    }
}

/// Corrects a condition of which it only matters whether it is true.
fn where_true(condition: Expr, schema: &DFSchema) -> Result<Expr> {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => Ok(Expr::BinaryExpr(
            BinaryExpr::new(where_true(*left, schema)?.into(), op, where_true(*right, schema)?.into()),
        )),
        Expr::InSubquery(test) if !test.negated => Ok(Expr::InSubquery(test)),
        other => {
            let correct = |part| match part {
                Expr::InSubquery(test) => three_valued(test, schema).map(Transformed::yes),
                other => Ok(Transformed::no(other)),
            };
            other.transform_up(rewriter(correct)).data()
        }
    }
}

fn unknown() -> Expr {
    lit(ScalarValue::Boolean(None))
}

fn three_valued(test: InSubquery, schema: &DFSchema) -> Result<Expr> {
    let rows = Arc::clone(&test.subquery.subquery);
    let item = columns(&rows).pop().unwrap_or_default();
    let mut doubts = Vec::new();
    if item.nullable(rows.schema())? {
        let nulls = Filter::try_new(item.is_null(), Arc::clone(&rows))?;
        doubts.push(exists(Arc::new(LogicalPlan::Filter(nulls))));
    }
    if test.expr.nullable(schema)? {
        doubts.push(test.expr.clone().is_null().and(exists(rows)));
    }
    let Some(is_in_doubt) = doubts.into_iter().reduce(Expr::or) else { return Ok(Expr::InSubquery(test)) };
    let is_negated = test.negated;
    // Without IS TRUE, the optimiser would fold the NOT back into the IN.
    let is_found = Expr::InSubquery(InSubquery { negated: false, ..test }).is_true();
    let answer = is_found.or(is_in_doubt.and(unknown()));
    Ok(if is_negated { !answer } else { answer })
}

/// A projection or a filter without the subqueries that DataFusion cannot run there.
pub(super) fn as_joins(plan: LogicalPlan, laterals: &mut usize) -> Result<LogicalPlan> {
    let exprs = plan.expressions();
    if !exprs.iter().any(has_subquery) {
        return Ok(plan);
    }
    let Some(input) = plan.inputs().pop() else { return Ok(plan) };
    let is_projection = matches!(plan, LogicalPlan::Projection(_));
    let mut joined = input.clone();
    let mut replace = |part: Expr| {
        let part = if is_projection { as_scalar(part, input.schema())? } else { part };
        let Expr::ScalarSubquery(scalar) = &part else { return Ok(Transformed::no(part)) };
        let subquery = scalar.subquery.as_ref();
        if outer_columns(subquery, input.schema()).is_empty() || suits_datafusion(subquery) || !has_one_row(subquery) {
            return Ok(Transformed::no(part));
        }
        let field = subquery.schema().field(0).as_ref().clone().with_name(format!("#subquery {laterals}"));
        let names = DFSchema::from_unqualified_fields(vec![field].into(), Default::default())?;
        joined =
            Lateral { left: &joined, source: input, subquery, names: &names }.join(JoinType::Left, None, laterals)?;
        Ok(Transformed::yes(columns(&joined).pop().unwrap_or_default()))
    };
    let mut replaced = Vec::new();
    for expr in &exprs {
        replaced.push(expr.clone().transform_down(rewriter(&mut replace))?.data);
    }
    if replaced == exprs {
        return Ok(plan);
    }
    if is_projection {
        return project(joined, named_as(replaced, plan.schema()));
    }
    let filter = Filter::try_new(replaced.pop().unwrap_or_default(), Arc::new(joined))?;
    project(LogicalPlan::Filter(filter), columns(input))
}

/// Whether `plan` can never have a second row.
fn has_one_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Limit(limit) => limit.fetch.as_deref() == Some(&lit(1_i64)),
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            plan.inputs().into_iter().all(has_one_row)
        }
        _ => false,
    }
}

/// `EXISTS`, `IN`, `ANY` and `ALL` as scalar subqueries, since DataFusion has them only in filters.
fn as_scalar(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    let for_any_row = |value: &Expr, operator: Operator, rows: &LogicalPlan| -> Result<Vec<Expr>> {
        let holds = binary_expr(as_outer(value, schema)?, operator, columns(rows).pop().unwrap_or_default());
        Ok(vec![bool_or(holds.clone()), bool_or(holds.is_null())])
    };
    let (rows, aggregates, is_negated) = match &expr {
        Expr::Exists(test) => (&test.subquery.subquery, vec![count(lit(1_i64))], test.negated),
        Expr::InSubquery(InSubquery { expr: value, subquery, negated }) => {
            (&subquery.subquery, for_any_row(value, Operator::Eq, &subquery.subquery)?, *negated)
        }
        Expr::SetComparison(SetComparison { expr: value, subquery, op, quantifier }) => {
            // It holds for all rows if its opposite holds for none.
            let is_all = *quantifier == SetQuantifier::All;
            let Some(operator) = (if is_all { op.negate() } else { Some(*op) }) else { return Ok(expr) };
            (&subquery.subquery, for_any_row(value, operator, &subquery.subquery)?, is_all)
        }
        _ => return Ok(expr),
    };
    let totals = LogicalPlanBuilder::from(Arc::clone(rows)).aggregate(Vec::<Expr>::new(), aggregates)?.build()?;
    let answer = match columns(&totals).as_slice() {
        [is_found, is_in_doubt] => {
            when(is_found.clone(), lit(true)).when(is_in_doubt.clone(), unknown()).otherwise(lit(false))?
        }
        totals => totals[0].clone().gt(lit(0_i64)),
    };
    let answer = if is_negated { !answer } else { answer };
    Ok(scalar_subquery(Arc::new(project(totals, vec![answer.alias("answer")])?)))
}

/// `expr` as a subquery must write it.
fn as_outer(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    let refer = |part| match part {
        Expr::Column(column) => {
            let (_, field) = schema.qualified_field_from_column(&column)?;
            Ok(Transformed::yes(Expr::OuterReferenceColumn(Arc::clone(field), column)))
        }
        other => Ok(Transformed::no(other)),
    };
    expr.clone().transform_up(rewriter(refer)).data()
}
