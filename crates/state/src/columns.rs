//! Small helpers on batches and columns that several operators share.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::cast;
use arrow::datatypes::{Field, Schema, SchemaRef};
use rayon::prelude::*;
use tidemill_plan::Result;
use tidemill_store::Chunk;

/// The most rows that an operator puts in one batch.
pub(crate) const BATCH_ROWS: usize = 16_384;

/// Below this many rows, handing work to other threads costs more than it saves.
pub(crate) const PARALLEL_ROWS: usize = 16_384;

/// `batch` under `schema`, by position. Columns that were added later are NULL, and those that a
/// reader does not know are left out.
pub fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let column = |(index, field): (usize, &Arc<Field>)| match batch.columns().get(index) {
        Some(column) if column.data_type() == field.data_type() => Ok(Arc::clone(column)),
        Some(column) => cast(column, field.data_type()),
        None => Ok(new_null_array(field.data_type(), batch.num_rows())),
    };
    let columns = schema.fields().iter().enumerate().map(column).collect::<Result<_, _>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

pub(crate) fn load(chunks: &[Chunk], schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
    chunks.iter().map(|chunk| conform(&chunk.load()?, schema)).collect()
}

/// A batch of columns that are known by position only.
pub(crate) fn batch_of(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let field = |(index, column): (usize, &ArrayRef)| Field::new(format!("#{index}"), column.data_type().clone(), true);
    let schema = Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>());
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(schema), columns, &options)?)
}

/// Maps `items` in order, on at most `threads` threads.
pub(crate) fn map_on<T: Send, R: Send>(
    threads: usize,
    items: Vec<T>,
    work: impl Fn(T) -> Result<R> + Send + Sync,
) -> Result<Vec<R>> {
    if threads <= 1 || items.len() <= 1 {
        return items.into_iter().map(work).collect();
    }
    let each = if threads < rayon::current_num_threads() { items.len() / threads } else { 1 };
    items.into_par_iter().with_min_len(each.max(1)).map(work).collect()
}
