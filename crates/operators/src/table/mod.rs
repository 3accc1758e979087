//! The rows of a table, or of a maintained result, by their key. It is built from a snapshot and the changes since, and
//! is never stored itself.
//!
//! A snapshot that is on the keyed store stays there. Only the rows that were written since are then in memory, and
//! any other key is looked up in the store.

mod base;
mod cached;
mod contents;
mod merge;
mod rounds;
mod version;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch, interleave, take_arrays};
use hashbrown::HashSet;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_sql::TableShape;
use tidemill_state::{ALL_POSITIONS, Positions, StateContext};
use tidemill_storage::Chunk;

use base::TableBase;
use cached::CachedRows;
pub(crate) use contents::TableContents;
pub use merge::{Merged, Merger};
pub use version::TableVersion;

use crate::columns::{BATCH_ROWS, conform, load, or_null, pieces};
use crate::invariant::broken;
use crate::keys::{ABSENT, EncodedKeys, KeyIndex};
use crate::relation::StoredRelation;
use crate::{Delta, Rows};

pub struct Table {
    cached: CachedRows,
    /// `None` if all rows are in memory.
    base: Option<TableBase>,
    /// How many rows it has, while it has a base.
    count: usize,
}

/// For each of some keys, its row or NULLs.
pub(crate) struct FoundRows {
    pub columns: Vec<ArrayRef>,
    pub is_present: BooleanBuffer,
}

impl Table {
    /// `rows` may have one more column, which says when each was written. If not, that was at `time`.
    pub fn new(shape: Arc<TableShape>, rows: &[Chunk], time: BatchTime) -> Result<Self> {
        let mut cached = CachedRows::new(shape)?;
        for piece in pieces(rows) {
            cached.load(&piece.load()?, time)?;
        }
        Ok(Self { cached, base: None, count: 0 })
    }

    /// The table that has the rows of `stored`, none of which is read yet.
    pub fn on_store(shape: Arc<TableShape>, stored: &StoredRelation, context: &Arc<StateContext>) -> Result<Self> {
        if !stored.has_key(&shape.key) {
            return Self::new(shape, &stored.rows(&[], usize::MAX)?, BatchTime::default());
        }
        let base = Some(TableBase::new(context, stored)?);
        Ok(Self { cached: CachedRows::new(shape)?, base, count: stored.row_count() })
    }

    pub fn shape(&self) -> &Arc<TableShape> {
        &self.cached.shape
    }

    /// Whether all its rows are in memory.
    pub fn is_complete(&self) -> bool {
        self.base.is_none()
    }

    /// What the snapshot under it takes in its files.
    pub fn stored_bytes(&self) -> usize {
        self.base.as_ref().map_or(0, TableBase::stored_bytes)
    }

    /// Lets go of an older snapshot for one that has the same rows for every key that is not in memory.
    pub fn rebase(&mut self, stored: &StoredRelation, context: &Arc<StateContext>) -> Result<()> {
        if let Some(base) = &mut self.base {
            let older = std::mem::replace(base, TableBase::new(context, stored)?);
            base.removed = older.removed;
        }
        Ok(())
    }

    /// Brings the stored rows of `range` into memory. With `is_last`, it has all that it needs and lets go of the store.
    pub fn load(&mut self, range: &Positions, is_last: bool) -> Result<()> {
        let Some(base) = &self.base else { return Ok(()) };
        let mut batches = Vec::new();
        base.scan(range, &self.cached, &mut |rows| {
            batches.push(rows);
            Ok(())
        })?;
        for rows in batches {
            self.cached.load(&rows, BatchTime::default())?;
        }
        if is_last {
            self.base = None;
        }
        Ok(())
    }

    /// Makes the changes of the batch at `time`.
    pub fn apply(&mut self, delta: &Delta, time: BatchTime) -> Result<()> {
        if let Some(base) = &self.base {
            let inserted = Chunk::total_rows(&delta.inserted);
            self.count = (self.count + inserted).saturating_sub(delta.rows() - inserted);
            if let Some(ttl) = self.cached.shape.ttl
                && !delta.expired.is_empty()
            {
                base.note_none_before(time - ttl);
            }
        }
        self.cached.apply(delta, time, self.base.as_mut().map(|base| &mut base.removed))
    }

