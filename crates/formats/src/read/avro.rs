//! Avro container files as batches. The crate stops in silence at a block that is cut short, and
//! never stops at one whose count is too low. So it gets only blocks that were decompressed here,
//! within the limit, and that hold exactly the records that they claim.

use std::collections::HashMap;
use std::io::Read;
use std::rc::Rc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use arrow_avro::compression::CompressionCodec as Codec;
use arrow_avro::reader::{ReaderBuilder, read_header_info};
use serde_json::Value;
use tidemill_common::{Error, Kind, Result};

use super::binary::BATCH_ROWS;
use super::compression::expand;
use super::limits::{MOST_FIELDS, expands_past};
use super::reader::Reader;
use crate::Format;

pub(super) const SYNC_BYTES: usize = 16;
const DEEPEST_TYPE: usize = 128;

fn corrupt(why: impl std::fmt::Display) -> Error {
    super::binary::corrupt(Format::Avro, why)
}

/// How a value is laid out.
enum AvroShape {
    Fixed(usize),
    Number,
    Bytes,
    Record(Vec<MeasuredShape>),
    Union(Vec<MeasuredShape>),
    Array(MeasuredShape),
}

/// A shape, with how many parts and levels it has once its named types are written out.
#[derive(Clone)]
struct MeasuredShape(Rc<AvroShape>, usize, usize);

/// `None` also for a type that contains itself, which has no form as columns.
fn shape(schema: &Value, named: &mut HashMap<String, MeasuredShape>) -> Option<MeasuredShape> {
    let short = |name: &str| name.rsplit('.').next().unwrap_or(name).to_owned();
    let leaf = |shape| MeasuredShape(Rc::new(shape), 1, 1);
    let group = |make: fn(Vec<MeasuredShape>) -> AvroShape, parts: Vec<MeasuredShape>| {
        let (size, depth) = parts.iter().fold((1, 1), |(size, depth), part| (size + part.1, depth.max(part.2 + 1)));
        (size <= MOST_FIELDS && depth <= DEEPEST_TYPE).then(|| MeasuredShape(Rc::new(make(parts)), size, depth))
    };
    let list = |item: MeasuredShape| MeasuredShape(Rc::new(AvroShape::Array(item.clone())), item.1 + 1, item.2 + 1);
    let found = match (schema, schema["type"].as_str()) {
        (Value::String(name), _) => match name.as_str() {
            "null" => leaf(AvroShape::Fixed(0)),
            "boolean" => leaf(AvroShape::Fixed(1)),
            "float" => leaf(AvroShape::Fixed(4)),
            "double" => leaf(AvroShape::Fixed(8)),
            "int" | "long" => leaf(AvroShape::Number),
            "string" | "bytes" => leaf(AvroShape::Bytes),
            name => named.get(&short(name))?.clone(),
        },
        (Value::Array(branches), _) => {
            group(AvroShape::Union, branches.iter().map(|one| shape(one, named)).collect::<Option<_>>()?)?
        }
        (_, Some("record" | "error")) => {
            let fields = schema["fields"].as_array()?.iter().map(|field| shape(&field["type"], named));
            group(AvroShape::Record, fields.collect::<Option<_>>()?)?
        }
        (_, Some("array")) => list(shape(&schema["items"], named)?),
        (_, Some("map")) => {
            list(group(AvroShape::Record, vec![leaf(AvroShape::Bytes), shape(&schema["values"], named)?])?)
        }
        (_, Some("enum")) => leaf(AvroShape::Number),
        (_, Some("fixed")) => leaf(AvroShape::Fixed(schema["size"].as_u64()?.try_into().ok()?)),
        _ => shape(schema.get("type")?, named)?,
    };
    if let Some(name) = schema["name"].as_str() {
        named.insert(short(name), found.clone());
    }
    Some(found)
}

pub fn take_number(rest: &mut &[u8]) -> Option<i64> {
    let length = rest.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    let zigzag = rest.split_off(..length)?.iter().rev().fold(0, |sum: u64, byte| sum << 7 | u64::from(byte & 0x7f));
    Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
}

pub fn take_bytes<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = usize::try_from(take_number(rest)?).ok()?;
    rest.split_off(..length)
}

fn put_number(out: &mut Vec<u8>, number: u64) {
    let mut zigzag = number << 1;
    while zigzag >= 0x80 {
        out.push(zigzag as u8 | 0x80);
        zigzag >>= 7;
    }
    out.push(zigzag as u8);
}

/// Passes over `count` values. `budget` is how many more there may be in all, as some take no bytes.
fn skip(shape: &MeasuredShape, count: u64, rest: &mut &[u8], budget: &mut u64) -> Option<()> {
    let left = budget.checked_sub(count);
    *budget = left.unwrap_or(0);
    left?;
    (0..count).try_for_each(|_| match shape.0.as_ref() {
        AvroShape::Fixed(size) => rest.split_off(..*size).map(drop),
        AvroShape::Number => take_number(rest).map(drop),
        AvroShape::Bytes => take_bytes(rest).map(drop),
        AvroShape::Record(fields) => fields.iter().try_for_each(|field| skip(field, 1, rest, budget)),
        AvroShape::Union(branches) => skip(branches.get(usize::try_from(take_number(rest)?).ok()?)?, 1, rest, budget),
        AvroShape::Array(item) => loop {
            match take_number(rest)? {
                0 => break Some(()),
                count @ 1.. => skip(item, count.unsigned_abs(), rest, budget)?,
                count => take_number(rest).and_then(|_| skip(item, count.unsigned_abs(), rest, budget))?,
            }
        },
    })
}

