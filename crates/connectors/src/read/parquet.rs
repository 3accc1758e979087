//! Parquet files as batches. Only the wanted columns are decoded, a row group on each core.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use tidemill_plan::{Error, Result, parallel};

use super::Reader;
use super::columnar::{BATCH_ROWS, positions};
use super::limits::expands_past;
use crate::Format;

/// A footer's schema is a flat list that the crate turns into a tree by recursion, as deep as it says.
const STACK_PER_FOOTER_BYTE: usize = 1024;
const SHALLOW_FOOTER_BYTES: usize = 1024;
const LONGEST_FOOTER: usize = 16 << 20;
const DEEPEST_COLUMN: usize = 128;

fn corrupt(why: impl std::fmt::Display) -> Error {
    super::columnar::corrupt(Format::Parquet, why)
}

fn metadata(bytes: &Bytes) -> Result<ArrowReaderMetadata> {
    let load = || {
        let found = parquet::file::metadata::ParquetMetaDataReader::new().parse_and_finish(bytes).map_err(corrupt)?;
        let mut open = vec![(found.file_metadata().schema(), 0)];
        while let Some((node, depth)) = open.pop() {
            if depth > DEEPEST_COLUMN {
                return Err(corrupt(format_args!("its columns are nested more than {DEEPEST_COLUMN} deep")));
            }
            let children = if node.is_group() { node.get_fields() } else { &[] };
            open.extend(children.iter().map(|child| (child.as_ref(), depth + 1)));
        }
        ArrowReaderMetadata::try_new(Arc::new(found), Default::default()).map_err(corrupt)
    };
    let footer = bytes.strip_suffix(b"PAR1").and_then(<[u8]>::last_chunk).map(|length| u32::from_le_bytes(*length));
    match footer.map_or(0, |length| length as usize).min(bytes.len()) {
        0..=SHALLOW_FOOTER_BYTES => load(),
        length @ ..=LONGEST_FOOTER => std::thread::scope(|scope| {
            let thread =
                std::thread::Builder::new().stack_size((2 << 20) + (length * STACK_PER_FOOTER_BYTE).min(4 << 30));
            thread.spawn_scoped(scope, load)?.join().unwrap_or_else(|_| Err(corrupt("its footer is corrupt")))
        }),
        _ => Err(corrupt(format_args!("its footer is longer than {} MB", LONGEST_FOOTER >> 20))),
    }
}

pub(super) fn schema(bytes: &Bytes) -> Result<SchemaRef> {
    Ok(Arc::clone(metadata(bytes)?.schema()))
}

/// As views, a long value that a dictionary repeats is in memory once.
fn with_views(metadata: ArrowReaderMetadata) -> ArrowReaderMetadata {
    let fields = metadata.schema().fields().iter().map(|field| match field.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => Field::clone(field).with_data_type(DataType::Utf8View),
        _ => Field::clone(field),
    });
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields.collect::<Vec<_>>())));
    ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options).unwrap_or(metadata)
}

pub(super) fn read(bytes: Bytes, schema: &SchemaRef, reader: &Reader) -> Result<Vec<RecordBatch>> {
    let metadata = with_views(metadata(&bytes)?);
    let wanted = positions(metadata.schema(), schema)?.into_iter().flatten();
    let mask = ProjectionMask::roots(metadata.parquet_schema(), wanted);
    let columns = metadata.metadata().row_groups().iter().flat_map(|group| group.columns().iter().enumerate());
    let sizes = columns
        .filter(|(leaf, _)| mask.leaf_included(*leaf))
        .map(|(_, column)| column.uncompressed_size().unsigned_abs().max(column.num_values().unsigned_abs()));
    if sizes.fold(0, u64::saturating_add) > reader.limit {
        return Err(expands_past(reader.limit));
    }
    let groups = parallel::map((0..metadata.metadata().num_row_groups()).collect(), |group| {
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(bytes.clone(), metadata.clone());
        let builder = builder.with_row_groups(vec![group]).with_projection(mask.clone()).with_batch_size(BATCH_ROWS);
        let keep = |batch: Result<RecordBatch, _>| {
            let batch = batch.map_err(corrupt)?;
            reader.budget.spend(batch.columns().iter().map(super::ipc::own_bytes).sum()).map(|()| batch)
        };
        builder.build().map_err(corrupt)?.map(keep).collect::<Result<Vec<_>>>()
    })?;
    Ok(groups.concat())
}
