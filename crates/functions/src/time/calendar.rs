//! Adds and counts units of the calendar, as Spark does. A month after 31 January is the last day of February.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Date32Array, Int32Array, Int64Array};
use arrow::datatypes::{DataType, Date32Type};
use chrono::{Datelike, Months, NaiveDateTime, TimeDelta};
use datafusion::common::{Result, exec_err};

use super::column::{TimestampColumn, integer, out_of_range, timestamps};
use crate::scalar::Parameter::{Integer, Text, Timestamp};
use crate::scalar::{Parsed, Scalar, ScalarKernel, fit};

pub(crate) static CALENDAR: [Scalar; 6] = [
    Scalar {
        names: &["timestampadd"],
        syntax: "timestampadd(unit, count, time)",
        description: "The time that many units later. A unit is a word from MICROSECOND to YEAR.",
        coerce: |given| fit(given, &[Text, Integer, Timestamp], 0),
        returns: |types| types[2].clone(),
        kernel: ScalarKernel::Linear(add_units),
    },
    Scalar {
        names: &["timestampdiff"],
        syntax: "timestampdiff(unit, start, end)",
        description: "The number of whole units from start to end.",
        coerce: |given| fit(given, &[Text, Timestamp, Timestamp], 0),
        returns: |_| DataType::Int64,
        kernel: ScalarKernel::Linear(count_units),
    },
    Scalar {
        names: &["datediff", "date_diff"],
        syntax: "datediff(end, start) or datediff(unit, start, end)",
        description: "The number of days from the date of start to the date of end. With a unit, it is timestampdiff.",
        coerce: |given| fit(given, &[Timestamp, Timestamp], 0).or_else(|| fit(given, &[Text, Timestamp, Timestamp], 0)),
        returns: |types| if types.len() == 2 { DataType::Int32 } else { DataType::Int64 },
        kernel: ScalarKernel::Linear(
            |arguments| if arguments.len() == 2 { count_days(arguments) } else { count_units(arguments) },
        ),
    },
    Scalar {
        names: &["date_add", "dateadd"],
        syntax: "date_add(date, days) or date_add(unit, count, time)",
        description: "The date that many days later. With a unit, it is timestampadd.",
        coerce: |given| fit(given, &[Timestamp, Integer], 0).or_else(|| fit(given, &[Text, Integer, Timestamp], 0)),
        returns: |types| types.get(2).cloned().unwrap_or(DataType::Date32),
        kernel: ScalarKernel::Linear(|arguments| {
            if arguments.len() == 2 { shift_dates(arguments, DAY, 1) } else { add_units(arguments) }
        }),
    },
    Scalar {
        names: &["date_sub"],
        syntax: "date_sub(date, days)",
        description: "The date that many days earlier.",
        coerce: |given| fit(given, &[Timestamp, Integer], 0),
        returns: |_| DataType::Date32,
        kernel: ScalarKernel::Linear(|arguments| shift_dates(arguments, DAY, -1)),
    },
    Scalar {
        names: &["add_months"],
        syntax: "add_months(date, months)",
        description: "The date that many months later, or the last day of that month if it is too short.",
        coerce: |given| fit(given, &[Timestamp, Integer], 0),
        returns: |_| DataType::Date32,
        kernel: ScalarKernel::Linear(|arguments| shift_dates(arguments, CalendarUnit::Months(1), 1)),
    },
];

#[derive(Clone, Copy)]
enum CalendarUnit {
    Micros(i64),
    Months(i64),
}

const DAY: CalendarUnit = CalendarUnit::Micros(86_400_000_000);

impl CalendarUnit {
    fn parse(word: &str) -> Result<Self> {
        let lower = word.to_lowercase();
        Ok(match lower.strip_suffix('s').unwrap_or(&lower) {
            "microsecond" => Self::Micros(1),
            "millisecond" => Self::Micros(1_000),
            "second" => Self::Micros(1_000_000),
            "minute" => Self::Micros(60_000_000),
            "hour" => Self::Micros(3_600_000_000),
            "day" => DAY,
            "week" => Self::Micros(604_800_000_000),
            "month" => Self::Months(1),
            "quarter" => Self::Months(3),
            "year" => Self::Months(12),
            _ => {
                return exec_err!(
                    "'{word}' is no unit of time; the units are MICROSECOND, MILLISECOND, SECOND, MINUTE, HOUR, DAY, \
                     WEEK, MONTH, QUARTER and YEAR"
                );
            }
        })
    }

