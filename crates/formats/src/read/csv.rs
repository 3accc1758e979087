//! CSV, tokenised by `csv-core`. The header is the line, and the delimiter the character, that names
//! the most columns; lines above the header are a title.

use arrow::datatypes::SchemaRef;
use csv_core::{ReadFieldResult, ReaderBuilder};
use tidemill_common::{Kind, Place, Result, parallel};

use super::cells::Cells;
use super::convert::Syntax;
use super::decoded::{Converted, Flaw, excerpt};
use super::limits::{LONGEST_RECORD, MOST_FIELDS};
use super::matcher::Matcher;
use super::quoting::Quoting;
use super::reader::Reader;
use super::text::{BLOCKS_AT_ONCE, Text};

pub(super) const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
pub(super) const HEADER_WITHIN_LINES: usize = 20;
/// How many times over the text may be read again after unclosed quotes, before what they swallow is rejected whole.
const RESCANS: usize = 8;
const BLOCK_RECORDS: usize = 8192;

pub(super) struct Records<'a> {
    pub rest: &'a str,
    tokeniser: csv_core::Reader,
    /// Fields are used as slices of the input, so what the tokeniser copies out is thrown away.
    scratch: [u8; 1024],
}

impl<'a> Records<'a> {
    pub fn new(text: &'a str, delimiter: u8, quoting: Quoting) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(delimiter).escape(quoting.escape);
        match quoting.quote {
            Some(quote) => builder.quote(quote),
            None => builder.quoting(false),
        };
        Self { rest: text, tokeniser: builder.build(), scratch: [0; 1024] }
    }

    /// The next record, whose fields go into `fields` with their quotes.
    pub fn next(&mut self, fields: &mut Vec<&'a str>) -> Option<&'a str> {
        let text = self.rest.trim_start_matches(['\r', '\n']);
        let mut start = 0;
        let mut at = 0;
        fields.clear();
        loop {
            let (result, read, _) = self.tokeniser.read_field(&text.as_bytes()[at..], &mut self.scratch);
            at += read;
            match result {
                ReadFieldResult::InputEmpty | ReadFieldResult::OutputFull => {}
                ReadFieldResult::End => return None,
                ReadFieldResult::Field { record_end } => {
                    // Unless the input ended, the last byte read is a delimiter or a line break.
                    let end = at - usize::from(read > 0);
                    fields.extend((fields.len() <= MOST_FIELDS).then(|| &text[start..end]));
                    start = at;
                    if record_end {
                        self.rest = &text[at..];
                        return Some(&text[..end]);
                    }
                }
            }
        }
    }

    /// Goes on after the first line of `record`, a slice of `text`, and returns that line.
    fn skip_line(&mut self, text: &'a Text<'a>, record: &'a str) -> &'a str {
        let line = record.lines().next().unwrap_or(record);
        self.rest = &text[text.offset(record) + line.len()..];
        self.tokeniser.reset();
        line
    }
}

struct CsvLayout<'a> {
    delimiter: u8,
    /// For each column, its field.
    positions: Vec<Option<usize>>,
    /// The fields that a record must have, and may have.
    width: std::ops::RangeInclusive<usize>,
    header: Option<&'a str>,
    /// Whether the header has spaces beside every delimiter, as the values then have.
    is_padded: bool,
    body: &'a str,
}

impl<'a> CsvLayout<'a> {
    fn with_header(text: &'a str, delimiter: u8, quoting: Quoting, schema: &SchemaRef) -> Option<Self> {
        let mut records = Records::new(text, delimiter, quoting);
        let mut fields = Vec::new();
        let header = Some(records.next(&mut fields)?);
        let names = fields.iter().map(|field| quoting.unquote(field.trim()).unwrap_or_default());
        let positions = Matcher::new(schema.fields()).positions(names);
        let named = fields.iter().rposition(|field| !quoting.is_blank(field)).map_or(0, |last| last + 1);
        let is_padded =
            fields.len() > 1 && fields.windows(2).all(|pair| pair[0].ends_with(' ') || pair[1].starts_with(' '));
        Some(Self { delimiter, positions, width: named..=fields.len(), header, is_padded, body: records.rest })
    }

