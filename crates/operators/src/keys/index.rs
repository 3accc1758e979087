//! Gives each distinct key a slot. Slots are dense, and a removed key's slot is used again, so
//! state can live in plain vectors.

use std::hint::black_box;

use super::cell::{KeyCell, hash_word};
use super::encoded::{EncodedKeys, KeyValues};
use super::slots::Slots;

/// The slot of a key that is not there.
pub(crate) const ABSENT: u32 = u32::MAX;

/// This many rows' places in memory are fetched together, so that their cache misses overlap.
pub(crate) const STRIDE: usize = 128;
/// An index with fewer keys is in the cache anyway.
pub(crate) const CACHED_KEYS: usize = 8192;

#[derive(Default)]
pub(crate) struct KeyIndex {
    table: Slots,
    slots: usize,
    /// Each slot's key. An index has keys of one of these kinds only.
    words: Vec<u64>,
    cells: Vec<KeyCell>,
    /// The keys that do not fit their cells.
    arena: Vec<u8>,
    /// Bytes of the arena that belong to removed keys.
    garbage: usize,
    null_slot: Option<u32>,
    free: Vec<u32>,
}

fn set<T: Copy + Default>(keys: &mut Vec<T>, slot: u32, key: T) {
    keys.resize(keys.len().max(slot as usize + 1), T::default());
    keys[slot as usize] = key;
}

impl KeyIndex {
    fn fetch(&self, keys: &EncodedKeys, rows: &[u32]) {
        if self.slots > CACHED_KEYS {
            let mut likely = [ABSENT; STRIDE];
            likely
                .iter_mut()
                .zip(rows)
                .for_each(|(slot, row)| *slot = self.table.likely(keys.hashes[*row as usize] as u32));
            let stored = |slot: &u32| match &keys.values {
                KeyValues::Words(_) => self.words.get(*slot as usize).is_some_and(|word| *word == 0),
                KeyValues::Bytes(..) => self.cells.get(*slot as usize).is_some_and(|cell| cell.span().is_some()),
            };
            black_box(likely.iter().map(|slot| usize::from(stored(slot))).sum::<usize>());
        }
    }

    /// The slot of a key that is not NULL, or else the place for it in the table.
    #[inline(always)]
    fn search(&self, keys: &EncodedKeys, row: usize) -> Result<u32, usize> {
        let hash = keys.hashes[row] as u32;
        match &keys.values {
            KeyValues::Words(words) => self.table.find(hash, |slot| self.words[slot as usize] == words[row]),
            KeyValues::Bytes(cells, _) if cells[row].span().is_none() => {
                self.table.find(hash, |slot| self.cells[slot as usize] == cells[row])
            }
            KeyValues::Bytes(_, source) => self.table.find(hash, |slot| self.bytes(slot) == source.get(row)),
        }
    }

    /// The slot of each of `rows`, which is new if the key is.
    pub fn intern(&mut self, keys: &EncodedKeys, rows: &[u32]) -> Vec<u32> {
        let mut slots = Vec::with_capacity(rows.len());
        for rows in rows.chunks(STRIDE) {
            self.table.reserve(rows.len());
            self.fetch(keys, rows);
            slots.extend(rows.iter().map(|row| *row as usize).map(|row| {
                if keys.is_null(row) {
                    self.intern_null()
                } else {
                    self.search(keys, row).unwrap_or_else(|place| self.add(keys, row, place))
                }
            }));
        }
        slots
    }

    pub fn intern_all(&mut self, keys: &EncodedKeys) -> Vec<u32> {
        self.intern(keys, &(0..keys.hashes.len() as u32).collect::<Vec<_>>())
    }

    pub fn find(&self, keys: &EncodedKeys) -> Vec<u32> {
        let mut slots: Vec<u32> = (0..keys.hashes.len() as u32).collect();
        for rows in slots.chunks_mut(STRIDE) {
            self.fetch(keys, rows);
            for row in rows {
                let slot =
                    if keys.is_null(*row as usize) { self.null_slot } else { self.search(keys, *row as usize).ok() };
                *row = slot.unwrap_or(ABSENT);
            }
        }
        slots
    }

