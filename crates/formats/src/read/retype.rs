//! Converts a column of a binary format to a stream's type. Lists, structs, maps and unions are converted
//! part by part. Other values that do not carry over as they are go through the same checks as text, so
//! each converts exactly or fails its row.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, StringViewArray, StructArray, UInt32Array, make_array, new_empty_array, new_null_array,
};
use arrow::buffer::OffsetBuffer;
use arrow::compute::{CastOptions, cast, cast_with_options, interleave, take};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Int64Type, TimeUnit, UnionFields};
use tidemill_common::Result;

use super::convert::{Syntax, convert, fail_lost_values, in_field};
use super::decoded::RowFailure;
use super::interval::NOT_A_TIME_OF_DAY;
use super::iso::NANOS_IN_DAY;
use super::items::{ConvertedValues, Items};
use super::matcher::Matcher;
use super::number::OUT_OF_RANGE;
use super::reader::Reader;
use super::time::OUTSIDE_NANOSECONDS;
use crate::walk::rewrite_nested;

/// The entry of a field's metadata with which Arrow marks a UUID.
pub(super) const UUID_EXTENSION: (&str, &str) = ("ARROW:extension:name", "arrow.uuid");

pub(super) fn is_uuid(field: &Field) -> bool {
    let has = |(key, value): (&str, &str)| field.metadata().get(key).is_some_and(|found| found == value);
    *field.data_type() == DataType::FixedSizeBinary(16) && (has(UUID_EXTENSION) || has(("logicalType", "uuid")))
}

/// `source` in the type `to`, and its rows that do not fit. `field` describes `source`.
pub(super) fn retype(source: &ArrayRef, field: &Field, to: &DataType, reader: &Reader) -> Result<ConvertedValues> {
    use DataType as T;
    let mut failures = Vec::new();
    let array = match (source.data_type(), to) {
        (T::Time32(unit) | T::Time64(unit), T::Time64(TimeUnit::Nanosecond)) => {
            let times = rescale(source, *unit, TimeUnit::Nanosecond, to, |nanos| (0..NANOS_IN_DAY).contains(&nanos))?;
            fail_lost_values(source, &times, NOT_A_TIME_OF_DAY, &mut failures);
            times
        }
        (from, _) if from == to => Arc::clone(source),
        (T::Null, _) => new_null_array(to, source.len()),
        (T::Dictionary(_, values), _) => return unpack(source, field, values, to, reader),
        (T::RunEndEncoded(_, values), _) => return unpack(source, field, values.data_type(), to, reader),
        (T::Union(branches, _), _) => union(source, branches, to, reader, &mut failures)?,
        (T::Struct(_), T::Struct(fields)) => structure(source.as_struct(), fields, reader, &mut failures)?,
        (T::Map(..), T::Map(entry, _)) if let T::Struct(pair) = entry.data_type() => {
            let map = source.as_map();
            let (offsets, entries) = used_items(map.offsets(), map.entries());
            let entries = entries.as_struct();
            let part = |at: usize| retype_part(entries.column(at), &entries.fields()[at], pair[at].data_type(), reader);
            Items { offsets, nulls: map.nulls().cloned() }.into_map(entry, part(0)?, part(1)?, &mut failures)?
        }
        (from, T::List(item) | T::FixedSizeList(item, _)) if let Some(from_item) = item_of(from) => {
            let lists = cast(source, &T::List(Arc::clone(from_item)))?;
            let lists = lists.as_list::<i32>();
            let (offsets, items) = used_items(lists.offsets(), lists.values());
            let values = retype_part(&items, from_item, item.data_type(), reader)?;
            let lists = Items { offsets, nulls: lists.nulls().cloned() }.into_list(item, values, &mut failures)?;
            let fitted = cast(&lists, to)?;
            fail_lost_values(&lists, &fitted, "a list of another length than the column's", &mut failures);
            fitted
        }
        (T::Timestamp(from_unit, from_zone), T::Timestamp(unit, zone)) if from_zone.is_some() || zone.is_none() => {
            let times = rescale(source, *from_unit, *unit, to, |_| true)?;
            let why = if *unit == TimeUnit::Nanosecond { OUTSIDE_NANOSECONDS } else { OUT_OF_RANGE };
            fail_lost_values(source, &times, why, &mut failures);
            times
        }
        // Writers that know no strings, and Kafka's connectors, store text as bytes.
        (from, _) if from.is_binary() && !to.is_binary() && !is_uuid(field) => {
            let bytes = if matches!(from, T::FixedSizeBinary(_)) { &cast(source, &T::Binary)? } else { source };
            let text = cast(bytes, &T::Utf8View)?;
            fail_lost_values(source, &text, "not UTF-8 text", &mut failures);
            let (array, failed) = retype(&text, &Field::new("", T::Utf8View, true), to, reader)?;
            failures.extend(failed);
            array
        }
        (from, _) => {
            let options = CastOptions { safe: false, ..Default::default() };
            match is_cast_exact(from, to).then(|| cast_with_options(source, to, &options)) {
                Some(Ok(array)) => array,
                _ => through_text(source, field, to, reader, &mut failures)?,
            }
        }
    };
    Ok((array, failures))
}

/// The same for a field, an item, a key or a value. There, bytes of a fixed length go into text as hex, which
/// is what the streams that earlier releases inferred from them rely on.
fn retype_part(source: &ArrayRef, field: &Field, to: &DataType, reader: &Reader) -> Result<ConvertedValues> {
    if matches!(source.data_type(), DataType::FixedSizeBinary(_)) && to.is_string() {
        let mut failures = Vec::new();
        return Ok((through_text(source, field, to, reader, &mut failures)?, failures));
    }
    retype(source, field, to, reader)
}

