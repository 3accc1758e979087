//! Any number of rows for each key, in the order in which they came. A row has a number while it
//! is there, and a key has a slot while it has rows.

use std::hint::black_box;
use std::sync::OnceLock;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use tidemill_common::Result;
use tidemill_storage::Chunk;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Heap, PackedRows, Packer};
use crate::Rows;
use crate::columns::{BATCH_ROWS, batch_of, conform};
use crate::invariant::broken;
use crate::keys::{ABSENT, CACHED_KEYS, EncodedKeys, KeyCodec, KeyIndex, STRIDE};

/// A row to remove is looked for among this many of its key's oldest, before all rows are indexed.
const SEARCHED: usize = 16;

/// A key's rows form a ring.
#[derive(Clone, Copy)]
struct Link {
    before: u32,
    after: u32,
    key: u32,
}

/// Finds a row by its key and bytes. Equal rows form a ring, of which the table has the newest.
#[derive(Default)]
struct DuplicateIndex {
    newest: HashTable<u32>,
    next: Vec<u32>,
}

/// A batch with its keys hashed.
pub(crate) struct KeyedBatch {
    pub keys: EncodedKeys,
    pub batch: RecordBatch,
    packed: OnceLock<PackedRows>,
}

pub(crate) struct RowsByKey {
    /// The key columns come first.
    pub schema: SchemaRef,
    pub keys: usize,
    codec: KeyCodec,
    packer: Packer,
    index: KeyIndex,
    oldest: Vec<u32>,
    heap: Heap,
    links: Vec<Link>,
    free: Vec<u32>,
    duplicates: Option<DuplicateIndex>,
}

impl RowsByKey {
    pub fn new(schema: &SchemaRef, keys: usize) -> Result<Self> {
        let (key_fields, others) = schema.fields().split_at(keys);
        let codec = KeyCodec::of(key_fields)?;
        let packer = Packer::of(others)?;
        let schema = crate::columns::nullable(schema);
        let heap = Heap::new(packer.width());
        Ok(Self {
            schema,
            keys,
            codec,
            packer,
            heap,
            index: KeyIndex::default(),
            oldest: Vec::new(),
            links: Vec::new(),
            free: Vec::new(),
            duplicates: None,
        })
    }

    pub fn prepare(&self, batch: &RecordBatch) -> Result<KeyedBatch> {
        let batch = conform(batch, &self.schema)?;
        Ok(KeyedBatch {
            keys: self.codec.encode(&batch.columns()[..self.keys], batch.num_rows())?,
            batch,
            packed: OnceLock::new(),
        })
    }

