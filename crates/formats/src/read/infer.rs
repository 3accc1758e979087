//! Guesses a stream's columns from a sample of its files. A type is chosen only if every sampled
//! value fits it, and text is what all else falls back to.

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int64Type, Schema, TimeUnit};
use bytes::Bytes;
use serde_json::Value;
use tidemill_common::{Kind, Result};

use super::convert::means_null;
use super::csv::{HEADER_WITHIN_LINES, Records, delimiters};
use super::guess::{Guess, MOST_MEMBERS, TEXT, TIME};
use super::json::Elements;
use super::layout::first_value;
use super::reader::Reader;
use super::text::Text;
use super::{columnar, decompress, number};
use crate::Format;
use crate::format::opens_array;
use crate::walk::rewrite_nested;

const SAMPLED_RECORDS: usize = 10_000;
const DEEPEST: usize = 16;

/// Gathers what sampled files and their folders' names say about the columns.
pub struct Inference {
    records: Guess,
    partitions: Guess,
}

impl Default for Inference {
    fn default() -> Self {
        Self { records: Guess::Unknown, partitions: Guess::Unknown }
    }
}

impl Inference {
    pub fn add(&mut self, bytes: Bytes, reader: &Reader) -> Result<()> {
        let bytes = decompress(bytes, reader.limit)?;
        let reader = reader.for_one_input();
        let guess = match Format::from_magic(&bytes).or(reader.format) {
            Some(format) if format.is_binary() => {
                let (schema, batches) = columnar::sample(format, bytes, &reader)?;
                guess_columns(&schema, &batches)?
            }
            format => {
                let text = Text::decode(&bytes, reader.encoding)?;
                let lines = || Guess::record([("line".to_owned(), TEXT)]);
                match format {
                    Some(Format::Json) => reader.guess_json(&text),
                    None if Format::is_json(&text) => reader.guess_json(&text),
                    Some(Format::Text) => lines(),
                    _ => reader.guess_csv(&text, format.is_some()).unwrap_or_else(lines),
                }
            }
        };
        self.records = std::mem::take(&mut self.records).merge(guess);
        Ok(())
    }

    /// Takes the value of a `column=value` folder.
    pub fn add_partition(&mut self, column: String, value: Option<&str>, reader: &Reader) {
        let guess = value.map_or(Guess::Unknown, |value| reader.with_decimal_point().guess_cell(value));
        self.partitions = std::mem::take(&mut self.partitions).merge(Guess::record([(column, guess)]));
    }

    /// Each column as `name TYPE`.
    pub fn columns(self) -> Result<Vec<String>> {
        let mut columns = self.records.declarations();
        if columns.is_empty() {
            let error = Kind::Data.error(format!("the files have no fields, or more than {MOST_MEMBERS}"));
            return Err(error.hint("declare the columns"));
        }
        columns.extend(self.partitions.without_members_of(&self.records).declarations());
        Ok(columns)
    }
}

/// The columns of a binary format bring their types, but only their values say which unit a time needs.
fn guess_columns(schema: &Schema, batches: &[RecordBatch]) -> Result<Guess> {
    let mut members = Vec::new();
    for field in schema.fields() {
        let mut unit = TimeUnit::Nanosecond;
        for column in batches.iter().filter_map(|batch| batch.column_by_name(field.name())) {
            if outgrows_nanoseconds(column)? {
                unit = TimeUnit::Microsecond;
            }
        }
        members.push((field.name().trim().to_owned(), Guess::of_field(field, unit)));
    }
    Ok(Guess::record(members))
}

/// Whether the column holds, at any depth, a time outside the years 1677 to 2262.
fn outgrows_nanoseconds(column: &ArrayRef) -> Result<bool> {
    let mut outgrows = false;
    let mut look = |_: &mut Field, array: &ArrayRef| {
        if let DataType::Timestamp(unit, _) = array.data_type() {
            let factor = 1000_i64.pow(TimeUnit::Nanosecond as u32 - *unit as u32);
            let counts = cast(array, &DataType::Int64)?;
            outgrows |=
                counts.as_primitive::<Int64Type>().iter().flatten().any(|count| count.checked_mul(factor).is_none());
        }
        Ok(None)
    };
    rewrite_nested(&Field::new("", column.data_type().clone(), true), column, &mut look)?;
    Ok(outgrows)
}

impl Reader {
    fn guess_time(&self, text: &str) -> Guess {
        if !self.times.is_plainly_time(text) {
            return TEXT;
        }
        Guess::Plain(if self.times.has_time_of_day(text) { TIME } else { DataType::Date32 })
    }

