//! The `Idempotency-Key`s that a stream has seen, as 128-bit hashes, for a bounded time and number.

use std::collections::{HashMap, VecDeque};

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;

const KEPT_MS: i64 = 24 * 3_600_000;
const MOST_KEPT: usize = 100_000;

pub(crate) type IdempotencyKey = (u64, u64);

pub(crate) fn idempotency_key(text: &[u8]) -> IdempotencyKey {
    let hash = xxhash_rust::xxh3::xxh3_128(text);
    ((hash >> 64) as u64, hash as u64)
}

/// What a request added to a stream.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct AcceptedRows {
    pub rows: u64,
    /// How many rows the stream had accepted in all, with these.
    pub total: u64,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct IdempotencyKeys {
    /// Oldest first, each with the batch time at which it came.
    order: VecDeque<(IdempotencyKey, BatchTime, AcceptedRows)>,
    /// It is rebuilt from `order` when it is first needed.
    #[serde(skip)]
    index: HashMap<IdempotencyKey, AcceptedRows>,
}

/// The index is left out, so that the copy for a checkpoint is cheap.
impl Clone for IdempotencyKeys {
    fn clone(&self) -> Self {
        Self { order: self.order.clone(), index: HashMap::new() }
    }
}

impl IdempotencyKeys {
    pub fn get(&mut self, key: IdempotencyKey) -> Option<AcceptedRows> {
        if self.index.len() != self.order.len() {
            self.index = self.order.iter().map(|(key, _, accepted)| (*key, *accepted)).collect();
        }
        self.index.get(&key).copied()
    }

    pub fn insert(&mut self, key: IdempotencyKey, time: BatchTime, accepted: AcceptedRows) {
        self.order.push_back((key, time, accepted));
        self.index.insert(key, accepted);
        self.expire(time);
    }

    pub fn expire(&mut self, now: BatchTime) {
        while let Some((key, time, _)) = self.order.front()
            && (self.order.len() > MOST_KEPT || *time < now - KEPT_MS)
        {
            self.index.remove(key);
            self.order.pop_front();
        }
    }
}
