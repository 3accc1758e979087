//! A bag, or multiset, of values for each key. `DISTINCT` needs it to tell a value's first and last row, and `min` and
//! `max` need it to find the next best value when the best is retracted.
//!
//! An ordered bag is fetched a whole key at a time. In any other, the value is part of the stored key, so one key can
//! have more values than fit in memory.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, UInt32Type};
use tidemill_common::Result;
use tidemill_state::{KeyedStore, StateContext, StoreLayout};

use crate::columns::{BATCH_ROWS, batch_of, or_null};
use crate::dirty::DirtySlots;
use crate::keys::{ABSENT, KeyCodec, KeyIndex};

/// What an entry of the order takes.
const ORDERED_BYTES: usize = 72;

/// A key's slot, and the bytes of an entry of it.
type Pair = (u32, Box<[u8]>);

/// Gives the key columns of some of the aggregate's slots.
pub(super) type KeyColumns<'a> = dyn Fn(&[u32]) -> Result<Vec<ArrayRef>> + Sync + 'a;

pub(super) struct Bag {
    /// Of a key's slot and a value, in the order of those.
    codec: KeyCodec,
    index: KeyIndex,
    counts: Vec<i64>,
    pub live: usize,
    order: Option<BTreeMap<Pair, u32>>,
    dirty: DirtySlots,
    /// Its rows are the key's columns, the value and its count.
    pub store: KeyedStore,
}

impl Bag {
    pub fn new(context: &Arc<StateContext>, keys: &[DataType], value: &DataType, is_ordered: bool) -> Result<Self> {
        let types = [keys, &[value.clone(), DataType::Int64]].concat();
        let layout = if is_ordered {
            StoreLayout::new(types, keys.len(), 1)
        } else {
            StoreLayout::new(types, keys.len() + 1, 0).grouped_by(keys.len())
        };
        Ok(Self {
            codec: KeyCodec::new(vec![DataType::UInt32, value.clone()])?,
            index: KeyIndex::default(),
            counts: Vec::new(),
            live: 0,
            order: is_ordered.then(BTreeMap::new),
            dirty: DirtySlots::default(),
            store: KeyedStore::new(context, layout, 0),
        })
    }

    pub fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    /// The entry of each row that is not NULL.
    fn entries(&mut self, keys: &[u32], values: &ArrayRef) -> Result<Vec<(u32, u32)>> {
        let rows: Vec<u32> = values
            .logical_nulls()
            .map_or_else(|| (0..keys.len() as u32).collect(), |nulls| nulls.inner().set_indices_u32().collect());
        let pairs = [
            Arc::new(rows.iter().map(|row| keys[*row as usize]).collect::<UInt32Array>()) as ArrayRef,
            arrow::compute::take(values, &UInt32Array::from(rows.clone()), None)?,
        ];
        let entries = self.index.intern_all(&self.codec.encode(&pairs, rows.len())?);
        self.counts.resize(self.index.slots(), 0);
        Ok(rows.into_iter().zip(entries).collect())
    }

    /// Returns whether the value came or went.
    fn set(&mut self, key: u32, entry: u32, count: i64) -> bool {
        self.dirty.touch(entry);
        self.set_count(key, entry, count)
    }

    fn set_count(&mut self, key: u32, entry: u32, count: i64) -> bool {
        let was = std::mem::replace(&mut self.counts[entry as usize], count) > 0;
        let is = count > 0;
        self.live = self.live + usize::from(is) - usize::from(was);
        match &mut self.order {
            Some(order) if is && !was => {
                order.insert((key, self.index.bytes(entry).into()), entry);
            }
            Some(order) if was && !is => {
                order.remove(&(key, self.index.bytes(entry).into()));
            }
            _ => {}
        }
        was != is
    }

    /// Returns the rows that are the first of their value to come, or the last to go.
    pub fn add(&mut self, keys: &[u32], values: &ArrayRef, sign: i64) -> Result<Vec<u32>> {
        let entries = self.entries(keys, values)?.into_iter();
        Ok(entries
            .filter(|(row, entry)| self.set(keys[*row as usize], *entry, self.counts[*entry as usize] + sign))
            .map(|(row, _)| row)
            .collect())
    }

