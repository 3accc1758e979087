//! One function for each field of a time, under the names that Spark and Flink use.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::{DatePart, binary, date_part};
use arrow::datatypes::{DataType, Float64Type, Int32Type};
use datafusion::common::Result;
use datafusion::logical_expr::Expr;

use super::interval::intervals;
use crate::scalar::{Parameter, Scalar, ScalarKernel, fit};

const fn field(
    names: &'static [&'static str],
    syntax: &'static str,
    description: &'static str,
    kernel: fn(&[ArrayRef]) -> Result<ArrayRef>,
) -> Scalar {
    Scalar { names, syntax, description, coerce, returns: |_| DataType::Int32, kernel: ScalarKernel::Linear(kernel) }
}

fn coerce(given: &[DataType]) -> Option<Vec<DataType>> {
    match given {
        [DataType::Time32(_) | DataType::Time64(_) | DataType::Date32] => Some(given.to_vec()),
        _ => fit(given, &[Parameter::Timestamp], 0),
    }
}

fn part(arguments: &[ArrayRef], part: DatePart) -> Result<ArrayRef> {
    Ok(date_part(&arguments[0], part)?)
}

fn day_of_week(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let days = part(arguments, DatePart::DayOfWeekSunday0)?;
    Ok(Arc::new(days.as_primitive::<Int32Type>().unary::<_, Int32Type>(|day| day + 1)))
}

pub(crate) static FIELDS: [Scalar; 10] = [
    field(&["year"], "year(time)", "The year.", |time| part(time, DatePart::Year)),
    field(&["quarter"], "quarter(time)", "The quarter, from 1 to 4.", |time| part(time, DatePart::Quarter)),
    field(&["month"], "month(time)", "The month, from 1 to 12.", |time| part(time, DatePart::Month)),
    field(&["weekofyear", "week"], "weekofyear(time)", "The ISO 8601 week, from 1 to 53.", |time| {
        part(time, DatePart::WeekISO)
    }),
    field(&["day", "dayofmonth"], "day(time)", "The day of the month.", |time| part(time, DatePart::Day)),
    field(&["dayofweek"], "dayofweek(time)", "The day of the week, from 1 for Sunday to 7.", day_of_week),
    field(&["dayofyear"], "dayofyear(time)", "The day of the year, from 1.", |time| part(time, DatePart::DayOfYear)),
    field(&["hour"], "hour(time)", "The hour, from 0 to 23.", |time| part(time, DatePart::Hour)),
    field(&["minute"], "minute(time)", "The minute, from 0 to 59.", |time| part(time, DatePart::Minute)),
    field(&["second"], "second(time)", "The whole second, from 0 to 59.", |time| part(time, DatePart::Second)),
];

static SECONDS: Scalar = Scalar {
    names: &["seconds_with_fraction"],
    syntax: "extract(second FROM time)",
    description: "",
    coerce: |given| coerce(given).or_else(|| fit(given, &[Parameter::Interval], 0)),
    returns: |_| DataType::Float64,
    kernel: ScalarKernel::Linear(seconds),
};

pub fn seconds_with_fraction(time: Expr) -> Expr {
    SECONDS.call(vec![time])
}

fn seconds(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    const MINUTE_NANOS: i64 = 60_000_000_000;
    if matches!(arguments[0].data_type(), DataType::Interval(_) | DataType::Duration(_)) {
        let seconds = intervals(&arguments[0])?
            .unary::<_, Float64Type>(|length| (length.nanoseconds % MINUTE_NANOS) as f64 / 1e9);
        return Ok(Arc::new(seconds));
    }
    let whole = part(arguments, DatePart::Second)?;
    let nanos = part(arguments, DatePart::Nanosecond)?;
    let add = |whole: i32, nanos: i32| (f64::from(whole) * 1e9 + f64::from(nanos)) / 1e9;
    Ok(Arc::new(binary::<Int32Type, Int32Type, _, Float64Type>(whole.as_primitive(), nanos.as_primitive(), add)?))
}
