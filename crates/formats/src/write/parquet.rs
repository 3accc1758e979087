//! Parquet output, with the columns encoded in parallel, in types that Spark and DuckDB read.

use std::io::Write;

use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, SchemaRef, TimeUnit};
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnWriter, ArrowRowGroupWriterFactory, ArrowWriterOptions, compute_leaves};
use parquet::basic::{Compression, Encoding};
use parquet::errors::ParquetError;
use parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::ColumnPath;
use tidemill_common::held_rows::HeldRows;
use tidemill_common::{Error, Kind, Options, Result, parallel};

use super::encoder::Encoder;
use super::values::{map_array, map_batch, map_schema};

const GROUP_ROWS: usize = 1 << 20;
const GROUP_BYTES: usize = 64 << 20;
const NUMBER_DICTIONARY_BYTES: usize = 32 << 10;
const PARALLEL_ROWS: usize = 8192;
/// A column's writer takes much memory however few rows it has, so a row group is opened only for this many rows or
/// bytes. Until then the rows are held as they are.
const HELD_ROWS: usize = 4096;
const HELD_BYTES: usize = 1 << 20;
/// The footer stays in memory, and has an entry for each column of each row group. A file holds at most 32,768 groups.
const MOST_GROUPS: usize = 1000;

#[derive(Clone, Copy, Debug)]
pub(super) struct ParquetSettings {
    compression: Compression,
    /// Whether integers and times are written as `DELTA_BINARY_PACKED`, which Spark reads only from 3.3 on.
    packs_deltas: bool,
}

impl Default for ParquetSettings {
    fn default() -> Self {
        Self { compression: Compression::SNAPPY, packs_deltas: false }
    }
}

impl ParquetSettings {
    pub fn new(options: &Options) -> Result<Self> {
        let codecs = [
            ("snappy", Compression::SNAPPY),
            ("zstd", Compression::ZSTD(Default::default())),
            ("gzip", Compression::GZIP(Default::default())),
            ("none", Compression::UNCOMPRESSED),
        ];
        let compression = options.choice("compression", &codecs)?.unwrap_or(Compression::SNAPPY);
        let packs_deltas = options.choice("integer_encoding", &[("plain", false), ("delta", true)])? == Some(true);
        Ok(Self { compression, packs_deltas })
    }
}

fn portable(data_type: &DataType) -> Option<DataType> {
    Some(match data_type {
        DataType::Timestamp(_, zone) => DataType::Timestamp(TimeUnit::Microsecond, zone.clone()),
        DataType::Time32(_) | DataType::Time64(_) => DataType::Time64(TimeUnit::Microsecond),
        DataType::Date64 => DataType::Date32,
        DataType::Null | DataType::Duration(_) | DataType::Interval(_) | DataType::Union(..) => DataType::Utf8,
        _ => return None,
    })
}

fn encoded(properties: WriterPropertiesBuilder, field: &Field, packs_deltas: bool) -> WriterPropertiesBuilder {
    let column = ColumnPath::from(field.name().as_str());
    match field.data_type() {
        // Packed differences need no hashing, and leave little to compress.
        whole if packs_deltas && (whole.is_integer() || whole.is_temporal()) => properties
            .set_column_dictionary_enabled(column.clone(), false)
            .set_column_encoding(column, Encoding::DELTA_BINARY_PACKED),
        // A dictionary of many numbers saves little, so it is given up early.
        number if number.is_primitive() => {
            properties.set_column_dictionary_page_size_limit(column, NUMBER_DICTIONARY_BYTES)
        }
        _ => properties,
    }
}

fn threads_for(rows: usize) -> usize {
    if rows < PARALLEL_ROWS { 1 } else { usize::MAX }
}

fn failed(error: ParquetError) -> Error {
    match error {
        ParquetError::External(inner) => match inner.downcast::<std::io::Error>() {
            Ok(error) => (*error).into(),
            Err(other) => Kind::Execution.error(other.to_string()),
        },
        other => Kind::Execution.error(other.to_string()),
    }
}

pub(super) struct ParquetEncoder<W: Write + Send> {
    schema: SchemaRef,
    file: SerializedFileWriter<W>,
    factory: ArrowRowGroupWriterFactory,
    /// For each column of the open row group, the writers of its leaves.
    group: Vec<Vec<ArrowColumnWriter>>,
    group_rows: usize,
    /// The rows that have come while no row group is open, in the types of the file.
    held: HeldRows,
    /// About what they would add to the file.
    held_size: usize,
}

/// About the size of a batch's values, without the buffers that it only has a view or a slice of.
fn value_bytes(batch: &RecordBatch) -> usize {
    let mut bytes = 0;
    for column in batch.columns() {
        bytes += match column.as_string_view_opt() {
            Some(texts) => texts.lengths().map(|length| size_of::<u32>() + length as usize).sum(),
            None => column.to_data().get_slice_memory_size().unwrap_or(0),
        };
    }
    bytes
}

