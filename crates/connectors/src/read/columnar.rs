//! Parquet, Arrow and Avro. Columns are matched by name. One of another type goes through the same
//! checks as text, so it converts exactly or its rows are rejected.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, new_null_array};
use arrow::compute::{CastOptions, cast, cast_with_options};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::util::display::array_value_to_string;
use bytes::Bytes;
use tidemill_plan::{Error, Kind, Place, Result, parallel};

use super::cells::{FLAW_BYTES, Failure, Syntax, convert, forbidden_nulls, refusal, sound_rows};
use super::matcher::Matcher;
use super::{Decoded, Reader, Reject, avro, ipc, parquet};
use crate::Format;

pub(super) const BATCH_ROWS: usize = 16_384;

pub(super) fn corrupt(format: Format, why: impl std::fmt::Display) -> Error {
    Kind::Data.error(format!("the {} data cannot be read: {why}", format.extension()))
}

/// The crates for these formats can panic on a corrupt file.
fn guarded<T>(format: Format, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(corrupt(format, "it is corrupt")))
}

pub(super) fn schema(format: Format, bytes: Bytes, reader: &Reader) -> Result<SchemaRef> {
    guarded(format, || match format {
        Format::Parquet => parquet::schema(&bytes),
        Format::Avro => avro::read(&bytes, reader).map(|(schema, _)| schema),
        _ => ipc::read(bytes, reader).map(|(schema, _)| schema),
    })
}

pub(super) fn read(format: Format, bytes: Bytes, schema: &SchemaRef, reader: &Reader) -> Result<Decoded> {
    guarded(format, || {
        let batches = match format {
            Format::Parquet => parquet::read(bytes, schema, reader)?,
            Format::Avro => avro::read(&bytes, reader)?.1,
            _ => ipc::read(bytes, reader)?.1,
        };
        let rows = batches.iter().fold(0, |rows: usize, batch| rows.saturating_add(batch.num_rows()));
        let reader = reader.for_one_input();
        if !reader.budget.has_room(rows / 4, schema.fields().len()) {
            return Err(reader.budget.exceeded());
        }
        let parts = |batch: &RecordBatch| {
            let firsts = (0..batch.num_rows()).step_by(BATCH_ROWS);
            firsts.map(|first| batch.slice(first, BATCH_ROWS.min(batch.num_rows() - first))).collect::<Vec<_>>()
        };
        adapt_all(&batches.iter().flat_map(parts).collect::<Vec<_>>(), schema, &reader)
    })
}

pub(super) fn adapt_all(batches: &[RecordBatch], schema: &SchemaRef, reader: &Reader) -> Result<Decoded> {
    let firsts = batches.iter().scan(0, |next, batch| Some(std::mem::replace(next, *next + batch.num_rows())));
    let adapted =
        parallel::map(batches.iter().zip(firsts).collect(), |(batch, first)| adapt(batch, first, schema, reader))?;
    let (batches, rejects): (Vec<RecordBatch>, Vec<_>) = adapted.into_iter().unzip();
    Ok(Decoded {
        batches: batches.into_iter().filter(|batch| batch.num_rows() > 0).collect(),
        rejects: rejects.concat(),
    })
}

/// For each column of the stream, the one in `found` that feeds it.
pub(super) fn positions(found: &Schema, schema: &Schema) -> Result<Vec<Option<usize>>> {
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

pub(super) fn adapt(
    batch: &RecordBatch,
    first: usize,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<(RecordBatch, Vec<Reject>)> {
    let (mut sound, mut arrays, mut rejects) = (vec![true; batch.num_rows()], Vec::new(), Vec::new());
    for (index, (field, position)) in schema.fields().iter().zip(positions(batch.schema_ref(), schema)?).enumerate() {
        let source =
            position.map_or_else(|| new_null_array(field.data_type(), batch.num_rows()), |at| batch.column(at).clone());
        let mut failures = Vec::new();
        let array = retyped(&source, field, reader, &mut failures)
            .map_err(|error| Error { kind: Kind::Data, ..error }.context(format_args!("column {}", field.name())))?;
        failures.extend(forbidden_nulls(field, &array));
        for (row, why) in failures.into_iter().filter(|(row, _)| std::mem::replace(&mut sound[*row], false)) {
            if reader.is_strict
                && rejects
                    .iter()
                    .any(|earlier: &Reject| earlier.error.place.is_some_and(|at| at.line <= (first + row) as u64))
            {
                continue;
            }
            let value = array_value_to_string(&source, row).ok().filter(|_| source.is_valid(row));
            let place = Place { line: (first + row + 1) as u64, column: index as u64 + 1 };
            let raw = crate::write::json_rows(&[batch.slice(row, 1)])?;
            let raw = String::from_utf8_lossy(&raw[1..raw.len() - 1]).into_owned();
            reader.budget.spend(FLAW_BYTES + raw.len())?;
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
        || (from.is_string() && to.is_string())
        || (from.is_binary() && to.is_binary())
        || matches!(
            (from, to),
            (Float32, Float64) | (Timestamp(_, Some(_)), Timestamp(..)) | (Timestamp(_, None), Timestamp(_, None))
        );
    if is_safe && let Ok(array) = cast_with_options(source, to, &CastOptions { safe: false, ..Default::default() }) {
        return Ok(array);
    }
    // Writers that know no strings, and Kafka's connectors, store text as bytes.
    let unwrapped = match from {
        DataType::Dictionary(_, values) if values.is_string() => Some(cast(source, &DataType::Utf8View)?),
        bytes if bytes.is_binary() && !to.is_binary() => Some(cast(source, &DataType::Utf8View)?),
        _ => None,
    };
    if let Some(text) = unwrapped {
        let invalid =
            text.logical_nulls().into_iter().flat_map(|nulls| (!nulls.inner()).set_indices().collect::<Vec<_>>());
        let before = source.logical_nulls();
        let invalid = invalid.filter(|row| before.as_ref().is_none_or(|nulls| nulls.is_valid(*row)));
        failures.extend(invalid.map(|row| (row, "not UTF-8 text".into())));
        return retyped(&text, field, reader, failures);
    }
    let text = crate::write::as_text(source)?;
    let text = cast(&text, &DataType::Utf8View)?;
    let cells: Vec<Option<&str>> = text.as_string_view().iter().collect();
    let plain = Reader {
        decimal_separator: if from.is_string() { reader.decimal_separator } else { Some('.') },
        ..reader.clone()
    };
    convert(&cells, to, Syntax::Plain, &plain, failures)
}
