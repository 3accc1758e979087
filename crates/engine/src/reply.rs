//! Rows as the engine returns them to a client.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::{Result, type_name};
use tidemill_operators::conform;
use tidemill_storage::Chunk;
use utoipa::ToSchema;

/// For a request of several statements: the last one's rows, and the warnings of all.
#[derive(Clone, Debug)]
pub struct Reply {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
    pub warnings: Vec<String>,
}

impl Reply {
    pub(crate) fn new(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self { schema, batches, warnings: Vec::new() }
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
