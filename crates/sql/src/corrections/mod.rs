//! Corrects DataFusion's reading of SQL where PostgreSQL and Spark agree on another, and adds what their users expect.
//!
//! [`syntax`] rewrites a statement before DataFusion plans it, and [`hooks`] take part while it does. This file then
//! walks the plan, before its types are coerced. A correction may change a column's type but never its name, and it
//! leaves a plan that needs none as it is. Definitions that were stored in an earlier dialect are planned without them.

mod aggregates;
mod columns;
mod common_types;
mod decimals;
pub(super) mod hooks;
mod lateral;
mod set_operations;
mod subqueries;
pub(super) mod syntax;
mod times;
mod using;

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Distinct, Expr, ExprSchemable, Like, LogicalPlan, Operator, Subquery, lit};
use tidemill_functions::{check_constants, similar_to_escape};

use crate::limits::PlanningLimits;
use crate::walk::rewriter;
use columns::{refreshed, type_of};
pub(super) use decimals::{assigned, constant_of};

pub(super) fn correct(plan: LogicalPlan, limits: &PlanningLimits) -> Result<LogicalPlan> {
    Corrector::new(limits).plan(plan)
}

/// The same for an expression of one row of `schema`.
pub(super) fn correct_expr(expr: Expr, schema: &DFSchema, limits: &PlanningLimits) -> Result<Expr> {
    Corrector::new(limits).expr(expr, schema)
}

struct Corrector<'a> {
    limits: &'a PlanningLimits,
    /// The columns of the queries around the subquery that is being corrected, the innermost last.
    outer: Vec<DFSchema>,
    /// How many lateral subqueries have been joined, so that each gets names of its own.
    laterals: usize,
}

impl<'a> Corrector<'a> {
    fn new(limits: &'a PlanningLimits) -> Self {
        Self { limits, outer: Vec::new(), laterals: 0 }
    }

    fn plan(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let plan = self.with_inputs_corrected(using::without_hint(plan))?;
        self.limits.check_cancelled()?;
        let plan = common_types::in_operator(self.with_exprs_corrected(plan)?)?;
        match refreshed(plan)? {
            LogicalPlan::Join(join) if set_operations::counts_rows(&join) => set_operations::with_counts(&join),
            LogicalPlan::Join(join) => lateral::decorrelated(join, &mut self.laterals),
            LogicalPlan::Filter(filter) => {
                subqueries::as_joins(LogicalPlan::Filter(subqueries::with_null_logic(filter)?), &mut self.laterals)
            }
            plan @ LogicalPlan::Projection(_) => subqueries::as_joins(plan, &mut self.laterals),
            plan => Ok(times::sorted_by_length(plan)),
        }
    }

    /// Each input may be lateral to those before it.
    fn with_inputs_corrected(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let depth = self.outer.len();
        let is_join = matches!(plan, LogicalPlan::Join(_));
        let corrected = plan.map_children(rewriter(|input| {
            let input = self.plan(input)?;
            if is_join {
                self.outer.push(input.schema().as_ref().clone());
            }
            Ok(Transformed::yes(input))
        }));
        self.outer.truncate(depth);
        match corrected.data()? {
            LogicalPlan::Subquery(subquery) => Ok(LogicalPlan::Subquery(with_outer_columns(subquery))),
            plan => Ok(plan),
        }
    }

    fn with_exprs_corrected(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        use LogicalPlan::{Aggregate, Projection, Unnest, Values, Window};
        let schema = merge_schema(&plan.inputs());
        let names_columns =
            matches!(plan, Projection(_) | Aggregate(_) | Window(_) | LogicalPlan::Distinct(Distinct::On(_)));
        match plan {
            Unnest(_) => Ok(plan),
            Values(mut values) => {
                for row in &mut values.values {
                    for (value, field) in row.iter_mut().zip(values.schema.fields()) {
                        if !matches!(value, Expr::Literal(..)) {
                            let before = type_of(value, &schema);
                            *value = self.expr(std::mem::take(value), &schema)?;
                            if type_of(value, &schema) != before {
                                *value = std::mem::take(value).cast_to(field.data_type(), &schema)?;
                            }
                        }
                    }
                }
                Ok(Values(values))
            }
            _ if names_columns => plan.map_expressions(rewriter(|expr| self.named_expr(expr, &schema))).data(),
            _ => plan.map_expressions(rewriter(|expr| self.expr(expr, &schema).map(Transformed::yes))).data(),
        }
    }

    fn named_expr(&mut self, expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
        if matches!(expr, Expr::GroupingSet(_)) {
            return expr.map_children(rewriter(|key| self.named_expr(key, schema)));
        }
        let name = NamePreserver::new_for_projection().save(&expr);
        Ok(Transformed::yes(name.restore(self.expr(expr, schema)?)))
    }