    /// Fields fill the columns in order. Those with a default are left out if more of the first records fit that way.
    fn without_header(text: &'a str, delimiters: &[u8], columns: usize, reader: &Reader) -> Self {
        let (mut delimiter, whole_records) = delimiter_for(text, delimiters, columns, reader.quoting);
        let mut filled: Vec<usize> = (0..columns).collect();
        let others = reader.defaults.others(columns);
        if others.len() < columns {
            let (other_delimiter, short_records) = delimiter_for(text, delimiters, others.len(), reader.quoting);
            if short_records > whole_records {
                delimiter = other_delimiter;
                filled = others;
            }
        }
        let positions = (0..columns).map(|column| filled.iter().position(|other| *other == column)).collect();
        Self { delimiter, positions, width: filled.len()..=filled.len(), header: None, is_padded: false, body: text }
    }

    fn find(text: &'a str, schema: &SchemaRef, reader: &Reader) -> Result<Self> {
        let (delimiters, text) = delimiters(text, reader);
        let columns = schema.fields().len();
        if !reader.header {
            return Ok(Self::without_header(text, &delimiters, columns, reader));
        }
        let mut best: Option<Self> = None;
        let score = |layout: &Self| layout.positions.iter().flatten().count();
        let starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
        for (start, delimiter) in
            starts.take(HEADER_WITHIN_LINES).flat_map(|start| delimiters.iter().map(move |d| (start, *d)))
        {
            let layout = Self::with_header(&text[start..], delimiter, reader.quoting, schema);
            if let Some(layout) = layout
                && score(&layout) > best.as_ref().map_or(0, score)
            {
                best = Some(layout);
            }
            if best.as_ref().is_some_and(|best| score(best) == columns) {
                break;
            }
        }
        best.ok_or_else(|| {
            let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
            let first = excerpt(text.trim_start().lines().next().unwrap_or_default());
            Kind::Data
                .error(format!("the CSV header names none of the columns {}: {first}", names.join(", ")))
                .hint("for CSV with no header, create the stream with header = 'false'")
                .at(Place { line: 1, column: 1 })
        })
    }
}

/// The delimiter that gives the first record `width` fields, and how many of the first records fit that width with it.
fn delimiter_for(text: &str, delimiters: &[u8], width: usize, quoting: Quoting) -> (u8, usize) {
    let mut fields = Vec::new();
    let fits_first =
        |delimiter: &u8| Records::new(text, *delimiter, quoting).next(&mut fields).is_some() && fields.len() == width;
    let delimiter = delimiters.iter().copied().find(fits_first).unwrap_or(delimiters[0]);
    let mut records = Records::new(text, delimiter, quoting);
    let mut fitting = 0;
    for _ in 0..HEADER_WITHIN_LINES {
        if records.next(&mut fields).is_none() {
            break;
        }
        fitting += usize::from(fields.len() >= width && fields[width..].iter().all(|field| quoting.is_blank(field)));
    }
    (delimiter, fitting)
}

/// The delimiters that the text may have, and the text after any `sep=` line.
pub(super) fn delimiters<'a>(text: &'a str, reader: &Reader) -> (Vec<u8>, &'a str) {
    let declared =
        text.lines().next().and_then(|first| match first.trim_matches('"').strip_prefix("sep=")?.as_bytes() {
            [delimiter] => Some((*delimiter, &text[first.len()..])),
            _ => None,
        });
    let chosen = reader.delimiter.or(declared.map(|(delimiter, _)| delimiter));
    (chosen.map_or(DELIMITERS.to_vec(), |chosen| vec![chosen]), declared.map_or(text, |(_, rest)| rest))
}

