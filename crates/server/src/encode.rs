//! Encodes rows a few at a time, as the parts of a reply's body.

use std::io::Write;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use tidemill_common::Result;
use tidemill_common::compact::compact;
use tidemill_formats::Format;
use tidemill_formats::write::{Encoder, Writer, json_rows};

use crate::streamed::{BodyParts, text_part};

/// About how much text one part has.
const PART_BYTES: usize = 128 << 10;
const FIRST_PART_ROWS: usize = 64;
const MOST_PART_ROWS: usize = 8192;
/// A Parquet reply ends its row group once that takes this much memory.
const ROW_GROUP_BYTES: usize = 8 << 20;

/// Rows that may have to be loaded as they are reached.
pub(crate) type RowSource = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// Cuts rows into slices whose text has about `PART_BYTES`, going by the text of the slice before.
struct RowSlicer {
    source: RowSource,
    rest: Option<RecordBatch>,
    slice_rows: usize,
}

impl RowSlicer {
    fn new(source: RowSource) -> Self {
        Self { source, rest: None, slice_rows: FIRST_PART_ROWS }
    }

    fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            let batch = match self.rest.take() {
                Some(rest) => rest,
                None => match self.source.next() {
                    Some(batch) => batch?,
                    None => return Ok(None),
                },
            };
            if batch.num_rows() > self.slice_rows {
                self.rest = Some(batch.slice(self.slice_rows, batch.num_rows() - self.slice_rows));
                return Ok(Some(detached(batch.slice(0, self.slice_rows))));
            }
            if batch.num_rows() > 0 {
                return Ok(Some(detached(batch)));
            }
        }
    }

    fn note(&mut self, rows: usize, bytes: usize) {
        let fitting = rows * PART_BYTES / bytes.max(1);
        // A few short rows say little about the next thousands, so a slice grows only to twice the rows just seen.
        let most = self.slice_rows.max(2 * rows).min(MOST_PART_ROWS);
        self.slice_rows = fitting.clamp(1, most);
    }
}

/// A slice of a list has the items of all the other slices, and an encoder would go through those each time.
fn detached(slice: RecordBatch) -> RecordBatch {
    if slice.columns().iter().any(|column| column.data_type().is_nested()) { compact(slice) } else { slice }
}

/// The rows as one JSON array of objects.
pub(crate) fn json_array(rows: RowSource) -> BodyParts {
    let mut slicer = RowSlicer::new(rows);
    let mut is_first = true;
    let mut next = move || {
        let Some(slice) = slicer.next()? else { return Ok(None) };
        let mut text = json_rows(std::slice::from_ref(&slice))?;
        slicer.note(slice.num_rows(), text.len());
        // Each slice comes as an array of its own, whose brackets must go.
        text.pop();
        if is_first || text.len() == 1 {
            text.remove(0);
        } else {
            text[0] = b',';
        }
        is_first &= text.is_empty();
        Ok(Some(text))
    };
    let objects = std::iter::from_fn(move || next().transpose());
    Box::new(text_part("[").chain(objects).chain(text_part("]")))
}

/// An encoder's output, from which what it has written so far can be taken.
#[derive(Clone, Default)]
struct SharedOutput(Arc<Mutex<Vec<u8>>>);

impl Write for SharedOutput {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

struct FileParts {
    slicer: RowSlicer,
    is_text: bool,
    /// `None` once the file is finished, or has failed.
    encoder: Option<Box<dyn Encoder<SharedOutput>>>,
    output: SharedOutput,
}

impl FileParts {
    fn next(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(mut encoder) = self.encoder.take() else { return Ok(None) };
        // A slice in Arrow's format would carry the text of its whole batch.
        let rows = if self.is_text { self.slicer.next()? } else { self.slicer.source.next().transpose()? };
        match rows {
            Some(rows) => {
                encoder.write(std::slice::from_ref(&rows))?;
                if encoder.buffered_bytes() > ROW_GROUP_BYTES {
                    encoder.write_buffered()?;
                }
                self.slicer.note(rows.num_rows(), self.output.0.lock().len());
                self.encoder = Some(encoder);
            }
            None => drop(encoder.finish()?),
        }
        Ok(Some(std::mem::take(&mut self.output.0.lock())))
    }
}

/// The rows as one file.
pub(crate) fn file(writer: &Writer, schema: &SchemaRef, rows: RowSource) -> Result<BodyParts> {
    let output = SharedOutput::default();
    let encoder = Some(writer.open_body(schema, output.clone())?);
    let is_text = writer.format == Format::Csv;
    let mut parts = FileParts { slicer: RowSlicer::new(rows), is_text, encoder, output };
    Ok(Box::new(std::iter::from_fn(move || parts.next().transpose())))
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, StringViewArray};

    use super::*;

    fn batches() -> Vec<RecordBatch> {
        let batch = |rows: usize| {
            let texts: ArrayRef =
                Arc::new(StringViewArray::from_iter_values((0..rows).map(|row| "],\n".repeat(row % 90))));
            RecordBatch::try_from_iter([("text", texts)]).unwrap()
        };
        [0, 1, 0, 20_000, 64, 0].map(batch).into()
    }

    fn source() -> RowSource {
        Box::new(batches().into_iter().map(Ok))
    }

    #[test]
    fn the_parts_of_a_text_are_small_and_add_up_to_the_whole() {
        let csv = Writer::new(Format::Csv);
        let schema = batches()[0].schema();
        let cases = [
            (json_array(source()), json_rows(&batches()).unwrap()),
            (json_array(Box::new(std::iter::empty())), b"[]".to_vec()),
            (file(&csv, &schema, source()).unwrap(), csv.encode(&schema, &batches()).unwrap()),
        ];
        for (parts, whole) in cases {
            let parts: Vec<Vec<u8>> = parts.map(Result::unwrap).collect();
            assert!(parts.concat() == whole);
            let largest = parts.iter().map(Vec::len).max().unwrap();
            assert!(largest < 4 * PART_BYTES, "{largest}");
        }
    }
}
