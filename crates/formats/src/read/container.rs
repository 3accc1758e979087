//! Cuts Avro or Arrow data that arrives in any portions into small files of the same format. Each has
//! the header so far and some whole blocks, so all of them give the rows that the whole data would.

use arrow::ipc::root_as_message;
use arrow_avro::reader::read_header_info;
use tidemill_common::Result;

use super::avro::{SYNC_BYTES, take_bytes, take_number};
use super::binary::corrupt;
use super::ipc::FILE_MAGIC;
use super::limits::expands_past;
use crate::Format;

/// What some bytes of the data are.
enum ContainerUnit {
    /// A schema or a dictionary, which later blocks need.
    Header,
    /// A block with this many rows.
    Rows(u64),
    Padding,
    /// Nothing after it holds rows.
    End,
}

pub(super) struct Container {
    format: Format,
    header: Vec<u8>,
    pending: Vec<u8>,
    rows: u64,
    has_ended: bool,
}

impl Container {
    pub fn new(format: Format) -> Self {
        Self { format, header: Vec::new(), pending: Vec::new(), rows: 0, has_ended: false }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        if !self.has_ended {
            self.pending.extend_from_slice(bytes);
        }
    }

    /// The unit that `bytes` start with and its length, if it is all there.
    fn unit(&self, bytes: &[u8]) -> Option<(ContainerUnit, usize)> {
        let mut rest = bytes;
        let unit = if self.format == Format::Arrow {
            take_arrow_unit(&mut rest)?
        } else if self.header.is_empty() {
            rest.split_off(..read_header_info(bytes).ok()?.header_len() as usize)?;
            ContainerUnit::Header
        } else {
            let rows = take_number(&mut rest)?.unsigned_abs();
            take_bytes(&mut rest)?;
            rest.split_off(..SYNC_BYTES)?;
            ContainerUnit::Rows(rows)
        };
        Some((unit, bytes.len() - rest.len()))
    }

    /// A file of the whole blocks so far, and the number of rows before them. No block may be over `limit`.
    pub fn take(&mut self, is_last: bool, limit: u64) -> Result<Option<(Vec<u8>, u64)>> {
        let rows_before = self.rows;
        let mut length = 0;
        while let Some((unit, unit_length)) = self.unit(&self.pending[length..]) {
            match unit {
                ContainerUnit::Rows(rows) => {
                    self.rows = self.rows.saturating_add(rows);
                    length += unit_length;
                }
                // The blocks so far must not see a dictionary that comes after them.
                _ if length > 0 => break,
                ContainerUnit::Header => self.header.extend(self.pending.drain(..unit_length)),
                ContainerUnit::Padding => drop(self.pending.drain(..unit_length)),
                ContainerUnit::End => {
                    self.pending.clear();
                    self.has_ended = true;
                }
            }
        }
        if length > 0 {
            let file = [&self.header, &self.pending[..length]].concat();
            self.pending.drain(..length);
            return Ok(Some((file, rows_before)));
        }
        if (self.header.len() + self.pending.len()) as u64 > limit {
            return Err(expands_past(limit));
        }
        if is_last && !self.pending.is_empty() {
            return Err(corrupt(self.format, "it is cut short or corrupt"));
        }
        Ok(None)
    }
}

/// An Arrow file is a stream of messages, between a padded magic word and a footer.
fn take_arrow_unit(rest: &mut &[u8]) -> Option<ContainerUnit> {
    if let Some(padded) = rest.strip_prefix(FILE_MAGIC) {
        *rest = &padded[padded.iter().position(|byte| *byte != 0)?..];
        return Some(ContainerUnit::Padding);
    }
    let (length, after) = rest.strip_prefix(&[0xff; 4]).unwrap_or(rest).split_first_chunk()?;
    let (header, after) = after.split_at_checked(u32::from_le_bytes(*length) as usize)?;
    if header.is_empty() {
        return Some(ContainerUnit::End);
    }
    let message = root_as_message(header).ok()?;
    *rest = after.get(usize::try_from(message.bodyLength()).ok()?..)?;
    Some(
        message
            .header_as_record_batch()
            .map_or(ContainerUnit::Header, |batch| ContainerUnit::Rows(batch.length().unsigned_abs())),
    )
}