    /// The rows that outlive the `ttl` in the batch at `time`, in which `delta` comes first.
    pub fn expiring(&self, delta: &Delta, time: BatchTime) -> Result<Rows> {
        let Some(ttl) = self.shape().ttl else { return Ok(Vec::new()) };
        let mut slots = self.cached.written_before(time - ttl);
        if !slots.is_empty() {
            let mut seen = HashSet::new();
            for piece in pieces(&delta.deleted) {
                seen.extend(self.cached.slots_of(&piece)?);
            }
            slots.retain(|slot| seen.insert(*slot));
        }
        let mut rows = self.cached.chunks(&slots)?;
        let Some(base) = &self.base else { return Ok(rows) };
        let stored = base.written_before(time - ttl, &self.cached)?;
        if !stored.is_empty() {
            let mut deleted = KeyIndex::default();
            for piece in pieces(&delta.deleted) {
                deleted.intern_all(&self.cached.keys_of(&piece.load()?)?);
            }
            for batch in stored {
                rows.extend(self.select(&batch, &deleted, false)?.map(Chunk::passing));
            }
        }
        Ok(rows)
    }

    /// Those of `rows` whose keys are among `keys`, or those whose keys are not. `None` if there are no such rows.
    fn select(&self, rows: &RecordBatch, keys: &KeyIndex, are_among: bool) -> Result<Option<RecordBatch>> {
        let rows = conform(rows, &self.cached.schema)?;
        let slots = keys.find(&self.cached.keys_of(&rows)?);
        let is_selected: BooleanArray = slots.iter().map(|slot| Some((*slot != ABSENT) == are_among)).collect();
        let selected = filter_record_batch(&rows, &is_selected)?;
        Ok(if selected.num_rows() == 0 { None } else { Some(selected) })
    }

    /// The rows that have one of `keys`, each once.
    pub fn get(&self, keys: &[ArrayRef]) -> Result<Rows> {
        let encoded = self.cached.codec.encode(keys, keys.first().map_or(0, |key| key.len()))?;
        let mut slots = self.cached.index.find(&encoded);
        let stored = self.stored_rows(keys, &slots)?;
        slots.retain(|slot| *slot != ABSENT);
        slots.sort_unstable();
        slots.dedup();
        let mut rows = self.cached.chunks(&slots)?;
        if !stored.is_empty() {
            let mut wanted = KeyIndex::default();
            wanted.intern_all(&encoded);
            for batch in stored {
                rows.extend(self.select(&batch, &wanted, true)?.map(Chunk::passing));
            }
        }
        Ok(rows)
    }

    /// The stored rows for those of `keys` whose `slots` are absent. Rows with other keys may be among them.
    fn stored_rows(&self, keys: &[ArrayRef], slots: &[u32]) -> Result<Vec<RecordBatch>> {
        let Some(base) = &self.base else { return Ok(Vec::new()) };
        let absent: UInt32Array = (0..).zip(slots).filter(|(_, slot)| **slot == ABSENT).map(|(row, _)| row).collect();
        base.rows_with(&take_arrays(keys, &absent, None)?, absent.len(), &self.cached)
    }

    /// The columns `wanted` of the rows of `keys`, which have `slots` in memory.
    fn row_for_each(&self, keys: &[ArrayRef], slots: &[u32], wanted: &[usize]) -> Result<FoundRows> {
        let stored = self.stored_rows(keys, slots)?;
        if stored.is_empty() {
            let is_present = BooleanBuffer::collect_bool(slots.len(), |row| slots[row] != ABSENT);
            return Ok(FoundRows { columns: or_null(slots, |found| self.cached.project(found, wanted))?, is_present });
        }
        let stored: Vec<RecordBatch> =
            stored.iter().map(|rows| conform(rows, &self.cached.schema)).collect::<Result<_>>()?;
        let stored = concat_batches(&self.cached.schema, &stored)?;
        // The stored rows have distinct keys, so each gets its own number as its slot.
        let mut index = KeyIndex::default();
        index.intern_all(&self.cached.keys_of(&stored)?);
        let stored_places = index.find(&self.encode(keys, slots.len())?);

        let [from_memory, from_store, absent] = [0, 1, 2];
        let mut found = Vec::new();
        let mut sources = Vec::with_capacity(slots.len());
        for (slot, stored_place) in slots.iter().zip(stored_places) {
            if *slot != ABSENT {
                sources.push((from_memory, found.len()));
                found.push(*slot);
            } else if stored_place != ABSENT {
                sources.push((from_store, stored_place as usize));
            } else {
                sources.push((absent, 0));
            }
        }
        let mut columns = Vec::new();
        for (cached, stored) in self.cached.project(&found, wanted)?.iter().zip(stored.project(wanted)?.columns()) {
            columns.push(interleave(&[cached, stored, &new_null_array(cached.data_type(), 1)], &sources)?);
        }
        Ok(FoundRows { columns, is_present: sources.iter().map(|(source, _)| *source != absent).collect() })
    }

    fn encode(&self, keys: &[ArrayRef], count: usize) -> Result<EncodedKeys> {
        self.cached.codec.encode(keys, count)
    }

