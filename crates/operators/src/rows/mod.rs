//! Rows of any type that come and go one by one, in Arrow's row format. Columns are packed and
//! unpacked a batch at a time, and a stored row is one place in memory. The bytes are never saved.

mod by_key;
mod heap;
mod stored;

use arrow::array::ArrayRef;
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, FieldRef};
use arrow::row::{RowConverter, SortField};
use tidemill_common::Result;

pub(crate) use by_key::{KeyedBatch, RowsByKey};
pub(crate) use heap::Heap;
pub(crate) use stored::{FetchedRows, Reported, StoredRows};

/// Packed rows compare as their columns do, and are equal only if those are.
pub(crate) struct Packer {
    converter: RowConverter,
    types: Vec<DataType>,
}

pub(crate) struct PackedRows(Option<arrow::row::Rows>);

impl PackedRows {
    #[inline]
    pub fn row(&self, row: usize) -> &[u8] {
        self.0.as_ref().map_or(&[], |rows| rows.row(row).data())
    }

    /// The rows that are among the first `capacity` of their key, or tie with one that is, in ascending order.
    pub fn leading(&self, keys: &[u32], capacity: usize) -> Vec<u32> {
        let mut by_key: Vec<u64> = (0..).zip(keys).map(|(row, key)| u64::from(*key) << 32 | row).collect();
        by_key.sort_unstable();
        let bytes = |entry: &u64| self.row(*entry as u32 as usize);
        let mut leads = vec![true; keys.len()];
        for group in by_key.chunk_by_mut(|a, b| a >> 32 == b >> 32).filter(|group| group.len() > capacity) {
            let (_, last, after) = group.select_nth_unstable_by_key(capacity.saturating_sub(1), bytes);
            after.iter().for_each(|entry| leads[*entry as u32 as usize] = bytes(entry) == bytes(last));
        }
        (0..keys.len() as u32).filter(|row| leads[*row as usize]).collect()
    }
}

impl Packer {
    pub fn of(fields: &[FieldRef]) -> Result<Self> {
        Self::sorted(fields.iter().map(|field| field.data_type().clone()).collect(), &[])
    }

    /// `order` is for the first columns.
    pub fn sorted(types: Vec<DataType>, order: &[SortOptions]) -> Result<Self> {
        let field = |(index, of): (usize, &DataType)| {
            SortField::new_with_options(of.clone(), order.get(index).copied().unwrap_or_default())
        };
        Ok(Self { converter: RowConverter::new(types.iter().enumerate().map(field).collect())?, types })
    }

    /// The bytes of a row, if all have the same.
    pub fn width(&self) -> Option<usize> {
        self.types
            .iter()
            .map(|of| if *of == DataType::Boolean { Some(2) } else { of.primitive_width().map(|width| width + 1) })
            .sum()
    }

    pub fn pack(&self, columns: &[ArrayRef]) -> Result<PackedRows> {
        Ok(PackedRows((!columns.is_empty()).then(|| self.converter.convert_columns(columns)).transpose()?))
    }

    pub fn unpack<'a>(&self, rows: impl Iterator<Item = &'a [u8]>) -> Result<Vec<ArrayRef>> {
        let parser = self.converter.parser();
        let rows = rows.collect::<Vec<_>>();
        let columns = self.converter.convert_rows(rows.into_iter().map(|row| parser.parse(row)))?;
        // Dictionaries come back as their values.
        Ok(columns
            .iter()
            .zip(&self.types)
            .map(|(column, to)| arrow::compute::cast(column, to))
            .collect::<Result<_, _>>()?)
    }
}
