//! JSON as lines, as objects over several lines, or as one array, tokenised by `serde_json`.
//!
//! Outside an array, a `{` that starts a line at the first record's indentation always starts a
//! record. So a broken record ends there, and blocks can be cut there.

use std::collections::BTreeMap;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::value::RawValue;
use tidemill_common::{Kind, Result, parallel};

use super::cells::Cells;
use super::convert::Syntax;
use super::decoded::{Converted, Flaw, excerpt};
use super::direct;
use super::layout::{JsonLayout, first_value};
use super::limits::{LONGEST_RECORD, Nesting, is_too_deep, too_deep};
use super::matcher::Matcher;
use super::reader::Reader;
use super::text::{BLOCKS_AT_ONCE, Text, split};
use crate::format::opens_array;

const ARRAY_BLOCK: usize = 8192;

struct JsonBlock<'t, 'a> {
    text: &'t Text<'t>,
    matcher: Matcher<'t>,
    values: Vec<Option<&'a str>>,
    cells: Cells<'a>,
}

impl<'t, 'a> JsonBlock<'t, 'a> {
    fn new(text: &'t Text<'t>, schema: &'t SchemaRef, reader: &Reader) -> Self {
        let columns = schema.fields().len();
        Self {
            text,
            matcher: Matcher::new(schema.fields()),
            values: vec![None; columns],
            cells: Cells::new(columns, reader),
        }
    }

    /// Takes `record` if it is exactly one object.
    #[inline]
    fn object(&mut self, record: &'a str) -> serde_json::Result<()> {
        if record.len() > LONGEST_RECORD {
            self.cells.reject(Flaw::too_long(record));
            return Ok(());
        }
        let matches = self.matcher.read(record, &mut self.values)?;
        if let Some(flaw) = self.text.check(record) {
            self.cells.reject(flaw);
        } else if is_too_deep(record) {
            self.cells.reject(Flaw { record, at: record, error: too_deep() });
        } else if matches {
            self.cells.push(record, self.values.iter().copied());
        } else {
            let error = Kind::Data.error("no field of the record is a column of the stream");
            let error = error.hint(format!("the columns are {}", self.matcher.names.join(", ")));
            self.cells.reject(Flaw { record, at: record, error });
        }
        Ok(())
    }

    /// Takes or rejects one value.
    fn value(&mut self, record: &'a str) {
        if let Err(error) = self.object(record) {
            let flaw = broken(record, &error);
            self.cells.reject(if error.is_data() { Flaw { at: record, ..flaw } } else { flaw });
        }
    }

    /// Takes text that may be any number of values, sound or not.
    fn values(&mut self, mut rest: &'a str) {
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, ',' | '\u{feff}' | '\u{1a}'));
            let length = match first_value(rest) {
                None => return,
                Some(Ok(value)) if opens_array(value) => {
                    Elements::of(value).for_each(|element| self.value(element));
                    value.len()
                }
                Some(Ok(value)) if value.starts_with('{') => {
                    self.value(value);
                    value.len()
                }
                Some(other) => {
                    let record = broken_extent(rest, other.err().map_or(1, |error| error.line()));
                    self.value_or_flaw(record);
                    record.len()
                }
            };
            rest = &rest[length..];
        }
    }

    fn value_or_flaw(&mut self, record: &'a str) {
        if let Err(error) = self.object(record) {
            self.cells.reject(broken(record, &error));
        }
    }
}

/// How much of `rest` belongs to a broken record whose error is on its line `line`.
fn broken_extent(rest: &str, line: usize) -> &str {
    let is_spread = rest.lines().next().is_some_and(|first| first.trim_end() == "{");
    let end = if is_spread { None } else { rest.match_indices('\n').nth(line.saturating_sub(2)) };
    rest[..end.map_or(rest.len(), |(end, _)| end)].trim_end()
}

/// The names of the fields in the first record of `text`, if that is sound.
pub(super) fn field_names(text: &str) -> Vec<String> {
    let records = text.trim_start().trim_start_matches('[');
    let first = serde_json::Deserializer::from_str(records).into_iter::<BTreeMap<String, &RawValue>>().next();
    first.and_then(Result::ok).unwrap_or_default().into_keys().collect()
}

fn broken<'a>(record: &'a str, error: &serde_json::Error) -> Flaw<'a> {
    let line = record.split_inclusive('\n').nth(error.line().saturating_sub(1)).unwrap_or(record);
    let at = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(&*message, |(message, _)| message);
    let message = message.replace("EOF while parsing", "it ends inside");
    Flaw { record, at, error: Kind::Data.error(format!("the record is not a JSON object: {}", excerpt(&message))) }
}

/// The elements of an array, up to its end or to where it breaks.
pub(super) struct Elements<'a> {
    rest: &'a str,
}

impl<'a> Elements<'a> {
    /// `text` starts with the array's bracket.
    pub fn of(text: &'a str) -> Self {
        Self { rest: text[1..].trim_start() }
    }

