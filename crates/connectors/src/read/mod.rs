//! Bytes to rows. Each record becomes a row or a [`Reject`], and never harms its neighbours.
//!
//! Text formats are first cut into cells, then converted a column at a time, in blocks that run in
//! parallel.

mod blocks;
mod cells;
mod columnar;
mod csv;
mod json;
mod layout;
mod nested;
mod number;
mod text;
mod time;

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use encoding_rs::Encoding;
use rayon::prelude::*;
use tidemill_plan::{Error, Kind, Options, Place, Result};

use crate::Format;
use text::Text;
pub use time::parse_instant;

/// About how much text makes one batch of rows.
const BLOCK_BYTES: usize = 1 << 20;

/// A record that could not be read.
#[derive(Clone, Debug)]
pub struct Reject {
    pub raw: String,
    pub error: Error,
}

#[derive(Clone, Debug, Default)]
pub struct Decoded {
    pub batches: Vec<RecordBatch>,
    pub rejects: Vec<Reject>,
}

/// What is wrong with a record, and where in the text.
struct Flaw<'a> {
    record: &'a str,
    /// The faulty part of the record.
    at: &'a str,
    error: Error,
}

/// The rows and flaws of one block of text.
type Converted<'a> = (RecordBatch, Vec<Flaw<'a>>);

/// How a stream's records are read.
#[derive(Clone, Debug)]
pub struct Reader {
    pub format: Option<Format>,
    encoding: Option<&'static Encoding>,
    delimiter: Option<u8>,
    header: bool,
    decimal_separator: Option<char>,
    times: time::TimeRules,
    /// The most bytes that compressed input may expand to.
    limit: u64,
}

fn encoding(label: &str) -> Result<&'static Encoding> {
    let known = Encoding::for_label_no_replacement(label.replace("latin-1", "latin1").as_bytes());
    known.ok_or_else(|| {
        Kind::Request.error(format!("'{label}' is not a known encoding")).hint("try 'windows-1252' or 'utf-16'")
    })
}

pub(crate) fn delimiter(options: &Options) -> Result<Option<u8>> {
    options.parse("delimiter", |text| match text.as_bytes() {
        b"\\t" | b"tab" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err(Kind::Sql.error("it must be one ASCII character, or 'tab'")),
    })
}

impl Reader {
    pub const OPTIONS: &[&str] =
        &["format", "encoding", "delimiter", "header", "decimal_separator", "timestamp_format", "timezone"];

    pub fn new(options: &Options, limit: u64) -> Result<Self> {
        Ok(Self {
            format: Format::from_options(options)?,
            encoding: options.parse("encoding", encoding)?,
            delimiter: delimiter(options)?,
            header: options.flag("header")?.unwrap_or(true),
            decimal_separator: options.choice("decimal_separator", &[(".", '.'), (",", ',')])?,
            times: time::TimeRules::new(options)?,
            limit,
        })
    }

    /// This reader for one input that says more about itself.
    pub fn with(&self, format: Option<Format>, charset: Option<&str>, limit: u64) -> Result<Self> {
        let encoding = charset.map(encoding).transpose()?.or(self.encoding);
        Ok(Self { format: format.or(self.format), encoding, limit: limit.min(self.limit), ..self.clone() })
    }

    pub(crate) fn has_header(&self) -> bool {
        self.header
    }

    /// The most bytes of one input that are read.
    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// An error means that none of the input could be read.
    pub fn read(&self, bytes: Bytes, schema: &SchemaRef) -> Result<Decoded> {
        let bytes = text::decompress(bytes, self.limit)?;
        if let Some(format @ (Format::Parquet | Format::Arrow)) = self.format.or(Format::from_magic(&bytes)) {
            // The readers of these formats can panic on a corrupt file.
            let read = catch_unwind(AssertUnwindSafe(|| columnar::read(format, bytes, schema, self)));
            return read
                .unwrap_or_else(|_| Err(Kind::Data.error(format!("the {} data is corrupt", format.extension()))));
        }
        let text = Text::decode(&bytes, self.encoding)?;
        let converted = match self.format.unwrap_or_else(|| Format::guess(&text, schema)) {
            Format::Json => json::read(&text, schema, self)?,
            Format::Csv => csv::read(&text, schema, self)?,
            _ => in_parallel(split(&text, "\n"), |part| text::lines(&text, part, schema, self))?,
        };
        let (mut batches, flaws): (Vec<RecordBatch>, Vec<_>) = converted.into_iter().unzip();
        batches.retain(|batch| batch.num_rows() > 0);
        Ok(Decoded { batches, rejects: text.locate(flaws.into_iter().flatten().collect()) })
    }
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

fn in_parallel<T: Send, R: Send>(blocks: Vec<T>, work: impl Fn(T) -> Result<R> + Send + Sync) -> Result<Vec<R>> {
    if blocks.len() <= 1 { blocks.into_iter().map(work).collect() } else { blocks.into_par_iter().map(work).collect() }
}

/// The start of `text`, short enough for a message.
fn excerpt(text: &str) -> String {
    let short: String = text.chars().take(60).collect();
    if short.len() < text.len() { short + "..." } else { short }
}

impl Reject {
    /// Input that could not be cut into records at all.
    pub(crate) fn whole(bytes: &[u8], error: Error) -> Self {
        let raw = String::from_utf8_lossy(&bytes[..bytes.len().min(1024)]).into_owned();
        Self { raw, error: error.at(Place { line: 1, column: 1 }) }
    }
}
