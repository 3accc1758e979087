//! JSON output. Every column is present, and a value that JSON has no form for is a string.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use arrow::error::ArrowError;
use arrow::json::WriterBuilder;
use arrow::json::writer::{
    Encoder, EncoderFactory, EncoderOptions, JsonArray, JsonFormat, LineDelimited, NullableEncoder, make_encoder,
};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use tidemill_plan::Result;

use super::types::{in_utc, map_batch};

/// Stands in where arrow-json would fail, or would write `null` for NaN and the infinities.
#[derive(Debug)]
struct Fallbacks;

struct Displayed<'a> {
    formatter: ArrayFormatter<'a>,
    /// For floats: the values, of which the finite ones stay numbers.
    numbers: Option<ArrayRef>,
}

impl Encoder for Displayed<'_> {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = self.formatter.value(row).to_string();
        let text = match self.numbers.as_ref().map(|numbers| numbers.as_primitive::<Float64Type>().value(row)) {
            Some(number) if number.is_finite() => text,
            Some(_) => format!("\"{}\"", text.replace("inf", "Infinity")),
            None => serde_json::Value::String(text).to_string(),
        };
        out.extend(text.bytes());
    }
}

impl EncoderFactory for Fallbacks {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let numbers = array.data_type().is_floating().then(|| cast(array, &DataType::Float64)).transpose()?;
        let is_needed = match (array.data_type(), &numbers) {
            (_, Some(numbers)) => {
                !numbers.as_primitive::<Float64Type>().values().iter().all(|number| number.is_finite())
            }
            (DataType::Map(..), _) => !array.as_map().key_type().is_string(),
            (other, _) => matches!(other, DataType::Union(..)),
        };
        let encoder = || {
            let formatter = ArrayFormatter::try_new(array, &FormatOptions::default())?;
            Ok(NullableEncoder::new(Box::new(Displayed { formatter, numbers }), array.logical_nulls()))
        };
        is_needed.then(encoder).transpose()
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
