//! Parquet, Arrow and Avro. Columns are matched by name, and a row with a value that does not fit its
//! column is rejected.

use std::panic::{AssertUnwindSafe, catch_unwind};

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::datatypes::{Schema, SchemaRef};
use bytes::Bytes;
use tidemill_common::{Error, Kind, Place, Result, parallel};

use super::binary::{BATCH_ROWS, corrupt, positions};
use super::byte_range::{Fetch, Section};
use super::cells::{FLAW_BYTES, cell_error, forbidden_nulls, valid_rows};
use super::decoded::{Decoded, Reject};
use super::limits::expands_past;
use super::reader::Reader;
use super::retype::retype;
use super::{avro, ipc, parquet};
use crate::Format;

/// The crates for these formats can panic on a corrupt file.
fn guarded<T>(format: Format, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(corrupt(format, "it is corrupt")))
}

/// The file's columns, and its rows in at least those columns that hold times.
pub(super) fn sample(format: Format, bytes: Bytes, reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    guarded(format, || match format {
        Format::Parquet => parquet::read_times(bytes, reader),
        Format::Avro => avro::read(&bytes, reader),
        _ => ipc::read(bytes, reader),
    })
}

pub(super) fn read(format: Format, bytes: Bytes, schema: &SchemaRef, reader: &Reader) -> Result<Decoded> {
    guarded(format, || {
        let (found, batches) = match format {
            Format::Parquet => parquet::read(bytes, schema, reader)?,
            Format::Avro => avro::read(&bytes, reader)?,
            _ => ipc::read(bytes, reader)?,
        };
        adapt_input(&found, &batches, schema, reader)
    })
}

/// The rows of one input, which has the columns `found`, in the stream's columns.
fn adapt_input(found: &Schema, batches: &[RecordBatch], schema: &SchemaRef, reader: &Reader) -> Result<Decoded> {
    let rows = batches.iter().fold(0, |rows: usize, batch| rows.saturating_add(batch.num_rows()));
    let reader = reader.for_one_input();
    if !reader.budget.allows(rows / 4, schema.fields().len()) {
        return Err(reader.budget.exceeded());
    }
    let parts = |batch: &RecordBatch| {
        let firsts = (0..batch.num_rows()).step_by(BATCH_ROWS);
        firsts.map(|first| batch.slice(first, BATCH_ROWS.min(batch.num_rows() - first))).collect::<Vec<_>>()
    };
    let decoded = adapt_all(&batches.iter().flat_map(parts).collect::<Vec<_>>(), schema, &reader)?;
    let field_names = || found.fields().iter().map(|field| field.name().clone()).collect();
    reader.drift.observe(schema, &decoded.batches, &field_names);
    Ok(decoded)
}

/// About how large the rows of a Parquet file are in memory, if its footer can be read.
pub(super) fn decoded_size(fetch: &Fetch<'_>, size: u64) -> Option<u64> {
    let tail = parquet::tail(fetch, size).ok()?;
    guarded(Format::Parquet, || Ok(parquet::footer(&tail)?.decoded_size())).ok()
}

/// The rows of the row groups that start in `section` of a Parquet file. A group that cannot be read is
/// rejected alone, and a footer that cannot be read is rejected in the first section.
pub(super) fn read_row_groups(
    fetch: &Fetch<'_>,
    size: u64,
    section: Section,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<Decoded> {
    let tail = parquet::tail(fetch, size)?;
    let mut decoded = Decoded::default();
    let (footer, groups) = match guarded(Format::Parquet, || parquet::footer(&tail)?.with_groups(size)) {
        Ok(found) => found,
        Err(_) if section.start > 0 => return Ok(decoded),
        Err(error) => {
            decoded.add(Err(error), 0);
            return Ok(decoded);
        }
    };
    let groups = groups.into_iter().filter(|group| (section.start..section.end()).contains(&group.bytes.start));
    let parts = parallel::map(groups.collect(), |group| {
        let in_group = |error: Error| error.context(format_args!("row group {}", group.number + 1));
        if group.bytes.end - group.bytes.start > reader.limit {
            return Ok((Err(in_group(expands_past(reader.limit))), group.rows_before));
        }
        let bytes = fetch(group.bytes.clone())?;
        let part = guarded(Format::Parquet, || {
            let (found, batches) = footer.read_group(&group, bytes, schema, &reader.for_one_input())?;
            adapt_input(&found, &batches, schema, reader)
        });
        Ok((part.map_err(in_group), group.rows_before))
    })?;
    for (part, rows_before) in parts {
        decoded.add(part, rows_before);
    }
    Ok(decoded)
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

pub(super) fn adapt(
    batch: &RecordBatch,
    first: usize,
    schema: &SchemaRef,
    reader: &Reader,
) -> Result<(RecordBatch, Vec<Reject>)> {
    let mut is_valid_row = vec![true; batch.num_rows()];
    let mut arrays = Vec::new();
    let mut rejects = Vec::new();
    for (index, (field, position)) in schema.fields().iter().zip(positions(batch.schema_ref(), schema)?).enumerate() {
        let (array, mut failures) =
            match position {
                Some(at) => retype(batch.column(at), batch.schema_ref().field(at), field.data_type(), reader).map_err(
                    |error| Error { kind: Kind::Data, ..error }.context(format_args!("column {}", field.name())),
                )?,
                None => (new_null_array(field.data_type(), batch.num_rows()), Vec::new()),
            };
        let array = reader.defaults.fill(index, array, &mut failures)?;
        failures.extend(forbidden_nulls(field, &array));
        for (row, why) in failures {
            // A row is rejected once, for its first failure.
            if !is_valid_row[row] {
                continue;
            }
            is_valid_row[row] = false;

            if reader.is_strict
                && rejects
                    .iter()
                    .any(|earlier: &Reject| earlier.error.place.is_some_and(|at| at.line <= (first + row) as u64))
            {
                continue;
            }
            let value = position.and_then(|at| text_of(batch.column(at), row));
            let place = Place { line: (first + row + 1) as u64, column: index as u64 + 1 };
            let raw = crate::write::json_rows(&[batch.slice(row, 1)])?;
            let raw = String::from_utf8_lossy(&raw[1..raw.len() - 1]).into_owned();
            reader.budget.spend(FLAW_BYTES + raw.len())?;
            rejects.push(Reject {
                raw,
                error: cell_error(field, value.as_deref(), &why).at(place),
                is_abridged: false,
            });
        }
        arrays.push(array);
    }
    rejects.sort_by_key(|reject| reject.error.place.map(|place| place.line));
    Ok((valid_rows(schema, arrays, is_valid_row)?, rejects))
}

fn text_of(column: &ArrayRef, row: usize) -> Option<String> {
    let texts = crate::write::strings(&column.slice(row, 1)).ok()?;
    texts.iter().next()?.map(str::to_owned)
}