impl<W: Write + Send> ParquetEncoder<W> {
    pub fn new(schema: &SchemaRef, settings: ParquetSettings, out: W) -> Result<Self> {
        let schema = map_schema(schema, portable);
        let mut properties = WriterProperties::builder()
            .set_compression(settings.compression)
            .set_statistics_enabled(EnabledStatistics::Chunk);
        for field in schema.fields() {
            properties = encoded(properties, field, settings.packs_deltas);
        }
        // Arrow's own schema would make other readers give string views, which many cannot use.
        let options = ArrowWriterOptions::new().with_properties(properties.build()).with_skip_arrow_metadata(true);
        let writer = ArrowWriter::try_new_with_options(out, schema.clone(), options).map_err(failed)?;
        let (file, factory) = writer.into_serialized_writer().map_err(failed)?;
        Ok(Self { schema, file, factory, group: Vec::new(), group_rows: 0, held: HeldRows::default(), held_size: 0 })
    }

    fn open_group(&mut self) -> Result<()> {
        let leaves = self.factory.create_column_writers(self.file.flushed_row_groups().len()).map_err(failed)?;
        self.group.resize_with(self.schema.fields().len(), Vec::new);
        for (leaf, writer) in leaves.into_iter().enumerate() {
            self.group[self.file.schema_descr().get_column_root_idx(leaf)].push(writer);
        }
        Ok(())
    }

    fn close_group(&mut self) -> Result<()> {
        let leaves = std::mem::take(&mut self.group).into_iter().flatten().collect();
        let rows = std::mem::take(&mut self.group_rows);
        if rows == 0 {
            return Ok(());
        }
        let close = |leaf: ArrowColumnWriter| leaf.close().map_err(failed);
        let chunks = parallel::map_on(threads_for(rows), leaves, close)?;
        let mut group = self.file.next_row_group().map_err(failed)?;
        for chunk in chunks {
            chunk.append_to_row_group(&mut group).map_err(failed)?;
        }
        group.close().map(drop).map_err(failed)
    }

    fn buffered(&self) -> usize {
        self.group.iter().flatten().map(ArrowColumnWriter::get_estimated_total_bytes).sum()
    }

    fn encode_held(&mut self) -> Result<()> {
        self.held_size = 0;
        let held = std::mem::take(&mut self.held);
        self.encode(&held.into_batches())
    }

    fn encode(&mut self, batches: &[RecordBatch]) -> Result<()> {
        for batches in batches.chunks(32) {
            if self.group.is_empty() {
                self.open_group()?;
            }
            let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
            let encode = |(index, writers): (usize, &mut Vec<ArrowColumnWriter>)| -> Result<()> {
                for batch in batches {
                    let leaves = compute_leaves(self.schema.field(index), &map_array(batch.column(index), portable)?)
                        .map_err(failed)?;
                    writers
                        .iter_mut()
                        .zip(&leaves)
                        .try_for_each(|(writer, leaf)| writer.write(leaf))
                        .map_err(failed)?;
                }
                Ok(())
            };
            parallel::map_on(threads_for(rows), self.group.iter_mut().enumerate().collect(), encode)?;
            self.group_rows += rows;
            if self.group_rows >= GROUP_ROWS || self.buffered() >= GROUP_BYTES {
                self.close_group()?;
            }
        }
        Ok(())
    }
}

impl<W: Write + Send> Encoder<W> for ParquetEncoder<W> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if !self.group.is_empty() || self.held.rows() + rows >= HELD_ROWS {
            self.encode_held()?;
            return self.encode(batches);
        }
        for batch in batches {
            // Converting now fails the write that brought a bad value, and not a later one.
            let batch = map_batch(batch, portable)?;
            self.held_size += value_bytes(&batch);
            self.held.add(batch)?;
        }
        if self.held.bytes() >= HELD_BYTES { self.encode_held() } else { Ok(()) }
    }

    fn size(&self) -> u64 {
        (self.file.bytes_written() + self.buffered() + self.held_size) as u64
    }

    fn buffered_bytes(&self) -> usize {
        self.held.bytes() + self.group.iter().flatten().map(ArrowColumnWriter::memory_size).sum::<usize>()
    }

    fn write_buffered(&mut self) -> Result<()> {
        self.encode_held()?;
        self.close_group()
    }

    fn is_full(&self) -> bool {
        self.file.flushed_row_groups().len() >= MOST_GROUPS
    }

    fn finish(mut self: Box<Self>) -> Result<W> {
        self.write_buffered()?;
        self.file.into_inner().map_err(failed)
    }
}