    /// Done once, so it can be done ahead and on another thread.
    pub fn pack<'a>(&self, rows: &'a KeyedBatch) -> Result<&'a PackedRows> {
        if let Some(packed) = rows.packed.get() {
            return Ok(packed);
        }
        let packed = self.packer.pack(&rows.batch.columns()[self.keys..])?;
        Ok(rows.packed.get_or_init(|| packed))
    }

    /// The slot of each key, or `ABSENT`. The keys may come from any table whose keys have these types.
    pub fn find(&self, keys: &EncodedKeys) -> Vec<u32> {
        self.index.find(keys)
    }

    /// Call before each of `slots` is used. Now and then it reads the first rows of those that come
    /// next, so that their cache misses overlap.
    #[inline]
    pub fn fetch(&self, slots: &[u32], next: usize) {
        if next.is_multiple_of(STRIDE) && self.index.slots() > CACHED_KEYS {
            let mut rows = [ABSENT; STRIDE];
            for (row, key) in rows.iter_mut().zip(&slots[next..]) {
                *row = self.oldest.get(*key as usize).copied().unwrap_or(ABSENT);
            }
            let read =
                |row: u32| self.links[row as usize].key ^ self.heap.get(row).last().map_or(0, |end| (*end).into());
            black_box(rows.into_iter().filter(|row| *row != ABSENT).fold(0, |all, row| all ^ read(row)));
        }
    }

    /// Returns the numbers of the new rows.
    pub fn insert(&mut self, rows: &KeyedBatch) -> Result<Vec<u32>> {
        let packed = self.pack(rows)?;
        let slots = self.index.intern_all(&rows.keys);
        self.oldest.resize(self.index.slots(), ABSENT);
        Ok(slots.into_iter().enumerate().map(|(row, key)| self.add(key, packed.row(row))).collect())
    }

    fn add(&mut self, key: u32, bytes: &[u8]) -> u32 {
        let row = self.free.pop().unwrap_or(self.links.len() as u32);
        let mut link = Link { before: row, after: row, key };
        match self.oldest[key as usize] {
            ABSENT => self.oldest[key as usize] = row,
            oldest => {
                (link.before, link.after) = (std::mem::replace(&mut self.links[oldest as usize].before, row), oldest);
                self.links[link.before as usize].after = row;
            }
        }
        self.links.resize(self.links.len().max(row as usize + 1), link);
        self.links[row as usize] = link;
        self.heap.set(row, bytes);
        self.index_row(row);
        row
    }

    fn index_row(&mut self, row: u32) {
        let Some(DuplicateIndex { newest, next }) = &mut self.duplicates else { return };
        let whole = |row: &u32| (self.links[*row as usize].key, self.heap.get(*row));
        next.resize(self.links.len(), ABSENT);
        next[row as usize] = row;
        match newest.entry(hash(whole(&row)), |other| whole(other) == whole(&row), |other| hash(whole(other))) {
            Entry::Occupied(mut entry) => next.swap(row as usize, std::mem::replace(entry.get_mut(), row) as usize),
            Entry::Vacant(entry) => {
                entry.insert(row);
            }
        }
    }

    /// Removes the oldest row that equals each of `rows`, and returns the numbers that they had.
    pub fn delete(&mut self, rows: &KeyedBatch) -> Result<Vec<u32>> {
        let packed = self.pack(rows)?;
        let slots = self.find(&rows.keys);
        let delete = |row: usize| {
            self.fetch(&slots, row);
            let found = self
                .search(slots[row], packed.row(row))
                .ok_or_else(|| broken("a retraction matches a row that was inserted before"))?;
            self.remove(found);
            Ok(found)
        };
        (0..slots.len()).map(delete).collect()
    }

    fn search(&mut self, key: u32, bytes: &[u8]) -> Option<u32> {
        if self.duplicates.is_none() {
            if let Some(found) = self.rows_of(key).take(SEARCHED).find(|row| self.heap.get(*row) == bytes) {
                return Some(found);
            }
            self.duplicates = Some(DuplicateIndex::default());
            self.all().into_iter().for_each(|row| self.index_row(row));
        }
        let DuplicateIndex { newest, next } = self.duplicates.as_mut()?;
        let is_same = |row: &u32| self.links[*row as usize].key == key && self.heap.get(*row) == bytes;
        let entry = newest.find_entry(hash((key, bytes)), is_same).ok()?;
        let last = *entry.get();
        let first = next[*entry.get() as usize];
        next[last as usize] = next[first as usize];
        if first == last {
            entry.remove();
        }
        Some(first)
    }

    /// One table removes rows either by number or by `delete`, never both.
    pub fn remove(&mut self, row: u32) {
        let Link { before, after, key } = self.links[row as usize];
        self.links[before as usize].after = after;
        self.links[after as usize].before = before;
        if after == row {
            self.oldest[key as usize] = ABSENT;
            self.index.remove(key);
        } else if self.oldest[key as usize] == row {
            self.oldest[key as usize] = after;
        }
        self.heap.clear(row);
        self.free.push(row);
    }

    #[inline]
    pub fn rows_of(&self, key: u32) -> impl Iterator<Item = u32> {
        let oldest = self.oldest.get(key as usize).copied().filter(|oldest| *oldest != ABSENT);
        std::iter::successors(oldest, move |row| {
            Some(self.links[*row as usize].after).filter(|next| Some(*next) != oldest)
        })
    }

    pub fn key_of(&self, row: u32) -> u32 {
        self.links[row as usize].key
    }

    pub fn all(&self) -> Vec<u32> {
        (0..self.oldest.len() as u32).flat_map(|key| self.rows_of(key)).collect()
    }

    /// The columns of `rows` other than the keys.
    pub fn values(&self, rows: &[u32]) -> Result<Vec<ArrayRef>> {
        self.packer.unpack(rows.iter().map(|row| self.heap.get(*row)))
    }

    pub fn key_columns(&self, rows: &[u32]) -> Result<Vec<ArrayRef>> {
        let keys: Vec<u32> = rows.iter().map(|row| self.key_of(*row)).collect();
        self.codec.decode(&self.index, &keys)
    }

    pub fn batch(&self, rows: &[u32]) -> Result<RecordBatch> {
        batch_of([self.key_columns(rows)?, self.values(rows)?].concat(), rows.len())
    }

    pub fn chunks(&self, rows: &[u32]) -> Result<Rows> {
        rows.chunks(BATCH_ROWS).map(|rows| self.batch(rows).map(Chunk::passing)).collect()
    }

    pub fn len(&self) -> usize {
        self.links.len() - self.free.len()
    }

    /// One more than the highest row number so far.
    pub fn numbers(&self) -> usize {
        self.links.len()
    }

    pub fn key_count(&self) -> usize {
        self.index.len()
    }

    pub fn memory(&self) -> usize {
        let duplicates = self
            .duplicates
            .as_ref()
            .map_or(0, |duplicates| duplicates.newest.allocation_size() + size_of_val(&*duplicates.next));
        let lists = size_of_val(&*self.oldest) + size_of_val(&*self.links) + size_of_val(&*self.free);
        self.index.memory() + self.heap.memory() + lists + duplicates
    }
}

fn hash((key, bytes): (u32, &[u8])) -> u64 {
    xxh3_64_with_seed(bytes, key.into())
}
