//! A bag, or multiset, of values for each key. `DISTINCT` needs it to tell a value's first and last row, and `min` and
//! `max` need it to find the next best value when the best is retracted.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Int64Array, UInt32Array};
use arrow::datatypes::DataType;
use tidemill_common::Result;

use super::upserts::Upserts;
use crate::columns::{batch_of, or_null};
use crate::keys::{ABSENT, KeyCodec, KeyIndex};

/// What an entry of the order takes.
const ORDERED_BYTES: usize = 72;

/// A key's slot, and the bytes of an entry of it.
type Pair = (u32, Box<[u8]>);

pub(super) struct Bag {
    /// Of a key's slot and a value, in the order of those.
    codec: KeyCodec,
    index: KeyIndex,
    counts: Vec<i64>,
    pub live: usize,
    order: Option<BTreeMap<Pair, u32>>,
    pub saved: Upserts,
}

impl Bag {
    pub fn new(data_type: &DataType, is_ordered: bool) -> Result<Self> {
        let codec = KeyCodec::new(vec![DataType::UInt32, data_type.clone()])?;
        let order = is_ordered.then(BTreeMap::new);
        Ok(Self { codec, index: KeyIndex::default(), counts: Vec::new(), live: 0, order, saved: Upserts::default() })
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
        let was = std::mem::replace(&mut self.counts[entry as usize], count) > 0;
        let is = count > 0;
        self.saved.touch(entry);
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

    /// Ends a restore from `chunks`.
    pub fn restored(&mut self, chunks: &crate::Rows) {
        (0..).zip(&self.counts).filter(|(_, count)| **count == 0).for_each(|(entry, _)| self.index.remove(entry));
        self.saved = Upserts::default();
        self.saved.chunks.clone_from(chunks);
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

    /// Stores rows of the key's columns, the value and its count.
    pub fn flush(&mut self, key_columns: impl Fn(&[u32]) -> Result<Vec<ArrayRef>>) -> Result<()> {
        let empty = self.saved.flush(&self.counts, self.live, |entries| {
            let pairs = self.codec.decode(&self.index, entries)?;
            let keys =
                key_columns(arrow::array::AsArray::as_primitive::<arrow::datatypes::UInt32Type>(&pairs[0]).values())?;
            let counts = Arc::new(entries.iter().map(|entry| self.counts[*entry as usize]).collect::<Int64Array>());
            batch_of([keys, vec![Arc::clone(&pairs[1]), counts]].concat(), entries.len())
        })?;
        empty.into_iter().for_each(|entry| self.index.remove(entry));
        Ok(())
    }

    /// Entries that count nothing, and wait for a flush.
    pub fn dead(&self) -> usize {
        self.index.len() - self.live
    }

    pub fn memory(&self) -> usize {
        let order = self.order.as_ref().map_or(0, |order| order.len() * ORDERED_BYTES);
        self.index.memory() + size_of_val(&*self.counts) + self.saved.memory() + order
    }
}
