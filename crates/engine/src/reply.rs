//! Rows as the engine returns them to a client.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::execution::memory_pool::MemoryReservation;
use serde::{Deserialize, Serialize};
use tidemill_common::{Result, type_name};
use tidemill_operators::{Compute, conform, own_bytes};
use tidemill_storage::Chunk;
use utoipa::ToSchema;

use crate::memory::MemoryShare;

/// For a request of several statements: the last one's rows, and the warnings of all.
#[derive(Clone, Debug)]
pub struct Reply {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    pub warnings: Vec<String>,
    /// Counts the rows of a SELECT against the memory limit. Keep it for as long as they wait for a client.
    pub memory: ReplyMemory,
}

#[derive(Clone, Debug, Default)]
pub struct ReplyMemory {
    charge: Option<(Arc<MemoryReservation>, Arc<MemoryShare>)>,
}

impl ReplyMemory {
    /// Fails if continuous queries need the memory. The rows should then be dropped unsent.
    pub fn check(&self) -> Result<()> {
        self.charge.as_ref().and_then(|(_, share)| share.eviction()).map_or(Ok(()), Err)
    }
}

impl Reply {
    pub fn new(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self { schema, batches, warnings: Vec::new(), memory: ReplyMemory::default() }
    }

    /// The rows exist already, so they are counted even if that overdraws the memory.
    pub(crate) fn charged_to(self, compute: &Compute, share: &Arc<MemoryShare>) -> Self {
        let reservation = compute.reserve("a SELECT's result");
        reservation.grow(self.batches.iter().flat_map(RecordBatch::columns).map(own_bytes).sum());
        Self { memory: ReplyMemory { charge: Some((Arc::new(reservation), Arc::clone(share))) }, ..self }
    }

    pub(crate) fn none() -> Self {
        Self::new(Arc::new(Schema::empty()), Vec::new())
    }

    /// How many rows a statement has inserted or changed.
    pub(crate) fn count(rows: usize) -> Result<Self> {
        let count: ArrayRef = Arc::new(Int64Array::from(vec![rows as i64]));
        Ok(RecordBatch::try_from_iter([("count", count)])?.into())
    }

    /// A circuit's rows, under the column names of `schema`.
    pub(crate) fn of_rows(schema: &SchemaRef, rows: &[Chunk]) -> Result<Self> {
        let batches = rows.iter().map(|chunk| conform(&chunk.load()?, schema)).collect::<Result<_>>()?;
        Ok(Self::new(Arc::clone(schema), batches))
    }
}

impl From<RecordBatch> for Reply {
    fn from(batch: RecordBatch) -> Self {
        Self::new(batch.schema(), vec![batch])
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Column {
    pub(crate) name: String,
    /// As SQL writes it.
    pub(crate) r#type: String,
}

pub fn columns(schema: &Schema) -> Vec<Column> {
    let fields = schema.fields().iter();
    fields.map(|field| Column { name: field.name().clone(), r#type: type_name(field.data_type()) }).collect()
}
