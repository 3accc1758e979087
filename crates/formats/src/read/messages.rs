//! The values of messages as rows, each traced to its message. Runs of messages are read as one text,
//! and a message gives the same rows whichever others it is read with.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, BinaryArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use encoding_rs::UTF_8;
use tidemill_common::{Kind, Result};

use super::decoded::{Decoded, Reject};
use super::reader::Reader;
use super::text::Text;
use super::{columnar, decompress, is_compressed};
use crate::Format;

/// Byte strings that may be missing. Each that is there is followed by a line break.
#[derive(Default)]
pub struct PackedBytes {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl PackedBytes {
    #[inline]
    pub fn push(&mut self, value: Option<&[u8]>) {
        if let Some(value) = value {
            self.bytes.extend_from_slice(value);
            self.bytes.push(b'\n');
        }
        self.ends.push(self.bytes.len());
    }

    fn lines(&self, items: Range<usize>) -> &[u8] {
        let end_before = |item: usize| item.checked_sub(1).map_or(0, |last| self.ends[last]);
        &self.bytes[end_before(items.start)..end_before(items.end)]
    }

    #[inline]
    pub fn get(&self, item: usize) -> Option<&[u8]> {
        self.lines(item..item + 1).split_last().map(|(_, value)| value)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes_of(&self, items: Range<usize>) -> usize {
        self.lines(items).len()
    }
}

/// Rows and rejected records, with the message that each came from.
#[derive(Default)]
pub struct Traced {
    pub batches: Vec<RecordBatch>,
    pub owners: Vec<u32>,
    pub rejects: Vec<(u32, Reject)>,
}

impl Traced {
    /// Takes what was read from one line for each of `owners`, unless the lines did not give one record each.
    pub fn add_lines(&mut self, Decoded { batches, rejects }: Decoded, owners: &[u32]) -> bool {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let line = |reject: &Reject| reject.error.place.map_or(0, |place| place.line as usize);
        let is_traceable = rejects.iter().all(|reject| (1..=owners.len()).contains(&line(reject)))
            && rejects.windows(2).all(|pair| line(&pair[0]) < line(&pair[1]));
        if rows + rejects.len() != owners.len() || !is_traceable {
            return false;
        }
        let mut next = 0;
        for reject in rejects {
            self.owners.extend(&owners[next..line(&reject) - 1]);
            next = line(&reject);
            self.rejects.push((owners[next - 1], reject));
        }
        self.owners.extend(&owners[next..]);
        self.batches.extend(batches);
        true
    }

    fn add_message(&mut self, Decoded { batches, rejects }: Decoded, owner: u32) {
        self.owners.extend(std::iter::repeat_n(owner, batches.iter().map(RecordBatch::num_rows).sum()));
        self.batches.extend(batches);
        self.rejects.extend(rejects.into_iter().map(|reject| (owner, reject)));
    }

    pub fn reject(&mut self, owner: u32, value: &[u8], error: tidemill_common::Error) {
        self.rejects.push((owner, Reject::whole(value, error)));
    }
}

impl Reader {
    /// This reader with nothing left to guess from a message's neighbours.
    pub fn for_messages(&self, schema: &SchemaRef) -> Self {
        let is_whole =
            Format::fits_text(schema) || matches!(&schema.fields()[..], [only] if only.data_type().is_binary());
        let format = self.format.unwrap_or(if is_whole { Format::Text } else { Format::Json });
        let decimal_separator = self.decimal_separator.or((format == Format::Csv).then_some('.'));
        Self {
            format: Some(format),
            header: false,
            delimiter: self.delimiter.or(Some(b',')),
            decimal_separator,
            ..self.clone()
        }
    }

