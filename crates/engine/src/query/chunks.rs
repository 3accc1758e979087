//! Turns a circuit's rows into the chunks that are published: with their query's or table's own column names, and
//! fit to be kept.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use tidemill_common::Result;
use tidemill_operators::{Rows, conform};
use tidemill_storage::Chunk;

/// A result this small is kept whole, as one chunk.
pub(super) const SMALL_ROWS: usize = 4096;

/// For rows that are read again soon.
pub(super) fn hot_rows(rows: &[Chunk], schema: &SchemaRef) -> Result<Rows> {
    to_chunks(rows, schema, Chunk::kept)
}

/// For rows that are seldom read after their batch. If they are many, they need not stay in memory.
pub(super) fn stored_rows(rows: &[Chunk], schema: &SchemaRef) -> Result<Rows> {
    to_chunks(rows, schema, if Chunk::total_rows(rows) > SMALL_ROWS { Chunk::cold } else { Chunk::kept })
}

/// What executors have written to the data folder is ready as it is, so the leader need not read it. `prepare` does
/// the rest.
pub(super) fn remote_rows(rows: &[Chunk], schema: &SchemaRef, prepare: PrepareRows) -> Result<Rows> {
    if Chunk::total_rows(rows) <= SMALL_ROWS {
        return prepare(rows, schema);
    }
    let mut prepared = Vec::new();
    for run in rows.chunk_by(|a, b| a.is_stored() == b.is_stored()) {
        if run[0].is_stored() {
            prepared.extend_from_slice(run);
        } else {
            prepared.extend(prepare(run, schema)?);
        }
    }
    Ok(prepared)
}

pub(super) type PrepareRows = fn(&[Chunk], &SchemaRef) -> Result<Rows>;

fn to_chunks(rows: &[Chunk], schema: &SchemaRef, keep: fn(RecordBatch) -> Chunk) -> Result<Rows> {
    let mut batches = Vec::new();
    for chunk in rows {
        batches.push(conform(&chunk.load()?, schema)?);
    }
    if batches.len() > 1 && Chunk::total_rows(rows) <= SMALL_ROWS {
        batches = vec![concat_batches(schema, &batches)?];
    }
    Ok(batches.into_iter().filter(|batch| batch.num_rows() > 0).map(keep).collect())
}
