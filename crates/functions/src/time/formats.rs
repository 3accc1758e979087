//! The functions that write a time as text in a format, or read one from it.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Int64Array, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::{Expr, ScalarUDF};

use super::column::{TimestampColumn, timestamps};
use super::interval::intervals;
use super::pattern::Pattern;
use crate::scalar::Parameter::{Interval, Text, Timestamp};
use crate::scalar::{Parsed, Scalar, ScalarKernel, TIMESTAMP, fit};

pub(crate) static DATE_FORMAT: Scalar = Scalar {
    names: &["date_format"],
    syntax: "date_format(time, format)",
    description: "The time as text, in a format of Java's such as 'yyyy-MM-dd HH:mm:ss', or one of strftime's.",
    coerce: coerce_written,
    returns: |_| DataType::Utf8,
    kernel: ScalarKernel::Linear(|arguments| write(arguments, Pattern::java)),
};

static TO_CHAR: Scalar = Scalar {
    names: &["to_char"],
    syntax: "to_char(time, format)",
    kernel: ScalarKernel::Linear(|arguments| write(arguments, Pattern::postgres)),
    ..DATE_FORMAT
};

static PARSE_TIME: Scalar = Scalar {
    names: &["parse_time"],
    syntax: "to_timestamp(text, format)",
    description: "",
    coerce: |given| given.iter().map(|given| Text.coerce(given)).collect(),
    returns: |_| TIMESTAMP,
    kernel: ScalarKernel::Linear(|arguments| read(arguments, postgres_for_reading, false)),
};

static PARSE_DATE: Scalar = Scalar {
    names: &["parse_date"],
    syntax: "to_date(text, format)",
    kernel: ScalarKernel::Linear(|arguments| read(arguments, postgres_for_reading, true)),
    ..PARSE_TIME
};

pub(crate) static UNIX_TIMESTAMP: Scalar = Scalar {
    names: &["unix_timestamp"],
    syntax: "unix_timestamp([time]) or unix_timestamp(text, format)",
    description: "The whole seconds since 1970, of the batch time if none is given. A format is as in date_format.",
    coerce: |given| fit(given, &[Timestamp], 0).or_else(|| fit(given, &[Text, Text], 0)),
    returns: |_| DataType::Int64,
    kernel: ScalarKernel::Linear(unix_timestamp),
};

/// `to_char` for any format.
pub fn format_time(time: Expr, format: Expr) -> Expr {
    TO_CHAR.call(vec![time, format])
}

/// Reads the first argument in the first of the other arguments' formats that fits it. For a date, the result is the
/// time as it is written, whatever its offset.
pub fn parse_time(arguments: Vec<Expr>, is_date: bool) -> Expr {
    if is_date { &PARSE_DATE } else { &PARSE_TIME }.call(arguments)
}

fn coerce_written(given: &[DataType]) -> Option<Vec<DataType>> {
    if let [DataType::Time32(_) | DataType::Time64(_), format] = given {
        return Some(vec![DataType::Time64(TimeUnit::Nanosecond), Text.coerce(format)?]);
    }
    fit(given, &[Timestamp, Text], 0).or_else(|| fit(given, &[Interval, Text], 0))
}

fn write(arguments: &[ArrayRef], parse: fn(&str) -> Result<Pattern>) -> Result<ArrayRef> {
    let values = &arguments[0];
    let times = match values.data_type() {
        DataType::Timestamp(..) => TimestampColumn::new(values)?,
        DataType::Time64(unit) => {
            TimestampColumn::new(&cast(&cast(values, &DataType::Int64)?, &DataType::Timestamp(*unit, None))?)?
        }
        _ => {
            let intervals = intervals(values)?;
            return write_rows(arguments, parse, |pattern, row, text| {
                pattern.write_interval(intervals.value(row), text)
            });
        }
    };
    write_rows(arguments, parse, |pattern, row, text| match times.local(row)? {
        Some(time) => pattern.write_time(&time, text),
        None => Ok(()),
    })
}

