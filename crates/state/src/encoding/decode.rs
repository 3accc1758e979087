//! Reads rows, a column at a time. Each row is a cursor that moves past a value as its column is read.

use std::sync::Arc;

use arrow::array::{
    ArrayData, ArrayRef, AsArray, BinaryViewBuilder, FixedSizeListArray, ListArray, MapArray, NullArray,
    NullBufferBuilder, StructArray, UnionArray, make_array,
};
use arrow::buffer::{MutableBuffer, NullBuffer, OffsetBuffer};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, UnionFields, UnionMode};
use tidemill_common::{Error, Kind, Result};

use super::numbers::{read_integer, read_length};
use super::{BYTES, FIXED, NULL, integer_width, stand_in};

fn malformed() -> Error {
    Kind::Internal.error("a stored row does not have the types of its state")
}

/// Takes one value of each of `fields` from the front of each of `rows`.
pub(crate) fn decode_columns(fields: &[FieldRef], rows: &mut [&[u8]]) -> Result<Vec<ArrayRef>> {
    fields.iter().map(|field| decode(field.data_type(), rows)).collect()
}

fn decode(data_type: &DataType, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    if let Some(simpler) = stand_in(data_type) {
        return Ok(cast(&decode(&simpler, rows)?, data_type)?);
    }
    if let Some(width) = integer_width(data_type) {
        return integers(data_type, width, rows);
    }
    if let Some(width) = data_type.primitive_width() {
        return fixed(data_type, width, rows);
    }
    if let DataType::FixedSizeBinary(width) = data_type {
        return fixed(data_type, *width as usize, rows);
    }
    let values = byte_strings(rows).ok_or_else(malformed)?;
    let nulls = || Some(values.iter().map(Option::is_some).collect::<NullBuffer>());
    Ok(match data_type {
        DataType::Null => Arc::new(NullArray::new(values.len())),
        DataType::BinaryView | DataType::Utf8View => {
            let mut builder = BinaryViewBuilder::with_capacity(values.len());
            builder.extend(values.iter().copied());
            let binary = builder.finish();
            if data_type.is_string() { Arc::new(binary.to_string_view()?) } else { Arc::new(binary) }
        }
        DataType::Struct(fields) => {
            let all_null = vec![NULL; fields.len()];
            let mut rows: Vec<&[u8]> = values.iter().map(|value| value.unwrap_or(&all_null)).collect();
            let columns = decode_columns(fields, &mut rows)?;
            Arc::new(StructArray::try_new_with_length(fields.clone(), columns, nulls(), values.len())?)
        }
        DataType::List(item) => {
            let (offsets, items) = list_items(item, &values, 0)?;
            Arc::new(ListArray::try_new(Arc::clone(item), offsets, items, nulls())?)
        }
        DataType::FixedSizeList(item, size) => {
            let (_, items) = list_items(item, &values, *size as usize)?;
            Arc::new(FixedSizeListArray::try_new_with_length(Arc::clone(item), *size, items, nulls(), values.len())?)
        }
        DataType::Map(entry, is_sorted) => {
            let (offsets, entries) = list_items(entry, &values, 0)?;
            let entries = entries.as_struct_opt().ok_or_else(malformed)?.clone();
            Arc::new(MapArray::try_new(Arc::clone(entry), offsets, entries, nulls(), *is_sorted)?)
        }
        DataType::Union(fields, mode) => union(fields, *mode, &values)?,
        _ => return Err(malformed()),
    })
}

fn primitive(data_type: &DataType, values: MutableBuffer, mut nulls: NullBufferBuilder) -> Result<ArrayRef> {
    let builder = ArrayData::builder(data_type.clone()).len(nulls.len()).add_buffer(values.into());
    Ok(make_array(builder.nulls(nulls.finish()).build()?))
}

