//! Rounds a `DOUBLE` by the digits that it prints as. DataFusion rounds its product with a power of ten, which turns
//! 1.005 into 1.0.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Float64Array};
use arrow::compute::binary;
use arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::Result;
use datafusion::logical_expr::Expr;

use crate::scalar::{Parameter, Scalar, ScalarKernel, fit};

/// From here on, a `DOUBLE` has no fraction.
const WHOLE: f64 = (1_u64 << 52) as f64;

static ROUND: Scalar = Scalar {
    names: &["round_double"],
    syntax: "round(number, places)",
    description: "",
    coerce: |given| fit(given, &[Parameter::Float, Parameter::Integer], 0),
    returns: |_| DataType::Float64,
    kernel: ScalarKernel::Linear(kernel),
};

pub fn round_double(value: Expr, places: Expr) -> Expr {
    ROUND.call(vec![value, places])
}

fn kernel(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let values = arguments[0].as_primitive::<Float64Type>();
    let rounded: Float64Array = binary(values, arguments[1].as_primitive::<Int64Type>(), round)?;
    Ok(Arc::new(rounded))
}

fn round(value: f64, places: i64) -> f64 {
    let power = 10_f64.powi(i32::try_from(places.unsigned_abs()).unwrap_or(i32::MAX));
    let unscaled = |units: f64| if places < 0 { units * power } else { units / power };
    let magnitude = value.abs();
    let units = if places < 0 { magnitude / power } else { magnitude * power };
    if units.is_nan() || units >= WHOLE {
        return value;
    }
    let below = units.floor();
    // The midpoint is rounded only once, so it equals the `DOUBLE` that a literal such as 1.005 is read as.
    let nearest = if magnitude >= unscaled(below + 0.5) { below + 1.0 } else { below };
    let rounded = if nearest == 0.0 { 0.0 } else { unscaled(nearest) };
    rounded.copysign(value)
}
