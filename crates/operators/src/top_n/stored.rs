//! A top-N's rows on the keyed store. A row is its own sub-key, and its weight says how often it is there.
//!
//! Most rows are pushed out again soon after they enter. So nothing is noted for each row: a flush compares each key
//! that has changed with what it had at the flush before.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::datatypes::{DataType, SchemaRef};
use hashbrown::HashMap;
use tidemill_common::Result;
use tidemill_state::{KeyedStore, StateContext, StoreLayout};

use super::filter::CandidateFilter;
use super::ranked::{Ranked, RankedRow};
use crate::columns::{BATCH_ROWS, batch_of, types_of};
use crate::dirty::DirtySlots;
use crate::keys::KeyIndex;

/// A key's slot, a row, and what to add to its weight.
type WeightChange<'a> = (u32, &'a RankedRow, i64);

pub(super) struct RankedStore {
    pub store: KeyedStore,
    /// How many of a key's first rows are stored.
    most_rows: usize,
    dirty: DirtySlots,
    /// What the store has for each dirty key, unless that is nothing.
    stored_rows: HashMap<u32, Vec<RankedRow>>,
    stored_row_bytes: usize,
}

impl RankedStore {
    pub fn new(context: &Arc<StateContext>, schema: &SchemaRef, keys: usize, most_rows: usize) -> Self {
        let types = types_of(schema.fields()).into_iter().chain([DataType::Int64]);
        let layout = StoreLayout::new(types, keys, schema.fields().len() - keys).adding_weights();
        let store = KeyedStore::new(context, layout, 0);
        Self { store, most_rows, dirty: DirtySlots::default(), stored_rows: HashMap::new(), stored_row_bytes: 0 }
    }

    /// Call it before the rows of a key change.
    #[inline]
    pub fn will_change(&mut self, key: u32, rows: &Ranked) {
        if self.dirty.touch(key) && rows.len() > 0 {
            let rows: Vec<RankedRow> = rows.iter().take(self.most_rows).cloned().collect();
            self.stored_row_bytes += size_of_val(&*rows) + rows.iter().map(|row| row.len()).sum::<usize>();
            self.stored_rows.insert(key, rows);
        }
    }

    /// Removes keys that have no rows left, before their slots are freed.
    pub fn remove(&mut self, keys: &[u32], filter: &CandidateFilter, index: &KeyIndex) -> Result<()> {
        let mut removed = Vec::new();
        for key in keys {
            self.dirty.release(*key);
            removed.extend(self.stored_rows.remove_entry(key));
        }
        let changes = removed.iter().flat_map(|(key, rows)| rows.iter().map(|row| (*key, row, -1)));
        self.write(&changes.collect::<Vec<_>>(), filter, index)
    }

    pub fn flush(&mut self, ranked: &[Ranked], filter: &CandidateFilter, index: &KeyIndex) -> Result<()> {
        let stored_rows = std::mem::take(&mut self.stored_rows);
        self.stored_row_bytes = 0;
        let mut changes = Vec::new();
        for key in self.dirty.take() {
            let mut old = stored_rows.get(&key).into_iter().flatten().peekable();
            let mut new = ranked[key as usize].iter().take(self.most_rows).peekable();
            loop {
                let order = match (old.peek(), new.peek()) {
                    (Some(old), Some(new)) => old.cmp(new),
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                    (None, None) => break,
                };
                match order {
                    Ordering::Less => changes.extend(old.next().map(|row| (key, row, -1))),
                    Ordering::Greater => changes.extend(new.next().map(|row| (key, row, 1))),
                    Ordering::Equal => {
                        old.next();
                        new.next();
                    }
                }
            }
        }
        self.write(&changes, filter, index)
    }

    fn write(&mut self, changes: &[WeightChange<'_>], filter: &CandidateFilter, index: &KeyIndex) -> Result<()> {
        self.store.write_from(changes.chunks(BATCH_ROWS).collect(), |changes| {
            let keys: Vec<u32> = changes.iter().map(|(key, ..)| *key).collect();
            let mut columns = filter.codec.decode(index, &keys)?;
            columns.extend(filter.packer.unpack(changes.iter().map(|(_, row, _)| &row[..]))?);
            columns.push(Arc::new(Int64Array::from_iter_values(changes.iter().map(|(.., weight)| *weight))));
            batch_of(columns, changes.len())
        })
    }

    /// Notes that the cache, which had so many rows, has been flushed and emptied.
    pub fn evicted(&mut self, rows: usize) -> Result<()> {
        self.dirty = DirtySlots::default();
        self.store.evicted(rows)
    }

    pub fn memory(&self) -> usize {
        self.store.memory() + self.dirty.memory() + self.stored_rows.allocation_size() + self.stored_row_bytes
    }
}
