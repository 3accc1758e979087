//! One input of a join: its rows by key, how many partners each has, and when each can be forgotten.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, SchemaRef, UInt32Type};
use tidemill_common::{EventTime, Result};
use tidemill_state::{SavedStore, Wanted};

use crate::cache::Cache;
use crate::columns::BATCH_ROWS;
use crate::event::nanos;
use crate::fragment::Compute;
use crate::invariant::broken;
use crate::rows::{FetchedRows, KeyedBatch, Reported, RowsByKey, StoredRows};

/// The timer queue of the rows' deadlines.
const DEADLINES: usize = 0;
/// Rows that are only in the store are fetched to be forgotten about this many at a time.
const FORGOTTEN_AT_ONCE: usize = 4 * BATCH_ROWS;

/// A row's match status as last emitted. Outer, semi and anti joins emit a row by itself depending on that.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Nothing,
    Unmatched,
    Matched,
}

pub(super) struct Side {
    /// If it counts partners, their number is stored with each row, since a forgotten partner still counts.
    stored: StoredRows,
    compute: Compute,
    /// Whether the result depends on which of its rows have partners. If not, the lists are empty.
    pub counts: bool,
    partners: Vec<u32>,
    shown: Vec<Shown>,
    /// Rows that may no longer be as they are shown.
    touched: Vec<u32>,
    deadline_offset_nanos: Option<i64>,
    deadlines: BinaryHeap<Reverse<(i64, u32)>>,
}

impl Side {
    pub fn new(
        compute: &Compute,
        schema: &SchemaRef,
        keys: usize,
        counts: bool,
        deadline_offset_nanos: Option<i64>,
    ) -> Result<Self> {
        let extra: &[DataType] = if counts { &[DataType::UInt32] } else { &[] };
        Ok(Self {
            stored: StoredRows::new(&compute.state, schema, keys, extra, 1, Reported::Rows)?,
            compute: compute.clone(),
            counts,
            partners: Vec::new(),
            shown: Vec::new(),
            touched: Vec::new(),
            deadline_offset_nanos,
            deadlines: BinaryHeap::new(),
        })
    }

    /// The rows in its cache.
    #[inline]
    pub fn rows(&self) -> &RowsByKey {
        self.stored.cached()
    }

    /// `partners` has an entry for each row, if this side counts them. The keys must have been fetched.
    pub fn insert(&mut self, batch: &KeyedBatch, partners: &[u32]) -> Result<()> {
        let numbers = self.stored.insert(batch)?;
        self.track(&batch.batch, &numbers, partners)?;
        if self.counts {
            self.touched.extend(&numbers);
        }
        Ok(())
    }

    /// The same for keys at `positions`, which need not have been fetched unless their rows have partners to count.
    /// Returns the rows that went past the cache, if any did. They count as shown without a partner.
    pub fn append(&mut self, batch: &KeyedBatch, partners: &[u32], positions: &[u64]) -> Result<Option<RecordBatch>> {
        let store = &self.stored.store;
        if self.is_complete() || positions.iter().all(|position| store.has_fetched(*position)) {
            self.insert(batch, partners)?;
            return Ok(None);
        }
        let mut left_partners = Vec::new();
        for (count, position) in partners.iter().zip(positions) {
            if store.has_fetched(*position) {
                left_partners.push(*count);
            }
        }
        let counts = self.counts;
        let (left, written) = self.stored.bypass(&batch.batch, positions, |rows| {
            if counts { vec![Arc::new(UInt32Array::from_value(0, rows))] } else { Vec::new() }
        })?;
        if let Some(deadlines) = deadlines_of(self.deadline_offset_nanos, written.columns())? {
            let mut bypassed = positions.to_vec();
            bypassed.retain(|position| !self.stored.store.has_fetched(*position));
            self.stored.store.timers(DEADLINES).add(deadlines.into_iter().zip(bypassed))?;
        }
        self.insert(&left, &left_partners)?;
        Ok(Some(written))
    }

    /// Takes up the partners and the deadlines of rows that have entered the cache.
    fn track(&mut self, batch: &RecordBatch, numbers: &[u32], partners: &[u32]) -> Result<()> {
        if self.counts {
            self.partners.resize(self.rows().numbers(), 0);
            self.shown.resize(self.rows().numbers(), Shown::Nothing);
            numbers.iter().zip(partners).for_each(|(row, count)| self.partners[*row as usize] = *count);
        }
        if let Some(deadlines) = deadlines_of(self.deadline_offset_nanos, batch.columns())? {
            self.deadlines.extend(deadlines.into_iter().zip(numbers.iter().copied()).map(Reverse));
        }
        Ok(())
    }

    /// Returns how each row was shown. The keys must have been fetched.
    pub fn delete(&mut self, batch: &KeyedBatch) -> Result<Vec<Shown>> {
        let numbers = self.stored.delete(batch)?;
        Ok(if self.counts { numbers.into_iter().map(|row| self.unshow(row)).collect() } else { Vec::new() })
    }

    fn unshow(&mut self, row: u32) -> Shown {
        self.partners[row as usize] = u32::MAX;
        std::mem::replace(&mut self.shown[row as usize], Shown::Nothing)
    }

    pub fn count(&mut self, rows: &[u32], is_new: bool) {
        if !self.counts {
            return;
        }
        for row in rows {
            let partners = &mut self.partners[*row as usize];
            *partners = if is_new { *partners + 1 } else { *partners - 1 };
            if *partners == u32::from(is_new) {
                self.touched.push(*row);
            }
            self.stored.touch(*row);
        }
    }

