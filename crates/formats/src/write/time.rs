//! Times as RFC 3339 text in UTC, exactly as Arrow shows them, with the calendar consulted only when
//! the day changes.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringArray, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use arrow::error::ArrowError;
use chrono::{DateTime, Datelike};

const DAY: i64 = 86_400;
/// The calendar repeats every 400 years.
const CYCLE_DAYS: i64 = 146_097;
/// Arrow cannot show a day that is much further from 1970.
const FURTHEST_DAYS: u64 = 90_000_000;
const TEMPLATE: [u8; 30] = *b"0000-00-00T00:00:00.000000000Z";

fn put_digits(place: &mut [u8], mut number: u32) {
    for digit in place.iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

/// `None` for a column of another type, or with a year that does not have four digits.
pub(super) fn as_text(column: &ArrayRef) -> Option<ArrayRef> {
    let DataType::Timestamp(unit, _) = column.data_type() else { return None };
    let per_second = 1000_i64.pow(*unit as u32);
    let numbers = cast(column, &DataType::Int64).ok()?;
    let mut texts = StringBuilder::with_capacity(column.len(), column.len() * 24);
    let mut text = TEMPLATE;
    let mut last_day = None;
    let mut last_time = None;
    let mut length = 0;
    for time in numbers.as_primitive::<Int64Type>() {
        if let Some(time) = time.filter(|time| last_time.replace(*time) != Some(*time)) {
            let second = time.div_euclid(per_second);
            let nanos = time.rem_euclid(per_second) * (1_000_000_000 / per_second);
            let day = second.div_euclid(DAY);
            let of_day = second.rem_euclid(DAY) as u32;
            if last_day.replace(day) != Some(day) {
                let date = DateTime::from_timestamp(second, 0).filter(|date| (0..10_000).contains(&date.year()))?;
                put_digits(&mut text[..4], date.year() as u32);
                put_digits(&mut text[5..7], date.month());
                put_digits(&mut text[8..10], date.day());
            }
            put_digits(&mut text[11..13], of_day / 3600);
            put_digits(&mut text[14..16], of_day / 60 % 60);
            put_digits(&mut text[17..19], of_day % 60);
            put_digits(&mut text[20..29], nanos as u32);
            length = match nanos {
                0 => 20,
                _ if nanos % 1_000_000 == 0 => 24,
                _ if nanos % 1000 == 0 => 27,
                _ => 30,
            };
            text[19] = b'.';
            text[length - 1] = b'Z';
        }
        texts.append_option(time.and_then(|_| simdutf8::basic::from_utf8(&text[..length]).ok()));
    }
    Some(Arc::new(texts.finish()))
}

/// `None` unless the column has a day that is too distant for Arrow, as the `infinity` of other systems is.
pub(super) fn distant_as_text(column: &dyn Array) -> Result<Option<StringArray>, ArrowError> {
    let per_day = match column.data_type() {
        DataType::Date32 => 1,
        DataType::Date64 => DAY * 1000,
        DataType::Timestamp(unit, _) if *unit != TimeUnit::Nanosecond => DAY * 1000_i64.pow(*unit as u32),
        _ => return Ok(None),
    };
    let counts = cast(column, &DataType::Int64)?;
    let counts = counts.as_primitive::<Int64Type>();
    let is_distant = |count: i64| (count / per_day).unsigned_abs() > FURTHEST_DAYS;
    if !counts.iter().flatten().any(is_distant) {
        return Ok(None);
    }
    // Arrow shows the same day of a nearby cycle, and then the year is put right.
    let cycle = CYCLE_DAYS * per_day;
    let near = counts.unary::<_, Int64Type>(|count| if is_distant(count) { count.rem_euclid(cycle) } else { count });
    let shown = cast(&cast(&near, column.data_type())?, &DataType::Utf8)?;
    let text = |(count, shown): (Option<i64>, Option<&str>)| {
        if !is_distant(count?) {
            return shown.map(str::to_owned);
        }
        let (year, rest) = shown?.split_once('-')?;
        Some(format!("{:+}-{rest}", year.parse::<i64>().ok()? + 400 * count?.div_euclid(cycle)))
    };
    Ok(Some(counts.iter().zip(shown.as_string::<i32>()).map(text).collect()))
}