/// How much of `text` comes before its first record, if it has a header for `schema`.
pub(super) fn preamble(text: &str, schema: &SchemaRef, reader: &Reader) -> Option<usize> {
    let layout = CsvLayout::find(text, schema, reader).ok()?;
    Some(text.len() - layout.body.strip_prefix('\n').unwrap_or(layout.body).len())
}

/// The names in the header, if `text` has one for `schema`.
pub(super) fn field_names(text: &str, schema: &SchemaRef, reader: &Reader) -> Vec<String> {
    let mut fields = Vec::new();
    if let Ok(CsvLayout { header: Some(header), delimiter, .. }) = CsvLayout::find(text, schema, reader) {
        Records::new(header, delimiter, reader.quoting).next(&mut fields);
    }
    fields.iter().map(|field| reader.quoting.unquote(field.trim()).unwrap_or_default().into_owned()).collect()
}

pub(super) fn read<'a>(text: &'a Text<'a>, schema: &SchemaRef, reader: &Reader) -> Result<Vec<Converted<'a>>> {
    if text.trim().is_empty() {
        return Ok(Vec::new());
    }
    let layout = CsvLayout::find(text, schema, reader)?;
    if let Some(flaw) = layout.header.and_then(|header| text.check(header)) {
        return Err(text.locate(vec![flaw]).remove(0).error);
    }
    let quoting = reader.quoting;
    let mut records = Records::new(layout.body.trim_end_matches('\u{1a}'), layout.delimiter, quoting);
    let mut fields = Vec::new();
    let mut blocks = Vec::new();
    let mut cells = Cells::new(layout.positions.len(), reader);
    let mut converted = Vec::new();
    let convert =
        |blocks| parallel::map(blocks, |cells: Cells<'a>| cells.convert(schema, Syntax::Csv(quoting), reader));
    let mut rescanned = 0;
    let trims = reader.trim.unwrap_or(layout.is_padded);
    while let Some(record) = records.next(&mut fields) {
        let least = *layout.width.start();
        let most = *layout.width.end();
        let repeats_header = most > 1 && Some(record.trim_start_matches('\u{feff}')) == layout.header;
        if (fields.len() <= MOST_FIELDS && fields.iter().all(|field| quoting.is_blank(field))) || repeats_header {
            continue;
        }
        if let Some(at) = fields.iter().find(|field| quoting.is_unclosed(field)) {
            let error = Kind::Data.error("a quote opens here and is not closed");
            rescanned += record.len();
            let record = if rescanned <= RESCANS * text.len() { records.skip_line(text, record) } else { record };
            cells.reject(Flaw { record, at, error });
        } else if let Some(flaw) = text.check(record) {
            cells.reject(flaw);
        } else if record.len() > LONGEST_RECORD {
            cells.reject(Flaw::too_long(record));
        } else if fields.len() > MOST_FIELDS {
            let error = Kind::TooLarge.error(format!("the record has more than {MOST_FIELDS} fields"));
            cells.reject(Flaw { record, at: record, error });
        } else if fields.len() < least || fields.iter().skip(most).any(|field| !quoting.is_blank(field)) {
            let error = Kind::Data.error(format!("the record has {} fields, where {most} are expected", fields.len()));
            cells.reject(Flaw { record, at: fields.get(most).unwrap_or(&record), error });
        } else {
            if trims {
                fields.iter_mut().for_each(|field| *field = field.trim_matches(' '));
            }
            let cell = |position: &Option<usize>| fields.get((*position)?).copied().filter(|field| !field.is_empty());
            cells.push(record, layout.positions.iter().map(cell));
        }
        if cells.len() >= BLOCK_RECORDS {
            blocks.push(std::mem::replace(&mut cells, Cells::new(layout.positions.len(), reader)));
            if blocks.len() >= BLOCKS_AT_ONCE {
                converted.extend(convert(std::mem::take(&mut blocks))?);
            }
        }
    }
    blocks.push(cells);
    converted.extend(convert(blocks)?);
    Ok(converted)
}
