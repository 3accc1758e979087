//! Rows by key on the keyed store. Each row has a serial number as its sub-key, so a key's rows keep the order in which
//! they came, and a flush costs the rows that changed and not their keys.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, take_arrays};
use arrow::datatypes::{DataType, SchemaRef};
use tidemill_common::Result;
use tidemill_state::{KeyedStore, SavedStore, StateContext, StoreLayout, Wanted, key_positions};

use super::by_key::{KeyedBatch, RowsByKey};
use crate::columns::{BATCH_ROWS, batch_of, stored_integers, types_of};
use crate::dirty::DirtySlots;

/// What an operator reports as the size of its state.
#[derive(Clone, Copy)]
pub(crate) enum Reported {
    Rows,
    Keys,
}

/// Rows that have come from the store into the cache.
pub(crate) struct FetchedRows {
    pub rows: KeyedBatch,
    pub numbers: Vec<u32>,
    /// The columns that their operator stores after their own.
    pub extra: Vec<ArrayRef>,
}

pub(crate) struct StoredRows {
    /// The cache. Only this type changes it.
    cached: RowsByKey,
    /// Its columns are the keys, the serial number, the other columns, and the extra ones.
    pub store: KeyedStore,
    serials: Vec<i64>,
    dirty: DirtySlots,
    counted: Reported,
}

impl StoredRows {
    /// The store has `extra` columns for the operator's own use, and so many timer queues.
    pub fn new(
        context: &Arc<StateContext>,
        schema: &SchemaRef,
        keys: usize,
        extra: &[DataType],
        queues: usize,
        counted: Reported,
    ) -> Result<Self> {
        let mut types = types_of(schema.fields());
        types.insert(keys, DataType::Int64);
        types.extend_from_slice(extra);
        Ok(Self {
            cached: RowsByKey::new(schema, keys)?,
            store: KeyedStore::new(context, StoreLayout::new(types, keys, 1), queues),
            serials: Vec::new(),
            dirty: DirtySlots::default(),
            counted,
        })
    }

    #[inline]
    pub fn cached(&self) -> &RowsByKey {
        &self.cached
    }

    /// Adds rows whose keys have been fetched, and returns their numbers.
    pub fn insert(&mut self, rows: &KeyedBatch) -> Result<Vec<u32>> {
        let numbers = self.cached.insert(rows)?;
        self.serials.resize(self.cached.numbers(), 0);
        for (row, serial) in numbers.iter().zip(self.store.take_serials(numbers.len())..) {
            self.serials[*row as usize] = serial;
            self.dirty.touch(*row);
        }
        Ok(numbers)
    }

    /// Writes the rows whose keys have not been fetched straight to the store, so that adding to a key never reads it.
    /// Returns the rows that are left to insert, and then those that it has written. `extra` gives the extra columns for
    /// so many rows.
    pub fn bypass(
        &mut self,
        rows: &RecordBatch,
        positions: &[u64],
        extra: impl Fn(usize) -> Vec<ArrayRef>,
    ) -> Result<(KeyedBatch, RecordBatch)> {
        let is_cached: BooleanArray =
            positions.iter().map(|position| Some(self.store.has_fetched(*position))).collect();
        let written = filter_record_batch(rows, &arrow::compute::not(&is_cached)?)?;
        let count = written.num_rows();
        let first = self.store.take_serials(count);
        let serials = Arc::new(Int64Array::from_iter_values(first..first + count as i64));
        let mut columns = [written.columns(), &extra(count)].concat();
        columns.insert(self.cached.keys, serials);
        self.store.put(&[batch_of(columns, count)?])?;
        self.store.note_bypassed(count);
        Ok((self.cached.prepare(&filter_record_batch(rows, &is_cached)?)?, written))
    }

    /// Removes the oldest row that equals each of `rows`, and returns the numbers that they had.
    pub fn delete(&mut self, rows: &KeyedBatch) -> Result<Vec<u32>> {
        let numbers = self.cached.delete(rows)?;
        let mut places = Vec::new();
        let mut stored = Vec::new();
        for (place, row) in (0..).zip(&numbers) {
            if self.dirty.release(*row) {
                places.push(place);
                stored.push(*row);
            }
        }
        if !stored.is_empty() {
            let keys = take_arrays(&rows.batch.columns()[..self.cached.keys], &UInt32Array::from(places), None)?;
            self.write_tombstones(keys, &stored)?;
        }
        Ok(numbers)
    }

