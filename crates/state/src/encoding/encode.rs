//! Writes rows. Each column is first brought into one of a few plain forms, so that a row costs no look at its types.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, UInt64Type};
use tidemill_common::{Kind, Result};

use super::numbers::{write_integer, write_length, write_wide_integer};
use super::{BYTES, FIXED, NULL, integer_width, stand_in};

enum PlainValues {
    Integers(ScalarBuffer<i64>),
    WideIntegers(ScalarBuffer<i128>),
    Fixed {
        bytes: Buffer,
        width: usize,
        has_plain_zeros: bool,
    },
    Bytes(BinaryViewArray),
    /// The rows of `items` that each value has.
    List {
        items: RowEncoder,
        ranges: Vec<Range<usize>>,
    },
    Struct(RowEncoder),
    /// For each value, its type id, and which row of which variant it is.
    Union {
        variants: Vec<RowEncoder>,
        values: Vec<(i8, usize, usize)>,
    },
}

struct ColumnEncoder {
    values: PlainValues,
    nulls: Option<NullBuffer>,
}

pub(crate) struct RowEncoder(Vec<ColumnEncoder>);

impl RowEncoder {
    pub fn new(columns: &[ArrayRef]) -> Result<Self> {
        Ok(Self(columns.iter().map(|column| ColumnEncoder::new(column)).collect::<Result<_>>()?))
    }

    /// For columns that are compared as `GROUP BY` does, to which `-0.0` is `0.0`.
    pub fn for_keys(columns: &[ArrayRef]) -> Result<Self> {
        let mut encoder = Self::new(columns)?;
        for (column, encoder) in columns.iter().zip(&mut encoder.0) {
            if let PlainValues::Fixed { has_plain_zeros, .. } = &mut encoder.values {
                *has_plain_zeros = column.data_type().is_floating();
            }
        }
        Ok(encoder)
    }

    #[inline]
    pub fn write(&self, row: usize, out: &mut Vec<u8>) {
        for column in &self.0 {
            column.write(row, out);
        }
    }
}

impl ColumnEncoder {
    fn new(column: &dyn Array) -> Result<Self> {
        if let Some(simpler) = stand_in(column.data_type()) {
            return Self::new(&cast(column, &simpler)?);
        }
        // A union is never NULL itself, and its type id must stay.
        let nulls = if matches!(column.data_type(), DataType::Union(..)) { None } else { column.logical_nulls() };
        Ok(Self { values: plain_values(column)?, nulls: nulls.filter(|nulls| nulls.null_count() > 0) })
    }

    #[inline]
    fn write(&self, row: usize, out: &mut Vec<u8>) {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return out.push(NULL);
        }
        match &self.values {
            PlainValues::Integers(values) => write_integer(values[row], out),
            PlainValues::WideIntegers(values) => write_wide_integer(values[row], out),
            PlainValues::Fixed { bytes, width, has_plain_zeros } => {
                let value = &bytes[row * width..][..*width];
                out.push(FIXED);
                if *has_plain_zeros && is_negative_zero(value) {
                    out.resize(out.len() + width, 0);
                } else {
                    out.extend_from_slice(value);
                }
            }
            PlainValues::Bytes(values) => write_bytes(values.value(row), out),
            nested => write_bytes(&nested_bytes(nested, row), out),
        }
    }
}

fn is_negative_zero(float: &[u8]) -> bool {
    matches!(float, [low @ .., 0x80] if low.iter().all(|byte| *byte == 0))
}

#[inline]
fn write_bytes(value: &[u8], out: &mut Vec<u8>) {
    out.push(BYTES);
    write_length(value.len(), out);
    out.extend_from_slice(value);
}

#[inline(never)]
fn nested_bytes(values: &PlainValues, row: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    match values {
        PlainValues::List { items, ranges } => {
            // Each item has its length, so that a reader can find them all before it decodes any.
            let mut item = Vec::new();
            for index in ranges[row].clone() {
                item.clear();
                items.write(index, &mut item);
                write_length(item.len(), &mut bytes);
                bytes.extend_from_slice(&item);
            }
        }
        PlainValues::Struct(fields) => fields.write(row, &mut bytes),
        PlainValues::Union { variants, values } => {
            let (type_id, variant, index) = values[row];
            bytes.push(type_id as u8);
            variants[variant].write(index, &mut bytes);
        }
        PlainValues::Integers(_) | PlainValues::WideIntegers(_) | PlainValues::Fixed { .. } | PlainValues::Bytes(_) => {
        }
    }
    bytes
}

