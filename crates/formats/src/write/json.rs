//! JSON output. Every column is present, and a value that JSON has no form for is a string.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::DataType;
use arrow::json::WriterBuilder;
use arrow::json::writer::{JsonArray, JsonFormat, LineDelimited};
use tidemill_common::Result;

use super::values::{Fallbacks, in_utc, map_batch};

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
