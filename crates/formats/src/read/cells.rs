//! Turns a column of cells, each a slice of the input, into a typed array. A value that does not
//! fit its column exactly is a failure of its row.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, BooleanArray, NullBufferBuilder, PrimitiveArray, RecordBatch,
    StringViewBuilder,
};
use arrow::compute::{cast, filter};
use arrow::datatypes::*;
use tidemill_common::{Error, Kind, Result, type_name};

use super::limits::LONGEST_RECORD;
use super::nested::nested;
use super::quoting::Quoting;
use super::time::LastMinute;
use super::{Converted, Flaw, Reader, excerpt, interval, number};

/// No block of lines has more, so only a very long line can.
const MOST_FLAWS: usize = 1 << 20;
/// About what a rejected record takes besides its text.
pub(super) const FLAW_BYTES: usize = 256;

/// How a cell is written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Syntax {
    Json,
    JsonWithoutEscapes,
    Csv(Quoting),
    Plain,
}

impl Syntax {
    fn has_double_quotes(self) -> bool {
        match self {
            Self::Json | Self::JsonWithoutEscapes => true,
            Self::Csv(quoting) => quoting.quote == Some(b'"'),
            Self::Plain => false,
        }
    }
}

/// Why a value was refused, to follow "it is".
pub(super) type Why = Cow<'static, str>;

/// A row that failed, and why.
pub(super) type Failure = (usize, Why);

/// One block of records, cut into cells.
pub(super) struct Cells<'a> {
    records: Vec<&'a str>,
    columns: Vec<Vec<Option<&'a str>>>,
    flaws: Vec<Flaw<'a>>,
    most_rows: usize,
    /// Set once a record had no room, which makes the whole input an error.
    is_over: bool,
}

impl<'a> Cells<'a> {
    pub fn new(columns: usize, reader: &Reader) -> Self {
        let (most_rows, columns) = (reader.budget.most_rows(columns), vec![Vec::new(); columns]);
        Self { records: Vec::new(), columns, flaws: Vec::new(), most_rows, is_over: false }
    }

    pub fn reject(&mut self, flaw: Flaw<'a>) {
        self.is_over |= self.flaws.len() >= MOST_FLAWS;
        self.flaws.extend((!self.is_over).then_some(flaw));
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.flaws.len()
    }

    pub fn reserve(&mut self, records: usize) {
        let records = records.min(self.most_rows);
        self.records.reserve(records);
        self.columns.iter_mut().for_each(|column| column.reserve(records));
    }

    /// Adds a record. Columns past its last cell are NULL.
    #[inline]
    pub fn push(&mut self, record: &'a str, cells: impl IntoIterator<Item = Option<&'a str>>) {
        self.is_over |= self.records.len() >= self.most_rows;
        if record.len() > LONGEST_RECORD || self.is_over {
            return self.reject(Flaw::too_long(record));
        }
        self.records.push(record);
        let mut cells = cells.into_iter();
        self.columns.iter_mut().for_each(|column| column.push(cells.next().flatten()));
    }

    pub fn convert(mut self, schema: &SchemaRef, syntax: Syntax, reader: &Reader) -> Result<Converted<'a>> {
        if self.is_over {
            return Err(reader.budget.exceeded());
        }
        let mut sound = vec![true; self.records.len()];
        let mut arrays = Vec::new();
        for (column, (field, cells)) in schema.fields().iter().zip(&self.columns).enumerate() {
            let mut failures = Vec::new();
            let array = convert(cells, field.data_type(), syntax, reader, &mut failures)?;
            let array = reader.defaults.fill(column, array, &mut failures)?;
            failures.extend(forbidden_nulls(field, &array));
            for (row, why) in failures.into_iter().filter(|(row, _)| std::mem::replace(&mut sound[*row], false)) {
                let (record, cell) = (self.records[row], cells[row]);
                self.flaws.push(Flaw { record, at: cell.unwrap_or(record), error: refusal(field, cell, &why) });
            }
            arrays.push(array);
        }
        if reader.is_strict {
            self.flaws = self.flaws.into_iter().min_by_key(|flaw| flaw.at.as_ptr()).into_iter().collect();
        }
        reader.budget.spend(self.flaws.iter().map(|flaw| FLAW_BYTES + flaw.record.len()).sum())?;
        Ok((reader.budget.keep(sound_rows(schema, arrays, sound)?)?, self.flaws))
    }
}

