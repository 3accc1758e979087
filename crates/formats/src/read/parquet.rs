//! Parquet files as batches. Only the wanted columns are decoded, a row group on each core, and each
//! must have the rows that the footer says.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use bytes::Bytes;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, FileMetaData, ParquetMetaData};
use parquet::file::reader::{ChunkReader, Length};
use parquet::schema::types::SchemaDescriptor;
use tidemill_common::{Error, Result, parallel};

use super::binary::{BATCH_ROWS, positions};
use super::byte_range::Fetch;
use super::limits::expands_past;
use super::parquet_types::{self, Leaf};
use super::reader::Reader;
use crate::Format;
use crate::walk::contains;

/// A footer's schema is a flat list that the crate turns into a tree by recursion, as deep as it says.
const STACK_PER_FOOTER_BYTE: usize = 1024;
const SHALLOW_FOOTER_BYTES: usize = 1024;
const LONGEST_FOOTER: usize = 16 << 20;
const DEEPEST_COLUMN: usize = 128;
/// After the footer come its length and the magic word.
const TRAILER_BYTES: u64 = 8;
/// About what a value takes in memory, however well it is packed in the file.
const VALUE_BYTES: u64 = 8;

fn corrupt(why: impl std::fmt::Display) -> Error {
    super::binary::corrupt(Format::Parquet, why)
}

/// A file's footer, made ready for the crate's reader.
pub(super) struct Footer {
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

    /// About how many bytes its rows take in memory.
    pub fn decoded_size(&self) -> u64 {
        let columns = self.metadata.metadata().row_groups().iter().flat_map(|group| group.columns());
        let size = |column: &ColumnChunkMetaData| {
            column
                .uncompressed_size()
                .unsigned_abs()
                .max(column.num_values().unsigned_abs().saturating_mul(VALUE_BYTES))
        };
        columns.map(size).fold(0, u64::saturating_add)
    }

    /// Itself, and where the row groups that have rows are in a file of `size` bytes.
    pub fn with_groups(self, size: u64) -> Result<(Self, Vec<Group>)> {
        let mut groups = Vec::new();
        let mut rows_before = 0;
        for (number, group) in self.metadata.metadata().row_groups().iter().enumerate() {
            if group.num_rows() == 0 {
                continue;
            }
            let ranges = || group.columns().iter().map(ColumnChunkMetaData::byte_range);
            let start = ranges().map(|(start, _)| start).min().unwrap_or(0);
            let end = ranges().map(|(start, length)| start.saturating_add(length)).max().unwrap_or(0);
            if start >= size || end > size {
                return Err(corrupt(format_args!("row group {} lies past its end", number + 1)));
            }
            groups.push(Group { number, bytes: start..end, rows_before });
            rows_before = group.num_rows().unsigned_abs().saturating_add(rows_before);
        }
        Ok((self, groups))
    }

    /// The file's columns, and in those that feed `schema` the rows of `group`, whose bytes are given.
    pub fn read_group(
        &self,
        group: &Group,
        bytes: Bytes,
        schema: &SchemaRef,
        reader: &Reader,
    ) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let part = FilePart { start: group.bytes.start, bytes };
        self.read(&part, group.number..group.number + 1, schema, reader)
    }

    fn read(
        &self,
        part: &FilePart,
        groups: Range<usize>,
        schema: &SchemaRef,
        reader: &Reader,
    ) -> Result<(SchemaRef, Vec<RecordBatch>)> {
        let found = Arc::clone(self.metadata.schema());
        let wanted = positions(&found, schema)?.into_iter().flatten().collect();
        Ok((found, read_columns(part, self, groups, wanted, reader)?))
    }

    fn all_groups(&self) -> Range<usize> {
        0..self.metadata.metadata().num_row_groups()
    }
}

pub(super) struct Group {
    pub number: usize,
    pub bytes: Range<u64>,
    pub rows_before: u64,
}

/// The bytes of a file from `start` on.
#[derive(Clone)]
struct FilePart {
    start: u64,
    bytes: Bytes,
}

impl FilePart {
    fn offset(&self, in_file: u64) -> Result<u64, ParquetError> {
        in_file.checked_sub(self.start).ok_or_else(|| ParquetError::EOF("a page lies outside its row group".into()))
    }
}

impl Length for FilePart {
    fn len(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

impl ChunkReader for FilePart {
    type T = bytes::buf::Reader<Bytes>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        self.bytes.get_read(self.offset(start)?)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        self.bytes.get_bytes(self.offset(start)?, length)
    }
}

/// The end of a file, with all of its footer unless that is too long.
pub(super) fn tail(fetch: &Fetch<'_>, size: u64) -> Result<Bytes> {
    let last = fetch(size.saturating_sub(TRAILER_BYTES)..size)?;
    let length = last.first_chunk().map_or(0, |length| u32::from_le_bytes(*length)).min(LONGEST_FOOTER as u32 + 1);
    fetch(size.saturating_sub(TRAILER_BYTES + u64::from(length))..size)
}

pub(super) fn footer(bytes: &Bytes) -> Result<Footer> {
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
    footer.read(&FilePart { start: 0, bytes }, footer.all_groups(), schema, reader)
}

/// The file's columns, and its rows in those that hold times.
pub(super) fn read_times(bytes: Bytes, reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let footer = footer(&bytes)?;
    let found = footer.schema()?;
    let has_times =
        |column: &usize| contains(found.field(*column).data_type(), |of| matches!(of, DataType::Timestamp(..)));
    let wanted: Vec<usize> = (0..found.fields().len()).filter(has_times).collect();
    if wanted.is_empty() {
        return Ok((found, Vec::new()));
    }
    Ok((found, read_columns(&FilePart { start: 0, bytes }, &footer, footer.all_groups(), wanted, reader)?))
}

fn read_columns(
    part: &FilePart,
    footer: &Footer,
    groups: Range<usize>,
    wanted: Vec<usize>,
    reader: &Reader,
) -> Result<Vec<RecordBatch>> {
    let metadata = &footer.metadata;
    let mask = ProjectionMask::roots(metadata.parquet_schema(), wanted);
    let included = footer.leaves.iter().enumerate().filter(|(leaf, _)| mask.leaf_included(*leaf));
    let leaves: Vec<Leaf> = included.map(|(_, leaf)| leaf.clone()).collect();
    let columns =
        metadata.metadata().row_groups()[groups.clone()].iter().flat_map(|group| group.columns().iter().enumerate());
    let sizes = columns
        .filter(|(leaf, _)| mask.leaf_included(*leaf))
        .map(|(_, column)| column.uncompressed_size().unsigned_abs().max(column.num_values().unsigned_abs()));
    if sizes.fold(0, u64::saturating_add) > reader.limit {
        return Err(expands_past(reader.limit));
    }
    let groups = parallel::map(groups.collect(), |group| {
        let builder = ParquetRecordBatchReaderBuilder::new_with_metadata(part.clone(), metadata.clone());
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
