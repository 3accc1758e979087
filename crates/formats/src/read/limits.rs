//! What keeps a small input from taking much memory or time. Passing a limit is always an error,
//! and never drops anything in silence.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::RecordBatch;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind, Result};

pub(super) const LONGEST_RECORD: usize = 64 << 20;
pub(super) const DEEPEST_NESTING: usize = 512;
pub(super) const MOST_FIELDS: usize = 100_000;
/// About what a value takes, before or after it is converted.
const CELL_BYTES: u64 = 16;

pub(super) fn too_long() -> Error {
    Kind::TooLarge.error(format!("the record is longer than {}", format_size(LONGEST_RECORD as u64)))
}

pub(super) fn too_deep() -> Error {
    Kind::TooLarge.error(format!("the record is nested more than {DEEPEST_NESTING} deep"))
}

pub(super) fn expands_past(limit: u64) -> Error {
    Kind::TooLarge.error(format!("the data expands to more than {}", format_size(limit))).hint("split it")
}

#[inline]
pub(super) fn is_too_deep(json: &str) -> bool {
    if json.len() <= DEEPEST_NESTING || memchr::memchr2_iter(b'{', b'[', json.as_bytes()).nth(DEEPEST_NESTING).is_none()
    {
        return false;
    }
    let mut nesting = Nesting::default();
    json.bytes().any(|byte| {
        nesting.step(byte);
        nesting.depth > DEEPEST_NESTING
    })
}

/// Follows the brackets of JSON, sound or not. No string goes on past its line.
#[derive(Default)]
pub(super) struct Nesting {
    pub depth: usize,
    pub in_string: bool,
    is_escaped: bool,
}

impl Nesting {
    #[inline]
    pub fn step(&mut self, byte: u8) {
        match (byte, std::mem::take(&mut self.is_escaped)) {
            (b'\n', _) => self.in_string = false,
            (_, true) => {}
            (b'"', _) => self.in_string = !self.in_string,
            _ if self.in_string => self.is_escaped = byte == b'\\',
            (b'{' | b'[', _) => self.depth += 1,
            (b'}' | b']', _) => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
    }
}

/// The memory that the rows and rejected records of one input may take. Clones share it.
#[derive(Clone, Debug)]
pub(super) struct DecodeBudget {
    limit: u64,
    spent: Arc<AtomicU64>,
}

impl DecodeBudget {
    pub fn new(limit: u64) -> Self {
        Self { limit, spent: Arc::default() }
    }

    pub fn most_rows(&self, columns: usize) -> usize {
        (self.limit / CELL_BYTES / (columns as u64 + 1)) as usize
    }

    pub fn allows(&self, rows: usize, columns: usize) -> bool {
        rows <= self.most_rows(columns)
    }

    pub fn exceeded(&self) -> Error {
        Kind::TooLarge
            .error(format!("the data's rows take more than {} of memory", format_size(self.limit)))
            .hint("split it")
    }

    pub fn spend(&self, bytes: usize) -> Result<()> {
        let spent = self.spent.fetch_add(bytes as u64, Ordering::Relaxed) + bytes as u64;
        if spent > self.limit { Err(self.exceeded()) } else { Ok(()) }
    }

    pub fn keep(&self, batch: RecordBatch) -> Result<RecordBatch> {
        self.spend(batch.get_array_memory_size())?;
        Ok(batch)
    }
}
