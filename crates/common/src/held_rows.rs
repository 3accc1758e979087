//! Rows that wait to be written, in little more memory than their values take.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;

use crate::compact::compact;
use crate::error::Result;

/// A batch of one row takes far more memory than the row, so this many are joined.
const JOINED_BATCHES: usize = 16;

/// All its batches must have the same types.
#[derive(Default)]
pub struct HeldRows {
    joined: Vec<RecordBatch>,
    loose: Vec<RecordBatch>,
    rows: usize,
    bytes: usize,
}

impl HeldRows {
    pub fn add(&mut self, batch: RecordBatch) -> Result<()> {
        let batch = compact(batch);
        self.rows += batch.num_rows();
        self.bytes += batch.get_array_memory_size();
        self.loose.push(batch);
        if self.loose.len() >= JOINED_BATCHES {
            let joined = compact(concat_batches(self.loose[0].schema_ref(), &self.loose)?);
            self.bytes -= self.loose.iter().map(RecordBatch::get_array_memory_size).sum::<usize>();
            self.loose.clear();
            self.bytes += joined.get_array_memory_size();
            self.joined.push(joined);
        }
        Ok(())
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// In the order in which they came.
    pub fn into_batches(self) -> Vec<RecordBatch> {
        [self.joined, self.loose].concat()
    }
}
