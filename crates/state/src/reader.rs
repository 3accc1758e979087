//! Reads the rows of a store as they were at one moment. It holds immutable runs, so any thread can use it while the
//! store goes on.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use arrow::array::RecordBatch;
use tidemill_common::Result;
use tidemill_common::parallel::{map, threads};

use crate::buffer::{WriteBuffer, WrittenEntries};
use crate::context::StateContext;
use crate::entry::{Combine, StoreEntry};
use crate::layout::{ALL_POSITIONS, Positions, StoreLayout};
use crate::merge::{RunRules, merge_runs};
use crate::run::{RunCursor, SortedRun};

/// A batch ends at the first new position after this many rows or bytes, so it has all the rows of its keys.
const BATCH_ROWS: usize = 16_384;
const BATCH_BYTES: usize = 4 << 20;
/// A thread looks up at least this many keys.
const LEAST_SHARE: usize = 256;

#[derive(Clone)]
pub struct StoreReader {
    pub(crate) context: Arc<StateContext>,
    pub(crate) layout: StoreLayout,
    pub(crate) rules: RunRules,
    pub(crate) runs: Vec<SortedRun>,
}

/// A range of positions, and what a scan of it gives.
pub struct ScanPart {
    pub positions: Positions,
    /// If weights add up, this is their sum.
    pub rows: usize,
    pub bytes: usize,
}

/// Entries that wait to be decoded together.
#[derive(Default)]
struct PendingRows {
    bytes: Vec<u8>,
    starts: Vec<usize>,
    last_position: u64,
}

impl PendingRows {
    #[inline]
    fn ends_before(&self, entry: &StoreEntry<'_>) -> bool {
        (self.starts.len() >= BATCH_ROWS || self.bytes.len() >= BATCH_BYTES) && entry.position != self.last_position
    }

    #[inline]
    fn push(&mut self, entry: &StoreEntry<'_>) {
        self.starts.push(self.bytes.len());
        self.bytes.extend_from_slice(entry.key);
        self.bytes.extend_from_slice(entry.sub_key);
        self.bytes.extend_from_slice(entry.value.unwrap_or_default());
        self.last_position = entry.position;
    }

    fn take(&mut self, layout: &StoreLayout) -> Result<RecordBatch> {
        let mut rows: Vec<&[u8]> = self.starts.iter().map(|start| &self.bytes[*start..]).collect();
        let batch = layout.decode(&mut rows)?;
        self.bytes.clear();
        self.starts.clear();
        Ok(batch)
    }
}

impl StoreReader {
    pub fn layout(&self) -> &StoreLayout {
        &self.layout
    }

    /// Adds later rows, in memory. Each batch comes with whether its rows are deleted.
    pub fn overlay(&mut self, writes: Vec<(RecordBatch, bool)>) -> Result<()> {
        let mut buffer = WriteBuffer::default();
        for entries in map(writes, |(batch, are_deleted)| WrittenEntries::of(&self.layout, &batch, are_deleted))? {
            buffer.push(entries);
        }
        self.runs.push(buffer.to_run(&StateContext::in_memory(), &self.rules)?);
        Ok(())
    }

    /// What its runs take in their files.
    pub fn bytes(&self) -> usize {
        self.runs.iter().map(SortedRun::bytes).sum()
    }

    /// The rows whose keys have one of `positions`, which are distinct and in ascending order. Two keys may share a
    /// position, so there can be rows that nobody asked for.
    pub fn get(&self, positions: &[u64]) -> Result<Vec<RecordBatch>> {
        let share = positions.len().div_ceil(4 * threads()).clamp(LEAST_SHARE, BATCH_ROWS);
        let total_bytes = AtomicUsize::new(0);
        let batches = map(positions.chunks(share).collect(), |positions| {
            let mut cursors = Vec::new();
            for (age, run) in self.runs.iter().enumerate() {
                // The oldest run is the largest, and its filters would leave no room for those of the others.
                let filter_budget = self.context.filter_budget() / if age == 0 { 2 } else { 1 };
                let cursor = run.lookup(positions, &self.context, filter_budget)?;
                let bytes = cursor.buffered_bytes();
                self.context.check_read(total_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes)?;
                cursors.push(cursor);
            }
            let mut batches = Vec::new();
            self.decode(cursors, &|_| true, &mut |batch| {
                batches.push(batch);
                Ok(())
            })?;
            Ok(batches)
        })?;
        Ok(batches.concat())
    }

    /// Gives `visit` the rows in `range` whose positions are `wanted`, in order.
    pub fn scan(
        &self,
        range: &Positions,
        wanted: &dyn Fn(u64) -> bool,
        visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.decode(self.cursors(range), wanted, visit)
    }

    /// Cuts the store into parts of about a batch each. It stops once they have `most_rows`.
    pub fn parts(&self, most_rows: usize) -> Result<Vec<ScanPart>> {
        let mut parts: Vec<ScanPart> = Vec::new();
        let mut total_rows = 0;
        merge_runs(self.cursors(&ALL_POSITIONS), &self.rules, |entry| {
            let Some(value) = entry.value else { return Ok(ControlFlow::Continue(())) };
            let rows = if self.rules.combine == Combine::Add { entry.weight().max(0) as usize } else { 1 };
            let bytes = rows * (entry.key.len() + entry.sub_key.len() + value.len());
            match parts.last_mut() {
                Some(part)
                    if *part.positions.end() == entry.position
                        || (part.rows < BATCH_ROWS && part.bytes < BATCH_BYTES) =>
                {
                    part.positions = *part.positions.start()..=entry.position;
                    part.rows += rows;
                    part.bytes += bytes;
                }
                _ if total_rows >= most_rows => return Ok(ControlFlow::Break(())),
                _ => parts.push(ScanPart { positions: entry.position..=entry.position, rows, bytes }),
            }
            total_rows += rows;
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(parts)
    }

    fn cursors(&self, range: &Positions) -> Vec<RunCursor> {
        self.runs.iter().map(|run| run.scan(range)).collect()
    }

    fn decode(
        &self,
        cursors: Vec<RunCursor>,
        wanted: &dyn Fn(u64) -> bool,
        visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let mut pending = PendingRows::default();
        merge_runs(cursors, &self.rules, |entry| {
            if entry.value.is_some() && wanted(entry.position) {
                if pending.ends_before(entry) {
                    visit(pending.take(&self.layout)?)?;
                }
                pending.push(entry);
                self.context.check_read(pending.bytes.len())?;
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if pending.starts.is_empty() { Ok(()) } else { visit(pending.take(&self.layout)?) }
    }
}
