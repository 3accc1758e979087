//! Bytes to rows. Each record becomes a row or a [`Reject`], and never harms its neighbours.
//!
//! Text formats are first cut into cells, then converted a column at a time, in blocks that run in
//! parallel.

mod avro;
mod blocks;
mod cells;
mod columnar;
mod compression;
mod container;
mod csv;
mod defaults;
mod direct;
mod drift;
mod frames;
mod guess;
mod infer;
mod interval;
mod ipc;
mod iso;
mod items;
mod json;
mod layout;
mod limits;
mod matcher;
mod messages;
mod nested;
mod number;
mod parquet;
mod parquet_types;
mod quoting;
mod retype;
mod sections;
mod text;
mod time;
mod views;
mod zone_name;

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use encoding_rs::Encoding;
use tidemill_common::{Error, Kind, Options, Place, Result, parallel};

use crate::{CustomFormat, CustomFormats, Format};
pub use avro::{Datums, take_bytes, take_number};
use cells::{Syntax, convert};
pub use compression::{decompress, is_compressed};
use defaults::Defaults;
use drift::Drift;
pub use frames::{Frames, Piece, decompressing};
pub use infer::Inference;
pub use json::opens_array;
use limits::Budget;
use matcher::Matcher;
pub use messages::{Packed, Traced};
use quoting::Quoting;
pub use sections::{Section, Sections, USUAL_EXPANSION, expansion};
use text::Text;
pub use time::parse_instant;

/// About how much text makes one batch of rows.
const BLOCK_BYTES: usize = 1 << 20;
/// How many blocks are cut into cells before they are converted.
const BLOCKS_AT_ONCE: usize = 32;
/// How much is shown of what cannot be cut into records.
const SHOWN_BYTES: usize = 1024;

/// A record that could not be read.
#[derive(Clone, Debug)]
pub struct Reject {
    pub raw: String,
    pub error: Error,
    /// Whether it stands for input of which `raw` shows only the start, or nothing.
    pub is_abridged: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Decoded {
    pub batches: Vec<RecordBatch>,
    pub rejects: Vec<Reject>,
}

/// A value that a source has for all the records of one input.
#[derive(Clone)]
pub struct Given {
    /// `None` is NULL. An error says why there is no text, to follow "it is".
    pub text: Result<Option<String>, &'static str>,
    pub origin: String,
}

/// What is wrong with a record, and where in the text.
struct Flaw<'a> {
    record: &'a str,
    /// The faulty part of the record.
    at: &'a str,
    error: Error,
}

impl<'a> Flaw<'a> {
    fn too_long(record: &'a str) -> Self {
        let record = &record[..record.floor_char_boundary(SHOWN_BYTES)];
        Self { record, at: record, error: limits::too_long() }
    }
}

/// The rows and flaws of one block of text.
type Converted<'a> = (RecordBatch, Vec<Flaw<'a>>);

/// How a stream's records are read.
#[derive(Clone, Debug)]
pub struct Reader {
    pub format: Option<Format>,
    custom: Option<Arc<dyn CustomFormat>>,
    encoding: Option<&'static Encoding>,
    delimiter: Option<u8>,
    quoting: Quoting,
    header: bool,
    trim: Option<bool>,
    decimal_separator: Option<char>,
    times: time::TimeRules,
    /// The most bytes that compressed input may expand to.
    limit: u64,
    budget: Budget,
    /// Set if only the first record that cannot be read is of interest.
    is_strict: bool,
    defaults: Defaults,
    /// All the copies of a stream's reader share it.
    drift: Arc<Drift>,
}

fn encoding(label: &str) -> Result<&'static Encoding> {
    let known = Encoding::for_label_no_replacement(label.replace("latin-1", "latin1").as_bytes());
    known.ok_or_else(|| {
        Kind::Request.error(format!("'{label}' is not a known encoding")).hint("try 'windows-1252' or 'utf-16'")
    })
}

