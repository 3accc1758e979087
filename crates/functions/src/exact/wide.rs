//! Sums of integers, decimals and intervals are kept in a type that no number of rows can overflow. So the order of
//! the terms does not matter, and a sum fails only if its final value does not fit the result's type.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, PrimitiveArray};
use arrow::compute::cast;
use arrow::datatypes::{
    ArrowPrimitiveType, DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Decimal128Type, Decimal256Type,
    DecimalType, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit, UInt64Type, i256,
};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};

/// With terms of no more digits, 128 bits take 10^18 rows.
const SHORT_DIGITS: u8 = 20;

/// The type in which terms of this type are added up, if their own could wrap.
pub fn wide_type(terms: &DataType) -> Option<DataType> {
    match terms {
        DataType::Int64 | DataType::UInt64 | DataType::Duration(_) => {
            Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0))
        }
        DataType::Decimal128(..=SHORT_DIGITS, scale) => Some(DataType::Decimal128(DECIMAL128_MAX_PRECISION, *scale)),
        DataType::Decimal128(_, scale) => Some(DataType::Decimal256(DECIMAL256_MAX_PRECISION, *scale)),
        DataType::Interval(IntervalUnit::MonthDayNano) => Some(DataType::Decimal256(DECIMAL256_MAX_PRECISION, 0)),
        _ => None,
    }
}

/// An interval as one number, in which each field has room for its own sum: 128 bits for the nanoseconds, and 64 each
/// for the days and the months.
fn packed(interval: IntervalMonthDayNano) -> i256 {
    let high = (i128::from(interval.months) << 64) + i128::from(interval.days);
    i256::from_parts(0, high).wrapping_add(i256::from_i128(interval.nanoseconds.into()))
}

/// `None` if a field's sum does not fit.
fn unpacked(sum: i256) -> Option<IntervalMonthDayNano> {
    let nanoseconds = sum.as_i128();
    let (_, high) = sum.wrapping_sub(i256::from_i128(nanoseconds)).to_parts();
    let days = high as i64;
    let months = (high - i128::from(days)) >> 64;
    Some(IntervalMonthDayNano::new(months.try_into().ok()?, days.try_into().ok()?, nanoseconds.try_into().ok()?))
}

fn too_long() -> DataFusionError {
    exec_datafusion_err!("overflow: a sum of intervals is too long; sum extract(epoch FROM interval)")
}

/// Terms or sums in their `wide` type. A stored sum may have more digits than its own type says.
pub fn widen(values: &dyn Array, wide: &DataType) -> Result<ArrayRef> {
    use DataType::{Decimal128, Decimal256, Duration, Int64, Interval, UInt64};
    let short = |values: PrimitiveArray<Decimal128Type>| Arc::new(values.with_data_type(wide.clone())) as ArrayRef;
    let long = |values: PrimitiveArray<Decimal256Type>| Arc::new(values.with_data_type(wide.clone())) as ArrayRef;
    Ok(match (values.data_type(), wide) {
        (Int64, Decimal128(..)) => short(values.as_primitive::<Int64Type>().unary(i128::from)),
        (Duration(_), _) => widen(&cast(values, &Int64)?, wide)?,
        (Interval(IntervalUnit::MonthDayNano), _) => {
            long(values.as_primitive::<IntervalMonthDayNanoType>().unary(packed))
        }
        (UInt64, Decimal128(..)) => short(values.as_primitive::<UInt64Type>().unary(i128::from)),
        (Decimal128(..), Decimal128(..)) => short(values.as_primitive().clone()),
        (Decimal128(..), Decimal256(..)) => long(values.as_primitive::<Decimal128Type>().unary(i256::from_i128)),
        (Decimal256(..), Decimal256(..)) => long(values.as_primitive().clone()),
        (given, _) => {
            return internal_err!("terms must be widened to their own wide type, but {given} is widened to {wide}");
        }
    })
}

/// Wide `sums` in the type of the result, which has their scale.
pub fn narrow(sums: &dyn Array, result: &DataType) -> Result<ArrayRef> {
    match result {
        DataType::Int64 => each_narrowed::<Int64Type>(sums, result, |sum| sum.try_into().ok()),
        DataType::UInt64 => each_narrowed::<UInt64Type>(sums, result, |sum| sum.try_into().ok()),
        DataType::Decimal128(precision, _) => each_narrowed::<Decimal128Type>(sums, result, |sum| {
            Decimal128Type::is_valid_decimal_precision(sum, *precision).then_some(sum)
        }),
        DataType::Duration(_) => Ok(cast(&narrow(sums, &DataType::Int64).map_err(|_| too_long())?, result)?),
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            let sums = sums.as_primitive::<Decimal256Type>();
            Ok(Arc::new(sums.try_unary::<_, IntervalMonthDayNanoType, _>(|sum| unpacked(sum).ok_or_else(too_long))?))
        }
        _ => internal_err!("only a type that has a wide type can be the result of a wide sum, and {result} has none"),
    }
}

fn each_narrowed<T: ArrowPrimitiveType>(
    sums: &dyn Array,
    result: &DataType,
    fit: impl Fn(i128) -> Option<T::Native>,
) -> Result<ArrayRef> {
    let overflow = || {
        let wider = if result.is_integer() { "DECIMAL(38, 0)" } else { "DOUBLE" };
        exec_datafusion_err!("overflow: a sum does not fit {result}; cast its argument to {wider}")
    };
    let narrowed: PrimitiveArray<T> = match sums.as_primitive_opt::<Decimal128Type>() {
        Some(sums) => sums.try_unary(|sum| fit(sum).ok_or_else(overflow))?,
        None => {
            let sums = sums.as_primitive_opt::<Decimal256Type>().ok_or_else(overflow)?;
            sums.try_unary(|sum| sum.to_i128().and_then(&fit).ok_or_else(overflow))?
        }
    };
    Ok(Arc::new(narrowed.with_data_type(result.clone())))
}
