//! Rows as they are published: under their query's or table's own names, in chunks that can be kept.

use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use tidemill_common::Result;
use tidemill_operators::{Rows, conform};
use tidemill_storage::Chunk;

/// A result this small is kept whole, as one chunk.
pub(super) const SMALL_ROWS: usize = 4096;

pub(super) fn publishable(
    rows: &[Chunk],
    schema: &SchemaRef,
    keep: fn(arrow::array::RecordBatch) -> Chunk,
) -> Result<Rows> {
    let mut batches: Vec<_> = rows.iter().map(|chunk| conform(&chunk.load()?, schema)).collect::<Result<_>>()?;
    if batches.len() > 1 && Chunk::total_rows(rows) <= SMALL_ROWS {
        batches = vec![concat_batches(schema, &batches)?];
    }
    Ok(batches.into_iter().filter(|batch| batch.num_rows() > 0).map(keep).collect())
}

/// The same for rows that are seldom read after their batch, so that many need not stay in memory.
pub(crate) fn stored(rows: &[Chunk], schema: &SchemaRef) -> Result<Rows> {
    publishable(rows, schema, if Chunk::total_rows(rows) > SMALL_ROWS { Chunk::cold } else { Chunk::kept })
}

/// What executors have filed is ready as it is, so the leader need not read it.
pub(super) fn adopted(rows: &[Chunk], prepare: &dyn Fn(&[Chunk]) -> Result<Rows>) -> Result<Rows> {
    if Chunk::total_rows(rows) <= SMALL_ROWS {
        return prepare(rows);
    }
    let runs = rows.chunk_by(|a, b| a.is_stored() == b.is_stored());
    let runs = runs.map(|run| if run[0].is_stored() { Ok(run.to_vec()) } else { prepare(run) });
    Ok(runs.collect::<Result<Vec<Rows>>>()?.concat())
}
