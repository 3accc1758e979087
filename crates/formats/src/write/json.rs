//! JSON output. Every column is present, and a value that JSON has no form for is a string.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch, StringArray, UnionArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use arrow::error::ArrowError;
use arrow::json::WriterBuilder;
use arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, JsonArray, JsonFormat, LineDelimited, NullableEncoder, make_encoder,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use serde_json::value::RawValue;
use tidemill_common::Result;

use super::text::strings;
use super::time::distant_as_text;
use super::types::{in_utc, map_batch};

/// Stands in where arrow-json would fail, would write an error as the value, or would write `null` for NaN.
#[derive(Debug)]
struct Fallbacks;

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

fn with_times_as_text(batch: RecordBatch) -> Result<RecordBatch> {
    if !batch.columns().iter().any(|column| matches!(column.data_type(), DataType::Timestamp(..))) {
        return Ok(batch);
    }
    let names = batch.schema_ref().fields().iter().map(|field| field.name());
    let columns =
        batch.columns().iter().map(|column| super::time::as_text(column).unwrap_or_else(|| Arc::clone(column)));
    Ok(RecordBatch::try_from_iter(names.zip(columns))?)
}

fn encode<F: JsonFormat>(batches: &[RecordBatch]) -> Result<Vec<u8>> {
    let builder = WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(Fallbacks));
    let mut writer = builder.build::<_, F>(Vec::new());
    for batch in batches {
        writer.write(&with_times_as_text(map_batch(batch, in_utc)?)?)?;
    }
    writer.finish()?;
    Ok(writer.into_inner())
}

/// The rows as one array of objects.
pub fn json_rows(batches: &[RecordBatch]) -> Result<Vec<u8>> {
    encode::<JsonArray>(batches)
}

/// Each row as one object.
pub fn json_objects(batch: &RecordBatch) -> Result<Vec<String>> {
    if batch.num_columns() == 0 {
        return Ok(vec!["{}".to_owned(); batch.num_rows()]);
    }
    Ok(String::from_utf8_lossy(&json_lines(batch)?).lines().map(str::to_owned).collect())
}

pub(super) fn json_lines(batch: &RecordBatch) -> Result<Vec<u8>> {
    encode::<LineDelimited>(std::slice::from_ref(batch))
}

/// Each value of a column as JSON text.
pub(super) fn json_values(array: &ArrayRef) -> Result<ArrayRef> {
    let field = Arc::new(Field::new("", array.data_type().clone(), true));
    let options = EncoderOptions::default().with_explicit_nulls(true).with_encoder_factory(Arc::new(Fallbacks));
    let mut encoder = make_encoder(&field, array, &options)?;
    let text = |row| {
        let mut bytes = Vec::new();
        (!encoder.is_null(row)).then(|| encoder.encode(row, &mut bytes))?;
        Some(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(Arc::new((0..array.len()).map(text).collect::<StringArray>()))
}
