//! Writes a time or an interval in a format.

use std::fmt::Write;

use arrow::datatypes::IntervalMonthDayNano;
use chrono::{DateTime, Datelike, FixedOffset, Timelike};
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::item::{Case, Field, Item, OffsetStyle};
use super::{MONTHS, Pattern, WEEKDAYS};

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// The Julian day of the day before 1 January of the year 1.
const JULIAN_OFFSET: i64 = 1_721_425;

impl Pattern {
    pub fn write_time(&self, time: &DateTime<FixedOffset>, text: &mut String) -> Result<()> {
        if let Self::Strftime(items) = self {
            return Ok(write!(text, "{}", time.format_with_items(items.iter()))?);
        }
        let mut number = 0;
        for item in self.items() {
            match item {
                Item::Literal(literal) => text.push_str(literal),
                Item::Number { field, width, is_padded } => {
                    number = field_of_time(time, *field, *width);
                    write_number(text, number, if *is_padded { *width } else { 0 })?;
                }
                Item::Ordinal(case) => write_cased(text, ordinal(number), *case),
                Item::Name { field, width, case } => {
                    let name = match field {
                        Field::Month => MONTHS[time.month0() as usize],
                        _ => WEEKDAYS[time.weekday().num_days_from_monday() as usize],
                    };
                    let width = width.unwrap_or(name.len());
                    write_cased(text, &format!("{name:width$.width$}"), *case);
                }
                Item::Meridiem { case, has_dots } => {
                    let names = if *has_dots { ["a.m.", "p.m."] } else { ["am", "pm"] };
                    write_cased(text, names[usize::from(time.hour() >= 12)], *case);
                }
                Item::Fraction(digits) => write_fraction(text, time.nanosecond().into(), *digits)?,
                Item::Offset(style) => write_offset(text, time.offset().local_minus_utc(), *style)?,
                Item::ZoneName(case) if time.offset().local_minus_utc() == 0 => write_cased(text, "UTC", *case),
                Item::ZoneName(_) => write!(text, "{}", time.offset())?,
            }
        }
        Ok(())
    }

    pub fn write_interval(&self, interval: IntervalMonthDayNano, text: &mut String) -> Result<()> {
        const FIELDS: &str = "the format of an interval takes YYYY, MM, DD, HH24, MI, SS, SSSS, MS and US";
        if matches!(self, Self::Strftime(_)) {
            return exec_err!("{FIELDS}");
        }
        for item in self.items() {
            match item {
                Item::Literal(literal) => text.push_str(literal),
                Item::Number { field, width, is_padded } => {
                    let number = field_of_interval(interval, *field).ok_or_else(|| exec_datafusion_err!("{FIELDS}"))?;
                    write_number(text, number, if *is_padded { *width } else { 0 })?;
                }
                Item::Fraction(digits) => write_fraction(text, interval.nanoseconds % NANOS_PER_SECOND, *digits)?,
                _ => return exec_err!("{FIELDS}"),
            }
        }
        Ok(())
    }
}

fn field_of_time(time: &DateTime<FixedOffset>, field: Field, width: usize) -> i64 {
    let year = i64::from(time.year());
    match field {
        Field::Century => (year + 99).div_euclid(100),
        Field::Year => year,
        Field::ShortYear => year.rem_euclid(10_i64.pow(width as u32)),
        Field::IsoYear => time.iso_week().year().into(),
        Field::Quarter => time.quarter().into(),
        Field::Month => time.month().into(),
        Field::IsoWeek => time.iso_week().week().into(),
        Field::WeekOfYear => (time.ordinal0() / 7 + 1).into(),
        Field::WeekOfMonth => (time.day0() / 7 + 1).into(),
        Field::JulianDay => i64::from(time.num_days_from_ce()) + JULIAN_OFFSET,
        Field::DayOfYear => time.ordinal().into(),
        Field::Day => time.day().into(),
        Field::Weekday => time.weekday().number_from_sunday().into(),
        Field::IsoWeekday => time.weekday().number_from_monday().into(),
        Field::Hour => time.hour().into(),
        Field::ClockHour => time.hour12().1.into(),
        Field::Minute => time.minute().into(),
        Field::Second => time.second().into(),
        Field::SecondOfDay => time.num_seconds_from_midnight().into(),
    }
}

fn field_of_interval(interval: IntervalMonthDayNano, field: Field) -> Option<i64> {
    let seconds = interval.nanoseconds / NANOS_PER_SECOND;
    Some(match field {
        Field::Year => (interval.months / 12).into(),
        Field::Month => (interval.months % 12).into(),
        Field::Day => interval.days.into(),
        Field::Hour => seconds / 3600,
        Field::Minute => seconds / 60 % 60,
        Field::Second => seconds % 60,
        Field::SecondOfDay => seconds,
        _ => return None,
    })
}

fn write_number(text: &mut String, number: i64, width: usize) -> std::fmt::Result {
    let sign = if number < 0 { "-" } else { "" };
    write!(text, "{sign}{:0width$}", number.unsigned_abs())
}

fn write_fraction(text: &mut String, nanos: i64, digits: usize) -> std::fmt::Result {
    write_number(text, nanos / 10_i64.pow(9 - digits as u32), digits)
}

fn write_offset(text: &mut String, seconds: i32, style: OffsetStyle) -> std::fmt::Result {
    if seconds == 0 && style.has_z {
        return text.write_char('Z');
    }
    let sign = if seconds < 0 { '-' } else { '+' };
    let minutes = seconds.abs() / 60;
    write!(text, "{sign}{:02}", minutes / 60)?;
    if style.has_minutes || minutes % 60 != 0 {
        write!(text, "{}{:02}", style.separator, minutes % 60)?;
    }
    Ok(())
}

fn write_cased(text: &mut String, word: &str, case: Case) {
    match case {
        Case::Upper => text.extend(word.chars().map(|letter| letter.to_ascii_uppercase())),
        Case::Title => text.push_str(word),
        Case::Lower => text.extend(word.chars().map(|letter| letter.to_ascii_lowercase())),
    }
}

fn ordinal(number: i64) -> &'static str {
    match (number % 100, number % 10) {
        (11..=13, _) => "th",
        (_, 1) => "st",
        (_, 2) => "nd",
        (_, 3) => "rd",
        _ => "th",
    }
}
