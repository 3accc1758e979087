//! Changes of type that the formats need, at any depth of nesting.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, StringArray, make_array};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use tidemill_common::Result;

use crate::walk::{contains, rewrite_nested};

/// What a type that is not nested becomes, if it changes.
pub(super) type Mapping = fn(&DataType) -> Option<DataType>;

fn map_field(field: &FieldRef, mapping: Mapping) -> FieldRef {
    let inner = |field: &FieldRef| map_field(field, mapping);
    let data_type = match field.data_type() {
        DataType::List(item) => DataType::List(inner(item)),
        DataType::LargeList(item) => DataType::LargeList(inner(item)),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(inner(item), *length),
        DataType::Map(entries, sorted) => DataType::Map(inner(entries), *sorted),
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(inner).collect()),
        DataType::Dictionary(_, values) => mapping(values).unwrap_or_else(|| values.as_ref().clone()),
        other => mapping(other).unwrap_or_else(|| other.clone()),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

pub(super) fn map_schema(schema: &Schema, mapping: Mapping) -> SchemaRef {
    Arc::new(Schema::new(schema.fields().iter().map(|field| map_field(field, mapping)).collect::<Vec<_>>()))
}

pub(super) fn map_array(array: &ArrayRef, mapping: Mapping) -> Result<ArrayRef> {
    let from = Arc::new(Field::new("", array.data_type().clone(), true));
    let to = map_field(&from, mapping);
    let mut array = Arc::clone(array);
    let is_miscast = |inner: &DataType| matches!(inner, DataType::Union(..) | DataType::Timestamp(_, None));
    if to != from && contains(from.data_type(), is_miscast) {
        (_, array) = rewrite_nested(&from, &array, &mut |_, inner| without_cast(inner, mapping))?;
    }
    Ok(cast_with_options(&array, to.data_type(), &CastOptions { safe: false, ..Default::default() })?)
}

/// Makes the changes that Arrow's cast gets wrong. It keeps only one branch of a union, and cannot give a
/// distant time a zone. The only zone that a mapping adds is UTC, which changes no value.
fn without_cast(array: &ArrayRef, mapping: Mapping) -> Result<Option<ArrayRef>> {
    Ok(match (array.data_type(), mapping(array.data_type())) {
        (DataType::Union(..), Some(_)) => Some(as_text(array)?),
        (DataType::Timestamp(unit, None), Some(DataType::Timestamp(_, zone))) => {
            Some(make_array(array.to_data().into_builder().data_type(DataType::Timestamp(*unit, zone)).build()?))
        }
        _ => None,
    })
}

pub(super) fn map_batch(batch: &RecordBatch, mapping: Mapping) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(|column| map_array(column, mapping)).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(map_schema(batch.schema_ref(), mapping), columns, &options)?)
}

/// A time with no zone is in UTC already, so this changes labels and no values.
pub(super) fn in_utc(data_type: &DataType) -> Option<DataType> {
    let DataType::Timestamp(unit, _) = data_type else { return None };
    Some(DataType::Timestamp(*unit, Some("+00:00".into())))
}

/// Any column as strings, with JSON for lists, structs and maps.
pub fn as_text(array: &ArrayRef) -> Result<ArrayRef> {
    if array.data_type().is_string() {
        return Ok(Arc::clone(array));
    }
    if array.data_type().is_nested() && !matches!(array.data_type(), DataType::Dictionary(..)) {
        return super::json::json_values(&map_array(array, in_utc)?);
    }
    match super::time::distant_as_text(array)? {
        Some(texts) => Ok(Arc::new(texts)),
        None => display(array),
    }
}

fn display(array: &ArrayRef) -> Result<ArrayRef> {
    let (nulls, formatter) = (array.logical_nulls(), ArrayFormatter::try_new(array, &FormatOptions::default())?);
    let text =
        |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| formatter.value(row).try_to_string());
    Ok(Arc::new((0..array.len()).map(|row| text(row).transpose()).collect::<Result<StringArray, _>>()?))
}
