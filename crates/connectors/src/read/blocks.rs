//! Reads a large file of lines a block at a time, on every core, so that it is never in memory whole.
//! A record belongs to the block in which it starts, so the rows are those of reading it all at once.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use arrow::datatypes::SchemaRef;
use encoding_rs::UTF_8;
use memchr::memmem;
use rayon::prelude::*;
use tidemill_plan::Result;

use super::text::{self, Text};
use super::{BLOCK_BYTES, Decoded, Reader, json};
use crate::Format;

/// How far past its end a block is read at first, to find the end of its last record.
const OVERLAP: usize = 4096;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Reads the records that start in block `number` into `buffer`, and returns where they are.
fn fetch(
    file: &File,
    size: u64,
    number: u64,
    boundary: &[u8],
    buffer: &mut Vec<u8>,
) -> io::Result<std::ops::Range<usize>> {
    let (offset, mut filled, mut start) = (number * BLOCK_BYTES as u64, 0, None);
    let left = (size - offset) as usize;
    loop {
        let wanted = left.min((BLOCK_BYTES + OVERLAP).max(2 * filled));
        buffer.resize(buffer.len().max(wanted), 0);
        file.read_exact_at(&mut buffer[filled..wanted], offset + filled as u64)?;
        filled = wanted;
        let next = |from: usize| memmem::find(buffer.get(from..filled)?, boundary).map(|at| from + at + 1);
        start = start.or_else(|| if number == 0 { Some(0) } else { next(0).filter(|start| *start <= BLOCK_BYTES) });
        match (start, next(BLOCK_BYTES).or((filled == left).then_some(left))) {
            (None, _) => return Ok(0..0),
            (Some(start), Some(end)) => return Ok(start..end),
            (Some(_), None) => {}
        }
    }
}

impl Reader {
    /// The first `size` bytes of `file`, unless they are not plainly UTF-8 lines or cannot be read.
    pub(crate) fn read_in_blocks(&self, file: &File, size: u64, schema: &SchemaRef) -> Option<Decoded> {
        let mut head = [0; OVERLAP];
        (size > 2 * BLOCK_BYTES as u64 && self.encoding.is_none_or(|encoding| encoding == UTF_8)).then_some(())?;
        file.read_exact_at(&mut head, 0).ok()?;
        let boundary = match (self.format?, head) {
            (Format::Json, [b'{', 1..=255, ..]) => "\n{",
            (Format::Text, [b' '..=b'~', b' '..=b'~', b' '..=b'~', ..]) => "\n",
            _ => return None,
        };
        head.contains(&b'\n').then_some(())?;
        let read = |number: u64| {
            BUFFER.with_borrow_mut(|buffer| -> Result<_> {
                let range = fetch(file, size, number, boundary.as_bytes(), buffer)?;
                let text = Text::utf8(&buffer[range]);
                let (batch, flaws) = match self.format {
                    Some(Format::Json) => json::records(&text, &text, boundary, schema, self)?,
                    _ => text::lines(&text, &text, schema, self)?,
                };
                let read = (batch, text.locate(flaws), memchr::memchr_iter(b'\n', text.as_bytes()).count() as u64);
                buffer.truncate(BLOCK_BYTES + OVERLAP);
                buffer.shrink_to(BLOCK_BYTES + OVERLAP);
                Ok(read)
            })
        };
        let blocks: Vec<_> =
            (0..size.div_ceil(BLOCK_BYTES as u64)).into_par_iter().map(read).collect::<Result<_>>().ok()?;
        let (mut decoded, mut lines_before) = (Decoded::default(), 0);
        for (batch, mut rejects, lines) in blocks {
            rejects.iter_mut().flat_map(|reject| &mut reject.error.place).for_each(|place| place.line += lines_before);
            decoded.batches.extend((batch.num_rows() > 0).then_some(batch));
            decoded.rejects.extend(rejects);
            lines_before += lines;
        }
        Some(decoded)
    }
}
