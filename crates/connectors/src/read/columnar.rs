//! Parquet and Arrow. Columns are matched by name. One of another type goes through the same checks
//! as text, so it converts exactly or its rows are rejected.

use std::io::Cursor;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::{FileReader, StreamReader};
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ParquetRecordBatchReaderBuilder};
use tidemill_plan::{Error, Kind, Place, Result};

use super::cells::{Failure, Syntax, convert, forbidden_nulls, refusal, sound_rows};
use super::json::Matcher;
use super::{Decoded, Reader, Reject, in_parallel};
use crate::Format;

const BATCH_ROWS: usize = 16_384;

pub(super) fn read(format: Format, bytes: Bytes, schema: &SchemaRef, reader: &Reader) -> Result<Decoded> {
    let corrupt = |error: &dyn std::fmt::Display| {
        Kind::Data.error(format!("the {} data cannot be read: {error}", format.extension()))
    };
    let batches: Vec<RecordBatch> = if format == Format::Parquet {
        let metadata = ArrowReaderMetadata::load(&bytes, Default::default()).map_err(|error| corrupt(&error))?;
        let wanted = positions(metadata.schema(), schema)?.into_iter().flatten();
        let mask = ProjectionMask::roots(metadata.parquet_schema(), wanted);
        let groups = in_parallel((0..metadata.metadata().num_row_groups()).collect(), |group| {
            let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes.clone(), metadata.clone());
            let builder =
                builder.with_row_groups(vec![group]).with_projection(mask.clone()).with_batch_size(BATCH_ROWS);
            builder
                .build()
                .map_err(|error| corrupt(&error))?
                .collect::<Result<Vec<_>, _>>()
                .map_err(|error| corrupt(&error))
        })?;
        groups.concat()
    } else if bytes.starts_with(b"ARROW1") {
        FileReader::try_new(Cursor::new(bytes), None).and_then(Iterator::collect).map_err(|error| corrupt(&error))?
    } else {
        StreamReader::try_new(Cursor::new(bytes), None).and_then(Iterator::collect).map_err(|error| corrupt(&error))?
    };
    let firsts = batches.iter().scan(0, |next, batch| Some(std::mem::replace(next, *next + batch.num_rows())));
    let adapted =
        in_parallel(batches.iter().zip(firsts).collect(), |(batch, first)| adapt(batch, first, schema, reader))?;
    let (batches, rejects): (Vec<RecordBatch>, Vec<_>) = adapted.into_iter().unzip();
    Ok(Decoded {
        batches: batches.into_iter().filter(|batch| batch.num_rows() > 0).collect(),
        rejects: rejects.concat(),
    })
}

/// For each column of the stream, the one in `found` that feeds it.
fn positions(found: &Schema, schema: &Schema) -> Result<Vec<Option<usize>>> {
    let (mut matcher, mut positions) = (Matcher::new(schema.fields()), vec![None; schema.fields().len()]);
    for (position, field) in found.fields().iter().enumerate() {
        if let Some((column, is_exact)) = matcher.find(field.name().trim())
            && (is_exact || positions[column].is_none())
        {
            positions[column] = Some(position);
        }
    }
    if positions.iter().all(Option::is_none) {
        let names: Vec<&str> = found.fields().iter().map(|field| field.name().as_str()).collect();
        return Err(
            Kind::Data.error(format!("none of the data's columns is a column of the stream: {}", names.join(", ")))
        );
    }
    Ok(positions)
}

fn adapt(batch: &RecordBatch, first: usize, schema: &SchemaRef, reader: &Reader) -> Result<(RecordBatch, Vec<Reject>)> {
    let (mut sound, mut arrays, mut rejects) = (vec![true; batch.num_rows()], Vec::new(), Vec::new());
    for (index, (field, position)) in schema.fields().iter().zip(positions(batch.schema_ref(), schema)?).enumerate() {
        let source =
            position.map_or_else(|| new_null_array(field.data_type(), batch.num_rows()), |at| batch.column(at).clone());
        let mut failures = Vec::new();
        let array = retyped(&source, field, reader, &mut failures)
            .map_err(|error| Error { kind: Kind::Data, ..error }.context(format_args!("column {}", field.name())))?;
        failures.extend(forbidden_nulls(field, &array));
        for (row, why) in failures.into_iter().filter(|(row, _)| std::mem::replace(&mut sound[*row], false)) {
            let value = array_value_to_string(&source, row).ok().filter(|_| source.is_valid(row));
            let place = Place { line: (first + row + 1) as u64, column: index as u64 + 1 };
            let raw = crate::write::json_rows(&[batch.slice(row, 1)])?;
            let raw = String::from_utf8_lossy(&raw[1..raw.len() - 1]).into_owned();
            rejects.push(Reject { raw, error: refusal(field, value.as_deref(), &why).at(place) });
        }
        arrays.push(array);
    }
    rejects.sort_by_key(|reject| reject.error.place.map(|place| place.line));
    Ok((sound_rows(schema, arrays, sound)?, rejects))
}

fn retyped(source: &ArrayRef, field: &Field, reader: &Reader, failures: &mut Vec<Failure>) -> Result<ArrayRef> {
    use DataType::{Float32, Float64, Timestamp};
    let (from, to) = (source.data_type(), field.data_type());
    let is_safe = from == to
        || (from.is_integer() && to.is_integer())
        || (from.is_binary() && to.is_binary())
        || matches!(
            (from, to),
            (Float32, Float64) | (Timestamp(_, Some(_)), Timestamp(..)) | (Timestamp(_, None), Timestamp(_, None))
        );
    if is_safe && let Ok(array) = cast_with_options(source, to, &CastOptions { safe: false, ..Default::default() }) {
        return Ok(array);
    }
    let text = crate::write::as_text(source)?;
    let text = cast(&text, &DataType::Utf8View)?;
    let cells: Vec<Option<&str>> = text.as_string_view().iter().collect();
    let plain = Reader { decimal_separator: reader.decimal_separator.filter(|_| from.is_string()), ..reader.clone() };
    convert(&cells, to, Syntax::Plain, &plain, failures)
}