    fn guess_value(&self, value: Value, depth: usize) -> Guess {
        match value {
            Value::Null => Guess::Unknown,
            Value::Bool(_) => Guess::Plain(DataType::Boolean),
            Value::Number(number) if number.is_i64() => Guess::Plain(DataType::Int64),
            Value::Number(number) if number.is_f64() => Guess::Plain(DataType::Float64),
            Value::String(text) => self.guess_time(&text),
            Value::Array(items) if depth < DEEPEST => {
                let items = items.into_iter().map(|item| self.guess_value(item, depth + 1));
                Guess::List(Box::new(items.fold(Guess::Unknown, Guess::merge)))
            }
            Value::Object(fields) if depth < DEEPEST && fields.len() <= MOST_MEMBERS => {
                Guess::record(fields.into_iter().map(|(name, value)| (name, self.guess_value(value, depth + 1))))
            }
            _ => TEXT,
        }
    }

    fn guess_json(&self, text: &str) -> Guess {
        let mut rest = text.trim_start();
        let records: Box<dyn Iterator<Item = &str>> = if opens_array(rest) {
            Box::new(Elements::of(rest))
        } else {
            Box::new(std::iter::from_fn(move || {
                let record = first_value(rest)?.unwrap_or_else(|_| rest.lines().next().unwrap_or(rest));
                rest = rest[record.len()..].trim_start_matches(|c: char| c.is_whitespace() || c == ',');
                Some(record)
            }))
        };
        let objects = records
            .take(SAMPLED_RECORDS)
            .filter_map(|record| serde_json::from_str(record).ok().filter(Value::is_object));
        objects.map(|object| self.guess_value(object, 0)).fold(Guess::Unknown, Guess::merge)
    }

    fn guess_cell(&self, text: &str) -> Guess {
        let digits = text.trim_start_matches('-');
        // A postcode or a telephone number would lose its first characters as a number.
        let is_code = text.starts_with('+') || matches!(digits.as_bytes(), [b'0', b'0'..=b'9', ..]);
        let is_whole = digits.bytes().all(|byte| byte.is_ascii_digit());
        match text {
            _ if means_null(text) => Guess::Unknown,
            _ if ["true", "false"].iter().any(|word| word.eq_ignore_ascii_case(text)) => {
                Guess::Plain(DataType::Boolean)
            }
            _ if is_whole && !is_code && text.parse::<i64>().is_ok() => Guess::Plain(DataType::Int64),
            _ if !is_whole
                && !is_code
                && !text.contains(' ')
                && text.contains(|c: char| c.is_ascii_digit())
                && text.matches('.').count() <= 1 + usize::from(text.contains(','))
                && number::float::<f64>(text, self.decimal_separator).is_ok() =>
            {
                Guess::Plain(DataType::Float64)
            }
            _ => self.guess_time(text),
        }
    }

    /// The delimiter is the one that gives the most records one width, and the header the first
    /// record of that width. Unless the text is known to be CSV, nine in ten must have it.
    fn guess_csv(&self, text: &str, is_known: bool) -> Option<Guess> {
        let (candidates, text) = delimiters(text, self);
        let quoting = self.quoting;
        let records = |delimiter: u8, most: usize| {
            let mut records = Records::new(text, delimiter, quoting);
            let mut fields = Vec::new();
            let all = std::iter::from_fn(move || records.next(&mut fields).map(|_| fields.clone()));
            all.filter(|fields| !fields.iter().all(|field| quoting.is_blank(field))).take(most)
        };
        let shapes = candidates.iter().rev().filter_map(|delimiter| {
            let widths: Vec<usize> = records(*delimiter, 10 * HEADER_WITHIN_LINES).map(|fields| fields.len()).collect();
            let count = |width: &usize| widths.iter().filter(|other| *other == width).count();
            let (count, width) = widths.iter().map(|width| (count(width), *width)).max()?;
            let is_headed = records(*delimiter, 1)
                .flatten()
                .all(|name| !name.contains(|c: char| c.is_ascii_digit()) || !name.trim().contains(' '));
            (is_known || (width > 1 && is_headed && 10 * count >= 9 * widths.len())).then_some((
                width > 1,
                count,
                *delimiter,
                width,
            ))
        });
        let (.., delimiter, width) = shapes.max_by_key(|(is_wide, count, ..)| (*is_wide, *count))?;
        let mut rows = records(delimiter, SAMPLED_RECORDS).filter(|fields| fields.len() == width);
        let text = |field: &str| quoting.unquote(field.trim()).unwrap_or_default().trim().to_owned();
        let names: Vec<String> = if self.header {
            // A spreadsheet pads a title with empty fields.
            rows.find(|fields| 2 * fields.iter().filter(|field| !quoting.is_blank(field)).count() > width)?
                .into_iter()
                .map(text)
                .collect()
        } else {
            (1..=width).map(|number| format!("column{number}")).collect()
        };
        let mut guesses = vec![Guess::Unknown; width];
        for fields in rows {
            guesses = guesses
                .into_iter()
                .zip(fields)
                .map(|(guess, field)| guess.merge(self.guess_cell(&text(field))))
                .collect();
        }
        Some(Guess::record(names.into_iter().zip(guesses)))
    }
}
