//! Intervals and differences of times, with PostgreSQL's rules: a day has 24 hours and a month has 30 days wherever
//! one must be turned into another.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, IntervalMonthDayNanoArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Float64Type, Int64Type, IntervalMonthDayNano, IntervalMonthDayNanoType};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::Expr;

use super::INTERVAL;
use crate::scalar::Parameter::{Float, Interval};
use crate::scalar::{Scalar, ScalarKernel, fit};

const DAY_NANOS: i128 = 86_400_000_000_000;
const MONTH_DAYS: i128 = 30;

pub(crate) static JUSTIFY_HOURS: Scalar = Scalar {
    names: &["justify_hours"],
    syntax: "justify_hours(interval)",
    description: "The same length, with each 24 hours as a day.",
    coerce: |given| fit(given, &[Interval], 0),
    returns: |_| INTERVAL,
    kernel: ScalarKernel::Linear(|arguments| map_intervals(&arguments[0], |_, interval| with_days(interval).map(Some))),
};

pub(crate) static JUSTIFY_INTERVAL: Scalar = Scalar {
    names: &["justify_interval"],
    syntax: "justify_interval(interval)",
    description: "The same length, with each 24 hours as a day and each 30 days as a month.",
    coerce: |given| fit(given, &[Interval], 0),
    returns: |_| INTERVAL,
    kernel: ScalarKernel::Linear(|arguments| {
        map_intervals(&arguments[0], |_, interval| with_months(interval).map(Some))
    }),
};

static MULTIPLY: Scalar = Scalar {
    names: &["multiply_interval"],
    syntax: "interval * number",
    description: "",
    coerce: |given| fit(given, &[Interval, Float], 0),
    returns: |_| INTERVAL,
    kernel: ScalarKernel::Linear(|arguments| scale_all(arguments, false)),
};

static DIVIDE: Scalar = Scalar {
    names: &["divide_interval"],
    syntax: "interval / number",
    kernel: ScalarKernel::Linear(|arguments| scale_all(arguments, true)),
    ..MULTIPLY
};

pub fn justify_hours(interval: Expr) -> Expr {
    JUSTIFY_HOURS.call(vec![interval])
}

/// Two such intervals are equal if their lengths are, and the order of their fields is that of their lengths.
pub fn justify_interval(interval: Expr) -> Expr {
    JUSTIFY_INTERVAL.call(vec![interval])
}

pub fn multiply_interval(interval: Expr, factor: Expr) -> Expr {
    MULTIPLY.call(vec![interval, factor])
}

pub fn divide_interval(interval: Expr, divisor: Expr) -> Expr {
    DIVIDE.call(vec![interval, divisor])
}

fn too_long() -> DataFusionError {
    exec_datafusion_err!("overflow: the interval is too long")
}

fn interval_of(months: i128, days: i128, nanos: i128) -> Result<IntervalMonthDayNano> {
    match (months.try_into(), days.try_into(), nanos.try_into()) {
        (Ok(months), Ok(days), Ok(nanos)) => Ok(IntervalMonthDayNano::new(months, days, nanos)),
        _ => Err(too_long()),
    }
}

/// The intervals of a column. A difference of times has whole days and a rest, as it has in PostgreSQL.
pub(super) fn intervals(column: &ArrayRef) -> Result<IntervalMonthDayNanoArray> {
    let DataType::Duration(unit) = column.data_type() else {
        return Ok(column.as_primitive::<IntervalMonthDayNanoType>().clone());
    };
    let unit_nanos = 1000_i128.pow(3 - *unit as u32);
    cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().try_unary(|count| {
        let nanos = i128::from(count) * unit_nanos;
        interval_of(0, nanos / DAY_NANOS, nanos % DAY_NANOS)
    })
}

fn map_intervals(
    column: &ArrayRef,
    map: impl Fn(usize, IntervalMonthDayNano) -> Result<Option<IntervalMonthDayNano>>,
) -> Result<ArrayRef> {
    let mut mapped = IntervalMonthDayNanoArray::builder(column.len());
    for (row, interval) in intervals(column)?.iter().enumerate() {
        match interval {
            Some(interval) => mapped.append_option(map(row, interval)?),
            None => mapped.append_null(),
        }
    }
    Ok(Arc::new(mapped.finish()))
}

fn nanos_of_days(interval: IntervalMonthDayNano) -> i128 {
    i128::from(interval.days) * DAY_NANOS + i128::from(interval.nanoseconds)
}

fn with_days(interval: IntervalMonthDayNano) -> Result<IntervalMonthDayNano> {
    let nanos = nanos_of_days(interval);
    interval_of(interval.months.into(), nanos / DAY_NANOS, nanos % DAY_NANOS)
}

fn with_months(interval: IntervalMonthDayNano) -> Result<IntervalMonthDayNano> {
    let nanos = i128::from(interval.months) * MONTH_DAYS * DAY_NANOS + nanos_of_days(interval);
    let days = nanos / DAY_NANOS;
    interval_of(days / MONTH_DAYS, days % MONTH_DAYS, nanos % DAY_NANOS)
}

fn scale_all(arguments: &[ArrayRef], divides: bool) -> Result<ArrayRef> {
    let numbers = arguments[1].as_primitive::<Float64Type>();
    map_intervals(&arguments[0], |row, interval| {
        if arguments[1].is_null(row) {
            return Ok(None);
        }
        let number = numbers.value(row);
        let scaled = if divides && number == 0.0 {
            exec_err!("division by zero")
        } else if divides {
            scale(interval, |part| part / number)
        } else if number.fract() == 0.0 {
            repeat(interval, number as i64)
        } else {
            scale(interval, |part| part * number)
        };
        scaled.map(Some)
    })
}

/// Floats would lose the last digits of a count of milliseconds since 1970.
fn repeat(interval: IntervalMonthDayNano, count: i64) -> Result<IntervalMonthDayNano> {
    let times = |part: i64| i128::from(part) * i128::from(count);
    interval_of(times(interval.months.into()), times(interval.days.into()), times(interval.nanoseconds))
}

/// A fraction of a month becomes days, and a fraction of a day becomes time, to the microsecond.
fn scale(interval: IntervalMonthDayNano, scaled: impl Fn(f64) -> f64) -> Result<IntervalMonthDayNano> {
    const DAY_MICROS: f64 = 86_400e6;
    let months = scaled(interval.months.into());
    let days = scaled(interval.days.into());
    let micros = scaled(interval.nanoseconds as f64 / 1e3);
    if !(months + days + micros).is_finite() {
        return Err(too_long());
    }
    // Without the rounding, a third of a month would fall just short of ten days.
    let month_days = (months.fract() * MONTH_DAYS as f64 * 1e6).round() / 1e6;
    let day_micros = ((days.fract() + month_days.fract()) * DAY_MICROS).round();
    let whole_days = days.trunc() + month_days.trunc() + (day_micros / DAY_MICROS).trunc();
    let micros = (micros + day_micros % DAY_MICROS).round_ties_even();
    interval_of(months as i128, whole_days as i128, (micros as i128).saturating_mul(1000))
}
