//! Arrow files and streams as batches. The crate allocates whatever a message claims, so every claim
//! is first held against the bytes that are there.

use std::io::Cursor;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{FileReader, StreamReader};
use arrow::ipc::{root_as_footer, root_as_message};
use bytes::Bytes;
use tidemill_common::{Error, Result};

use super::limits::expands_past;
use super::reader::Reader;
use crate::Format;

pub(super) const FILE_MAGIC: &[u8] = b"ARROW1";

fn corrupt(why: impl std::fmt::Display) -> Error {
    super::binary::corrupt(Format::Arrow, why)
}

/// What a column takes if nothing in it is shared.
pub(super) fn own_bytes(column: &ArrayRef) -> usize {
    match column.as_string_view_opt() {
        Some(texts) => size_of::<u128>() * texts.len() + texts.total_buffer_bytes_used(),
        None => column.get_array_memory_size(),
    }
}

/// Takes a message off the front of `rest`, and says about how large it is when it is decoded.
fn take_message(rest: &mut &[u8]) -> Option<u64> {
    let (length, after) = rest.strip_prefix(&[0xff; 4]).unwrap_or(rest).split_first_chunk()?;
    let (header, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if header.is_empty() {
        *rest = &[];
        return Some(0);
    }
    let message = root_as_message(header).ok()?;
    let body;
    (body, *rest) = after.split_at_checked(message.bodyLength().try_into().ok()?)?;
    let Some(batch) = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data()) else {
        return Some(0);
    };
    // A column of NULLs has a length and no bytes.
    let mut size = batch.nodes()?.iter().map(|node| node.length().unsigned_abs()).max().unwrap_or(0);
    for buffer in batch.buffers()? {
        let stored = body.get(buffer.offset().try_into().ok()?..)?.get(..buffer.length().try_into().ok()?)?;
        // A compressed buffer starts with its size once expanded.
        let expanded = match stored.first_chunk() {
            Some(size) if batch.compression().is_some() => i64::from_le_bytes(*size),
            _ => 0,
        };
        size = size.saturating_add(expanded.max(buffer.length()).unsigned_abs());
    }
    Some(size)
}

fn decoded_size(bytes: &[u8]) -> Option<u64> {
    let mut size: u64 = 0;
    if !bytes.starts_with(FILE_MAGIC) {
        let mut rest = bytes;
        while !rest.is_empty() {
            size = size.saturating_add(take_message(&mut rest)?);
        }
        return Some(size);
    }
    let (before, length) = bytes.strip_suffix(FILE_MAGIC)?.split_last_chunk()?;
    let footer = root_as_footer(&before[before.len().checked_sub(u32::from_le_bytes(*length) as usize)?..]).ok()?;
    for block in footer.dictionaries().into_iter().chain(footer.recordBatches()).flatten() {
        let length = usize::try_from(block.metaDataLength()).ok()?.checked_add(block.bodyLength().try_into().ok()?)?;
        let mut message = bytes.get(block.offset().try_into().ok()?..)?.get(..length)?;
        let decoded = take_message(&mut message)?;
        if !message.is_empty() {
            return None;
        }
        size = size.saturating_add(decoded.max(length as u64));
    }
    Some(size)
}

pub(super) fn read(bytes: Bytes, reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    if decoded_size(&bytes).ok_or_else(|| corrupt("it is cut short or corrupt"))? > reader.limit.saturating_mul(2) {
        return Err(expands_past(reader.limit));
    }
    let read = if bytes.starts_with(FILE_MAGIC) {
        FileReader::try_new(Cursor::new(bytes), None).and_then(|all| Ok((all.schema(), all.collect::<Result<_, _>>()?)))
    } else {
        StreamReader::try_new(Cursor::new(bytes), None)
            .and_then(|all| Ok((all.schema(), all.collect::<Result<_, _>>()?)))
    };
    read.map_err(corrupt)
}