    /// Reads the `items` of `values` that are there.
    pub fn read_messages(&self, values: &PackedBytes, items: Range<usize>, schema: &SchemaRef) -> Result<Traced> {
        let mut traced = Traced::default();
        let mut run = Vec::with_capacity(items.len());
        if self.format == Some(Format::Text) {
            return self.whole_values(values, items, schema);
        }
        let is_plain = |value: &[u8]| match (self.format, value) {
            _ if self.encoding.is_some_and(|encoding| encoding != UTF_8) => false,
            (Some(Format::Json), [b'{', 1..=255, ..]) => true,
            (Some(Format::Csv), [b' '..=b'~', 1..=255, ..]) => {
                !is_compressed(value) && !value.starts_with(b"sep=") && Format::from_magic(value).is_none()
            }
            _ => false,
        };
        for item in items {
            match values.get(item) {
                Some(value) if is_plain(value) => run.push(item as u32),
                Some(value) => {
                    self.read_run(values, &std::mem::take(&mut run), schema, &mut traced)?;
                    self.read_one(value, item as u32, schema, &mut traced)?;
                }
                None => {}
            }
        }
        self.read_run(values, &run, schema, &mut traced)?;
        Ok(traced)
    }

    fn read_run(&self, values: &PackedBytes, run: &[u32], schema: &SchemaRef, traced: &mut Traced) -> Result<()> {
        let Some((first, last)) = run.first().zip(run.last()) else { return Ok(()) };
        let lines = values.lines(*first as usize..*last as usize + 1);
        let value = |item: &u32| values.get(*item as usize).unwrap_or_default();
        let has_a_line_each = |text: &[u8]| memchr::memchr_iter(b'\n', text).count() == run.len();
        let text = if has_a_line_each(lines) {
            lines.to_vec()
        } else {
            run.iter()
                .flat_map(|item| [value(item).strip_suffix(b"\n").unwrap_or(value(item)), b"\n"])
                .collect::<Vec<_>>()
                .concat()
        };
        if has_a_line_each(&text)
            && let Ok(decoded) = self.read(text.into(), schema)
            && traced.add_lines(decoded, run)
        {
            return Ok(());
        }
        for item in run {
            self.read_one(value(item), *item, schema, traced)?;
        }
        Ok(())
    }

    fn read_one(&self, value: &[u8], owner: u32, schema: &SchemaRef, traced: &mut Traced) -> Result<()> {
        match self.read(Bytes::copy_from_slice(value), schema) {
            Ok(decoded) => traced.add_message(decoded, owner),
            Err(error) => traced.reject(owner, value, error),
        }
        Ok(())
    }

    /// Each value, line breaks and all, is the first column of a row.
    fn whole_values(&self, values: &PackedBytes, items: Range<usize>, schema: &SchemaRef) -> Result<Traced> {
        let mut traced = Traced::default();
        let mut owners = Vec::new();
        let mut cells = Vec::new();
        let is_raw = schema.field(0).data_type().is_binary();
        for (item, value) in items.filter_map(|item| Some((item as u32, values.get(item)?))) {
            let is_plain = is_raw || (self.encoding.is_none() && simdutf8::basic::from_utf8(value).is_ok());
            match (!is_plain).then(|| self.text_of(value)).transpose() {
                Ok(text) => {
                    cells.push(text.map_or(value.into(), |text| std::borrow::Cow::from(text.into_bytes())));
                    owners.push(item);
                }
                Err(error) => traced.reject(item, value, error),
            }
        }
        let column = Arc::new(BinaryArray::from_iter_values(cells)) as ArrayRef;
        self.adapt_traced(
            &RecordBatch::try_from_iter([(schema.field(0).name(), column)])?,
            &owners,
            schema,
            &mut traced,
        )?;
        Ok(traced)
    }

    fn text_of(&self, value: &[u8]) -> Result<String> {
        let bytes = decompress(Bytes::copy_from_slice(value), self.limit)?;
        let text = Text::decode(&bytes, self.encoding)?;
        text.check(&text).map_or(Ok(text.to_string()), |flaw| Err(flaw.error))
    }

    /// Converts `batch`, which has a row for each of `owners`, to the columns of `schema`.
    pub fn adapt_traced(
        &self,
        batch: &RecordBatch,
        owners: &[u32],
        schema: &SchemaRef,
        traced: &mut Traced,
    ) -> Result<()> {
        let (rows, rejects) = columnar::adapt(batch, 0, schema, &self.for_one_input())?;
        let is_traced = traced.add_lines(Decoded { batches: vec![rows], rejects }, owners);
        if !is_traced {
            return Err(Kind::Internal.error("each message must give one row or one rejected record"));
        }
        Ok(())
    }
}
