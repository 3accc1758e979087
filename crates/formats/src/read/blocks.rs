//! Reads a large file of lines a block at a time, on every core, so that it is never in memory whole.
//! A record belongs to the block in which it starts, so the rows are those of reading it all at once.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use encoding_rs::UTF_8;
use memchr::memmem;
use tidemill_common::{Kind, Result, parallel};

use super::decoded::Decoded;
use super::limits::LONGEST_RECORD;
use super::reader::Reader;
use super::text::{self, BLOCK_BYTES, Text};
use super::{json, views};
use crate::Format;

/// How far past its end a block is read at first, to find the end of its last record.
const OVERLAP: usize = 4096;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Reads the records that start in block `number` into `buffer`, and returns where they are.
fn fetch(file: &File, size: u64, number: u64, boundary: &[u8], buffer: &mut Vec<u8>) -> io::Result<Range<usize>> {
    let offset = number * BLOCK_BYTES as u64;
    let mut start = None;
    let left = (size - offset) as usize;
    buffer.clear();
    loop {
        let filled = left.min((BLOCK_BYTES + OVERLAP).max(2 * buffer.len()));
        buffer.reserve_exact(filled - buffer.len());
        while buffer.len() < filled {
            let from = offset + buffer.len() as u64;
            if rustix::io::pread(file, rustix::buffer::spare_capacity(buffer), from)? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        buffer.truncate(filled);
        let next = |from: usize| memmem::find(buffer.get(from..filled)?, boundary).map(|at| from + at + 1);
        start = start.or_else(|| if number == 0 { Some(0) } else { next(0).filter(|start| *start <= BLOCK_BYTES) });
        match (start, next(BLOCK_BYTES).or((filled == left).then_some(left))) {
            (None, _) => return Ok(0..0),
            (Some(start), Some(end)) => return Ok(start..end),
            (Some(_), None) => {}
        }
    }
}

/// The lines in `range` of `buffer` as a column that keeps the buffer, unless they need more care.
fn lines_in_place(buffer: &mut Vec<u8>, range: Range<usize>, schema: &SchemaRef) -> Option<RecordBatch> {
    if !Format::fits_text(schema) || range.len() > LONGEST_RECORD {
        return None;
    }
    buffer.truncate(range.end);
    // The end of the block before may start inside a character.
    buffer[..range.start].fill(b' ');
    RecordBatch::try_new(Arc::clone(schema), vec![views::lines_within(buffer, range.start)?]).ok()
}

impl Reader {
    /// The rows of a block, and how many line breaks it has.
    fn read_block(&self, buffer: &mut Vec<u8>, range: Range<usize>, schema: &SchemaRef) -> Result<(Decoded, usize)> {
        let is_json = self.format == Some(Format::Json);
        if !is_json && let Some(batch) = lines_in_place(buffer, range.clone(), schema) {
            let lines = batch.num_rows();
            return Ok((Decoded { batches: vec![self.budget.keep(batch)?], rejects: Vec::new() }, lines));
        }
        let bytes =
            buffer.get(range).ok_or_else(|| Kind::Internal.error("a block's range must lie within its buffer"))?;
        let text = Text::part(bytes, self.encoding)?;
        let (plain, rest) = if is_json { json::plain_start(&text, &text, schema, self)? } else { (None, &*text) };
        let lines =
            plain.as_ref().map_or(0, RecordBatch::num_rows) + memchr::memchr_iter(b'\n', rest.as_bytes()).count();
        let (batch, flaws) = if is_json {
            json::records(&text, rest, "\n{", schema, self)?
        } else {
            text::lines(&text, rest, schema, self)?
        };
        let batches: Vec<RecordBatch> = plain.into_iter().chain([batch]).collect();
        if is_json {
            self.drift.observe(schema, &batches, &|| json::field_names(&text));
        }
        Ok((Decoded { batches, rejects: text.locate(flaws) }, lines))
    }

    /// What a record of `file` starts with, if that is large and starts as plain UTF-8 lines.
    pub fn boundary(&self, file: &File, size: u64) -> Option<&'static str> {
        let mut head = [0; OVERLAP];
        if size <= 2 * BLOCK_BYTES as u64 || self.encoding.is_some_and(|encoding| encoding != UTF_8) {
            return None;
        }
        file.read_exact_at(&mut head, 0).ok()?;
        let boundary = match (self.format?, head) {
            (Format::Json, [b'{', 1..=255, ..]) => "\n{",
            (Format::Text, [b' '..=b'~', b' '..=b'~', b' '..=b'~', ..]) => "\n",
            _ => return None,
        };
        (head.contains(&b'\n') && !head.contains(&0)).then_some(boundary)
    }

    /// Stretch `part` of `parts` of the first `size` bytes of `file`, unless they are not plainly UTF-8 lines or cannot be read.
    pub fn read_in_blocks(
        &self,
        file: &File,
        size: u64,
        (part, parts): (u64, u64),
        schema: &SchemaRef,
    ) -> Option<Decoded> {
        let boundary = self.boundary(file, size)?.as_bytes();
        let reader = self.for_one_input();
        let read = |number: u64| {
            BUFFER.with_borrow_mut(|buffer| -> Result<_> {
                let range = fetch(file, size, number, boundary, buffer)?;
                let read = reader.read_block(buffer, range, schema);
                buffer.clear();
                buffer.shrink_to(BLOCK_BYTES + OVERLAP);
                read
            })
        };
        let [first, end] = [part, part + 1].map(|part| size.div_ceil(BLOCK_BYTES as u64) * part / parts);
        let blocks = parallel::map((first..end).collect(), read).ok()?;
        let mut decoded = Decoded::default();
        let mut lines_before = 0;
        let mut buffer = Vec::new();
        // Only a rejected record needs to know its line.
        let has_rejects = blocks.iter().any(|(decoded, _)| !decoded.rejects.is_empty());
        if has_rejects {
            for number in 0..first {
                let range = fetch(file, size, number, boundary, &mut buffer).ok()?;
                lines_before += memchr::memchr_iter(b'\n', &buffer[range]).count() as u64;
            }
        }
        for (Decoded { batches, mut rejects }, lines) in blocks {
            for place in rejects.iter_mut().flat_map(|reject| &mut reject.error.place) {
                place.line += lines_before;
            }
            decoded.batches.extend(batches.into_iter().filter(|batch| batch.num_rows() > 0));
            decoded.rejects.extend(rejects);
            lines_before += lines as u64;
        }
        Some(decoded)
    }
}