pub(super) fn forbidden_nulls(field: &Field, array: &dyn Array) -> Vec<Failure> {
    let nulls = array.logical_nulls().filter(|_| !field.is_nullable());
    let rows = nulls.iter().flatten().enumerate().filter(|(_, is_valid)| !is_valid);
    rows.map(|(row, _)| (row, "not allowed, since the column is NOT NULL".into())).collect()
}

/// Fails the rows that have a value in `source`, and that a conversion has made NULL.
pub(super) fn fail_lost_values(source: &dyn Array, converted: &dyn Array, why: &str, failures: &mut Vec<Failure>) {
    if converted.null_count() > source.null_count() {
        let lost = (0..source.len()).filter(|row| converted.is_null(*row) && source.is_valid(*row));
        failures.extend(lost.map(|row| (row, why.to_owned().into())));
    }
}

pub(super) fn refusal(field: &Field, cell: Option<&str>, why: &str) -> Error {
    let (why, hint) = why.split_once("; ").map_or((why, None), |(why, hint)| (why, Some(hint.to_owned())));
    let value = cell.map_or("a missing value".to_owned(), excerpt);
    Error { hint, ..Kind::Data.error(format!("column {}: {value} is {why}", field.name())) }
}

pub(super) fn sound_rows(schema: &SchemaRef, mut arrays: Vec<ArrayRef>, sound: Vec<bool>) -> Result<RecordBatch> {
    if sound.contains(&false) {
        let sound = BooleanArray::from(sound);
        arrays = arrays.iter().map(|array| filter(array, &sound)).collect::<Result<_, _>>()?;
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), arrays)?)
}

/// The text that a cell stands for.
#[inline]
pub(super) fn unquote(cell: &str, syntax: Syntax) -> Result<Cow<'_, str>, Why> {
    const TRAILING: &str = "followed by text after its closing quote";
    let inside = match (syntax, cell.strip_prefix('"')) {
        (Syntax::Csv(quoting), _) => return quoting.unquote(cell).ok_or(TRAILING.into()),
        (Syntax::Plain, _) | (_, None) => return Ok(cell.into()),
        (_, Some(inside)) => {
            inside.strip_suffix('"').or_else(|| inside.trim_end().strip_suffix('"')).ok_or(TRAILING)?
        }
    };
    if syntax == Syntax::Json && inside.contains('\\') {
        return serde_json::from_str::<String>(cell).map(Cow::from).map_err(|_| "not valid Unicode".into());
    }
    Ok(inside.into())
}

/// In a column that is not text, these mean NULL.
pub(super) fn means_null(text: &str) -> bool {
    matches!(text, "" | "NA" | "N/A" | "n/a" | "#N/A" | "NULL" | "null" | "Null" | "\\N")
}

struct Column<'a, 'f> {
    cells: &'a [Option<&'a str>],
    syntax: Syntax,
    failures: &'f mut Vec<Failure>,
}

impl Column<'_, '_> {
    fn value<T>(&mut self, row: usize, parse: impl Fn(&str) -> Result<T, Why>) -> Option<T> {
        let parsed = unquote(self.cells[row]?, self.syntax).and_then(|text| match parse(&text) {
            Ok(value) => Ok(Some(value)),
            Err(_) if means_null(text.trim()) => Ok(None),
            Err(_) => parse(text.trim()).map(Some),
        });
        parsed.map_err(|why| self.failures.push((row, why))).ok()?
    }

    /// `quick` reads the commonest spelling of a whole cell, and gives what `parse` would.
    fn primitive<T: ArrowPrimitiveType>(
        mut self,
        to: &DataType,
        quick: impl Fn(&[u8]) -> Option<T::Native>,
        parse: impl Fn(&str) -> Result<T::Native, Why>,
    ) -> ArrayRef {
        let (cells, mut nulls) = (self.cells, NullBufferBuilder::new(self.cells.len()));
        let value = |(row, cell): (usize, &Option<&str>)| {
            cell.and_then(|cell| quick(cell.as_bytes())).or_else(|| self.value(row, &parse)).unwrap_or_else(|| {
                nulls.append_n_non_nulls(row - nulls.len());
                nulls.append_null();
                T::Native::default()
            })
        };
        let values: Vec<T::Native> = cells.iter().enumerate().map(value).collect();
        nulls.append_n_non_nulls(cells.len() - nulls.len());
        Arc::new(PrimitiveArray::<T>::new(values.into(), nulls.finish()).with_data_type(to.clone()))
    }