fn write_rows(
    arguments: &[ArrayRef],
    parse: fn(&str) -> Result<Pattern>,
    write_row: impl Fn(&Pattern, usize, &mut String) -> Result<()>,
) -> Result<ArrayRef> {
    let mut patterns = Parsed::new(parse);
    let mut texts = StringBuilder::new();
    let mut text = String::new();
    for (row, format) in arguments[1].as_string_view().iter().enumerate() {
        match patterns.get(format)? {
            Some(pattern) if arguments[0].is_valid(row) => {
                text.clear();
                write_row(pattern, row, &mut text)?;
                texts.append_value(&text);
            }
            _ => texts.append_null(),
        }
    }
    Ok(Arc::new(texts.finish()))
}

fn postgres_for_reading(format: &str) -> Result<Pattern> {
    Pattern::postgres(format)?.for_reading(format)
}

fn java_for_reading(format: &str) -> Result<Pattern> {
    Pattern::java(format)?.for_reading(format)
}

/// If `function` reads times in a format, a test that finds the rows of its arguments whose text does not fit.
pub fn unreadable_times(function: &ScalarUDF) -> Option<impl Fn(&[ArrayRef]) -> Option<BooleanArray>> {
    let parse: fn(&str) -> Result<Pattern> = if PARSE_TIME.is(function) || PARSE_DATE.is(function) {
        postgres_for_reading
    } else if UNIX_TIMESTAMP.is(function) {
        java_for_reading
    } else {
        return None;
    };
    Some(move |arguments: &[ArrayRef]| {
        let mut is_unreadable = vec![false; arguments.first()?.as_string_view_opt()?.len()];
        read_or_else(arguments, parse, false, |row, _, _| {
            is_unreadable[row] = true;
            Ok(())
        })
        .ok()?;
        Some(is_unreadable.into())
    })
}

fn read(arguments: &[ArrayRef], parse: fn(&str) -> Result<Pattern>, ignores_offset: bool) -> Result<ArrayRef> {
    read_or_else(arguments, parse, ignores_offset, |_, text, format| {
        exec_err!("'{text}' is no time in the format '{format}'")
    })
}

/// `unreadable` gets the row, the text and the last format where no format fits. Unless it fails, the time is NULL.
fn read_or_else(
    arguments: &[ArrayRef],
    parse: fn(&str) -> Result<Pattern>,
    ignores_offset: bool,
    mut unreadable: impl FnMut(usize, &str, &str) -> Result<()>,
) -> Result<ArrayRef> {
    let mut texts = arguments[0].as_string_view().iter();
    let mut columns: Vec<_> =
        arguments[1..].iter().map(|formats| (formats.as_string_view().iter(), Parsed::new(parse))).collect();
    timestamps(arguments[0].len(), &TIMESTAMP, |row| {
        let text = texts.next().flatten();
        let mut tried = None;
        let mut found = None;
        for (formats, patterns) in &mut columns {
            let format = formats.next().flatten();
            if let (Some(pattern), Some(text), None) = (patterns.get(format)?, text, found) {
                tried = format;
                found = pattern.read(text);
            }
        }
        match (found, text, tried) {
            (Some((utc, offset)), ..) if ignores_offset => Ok(utc.checked_add_offset(offset)),
            (Some((utc, _)), ..) => Ok(Some(utc)),
            (None, Some(text), Some(format)) => unreadable(row, text, format).map(|()| None),
            _ => Ok(None),
        }
    })
}

fn unix_timestamp(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let column = match arguments {
        [times] => Arc::clone(times),
        _ => read(arguments, java_for_reading, false)?,
    };
    let times = TimestampColumn::new(&column)?;
    let mut seconds = Int64Array::builder(column.len());
    for row in 0..column.len() {
        seconds.append_option(times.utc(row)?.map(|time| time.and_utc().timestamp()));
    }
    Ok(Arc::new(seconds.finish()))
}
