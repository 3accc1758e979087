//! The keys of one batch, encoded and hashed, ready to be looked up in an index.

use arrow::array::StringViewArray;
use arrow::buffer::{NullBuffer, ScalarBuffer};

use super::cell::KeyCell;

/// For up to this many shards, a pass without branches for each is faster than one pass for all.
const FEW_SHARDS: usize = 3;

pub(super) enum KeyValues {
    Words(ScalarBuffer<u64>),
    Bytes(Vec<KeyCell>, LongKeys),
}

/// Where the keys that do not fit their cells are.
pub(super) enum LongKeys {
    Text(StringViewArray),
    Rows(arrow::row::Rows),
}

impl LongKeys {
    #[inline]
    pub(super) fn get(&self, row: usize) -> &[u8] {
        match self {
            Self::Text(text) => text.value(row).as_bytes(),
            Self::Rows(rows) => rows.row(row).data(),
        }
    }
}

/// The keys of one batch.
pub(crate) struct EncodedKeys {
    pub(super) values: KeyValues,
    pub(super) nulls: Option<NullBuffer>,
    pub(super) hashes: Vec<u64>,
}

impl EncodedKeys {
    #[inline]
    pub(super) fn is_null(&self, row: usize) -> bool {
        self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row))
    }

    /// The rows that belong to each of `shards` shards. It uses hash bits that the index does not.
    pub fn split(&self, shards: usize) -> Vec<Vec<u32>> {
        if shards == 1 {
            return vec![(0..self.hashes.len() as u32).collect()];
        }
        let shard = |hash: &u64| ((hash >> 48) as usize * shards) >> 16;
        if shards <= FEW_SHARDS {
            let share = |wanted: usize| {
                let mut rows = vec![0; self.hashes.len()];
                let mut count = 0;
                for (row, hash) in (0..).zip(&self.hashes) {
                    rows[count] = row;
                    count += usize::from(shard(hash) == wanted);
                }
                rows.truncate(count);
                rows
            };
            return (0..shards).map(share).collect();
        }
        let mut rows = (0..shards).map(|_| Vec::with_capacity(self.hashes.len() / shards * 5 / 4)).collect::<Vec<_>>();
        (0..).zip(&self.hashes).for_each(|(row, hash)| rows[shard(hash)].push(row));
        rows
    }
}
