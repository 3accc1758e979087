//! The chunks that an executor has just filed. The next task often reads them in the same process,
//! and then need not go to the store. Each is given out once.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use arrow::record_batch::RecordBatch;

const KEPT: Duration = Duration::from_secs(5);

struct Entry {
    /// Its file and offset.
    place: (u64, u64),
    batch: RecordBatch,
    bytes: usize,
    filed: Instant,
}

#[derive(Default)]
pub(crate) struct Recent {
    entries: VecDeque<Entry>,
    /// How many more bytes it may hold.
    room: usize,
}

impl Recent {
    pub fn new(room: usize) -> Self {
        Self { entries: VecDeque::new(), room }
    }

    pub fn add(&mut self, place: (u64, u64), batch: RecordBatch, bytes: usize) {
        self.make_room(bytes);
        if bytes <= self.room {
            self.room -= bytes;
            self.entries.push_back(Entry { place, batch, bytes, filed: Instant::now() });
        }
    }

    pub fn take(&mut self, place: (u64, u64)) -> Option<RecordBatch> {
        let entry = self.entries.remove(self.entries.iter().position(|entry| entry.place == place)?)?;
        self.room += entry.bytes;
        Some(entry.batch)
    }

    /// Also drops those that nobody has come for.
    pub fn make_room(&mut self, bytes: usize) {
        while let Some(entry) = self.entries.pop_front_if(|entry| self.room < bytes || entry.filed.elapsed() > KEPT) {
            self.room += entry.bytes;
        }
    }
}
