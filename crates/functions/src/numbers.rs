//! Functions of numbers. Each gives what its operator gives, in the same type.

use arrow::array::{Array, ArrayRef, AsArray, Scalar as Constant, new_null_array};
use arrow::compute::kernels::{cmp, numeric};
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::type_coercion::binary::BinaryTypeCoercer;

use crate::exact::divide;
use crate::scalar::{Scalar, ScalarKernel};

pub(crate) static MOD: Scalar = Scalar {
    names: &["mod"],
    syntax: "mod(a, b)",
    description: "The remainder of a divided by b, with the sign of a.",
    coerce: |given| operands(given, Operator::Modulo),
    returns: |types| result(types, numeric::rem),
    kernel: ScalarKernel::Linear(|arguments| Ok(numeric::rem(&arguments[0], &arguments[1])?)),
};

pub(crate) static TRY_DIVIDE: Scalar = Scalar {
    names: &["try_divide"],
    syntax: "try_divide(a, b)",
    description: "a divided by b, or NULL if b is zero. Integers are divided as DOUBLE.",
    coerce: |given| match operands(given, Operator::Divide)? {
        types if types[0].is_decimal() => Some(types),
        _ => Some(vec![DataType::Float64; 2]),
    },
    returns: |types| result(types, numeric::div),
    kernel: ScalarKernel::Linear(try_divide),
};

fn operands(given: &[DataType], operator: Operator) -> Option<Vec<DataType>> {
    let [left, right] = given else { return None };
    if !given.iter().all(|of| of.is_numeric() || of.is_null()) {
        return None;
    }
    let (left, right) = BinaryTypeCoercer::new(left, &operator, right).get_input_types().ok()?;
    Some(vec![left, right])
}

type Kernel = fn(&dyn arrow::array::Datum, &dyn arrow::array::Datum) -> arrow::error::Result<ArrayRef>;

/// Only the kernel knows the precision and scale of its result.
fn result(types: &[DataType], kernel: Kernel) -> DataType {
    let sample = kernel(&new_null_array(&types[0], 0), &new_null_array(&types[1], 0));
    sample.map_or_else(|_| types[0].clone(), |sample| sample.data_type().clone())
}

fn try_divide(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let divisors = &arguments[1];
    let is_zero = match divisors.as_primitive_opt::<Float64Type>() {
        // Arrow's comparison tells -0.0 from 0.0.
        Some(floats) => arrow::array::BooleanArray::from_unary(floats, |divisor| divisor == 0.0),
        None => {
            let zero = cast(&ScalarValue::from(0).to_array()?, divisors.data_type())?;
            cmp::eq(divisors, &Constant::new(zero))?
        }
    };
    Ok(divide(&arguments[0], &nullif(divisors, &is_zero)?)?)
}
