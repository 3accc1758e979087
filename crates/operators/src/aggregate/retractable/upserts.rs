//! Stores values by slot as rows of which a later one for a key replaces an earlier one.

use arrow::array::RecordBatch;
use tidemill_common::Result;
use tidemill_storage::Chunk;

use crate::Rows;
use crate::columns::BATCH_ROWS;

#[derive(Default)]
pub(super) struct Upserts {
    pub chunks: Rows,
    unsaved: Vec<u32>,
    is_unsaved: Vec<bool>,
}

impl Upserts {
    #[inline]
    pub fn touch(&mut self, slot: u32) {
        self.is_unsaved.resize(self.is_unsaved.len().max(slot as usize + 1), false);
        if !std::mem::replace(&mut self.is_unsaved[slot as usize], true) {
            self.unsaved.push(slot);
        }
    }

    pub fn waiting(&self) -> usize {
        self.unsaved.len()
    }

    /// Writes the slots that changed, or all `live` ones once old rows outnumber them. Returns the
    /// changed slots that count nothing, whose keys may now be freed.
    pub fn flush(
        &mut self,
        counts: &[i64],
        live: usize,
        rows: impl Fn(&[u32]) -> Result<RecordBatch>,
    ) -> Result<Vec<u32>> {
        let mut slots = std::mem::take(&mut self.unsaved);
        slots.iter().for_each(|slot| self.is_unsaved[*slot as usize] = false);
        let empty = slots.iter().copied().filter(|slot| counts[*slot as usize] == 0).collect();
        if Chunk::total_rows(&self.chunks) + slots.len() > 2 * live || self.chunks.len() > 2 * live / BATCH_ROWS + 256 {
            self.chunks.clear();
            slots = (0..).zip(counts).filter(|(_, count)| **count > 0).map(|(slot, _)| slot).collect();
        }
        for slots in slots.chunks(BATCH_ROWS) {
            self.chunks.push(Chunk::cold(rows(slots)?));
        }
        Ok(empty)
    }

    pub fn memory(&self) -> usize {
        size_of_val(&*self.unsaved) + self.is_unsaved.len()
    }
}