    fn add(self, time: NaiveDateTime, count: i64) -> Option<NaiveDateTime> {
        match self {
            Self::Micros(micros) => time.checked_add_signed(TimeDelta::microseconds(count.checked_mul(micros)?)),
            Self::Months(months) => {
                let months = Months::new(count.checked_mul(months)?.unsigned_abs().try_into().ok()?);
                if count < 0 { time.checked_sub_months(months) } else { time.checked_add_months(months) }
            }
        }
    }

    fn count(self, start: NaiveDateTime, end: NaiveDateTime) -> Option<i64> {
        match self {
            Self::Micros(micros) => Some((end - start).num_microseconds()? / micros),
            Self::Months(months) => {
                let month_of = |time: NaiveDateTime| i64::from(time.year()) * 12 + i64::from(time.month());
                let within_month = |time: NaiveDateTime| (time.day(), time.time());
                let mut whole = month_of(end) - month_of(start);
                if whole > 0 && within_month(end) < within_month(start) {
                    whole -= 1;
                } else if whole < 0 && within_month(end) > within_month(start) {
                    whole += 1;
                }
                Some(whole / months)
            }
        }
    }
}

fn add_units(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut words = arguments[0].as_string_view().iter();
    let mut units = Parsed::new(CalendarUnit::parse);
    let times = TimestampColumn::new(&arguments[2])?;
    timestamps(arguments[0].len(), arguments[2].data_type(), |row| {
        let unit = units.get(words.next().flatten())?;
        let (Some(unit), Some(count), Some(time)) = (unit, integer(&arguments[1], row), times.local(row)?) else {
            return Ok(None);
        };
        let later = unit.add(time.naive_local(), count).and_then(|later| later.checked_sub_offset(*time.offset()));
        later.map(Some).ok_or_else(out_of_range)
    })
}

fn count_units(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut units = Parsed::new(CalendarUnit::parse);
    let starts = TimestampColumn::new(&arguments[1])?;
    let ends = TimestampColumn::new(&arguments[2])?;
    let mut counts = Int64Array::builder(arguments[0].len());
    for (row, word) in arguments[0].as_string_view().iter().enumerate() {
        match (units.get(word)?, starts.utc(row)?, ends.utc(row)?) {
            (Some(unit), Some(start), Some(end)) => {
                counts.append_value(unit.count(start, end).ok_or_else(out_of_range)?)
            }
            _ => counts.append_null(),
        }
    }
    Ok(Arc::new(counts.finish()))
}

fn count_days(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let ends = TimestampColumn::new(&arguments[0])?;
    let starts = TimestampColumn::new(&arguments[1])?;
    let mut counts = Int32Array::builder(arguments[0].len());
    for row in 0..arguments[0].len() {
        let times = ends.local(row)?.zip(starts.local(row)?);
        counts.append_option(times.map(|(end, start)| end.num_days_from_ce() - start.num_days_from_ce()));
    }
    Ok(Arc::new(counts.finish()))
}

fn shift_dates(arguments: &[ArrayRef], unit: CalendarUnit, sign: i64) -> Result<ArrayRef> {
    let times = TimestampColumn::new(&arguments[0])?;
    let mut dates = Date32Array::builder(arguments[0].len());
    for row in 0..arguments[0].len() {
        let (Some(time), Some(count)) = (times.local(row)?, integer(&arguments[1], row)) else {
            dates.append_null();
            continue;
        };
        let shifted = unit.add(time.naive_local(), count.saturating_mul(sign)).ok_or_else(out_of_range)?;
        dates.append_value(Date32Type::from_naive_date(shifted.date()));
    }
    Ok(Arc::new(dates.finish()))
}
