//! JSON as lines, as objects over several lines, or as one array, tokenised by `serde_json`.
//!
//! Outside an array, a `{` that starts a line at the first record's indentation always starts a
//! record. So a broken record ends there, and blocks can be cut there.

use std::fmt;

use arrow::datatypes::{Fields, SchemaRef};
use serde::de::{DeserializeSeed, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use tidemill_plan::{Kind, Result};

use super::cells::{Cells, Syntax};
use super::layout::Layout;
use super::text::Text;
use super::{Converted, Flaw, Reader, in_parallel, split};

const ARRAY_BLOCK: usize = 8192;

/// Finds the fields of an object that name columns: exactly, or else in another case.
pub(super) struct Matcher<'f> {
    names: Vec<&'f str>,
    /// Where to look first, since fields mostly come in the same order.
    next: usize,
}

impl<'f> Matcher<'f> {
    pub fn new(fields: &'f Fields) -> Self {
        Self { names: fields.iter().map(|field| field.name().as_str()).collect(), next: 0 }
    }

    /// The column for a field's name, and whether the name is exact.
    #[inline]
    pub fn find(&mut self, name: &str) -> Option<(usize, bool)> {
        let exact = (self.names.get(self.next) == Some(&name)).then_some(self.next);
        let exact = exact.or_else(|| self.names.iter().position(|known| *known == name));
        let alike = |known: &&str| {
            known.eq_ignore_ascii_case(name) || (!name.is_ascii() && known.to_lowercase() == name.to_lowercase())
        };
        let column = exact.or_else(|| self.names.iter().position(alike))?;
        self.next = if column + 1 == self.names.len() { 0 } else { column + 1 };
        Some((column, exact.is_some()))
    }

    /// Reads exactly one object into `values`. Says whether it is empty or has a field for some column.
    #[inline]
    pub fn read<'a>(&mut self, text: &'a str, values: &mut [Option<&'a str>]) -> serde_json::Result<bool> {
        values.fill(None);
        let mut parser = serde_json::Deserializer::from_str(text);
        let matches = parser.deserialize_map(Object { matcher: self, values })?;
        parser.end().map(|()| matches)
    }
}

struct Object<'m, 'f, 'a> {
    matcher: &'m mut Matcher<'f>,
    values: &'m mut [Option<&'a str>],
}

impl<'a> Visitor<'a> for Object<'_, '_, 'a> {
    type Value = bool;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut fields: A) -> Result<bool, A::Error> {
        let (mut is_empty, mut matches) = (true, false);
        while let Some(column) = fields.next_key_seed(&mut *self.matcher)? {
            let value = fields.next_value::<&RawValue>()?.get();
            (is_empty, matches) = (false, matches || column.is_some());
            if let Some((column, is_exact)) = column
                && (is_exact || self.values[column].is_none())
            {
                self.values[column] = Some(value).filter(|value| *value != "null");
            }
        }
        Ok(is_empty || matches)
    }
}

impl<'a> DeserializeSeed<'a> for &mut Matcher<'_> {
    type Value = Option<(usize, bool)>;

    fn deserialize<D: Deserializer<'a>>(self, name: D) -> Result<Self::Value, D::Error> {
        name.deserialize_str(self)
    }
}

impl Visitor<'_> for &mut Matcher<'_> {
    type Value = Option<(usize, bool)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a field's name")
    }

    #[inline]
    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(self.find(name))
    }
}

struct Block<'t, 'a> {
    text: &'t Text<'t>,
    matcher: Matcher<'t>,
    values: Vec<Option<&'a str>>,
    cells: Cells<'a>,
}

impl<'t, 'a> Block<'t, 'a> {
    fn new(text: &'t Text<'t>, schema: &'t SchemaRef) -> Self {
        let columns = schema.fields().len();
        Self { text, matcher: Matcher::new(schema.fields()), values: vec![None; columns], cells: Cells::new(columns) }
    }

    /// Takes `record` if it is exactly one object.
    #[inline]
    fn object(&mut self, record: &'a str) -> serde_json::Result<()> {
        let matches = self.matcher.read(record, &mut self.values)?;
        if let Some(flaw) = self.text.check(record) {
            self.cells.flaws.push(flaw);
        } else if matches {
            self.cells.push(record, self.values.iter().copied());
        } else {
            let error = Kind::Data.error("no field of the record is a column of the stream");
            let error = error.hint(format!("the columns are {}", self.matcher.names.join(", ")));
            self.cells.flaws.push(Flaw { record, at: record, error });
        }
        Ok(())
    }

    /// Takes or rejects one value that is valid JSON.
    fn value(&mut self, record: &'a str) {
        if let Err(error) = self.object(record) {
            self.cells.flaws.push(Flaw { at: record, ..broken(record, &error) });
        }
    }

