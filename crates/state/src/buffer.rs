//! Entries that have been written and are in no run yet. They are sorted only when they become one.

use std::hint::black_box;

use arrow::array::RecordBatch;
use tidemill_common::parallel::{map, threads};
use tidemill_common::{Kind, Result};

use crate::context::StateContext;
use crate::entry::{Combine, StoreEntry};
use crate::layout::StoreLayout;
use crate::merge::RunRules;
use crate::run::{RunBuilder, SortedRun};

/// A thread sorts at least this much.
const LEAST_SHARE_BYTES: usize = 2 << 20;
const ENTRIES_PER_PREFETCH: usize = 64;

/// Entries in the order in which they were written.
#[derive(Default)]
pub(crate) struct WrittenEntries {
    bytes: Vec<u8>,
    /// Each entry's position, and where it starts in `bytes`.
    starts: Vec<(u64, usize)>,
}

impl WrittenEntries {
    /// The entries for rows that start with the columns of `layout`. Tombstones need only the key and the sub-key.
    pub fn of(layout: &StoreLayout, batch: &RecordBatch, are_deleted: bool) -> Result<Self> {
        let width = if are_deleted { layout.identifying_columns() } else { layout.schema().fields().len() };
        let columns = batch.columns().get(..width);
        let columns = columns.ok_or_else(|| Kind::Internal.error("a row for a store lacks some of its columns"))?;
        let mut entries = Self { bytes: Vec::new(), starts: Vec::with_capacity(batch.num_rows()) };
        layout.for_each_entry(columns, batch.num_rows(), |entry| {
            entries.push(&if are_deleted { StoreEntry { value: None, ..entry } } else { entry });
        })?;
        Ok(entries)
    }

    #[inline]
    pub fn push(&mut self, entry: &StoreEntry<'_>) {
        self.starts.push((entry.position, self.bytes.len()));
        entry.write(&mut self.bytes);
    }
}

#[derive(Default)]
pub(crate) struct WriteBuffer {
    parts: Vec<WrittenEntries>,
    memory: usize,
}

impl WriteBuffer {
    pub fn push(&mut self, mut entries: WrittenEntries) {
        if !entries.starts.is_empty() {
            entries.bytes.shrink_to_fit();
            entries.starts.shrink_to_fit();
            self.memory += size_of::<WrittenEntries>() + entries.bytes.len() + size_of_val(&*entries.starts);
            self.parts.push(entries);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Each thread takes one range of positions, so their segments follow one another.
    pub fn to_run(&self, context: &StateContext, rules: &RunRules) -> Result<SortedRun> {
        let positions = || self.parts.iter().flat_map(|part| &part.starts).map(|(position, _)| *position);
        let first = positions().min().unwrap_or(0);
        let last = positions().max().unwrap_or(0);
        let shares = threads().min(self.memory / LEAST_SHARE_BYTES).max(1) as u64;
        let width = (last - first) / shares;
        let mut ranges = Vec::new();
        let mut next = Some(first);
        while let Some(start) = next.filter(|start| *start <= last) {
            let end = start.saturating_add(width);
            ranges.push(start..=end);
            next = end.checked_add(1);
        }
        let runs = map(ranges, |range| {
            let mut entries: Vec<&[u8]> = Vec::new();
            let mut order = Vec::new();
            for part in &self.parts {
                for (position, start) in part.starts.iter().filter(|(position, _)| range.contains(position)) {
                    order.push((*position, entries.len()));
                    entries.push(&part.bytes[*start..]);
                }
            }
            order.sort_unstable();
            let mut builder = RunBuilder::new(context, rules.has_filters, self.memory / shares as usize);
            let mut same_position = Vec::new();
            let mut upcoming = order.chunks(ENTRIES_PER_PREFETCH);
            let mut prefetched = 0;
            for group in order.chunk_by(|a, b| a.0 == b.0) {
                // The entries are scattered. Loads that do not depend on each other miss the CPU's cache together.
                while prefetched < group.len()
                    && let Some(next) = upcoming.next()
                {
                    black_box(next.iter().fold(0, |bits, (_, index)| bits | entries[*index][0]));
                    prefetched += next.len();
                }
                prefetched -= group.len();
                same_position.clear();
                same_position.extend(group.iter().filter_map(|(_, index)| StoreEntry::read(&mut &entries[*index][..])));
                push_combined(&mut same_position, rules.combine, &mut builder)?;
            }
            builder.finish()
        })?;
        Ok(SortedRun { segments: runs.into_iter().flat_map(|run| run.segments).collect(), start: 0 })
    }
}

/// `entries` have one position, and are in the order in which they were written.
#[inline]
fn push_combined(entries: &mut [StoreEntry<'_>], combine: Combine, builder: &mut RunBuilder<'_>) -> Result<()> {
    if let [only] = entries {
        return builder.push(only);
    }
    entries.sort_by(StoreEntry::compare_keys);
    let mut scratch = Vec::new();
    for versions in entries.chunk_by(|a, b| a.compare_keys(b).is_eq()) {
        let mut entry = versions.last().copied();
        if combine == Combine::Add {
            let weight = versions.iter().map(StoreEntry::weight).sum();
            entry = entry.and_then(|entry| entry.with_weight(weight, &mut scratch));
        }
        if let Some(entry) = entry {
            builder.push(&entry)?;
        }
    }
    Ok(())
}
