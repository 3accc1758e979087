//! The rows that queries and sinks have rejected, as `REJECTED` gives them.
//!
//! A query's follow from its input, so they are in the batch that brought them and are not logged. A sink's
//! depend on its target, so they are logged, and go into the next batch as pushed rows do.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use serde::{Deserialize, Serialize};
use tidemill_common::{Error, Result};
use tidemill_operators::{RejectedRow, Rows};
use tidemill_storage::Chunk;

use super::{Content, Feed, Remember, Times};

/// Rejected rows are few and wanted long after, so they are remembered by size alone.
const REMEMBER: Remember = Remember { time: i64::MAX / 2, bytes: 64 << 20 };

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Rejected {
    pub feed: Feed,
    /// A sink's that are in no batch yet. They wait until a query reads them.
    pub waiting: VecDeque<Chunk>,
    pub total: u64,
}

/// `rows` in the columns of `REJECTED`, for the batch at `time`.
pub(crate) fn rejected_rows(rows: &[RejectedRow], time: i64) -> Result<Rows> {
    if rows.is_empty() {
        return Ok(Vec::new());
    }
    let errors = rows.iter().map(|row| match &row.error.hint {
        None => Cow::Borrowed(row.error.message.as_str()),
        Some(_) => Cow::Owned(Error { place: None, ..row.error.clone() }.to_string()),
    });
    let origin = format!("the batch at {time} ms");
    let columns: Vec<ArrayRef> = vec![
        Arc::new(StringViewArray::from_iter_values(rows.iter().map(|row| &row.raw))),
        Arc::new(StringViewArray::from_iter_values(errors)),
        Arc::new(StringViewArray::from_iter_values(std::iter::repeat_n(&origin, rows.len()))),
    ];
    Ok(vec![Chunk::kept(RecordBatch::try_new(tidemill_common::rejected_schema(), columns)?)])
}

impl Rejected {
    pub fn is_unused(&self) -> bool {
        self.total == 0
    }

    fn push(&mut self, time: i64, rows: Rows) {
        if !rows.is_empty() {
            let content = Content { rows, ..Content::default() };
            let bytes = content.bytes();
            self.feed.push(time, Some(content), bytes);
        }
    }

    /// Adds a query's rows of the batch at `time`.
    pub fn publish(&mut self, time: i64, rows: Rows) {
        self.total += Chunk::total_rows(&rows) as u64;
        self.push(time, rows);
    }

    /// Adds a sink's rows, for a later batch.
    pub fn accept(&mut self, rows: Rows) {
        self.total += Chunk::total_rows(&rows) as u64;
        self.waiting.extend(rows);
    }

    /// Puts the waiting rows into the batch at `time`.
    pub fn take_waiting(&mut self, time: i64) {
        let rows = self.waiting.drain(..).collect();
        self.push(time, rows);
    }

    /// Drops the oldest of the rows that nothing reads, past what is remembered.
    pub fn limit_waiting(&mut self) {
        let mut bytes = Chunk::total_bytes(self.waiting.make_contiguous()) as u64;
        while bytes > REMEMBER.bytes
            && self.waiting.len() > 1
            && let Some(oldest) = self.waiting.pop_front()
        {
            bytes -= Chunk::total_bytes(&[oldest]) as u64;
        }
    }

    pub fn at(&self, time: i64) -> Rows {
        self.feed
            .get(time)
            .and_then(|entry| entry.content.as_ref())
            .map(|content| content.rows.clone())
            .unwrap_or_default()
    }

    /// All that are remembered, oldest first.
    pub fn all(&self) -> Rows {
        let batches = self.feed.after(i64::MIN).filter_map(|entry| entry.content.as_ref());
        batches.flat_map(|content| &content.rows).chain(&self.waiting).cloned().collect()
    }

    /// Drops what is no longer remembered, nor needed by a reader that restarts after `needed_after`.
    pub fn trim(&mut self, batches: &Times, needed_after: i64) {
        if !self.is_unused() {
            self.feed.forget(batches, i64::MIN, REMEMBER);
            self.feed.trim(needed_after);
        }
    }
}

/// How often each row is among some rejected rows, by a hash of it and its error.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RowCounts(BTreeMap<u64, u64>);

impl RowCounts {
    pub fn hash(row: &RejectedRow) -> u64 {
        xxhash_rust::xxh3::xxh3_64_with_seed(
            row.raw.as_bytes(),
            xxhash_rust::xxh3::xxh3_64(row.error.message.as_bytes()),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    pub fn add(&mut self, hash: u64) {
        *self.0.entry(hash).or_default() += 1;
    }

    pub fn extend(&mut self, others: &Self) {
        for (hash, count) in &others.0 {
            *self.0.entry(*hash).or_default() += count;
        }
    }

    /// Says whether there was such a row.
    pub fn remove(&mut self, hash: u64) -> bool {
        match self.0.get_mut(&hash) {
            None => return false,
            Some(1) => _ = self.0.remove(&hash),
            Some(count) => *count -= 1,
        }
        true
    }
}
