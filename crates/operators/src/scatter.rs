//! Deals rows out by a hash of their values. It is the same in every process, and for every way that
//! Arrow has of holding a value, so that equal keys meet.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{cast, take_record_batch};
use arrow::datatypes::{DataType, Int64Type};
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::normalize_float_zero;
use tidemill_common::Result;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Mixes each value that is not NULL into its row's hash.
fn mix(column: &ArrayRef, hashes: &mut [u64]) -> Result<()> {
    fn each<B: AsRef<[u8]>>(hashes: &mut [u64], values: impl Iterator<Item = Option<B>>) {
        for (hash, value) in hashes.iter_mut().zip(values) {
            *hash = value.map_or(*hash, |value| xxh3_64_with_seed(value.as_ref(), *hash));
        }
    }
    match column.data_type() {
        DataType::Null => {}
        DataType::Dictionary(_, values) => mix(&cast(column, values)?, hashes)?,
        DataType::Int64 => {
            each(hashes, column.as_primitive::<Int64Type>().iter().map(|value| value.map(i64::to_le_bytes)))
        }
        other if other.is_string() => each(hashes, cast(column, &DataType::Utf8View)?.as_string_view().iter()),
        other => {
            let column = normalize_float_zero(column);
            let rows = RowConverter::new(vec![SortField::new(other.clone())])?
                .convert_columns(std::slice::from_ref(&column))?;
            each(hashes, rows.iter().enumerate().map(|(at, row)| column.is_valid(at).then_some(row)));
        }
    }
    Ok(())
}

/// `batch` in `count` parts, by `keys`. Rows keep their order.
pub fn scatter(batch: &RecordBatch, keys: &[ArrayRef], count: usize) -> Result<Vec<RecordBatch>> {
    if count == 1 {
        return Ok(vec![batch.clone()]);
    }
    let taken = |rows: Vec<u32>| Ok(take_record_batch(batch, &UInt32Array::from(rows))?);
    shares(batch.num_rows(), keys, count)?.into_iter().map(taken).collect()
}

/// The rows of each of `count` parts.
fn shares(length: usize, keys: &[ArrayRef], count: usize) -> Result<Vec<Vec<u32>>> {
    let mut hashes = vec![0; length];
    let mut rows = vec![Vec::with_capacity(length / count); count];
    keys.iter().try_for_each(|key| mix(key, &mut hashes))?;
    hashes.into_iter().zip(0..).for_each(|(hash, row)| rows[(((hash >> 32) * count as u64) >> 32) as usize].push(row));
    Ok(rows)
}