pub fn delimiter(options: &Options) -> Result<Option<u8>> {
    options.parse("delimiter", |text| match text.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err(Kind::Sql.error("it must be one ASCII character, or 'tab'")),
    })
}

impl Reader {
    pub const OPTIONS: &[&str] = &[
        "header",
        "format",
        "encoding",
        "delimiter",
        "quote",
        "escape",
        "trim",
        "decimal_separator",
        "timestamp_format",
        "timezone",
    ];

    /// A message has no header, so these are all but the first.
    pub const MESSAGE_OPTIONS: &[&str] = Self::OPTIONS.split_at(1).1;

    pub fn new(options: &Options, limit: u64) -> Result<Self> {
        let delimiter = delimiter(options)?;
        Ok(Self {
            format: Format::from_options(options)?,
            custom: None,
            encoding: options.parse("encoding", encoding)?,
            delimiter,
            quoting: Quoting::new(options, delimiter)?,
            header: options.flag("header")?.unwrap_or(true),
            decimal_separator: options.choice("decimal_separator", &[(".", '.'), (",", ',')])?,
            times: time::TimeRules::new(options)?,
            trim: options.flag("trim")?,
            limit,
            budget: Budget::new(0),
            is_strict: false,
            defaults: Defaults::default(),
            drift: Arc::default(),
        })
    }

    /// The same, where the format may also be one of `formats`.
    pub fn among(formats: &CustomFormats, options: &Options, limit: u64) -> Result<Self> {
        let (custom, options) = formats.chosen(options)?;
        Ok(Self { custom, ..Self::new(&options, limit)? })
    }

    /// This reader for one input that says more about itself.
    pub fn with(&self, format: Option<Format>, charset: Option<&str>, limit: u64) -> Result<Self> {
        let encoding = charset.map(encoding).transpose()?.or(self.encoding);
        let custom = self.custom.clone().filter(|_| format.is_none_or(|format| Some(format) == self.format));
        Ok(Self { format: format.or(self.format), custom, encoding, limit: limit.min(self.limit), ..self.clone() })
    }

    /// This reader, but it need not report more than the first record that it rejects.
    pub fn strict(self, is_strict: bool) -> Self {
        Self { is_strict, ..self }
    }

    /// This reader for one input, whose source has values for these columns of `schema`.
    pub fn with_defaults(mut self, schema: &Schema, given: Vec<(usize, Given)>) -> Result<Self> {
        let plain = self.with_decimal_point();
        for (column, Given { text, origin }) in given {
            let mut failures = Vec::new();
            if let Err(why) = text {
                failures.push((0, why.into()));
            }
            let cell = text.unwrap_or_default();
            let to = schema.field(column).data_type();
            let value = convert(&[cell.as_deref()], to, Syntax::Plain, &plain, &mut failures)?;
            let default = match failures.first() {
                Some((_, why)) => Err(format!("to come from {origin}, whose value is {why}").into()),
                None => Ok(value),
            };
            self.defaults.insert(column, default);
        }
        Ok(self)
    }

    /// This reader for numbers that a program has written, whatever separator the stream's text has.
    fn with_decimal_point(&self) -> Self {
        Self { decimal_separator: Some('.'), ..self.clone() }
    }

    /// Says so if a column has stayed empty while a field that is no column has kept coming.
    pub fn warning(&self) -> Option<String> {
        self.drift.warning()
    }

    /// Short values take more room as columns than as text.
    fn for_one_input(&self) -> Self {
        Self { budget: Budget::new(self.limit.saturating_mul(2).max(64 << 20)), ..self.clone() }
    }

    /// The most bytes of one input that are read.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Like `read`, but input that cannot be read at all is one rejected record.
    pub fn read_or_reject(&self, bytes: Bytes, schema: &SchemaRef) -> Result<Decoded> {
        match self.read(bytes.clone(), schema) {
            Err(error) if error.kind == Kind::Data => {
                Ok(Decoded { batches: Vec::new(), rejects: vec![Reject::whole(&bytes, error)] })
            }
            other => other,
        }
    }

