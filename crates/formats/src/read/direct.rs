//! Reads a run of JSON records of one layout straight into columns, in one pass. It ends at the
//! first record that is anything but plain, and gives the rows that the general reader would.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanBufferBuilder, Float64Array, Int64Array, RecordBatch, new_null_array};
use arrow::buffer::NullBuffer;
use arrow::datatypes::{DataType, Field, SchemaRef, TimeUnit};

use super::convert::{Syntax, convert, unquote};
use super::layout::{JsonLayout, ONES, follows, next_special, number_end, value_end};
use super::limits::LONGEST_RECORD;
use super::number;
use super::reader::Reader;
use super::time::LastMinute;
use super::views::{Copies, first};

/// After this many rows, their size tells how many more to make room for.
const SAMPLE_ROWS: usize = 32;

enum DirectValues<'a> {
    /// A field that is no column.
    Skipped,
    Integers(Vec<i64>),
    Floats(Vec<f64>),
    Times(Vec<i64>, TimeUnit, LastMinute),
    Texts(Copies),
    /// Any other type, which is converted afterwards.
    Cells(Vec<Option<&'a str>>),
}

struct DirectColumn<'a> {
    before: &'a [u8],
    values: DirectValues<'a>,
    nulls: Vec<usize>,
}

/// The whole number that starts at `start`, and its end.
#[inline(always)]
fn integer(text: &[u8], start: usize) -> Option<(i64, usize)> {
    let word = text.get(start..)?.first_chunk().map_or(u64::MAX, |bytes| u64::from_le_bytes(*bytes) ^ (ONES * 0x30));
    let length = ((word.wrapping_add(ONES * 0x76) | word) & (ONES * 0x80)).trailing_zeros() as usize / 8;
    if !(1..8).contains(&length) || (word as u8 == 0 && length > 1) {
        let end = number_end(text, start)?;
        return Some((number::plain_integer(&text[start..end])?, end));
    }
    // Neighbouring digits are joined into pairs, fours and eights, all at once.
    let digits = word << (64 - 8 * length);
    let pairs = (digits.wrapping_mul(10).wrapping_add(digits >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul(100).wrapping_add(pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some(((fours.wrapping_mul(10_000).wrapping_add(fours >> 32) & 0xffff_ffff) as i64, start + length))
}

/// The closing quote of a string that starts at `start` and has no escapes.
#[inline(always)]
fn closing_quote(text: &[u8], start: usize) -> Option<usize> {
    (text.get(start) == Some(&b'"')).then_some(())?;
    next_special(text, start + 1).filter(|end| text[*end] == b'"')
}

impl<'a> DirectColumn<'a> {
    fn new(before: &'a [u8], field: Option<&Field>) -> Self {
        let values = match field.map(Field::data_type) {
            None => DirectValues::Skipped,
            Some(DataType::Int64) => DirectValues::Integers(Vec::new()),
            Some(DataType::Float64) => DirectValues::Floats(Vec::new()),
            Some(DataType::Timestamp(unit, _)) => DirectValues::Times(Vec::new(), *unit, LastMinute::default()),
            Some(DataType::Utf8View) => DirectValues::Texts(Copies::default()),
            Some(_) => DirectValues::Cells(Vec::new()),
        };
        Self { before, values, nulls: Vec::new() }
    }

    /// Takes the value at `start` if it has its commonest spelling, and returns its end. What comes
    /// after that, such as a fraction after an integer, fails to match the layout.
    #[inline(always)]
    fn take(&mut self, text: &'a str, start: usize, reader: &Reader) -> Option<usize> {
        let bytes = text.as_bytes();
        match &mut self.values {
            DirectValues::Integers(values) => {
                let (value, end) = integer(bytes, start)?;
                values.push(value);
                Some(end)
            }
            DirectValues::Texts(texts) => {
                let end = closing_quote(bytes, start)?;
                texts.push(text, start + 1..end);
                Some(end + 1)
            }
            DirectValues::Times(values, unit, last) => {
                let end = closing_quote(bytes, start)?;
                values.push(reader.times.plain_timestamp(&bytes[start + 1..end], false, *unit, last)?);
                Some(end + 1)
            }
            DirectValues::Floats(values) => {
                let end = number_end(bytes, start)?;
                values.push(number::float(text.get(start..end)?, None).ok()?);
                Some(end)
            }
            DirectValues::Skipped => value_end(text, start),
            DirectValues::Cells(_) => None,
        }
    }

    #[inline(never)]
    fn take_other(&mut self, text: &'a str, start: usize, row: usize, reader: &Reader) -> Option<usize> {
        let end = value_end(text, start)?;
        let cell = Some(text.get(start..end)?).filter(|cell| *cell != "null");
        let unquoted = || cell.map_or(Some("".into()), |cell| unquote(cell, Syntax::Json).ok());
        match (&mut self.values, cell) {
            (DirectValues::Cells(cells), _) => cells.push(cell),
            (DirectValues::Texts(texts), _) => {
                let value = unquoted()?;
                texts.push(&value, 0..value.len());
            }
            (DirectValues::Times(values, unit, _), Some(_)) => {
                values.push(reader.times.timestamp(&unquoted()?, *unit).ok()?)
            }
            (DirectValues::Integers(values) | DirectValues::Times(values, ..), None) => values.push(0),
            (DirectValues::Floats(values), None) => values.push(0.0),
            _ => return None,
        }
        if cell.is_none() {
            self.nulls.push(row);
        }
        Some(end)
    }

    fn expect(&mut self, rows: usize) {
        match &mut self.values {
            DirectValues::Integers(values) | DirectValues::Times(values, ..) => values.reserve_exact(rows),
            DirectValues::Floats(values) => values.reserve_exact(rows),
            DirectValues::Texts(texts) => texts.expect(rows),
            DirectValues::Cells(cells) => cells.reserve_exact(rows),
            DirectValues::Skipped => {}
        }
    }

    /// The first `rows` values, unless one of them does not fit the type.
    fn finish(self, rows: usize, to: &DataType, reader: &Reader) -> Option<ArrayRef> {
        let nulls = self.nulls.first().filter(|first| **first < rows).map(|_| {
            let mut valid = BooleanBufferBuilder::new(rows);
            valid.append_n(rows, true);
            self.nulls.iter().filter(|row| **row < rows).for_each(|row| valid.set_bit(*row, false));
            NullBuffer::new(valid.finish())
        });
        match self.values {
            DirectValues::Integers(values) | DirectValues::Times(values, ..) => {
                let data = Int64Array::new(first(values, rows), nulls).into_data().into_builder();
                data.data_type(to.clone()).build().ok().map(arrow::array::make_array)
            }
            DirectValues::Floats(values) => Some(Arc::new(Float64Array::new(first(values, rows), nulls))),
            DirectValues::Texts(texts) => texts.finish(rows, nulls),
            DirectValues::Cells(cells) => {
                let mut failures = Vec::new();
                let array = convert(&cells[..rows], to, Syntax::Json, reader, &mut failures).ok()?;
                failures.is_empty().then_some(array)
            }
            DirectValues::Skipped => None,
        }
    }
}

/// Where the record after the one that ends at `end` starts, if nothing but a line break comes first.
#[inline]
pub(super) fn next_record(text: &[u8], end: usize) -> Option<usize> {
    match text.get(end..)? {
        [b'\n', b'{', ..] | [b'\n'] => Some(end + 1),
        [b'\r', b'\n', b'{', ..] | [b'\r', b'\n'] => Some(end + 2),
        [] => Some(end),
        _ => None,
    }
}

/// The rows that `text` starts with, and how much of it they took.
pub(super) fn read<'a>(
    text: &'a str,
    layout: &JsonLayout<'a>,
    schema: &SchemaRef,
    reader: &Reader,
) -> Option<(RecordBatch, usize)> {
    if layout.fields.is_empty() || text.len() > LONGEST_RECORD {
        return None;
    }
    let column =
        |(before, index): &(&'a [u8], Option<usize>)| DirectColumn::new(before, index.map(|index| schema.field(index)));
    let mut columns: Vec<DirectColumn<'a>> = layout.fields.iter().map(column).collect();
    let bytes = text.as_bytes();
    let mut rows = 0;
    let mut taken = 0;
    let record = |columns: &mut [DirectColumn<'a>], mut at: usize, row: usize| {
        for column in columns {
            let start = follows(bytes, at, column.before).then_some(at + column.before.len())?;
            at = match column.take(text, start, reader) {
                Some(end) => end,
                None => column.take_other(text, start, row, reader)?,
            };
        }
        follows(bytes, at, layout.end).then(|| next_record(bytes, at + layout.end.len()))?
    };
    while let Some(next) = record(&mut columns, taken, rows) {
        rows += 1;
        taken = next;
        if rows == SAMPLE_ROWS {
            columns.iter_mut().for_each(|column| column.expect((text.len() - taken) * SAMPLE_ROWS / taken * 17 / 16));
        }
    }
    // A short run would only leave a tiny batch.
    if taken != text.len() && rows < 16 * SAMPLE_ROWS {
        return None;
    }
    if !reader.budget.allows(rows, schema.fields().len()) {
        return None;
    }
    let mut arrays: Vec<Option<ArrayRef>> = vec![None; schema.fields().len()];
    for (column, index) in
        columns.into_iter().zip(&layout.fields).filter_map(|(column, (_, index))| Some((column, (*index)?)))
    {
        arrays[index] = Some(column.finish(rows, schema.field(index).data_type(), reader)?);
    }
    let mut filled = Vec::new();
    let mut failures = Vec::new();
    for (column, (array, field)) in arrays.into_iter().zip(schema.fields()).enumerate() {
        let array = array.unwrap_or_else(|| new_null_array(field.data_type(), rows));
        filled.push(reader.defaults.fill(column, array, &mut failures).ok()?);
    }
    if !failures.is_empty() {
        return None;
    }
    // This fails on a NULL where none may be, which the general reader then names.
    Some((RecordBatch::try_new(Arc::clone(schema), filled).ok()?, taken))
}
