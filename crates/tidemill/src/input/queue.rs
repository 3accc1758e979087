//! Batches that the program holds. Only their numbers are logged, as with any source that can be read again.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::Kind;
use tidemill_connectors::source::{OffsetRange, Position, Pull, ReadLimit, SourceBatch};
use tidemill_operators::conform;

use crate::error::Inner;

const TAKEN: &str = "taken";

pub(super) struct Queue {
    batches: Arc<[RecordBatch]>,
    taken: Mutex<usize>,
}

impl Queue {
    pub fn new(batches: Arc<[RecordBatch]>, position: &Position) -> Self {
        Self { batches, taken: Mutex::new(position.get(TAKEN).and_then(Value::as_u64).unwrap_or(0) as usize) }
    }
}

impl Pull for Queue {
    fn plan(&self, _: &ReadLimit<'_>) -> Inner<OffsetRange> {
        let mut taken = self.taken.lock();
        let Some(batch) = self.batches.get(*taken) else { return Ok(OffsetRange::default()) };
        let (range, bytes) = (Some((*taken).into()), batch.get_array_memory_size() as u64);
        *taken += 1;
        Ok(OffsetRange { range, bytes, set: [(TAKEN.to_owned(), (*taken).into())].into(), ..OffsetRange::default() })
    }

    fn peek(&self, _: &ReadLimit<'_>) -> Inner<Option<Value>> {
        Ok(Some(*self.taken.lock()).filter(|next| *next < self.batches.len()).map(Into::into))
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Inner<SourceBatch> {
        let batch = range.as_u64().and_then(|number| self.batches.get(number as usize));
        let batch =
            batch.ok_or_else(|| Kind::Data.error(format!("the queue no longer has the batch at index {range}")))?;
        Ok(SourceBatch { rows: vec![conform(batch, schema)?], ..SourceBatch::default() })
    }

    fn next_arrival_ms(&self, now_ms: i64) -> Inner<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now_ms))
    }

    fn remaining(&self) -> Inner<u64> {
        Ok(self.batches.len().saturating_sub(*self.taken.lock()) as u64)
    }
}
