//! Turns a column of cells, each a slice of the input, into a typed array. A value that does not fit its column exactly
//! is a failure of its row.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowPrimitiveType, BooleanArray, NullBufferBuilder, PrimitiveArray, StringViewBuilder,
    StructArray,
};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::*;
use serde_json::value::RawValue;
use tidemill_common::{Kind, Result, type_name};

use super::decoded::{Reason, RowFailure};
use super::items::{ConvertedValues, Items};
use super::matcher::Matcher;
use super::quoting::Quoting;
use super::reader::Reader;
use super::time::LastMinute;
use super::{interval, number};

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

/// Fails the rows that have a value in `source`, and that a conversion has made NULL.
pub(super) fn fail_lost_values(source: &dyn Array, converted: &dyn Array, why: &str, failures: &mut Vec<RowFailure>) {
    if converted.null_count() > source.null_count() {
        let lost = (0..source.len()).filter(|row| converted.is_null(*row) && source.is_valid(*row));
        failures.extend(lost.map(|row| (row, why.to_owned().into())));
    }
}

/// The text that a cell stands for.
#[inline]
pub(super) fn unquote(cell: &str, syntax: Syntax) -> Result<Cow<'_, str>, Reason> {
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

struct CellColumn<'a, 'f> {
    cells: &'a [Option<&'a str>],
    syntax: Syntax,
    failures: &'f mut Vec<RowFailure>,
}

impl CellColumn<'_, '_> {
    fn value<T>(&mut self, row: usize, parse: impl Fn(&str) -> Result<T, Reason>) -> Option<T> {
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
        parse: impl Fn(&str) -> Result<T::Native, Reason>,
    ) -> ArrayRef {
        let cells = self.cells;
        let mut nulls = NullBufferBuilder::new(self.cells.len());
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
    failures: &mut Vec<RowFailure>,
) -> Result<ArrayRef> {
    let mut column = CellColumn { cells, syntax, failures };
    // JSON's own numbers have a point, whatever the numbers in its strings have.
    let point = reader
        .decimal_separator
        .filter(|separator| !matches!(syntax, Syntax::Json | Syntax::JsonWithoutEscapes) || *separator == '.');
    let is_csv = matches!(syntax, Syntax::Csv(_));
    let has_fractions = is_csv && (to.is_floating() || matches!(to, DataType::Decimal128(..)));
    let has_comma = |cell: &&str| unquote(cell, syntax).is_ok_and(|text| number::has_decimal_comma(&text));
    let has_commas = has_fractions && point.is_none() && cells.iter().flatten().any(has_comma);
    let checked: fn(&str) -> Result<&str, Reason> = if has_commas { number::unless_thousands } else { |text| Ok(text) };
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

/// The failure of a struct's field, as that of the struct.
pub(super) fn in_field(field: &Field, (row, why): RowFailure) -> RowFailure {
    (row, format!("an object whose {} is {why}", field.name()).into())
}

/// Converts lists, structs and maps, whose cells are JSON in any format.
fn nested(
    cells: &[Option<&str>],
    to: &DataType,
    syntax: Syntax,
    reader: &Reader,
    failures: &mut Vec<RowFailure>,
) -> Result<ArrayRef> {
    let texts: Vec<_> =
        cells.iter().map(|cell| cell.map(|cell| unquote(cell, syntax).unwrap_or(cell.into()))).collect();
    let texts: Vec<Option<&str>> = texts.iter().map(|text| text.as_deref().filter(|text| !means_null(text))).collect();
    let nulls = Some(texts.iter().map(Option::is_some).collect::<NullBuffer>());
    let converted = |cells: &[Option<&str>], field: &Field, syntax: Syntax| -> Result<ConvertedValues> {
        let mut failed = Vec::new();
        Ok((convert(cells, field.data_type(), syntax, reader, &mut failed)?, failed))
    };
    match to {
        DataType::Struct(fields) => {
            let mut matcher = Matcher::new(fields);
            let mut members = vec![Vec::new(); fields.len()];
            for (row, text) in texts.iter().enumerate() {
                let mut values = vec![None; fields.len()];
                if text.is_some_and(|text| matcher.read(text, &mut values).is_err()) {
                    failures.push((row, "not an object".into()));
                }
                members.iter_mut().zip(values).for_each(|(member, value)| member.push(value));
            }
            let mut arrays = Vec::new();
            for (field, member) in fields.iter().zip(&members) {
                let (array, failed) = converted(member, field, Syntax::Json)?;
                arrays.push(array);
                failures.extend(failed.into_iter().map(|failure| in_field(field, failure)));
            }
            Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, texts.len())?))
        }
        DataType::List(item) => {
            let mut items = Vec::new();
            let mut lengths = Vec::new();
            for (row, text) in texts.iter().enumerate() {
                let list: Vec<Option<&RawValue>> = match text.map(serde_json::from_str) {
                    None => Vec::new(),
                    Some(Ok(list)) => list,
                    Some(Err(_)) => {
                        failures.push((row, "not a list".into()));
                        Vec::new()
                    }
                };
                lengths.push(list.len());
                items.extend(list.into_iter().map(|item| item.map(RawValue::get)));
            }
            let offsets = OffsetBuffer::<i32>::from_lengths(lengths);
            Items { offsets, nulls }.into_list(item, converted(&items, item, Syntax::Json)?, failures)
        }
        DataType::Map(entry, _) if let DataType::Struct(fields) = entry.data_type() => {
            let mut objects: Vec<BTreeMap<String, Option<&RawValue>>> = Vec::new();
            for (row, text) in texts.iter().enumerate() {
                objects.push(match text.map(serde_json::from_str) {
                    None => BTreeMap::new(),
                    Some(Ok(object)) => object,
                    Some(Err(_)) => {
                        failures.push((row, "not an object".into()));
                        BTreeMap::new()
                    }
                });
            }
            let keys: Vec<_> = objects.iter().flat_map(BTreeMap::keys).map(|key| Some(key.as_str())).collect();
            let values: Vec<_> =
                objects.iter().flat_map(BTreeMap::values).map(|value| value.map(RawValue::get)).collect();
            let offsets = OffsetBuffer::<i32>::from_lengths(objects.iter().map(BTreeMap::len));
            let keys = converted(&keys, &fields[0], Syntax::Plain)?;
            let values = converted(&values, &fields[1], Syntax::Json)?;
            Items { offsets, nulls }.into_map(entry, keys, values, failures)
        }
        other => {
            Err(Kind::Internal.error(format!("only a list, a struct or a map is converted as nested, not {other}")))
        }
    }
}