    /// An error means that none of the input could be read.
    pub fn read(&self, bytes: Bytes, schema: &SchemaRef) -> Result<Decoded> {
        let (bytes, reader) = (decompress(bytes, self.limit)?, self.for_one_input());
        if let Some(custom) = &self.custom {
            return columnar::adapt_all(&custom.read(&bytes, schema)?, schema, &reader);
        }
        if let Some(format) = Format::from_magic(&bytes).or(self.format).filter(|format| format.is_binary()) {
            return columnar::read(format, bytes, schema, &reader);
        }
        let text = Text::decode(&bytes, self.encoding)?;
        let format = self.format.unwrap_or_else(|| self.guess_format(&text, schema));
        let converted = match format {
            Format::Json => json::read(&text, schema, &reader)?,
            Format::Csv => csv::read(&text, schema, &reader)?,
            _ => parallel::map(split(&text, "\n"), |part| text::lines(&text, part, schema, &reader))?,
        };
        let (mut batches, flaws): (Vec<RecordBatch>, Vec<_>) = converted.into_iter().unzip();
        batches.retain(|batch| batch.num_rows() > 0);
        match format {
            Format::Json => self.drift.observe(schema, &batches, &|| json::field_names(&text)),
            Format::Csv => self.drift.observe(schema, &batches, &|| csv::field_names(&text, schema, self)),
            _ => {}
        }
        Ok(Decoded { batches, rejects: text.locate(flaws.into_iter().flatten().collect()) })
    }

    /// Text with no header on its first line is read as lines, if the only column without a default is a text column.
    fn guess_format(&self, text: &str, schema: &SchemaRef) -> Format {
        let guess = Format::guess(text, schema);
        if guess == Format::Csv
            && let [only] = self.defaults.others(schema.fields().len())[..]
            && schema.field(only).data_type().is_string()
            && csv::preamble(text.lines().next().unwrap_or_default(), schema, self).is_none()
        {
            return Format::Text;
        }
        guess
    }
}

/// For each column of `schema`, which of `names` feeds it.
pub fn positions_of<'a>(schema: &Schema, names: impl IntoIterator<Item = &'a str>) -> Vec<Option<usize>> {
    Matcher::new(schema.fields()).positions(names)
}

/// Cuts `text` into blocks. Each ends with the line break that a `boundary` starts with.
fn split<'a>(mut text: &'a str, boundary: &str) -> Vec<&'a str> {
    let mut blocks = Vec::new();
    while !text.is_empty() {
        let found = text.as_bytes().get(BLOCK_BYTES..).and_then(|rest| memchr::memmem::find(rest, boundary.as_bytes()));
        let (block, rest) = text.split_at(found.map_or(text.len(), |at| BLOCK_BYTES + at + 1));
        blocks.push(block);
        text = rest;
    }
    blocks
}

/// The start of `text`, short enough for a message.
fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    if short.len() < text.len() { short + "..." } else { short }
}

impl Decoded {
    /// Adds a part of an input that has `lines_before` before it. One that could not be read is one rejected record.
    fn add(&mut self, part: Result<Self>, lines_before: u64) {
        let mut part =
            part.unwrap_or_else(|error| Self { batches: Vec::new(), rejects: vec![Reject::whole(&[], error)] });
        for place in part.rejects.iter_mut().flat_map(|reject| &mut reject.error.place) {
            place.line += lines_before;
        }
        self.batches.extend(part.batches);
        self.rejects.extend(part.rejects);
    }
}

impl Reject {
    /// Input that could not be cut into records at all.
    pub fn whole(bytes: &[u8], error: Error) -> Self {
        let raw = String::from_utf8_lossy(&bytes[..bytes.len().min(SHOWN_BYTES)]).into_owned();
        let is_abridged = bytes.is_empty() || bytes.len() > SHOWN_BYTES;
        Self { raw, error: error.at(Place { line: 1, column: 1 }), is_abridged }
    }
}