fn integers(data_type: &DataType, width: usize, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    let mut values = MutableBuffer::new(rows.len() * width);
    let mut nulls = NullBufferBuilder::new(rows.len());
    for row in rows {
        let tag = *row.split_off_first().ok_or_else(malformed)?;
        nulls.append(tag != NULL);
        let value = if tag == NULL { 0 } else { read_integer(tag, row).ok_or_else(malformed)? };
        match width {
            1 => values.push(value as i8),
            2 => values.push(value as i16),
            4 => values.push(value as i32),
            8 => values.push(value as i64),
            _ => values.push(value),
        }
    }
    primitive(data_type, values, nulls)
}

fn fixed(data_type: &DataType, width: usize, rows: &mut [&[u8]]) -> Result<ArrayRef> {
    let mut values = MutableBuffer::new(rows.len() * width);
    let mut nulls = NullBufferBuilder::new(rows.len());
    for row in rows {
        let tag = row.split_off_first().copied();
        nulls.append(tag != Some(NULL));
        match tag {
            Some(NULL) => values.extend_zeros(width),
            Some(FIXED) => values.extend_from_slice(row.split_off(..width).ok_or_else(malformed)?),
            _ => return Err(malformed()),
        }
    }
    primitive(data_type, values, nulls)
}

fn byte_strings<'a>(rows: &mut [&'a [u8]]) -> Option<Vec<Option<&'a [u8]>>> {
    let mut values = Vec::with_capacity(rows.len());
    for row in rows {
        values.push(match *row.split_off_first()? {
            NULL => None,
            BYTES => Some(take_sized(row)?),
            _ => return None,
        });
    }
    Some(values)
}

fn take_sized<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = read_length(bytes)?;
    bytes.split_off(..length)
}

/// The items of all the lists. A list that is NULL gets `items_of_null` items that are NULL.
fn list_items(item: &FieldRef, lists: &[Option<&[u8]>], items_of_null: usize) -> Result<(OffsetBuffer<i32>, ArrayRef)> {
    let mut items: Vec<&[u8]> = Vec::new();
    let mut lengths = Vec::with_capacity(lists.len());
    for list in lists {
        let start = items.len();
        match *list {
            Some(mut rest) => {
                while !rest.is_empty() {
                    items.push(take_sized(&mut rest).ok_or_else(malformed)?);
                }
            }
            None => items.resize(start + items_of_null, &[NULL]),
        }
        lengths.push(items.len() - start);
    }
    Ok((OffsetBuffer::from_lengths(lengths), decode(item.data_type(), &mut items)?))
}

fn union(fields: &UnionFields, mode: UnionMode, values: &[Option<&[u8]>]) -> Result<ArrayRef> {
    let known: Vec<i8> = fields.iter().map(|(type_id, _)| type_id).collect();
    let mut variants: Vec<Vec<&[u8]>> = vec![Vec::new(); known.len()];
    let mut type_ids = Vec::new();
    let mut offsets = Vec::new();
    for value in values {
        // Only a field of a struct that is NULL has no value, and then any variant will do.
        let (type_id, bytes) = match value.and_then(|value| value.split_first()) {
            Some((type_id, bytes)) => (*type_id as i8, bytes),
            None => (*known.first().ok_or_else(malformed)?, &[NULL][..]),
        };
        type_ids.push(type_id);
        for (rows, own_id) in variants.iter_mut().zip(&known) {
            if *own_id == type_id {
                offsets.push(rows.len() as i32);
                rows.push(bytes);
            } else if mode == UnionMode::Sparse {
                rows.push(&[NULL]);
            }
        }
    }
    let mut children = Vec::new();
    for ((_, field), mut rows) in fields.iter().zip(variants) {
        children.push(decode(field.data_type(), &mut rows)?);
    }
    let offsets = if mode == UnionMode::Dense { Some(offsets.into()) } else { None };
    Ok(Arc::new(UnionArray::try_new(fields.clone(), type_ids.into(), offsets, children)?))
}