/// Whether Arrow's cast keeps every value, unless it fails.
fn is_cast_exact(from: &DataType, to: &DataType) -> bool {
    use DataType::{Duration, Float32, Float64, Interval};
    (from.is_integer() && to.is_integer())
        || (from.is_string() && to.is_string())
        || (from.is_binary() && to.is_binary())
        || matches!((from, to), (Float32, Float64) | (Duration(_) | Interval(_), Interval(_)))
}

fn item_of(list: &DataType) -> Option<&FieldRef> {
    use DataType::{FixedSizeList, LargeList, LargeListView, List, ListView};
    match list {
        List(item) | LargeList(item) | FixedSizeList(item, _) | ListView(item) | LargeListView(item) => Some(item),
        _ => None,
    }
}

/// A slice of a list column still has the items of all the rows.
fn used_items(offsets: &OffsetBuffer<i32>, items: &dyn Array) -> (OffsetBuffer<i32>, ArrayRef) {
    let first = offsets[0] as usize;
    let end = offsets[offsets.len() - 1] as usize;
    (OffsetBuffer::from_lengths(offsets.lengths()), items.slice(first, end - first))
}

/// Times in `unit`, with any finer digits dropped. A time that is out of range becomes NULL.
fn rescale(
    source: &ArrayRef,
    from: TimeUnit,
    unit: TimeUnit,
    to: &DataType,
    fits: fn(i64) -> bool,
) -> Result<ArrayRef> {
    let factor = 1000_i64.pow((from as u32).abs_diff(unit as u32));
    let scale = |count: i64| {
        let scaled = if unit >= from { count.checked_mul(factor)? } else { count.div_euclid(factor) };
        fits(scaled).then_some(scaled)
    };
    let counts = cast(source, &DataType::Int64)?;
    let scaled = counts.as_primitive::<Int64Type>().unary_opt::<_, Int64Type>(scale);
    Ok(make_array(scaled.into_data().into_builder().data_type(to.clone()).build()?))
}

fn unpack(
    source: &ArrayRef,
    field: &Field,
    values: &DataType,
    to: &DataType,
    reader: &Reader,
) -> Result<ConvertedValues> {
    // As views, a long text that a dictionary repeats is in memory once.
    let plain = if values.is_string() { &DataType::Utf8View } else { values };
    retype(&cast(source, plain)?, &field.clone().with_data_type(plain.clone()), to, reader)
}

/// Each row has the value of its own branch.
fn union(
    source: &ArrayRef,
    branches: &UnionFields,
    to: &DataType,
    reader: &Reader,
    failures: &mut Vec<RowFailure>,
) -> Result<ArrayRef> {
    let union = source.as_union();
    let mut parts = vec![new_empty_array(to)];
    let mut places = vec![(0, 0); union.len()];
    for (branch, field) in branches.iter() {
        let rows: Vec<usize> = (0..union.len()).filter(|row| union.type_id(*row) == branch).collect();
        let offsets: UInt32Array = rows.iter().map(|row| union.value_offset(*row) as u32).collect();
        let (part, failed) = retype(&take(union.child(branch), &offsets, None)?, field, to, reader)?;
        for (index, row) in rows.iter().enumerate() {
            places[*row] = (parts.len(), index);
        }
        failures.extend(failed.into_iter().map(|(index, why)| (rows[index], why)));
        parts.push(part);
    }
    let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
    Ok(interleave(&parts, &places)?)
}

fn structure(
    source: &StructArray,
    fields: &Fields,
    reader: &Reader,
    failures: &mut Vec<RowFailure>,
) -> Result<ArrayRef> {
    let positions = Matcher::new(fields).positions(source.column_names());
    let mut columns = Vec::new();
    for (field, position) in fields.iter().zip(positions) {
        let Some(position) = position else {
            columns.push(new_null_array(field.data_type(), source.len()));
            continue;
        };
        let (column, mut failed) =
            retype_part(source.column(position), &source.fields()[position], field.data_type(), reader)?;
        // Whatever lies under a NULL is no part of the value.
        failed.retain(|(row, _)| source.is_valid(*row));
        failures.extend(failed.into_iter().map(|failure| in_field(field, failure)));
        columns.push(column);
    }
    Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), columns, source.nulls().cloned(), source.len())?))
}

fn through_text(
    source: &ArrayRef,
    field: &Field,
    to: &DataType,
    reader: &Reader,
    failures: &mut Vec<RowFailure>,
) -> Result<ArrayRef> {
    let text = cast(&crate::write::as_text(&with_uuids_as_text(field, source)?)?, &DataType::Utf8View)?;
    let cells: Vec<Option<&str>> = text.as_string_view().iter().collect();
    if source.data_type().is_string() {
        return convert(&cells, to, Syntax::Plain, reader, failures);
    }
    convert(&cells, to, Syntax::Plain, &reader.with_decimal_point(), failures)
}

fn with_uuids_as_text(field: &Field, array: &ArrayRef) -> Result<ArrayRef> {
    let text = |bytes: &[u8]| {
        let hex = format!("{:032x}", bytes.iter().fold(0, |number: u128, byte| number << 8 | u128::from(*byte)));
        format!("{}-{}-{}-{}-{}", &hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..])
    };
    let mut rewrite = |field: &mut Field, array: &ArrayRef| {
        if !is_uuid(field) {
            return Ok(None);
        }
        let texts: StringViewArray = array.as_fixed_size_binary().iter().map(|bytes| bytes.map(text)).collect();
        Ok(Some(Arc::new(texts) as ArrayRef))
    };
    Ok(rewrite_nested(field, array, &mut rewrite)?.1)
}