    /// Gives `visit` all the rows whose keys are not among `keys`.
    fn visit_others(&self, keys: &KeyIndex, visit: &mut dyn FnMut(RecordBatch) -> Result<()>) -> Result<()> {
        let mut visit_some = |rows: RecordBatch| self.select(&rows, keys, false)?.map_or(Ok(()), &mut *visit);
        for slots in self.cached.index.live().chunks(BATCH_ROWS) {
            visit_some(self.cached.batch(slots)?)?;
        }
        self.base.as_ref().map_or(Ok(()), |base| base.scan(&ALL_POSITIONS, &self.cached, &mut visit_some))
    }

    pub fn all(&self) -> Result<Rows> {
        let mut rows = self.cached.chunks(&self.cached.index.live())?;
        if let Some(base) = &self.base {
            base.scan(&ALL_POSITIONS, &self.cached, &mut |batch| {
                rows.push(Chunk::passing(conform(&batch, &self.cached.schema)?));
                Ok(())
            })?;
        }
        Ok(rows)
    }

    /// The keys of `rows`, as `get` takes them.
    pub fn keys(&self, rows: &[Chunk]) -> Result<Vec<ArrayRef>> {
        let schema = &self.cached.schema;
        let key = &self.shape().key;
        let keys = load(rows, schema)?.iter().map(|batch| batch.project(key)).collect::<Result<Vec<_>, _>>()?;
        Ok(concat_batches(&Arc::new(schema.project(key)?), &keys)?.columns().to_vec())
    }

    /// All rows as they are after `delta`, in the form that `new` takes. They must all be in memory.
    pub fn copy(&self, delta: &Delta) -> Result<Rows> {
        if !self.is_complete() {
            return Err(broken("only a table that is all in memory is copied"));
        }
        let index = &self.cached.index;
        let mut stays = vec![true; index.slots()];
        for piece in pieces(&delta.deleted).chain(pieces(&delta.expired)) {
            for slot in self.cached.slots_of(&piece)?.into_iter().filter(|slot| *slot != ABSENT) {
                stays[slot as usize] = false;
            }
        }
        let slots: Vec<u32> = index.live().into_iter().filter(|slot| stays[*slot as usize]).collect();
        let keep = if slots.len() < BATCH_ROWS { Chunk::kept } else { Chunk::cold };
        let copy = |slots: &[u32]| self.cached.timed_batch(slots).map(keep);
        slots.chunks(BATCH_ROWS).map(copy).chain(delta.inserted.iter().cloned().map(Ok)).collect()
    }

    /// Refuses an edit that would put NULL where none may be, or give two rows one key. All rows must be in memory.
    pub fn check(&self, delta: &Delta) -> Result<()> {
        let mut freed = HashSet::new();
        let mut seen = KeyIndex::default();
        for piece in pieces(&delta.deleted) {
            freed.extend(self.cached.slots_of(&piece)?);
        }
        for piece in pieces(&delta.inserted) {
            let batch = conform(&piece.load()?, &self.cached.schema)?;
            (0..batch.num_columns())
                .try_for_each(|column| self.check_nulls(column, batch.column(column).logical_null_count()))?;
            let keys = self.cached.keys_of(&batch)?;
            let known = seen.slots();
            let mut places = seen.intern_all(&keys).into_iter().zip(known as u32..).zip(self.cached.index.find(&keys));
            if let Some(row) =
                places.position(|((got, next), slot)| got != next || (slot != ABSENT && !freed.contains(&slot)))
            {
                return Err(self.duplicate(batch.project(&self.shape().key)?.columns(), row));
            }
        }
        Ok(())
    }

    fn check_nulls(&self, column: usize, nulls: usize) -> Result<()> {
        let field = self.shape().schema.field(column);
        let why = if self.shape().key.contains(&column) { "is in its primary key" } else { "is NOT NULL" };
        if nulls == 0 || field.is_nullable() {
            Ok(())
        } else {
            Err(Kind::Data.error(format!("a row for {} has NULL in {}, which {why}", self.shape().name, field.name())))
        }
    }

    fn describe(&self, keys: &[ArrayRef], row: usize) -> String {
        let values = keys.iter().map(|key| {
            arrow::util::display::array_value_to_string(key, row).unwrap_or_default().chars().take(80).collect()
        });
        format!("({}) = ({})", self.shape().key_names(), values.collect::<Vec<String>>().join(", "))
    }

    fn duplicate(&self, keys: &[ArrayRef], row: usize) -> Error {
        Kind::Conflict.error(format!(
            "{} would have a duplicate primary key {}",
            self.shape().name,
            self.describe(keys, row)
        ))
    }

    pub fn len(&self) -> usize {
        if self.base.is_some() { self.count } else { self.cached.index.len() }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn memory(&self) -> usize {
        self.cached.memory() + self.base.as_ref().map_or(0, |base| base.removed.memory())
    }
}
