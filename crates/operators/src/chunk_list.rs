//! Rows that are added at the back and leave at the front, in few chunks. A checkpoint lists every chunk, so a long
//! window must not have one for each batch.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::concat_batches;
use tidemill_common::{BatchTime, Result};
use tidemill_storage::Chunk;

use crate::Rows;
use crate::columns::{batch_of, stored_integers};
use crate::invariant::broken;

/// Chunks are not merged beyond this size.
const MERGED_BYTES: usize = 1 << 20;
/// Fewer chunks than this are not worth merging.
const FEW_CHUNKS: usize = 16;

#[derive(Default)]
pub(crate) struct ChunkList {
    chunks: VecDeque<Chunk>,
    rows: usize,
    bytes: usize,
}

impl ChunkList {
    pub fn of(chunks: impl IntoIterator<Item = Chunk>) -> Self {
        let mut list = Self::default();
        for chunk in chunks {
            list.push(chunk);
        }
        list
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, chunk: Chunk) {
        if chunk.rows() > 0 {
            self.rows += chunk.rows();
            self.bytes += chunk.bytes();
            self.chunks.push_back(chunk);
        }
    }

    /// Removes up to `count` rows.
    pub fn take_front(&mut self, mut count: usize) -> Rows {
        let mut taken = Vec::new();
        while count > 0
            && let Some(chunk) = self.chunks.pop_front()
        {
            let front = chunk.slice(0, count);
            let rest = chunk.slice(count, usize::MAX);
            count -= front.rows();
            self.rows -= front.rows();
            self.bytes -= chunk.bytes() - rest.bytes();
            taken.push(front);
            if rest.rows() > 0 {
                self.chunks.push_front(rest);
            }
        }
        taken
    }

    pub fn first(&mut self, count: usize) -> Rows {
        Chunk::page(self.chunks.make_contiguous(), 0, count)
    }

    pub fn last(&self, mut count: usize) -> Rows {
        let mut last = Vec::new();
        for chunk in self.chunks.iter().rev() {
            if count == 0 {
                break;
            }
            let end = chunk.slice(chunk.rows().saturating_sub(count), usize::MAX);
            count -= end.rows();
            last.push(end);
        }
        last.reverse();
        last
    }

    /// All its rows, for a checkpoint. A small chunk is merged with later ones once those have as many rows, so each
    /// row is written again only a few times.
    pub fn save(&mut self) -> Result<Rows> {
        if self.chunks.len() >= FEW_CHUNKS {
            let mut groups: Vec<Rows> = Vec::new();
            let mut group_rows = 0;
            let mut group_bytes = 0;
            for chunk in self.chunks.iter().rev() {
                match groups.last_mut() {
                    Some(group) if chunk.rows() <= group_rows && chunk.bytes() + group_bytes <= MERGED_BYTES => {
                        group.push(chunk.clone());
                    }
                    _ => {
                        groups.push(vec![chunk.clone()]);
                        group_rows = 0;
                        group_bytes = 0;
                    }
                }
                group_rows += chunk.rows();
                group_bytes += chunk.bytes();
            }
            let mut merged = Vec::new();
            for mut group in groups.into_iter().rev() {
                group.reverse();
                merged.extend(concatenated(group)?);
            }
            *self = Self::of(merged);
        }
        Ok(self.chunks.iter().cloned().collect())
    }
}

/// `chunks` as one, or as one for each stretch that has the same columns.
fn concatenated(chunks: Rows) -> Result<Rows> {
    if chunks.len() == 1 {
        return Ok(chunks);
    }
    let batches = chunks.iter().map(Chunk::load).collect::<Result<Vec<RecordBatch>, _>>()?;
    let mut merged = Vec::new();
    for alike in batches.chunk_by(|a, b| a.schema() == b.schema()) {
        merged.push(Chunk::kept(concat_batches(alike[0].schema_ref(), alike)?));
    }
    Ok(merged)
}

/// When the rows of one batch or one pane leave a window.
#[derive(Clone, Copy)]
pub(crate) struct Expiry {
    pub time: BatchTime,
    /// It is zero for a pane.
    pub rows: usize,
}

/// A queue of expiries, oldest first, which a checkpoint stores as chunks.
#[derive(Default)]
pub(crate) struct Expiries {
    queue: VecDeque<Expiry>,
    /// The front of the queue, as far as it has been saved.
    saved: ChunkList,
}

impl Expiries {
    pub fn restored(chunks: &[Chunk]) -> Result<Self> {
        let mut queue = VecDeque::new();
        for chunk in chunks {
            let batch = chunk.load()?;
            let [times, counts] = batch.columns() else { return Err(broken("a saved expiry is a time and a count")) };
            for (time, rows) in stored_integers(times)?.iter().zip(stored_integers(counts)?) {
                queue.push_back(Expiry { time: BatchTime::from_ms(*time), rows: *rows as usize });
            }
        }
        Ok(Self { queue, saved: ChunkList::of(chunks.iter().cloned()) })
    }

    pub fn queue(&self) -> &VecDeque<Expiry> {
        &self.queue
    }

    pub fn push(&mut self, expiry: Expiry) {
        self.queue.push_back(expiry);
    }

    /// How many are due by `time`.
    pub fn due(&self, time: BatchTime) -> usize {
        self.queue.iter().take_while(|expiry| expiry.time <= time).count()
    }

    /// Removes the first `count`, and returns how many rows they had.
    pub fn drop_front(&mut self, count: usize) -> usize {
        self.saved.take_front(count);
        self.queue.drain(..count).map(|expiry| expiry.rows).sum()
    }

    pub fn save(&mut self) -> Result<Rows> {
        let unsaved = self.queue.range(self.saved.rows()..);
        if unsaved.len() > 0 {
            let times = Int64Array::from_iter_values(unsaved.clone().map(|expiry| expiry.time.ms()));
            let counts = Int64Array::from_iter_values(unsaved.clone().map(|expiry| expiry.rows as i64));
            let columns: Vec<ArrayRef> = vec![Arc::new(times), Arc::new(counts)];
            self.saved.push(Chunk::kept(batch_of(columns, unsaved.len())?));
        }
        self.saved.save()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::SeededRandom;

    fn numbers(rows: &[Chunk]) -> Vec<i64> {
        rows.iter().flat_map(|chunk| stored_integers(chunk.load().unwrap().column(0)).unwrap().to_vec()).collect()
    }

    #[test]
    fn rows_keep_their_order_in_few_chunks() {
        let mut random = SeededRandom::new(1);
        let mut list = ChunkList::default();
        let mut expected = 0..0;
        for _ in 0..3000 {
            let added = expected.end..expected.end + random.pick(&[0, 1, 2, 40]);
            let count = added.clone().count();
            list.push(Chunk::kept(
                batch_of(vec![Arc::new(Int64Array::from_iter_values(added.clone()))], count).unwrap(),
            ));
            assert_eq!(numbers(&list.last(count)), Vec::from_iter(added.clone()));
            expected.end = added.end;
            let taken = random.below(8);
            assert_eq!(numbers(&list.take_front(taken)), Vec::from_iter(expected.by_ref().take(taken)));
            assert!(random.below(5) > 0 || list.save().unwrap().len() < 2 * FEW_CHUNKS);
        }
        assert_eq!(list.bytes(), Chunk::total_bytes(&list.first(usize::MAX)));
        assert_eq!(numbers(&list.save().unwrap()), Vec::from_iter(expected));
    }
}
