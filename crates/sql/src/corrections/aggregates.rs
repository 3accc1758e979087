//! Writes `count_if`, `max_by` and `min_by` as the aggregates that they are short for, and makes `DISTINCT` see one
//! zero.

use datafusion::common::{DFSchema, Result};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, WindowFunctionDefinition, lit, when};
use tidemill_common::Kind;
use tidemill_functions::exact::without_negative_zero;
use tidemill_functions::is_placeholder;

use super::columns::type_of;

pub(super) fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match &mut expr {
        Expr::AggregateFunction(call) if is_placeholder(&call.func) => match call.func.name() {
            "count_if" => {
                call.func = count_udaf();
                null_unless_true(&mut call.params.args)?;
            }
            name => {
                let is_min = name == "min_by";
                let key = call.params.args.pop().unwrap_or_default();
                first_by_key(call, key, is_min);
            }
        },
        Expr::AggregateFunction(call) if call.params.distinct && matches!(call.func.name(), "count" | "array_agg") => {
            // Equal keys must stay equal expressions, as `array_agg` may be ordered only by its argument.
            let order = call.params.order_by.iter_mut().map(|sort| &mut sort.expr);
            for value in call.params.args.iter_mut().chain(order) {
                if type_of(value, schema).is_floating() {
                    *value = without_negative_zero(std::mem::take(value));
                }
            }
        }
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(function) if is_placeholder(function) => {
                if function.name() != "count_if" {
                    let error = Kind::Unsupported.error(format!("'{}' cannot have OVER", function.name()));
                    return Err(error.hint("write first_value(value) OVER (... ORDER BY key)").into());
                }
                call.fun = WindowFunctionDefinition::AggregateUDF(count_udaf());
                null_unless_true(&mut call.params.args)?;
            }
            _ => {}
        },
        _ => {}
    }
    Ok(expr)
}

fn null_unless_true(conditions: &mut [Expr]) -> Result<()> {
    for condition in conditions {
        *condition = when(std::mem::take(condition), lit(true)).end()?;
    }
    Ok(())
}

/// Makes `call` give its argument in the row with the lowest or highest `key`. A row whose key is NULL is never chosen.
pub(super) fn first_by_key(call: &mut AggregateFunction, key: Expr, is_ascending: bool) {
    let has_key = key.clone().is_not_null();
    call.func = first_value_udaf();
    call.params.distinct = false;
    call.params.order_by = vec![key.sort(is_ascending, false)];
    call.params.filter = Some(Box::new(match call.params.filter.take() {
        Some(filter) => filter.and(has_key),
        None => has_key,
    }));
}
