//! Changes of type that the formats need, and values as text or JSON, at any depth of nesting.
//!
//! The two call each other: a union is cast by way of its text, and the text of a nested value is its JSON.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, Float64Array, RecordBatch, RecordBatchOptions, StringArray, UnionArray, make_array,
};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde_json::value::RawValue;
use tidemill_common::Result;

use super::time::distant_as_text;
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
        return json_values(&map_array(array, in_utc)?);
    }
    match distant_as_text(array)? {
        Some(texts) => Ok(Arc::new(texts)),
        None => display(array),
    }
}

fn display(array: &ArrayRef) -> Result<ArrayRef> {
    let nulls = array.logical_nulls();
    let formatter = ArrayFormatter::try_new(array, &FormatOptions::default())?;
    let text =
        |row| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| formatter.value(row).try_to_string());
    Ok(Arc::new((0..array.len()).map(|row| text(row).transpose()).collect::<Result<StringArray, _>>()?))
}

pub fn strings(column: &ArrayRef) -> Result<StringArray> {
    Ok(cast(&as_text(&map_array(column, in_utc)?)?, &DataType::Utf8)?.as_string().clone())
}

/// Each value of a column as JSON text.
fn json_values(array: &ArrayRef) -> Result<ArrayRef> {
    let field = Arc::new(Field::new("", array.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Fallbacks));
    let mut encoder = make_encoder(&field, array, &options)?;
    let text = |row| {
        if encoder.is_null(row) {
            return None;
        }
        let mut bytes = Vec::new();
        encoder.encode(row, &mut bytes);
        Some(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(Arc::new((0..array.len()).map(text).collect::<StringArray>()))
}

/// Stands in where arrow-json would fail, would write an error as the value, or would write `null` for NaN.
#[derive(Debug)]
pub(super) struct Fallbacks;

fn write_string(text: &str, out: &mut Vec<u8>) {
    out.extend(serde_json::Value::from(text).to_string().bytes());
}

fn write_or_null(encoder: &mut NullableEncoder<'_>, row: usize, out: &mut Vec<u8>) {
    if encoder.is_null(row) { out.extend(b"null") } else { encoder.encode(row, out) }
}

/// Floats, of which NaN and the infinities are strings.
struct Floats<'a> {
    formatter: ArrayFormatter<'a>,
    numbers: Float64Array,
}

impl Encoder for Floats<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = self.formatter.value(row).to_string();
        if self.numbers.value(row).is_finite() {
            out.extend(text.bytes());
        } else {
            write_string(&text.replace("inf", "Infinity"), out);
        }
    }
}

struct Texts(StringArray);

impl Encoder for Texts {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        write_string(self.0.value(row), out);
    }
}

/// Texts that are JSON already. One that is not is a string.
struct Documents<'a>(&'a StringArray);

impl Encoder for Documents<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = self.0.value(row);
        match serde_json::from_str::<&RawValue>(text) {
            // Outside its strings, a line break in JSON is only space, and here it would end the record.
            Ok(document) => out.extend(document.get().bytes().filter(|byte| !matches!(byte, b'\n' | b'\r'))),
            Err(_) => write_string(text, out),
        }
    }
}

/// A map whose keys are not text, as an object with their text for names.
struct Objects<'a> {
    offsets: &'a [i32],
    keys: StringArray,
    values: NullableEncoder<'a>,
}

impl Encoder for Objects<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let first = self.offsets[row] as usize;
        out.push(b'{');
        for entry in first..self.offsets[row + 1] as usize {
            if entry > first {
                out.push(b',');
            }
            write_string(self.keys.value(entry), out);
            out.push(b':');
            write_or_null(&mut self.values, entry, out);
        }
        out.push(b'}');
    }
}

/// A union, as the value of each row's own branch.
struct Branches<'a> {
    union: &'a UnionArray,
    encoders: BTreeMap<i8, NullableEncoder<'a>>,
}

impl<'a> Branches<'a> {
    fn new(union: &'a UnionArray, options: &'a EncoderOptions) -> Result<Self, ArrowError> {
        let mut encoders = BTreeMap::new();
        for (branch, field) in union.fields().iter() {
            let values = union.child(branch);
            let encoder = match (field.name().as_str(), values.as_string_opt()) {
                // This is how `->` gives the arrays and objects of a document.
                ("array" | "object", Some(texts)) => {
                    NullableEncoder::new(Box::new(Documents(texts)), texts.nulls().cloned())
                }
                _ => make_encoder(field, values, options)?,
            };
            encoders.insert(branch, encoder);
        }
        Ok(Self { union, encoders })
    }
}

impl Encoder for Branches<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        match self.encoders.get_mut(&self.union.type_id(row)) {
            Some(encoder) => write_or_null(encoder, self.union.value_offset(row), out),
            None => out.extend(b"null"),
        }
    }
}

impl EncoderFactory for Fallbacks {
    fn make_default_encoder<'a>(
        &self,
        field: &'a FieldRef,
        array: &'a dyn Array,
        options: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let encoder: Box<dyn Encoder + 'a> = match array.data_type() {
            float if float.is_floating() => {
                let numbers = cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().clone();
                if numbers.values().iter().all(|number| number.is_finite()) {
                    return Ok(None);
                }
                Box::new(Floats { formatter: ArrayFormatter::try_new(array, &FormatOptions::default())?, numbers })
            }
            DataType::Map(..) if !array.as_map().key_type().is_string() => {
                let map = array.as_map();
                let keys = strings(map.keys()).map_err(|error| ArrowError::ExternalError(error.into()))?;
                Box::new(Objects {
                    offsets: map.value_offsets(),
                    keys,
                    values: make_encoder(field, map.values(), options)?,
                })
            }
            DataType::Union(..) => Box::new(Branches::new(array.as_union(), options)?),
            _ => match distant_as_text(array)? {
                Some(texts) => Box::new(Texts(texts)),
                None => return Ok(None),
            },
        };
        Ok(Some(NullableEncoder::new(encoder, array.logical_nulls())))
    }
}
