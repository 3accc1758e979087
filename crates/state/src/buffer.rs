//! Entries that have been written and are in no run yet. They are sorted only when they become one.

use std::hint::black_box;

use arrow::array::RecordBatch;
use tidemill_common::parallel::{map, threads};
use tidemill_common::{Kind, Result};

use crate::context::StateContext;
use crate::entry::{Combine, StoreEntry};
use crate::layout::{Positions, StoreLayout};
use crate::merge::RunRules;
use crate::run::{RunBuilder, SortedRun};

/// A thread sorts at least this much.
const LEAST_SHARE_BYTES: usize = 2 << 20;
const ENTRIES_PER_PREFETCH: usize = 64;
/// The size of a batch's entries is estimated from so many.
const SAMPLED_ENTRIES: usize = 64;
/// Where an entry is in a buffer: the number of its part, and in so many low bits its start there.
const START_BITS: u32 = 40;

/// Entries in the order in which they were written.
pub(crate) struct WrittenEntries {
    bytes: Vec<u8>,
    /// Where each entry starts in `bytes`.
    starts: Vec<usize>,
    /// The least and the greatest of their positions.
    span: (u64, u64),
}

impl WrittenEntries {
    /// The entries for rows that start with the columns of `layout`. Tombstones need only the key and the sub-key.
    pub fn of(layout: &StoreLayout, batch: &RecordBatch, are_deleted: bool) -> Result<Self> {
        let width = if are_deleted { layout.identifying_columns() } else { layout.schema().fields().len() };
        let columns = batch.columns().get(..width);
        let columns = columns.ok_or_else(|| Kind::Internal.error("a row for a store lacks some of its columns"))?;
        let rows = batch.num_rows();
        let mut entries = Self { bytes: Vec::new(), starts: Vec::with_capacity(rows), span: (u64::MAX, 0) };
        layout.for_each_entry(columns, rows, |entry| {
            if entries.starts.len() == SAMPLED_ENTRIES {
                // Growing step by step would touch twice the memory, and page faults are most of a flush.
                let expected = entries.bytes.len() / SAMPLED_ENTRIES * (rows - SAMPLED_ENTRIES);
                entries.bytes.reserve_exact((expected + expected / 8).min(LEAST_SHARE_BYTES));
            }
            entries.push(&if are_deleted { StoreEntry { value: None, ..entry } } else { entry });
        })?;
        Ok(entries)
    }

    #[inline]
    fn push(&mut self, entry: &StoreEntry<'_>) {
        self.span = (self.span.0.min(entry.position), self.span.1.max(entry.position));
        self.starts.push(self.bytes.len());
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
        if entries.starts.is_empty() {
            return;
        }
        if entries.bytes.capacity() > entries.bytes.len() / 4 * 5 {
            entries.bytes.shrink_to_fit();
        }
        self.memory += size_of::<WrittenEntries>() + entries.bytes.capacity() + size_of_val(&*entries.starts);
        self.parts.push(entries);
    }

    pub fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    /// Each thread takes one range of positions, so their segments follow one another.
    pub fn to_run(&self, context: &StateContext, rules: &RunRules) -> Result<SortedRun> {
        let first = self.parts.iter().map(|part| part.span.0).min().unwrap_or(0);
        let last = self.parts.iter().map(|part| part.span.1).max().unwrap_or(0);
        let shares = threads().min(self.memory / LEAST_SHARE_BYTES).max(1);
        let width = (last - first) / shares as u64;
        let mut ranges = Vec::new();
        let mut next = Some(first);
        while let Some(start) = next.filter(|start| *start <= last) {
            let end = start.saturating_add(width);
            ranges.push(start..=end);
            next = end.checked_add(1);
        }
        let runs = map(ranges, |range| self.sort_share(&range, shares, context, rules))?;
        Ok(SortedRun { segments: runs.into_iter().flat_map(|run| run.segments).collect(), start: 0 })
    }

    /// The run of the entries in `range`, which is one of so many `shares` of about equal size.
    fn sort_share(
        &self,
        range: &Positions,
        shares: usize,
        context: &StateContext,
        rules: &RunRules,
    ) -> Result<SortedRun> {
        let expected = self.parts.iter().map(|part| part.starts.len()).sum::<usize>() / shares;
        let mut order: Vec<(u64, u64)> = Vec::with_capacity(expected + expected / 16);
        for (number, part) in (0_u64..).zip(&self.parts) {
            for start in &part.starts {
                if let Some(position) = StoreEntry::position_in(&part.bytes[*start..])
                    && range.contains(&position)
                {
                    order.push((position, number << START_BITS | *start as u64));
                }
            }
        }
        order.sort_unstable_by_key(|(position, _)| *position);

        let bytes_at = |place: u64| {
            &self.parts[(place >> START_BITS) as usize].bytes[(place & ((1 << START_BITS) - 1)) as usize..]
        };
        let bytes: usize = self.parts.iter().map(|part| part.bytes.len()).sum();
        let mut builder = RunBuilder::new(context, rules.has_filters, bytes / shares);
        let mut places = Vec::new();
        let mut same_position = Vec::new();
        let mut upcoming = order.chunks(ENTRIES_PER_PREFETCH);
        let mut prefetched = 0;
        for group in order.chunk_by(|a, b| a.0 == b.0) {
            // The entries are scattered. Loads that do not depend on each other miss the CPU's cache together.
            while prefetched < group.len()
                && let Some(next) = upcoming.next()
            {
                black_box(next.iter().fold(0, |bits, (_, place)| bits | bytes_at(*place)[0]));
                prefetched += next.len();
            }
            prefetched -= group.len();
            places.clear();
            places.extend(group.iter().map(|(_, place)| *place));
            places.sort_unstable();
            same_position.clear();
            same_position.extend(places.iter().filter_map(|place| StoreEntry::read(&mut bytes_at(*place))));
            push_combined(&mut same_position, rules.combine, &mut builder)?;
        }
        builder.finish()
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