    /// Takes text that may be any number of values, sound or not.
    fn values(&mut self, mut rest: &'a str) {
        loop {
            rest = rest.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, ',' | '\u{feff}' | '\u{1a}'));
            let length = match first_value(rest) {
                None => return,
                Some(Ok(value)) if value.starts_with('[') && value[1..].trim_start().starts_with(['{', ']']) => {
                    elements(value).0.into_iter().for_each(|element| self.value(element));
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
            self.cells.flaws.push(broken(record, &error));
        }
    }
}

/// How much of `rest` belongs to a broken record whose error is on its line `line`.
fn broken_extent(rest: &str, line: usize) -> &str {
    let is_spread = rest.lines().next().is_some_and(|first| first.trim_end() == "{");
    let end = rest.match_indices('\n').nth(line.saturating_sub(2)).filter(|_| !is_spread);
    rest[..end.map_or(rest.len(), |(end, _)| end)].trim_end()
}

pub(super) fn first_value(text: &str) -> Option<serde_json::Result<&str>> {
    Some(serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().next()?.map(RawValue::get))
}

fn broken<'a>(record: &'a str, error: &serde_json::Error) -> Flaw<'a> {
    let line = record.split_inclusive('\n').nth(error.line().saturating_sub(1)).unwrap_or(record);
    let at = &line[line.floor_char_boundary(error.column().saturating_sub(1))..];
    let message = error.to_string();
    let message = message.rsplit_once(" at line ").map_or(&*message, |(message, _)| message);
    let message = message.replace("EOF while parsing", "it ends inside");
    Flaw {
        record,
        at,
        error: Kind::Data.error(format!("the record is not a JSON object: {}", super::excerpt(&message))),
    }
}

/// The elements of the array that `text` opens, and either what follows it or where it breaks.
fn elements(text: &str) -> (Vec<&str>, Result<&str, Flaw<'_>>) {
    let (mut elements, mut rest) = (Vec::new(), text[1..].trim_start());
    loop {
        if let Some(after) = rest.strip_prefix(']') {
            return (elements, Ok(after));
        }
        match first_value(rest) {
            Some(Ok(element)) => {
                elements.push(element);
                rest = rest[element.len()..].trim_start();
                rest = rest.strip_prefix(',').unwrap_or(rest).trim_start();
            }
            Some(Err(error)) => return (elements, Err(broken(rest, &error))),
            None => {
                return (
                    elements,
                    Err(Flaw { record: rest, at: rest, error: Kind::Data.error("the JSON array is not closed") }),
                );
            }
        }
    }
}

pub(super) fn read<'a>(text: &'a Text<'a>, schema: &SchemaRef, reader: &Reader) -> Result<Vec<Converted<'a>>> {
    let mut converted = Vec::new();
    let mut rest = text.trim_start();
    if rest.strip_prefix('[').is_some_and(|inside| inside.trim_start().starts_with(['{', ']'])) {
        let (elements, after) = elements(rest);
        converted = in_parallel(elements.chunks(ARRAY_BLOCK).collect(), |elements| {
            let mut block = Block::new(text, schema);
            elements.iter().for_each(|element| block.value(element));
            block.cells.convert(schema, Syntax::Json, reader)
        })?;
        rest = after.unwrap_or_else(|flaw| {
            converted.push((arrow::array::RecordBatch::new_empty(schema.clone()), vec![flaw]));
            &text[text.len()..]
        });
    }
    let indent = text[..text.offset(rest)].rsplit('\n').next().filter(|indent| indent.trim().is_empty());
    let boundary = format!("\n{}{{", indent.unwrap_or_default());
    converted.extend(in_parallel(split(rest, &boundary), |part| records(text, part, &boundary, schema, reader))?);
    Ok(converted)
}

/// Reads `part`, in which a record starts at each `boundary`.
pub(super) fn records<'a>(
    text: &Text<'_>,
    part: &'a str,
    boundary: &str,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<Converted<'a>> {
    let (mut block, mut layout, bytes) = (Block::new(text, schema), Layout::default(), part.as_bytes());
    let (mut start, mut alike, mut misses) = (0, vec![None; schema.fields().len()], 0_u32);
    // Where the next record starts, if nothing but a line break comes first.
    let after = |end: usize| match &bytes[end..] {
        [b'\n', b'{', ..] | [b'\n'] => Some(end + 1),
        [b'\r', b'\n', b'{', ..] => Some(end + 2),
        _ => None,
    };
    while start < part.len() {
        if let Some((end, next)) = layout.read(part, start, &mut alike).and_then(|end| Some((end, after(end)?))) {
            block.cells.push(&part[start..end], alike.iter().copied());
            if misses == 1 && block.cells.len() == 2 {
                block.cells.reserve(part.len() / (next - start) * 9 / 8);
            }
            (start, misses) = (next, 0);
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