    /// One table removes rows either by number or by `delete`, never both.
    pub fn remove(&mut self, rows: &[u32]) -> Result<()> {
        let stored: Vec<u32> = rows.iter().copied().filter(|row| self.dirty.release(*row)).collect();
        for stored in stored.chunks(BATCH_ROWS) {
            self.write_tombstones(self.cached.key_columns(stored)?, stored)?;
        }
        for row in rows {
            self.cached.remove(*row);
        }
        Ok(())
    }

    fn write_tombstones(&mut self, mut keys: Vec<ArrayRef>, rows: &[u32]) -> Result<()> {
        keys.push(serials_of(&self.serials, rows));
        self.store.delete(&batch_of(keys, rows.len())?)
    }

    /// Notes that a row's extra columns have changed.
    #[inline]
    pub fn touch(&mut self, row: u32) {
        self.dirty.touch(row);
    }

    pub fn fetch(&mut self, wanted: &Wanted<'_>) -> Result<Vec<FetchedRows>> {
        let keys = self.cached.keys;
        let before = self.cached_count();
        let mut fetched = Vec::new();
        for batch in self.store.fetch(wanted)? {
            let mut columns = batch.columns().to_vec();
            let serials = columns.remove(keys);
            let extra = columns.split_off(self.cached.schema.fields().len());
            let rows = self.cached.prepare(&batch_of(columns, batch.num_rows())?)?;
            let numbers = self.cached.insert(&rows)?;
            self.serials.resize(self.cached.numbers(), 0);
            for (row, serial) in numbers.iter().zip(stored_integers(&serials)?) {
                self.serials[*row as usize] = *serial;
                self.dirty.mark_stored(*row);
            }
            fetched.push(FetchedRows { rows, numbers, extra });
        }
        self.store.note_loaded(self.cached_count() - before);
        Ok(fetched)
    }

    /// Writes the rows that have changed, and returns their numbers. `extra` gives their extra columns.
    pub fn flush(&mut self, extra: impl Fn(&[u32]) -> Vec<ArrayRef> + Sync) -> Result<Vec<u32>> {
        let dirty = self.dirty.take();
        let Self { cached, store, serials, .. } = self;
        store.write_from(dirty.chunks(BATCH_ROWS).collect(), |rows| {
            let columns =
                [cached.key_columns(rows)?, vec![serials_of(serials, rows)], cached.values(rows)?, extra(rows)];
            batch_of(columns.concat(), rows.len())
        })?;
        Ok(dirty)
    }

    /// The positions of the keys of `rows`.
    pub fn positions(&self, rows: &[u32]) -> Result<Vec<u64>> {
        key_positions(&self.cached.key_columns(rows)?, rows.len())
    }

    /// Empties the cache, which must have been flushed.
    pub fn clear_cache(&mut self) -> Result<()> {
        let count = self.cached_count();
        self.cached = RowsByKey::new(&self.cached.schema, self.cached.keys)?;
        self.serials = Vec::new();
        self.dirty = DirtySlots::default();
        self.store.evicted(count)
    }

    /// It must have been flushed.
    pub fn save(&mut self) -> Result<SavedStore> {
        self.store.save(self.cached_count())
    }

    fn cached_count(&self) -> usize {
        match self.counted {
            Reported::Rows => self.cached.len(),
            Reported::Keys => self.cached.key_count(),
        }
    }

    /// Its rows or keys, in the cache or not.
    pub fn count(&self) -> usize {
        self.store.count(self.cached_count())
    }

    pub fn memory(&self) -> usize {
        self.cached.memory() + size_of_val(&*self.serials) + self.dirty.memory() + self.store.memory()
    }
}

fn serials_of(serials: &[i64], rows: &[u32]) -> ArrayRef {
    Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| serials[*row as usize])))
}
