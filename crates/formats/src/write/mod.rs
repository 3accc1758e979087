//! Rows to bytes. Times are written in UTC, and text stays text in whatever opens the output.

mod avro;
mod encoder;
mod json;
mod parquet;
mod text;
mod time;
mod values;

use std::io::Write;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow::ipc::writer::{FileWriter, StreamWriter};
use tidemill_common::{Options, Result, parallel};

use crate::format::delimiter_option;
use crate::{CustomFormat, CustomFormats, Format};
use encoder::Counted;

pub use encoder::Encoder;
pub use json::{json_objects, json_rows};

pub use text::{defused, printable, table};
pub use values::{as_text, strings};

/// How rows are written.
#[derive(Clone, Debug)]
pub struct Writer {
    pub format: Format,
    /// Whether CSV text that a spreadsheet would run as a formula gets a `'` in front.
    pub escape_formulas: bool,
    custom: Option<Arc<dyn CustomFormat>>,
    delimiter: u8,
    parquet: parquet::ParquetSettings,
}

impl<W: Write + Send> Encoder<W> for FileWriter<Counted<W>> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        Ok(batches.iter().try_for_each(|batch| FileWriter::write(self, batch))?)
    }

    fn size(&self) -> u64 {
        self.get_ref().1
    }

    fn finish(self: Box<Self>) -> Result<W> {
        Ok(self.into_inner()?.0)
    }
}

impl<W: Write + Send> Encoder<W> for StreamWriter<Counted<W>> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        Ok(batches.iter().try_for_each(|batch| StreamWriter::write(self, batch))?)
    }

    fn size(&self) -> u64 {
        self.get_ref().1
    }

    fn finish(self: Box<Self>) -> Result<W> {
        Ok(self.into_inner()?.0)
    }
}

/// A format in which each batch is encoded on its own.
struct Lines<W> {
    out: Counted<W>,
    writer: Writer,
}

impl<W: Write + Send> Encoder<W> for Lines<W> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        let encode = |batch: &RecordBatch| match self.writer.format {
            Format::Csv => self.writer.csv(batch, false),
            Format::Text => text::lines(batch),
            _ => json::json_lines(batch),
        };
        for group in batches.chunks(parallel::threads()) {
            for bytes in parallel::map(group.iter().collect(), encode)? {
                self.out.write_all(&bytes)?;
            }
        }
        Ok(())
    }

    fn size(&self) -> u64 {
        self.out.1
    }

    fn finish(self: Box<Self>) -> Result<W> {
        Ok(self.out.0)
    }
}

/// A program's format, which is given all of a file's rows at once.
struct Whole<W> {
    format: Arc<dyn CustomFormat>,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    out: W,
}

impl<W: Write + Send> Encoder<W> for Whole<W> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        self.batches.extend_from_slice(batches);
        Ok(())
    }

    fn size(&self) -> u64 {
        self.batches.iter().map(|batch| batch.get_array_memory_size() as u64).sum()
    }

    fn finish(mut self: Box<Self>) -> Result<W> {
        self.out.write_all(&self.format.write(&self.schema, &self.batches)?)?;
        Ok(self.out)
    }
}

impl Writer {
    pub const OPTIONS: &[&str] = &["format", "delimiter", "escape_formulas", "compression", "integer_encoding"];

    pub fn new(format: Format) -> Self {
        Self {
            format,
            escape_formulas: true,
            custom: None,
            delimiter: b',',
            parquet: parquet::ParquetSettings::default(),
        }
    }

    pub fn from_options(options: &Options, default: Format) -> Result<Self> {
        let format = Format::from_options(options)?.unwrap_or(default);
        for (option, owner) in [
            ("compression", Format::Parquet),
            ("integer_encoding", Format::Parquet),
            ("delimiter", Format::Csv),
            ("escape_formulas", Format::Csv),
        ] {
            if options.text(option).is_some() && format != owner {
                let error = tidemill_common::Kind::Sql.error(format!("it is for the format {}", owner.extension()));
                return Err(options.blame(option, error));
            }
        }
        Ok(Self {
            format,
            escape_formulas: options.flag("escape_formulas")?.unwrap_or(true),
            custom: None,
            delimiter: delimiter_option(options)?.unwrap_or(b','),
            parquet: parquet::ParquetSettings::new(options)?,
        })
    }

    /// Like `from_options`, where the format may also be one of `formats`.
    pub fn among(formats: &CustomFormats, options: &Options, default: Format) -> Result<Self> {
        let (custom, options) = formats.chosen(options)?;
        Ok(Self { custom, ..Self::from_options(&options, default)? })
    }

    pub fn extension(&self, options: &Options) -> String {
        let custom = self.custom.as_ref().and(options.text("format"));
        custom.unwrap_or(self.format.extension()).to_lowercase()
    }

    pub fn open<W: Write + Send + 'static>(&self, schema: &SchemaRef, out: W) -> Result<Box<dyn Encoder<W>>> {
        if let Some(format) = self.custom.clone() {
            return Ok(Box::new(Whole { format, schema: Arc::clone(schema), batches: Vec::new(), out }));
        }
        Ok(match self.format {
            Format::Parquet => Box::new(parquet::ParquetEncoder::new(schema, self.parquet, out)?),
            Format::Arrow => Box::new(FileWriter::try_new(Counted(out, 0), schema)?),
            Format::Avro => Box::new(avro::AvroEncoder::new(schema, out)?),
            Format::Json | Format::Csv | Format::Text => {
                let mut out = Counted(out, 0);
                if self.format == Format::Csv {
                    out.write_all(&self.csv(&RecordBatch::new_empty(schema.clone()), true)?)?;
                }
                Box::new(Lines { out, writer: self.clone() })
            }
        })
    }

    fn csv(&self, batch: &RecordBatch, header: bool) -> Result<Vec<u8>> {
        text::csv(batch, self.delimiter, self.escape_formulas, header)
    }

    /// Each row by itself, with no header or line ending, in one of the formats of text.
    pub fn each_row(&self, batch: &RecordBatch, mut take: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        let text = match self.format {
            Format::Csv => self.csv(batch, false)?,
            Format::Text => text::lines(batch)?,
            _ => json::json_lines(batch)?,
        };
        let mut start = 0;
        let mut row = 0;
        let mut is_quoted = false;
        let quote = if self.format == Format::Csv { b'"' } else { b'\n' };
        for at in memchr::memchr2_iter(b'\n', quote, &text) {
            if text[at] == b'"' {
                is_quoted = !is_quoted;
            } else if !is_quoted {
                take(row, &text[start..at])?;
                start = at + 1;
                row += 1;
            }
        }
        Ok(())
    }

    /// Like `open`, for the body of a reply. There, Arrow is the stream format.
    pub fn open_body<W: Write + Send + 'static>(&self, schema: &SchemaRef, out: W) -> Result<Box<dyn Encoder<W>>> {
        if self.format == Format::Arrow {
            return Ok(Box::new(StreamWriter::try_new(Counted(out, 0), schema)?));
        }
        self.open(schema, out)
    }

    /// Rows as one whole body.
    pub fn encode(&self, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<Vec<u8>> {
        let mut encoder = self.open_body(schema, Vec::new())?;
        encoder.write(batches)?;
        encoder.finish()
    }
}
