//! The `Idempotency-Key`s that a stream has seen, as 128-bit hashes, for a bounded time and number.

use std::collections::{HashMap, VecDeque};

use serde::{Deserialize, Serialize};

const KEPT_MS: i64 = 24 * 3_600_000;
const MOST_KEPT: usize = 100_000;

pub(crate) type Key = (u64, u64);

pub(crate) fn key_of(text: &[u8]) -> Key {
    let hash = xxhash_rust::xxh3::xxh3_128(text);
    ((hash >> 64) as u64, hash as u64)
}

/// What the first request with a key did.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Accepted {
    pub rows: u64,
    /// How many rows the stream had accepted in all, with these.
    pub total: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Keys {
    /// Oldest first, each with the batch time at which it came.
    order: VecDeque<(Key, i64, Accepted)>,
    #[serde(skip)]
    index: HashMap<Key, Accepted>,
}

/// The index is left out, so that the copy for a checkpoint is cheap.
impl Clone for Keys {
    fn clone(&self) -> Self {
        Self { order: self.order.clone(), index: HashMap::new() }
    }
}

impl Keys {
    pub fn get(&mut self, key: Key) -> Option<Accepted> {
        if self.index.len() != self.order.len() {
            self.index = self.order.iter().map(|(key, _, accepted)| (*key, *accepted)).collect();
        }
        self.index.get(&key).copied()
    }

    pub fn insert(&mut self, key: Key, time: i64, accepted: Accepted) {
        self.order.push_back((key, time, accepted));
        self.index.insert(key, accepted);
        self.expire(time);
    }

    pub fn expire(&mut self, now: i64) {
        while let Some((key, time, _)) = self.order.front()
            && (self.order.len() > MOST_KEPT || *time < now - KEPT_MS)
        {
            self.index.remove(key);
            self.order.pop_front();
        }
    }
}