    pub fn overwrite(&mut self, keys: &[u32], values: &ArrayRef, counts: &[i64]) -> Result<()> {
        for (row, entry) in self.entries(keys, values)? {
            self.set(keys[row as usize], entry, counts[row as usize]);
        }
        Ok(())
    }

    /// Takes values from its store.
    pub fn load(&mut self, keys: &[u32], values: &ArrayRef, counts: &[i64]) -> Result<()> {
        for (row, entry) in self.entries(keys, values)? {
            self.set_count(keys[row as usize], entry, counts[row as usize]);
            self.dirty.mark_stored(entry);
        }
        Ok(())
    }

    fn ordered(&self, key: u32) -> impl DoubleEndedIterator<Item = u32> {
        let range = (Bound::Included((key, Box::default())), Bound::Excluded((key + 1, Box::default())));
        self.order.iter().flat_map(move |order| order.range(range.clone())).map(|(_, entry)| *entry)
    }

    fn extreme(&self, key: u32, is_max: bool) -> Option<u32> {
        if is_max { self.ordered(key).next_back() } else { self.ordered(key).next() }
    }

    pub fn extremes(&self, keys: &[u32], is_max: bool) -> Result<ArrayRef> {
        let entries: Vec<u32> = keys.iter().map(|key| self.extreme(*key, is_max).unwrap_or(ABSENT)).collect();
        Ok(or_null(&entries, |found| self.codec.decode(&self.index, found))?.swap_remove(1))
    }

    /// Where no row ever leaves, the other values can never matter.
    pub fn keep_extremes(&mut self, keys: &[u32], is_max: bool) {
        for key in keys {
            let best = self.extreme(*key, is_max);
            let others: Vec<u32> = self.ordered(*key).filter(|entry| Some(*entry) != best).collect();
            for entry in others {
                self.set(*key, entry, 0);
            }
        }
    }

    /// Frees the entries that count nothing, and removes them from the store.
    pub fn sweep(&mut self, key_columns: &KeyColumns<'_>) -> Result<()> {
        let dead: Vec<u32> = self.dirty.iter().filter(|entry| self.counts[*entry as usize] == 0).collect();
        let stored: Vec<u32> = dead.iter().copied().filter(|entry| self.dirty.release(*entry)).collect();
        for entries in stored.chunks(BATCH_ROWS) {
            self.store.delete(&stored_rows(&self.codec, &self.index, &self.counts, entries, key_columns)?)?;
        }
        dead.into_iter().for_each(|entry| self.index.remove(entry));
        Ok(())
    }

    /// Writes the entries that have changed. It must have been swept.
    pub fn flush(&mut self, key_columns: &KeyColumns<'_>) -> Result<()> {
        let dirty = self.dirty.take();
        self.store.write_from(dirty.chunks(BATCH_ROWS).collect(), |entries| {
            stored_rows(&self.codec, &self.index, &self.counts, entries, key_columns)
        })
    }

    /// It must have been flushed.
    pub fn clear_cache(&mut self) -> Result<()> {
        self.index = KeyIndex::default();
        self.counts = Vec::new();
        self.live = 0;
        self.order.iter_mut().for_each(BTreeMap::clear);
        self.dirty = DirtySlots::default();
        self.store.evicted(0)
    }

    /// Entries that count nothing, and wait for a sweep.
    pub fn dead(&self) -> usize {
        self.index.len() - self.live
    }

    pub fn memory(&self) -> usize {
        let order = self.order.as_ref().map_or(0, |order| order.len() * ORDERED_BYTES);
        self.index.memory() + size_of_val(&*self.counts) + self.dirty.memory() + self.store.memory() + order
    }
}

fn stored_rows(
    codec: &KeyCodec,
    index: &KeyIndex,
    counts: &[i64],
    entries: &[u32],
    key_columns: &KeyColumns<'_>,
) -> Result<RecordBatch> {
    let pairs = codec.decode(index, entries)?;
    let mut columns = key_columns(pairs[0].as_primitive::<UInt32Type>().values())?;
    columns.push(Arc::clone(&pairs[1]));
    columns.push(Arc::new(entries.iter().map(|entry| counts[*entry as usize]).collect::<Int64Array>()));
    batch_of(columns, entries.len())
}
