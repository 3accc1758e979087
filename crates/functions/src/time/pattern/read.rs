//! Reads a time in a format. A field that the format lacks is its first value, and a time without an offset is UTC.

use chrono::format::Parsed as StrftimeFields;
use chrono::{FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, Weekday};
use datafusion::common::{Result, exec_err};

use super::item::{Field, Item};
use super::{MONTHS, Pattern, WEEKDAYS};
use crate::time::zone::offset;

/// What has been read so far.
#[derive(Default)]
struct Fields {
    /// By [`Field`].
    numbers: [Option<u32>; Field::COUNT],
    nanos: u32,
    is_afternoon: Option<bool>,
    offset: i32,
}

impl Pattern {
    /// Refuses a format that has a field twice, which is what one of Java's looks like to PostgreSQL.
    pub fn for_reading(self, format: &str) -> Result<Self> {
        let mut seen = Vec::new();
        for item in self.items() {
            let Item::Number { field, .. } = item else { continue };
            if seen.contains(field) {
                return exec_err!("the format '{format}' has a field twice; write it as in 'YYYY-MM-DD HH24:MI:SS'");
            }
            if matches!(field, Field::Century | Field::WeekOfYear | Field::WeekOfMonth | Field::JulianDay) {
                return exec_err!("the format '{format}' has CC, WW, W or J, which can be written but not read");
            }
            seen.push(*field);
        }
        Ok(self)
    }

    /// The time in UTC, and the offset that the text has.
    pub fn read(&self, text: &str) -> Option<(NaiveDateTime, FixedOffset)> {
        let (clock, seconds) = match self {
            Self::Strftime(items) => {
                let mut fields = StrftimeFields::new();
                chrono::format::parse(&mut fields, text, items.iter()).ok()?;
                let seconds = fields.offset().unwrap_or(0);
                let midnight = || Some(fields.to_naive_date().ok()?.and_time(NaiveTime::MIN));
                let has_time = fields.hour_mod_12().is_some() || fields.timestamp().is_some();
                (if has_time { fields.to_naive_datetime_with_offset(seconds).ok()? } else { midnight()? }, seconds)
            }
            Self::Postgres(items) => Fields::default().read(items, text, true)?.time(1)?,
            Self::Java(items) => Fields::default().read(items, text, false)?.time(1970)?,
        };
        let offset = FixedOffset::east_opt(seconds)?;
        Some((clock.checked_sub_offset(offset)?, offset))
    }
}

/// Takes up to `most` characters that pass `test` from the start of `text`.
fn take<'a>(text: &mut &'a str, most: usize, test: impl Fn(&u8) -> bool) -> &'a str {
    let (taken, rest) = text.split_at(text.bytes().take(most).take_while(test).count());
    *text = rest;
    taken
}

/// Takes the first of `words` that `text` starts with in any case, and gives its position.
fn take_word<'a>(text: &mut &str, words: impl Iterator<Item = &'a str>) -> Option<usize> {
    for (position, word) in words.enumerate() {
        if let Some((start, rest)) = text.split_at_checked(word.len())
            && start.eq_ignore_ascii_case(word)
        {
            *text = rest;
            return Some(position);
        }
    }
    None
}

/// A separator takes any one separator or none, and a letter takes any one character.
fn skip_loosely(text: &mut &str, literal: &str, precedes_offset: bool) {
    for wanted in literal.chars() {
        let Some(found) = text.chars().next() else { return };
        let is_sign = precedes_offset && matches!(found, '+' | '-');
        if wanted.is_alphanumeric() || !(found.is_alphanumeric() || is_sign) {
            *text = &text[found.len_utf8()..];
        }
    }
}

impl Fields {
    fn read(&mut self, items: &[Item], mut text: &str, is_loose: bool) -> Option<&Self> {
        for (position, item) in items.iter().enumerate() {
            let next = items.get(position + 1);
            if is_loose && position > 0 && text.trim_ascii_start().is_empty() {
                break;
            }
            match item {
                Item::Literal(literal) if is_loose => {
                    skip_loosely(&mut text, literal, matches!(next, Some(Item::Offset(_))))
                }
                Item::Literal(literal) => text = text.strip_prefix(literal.as_str())?,
                _ => {
                    if is_loose {
                        text = text.trim_ascii_start();
                    }
                    let precedes_digits = matches!(next, Some(Item::Number { .. } | Item::Fraction(_)));
                    self.read_field(item, &mut text, precedes_digits, is_loose)?;
                }
            }
        }
        (is_loose || text.is_empty()).then_some(self)
    }

