//! Puts exact arithmetic in place of DataFusion's, and cancellable or bounded functions in place of those that need
//! it. This is the last step before a plan is optimised and run.
//!
//! No name or type changes. A plan is compiled into a dataflow before this step, so the step does not affect stored
//! state, and applies to stored queries of any dialect.

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::{NamePreserver, SavedName};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, WindowFunctionDefinition};
use datafusion::optimizer::AnalyzerRule;
use tidemill_functions::bounded::{bounded, concatenation};
use tidemill_functions::exact::{
    can_overflow, checked, checked_negative, corrected, corrected_in_window, with_seconds, without_negative_zero,
};
use tidemill_functions::slow::cancellable;

use crate::walk::rewriter;

#[derive(Debug)]
pub(crate) struct ExactArithmetic;

impl ExactArithmetic {
    pub const NAME: &str = "exact_arithmetic";
}

impl AnalyzerRule for ExactArithmetic {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let in_operator = |operator: LogicalPlan| {
            let schema = merge_schema(&operator.inputs());
            let names = NamePreserver::new(&operator);
            operator.map_expressions(rewriter(|expr| {
                // A call's name shows its ORDER BY as it is run. Any other name stays by itself.
                let is_call = matches!(expr, Expr::AggregateFunction(_) | Expr::WindowFunction(_));
                let name = if is_call { names.save(&expr) } else { SavedName::None };
                Ok(rewrite(expr, &schema)?.update_data(|expr| name.restore(expr)))
            }))
        };
        plan.transform_up_with_subqueries(rewriter(in_operator)).data()
    }
}

/// The same for a coerced expression that runs outside a plan.
pub fn exact(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    rewrite(expr, schema).data()
}

fn rewrite(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(rewriter(|expr| Ok(Transformed::yes(replace(expr, schema)))))
}

fn replace(expr: Expr, schema: &DFSchema) -> Expr {
    let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
    let is_text = |expr: &Expr| type_of(expr).is_string();
    let is_timestamp = |data_type: &_| matches!(data_type, &DataType::Timestamp(..));
    let result = match &expr {
        Expr::BinaryExpr(binary) if binary.op.is_numerical_operators() && type_of(&binary.left).is_numeric() => {
            Some(type_of(&expr))
        }
        Expr::BinaryExpr(binary) if binary.op == Operator::StringConcat => Some(type_of(&expr)),
        Expr::Negative(operand) => Some(type_of(operand)),
        _ => None,
    };
    match (expr, result) {
        (Expr::BinaryExpr(BinaryExpr { left, op: Operator::StringConcat, right }), Some(result))
            if !result.is_null() =>
        {
            concatenation(*left, *right, result)
        }
        (Expr::BinaryExpr(BinaryExpr { left, op, right }), Some(result)) if can_overflow(op, &result) => {
            checked(*left, op, *right, result)
        }
        (Expr::Negative(operand), Some(result)) if result.is_signed_integer() => checked_negative(*operand, result),
        (Expr::Cast(mut cast), _) if is_timestamp(cast.field.data_type()) && is_text(&cast.expr) => {
            *cast.expr = with_seconds(*cast.expr);
            Expr::Cast(cast)
        }
        (Expr::TryCast(mut cast), _) if is_timestamp(cast.field.data_type()) && is_text(&cast.expr) => {
            *cast.expr = with_seconds(*cast.expr);
            Expr::TryCast(cast)
        }
        (Expr::ScalarFunction(mut call), _) => {
            call.func = bounded(cancellable(&call.func).unwrap_or(call.func));
            Expr::ScalarFunction(call)
        }
        (Expr::AggregateFunction(mut call), _) => {
            let argument = call.params.args.first().map_or(DataType::Null, type_of);
            call.func = corrected(&call.func, &argument).unwrap_or(call.func);
            Expr::AggregateFunction(call)
        }
        (Expr::WindowFunction(mut call), _) => {
            correct_window(&mut call, |key| type_of(key).is_floating());
            Expr::WindowFunction(call)
        }
        (other, _) => other,
    }
}

fn correct_window(call: &mut WindowFunction, is_float: impl Fn(&Expr) -> bool) {
    if let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun
        && let Some(corrected) = corrected_in_window(function)
    {
        *function = corrected;
    }
    let order = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
    for key in call.params.partition_by.iter_mut().chain(order) {
        if is_float(key) {
            *key = without_negative_zero(std::mem::take(key));
        }
    }
}
