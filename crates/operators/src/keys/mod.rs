//! Keys of state tables: columns encoded for hashing, and an index from key to a dense slot number.
//!
//! Equal keys encode equally, as `GROUP BY` sees them: NULL equals NULL, and `-0.0` equals `0.0`. The
//! encoding is never stored.

mod cell;
mod encoded;
mod index;
mod slots;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, UInt64Array, make_array, make_view};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::utils::normalize_float_zero;
use tidemill_common::Result;

use cell::{KeyCell, hash_word};
pub(crate) use encoded::EncodedKeys;
use encoded::{KeyValues, LongKeys};
pub(crate) use index::{ABSENT, CACHED_KEYS, KeyIndex, STRIDE};

const TEXT_BUFFER_BYTES: usize = 1 << 30;

/// How the key columns of one state table are encoded.
pub(crate) enum KeyCodec {
    /// No columns: every row has the NULL key.
    Unit,
    /// One column of 64-bit values, as they are.
    Word(DataType),
    /// One string column, as it is.
    Text,
    Rows(RowConverter, Vec<DataType>),
}

/// The same buffers under another type of the same width.
pub(crate) fn retype(array: &dyn Array, data_type: &DataType) -> Result<ArrayRef> {
    Ok(make_array(array.to_data().into_builder().data_type(data_type.clone()).build()?))
}

/// Copies a text that does not fit its view to the end of `buffers`.
fn append_view(buffers: &mut Vec<Vec<u8>>, text: &[u8]) -> u128 {
    if buffers.last().is_none_or(|last| last.len() >= TEXT_BUFFER_BYTES) {
        buffers.push(Vec::new());
    }
    let last = buffers.len() - 1;
    let view = make_view(text, last as u32, buffers[last].len() as u32);
    buffers[last].extend_from_slice(text);
    view
}

impl KeyCodec {
    pub fn of(fields: &[arrow::datatypes::FieldRef]) -> Result<Self> {
        Self::new(fields.iter().map(|field| field.data_type().clone()).collect())
    }
    pub fn new(types: Vec<DataType>) -> Result<Self> {
        Ok(match types.as_slice() {
            [] => Self::Unit,
            [DataType::Utf8View] => Self::Text,
            [only] if only.primitive_width() == Some(8) && !matches!(only, DataType::Interval(_)) => {
                Self::Word(only.clone())
            }
            _ => Self::Rows(RowConverter::new(types.iter().cloned().map(SortField::new).collect())?, types),
        })
    }

    pub fn encode(&self, columns: &[ArrayRef], rows: usize) -> Result<EncodedKeys> {
        let columns: Vec<ArrayRef> = columns.iter().map(normalize_float_zero).collect();
        let (values, nulls) = match self {
            Self::Unit => (KeyValues::Words(vec![0; rows].into()), Some(NullBuffer::new_null(rows))),
            Self::Word(_) => {
                let data = columns[0].to_data();
                (
                    KeyValues::Words(ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), rows)),
                    data.nulls().cloned(),
                )
            }
            Self::Text => {
                let text = columns[0].as_string_view();
                let cell = |(row, view): (usize, &u128)| {
                    KeyCell::of_view(*view).unwrap_or_else(|| KeyCell::new(text.value(row).as_bytes(), 0))
                };
                (
                    KeyValues::Bytes(text.views().iter().enumerate().map(cell).collect(), LongKeys::Text(text.clone())),
                    text.nulls().cloned(),
                )
            }
            Self::Rows(converter, _) => {
                let rows = converter.convert_columns(&columns)?;
                (
                    KeyValues::Bytes(
                        rows.iter().map(|row| KeyCell::new(row.data(), 0)).collect(),
                        LongKeys::Rows(rows),
                    ),
                    None,
                )
            }
        };
        let mut hashes: Vec<u64> = match &values {
            KeyValues::Words(words) => words.iter().map(|word| hash_word(*word)).collect(),
            KeyValues::Bytes(cells, source) => {
                cells.iter().enumerate().map(|(row, cell)| cell.hash(|| source.get(row))).collect()
            }
        };
        let nulls = nulls.filter(|nulls| nulls.null_count() > 0);
        for (hash, is_valid) in hashes.iter_mut().zip(nulls.iter().flatten()) {
            *hash *= u64::from(is_valid);
        }
        Ok(EncodedKeys { values, nulls, hashes })
    }

    /// The key columns of `slots`.
    pub fn decode(&self, index: &KeyIndex, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        let nulls = index.null_slot().map(|null| slots.iter().map(|slot| *slot != null).collect::<NullBuffer>());
        Ok(match self {
            Self::Unit => Vec::new(),
            Self::Word(data_type) => {
                let words = slots.iter().map(|slot| index.word(*slot)).collect();
                vec![retype(&UInt64Array::new(words, nulls), data_type)?]
            }
            Self::Text => {
                let mut long = Vec::new();
                let view = |slot: &u32| {
                    if Some(*slot) == index.null_slot() {
                        0
                    } else {
                        index.cell(*slot).view().unwrap_or_else(|| append_view(&mut long, index.bytes(*slot)))
                    }
                };
                let views = slots.iter().map(view).collect();
                let buffers: Vec<Buffer> = long.into_iter().map(Buffer::from_vec).collect();
                vec![Arc::new(StringViewArray::try_new(views, buffers, nulls)?)]
            }
            Self::Rows(converter, types) => {
                let parser = converter.parser();
                let columns = converter.convert_rows(slots.iter().map(|slot| parser.parse(index.bytes(*slot))))?;
                // Dictionaries come back as their values.
                columns
                    .iter()
                    .zip(types)
                    .map(|(column, to)| arrow::compute::cast(column, to))
                    .collect::<Result<_, _>>()?
            }
        })
    }
}