    fn claim(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.slots += 1;
            self.slots as u32 - 1
        })
    }

    #[inline(never)]
    fn add(&mut self, keys: &EncodedKeys, row: usize, place: usize) -> u32 {
        let slot = self.claim();
        match &keys.values {
            KeyValues::Words(words) => set(&mut self.words, slot, words[row]),
            KeyValues::Bytes(cells, _) if cells[row].span().is_none() => set(&mut self.cells, slot, cells[row]),
            KeyValues::Bytes(_, source) => {
                set(&mut self.cells, slot, KeyCell::new(source.get(row), self.arena.len()));
                self.arena.extend_from_slice(source.get(row));
            }
        }
        self.table.insert(place, keys.hashes[row] as u32, slot);
        slot
    }

    pub fn intern_null(&mut self) -> u32 {
        let slot = self.null_slot.unwrap_or_else(|| self.claim());
        *self.null_slot.insert(slot)
    }

    /// The slots that have a key, in order.
    pub fn live(&self) -> Vec<u32> {
        let mut is_live = vec![true; self.slots];
        self.free.iter().for_each(|slot| is_live[*slot as usize] = false);
        (0..).zip(is_live).filter(|(_, is_live)| *is_live).map(|(slot, _)| slot).collect()
    }

    pub fn remove(&mut self, slot: u32) {
        self.free.push(slot);
        if self.null_slot.take_if(|null| *null == slot).is_some() {
            return;
        }
        let Some(cell) = self.cells.get_mut(slot as usize).map(std::mem::take) else {
            return self.table.remove(hash_word(self.word(slot)) as u32, slot);
        };
        self.table.remove(cell.hash(|| cell.bytes(&self.arena)) as u32, slot);
        self.garbage += cell.span().map_or(0, |span| span.len());
        if self.garbage > (self.arena.len() / 2).max(self.slots) {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let mut arena = Vec::with_capacity(self.arena.len() - self.garbage);
        for (span, cell) in self.cells.iter_mut().filter_map(|cell| Some((cell.span()?, cell))) {
            *cell = KeyCell::new(&self.arena[span.clone()], arena.len());
            arena.extend_from_slice(&self.arena[span]);
        }
        self.arena = arena;
        self.garbage = 0;
    }

    #[inline]
    pub(super) fn word(&self, slot: u32) -> u64 {
        self.words.get(slot as usize).copied().unwrap_or_default()
    }

    #[inline]
    pub(super) fn cell(&self, slot: u32) -> KeyCell {
        self.cells[slot as usize]
    }

    #[inline]
    pub fn bytes(&self, slot: u32) -> &[u8] {
        self.cells[slot as usize].bytes(&self.arena)
    }

    pub(super) fn null_slot(&self) -> Option<u32> {
        self.null_slot
    }

    /// One more than the highest slot so far.
    pub fn slots(&self) -> usize {
        self.slots
    }

    pub fn len(&self) -> usize {
        self.slots - self.free.len()
    }

    pub fn memory(&self) -> usize {
        self.table.memory()
            + size_of_val(&*self.words)
            + size_of_val(&*self.cells)
            + self.arena.len()
            + size_of_val(&*self.free)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array, Int64Array, StringViewArray, UInt32Array};
    use arrow::compute::take_arrays;

    use super::*;
    use crate::keys::KeyCodec;
    use crate::testing::SeededRandom;

    /// Adds, finds and removes rows of `pool`, which are all different, and compares the index with a map.
    fn agrees_with_a_map(pool: &[ArrayRef]) {
        let count = pool[0].len();
        let codec = KeyCodec::new(pool.iter().map(|column| column.data_type().clone()).collect()).unwrap();
        let columns = |keys: &[u32]| take_arrays(pool, &UInt32Array::from(keys.to_vec()), None).unwrap();
        let all_keys = codec.encode(pool, count).unwrap();
        let mut random = SeededRandom::new(1);
        let mut index = KeyIndex::default();
        let mut slot_of: BTreeMap<u32, u32> = BTreeMap::new();
        let mut most_keys = 0;
        for _ in 0..12 {
            let keys: Vec<u32> = (0..random.below(2 * count)).map(|_| random.below(count) as u32).collect();
            let slots = index.intern_all(&codec.encode(&columns(&keys), keys.len()).unwrap());
            for (key, slot) in keys.iter().zip(&slots) {
                assert_eq!(slot_of.entry(*key).or_insert(*slot), slot, "key {key} keeps its slot");
            }
            assert_eq!(codec.decode(&index, &slots).unwrap(), columns(&keys));
            most_keys = most_keys.max(slot_of.len());
            assert_eq!(index.slots(), most_keys, "freed slots are used before new ones");

            let removed_percent = random.pick(&[10, 50, 90, 100]);
            for (key, slot) in slot_of.clone() {
                if random.below(100) < removed_percent {
                    index.remove(slot);
                    slot_of.remove(&key);
                }
            }
            let expected: Vec<u32> =
                (0..count as u32).map(|key| slot_of.get(&key).copied().unwrap_or(ABSENT)).collect();
            assert_eq!(index.find(&all_keys), expected);
            assert_eq!(index.len(), slot_of.len());
            assert_eq!(index.live(), Vec::from_iter(BTreeSet::from_iter(slot_of.values().copied())));
        }
    }

    /// Texts on both sides of the lengths that fit an Arrow view and a cell, some of which differ only in length.
    fn texts() -> Vec<Option<String>> {
        let zeros = (0..20).map(|length| "\0".repeat(length));
        let numbered = (0..300).map(|number| format!("{}é{number}", "x".repeat(number % 30)));
        zeros.chain(numbered).map(Some).chain([None]).collect()
    }

    #[test]
    fn integer_keys_agree_with_a_map() {
        let awkward = [None, Some(0), Some(-1), Some(i64::MIN), Some(i64::MAX)];
        // There are enough of them for the index to prefetch, and they differ only in their high bits.
        let many = (1..2 * CACHED_KEYS as i64).map(|number| Some(number << 32));
        agrees_with_a_map(&[Arc::new(Int64Array::from_iter(many.chain(awkward)))]);
        agrees_with_a_map(&[Arc::new(Int64Array::from_iter(awkward))]);
    }

    #[test]
    fn text_keys_agree_with_a_map() {
        agrees_with_a_map(&[Arc::new(StringViewArray::from_iter(texts()))]);
    }

    #[test]
    fn keys_of_two_columns_agree_with_a_map() {
        let texts = texts();
        let numbers = [None, Some(0)].into_iter().flat_map(|number| std::iter::repeat_n(number, texts.len()));
        let twice = texts.iter().chain(&texts).cloned();
        agrees_with_a_map(&[Arc::new(Int64Array::from_iter(numbers)), Arc::new(StringViewArray::from_iter(twice))]);
    }

    #[test]
    fn floats_are_equal_as_group_by_sees_them() {
        let floats = vec![Some(0.0), Some(-0.0), None, Some(f64::NAN), Some(f64::NAN), None];
        let column: ArrayRef = Arc::new(Float64Array::from(floats));
        let keys = KeyCodec::new(vec![column.data_type().clone()]).unwrap().encode(&[column], 6).unwrap();
        assert_eq!(KeyIndex::default().intern_all(&keys), [0, 0, 1, 2, 2, 1]);
    }
}
