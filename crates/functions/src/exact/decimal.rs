//! Casts a float to a decimal by the digits that it prints as, or that it was written with. Arrow multiplies by a power
//! of ten and rounds the product, which turns 1.005 into 1.00.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

use crate::scalar::{Parameter, Scalar, ScalarKernel, fit};

/// A `DOUBLE` that remembers the digits of its literal, in case it meets a decimal.
pub(crate) static LONG_LITERAL: Scalar = Scalar {
    names: &["long_literal"],
    syntax: "long_literal(digits)",
    description: "",
    coerce: |given| fit(given, &[Parameter::Text], 0),
    returns: |_| DataType::Float64,
    kernel: ScalarKernel::Linear(|arguments| Ok(cast(&arguments[0], &DataType::Float64)?)),
};

/// The digits of `expr`, if it is a literal with more than a `DOUBLE` keeps.
pub fn long_literal(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::ScalarFunction(call) if call.func == LONG_LITERAL.function() => {
            let digits = call.args.first()?;
            let digits = if let Expr::Cast(cast) = digits { &cast.expr } else { digits };
            digits.as_literal()?.try_as_str()?
        }
        _ => None,
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatToDecimal {
    target: DataType,
    /// Whether a value that does not fit becomes NULL, as in `TRY_CAST`.
    is_safe: bool,
    signature: Signature,
}

pub fn float_to_decimal(float: Expr, target: DataType, is_safe: bool) -> Expr {
    let signature = Signature::any(1, Volatility::Immutable);
    ScalarUDF::from(FloatToDecimal { target, is_safe, signature }).call(vec![float])
}

fn digits<T: std::fmt::Display>(floats: impl Iterator<Item = Option<T>>) -> Result<ArrayRef> {
    let mut texts = StringBuilder::new();
    for float in floats {
        match float {
            Some(float) => {
                write!(texts, "{float}")?;
                texts.append_value("");
            }
            None => texts.append_null(),
        }
    }
    Ok(Arc::new(texts.finish()))
}

impl FloatToDecimal {
    fn convert(&self, floats: &ArrayRef) -> Result<ArrayRef> {
        let values = match floats.data_type() {
            DataType::Float64 => digits(floats.as_primitive::<Float64Type>().iter())?,
            DataType::Float32 => digits(floats.as_primitive::<Float32Type>().iter())?,
            _ => Arc::clone(floats),
        };
        let decimals = cast(&values, &self.target)?;
        if self.is_safe || decimals.null_count() == floats.logical_null_count() {
            return Ok(decimals);
        }
        let row = (0..floats.len()).find(|row| floats.is_valid(*row) && decimals.is_null(*row)).unwrap_or(0);
        Err(exec_datafusion_err!(
            "overflow: {} does not fit {}",
            ScalarValue::try_from_array(floats, row)?,
            self.target
        ))
    }
}

impl ScalarUDFImpl for FloatToDecimal {
    fn name(&self) -> &str {
        "to_decimal"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.target.clone())
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let decimals = self.convert(&call.args[0].to_array(1)?)?;
        Ok(match &call.args[0] {
            ColumnarValue::Scalar(_) => ColumnarValue::Scalar(ScalarValue::try_from_array(&decimals, 0)?),
            ColumnarValue::Array(_) => ColumnarValue::Array(decimals),
        })
    }
}
