//! Small helpers on batches and columns that several operators share.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::{cast, concat_batches, take_arrays};
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type, Schema, SchemaRef};

use tidemill_common::Result;
use tidemill_state::{KeyGroups, key_positions};
use tidemill_storage::Chunk;

use crate::Rows;
use crate::invariant::broken;
use crate::keys::ABSENT;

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

pub(crate) fn keep(chunks: &[Chunk]) -> Result<Rows> {
    Ok(chunks.iter().map(Chunk::keep).collect::<Result<_, _>>()?)
}

/// `chunks` in parts of at most `BATCH_ROWS`.
pub(crate) fn pieces(chunks: &[Chunk]) -> impl Iterator<Item = Chunk> {
    chunks.iter().flat_map(|chunk| (0..chunk.rows()).step_by(BATCH_ROWS).map(|first| chunk.slice(first, BATCH_ROWS)))
}

/// `chunks` in stretches of about `bytes` each.
pub(crate) fn parts(mut chunks: &[Chunk], bytes: usize) -> impl Iterator<Item = &[Chunk]> {
    std::iter::from_fn(move || {
        let mut count = 0;
        let mut taken = 0;
        while count < chunks.len() && taken <= bytes {
            taken += chunks[count].bytes();
            count += 1;
        }
        chunks.split_off(..count).filter(|part| !part.is_empty())
    })
}

/// The same rows, with small neighbours joined.
pub(crate) fn coalesce(chunks: Rows, schema: &SchemaRef) -> Result<Rows> {
    let mut joined = Vec::new();
    let mut rest = &chunks[..];
    while !rest.is_empty() {
        // A chunk that is too large by itself stays as it is.
        let mut count = 1;
        let mut rows = rest[0].rows();
        while count < rest.len() && rows + rest[count].rows() <= BATCH_ROWS {
            rows += rest[count].rows();
            count += 1;
        }
        let (small, after) = rest.split_at(count);
        joined.push(if let [only] = small {
            only.clone()
        } else {
            Chunk::passing(concat_batches(schema, &load(small, schema)?)?)
        });
        rest = after;
    }
    Ok(joined)
}

pub(crate) fn nullable(schema: &Schema) -> SchemaRef {
    Arc::new(Schema::new(
        schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect::<Vec<_>>(),
    ))
}

/// What `read` gives for `slots`, with NULL for those that are `ABSENT`.
pub(crate) fn or_null(slots: &[u32], read: impl FnOnce(&[u32]) -> Result<Vec<ArrayRef>>) -> Result<Vec<ArrayRef>> {
    let found: Vec<u32> = slots.iter().copied().filter(|slot| *slot != ABSENT).collect();
    let columns = read(&found)?;
    let mut next = 0..;
    Ok(match found.len() {
        count if count == slots.len() => columns,
        0 => columns.iter().map(|column| new_null_array(column.data_type(), slots.len())).collect(),
        _ => take_arrays(
            &columns,
            &slots.iter().map(|slot| if *slot == ABSENT { None } else { next.next() }).collect::<UInt32Array>(),
            None,
        )?,
    })
}

/// The bytes of a column, not counting buffers that it only has a view or slice of.
pub fn own_bytes(column: &ArrayRef) -> usize {
    match column.as_string_view_opt() {
        Some(strings) => strings.views().inner().len() + strings.total_buffer_bytes_used(),
        None => column.to_data().get_slice_memory_size().unwrap_or(0),
    }
}

/// A batch of columns that are known by position only.
pub(crate) fn batch_of(columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let field = |(index, column): (usize, &ArrayRef)| Field::new(format!("#{index}"), column.data_type().clone(), true);
    let schema = Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>());
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(schema), columns, &options)?)
}

pub(crate) fn types_of(fields: &[FieldRef]) -> Vec<DataType> {
    fields.iter().map(|field| field.data_type().clone()).collect()
}

/// `batch` with one more column, at `position`.
pub(crate) fn with_column(batch: &RecordBatch, position: usize, column: ArrayRef) -> Result<RecordBatch> {
    let mut columns = batch.columns().to_vec();
    columns.insert(position, column);
    batch_of(columns, batch.num_rows())
}

/// The values of a column that the operator itself has stored as 64-bit integers.
pub(crate) fn stored_integers(column: &ArrayRef) -> Result<&[i64]> {
    let integers = column.as_primitive_opt::<Int64Type>();
    Ok(integers.ok_or_else(|| broken("a stored count, time or serial number is a 64-bit integer"))?.values())
}

/// The `pieces` of `chunks` in rounds that keep `threads` busy, so that little is worked on at once.
pub(crate) fn rounds(chunks: &[Chunk], threads: usize) -> impl Iterator<Item = Vec<Chunk>> {
    let mut pieces = pieces(chunks);
    std::iter::from_fn(move || {
        Some(pieces.by_ref().take(8 * threads).collect::<Vec<_>>()).filter(|round| !round.is_empty())
    })
}

/// For each of `count` shards, the numbers of the rows whose `keys` are in its key groups.
pub(crate) fn rows_by_shard(keys: &[ArrayRef], rows: usize, count: usize) -> Result<Vec<Vec<u32>>> {
    let mut shards = vec![Vec::new(); count];
    for (row, position) in (0..).zip(key_positions(keys, rows)?) {
        shards[KeyGroups::shard_of(position, count)].push(row);
    }
    Ok(shards)
}
