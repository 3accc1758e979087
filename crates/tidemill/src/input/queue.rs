//! Batches that the program holds. Only their numbers are logged, as with any source that can be read again.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parking_lot::Mutex;
use serde_json::Value;
use tidemill_common::Kind;
use tidemill_connectors::source::{Ask, Batch, Cut, Position, Pull};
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
    fn cut(&self, _: &Ask<'_>) -> EngineResult<Cut> {
        let mut taken = self.taken.lock();
        let Some(batch) = self.batches.get(*taken) else { return Ok(Cut::default()) };
        let range = Some((*taken).into());
        let bytes = batch.get_array_memory_size() as u64;
        *taken += 1;
        Ok(Cut { range, bytes, set: [(TAKEN.to_owned(), (*taken).into())].into(), ..Cut::default() })
    }

    fn peek(&self, _: &Ask<'_>) -> EngineResult<Option<Value>> {
        let next = *self.taken.lock();
        Ok((next < self.batches.len()).then(|| next.into()))
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> EngineResult<Batch> {
        let batch = range.as_u64().and_then(|number| self.batches.get(number as usize));
        let batch =
            batch.ok_or_else(|| Kind::Data.error(format!("the queue no longer has the batch at index {range}")))?;
        Ok(Batch { rows: vec![conform(batch, schema)?], ..Batch::default() })
    }

    fn next_arrival(&self, now: i64) -> EngineResult<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now))
    }

    fn remaining(&self) -> EngineResult<u64> {
        Ok(self.batches.len().saturating_sub(*self.taken.lock()) as u64)
    }
}
