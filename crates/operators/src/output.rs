//! Collects the rows that an operator produces.

use arrow::array::ArrayRef;
use datafusion::execution::memory_pool::MemoryReservation;
use tidemill_common::Result;
use tidemill_storage::Chunk;

use crate::columns::{batch_of, own_bytes};
use crate::{Compute, Rows};

/// Gathers an operator's rows, which are charged to the memory pool, so that a runaway result fails.
pub(crate) struct OutputBuffer {
    pub rows: Rows,
    memory: MemoryReservation,
}

impl OutputBuffer {
    pub fn new(compute: &Compute) -> Self {
        Self { rows: Vec::new(), memory: compute.reserve("a batch's rows") }
    }

    pub fn push(&mut self, columns: Vec<ArrayRef>) -> Result<()> {
        if let Some(count) = columns.first().map(|column| column.len()).filter(|count| *count > 0) {
            self.memory.try_grow(columns.iter().map(own_bytes).sum())?;
            self.rows.push(Chunk::passing(batch_of(columns, count)?));
        }
        Ok(())
    }

    /// Gives its rows so far, which are no longer charged.
    pub fn take(&mut self) -> Rows {
        self.memory.free();
        std::mem::take(&mut self.rows)
    }

    pub fn append(&mut self, other: &mut Self) -> Result<()> {
        self.memory.try_grow(other.memory.free())?;
        self.rows.append(&mut other.rows);
        Ok(())
    }
}

/// Grows `memory` by `rows`, whose `OutputBuffer` is gone. Chunks that are kept or stored count elsewhere.
pub(crate) fn charge(memory: &MemoryReservation, rows: &[Chunk]) -> Result<()> {
    for chunk in rows.iter().filter(|chunk| chunk.bytes() == 0) {
        memory.try_grow(chunk.load()?.columns().iter().map(own_bytes).sum())?;
    }
    Ok(())
}
