//! Decodes one whole input: it decompresses it, settles the format, and hands it to the code for that format.

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use tidemill_common::{Kind, Result, parallel};

use super::compression::decompress;
use super::convert::{Syntax, convert};
use super::decoded::{Decoded, Reject};
use super::defaults::SourceValue;
use super::reader::Reader;
use super::text::{self, Text, split};
use super::{columnar, csv, json};
use crate::Format;

impl Reader {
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
        let bytes = decompress(bytes, self.limit)?;
        let reader = self.for_one_input();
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
    pub(super) fn guess_format(&self, text: &str, schema: &SchemaRef) -> Format {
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

    /// This reader for one input, whose source has values for these columns of `schema`.
    pub fn with_defaults(mut self, schema: &Schema, given: Vec<(usize, SourceValue)>) -> Result<Self> {
        let plain = self.with_decimal_point();
        for (column, SourceValue { text, origin }) in given {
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
}
