//! Tells, in one pass over its operands, on which rows a cast, an arithmetic operator or the reading of a time
//! is likely to fail.
//!
//! It may name too many rows or too few. Its callers try each row, and search again for any that are left.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Float64Array, RecordBatch};
use arrow::compute::kernels::numeric;
use arrow::compute::{and, cast, is_not_null, is_null, prep_null_mask_filter};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::CastExpr;
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use tidemill_common::Error;
use tidemill_functions::exact::{WrittenForm, as_written};
use tidemill_functions::time::unreadable_times;

/// Floats round, so a result counts as too large from this share of its type's limit on.
const NEAR_LIMIT: f64 = 0.999_999;

/// The rows on which `part` is likely to fail with `error`, if there is a quick way to tell.
pub(super) fn suspects(part: &PhysicalExprRef, batch: &RecordBatch, error: &Error) -> Option<BooleanArray> {
    let mask = if let Some(conversion) = part.downcast_ref::<CastExpr>() {
        let operand = values(conversion.expr(), batch)?;
        let converted = cast(&operand, conversion.cast_type()).ok()?;
        and(&is_null(&converted).ok()?, &is_not_null(&operand).ok()?).ok()?
    } else if let Some(call) = part.downcast_ref::<ScalarFunctionExpr>()
        && let Some(test) = unreadable_times(call.fun())
    {
        test(&call.args().iter().map(|argument| values(argument, batch)).collect::<Option<Vec<_>>>()?)?
    } else if error.message.contains("by zero") {
        BooleanArray::from_unary(&floats(part.children().last()?, batch)?, |divisor| divisor == 0.0)
    } else {
        overflowing(part.downcast_ref()?, batch)?
    };
    Some(if mask.null_count() > 0 { prep_null_mask_filter(&mask) } else { mask })
}

fn values(expr: &PhysicalExprRef, batch: &RecordBatch) -> Option<ArrayRef> {
    expr.evaluate(batch).ok()?.into_array(batch.num_rows()).ok()
}

fn floats(expr: &PhysicalExprRef, batch: &RecordBatch) -> Option<Float64Array> {
    Some(cast(&values(expr, batch)?, &DataType::Float64).ok()?.as_primitive_opt::<Float64Type>()?.clone())
}

/// The values that surely fit an exact type.
fn safe_range(data_type: &DataType) -> Option<Range<f64>> {
    let bits = 8 * data_type.primitive_width()? as i32;
    let limit = match data_type {
        DataType::Decimal128(precision, scale) => 10_f64.powi(i32::from(*precision) - i32::from(*scale)),
        _ if data_type.is_signed_integer() => 2_f64.powi(bits - 1),
        _ if data_type.is_unsigned_integer() => return Some(0.0..2_f64.powi(bits) * NEAR_LIMIT),
        _ => return None,
    };
    Some(-limit * NEAR_LIMIT..limit * NEAR_LIMIT)
}

/// Works a checked operator out in floats, which do not overflow.
fn overflowing(call: &ScalarFunctionExpr, batch: &RecordBatch) -> Option<BooleanArray> {
    let (Some(WrittenForm::Operator(operator)), [left, right]) = (as_written(call.fun()), call.args()) else {
        return None;
    };
    let safe = safe_range(call.return_type())?;
    let left = floats(left, batch)?;
    let right = floats(right, batch)?;
    let results = match operator {
        Operator::Plus => numeric::add(&left, &right),
        Operator::Minus => numeric::sub(&left, &right),
        Operator::Multiply => numeric::mul(&left, &right),
        _ => numeric::div(&left, &right),
    };
    let results = results.ok()?;
    Some(BooleanArray::from_unary(results.as_primitive_opt::<Float64Type>()?, |result| !safe.contains(&result)))
}
