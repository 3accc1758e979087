//! The rows that queries and sinks have rejected, as `REJECTED` returns them.
//!
//! A query's rejected rows follow from its input, so they are in the batch that brought them and are not logged. A
//! sink's depend on its target, so they are logged, and go into the next batch as pushed rows do.

use std::borrow::Cow;
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Error, Result};
use tidemill_operators::{RejectedRow, Rows};
use tidemill_storage::Chunk;

use super::batch_times::BatchTimes;
use super::changelog::{Changelog, Remember};
use super::content::BatchContent;

/// Rejected rows are few and wanted long after, so they are remembered by size alone.
const REMEMBER: Remember = Remember { ms: i64::MAX / 2, bytes: 64 << 20 };

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct RejectedLog {
    #[serde(rename = "feed")]
    pub changelog: Changelog,
    /// A sink's that are in no batch yet. They wait until a query reads them.
    pub waiting: VecDeque<Chunk>,
    pub total: u64,
}

/// `rows` in the columns of `REJECTED`, for the batch at `time`.
pub(crate) fn rejected_rows(rows: &[RejectedRow], time: BatchTime) -> Result<Rows> {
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

impl RejectedLog {
    pub fn is_unused(&self) -> bool {
        self.total == 0
    }

    fn push(&mut self, time: BatchTime, rows: Rows) {
        if !rows.is_empty() {
            self.changelog.push_content(time, BatchContent::of_rows(rows));
        }
    }

    /// Adds a query's rows of the batch at `time`.
    pub(super) fn publish(&mut self, time: BatchTime, rows: Rows) {
        self.total += Chunk::total_rows(&rows) as u64;
        self.push(time, rows);
    }

    /// Adds a sink's rows, for a later batch.
    pub(super) fn accept(&mut self, rows: Rows) {
        self.total += Chunk::total_rows(&rows) as u64;
        self.waiting.extend(rows);
    }

    /// Puts the waiting rows into the batch at `time`.
    pub(super) fn take_waiting(&mut self, time: BatchTime) {
        let rows = self.waiting.drain(..).collect();
        self.push(time, rows);
    }

    /// Drops the oldest of the rows that nothing reads, past what is remembered.
    pub(super) fn limit_waiting(&mut self) {
        let mut bytes = Chunk::total_bytes(self.waiting.make_contiguous()) as u64;
        while bytes > REMEMBER.bytes
            && self.waiting.len() > 1
            && let Some(oldest) = self.waiting.pop_front()
        {
            bytes -= Chunk::total_bytes(&[oldest]) as u64;
        }
    }

    pub fn at(&self, time: BatchTime) -> Rows {
        self.changelog
            .get(time)
            .and_then(|entry| entry.content.as_ref())
            .map(|content| content.rows.clone())
            .unwrap_or_default()
    }

    /// All that are remembered, oldest first.
    pub fn all(&self) -> Rows {
        let batches = self.changelog.after(BatchTime::BEFORE_ALL).filter_map(|entry| entry.content.as_ref());
        batches.flat_map(|content| &content.rows).chain(&self.waiting).cloned().collect()
    }

    /// Drops what is no longer remembered, nor needed by a reader that restarts after `needed_after`.
    pub(super) fn trim(&mut self, batches: &BatchTimes, needed_after: BatchTime) {
        if !self.is_unused() {
            self.changelog.forget(batches, BatchTime::BEFORE_ALL, REMEMBER);
            self.changelog.trim(needed_after);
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
            Some(1) => {
                self.0.remove(&hash);
            }
            Some(count) => *count -= 1,
        }
        true
    }
}