    fn text(self) -> ArrayRef {
        let outside = self.cells.iter().flatten().map(|cell| cell.len()).filter(|length| *length > 12).sum::<usize>();
        let mut strings =
            StringViewBuilder::with_capacity(self.cells.len()).with_fixed_block_size(outside.clamp(1, 1 << 30) as u32);
        for (row, cell) in self.cells.iter().enumerate() {
            match (cell, self.syntax) {
                (None, _) => strings.append_null(),
                (Some(cell), Syntax::Plain) => strings.append_value(cell),
                (Some(cell), Syntax::JsonWithoutEscapes) => strings
                    .append_value(cell.strip_prefix('"').and_then(|inside| inside.strip_suffix('"')).unwrap_or(cell)),
                (Some(cell), syntax) => {
                    strings.append_option(unquote(cell, syntax).map_err(|why| self.failures.push((row, why))).ok())
                }
            }
        }
        Arc::new(strings.finish())
    }
}

pub(super) fn convert(
    cells: &[Option<&str>],
    to: &DataType,
    syntax: Syntax,
    reader: &Reader,
    failures: &mut Vec<Failure>,
) -> Result<ArrayRef> {
    let mut column = Column { cells, syntax, failures };
    // JSON's own numbers have a point, whatever the numbers in its strings have.
    let point = reader
        .decimal_separator
        .filter(|separator| !matches!(syntax, Syntax::Json | Syntax::JsonWithoutEscapes) || *separator == '.');
    let is_csv = matches!(syntax, Syntax::Csv(_));
    let has_fractions = is_csv && (to.is_floating() || matches!(to, DataType::Decimal128(..)));
    let has_comma = |cell: &&str| unquote(cell, syntax).is_ok_and(|text| number::has_decimal_comma(&text));
    let has_commas = has_fractions && point.is_none() && cells.iter().flatten().any(has_comma);
    let checked: fn(&str) -> Result<&str, Why> = if has_commas { number::unless_thousands } else { |text| Ok(text) };
    macro_rules! integers {
        ($t:ty) => {
            column.primitive::<$t>(
                to,
                |cell| number::plain_integer(cell)?.try_into().ok(),
                |text| number::integer(text, point),
            )
        };
    }
    Ok(match to {
        DataType::Utf8View => column.text(),
        DataType::Boolean => {
            Arc::new((0..cells.len()).map(|row| column.value(row, number::boolean)).collect::<BooleanArray>())
        }
        DataType::Int8 => integers!(Int8Type),
        DataType::Int16 => integers!(Int16Type),
        DataType::Int32 => integers!(Int32Type),
        DataType::Int64 => integers!(Int64Type),
        DataType::UInt8 => integers!(UInt8Type),
        DataType::UInt16 => integers!(UInt16Type),
        DataType::UInt32 => integers!(UInt32Type),
        DataType::UInt64 => integers!(UInt64Type),
        DataType::Float32 => column.primitive::<Float32Type>(to, |_| None, |text| number::float(checked(text)?, point)),
        DataType::Float64 => column.primitive::<Float64Type>(to, |_| None, |text| number::float(checked(text)?, point)),
        DataType::Decimal128(precision, scale) => column.primitive::<Decimal128Type>(
            to,
            |_| None,
            |text| number::decimal(checked(text)?, point, *precision, *scale),
        ),
        DataType::Date32 => column.primitive::<Date32Type>(to, |_| None, |text| reader.times.date(text)),
        DataType::Timestamp(unit, _) => {
            let last = LastMinute::default();
            let may_be_quoted = syntax.has_double_quotes();
            let quick = |cell: &[u8]| reader.times.plain_timestamp(cell, may_be_quoted, *unit, &last);
            let counts = column.primitive::<Int64Type>(&DataType::Int64, quick, |text| {
                reader.times.timestamp(if is_csv { reader.times.unless_day_count(text)? } else { text }, *unit)
            });
            arrow::array::make_array(counts.to_data().into_builder().data_type(to.clone()).build()?)
        }
        DataType::Time64(TimeUnit::Nanosecond) => {
            column.primitive::<Time64NanosecondType>(to, |_| None, interval::time_of_day)
        }
        DataType::Interval(IntervalUnit::MonthDayNano) => {
            column.primitive::<IntervalMonthDayNanoType>(to, |_| None, interval::interval)
        }
        DataType::List(_) | DataType::Struct(_) | DataType::Map(..) => nested(cells, to, syntax, reader, failures)?,
        other => {
            let source = match other {
                DataType::FixedSizeList(item, _) => DataType::List(Arc::clone(item)),
                _ => DataType::Utf8View,
            };
            let source = convert(cells, &source, syntax, reader, failures)?;
            let array = cast(&source, other)?;
            fail_lost_values(&source, &array, &format!("not of type {}", type_name(other)), failures);
            array
        }
    })
}
