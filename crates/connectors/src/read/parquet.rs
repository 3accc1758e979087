//! Parquet files as batches. Only the wanted columns are decoded, a row group on each core, and each
//! must have the rows that the footer says.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::metadata::{FileMetaData, ParquetMetaData};
use parquet::schema::types::SchemaDescriptor;
use tidemill_plan::{Error, Result, parallel};

use super::Reader;
use super::columnar::{BATCH_ROWS, positions};
use super::limits::expands_past;
use super::parquet_types::{self, Leaf};
use crate::Format;
use crate::walk::contains;

/// A footer's schema is a flat list that the crate turns into a tree by recursion, as deep as it says.
const STACK_PER_FOOTER_BYTE: usize = 1024;
const SHALLOW_FOOTER_BYTES: usize = 1024;
const LONGEST_FOOTER: usize = 16 << 20;
const DEEPEST_COLUMN: usize = 128;

fn corrupt(why: impl std::fmt::Display) -> Error {
    super::columnar::corrupt(Format::Parquet, why)
}

/// A file's footer, made ready for the crate's reader.
struct Footer {
    metadata: ArrowReaderMetadata,
    leaves: Vec<Leaf>,
}

impl Footer {
    fn new(found: ParquetMetaData) -> Result<Self, ParquetError> {
        let file = found.file_metadata();
        let leaves = Leaf::all_of(file)?;
        let schema = SchemaDescriptor::new(parquet_types::as_bytes(&file.schema_descr().root_schema_ptr())?);
        // Some writers leave the file's own count at zero, and the crate would then read nothing.
        let rows = found.row_groups().iter().fold(0, |rows: i64, group| rows.saturating_add(group.num_rows()));
        let file = FileMetaData::new(
            file.version(),
            rows.max(1),
            file.created_by().map(str::to_owned),
            file.key_value_metadata().cloned(),
            Arc::new(schema),
            None,
        );
        let mended = ParquetMetaData::new(file, found.into_builder().take_row_groups());
        Ok(Self { metadata: with_views(ArrowReaderMetadata::try_new(Arc::new(mended), Default::default())?), leaves })
    }

    fn schema(&self) -> Result<SchemaRef> {
        let empty = RecordBatch::new_empty(Arc::clone(self.metadata.schema()));
        Ok(parquet_types::decode(empty, &self.leaves)?.schema())
    }
}

fn footer(bytes: &Bytes) -> Result<Footer> {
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
        Footer::new(found).map_err(corrupt)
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

/// As views, a long value that a dictionary repeats is in memory once.
fn with_views(metadata: ArrowReaderMetadata) -> ArrowReaderMetadata {
    let fields = metadata.schema().fields().iter().map(|field| match field.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => Field::clone(field).with_data_type(DataType::Utf8View),
        _ => Field::clone(field),
    });
    let options = ArrowReaderOptions::new().with_schema(Arc::new(Schema::new(fields.collect::<Vec<_>>())));
    ArrowReaderMetadata::try_new(Arc::clone(metadata.metadata()), options).unwrap_or(metadata)
}

/// The file's columns, and its rows in those that feed `schema`.
pub(super) fn read(bytes: Bytes, schema: &SchemaRef, reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let footer = footer(&bytes)?;
    let found = Arc::clone(footer.metadata.schema());
    let wanted = positions(&found, schema)?.into_iter().flatten().collect();
    Ok((found, read_columns(bytes, &footer, wanted, reader)?))
}

/// The file's columns, and its rows in those that hold times.
pub(super) fn read_times(bytes: Bytes, reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let footer = footer(&bytes)?;
    let found = footer.schema()?;
    let has_times =
        |column: &usize| contains(found.field(*column).data_type(), |of| matches!(of, DataType::Timestamp(..)));
    let wanted: Vec<usize> = (0..found.fields().len()).filter(has_times).collect();
    let batches = if wanted.is_empty() { Vec::new() } else { read_columns(bytes, &footer, wanted, reader)? };
    Ok((found, batches))
}

fn read_columns(bytes: Bytes, footer: &Footer, wanted: Vec<usize>, reader: &Reader) -> Result<Vec<RecordBatch>> {
    let metadata = &footer.metadata;
    let mask = ProjectionMask::roots(metadata.parquet_schema(), wanted);
    let included = footer.leaves.iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
    let leaves: Vec<Leaf> = included.map(|(_, leaf)| leaf.clone()).collect();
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
        let mut batches = Vec::new();
        let mut rows = 0;
        for batch in builder.build().map_err(corrupt)? {
            let batch = batch.map_err(corrupt)?;
            reader.budget.spend(batch.columns().iter().map(super::ipc::own_bytes).sum())?;
            rows += batch.num_rows() as i64;
            batches.push(parquet_types::decode(batch, &leaves).map_err(corrupt)?);
        }
        let promised = metadata.metadata().row_group(group).num_rows();
        if rows != promised {
            return Err(corrupt(format_args!(
                "row group {} has {rows} rows, and the footer says {promised}",
                group + 1
            )));
        }
        Ok(batches)
    })?;
    Ok(groups.concat())
}
