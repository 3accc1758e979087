//! A large table or materialized result on the keyed store. A snapshot of it costs what changed since the one before,
//! and it is read without being held in memory.
//!
//! A relation with a key has one stored row for each key. One without has each distinct row once, with its count.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{concat_batches, take_arrays};
use arrow::datatypes::{DataType, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};
use tidemill_state::{KeyedStore, SavedStore, StateContext, StoreLayout, StoreReader, key_positions};
use tidemill_storage::Chunk;

use crate::columns::{batch_of, conform, nullable, pieces, stored_integers, types_of, with_column};
use crate::{Delta, Rows};

/// The timer queue of a table with a `ttl`, which has the time at which each row was written.
pub(crate) const WRITES: usize = 0;

/// A relation as of one batch. Its serde form is a stored format.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct StoredRelation {
    /// It has no rows, and gives the names and types of the columns.
    columns: Chunk,
    key: Option<Vec<usize>>,
    /// Whether each row is stored with the time at which it was written.
    has_times: bool,
    pub(crate) store: SavedStore,
}

/// How a relation's columns are arranged in its store.
#[derive(Clone)]
pub(crate) struct RelationLayout {
    schema: SchemaRef,
    key: Option<Vec<usize>>,
    has_times: bool,
    /// The relation's column for each of the store's, but for the time or the count at the end.
    stored_columns: Vec<usize>,
}

impl RelationLayout {
    fn new(schema: &SchemaRef, key: Option<Vec<usize>>, has_times: bool) -> Self {
        let mut stored_columns = key.clone().unwrap_or_default();
        for (column, field) in schema.fields().iter().enumerate() {
            // A stored key has `0.0` for `-0.0`, so a float in the key is kept a second time as it is.
            if key.as_ref().is_none_or(|key| !key.contains(&column)) || field.data_type().is_floating() {
                stored_columns.push(column);
            }
        }
        Self { schema: nullable(schema), key, has_times, stored_columns }
    }

    fn store_layout(&self) -> StoreLayout {
        let all = types_of(self.schema.fields());
        let mut types: Vec<DataType> = self.stored_columns.iter().map(|column| all[*column].clone()).collect();
        if self.key.is_none() || self.has_times {
            types.push(DataType::Int64);
        }
        match &self.key {
            Some(key) => StoreLayout::new(types, key.len(), 0),
            None => StoreLayout::new(types, all.len(), 0).with_exact_keys().adding_weights(),
        }
    }

    /// The rows for the store, and whether they are tombstones. `rows` may have one more column, which says when each
    /// was written. If not, that was at `time`.
    fn to_store(&self, rows: &RecordBatch, time: BatchTime, are_deleted: bool) -> Result<(RecordBatch, bool)> {
        let count = rows.num_rows();
        let constant = |value: i64| Arc::new(Int64Array::from_value(value, count)) as ArrayRef;
        let stored = conform(rows, &self.schema)?.project(&self.stored_columns)?;
        let last = if self.key.is_none() {
            constant(if are_deleted { -1 } else { 1 })
        } else if self.has_times {
            rows.columns().get(self.schema.fields().len()).cloned().unwrap_or_else(|| constant(time.ms()))
        } else {
            return Ok((stored, are_deleted));
        };
        Ok((with_column(&stored, stored.num_columns(), last)?, are_deleted && self.key.is_some()))
    }

    fn columns_of(&self, stored: &RecordBatch) -> Vec<ArrayRef> {
        let place = |column: usize| self.stored_columns.iter().rposition(|stored| *stored == column);
        (0..self.schema.fields().len()).filter_map(place).map(|place| Arc::clone(stored.column(place))).collect()
    }

    /// The rows of a table, with the times at which they were written after them, if it keeps those.
    pub fn timed_rows(&self, stored: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = self.columns_of(stored);
        columns.extend_from_slice(&stored.columns()[self.stored_columns.len()..]);
        batch_of(columns, stored.num_rows())
    }

    fn rows(&self, stored: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = self.columns_of(stored);
        let mut count = stored.num_rows();
        if self.key.is_none() {
            let counts = stored_integers(stored.column(self.stored_columns.len()))?;
            if counts.iter().any(|count| *count != 1) {
                let repeated =
                    (0..).zip(counts).flat_map(|(row, count)| std::iter::repeat_n(row, (*count).max(0) as usize));
                let rows = UInt32Array::from_iter_values(repeated);
                columns = take_arrays(&columns, &rows, None)?;
                count = rows.len();
            }
        }
        let options = RecordBatchOptions::new().with_row_count(Some(count));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}

/// Each piece of a change, with whether its rows leave. Those that leave come first.
fn signed_pieces(change: &Delta) -> impl Iterator<Item = (Chunk, bool)> {
    let leaving = pieces(&change.deleted).chain(pieces(&change.expired)).map(|piece| (piece, true));
    leaving.chain(pieces(&change.inserted).map(|piece| (piece, false)))
}

impl StoredRelation {
    pub fn schema(&self) -> Result<SchemaRef> {
        Ok(self.columns.load()?.schema())
    }

    pub fn row_count(&self) -> usize {
        self.store.count()
    }

    /// What it takes in its files.
    pub fn stored_bytes(&self) -> usize {
        self.store.bytes()
    }

    pub(crate) fn has_key(&self, key: &[usize]) -> bool {
        self.key.as_deref() == Some(key)
    }