    /// What follows the array, or else where it breaks.
    fn end(self) -> Result<&'a str, Flaw<'a>> {
        let Self { rest } = self;
        rest.strip_prefix(']').ok_or_else(|| match first_value(rest) {
            Some(Err(error)) => broken(rest, &error),
            _ => Flaw { record: rest, at: rest, error: Kind::Data.error("the JSON array is not closed") },
        })
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        let element = first_value(self.rest)?.ok().or_else(|| broken_element(self.rest))?;
        let rest = self.rest[element.len()..].trim_start();
        self.rest = rest.strip_prefix(',').unwrap_or(rest).trim_start();
        Some(element)
    }
}

/// The broken element that `rest` starts with, unless the text ends inside it.
fn broken_element(rest: &str) -> Option<&str> {
    let mut nesting = Nesting::default();
    let mut previous = b':';
    let end = rest.bytes().position(|byte| {
        // An object that is no field's value starts the next record, even if this one is not closed.
        let ends = matches!((nesting.in_string, nesting.depth, byte), (false, 0, b',' | b']'))
            || (!nesting.in_string && nesting.depth <= 1 && byte == b'{' && previous != b':');
        nesting.step(byte);
        previous = if byte.is_ascii_whitespace() { previous } else { byte };
        ends
    });
    Some(rest[..end?].trim_end()).filter(|element| !element.is_empty())
}

pub(super) fn read<'a>(text: &'a Text<'a>, schema: &SchemaRef, reader: &Reader) -> Result<Vec<Converted<'a>>> {
    let mut converted = Vec::new();
    let mut rest = text.trim_start();
    if opens_array(rest) {
        let mut elements = Elements::of(rest);
        while let some @ [_, ..] = &elements.by_ref().take(ARRAY_BLOCK * BLOCKS_AT_ONCE).collect::<Vec<_>>()[..] {
            converted.extend(parallel::map(some.chunks(ARRAY_BLOCK).collect(), |elements| {
                let mut block = JsonBlock::new(text, schema, reader);
                elements.iter().for_each(|element| block.value(element));
                block.cells.convert(schema, Syntax::Json, reader)
            })?);
        }
        rest = match elements.end() {
            Ok(after) => after,
            Err(flaw) => {
                converted.push((RecordBatch::new_empty(schema.clone()), vec![flaw]));
                &text[text.len()..]
            }
        };
    }
    let indent = text[..text.offset(rest)].rsplit('\n').next().filter(|indent| indent.trim().is_empty());
    let boundary = format!("\n{}{{", indent.unwrap_or_default());
    let parts = parallel::map(split(rest, &boundary), |part| {
        let (plain, rest) = plain_start(text, part, schema, reader)?;
        let others = if rest.is_empty() { None } else { Some(records(text, rest, &boundary, schema, reader)?) };
        Ok([plain.map(|batch| (batch, Vec::new())), others])
    });
    converted.extend(parts?.into_iter().flatten().flatten());
    Ok(converted)
}

/// The rows of the plain lines that `part` starts with, and the rest of it.
pub(super) fn plain_start<'a>(
    text: &Text<'_>,
    part: &'a str,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<(Option<RecordBatch>, &'a str)> {
    let mut matcher = Matcher::new(schema.fields());
    let mut layout = JsonLayout::default();
    let first = part.lines().next().filter(|first| text.is_valid() && first.len() <= LONGEST_RECORD);
    if let Some(first) = first.filter(|first| matcher.read(first, &mut vec![None; schema.fields().len()]).is_ok()) {
        layout.learn(first, &mut matcher);
    }
    match direct::read(part, &layout, schema, reader) {
        Some((batch, taken)) => Ok((Some(reader.budget.keep(batch)?), &part[taken..])),
        None => Ok((None, part)),
    }
}

/// Reads `part`, in which a record starts at each `boundary`.
pub(super) fn records<'a>(
    text: &Text<'_>,
    part: &'a str,
    boundary: &str,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<Converted<'a>> {
    let mut block = JsonBlock::new(text, schema, reader);
    let mut layout = JsonLayout::default();
    let bytes = part.as_bytes();
    let mut start = 0;
    let mut alike = vec![None; schema.fields().len()];
    let mut misses = 0_u32;
    while start < part.len() {
        if let Some((end, next)) =
            layout.read(part, start, &mut alike).and_then(|end| Some((end, direct::next_record(bytes, end)?)))
        {
            block.cells.push(&part[start..end], alike.iter().copied());
            if misses == 1 && block.cells.len() == 2 {
                block.cells.reserve(part.len() / (next - start) * 9 / 8);
            }
            start = next;
            misses = 0;
            continue;
        }
        let mut breaks = memchr::memchr_iter(b'\n', &bytes[start..]).map(|at| start + at);
        let end = breaks.find(|at| part[*at..].starts_with(boundary)).unwrap_or(part.len());
        let record = part[start..end].trim_ascii();
        misses += 1;
        match block.object(record) {
            Err(_) => block.values(record),
            // Where no two records are alike, learning is tried ever more rarely.
            Ok(()) if misses.is_power_of_two() && boundary == "\n{" && text.is_valid() => {
                layout.learn(record, &mut block.matcher);
                alike.fill(None);
            }
            Ok(()) => {}
        }
        start = end + 1;
    }
    let has_escapes = memchr::memchr(b'\\', bytes).is_some();
    block.cells.convert(schema, if has_escapes { Syntax::Json } else { Syntax::JsonWithoutEscapes }, reader)
}
