//! Functions that normalise a value on its way into an operator. They keep its type, and do not show in a column's
//! name.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float32Type, Float64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Normalization {
    NegativeZero,
    Seconds,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Normalize {
    normalization: Normalization,
    signature: Signature,
}

/// A float with one zero and one NaN, for an operator that compares bits.
pub fn without_negative_zero(float: Expr) -> Expr {
    normalized(float, Normalization::NegativeZero)
}

/// The text of a timestamp with the seconds that Arrow's parser needs and SQL does not.
pub fn with_seconds(text: Expr) -> Expr {
    normalized(text, Normalization::Seconds)
}

fn normalized(value: Expr, normalization: Normalization) -> Expr {
    if let Expr::ScalarFunction(call) = &value
        && call.func.inner().downcast_ref::<Normalize>().is_some()
    {
        return value;
    }
    ScalarUDF::from(Normalize { normalization, signature: Signature::any(1, Volatility::Immutable) }).call(vec![value])
}

fn canonical_floats(floats: &ArrayRef) -> ArrayRef {
    if let Some(doubles) = floats.as_primitive_opt::<Float64Type>() {
        return Arc::new(doubles.unary::<_, Float64Type>(|value| if value.is_nan() { f64::NAN } else { value + 0.0 }));
    }
    if let Some(reals) = floats.as_primitive_opt::<Float32Type>() {
        return Arc::new(reals.unary::<_, Float32Type>(|value| if value.is_nan() { f32::NAN } else { value + 0.0 }));
    }
    Arc::clone(floats)
}

const MINUTE_END: usize = "2026-03-14 09:00".len();

fn lacks_seconds(text: &str) -> bool {
    let bytes = text.as_bytes();
    bytes.len() >= MINUTE_END
        && bytes.get(MINUTE_END) != Some(&b':')
        && bytes[MINUTE_END - 3] == b':'
        && bytes[MINUTE_END - 1].is_ascii_digit()
}

fn complete_times(texts: &ArrayRef) -> Result<ArrayRef> {
    let views = cast(texts, &DataType::Utf8View)?;
    let views = views.as_string_view();
    if !views.iter().flatten().any(lacks_seconds) {
        return Ok(Arc::clone(texts));
    }
    let complete = |text: &str| match text.split_at_checked(MINUTE_END) {
        Some((minute, zone)) if lacks_seconds(text) => format!("{minute}:00{zone}"),
        _ => text.to_owned(),
    };
    let completed: StringViewArray = views.iter().map(|text| text.map(complete)).collect();
    Ok(cast(&completed, texts.data_type())?)
}

impl ScalarUDFImpl for Normalize {
    fn name(&self) -> &str {
        match self.normalization {
            Normalization::NegativeZero => "without_negative_zero",
            Normalization::Seconds => "with_seconds",
        }
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        Ok(arguments[0].schema_name().to_string())
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        Ok(arguments[0].clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::clone(&call.arg_fields[0]))
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = call.args[0].to_array(1)?;
        let result = match self.normalization {
            Normalization::NegativeZero => canonical_floats(&values),
            Normalization::Seconds => complete_times(&values)?,
        };
        Ok(match &call.args[0] {
            ColumnarValue::Scalar(_) => ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?),
            ColumnarValue::Array(_) => ColumnarValue::Array(result),
        })
    }
}