    /// The rows that are to be shown otherwise, each with how it was and how it is.
    pub fn reshow(&mut self) -> Vec<(u32, Shown, Shown)> {
        let change = |row: u32| {
            let now = match self.partners[row as usize] {
                u32::MAX => Shown::Nothing,
                0 => Shown::Unmatched,
                _ => Shown::Matched,
            };
            let before = std::mem::replace(&mut self.shown[row as usize], now);
            (before != now).then_some((row, before, now))
        };
        std::mem::take(&mut self.touched).into_iter().filter_map(change).collect()
    }

    pub fn shown(&self, row: u32) -> Shown {
        self.shown[row as usize]
    }

    /// Drops the rows that nothing at or after `watermark` can match. The result keeps them.
    pub fn forget(&mut self, watermark: EventTime) -> Result<()> {
        let (Some(_), Some(last_due)) = (self.deadline_offset_nanos, watermark.nanos().checked_sub(1)) else {
            return Ok(());
        };
        self.forget_cached(last_due)?;
        while !self.is_complete()
            && let Some(due) = self.stored.store.timers(DEADLINES).due(i64::MIN, last_due, FORGOTTEN_AT_ONCE)?
        {
            self.load(&Wanted::Keys(&due.positions))?;
            self.forget_cached(last_due)?;
            self.stored.store.timers(DEADLINES).discard_through(due.through);
            // A watermark that leaps can leave all the state behind.
            if self.compute.is_over_budget(self.memory()) {
                self.evict()?;
            }
        }
        self.stored.store.timers(DEADLINES).discard_through(last_due);
        Ok(())
    }

    fn forget_cached(&mut self, last_due: i64) -> Result<()> {
        let mut rows = Vec::new();
        while let Some(Reverse((_, row))) = self.deadlines.peek().copied().filter(|next| next.0.0 <= last_due) {
            self.deadlines.pop();
            rows.push(row);
            if self.counts {
                self.unshow(row);
            }
        }
        self.stored.remove(&rows)
    }

    pub fn save(&mut self) -> Result<SavedStore> {
        self.flush()?;
        self.stored.save()
    }

    pub fn open(&mut self, saved: &SavedStore) -> Result<()> {
        self.stored.store.open(saved)?;
        let offset_nanos = self.deadline_offset_nanos;
        if offset_nanos.is_none() {
            return Ok(());
        }
        // The query that this one has replaced may not have forgotten rows. The serial number comes among the columns.
        let width = self.rows().schema.fields().len() + 1;
        self.stored.store.add_missing_timers(DEADLINES, &|rows| {
            Ok(deadlines_of(offset_nanos, &rows.columns()[..width])?.unwrap_or_default())
        })
    }

    /// Inserts rows as formats 1 and 2 saved them, with their number of partners after them.
    pub fn insert_copy(&mut self, copy: &RecordBatch) -> Result<()> {
        let partners = partners_in(copy.columns().get(self.rows().schema.fields().len()), self.counts)?;
        self.insert(&self.rows().prepare(copy)?, partners)
    }

    /// Its rows, in the cache or not.
    pub fn len(&self) -> usize {
        self.stored.count()
    }

    pub fn memory(&self) -> usize {
        self.stored.memory() + size_of_val(&*self.partners) + self.shown.len() + size_of_val(self.deadlines.as_slice())
    }
}

/// The last of `columns` is the event time, if their side forgets rows.
fn deadlines_of(offset_nanos: Option<i64>, columns: &[ArrayRef]) -> Result<Option<Vec<i64>>> {
    let Some((offset, times)) = offset_nanos.zip(columns.last()) else { return Ok(None) };
    // A comparison with NULL never holds.
    Ok(Some(nanos(times)?.iter().map(|time| time.map_or(i64::MIN, |time| time.saturating_add(offset))).collect()))
}

fn partners_in(column: Option<&ArrayRef>, is_expected: bool) -> Result<&[u32]> {
    let partners = column.and_then(|column| column.as_primitive_opt::<UInt32Type>());
    if partners.is_some() != is_expected {
        return Err(broken("a join's saved rows have match counts exactly if their side keeps them"));
    }
    Ok(partners.map_or(&[], |partners| partners.values()))
}

impl Cache for Side {
    #[inline]
    fn is_complete(&self) -> bool {
        self.stored.store.is_complete()
    }

    fn stored_bytes(&self) -> usize {
        self.stored.store.stored_bytes()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        for FetchedRows { rows, numbers, extra } in self.stored.fetch(wanted)? {
            let partners = partners_in(extra.first(), self.counts)?;
            self.track(&rows.batch, &numbers, partners)?;
            for (row, count) in numbers.iter().zip(partners) {
                self.shown[*row as usize] = if *count == 0 { Shown::Unmatched } else { Shown::Matched };
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let Self { stored, counts, partners, .. } = self;
        let written = stored.flush(|rows| {
            if !*counts {
                return Vec::new();
            }
            vec![Arc::new(UInt32Array::from_iter_values(rows.iter().map(|row| partners[*row as usize])))]
        })?;
        if self.deadline_offset_nanos.is_none() {
            return Ok(());
        }
        for rows in written.chunks(BATCH_ROWS) {
            let deadlines =
                deadlines_of(self.deadline_offset_nanos, self.rows().batch(rows)?.columns())?.unwrap_or_default();
            let positions = self.stored.positions(rows)?;
            self.stored.store.timers(DEADLINES).add(deadlines.into_iter().zip(positions))?;
        }
        Ok(())
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        self.partners = Vec::new();
        self.shown = Vec::new();
        self.deadlines = BinaryHeap::new();
        self.stored.clear_cache()
    }
}
