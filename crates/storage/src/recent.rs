//! The chunks that an executor has just stored. The next task often reads them in the same process,
//! and then need not go to the store. Each is given out once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrow::record_batch::RecordBatch;

const KEPT: Duration = Duration::from_secs(5);

struct RecentChunk {
    /// Its file and offset.
    place: (u64, u64),
    batch: RecordBatch,
    bytes: usize,
    added: Instant,
}

#[derive(Default)]
pub(crate) struct Recent {
    entries: VecDeque<RecentChunk>,
    /// How many more bytes it may hold.
    budget: usize,
}

impl Recent {
    pub fn new(budget: usize) -> Self {
        Self { entries: VecDeque::new(), budget }
    }

    pub fn add(&mut self, place: (u64, u64), batch: RecordBatch, bytes: usize) {
        self.evict(bytes);
        if bytes <= self.budget {
            self.budget -= bytes;
            self.entries.push_back(RecentChunk { place, batch, bytes, added: Instant::now() });
        }
    }

    pub fn take(&mut self, place: (u64, u64)) -> Option<RecordBatch> {
        let entry = self.entries.remove(self.entries.iter().position(|entry| entry.place == place)?)?;
        self.budget += entry.bytes;
        Some(entry.batch)
    }

    /// Also drops those that nobody has come for.
    pub fn evict(&mut self, bytes: usize) {
        while let Some(entry) = self.entries.pop_front_if(|entry| self.budget < bytes || entry.added.elapsed() > KEPT) {
            self.budget += entry.bytes;
        }
    }
}
