//! Avro container files, in deflate, which every reader must know.
//! A value that Avro has no type for is written as text.

use std::io::Write;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use arrow_avro::compression::CompressionCodec;
use arrow_avro::writer::format::AvroOcfFormat;
use arrow_avro::writer::{AvroWriter, WriterBuilder};
use tidemill_common::{Error, Kind, Result};

use super::encoder::{Counted, Encoder};
use super::values::{map_batch, map_schema};

fn portable(data_type: &DataType) -> Option<DataType> {
    use DataType as T;
    Some(match data_type {
        T::Int8 | T::Int16 | T::UInt8 | T::UInt16 => T::Int32,
        T::UInt32 | T::UInt64 => T::Int64,
        T::Timestamp(..) => T::Timestamp(TimeUnit::Microsecond, Some("+00:00".into())),
        T::Time32(_) | T::Time64(_) => T::Time64(TimeUnit::Microsecond),
        T::Date64 => T::Date32,
        T::BinaryView | T::LargeBinary => T::Binary,
        T::Utf8View | T::LargeUtf8 | T::Null | T::Duration(_) | T::Interval(_) | T::Union(..) => T::Utf8,
        _ => return None,
    })
}

fn failed(error: impl std::fmt::Display) -> Error {
    Kind::Execution.error(format!("cannot write Avro: {error}"))
}

/// The crate keeps its output to itself, so it writes to memory that is emptied after each block.
#[derive(Clone, Default)]
struct SharedBuffer(std::sync::Arc<parking_lot::Mutex<Vec<u8>>>);

impl Write for SharedBuffer {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub(super) struct AvroEncoder<W> {
    writer: AvroWriter<SharedBuffer>,
    block: SharedBuffer,
    out: Counted<W>,
}

impl<W: Write> AvroEncoder<W> {
    pub fn new(schema: &SchemaRef, out: W) -> Result<Self> {
        let builder = WriterBuilder::new(map_schema(schema, portable).as_ref().clone());
        let block = SharedBuffer::default();
        let writer = builder.with_compression(Some(CompressionCodec::Deflate)).build::<_, AvroOcfFormat>(block.clone());
        let mut encoder = Self { writer: writer.map_err(failed)?, block, out: Counted(out, 0) };
        encoder.drain()?;
        Ok(encoder)
    }

    fn drain(&mut self) -> Result<()> {
        Ok(self.out.write_all(&std::mem::take(&mut *self.block.0.lock()))?)
    }
}

impl<W: Write + Send> Encoder<W> for AvroEncoder<W> {
    fn write(&mut self, batches: &[RecordBatch]) -> Result<()> {
        for batch in batches {
            self.writer.write(&map_batch(batch, portable)?).map_err(failed)?;
            self.drain()?;
        }
        Ok(())
    }

    fn size(&self) -> u64 {
        self.out.1
    }

    fn finish(self: Box<Self>) -> Result<W> {
        Ok(self.out.0)
    }
}
