//! Gives each distinct key a slot. Slots are dense, and a removed key's slot is used again, so
//! state can live in plain vectors.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use xxhash_rust::xxh3::xxh3_64;

use super::{Keys, Values, hash_word};

/// The slot of a key that is not there.
pub(crate) const ABSENT: u32 = u32::MAX;

/// The low bits of a span hold a key's length, and the rest its offset in the arena.
const LENGTH_BITS: u32 = 26;
/// A length that does not fit a span stands in front of the key instead.
const LONG: u64 = (1 << LENGTH_BITS) - 1;

#[derive(Default)]
pub(crate) struct KeyIndex {
    table: HashTable<u32>,
    /// For each slot: the key itself if it is a word, or else its span.
    words: Vec<u64>,
    arena: Vec<u8>,
    /// Bytes of the arena that belong to removed keys.
    garbage: usize,
    has_bytes: bool,
    null_slot: Option<u32>,
    free: Vec<u32>,
}

#[inline]
fn spanned(arena: &[u8], span: u64) -> &[u8] {
    let rest = &arena[(span >> LENGTH_BITS) as usize..];
    match (span & LONG, rest.split_first_chunk()) {
        (LONG, Some((length, key))) => &key[..u64::from_le_bytes(*length) as usize],
        (length, _) => &rest[..length as usize],
    }
}

fn append(arena: &mut Vec<u8>, key: &[u8]) -> u64 {
    let span = (arena.len() as u64) << LENGTH_BITS | (key.len() as u64).min(LONG);
    if span & LONG == LONG {
        arena.extend((key.len() as u64).to_le_bytes());
    }
    arena.extend_from_slice(key);
    span
}

fn claim(words: &mut Vec<u64>, free: &mut Vec<u32>, word: u64) -> u32 {
    let slot = free.pop().unwrap_or_else(|| {
        words.push(0);
        words.len() as u32 - 1
    });
    words[slot as usize] = word;
    slot
}

impl KeyIndex {
    /// The slot of each of `rows`, which is new if the key is.
    pub fn intern(&mut self, keys: &Keys, rows: &[u32]) -> Vec<u32> {
        match &keys.values {
            Values::Words(words) => self.each(keys, rows, |index, row, hash| index.intern_word(words[row], hash)),
            Values::Text(text) => {
                self.each(keys, rows, |index, row, hash| index.intern_bytes(text.value(row).as_bytes(), hash))
            }
            Values::Rows(all) => {
                self.each(keys, rows, |index, row, hash| index.intern_bytes(all.row(row).data(), hash))
            }
        }
    }

    pub fn intern_all(&mut self, keys: &Keys) -> Vec<u32> {
        self.intern(keys, &(0..keys.hashes.len() as u32).collect::<Vec<_>>())
    }

    pub fn find(&self, keys: &Keys) -> Vec<u32> {
        let find = |(row, hash): (usize, &u64)| match &keys.values {
            _ if keys.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) => self.null_slot.as_ref(),
            Values::Words(words) => self.table.find(*hash, |slot| self.word(*slot) == words[row]),
            Values::Text(text) => self.table.find(*hash, |slot| self.bytes(*slot) == text.value(row).as_bytes()),
            Values::Rows(all) => self.table.find(*hash, |slot| self.bytes(*slot) == all.row(row).data()),
        };
        keys.hashes.iter().enumerate().map(find).map(|slot| slot.copied().unwrap_or(ABSENT)).collect()
    }

    /// The slots that have a key, in order.
    pub fn live(&self) -> Vec<u32> {
        let mut is_live = vec![true; self.slots()];
        self.free.iter().for_each(|slot| is_live[*slot as usize] = false);
        (0..).zip(is_live).filter(|(_, is_live)| *is_live).map(|(slot, _)| slot).collect()
    }

    #[inline]
    fn each(&mut self, keys: &Keys, rows: &[u32], intern: impl Fn(&mut Self, usize, u64) -> u32) -> Vec<u32> {
        let slot = |row: &u32| match &keys.nulls {
            Some(nulls) if nulls.is_null(*row as usize) => self.intern_null(),
            _ => intern(self, *row as usize, keys.hashes[*row as usize]),
        };
        rows.iter().map(slot).collect()
    }

    pub fn intern_null(&mut self) -> u32 {
        *self.null_slot.get_or_insert_with(|| claim(&mut self.words, &mut self.free, 0))
    }

    #[inline]
    fn intern_word(&mut self, word: u64, hash: u64) -> u32 {
        let words = &self.words;
        if let Some(slot) = self.table.find(hash, |slot| words[*slot as usize] == word) {
            return *slot;
        }
        let slot = claim(&mut self.words, &mut self.free, word);
        self.table.insert_unique(hash, slot, |slot| hash_word(self.words[*slot as usize]));
        slot
    }

    #[inline]
    fn intern_bytes(&mut self, key: &[u8], hash: u64) -> u32 {
        let stored = |slot: &u32| spanned(&self.arena, self.words[*slot as usize]);
        match self.table.entry(hash, |slot| stored(slot) == key, |slot| xxh3_64(stored(slot))) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                self.has_bytes = true;
                *entry.insert(claim(&mut self.words, &mut self.free, append(&mut self.arena, key))).get()
            }
        }
    }

    pub fn remove(&mut self, slot: u32) {
        self.free.push(slot);
        if self.null_slot.take_if(|null| *null == slot).is_some() {
            return;
        }
        let hash = if self.has_bytes { xxh3_64(self.bytes(slot)) } else { hash_word(self.word(slot)) };
        if let Ok(entry) = self.table.find_entry(hash, |other| *other == slot) {
            entry.remove();
        }
        if self.has_bytes {
            self.garbage += self.bytes(slot).len();
            if self.garbage > (self.arena.len() / 2).max(self.table.capacity()) {
                self.compact();
            }
        }
    }

    fn compact(&mut self) {
        let mut arena = Vec::with_capacity(self.arena.len() - self.garbage);
        for slot in &self.table {
            let span = &mut self.words[*slot as usize];
            *span = append(&mut arena, spanned(&self.arena, *span));
        }
        (self.arena, self.garbage) = (arena, 0);
    }

    pub(super) fn word(&self, slot: u32) -> u64 {
        self.words[slot as usize]
    }

    pub fn bytes(&self, slot: u32) -> &[u8] {
        spanned(&self.arena, self.word(slot))
    }

    pub(super) fn null_slot(&self) -> Option<u32> {
        self.null_slot
    }

    /// One more than the highest slot so far.
    pub fn slots(&self) -> usize {
        self.words.len()
    }

    pub fn len(&self) -> usize {
        self.words.len() - self.free.len()
    }

    pub fn memory(&self) -> usize {
        self.table.allocation_size() + size_of_val(&*self.words) + self.arena.len() + size_of_val(&*self.free)
    }
}