    fn expr(&mut self, expr: Expr, schema: &DFSchema) -> Result<Expr> {
        // The type of a lambda's parameter follows that of a list, which may have changed below.
        let expr = expr.resolve_lambda_variables(schema)?.data;
        let expr = expr.transform_up(rewriter(|part| self.part(part, schema).map(Transformed::yes))).data()?;
        expr.resolve_lambda_variables(schema).data()
    }

    /// One node of an expression, whose children are correct.
    fn part(&mut self, mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
        match &mut expr {
            Expr::ScalarSubquery(subquery) => self.subquery(subquery, schema)?,
            Expr::Exists(exists) => self.subquery(&mut exists.subquery, schema)?,
            Expr::InSubquery(InSubquery { expr: value, subquery, .. })
            | Expr::SetComparison(SetComparison { expr: value, subquery, .. }) => {
                self.subquery(subquery, schema)?;
                common_types::in_comparison(value, subquery, schema)?;
            }
            Expr::OuterReferenceColumn(field, column) => {
                let mut found =
                    self.outer.iter().rev().filter_map(|outer| outer.qualified_field_from_column(column).ok());
                if let Some((_, current)) = found.next() {
                    *field = Arc::clone(current);
                }
            }
            _ => {}
        }
        hide_any_text(&mut expr);
        let expr = decimals::correct(expr, schema)?;
        let expr = aggregates::correct(expr, schema)?;
        let was_call = matches!(expr, Expr::ScalarFunction(_));
        let expr = times::correct(expr, schema)?;
        if was_call && matches!(expr, Expr::Case(_)) {
            // `greatest` and `least` of intervals have become a CASE with three copies of each argument.
            self.limits.check_copied_expr(&expr, schema)?;
        }
        if let Expr::ScalarFunction(call) = &expr {
            let types: Vec<DataType> = call.args.iter().map(|argument| type_of(argument, schema)).collect();
            check_constants(&call.func, &call.args, &types)?;
        }
        Ok(match expr {
            Expr::SimilarTo(like) => similar_to(like),
            Expr::ScalarFunction(ref call) if call.name().starts_with("arrow_") => with_one_dictionary(expr, schema)?,
            other => other,
        })
    }

    fn subquery(&mut self, subquery: &mut Subquery, schema: &DFSchema) -> Result<()> {
        self.outer.push(schema.clone());
        let corrected = self.plan(subquery.subquery.as_ref().clone());
        self.outer.pop();
        let corrected = corrected?;
        // The correction of a negated IN copies its subquery, which may have such copies itself.
        self.limits.check_copied_plan(&corrected)?;
        *subquery = with_outer_columns(subquery.with_plan(Arc::new(corrected)));
        Ok(())
    }
}

fn with_outer_columns(subquery: Subquery) -> Subquery {
    Subquery { outer_ref_columns: subquery.subquery.all_out_ref_exprs(), ..subquery }
}

/// DataFusion turns a match with `.*` into `IS NOT NULL`, which is false where the match would be NULL.
fn hide_any_text(expr: &mut Expr) {
    use Operator::{RegexIMatch, RegexMatch, RegexNotIMatch, RegexNotMatch};
    let pattern = match expr {
        Expr::BinaryExpr(BinaryExpr {
            op: RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch, right, ..
        }) => Some(right.as_mut()),
        Expr::ScalarFunction(call) if call.name() == "regexp_like" => call.args.get_mut(1),
        _ => None,
    };
    if let Some(pattern) = pattern
        && pattern.as_literal().and_then(|literal| literal.try_as_str()) == Some(Some(".*"))
    {
        *pattern = lit("(?:.*)");
    }
}

fn similar_to(like: Like) -> Expr {
    let regex = similar_to_escape(*like.pattern, lit(like.escape_char.unwrap_or('\\').to_string()));
    let operator = if like.negated { Operator::RegexNotMatch } else { Operator::RegexMatch };
    Expr::BinaryExpr(BinaryExpr::new(like.expr, operator, Box::new(regex)))
}

/// Arrow's files cannot hold a dictionary of a dictionary, so neither could a checkpoint.
fn with_one_dictionary(cast: Expr, schema: &DFSchema) -> Result<Expr> {
    let DataType::Dictionary(keys, mut values) = type_of(&cast, schema) else { return Ok(cast) };
    while let DataType::Dictionary(_, inner) = *values {
        values = inner;
    }
    cast.cast_to(&DataType::Dictionary(keys, values), schema)
}