fn plain_values(column: &dyn Array) -> Result<PlainValues> {
    let data_type = column.data_type();
    let length = column.len();
    let list = |items: ArrayRef, offsets: &[i32]| -> Result<PlainValues> {
        let ranges = offsets.windows(2).map(|pair| pair[0] as usize..pair[1] as usize).collect();
        Ok(PlainValues::List { items: RowEncoder::new(&[items])?, ranges })
    };
    Ok(match data_type {
        DataType::Null => PlainValues::Integers(ScalarBuffer::from(Vec::new())),
        DataType::Utf8View => PlainValues::Bytes(column.as_string_view().clone().to_binary_view()),
        DataType::BinaryView => PlainValues::Bytes(column.as_binary_view().clone()),
        DataType::FixedSizeBinary(width) => fixed(column, *width as usize),
        DataType::UInt64 => PlainValues::WideIntegers(
            column.as_primitive::<UInt64Type>().values().iter().map(|v| i128::from(*v)).collect(),
        ),
        DataType::List(_) => list(column.as_list::<i32>().values().clone(), column.as_list::<i32>().value_offsets())?,
        DataType::Map(..) => {
            list(std::sync::Arc::new(column.as_map().entries().clone()), column.as_map().value_offsets())?
        }
        DataType::FixedSizeList(_, size) => {
            let offsets: Vec<i32> = (0..=length as i32).map(|row| row * size).collect();
            list(column.as_fixed_size_list().values().clone(), &offsets)?
        }
        DataType::Struct(_) => PlainValues::Struct(RowEncoder::new(column.as_struct().columns())?),
        DataType::Union(..) => union_values(column)?,
        _ if data_type.is_unsigned_integer() => {
            PlainValues::Integers(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().values().clone())
        }
        _ => match (integer_width(data_type), data_type.primitive_width()) {
            (Some(width), _) => signed_integers(column, width),
            (None, Some(width)) => fixed(column, width),
            (None, None) => return Err(Kind::Internal.error(format!("state cannot hold the type {data_type}"))),
        },
    })
}

fn value_bytes(column: &dyn Array, width: usize) -> Buffer {
    let data = column.to_data();
    data.buffers()[0].slice_with_length(data.offset() * width, data.len() * width)
}

fn fixed(column: &dyn Array, width: usize) -> PlainValues {
    PlainValues::Fixed { bytes: value_bytes(column, width), width, has_plain_zeros: false }
}

fn signed_integers(column: &dyn Array, width: usize) -> PlainValues {
    let bytes = value_bytes(column, width);
    match width {
        1 => PlainValues::Integers(bytes.typed_data::<i8>().iter().map(|value| i64::from(*value)).collect()),
        2 => PlainValues::Integers(bytes.typed_data::<i16>().iter().map(|value| i64::from(*value)).collect()),
        4 => PlainValues::Integers(bytes.typed_data::<i32>().iter().map(|value| i64::from(*value)).collect()),
        8 => PlainValues::Integers(bytes.into()),
        _ => PlainValues::WideIntegers(bytes.into()),
    }
}

fn union_values(column: &dyn Array) -> Result<PlainValues> {
    let union = column.as_union();
    let type_ids: Vec<i8> = union.fields().iter().map(|(type_id, _)| type_id).collect();
    let mut variants = Vec::new();
    for type_id in &type_ids {
        variants.push(RowEncoder::new(std::slice::from_ref(union.child(*type_id)))?);
    }
    let mut values = Vec::new();
    for row in 0..union.len() {
        let type_id = union.type_id(row);
        let variant = type_ids.iter().position(|known| *known == type_id).unwrap_or(0);
        values.push((type_id, variant, union.value_offset(row)));
    }
    Ok(PlainValues::Union { variants, values })
}
