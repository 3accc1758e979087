//! The arithmetic operators on integers and decimals, as functions that fail on overflow.

use arrow::array::{ArrayRef, AsArray, Datum, Scalar};
use arrow::compute::kernels::numeric;
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Decimal128Type, Field, FieldRef};
use arrow::error::ArrowError;
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct Checked {
    /// With one argument, `Minus` is negation.
    pub operator: Operator,
    returns: DataType,
    signature: Signature,
}

/// Whether DataFusion's `operator` can give a wrong number when its result has this type.
pub fn can_overflow(operator: Operator, result: &DataType) -> bool {
    use Operator::{Divide, Minus, Multiply, Plus};
    match result {
        // Arrow checks the 128 bits, which hold a little more than 38 digits.
        DataType::Decimal128(DECIMAL128_MAX_PRECISION, _) => matches!(operator, Plus | Minus | Multiply | Divide),
        _ => result.is_integer() && matches!(operator, Plus | Minus | Multiply),
    }
}

/// The operands have been coerced, and `returns` is the type of the operator's result.
pub fn checked(left: Expr, operator: Operator, right: Expr, returns: DataType) -> Expr {
    let signature = Signature::any(2, Volatility::Immutable);
    ScalarUDF::from(Checked { operator, returns, signature }).call(vec![left, right])
}

pub fn checked_negative(operand: Expr, returns: DataType) -> Expr {
    let signature = Signature::any(1, Volatility::Immutable);
    ScalarUDF::from(Checked { operator: Operator::Minus, returns, signature }).call(vec![operand])
}

fn datum(value: &ColumnarValue) -> Result<Box<dyn Datum>> {
    Ok(match value {
        ColumnarValue::Array(array) => Box::new(ArrayRef::clone(array)),
        ColumnarValue::Scalar(scalar) => Box::new(Scalar::new(scalar.to_array()?)),
    })
}

/// Arrow scales a decimal dividend up first, and that can overflow though the quotient is small.
pub(crate) fn divide(left: &dyn Datum, right: &dyn Datum) -> Result<ArrayRef, ArrowError> {
    let overflow = match numeric::div(left, right) {
        Err(overflow @ ArrowError::ArithmeticOverflow(_)) => overflow,
        other => return other,
    };
    let mut wide: Vec<Box<dyn Datum>> = Vec::new();
    for (values, is_scalar) in [left.get(), right.get()] {
        let DataType::Decimal128(_, scale) = values.data_type() else { return Err(overflow) };
        let values = cast(values, &DataType::Decimal256(DECIMAL256_MAX_PRECISION, *scale))?;
        wide.push(if is_scalar { Box::new(Scalar::new(values)) } else { Box::new(values) });
    }
    let quotients = numeric::div(wide[0].as_ref(), wide[1].as_ref())?;
    let sample = numeric::div(&left.get().0.slice(0, 0), &right.get().0.slice(0, 0))?;
    let options = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(&quotients, sample.data_type(), &options).map_err(|_| overflow)
}

impl Checked {
    fn compute(&self, operands: &[Box<dyn Datum>]) -> Result<ArrayRef> {
        let result = match (self.operator, operands) {
            (Operator::Plus, [left, right]) => numeric::add(left.as_ref(), right.as_ref()),
            (Operator::Minus, [left, right]) => numeric::sub(left.as_ref(), right.as_ref()),
            (Operator::Multiply, [left, right]) => numeric::mul(left.as_ref(), right.as_ref()),
            (Operator::Divide, [left, right]) => divide(left.as_ref(), right.as_ref()),
            (Operator::Minus, [operand]) => numeric::neg(operand.get().0),
            _ => return exec_err!("{} is no arithmetic operator", self.operator),
        };
        let result = result.map_err(|error| self.reworded(error))?;
        if let Some(decimals) = result.as_primitive_opt::<Decimal128Type>()
            && decimals.validate_decimal_precision(decimals.precision()).is_err()
        {
            return Err(self.decimal_overflow());
        }
        Ok(result)
    }

    fn decimal_overflow(&self) -> DataFusionError {
        exec_datafusion_err!("overflow: the result of {} has more than the 38 digits of a DECIMAL", self.operator)
    }

    fn reworded(&self, error: ArrowError) -> DataFusionError {
        let ArrowError::ArithmeticOverflow(message) = &error else { return error.into() };
        if self.returns.is_decimal() {
            return self.decimal_overflow();
        }
        let operation = message.strip_prefix("Overflow happened on: ").unwrap_or(message);
        let wider = if self.returns.primitive_width() < Some(8) { "BIGINT" } else { "DECIMAL(38, 0)" };
        exec_datafusion_err!("overflow: {operation} does not fit {}; cast an operand to {wider}", self.returns)
    }
}

impl ScalarUDFImpl for Checked {
    fn name(&self) -> &str {
        match self.operator {
            Operator::Plus => "checked_add",
            Operator::Minus => "checked_subtract",
            Operator::Multiply => "checked_multiply",
            _ => "checked_divide",
        }
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        let names: Vec<String> = arguments.iter().map(|argument| argument.schema_name().to_string()).collect();
        Ok(match names.as_slice() {
            [operand] => format!("(- {operand})"),
            _ => names.join(&format!(" {} ", self.operator)),
        })
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.returns.clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        let is_nullable = call.arg_fields.iter().any(|field| field.is_nullable());
        Ok(Field::new(self.name(), self.returns.clone(), is_nullable).into())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let result = self.compute(&call.args.iter().map(datum).collect::<Result<Vec<_>>>()?)?;
        if call.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) {
            return Ok(ColumnarValue::Scalar(ScalarValue::try_from_array(&result, 0)?));
        }
        Ok(ColumnarValue::Array(result))
    }
}