fn decompress(codec: Option<Codec>, block: &[u8], limit: u64) -> Result<Vec<u8>> {
    if codec == Some(Codec::Snappy) {
        let (data, checksum) = block.split_last_chunk().ok_or_else(|| corrupt("a block is cut short"))?;
        if snap::raw::decompress_len(data).map_err(corrupt)? as u64 > limit {
            return Err(expands_past(limit));
        }
        let plain = snap::raw::Decoder::new().decompress_vec(data).map_err(corrupt)?;
        let mut found = flate2::Crc::new();
        found.update(&plain);
        if found.sum() != u32::from_be_bytes(*checksum) {
            return Err(corrupt("a checksum fails"));
        }
        return Ok(plain);
    }
    expand("avro", limit, || -> std::io::Result<Box<dyn Read>> {
        Ok(match codec {
            Some(Codec::Deflate) => Box::new(flate2::bufread::DeflateDecoder::new(block)),
            Some(Codec::ZStandard) => Box::new(zstd::Decoder::new(block)?),
            Some(Codec::Bzip2) => Box::new(bzip2::read::BzDecoder::new(block)),
            Some(Codec::Xz) => Box::new(liblzma::read::XzDecoder::new(block)),
            _ => Box::new(block),
        })
    })
}

fn shape_of(schema: &str) -> Result<MeasuredShape> {
    let shape = shape(&serde_json::from_str(schema).map_err(corrupt)?, &mut HashMap::new());
    shape.ok_or_else(|| corrupt("its schema is invalid, contains itself, or is too large"))
}

fn file_header(schema: &str, sync: &[u8]) -> Vec<u8> {
    let mut header = b"Obj\x01\x02\x16avro.schema".to_vec();
    put_number(&mut header, schema.len() as u64);
    [&header[..], schema.as_bytes(), &[0], sync].concat()
}

fn put_block(file: &mut Vec<u8>, count: u64, block: &[u8], sync: &[u8]) {
    put_number(file, count);
    put_number(file, block.len() as u64);
    file.extend([block, sync].into_iter().flatten());
}

/// Gathers bare values of one schema into a file.
pub struct Datums {
    shape: MeasuredShape,
    file: Vec<u8>,
    block: Vec<u8>,
    count: u64,
}

impl Datums {
    pub fn new(schema: &str) -> Result<Self> {
        Ok(Self { shape: shape_of(schema)?, file: file_header(schema, &[0; SYNC_BYTES]), block: Vec::new(), count: 0 })
    }

    /// Takes `datum` if it is exactly one value.
    pub fn push(&mut self, datum: &[u8]) -> Result<()> {
        let mut rest = datum;
        let mut budget = (datum.len() + 1) as u64 * 64 + self.shape.1 as u64;
        if skip(&self.shape, 1, &mut rest, &mut budget).is_none() || !rest.is_empty() {
            return Err(corrupt("the value does not fit its schema"));
        }
        self.block.extend(datum);
        self.count += 1;
        Ok(())
    }

    pub fn into_file(mut self) -> Vec<u8> {
        if self.count > 0 {
            put_block(&mut self.file, self.count, &self.block, &[0; SYNC_BYTES]);
        }
        self.file
    }
}

/// The same file without compression.
fn checked(bytes: &[u8], limit: u64) -> Result<Vec<u8>> {
    let header = read_header_info(bytes).map_err(corrupt)?;
    let schema = header.writer_schema().map_err(corrupt)?.json_string;
    let shape = shape_of(&schema)?;
    let codec = header.compression().map_err(corrupt)?;
    let mut plain = file_header(&schema, &header.sync());
    let mut rest = bytes.get(header.header_len() as usize..).unwrap_or_default();
    let mut budget = limit;
    while !rest.is_empty() {
        let at = bytes.len() - rest.len();
        let broken = || corrupt(format_args!("the block at byte {at} is cut short or corrupt"));
        let (count, block) = take_number(&mut rest).zip(take_bytes(&mut rest)).ok_or_else(broken)?;
        rest.split_off(..SYNC_BYTES).filter(|sync| *sync == header.sync()).ok_or_else(broken)?;
        let block = decompress(codec, block, limit.saturating_sub(plain.len() as u64));
        let block = block.map_err(|error| if error.kind == Kind::TooLarge { expands_past(limit) } else { error })?;
        let count = u64::try_from(count).map_err(|_| broken())?;
        let mut records = &block[..];
        if skip(&shape, count, &mut records, &mut budget).is_none() || !records.is_empty() {
            return Err(if budget == 0 { expands_past(limit) } else { broken() });
        }
        put_block(&mut plain, count, &block, &header.sync());
    }
    Ok(plain)
}

pub(super) fn read(bytes: &[u8], reader: &Reader) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let plain = checked(bytes, reader.limit)?;
    let batches = ReaderBuilder::new().with_batch_size(BATCH_ROWS).build(&plain[..]).map_err(corrupt)?;
    Ok((batches.schema(), batches.map(|batch| reader.budget.keep(batch.map_err(corrupt)?)).collect::<Result<_>>()?))
}
