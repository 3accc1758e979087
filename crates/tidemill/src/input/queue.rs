//! Batches that the program holds. Only their numbers are logged, as with any source that can be read again.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::Kind;
use tidemill_connectors::source::{OffsetRange, Position, Pull, ReadLimit, SourceBatch};
use tidemill_operators::conform;

use crate::error::EngineResult;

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
    fn plan(&self, _: &ReadLimit<'_>) -> EngineResult<OffsetRange> {
        let mut taken = self.taken.lock();
        let Some(batch) = self.batches.get(*taken) else { return Ok(OffsetRange::default()) };
        let range = Some((*taken).into());
        let bytes = batch.get_array_memory_size() as u64;
        *taken += 1;
        Ok(OffsetRange { range, bytes, set: [(TAKEN.to_owned(), (*taken).into())].into(), ..OffsetRange::default() })
    }

    fn peek(&self, _: &ReadLimit<'_>) -> EngineResult<Option<Value>> {
        let next = *self.taken.lock();
        Ok((next < self.batches.len()).then(|| next.into()))
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> EngineResult<SourceBatch> {
        let batch = range.as_u64().and_then(|number| self.batches.get(number as usize));
        let batch =
            batch.ok_or_else(|| Kind::Data.error(format!("the queue no longer has the batch at index {range}")))?;
        Ok(SourceBatch { rows: vec![conform(batch, schema)?], ..SourceBatch::default() })
    }

    fn next_arrival_ms(&self, now_ms: i64) -> EngineResult<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now_ms))
    }

    fn remaining(&self) -> EngineResult<u64> {
        Ok(self.batches.len().saturating_sub(*self.taken.lock()) as u64)
    }
}