    fn read_field(&mut self, item: &Item, text: &mut &str, precedes_digits: bool, is_loose: bool) -> Option<()> {
        const MOST_DIGITS: usize = 9;
        match item {
            Item::Number { field, width, .. } => {
                let digits = take(text, if precedes_digits { *width } else { MOST_DIGITS }, u8::is_ascii_digit);
                let number = digits.parse().ok()?;
                match field {
                    Field::ShortYear => self.set(Field::Year, whole_year(number, digits.len(), is_loose)),
                    _ => self.set(*field, number),
                }
            }
            Item::Ordinal(_) => _ = take(text, 2, u8::is_ascii_alphabetic),
            Item::Name { field, width, .. } => {
                let names = if *field == Field::Month { &MONTHS[..] } else { &WEEKDAYS[..] };
                let cut = |name: &&'static str| if *width == Some(3) { &name[..3] } else { *name };
                self.set(*field, take_word(text, names.iter().map(cut))? as u32 + 1);
            }
            Item::Meridiem { .. } => {
                self.is_afternoon = Some(take_word(text, ["am", "pm", "a.m.", "p.m."].into_iter())? % 2 == 1);
            }
            Item::Fraction(width) => {
                let digits = take(text, if precedes_digits { *width } else { MOST_DIGITS }, u8::is_ascii_digit);
                self.nanos = digits.parse::<u32>().ok()? * 10_u32.pow((MOST_DIGITS - digits.len()) as u32);
            }
            Item::Offset(_) | Item::ZoneName(_) => {
                if take_word(text, ["Z", "UTC", "GMT"].into_iter()).is_none() {
                    let is_part = |byte: &u8| byte.is_ascii_digit() || b"+-:".contains(byte);
                    self.offset = offset(take(text, "+00:00".len(), is_part))?;
                }
            }
            Item::Literal(_) => {}
        }
        Some(())
    }

    /// Of a field that is given twice, as by a name and a number, the first counts.
    fn set(&mut self, field: Field, number: u32) {
        self.numbers[field as usize].get_or_insert(number);
    }

    fn get(&self, field: Field) -> Option<u32> {
        self.numbers[field as usize]
    }

    /// The time on the clock, and its offset in seconds.
    fn time(&self, default_year: u32) -> Option<(NaiveDateTime, i32)> {
        let year = self.get(Field::Year).unwrap_or(default_year) as i32;
        let date = if let Some(week) = self.get(Field::IsoWeek) {
            let weekday = u8::try_from(self.get(Field::IsoWeekday).unwrap_or(1).checked_sub(1)?).ok()?;
            NaiveDate::from_isoywd_opt(self.get(Field::IsoYear)? as i32, week, Weekday::try_from(weekday).ok()?)?
        } else if let Some(day) = self.get(Field::DayOfYear) {
            NaiveDate::from_yo_opt(year, day)?
        } else {
            NaiveDate::from_ymd_opt(year, self.get(Field::Month).unwrap_or(1), self.get(Field::Day).unwrap_or(1))?
        };
        let afternoon = if self.is_afternoon == Some(true) { 12 } else { 0 };
        let hour = match self.get(Field::ClockHour) {
            Some(hour @ 1..=12) => hour % 12 + afternoon,
            Some(_) => return None,
            None => self.get(Field::Hour).unwrap_or(0),
        };
        let minute = self.get(Field::Minute).unwrap_or(0);
        let time = match self.get(Field::SecondOfDay) {
            Some(seconds) => NaiveTime::from_num_seconds_from_midnight_opt(seconds, self.nanos)?,
            None => NaiveTime::from_hms_nano_opt(hour, minute, self.get(Field::Second).unwrap_or(0), self.nanos)?,
        };
        Some((date.and_time(time), self.offset))
    }
}

/// Java takes a short year to be after 2000, and PostgreSQL takes the one that is nearest to 2020.
fn whole_year(number: u32, digits: usize, is_postgres: bool) -> u32 {
    match number {
        _ if digits >= 4 => number,
        70..=99 if is_postgres => number + 1900,
        520.. if is_postgres => number + 1000,
        _ => number + 2000,
    }
}
