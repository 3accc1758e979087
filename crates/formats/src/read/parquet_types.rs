//! The Parquet types that the crate misreads. It wraps an `INT96` that is outside the years 1677 to 2262,
//! drops the months of an `INTERVAL`, and takes an `ENUM` or a `UUID` for mere bytes. So it is asked for
//! their bytes, and they are decoded here.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, FixedSizeBinaryArray, IntervalMonthDayNanoArray, RecordBatch, StringViewArray,
    TimestampMicrosecondArray, TimestampNanosecondArray,
};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, IntervalMonthDayNano, Schema};
use chrono::DateTime;
use parquet::arrow::parquet_to_arrow_schema;
use parquet::basic::{ConvertedType, LogicalType, Type as Physical};
use parquet::errors::ParquetError;
use parquet::file::metadata::FileMetaData;
use parquet::schema::types::{Type, TypePtr};
use tidemill_common::Result;

use super::retype::UUID_EXTENSION;
use crate::walk::rewrite_nested;

const JULIAN_DAY_OF_1970: i128 = 2_440_588;
const NANOS_IN_SECOND: i128 = 1_000_000_000;

/// What a leaf of the file's schema holds.
#[derive(Clone, PartialEq)]
pub(super) enum Leaf {
    /// With the zone that an Arrow schema in the file gives it.
    Int96(Option<Arc<str>>),
    Interval,
    Enum,
    Uuid,
    Other,
}

impl Leaf {
    fn of(leaf: &Type) -> Self {
        let info = leaf.get_basic_info();
        match (leaf.get_physical_type(), info.converted_type(), info.logical_type_ref()) {
            (Physical::INT96, ..) => Self::Int96(None),
            (_, ConvertedType::INTERVAL, _) => Self::Interval,
            (_, ConvertedType::ENUM, _) | (_, _, Some(LogicalType::Enum)) => Self::Enum,
            (_, _, Some(LogicalType::Uuid)) => Self::Uuid,
            _ => Self::Other,
        }
    }

    pub fn all_of(file: &FileMetaData) -> Result<Vec<Self>, ParquetError> {
        let mut leaves: Vec<Self> =
            file.schema_descr().columns().iter().map(|column| Self::of(column.self_type())).collect();
        if leaves.contains(&Self::Int96(None)) {
            let schema = parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata())?;
            // This is the one walk that numbers a schema's leaves.
            schema.fields().filter_leaves(|number, field| {
                if let (Some(Self::Int96(zone)), DataType::Timestamp(_, given)) =
                    (leaves.get_mut(number), field.data_type())
                {
                    zone.clone_from(given);
                }
                false
            });
        }
        Ok(leaves)
    }
}

/// The schema with 12 plain bytes for each `INT96` and `INTERVAL`, which is how their pages are encoded.
pub(super) fn as_bytes(node: &TypePtr) -> Result<TypePtr, ParquetError> {
    if let Type::GroupType { basic_info, fields } = node.as_ref() {
        let fields = fields.iter().map(as_bytes).collect::<Result<_, _>>()?;
        return Ok(Arc::new(Type::GroupType { basic_info: basic_info.clone(), fields }));
    }
    if !matches!(Leaf::of(node), Leaf::Int96(_) | Leaf::Interval) {
        return Ok(Arc::clone(node));
    }
    let bytes = Type::primitive_type_builder(node.name(), Physical::FIXED_LEN_BYTE_ARRAY).with_length(12);
    Ok(Arc::new(bytes.with_repetition(node.get_basic_info().repetition()).build()?))
}

/// `batch` was read under the schema from `as_bytes`, and has these `leaves`.
pub(super) fn decode(batch: RecordBatch, leaves: &[Leaf]) -> Result<RecordBatch> {
    if leaves.iter().all(|leaf| *leaf == Leaf::Other) {
        return Ok(batch);
    }
    let mut leaves = leaves.iter();
    let mut rewrite = |field: &mut Field, array: &ArrayRef| {
        if array.data_type().is_nested() {
            return Ok(None);
        }
        Ok(match (leaves.next(), array.as_fixed_size_binary_opt()) {
            (Some(Leaf::Int96(zone)), Some(bytes)) => Some(timestamps(bytes, zone.clone())),
            (Some(Leaf::Interval), Some(bytes)) => Some(intervals(bytes)),
            (Some(Leaf::Enum), _) => {
                Some(cast_with_options(array, &DataType::Utf8View, &CastOptions { safe: false, ..Default::default() })?)
            }
            (Some(Leaf::Uuid), _) => {
                field.metadata_mut().insert(UUID_EXTENSION.0.into(), UUID_EXTENSION.1.into());
                None
            }
            _ => None,
        })
    };
    let mut fields = Vec::new();
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let (field, column) = rewrite_nested(field, column, &mut rewrite)?;
        fields.push(field);
        columns.push(column);
    }
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}

/// The three little-endian words of a value.
fn words(bytes: &[u8]) -> [u32; 3] {
    let (words, _) = bytes.as_chunks::<4>();
    std::array::from_fn(|at| words.get(at).copied().map_or(0, u32::from_le_bytes))
}

/// An `INT96` is the nanoseconds since midnight, and then the Julian day.
fn nanos_since_1970(bytes: &[u8]) -> i128 {
    let [low, high, day] = words(bytes);
    let of_day = (u64::from(high) << 32 | u64::from(low)) as i64;
    (i128::from(day as i32) - JULIAN_DAY_OF_1970) * 86_400 * NANOS_IN_SECOND + i128::from(of_day)
}

/// In a unit that holds all of them exactly, or else as text.
fn timestamps(bytes: &FixedSizeBinaryArray, zone: Option<Arc<str>>) -> ArrayRef {
    let in_unit = |nanos_in_unit: i128| {
        let mut counts = Vec::with_capacity(bytes.len());
        for value in bytes {
            let nanos = value.map_or(0, nanos_since_1970);
            if nanos % nanos_in_unit != 0 {
                return None;
            }
            counts.push(i64::try_from(nanos / nanos_in_unit).ok()?);
        }
        Some(counts.into())
    };
    if let Some(counts) = in_unit(1) {
        return Arc::new(TimestampNanosecondArray::new(counts, bytes.nulls().cloned()).with_timezone_opt(zone));
    }
    if let Some(counts) = in_unit(1000) {
        return Arc::new(TimestampMicrosecondArray::new(counts, bytes.nulls().cloned()).with_timezone_opt(zone));
    }
    let text = |value: &[u8]| {
        let nanos = nanos_since_1970(value);
        let seconds = nanos.div_euclid(NANOS_IN_SECOND) as i64;
        match DateTime::from_timestamp(seconds, nanos.rem_euclid(NANOS_IN_SECOND) as u32) {
            Some(time) => time.to_rfc3339(),
            None => format!("{seconds} seconds from 1970"),
        }
    };
    Arc::new(bytes.iter().map(|value| value.map(text)).collect::<StringViewArray>())
}

/// Months, days and milliseconds. The format calls them unsigned, but writers store negative ones too.
fn intervals(bytes: &FixedSizeBinaryArray) -> ArrayRef {
    let interval = |value: &[u8]| {
        let [months, days, milliseconds] = words(value).map(|word| word as i32);
        IntervalMonthDayNano::new(months, days, i64::from(milliseconds) * 1_000_000)
    };
    Arc::new(bytes.iter().map(|value| value.map(interval)).collect::<IntervalMonthDayNanoArray>())
}
