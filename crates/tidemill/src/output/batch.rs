//! What an output is given.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde::de::DeserializeOwned;

use crate::Result;

/// The rows of a batch, or of one of its partitions. A replay has the same rows under the same time and partition, in any order.
#[derive(Clone, Debug)]
pub struct Batch {
    pub(super) time: i64,
    pub(super) partition: usize,
    pub(super) schema: SchemaRef,
    pub(super) batches: Vec<RecordBatch>,
}

impl Batch {
    /// The batch's time, in milliseconds.
    pub fn time(&self) -> i64 {
        self.time
    }

    /// Which partition it is, from zero. A whole batch is partition zero.
    pub fn partition(&self) -> usize {
        self.partition
    }

    /// Its columns.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// Its rows as Arrow. There may be none.
    pub fn arrow(&self) -> &[RecordBatch] {
        &self.batches
    }

    /// Its rows, as [`Row`](crate::Row) describes.
    pub fn rows<T: DeserializeOwned>(&self) -> Result<Vec<T>> {
        crate::from_batches(&self.batches)
    }
}