    pub(crate) fn open(&self, context: &Arc<StateContext>) -> Result<(RelationLayout, StoreReader)> {
        let layout = RelationLayout::new(&self.schema()?, self.key.clone(), self.has_times);
        let reader = self.store.reader(context, layout.store_layout());
        Ok((layout, reader))
    }

    /// Its rows after `changes`: all of them, or at least the first `most_rows`. It reads through them once to count
    /// them, and each chunk reads its own again when it is loaded.
    pub fn rows(&self, changes: &[(BatchTime, Arc<Delta>)], most_rows: usize) -> Result<Rows> {
        let (layout, mut reader) = self.open(&StateContext::in_memory())?;
        let mut writes = Vec::new();
        for (time, change) in changes {
            for (piece, is_deleted) in signed_pieces(change) {
                writes.push(layout.to_store(&piece.load()?, *time, is_deleted)?);
            }
        }
        reader.overlay(writes)?;
        let parts = reader.parts(most_rows)?;
        let shared = Arc::new((layout, reader));
        let mut rows = Vec::new();
        for part in parts.into_iter().filter(|part| part.rows > 0) {
            let bytes = part.bytes + part.rows * size_of::<u64>() * shared.0.schema.fields().len();
            let shared = Arc::clone(&shared);
            let read = move || -> Result<RecordBatch> {
                let (layout, reader) = shared.as_ref();
                let mut batches = Vec::new();
                reader.scan(&part.positions, &|_| true, &mut |stored| {
                    batches.push(layout.rows(&stored)?);
                    Ok(())
                })?;
                Ok(concat_batches(&layout.schema, &batches)?)
            };
            rows.push(Chunk::lazy(part.rows, bytes, move || {
                read().map_err(|error| std::io::Error::other(error.message))
            }));
        }
        Ok(rows)
    }
}

/// Writes a relation's changes to its store.
pub struct RelationWriter {
    layout: RelationLayout,
    columns: Chunk,
    ttl: Option<i64>,
    store: KeyedStore,
}

impl RelationWriter {
    /// For an empty relation. Only one with a key can have a `ttl`.
    pub fn new(context: &Arc<StateContext>, schema: &SchemaRef, key: Option<Vec<usize>>, ttl: Option<i64>) -> Self {
        let layout = RelationLayout::new(schema, key, ttl.is_some());
        let store = KeyedStore::new(context, layout.store_layout(), usize::from(ttl.is_some()));
        Self { columns: Chunk::kept(RecordBatch::new_empty(Arc::clone(&layout.schema))), layout, ttl, store }
    }

    /// Gives a new writer the rows of `stored`.
    pub fn open(&mut self, stored: &StoredRelation) -> Result<()> {
        if stored.key == self.layout.key {
            return self.store.open(&stored.store);
        }
        // A later release may find a key for a result where an earlier one found none.
        self.write(&Delta::inserting(stored.rows(&[], usize::MAX)?), BatchTime::default())
    }

    /// Opens rows whose own last column says when each was written, so that the `ttl` may have been added or removed
    /// since they were saved.
    pub(crate) fn open_timed(&mut self, saved: &SavedStore) -> Result<()> {
        let written = self.layout.stored_columns.len() - 1;
        let mut columns: Vec<usize> = (0..=written).collect();
        if self.layout.has_times {
            columns.push(written);
        }
        self.store.open_converting(saved, &|rows| {
            if rows.num_columns() == columns.len() { Ok(rows) } else { Ok(rows.project(&columns)?) }
        })?;
        if self.layout.has_times {
            self.store.add_missing_timers(WRITES, &|rows| Ok(stored_integers(rows.column(written))?.to_vec()))?;
        }
        Ok(())
    }

    pub(crate) fn clear(&mut self) {
        self.store.clear();
    }

    /// Makes the changes of the batch at `time`. Inserted rows may have one more column, which says when each was written.
    pub fn write(&mut self, change: &Delta, time: BatchTime) -> Result<()> {
        let mut inserted = Vec::new();
        for (piece, is_deleted) in signed_pieces(change) {
            if is_deleted && self.layout.key.is_some() {
                self.store.delete(&self.layout.to_store(&piece.load()?, time, true)?.0)?;
                continue;
            }
            if self.ttl.is_some() {
                let (rows, _) = self.layout.to_store(&piece.load()?, time, false)?;
                let keys = self.layout.key.as_ref().map_or(0, Vec::len);
                let positions = key_positions(&rows.columns()[..keys], rows.num_rows())?;
                let times = stored_integers(rows.column(rows.num_columns() - 1))?;
                self.store.timers(WRITES).add(times.iter().copied().zip(positions))?;
            }
            inserted.push((piece, is_deleted));
        }
        self.store
            .write_from(inserted, |(piece, is_deleted)| Ok(self.layout.to_store(&piece.load()?, time, is_deleted)?.0))
    }

    /// The relation after the batch at `time`, in which it has `rows` rows and none that has outlived the `ttl`.
    pub fn save(&mut self, time: BatchTime, rows: usize) -> Result<StoredRelation> {
        if let Some(ttl) = self.ttl {
            self.store.timers(WRITES).discard_through((time - ttl - 1).ms());
        }
        let store = self.store.save(0)?.with_count(rows);
        Ok(StoredRelation {
            columns: self.columns.clone(),
            key: self.layout.key.clone(),
            has_times: self.layout.has_times,
            store,
        })
    }

    pub(crate) fn memory(&self) -> usize {
        self.store.memory()
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.store.stored_bytes()
    }
}
