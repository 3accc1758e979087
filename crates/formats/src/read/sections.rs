//! Reads a file that is too large for one batch in sections, which are equal ranges of its stored bytes.
//!
//! Each record belongs to exactly one section, whatever was read before. A Parquet row group belongs to
//! the section in which it starts. Any other record belongs to the one in which it ends, so those formats
//! are read in order, and after a restart are scanned from their start.

use std::fs::File;
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use tidemill_common::{Error, Kind, Result};

use super::byte_range::{Fetch, Section};
use super::container::Container;
use super::decoded::{Decoded, Reject};
use super::frames::Frames;
use super::limits::expands_past;
use super::reader::Reader;
use super::{columnar, compression};
use crate::Format;

/// The first bytes of a file tell its format and its compression.
const HEAD_BYTES: u64 = 8;
/// A section is fed to its reader in about this many blocks, of sizes within these.
const BLOCKS: u64 = 16;
const BLOCK_BYTES: Range<u64> = 4 << 10..8 << 20;
/// How much of a compressed file is expanded, to guess how far all of it will.
const SAMPLE_BYTES: u64 = 1 << 20;
/// How far binary or compressed data is taken to expand, where that cannot be found out.
pub const USUAL_EXPANSION: u64 = 8;

/// About how many bytes each stored byte of `file` becomes when it is read.
pub fn expansion(file: &File, size: u64) -> io::Result<u64> {
    let mut head = [0; HEAD_BYTES as usize];
    file.read_exact_at(&mut head, 0)?;
    if compression::is_compressed(&head) {
        let mut stored = file.take(SAMPLE_BYTES);
        let mut plain = compression::plain(&head, &mut stored)?.take(4 * SAMPLE_BYTES);
        // The sample ends in the middle of the data, which is an error to its decoder.
        io::copy(&mut plain, &mut io::sink()).ok();
        let expanded = 4 * SAMPLE_BYTES - plain.limit();
        drop(plain);
        // A decoder reads ahead, so the true ratio may be higher.
        return Ok((expanded / (SAMPLE_BYTES - stored.limit()).max(1)).max(1) * 2);
    }
    let fetch = |range: Range<u64>| -> Result<Bytes> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes.into())
    };
    Ok(match Format::from_magic(&head) {
        Some(Format::Parquet) => columnar::decoded_size(&fetch, size).map_or(USUAL_EXPANSION, |all| all / size + 1),
        Some(_) => USUAL_EXPANSION,
        None => 1,
    })
}

/// Collects what a decoder gives, up to a limit.
struct Expanded {
    bytes: Vec<u8>,
    budget: u64,
}

impl Write for Expanded {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.budget = self.budget.checked_sub(bytes.len() as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum Decompressor {
    None(Expanded),
    Gzip(Box<flate2::write::MultiGzDecoder<Expanded>>),
    Zstd(zstd::stream::zio::Writer<Expanded, zstd::stream::raw::Decoder<'static>>),
}

impl Decompressor {
    fn new(head: &[u8]) -> io::Result<Self> {
        let output = Expanded { bytes: Vec::new(), budget: 0 };
        Ok(match compression::detect(head) {
            None => Self::None(output),
            Some("gzip") => Self::Gzip(Box::new(flate2::write::MultiGzDecoder::new(output))),
            Some(_) => Self::Zstd(zstd::stream::zio::Writer::new(output, zstd::stream::raw::Decoder::new()?)),
        })
    }

    fn output(&mut self) -> &mut Expanded {
        match self {
            Self::None(output) => output,
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.writer_mut(),
        }
    }

    fn write(&mut self, stored: &[u8], is_last: bool) -> io::Result<()> {
        match self {
            Self::None(output) => output.write_all(stored),
            Self::Gzip(decoder) => {
                decoder.write_all(stored)?;
                if is_last { decoder.try_finish() } else { decoder.flush() }
            }
            Self::Zstd(decoder) => {
                decoder.write_all(stored)?;
                if is_last { decoder.finish() } else { decoder.flush() }
            }
        }
    }
}

/// Cuts a file's plain bytes into parts that can be read alone.
enum RecordSplitter {
    /// It has these first bytes, which are too few to tell the format.
    Undecided(Vec<u8>),
    Text(Box<Frames>),
    Container(Container),
    /// A format that can only be read whole.
    Whole(Vec<u8>),
    /// The rest of the file was rejected.
    Broken,
}

/// Where the reading of one file stands.
pub struct Sections {
    reader: Reader,
    /// The start of the section that it can read with no scan.
    pub position: u64,
    decompressor: Decompressor,
    splitter: RecordSplitter,
    is_parquet: bool,
}

impl Sections {
    pub fn new(reader: Reader, fetch: &Fetch<'_>, size: u64) -> Result<Self> {
        let head = fetch(0..HEAD_BYTES.min(size))?;
        let is_parquet = reader.custom.is_none() && Format::from_magic(&head) == Some(Format::Parquet);
        let decompressor = Decompressor::new(&head)?;
        Ok(Self { reader, position: 0, decompressor, splitter: RecordSplitter::Undecided(Vec::new()), is_parquet })
    }

    /// The records of `section`, which must not start before `position`. An error is one of `fetch`.
    pub fn read(&mut self, fetch: &Fetch<'_>, size: u64, section: Section, schema: &SchemaRef) -> Result<Decoded> {
        if self.is_parquet {
            return columnar::read_row_groups(fetch, size, section, schema, &self.reader);
        }
        let block = (section.length / BLOCKS).clamp(BLOCK_BYTES.start, BLOCK_BYTES.end);
        let mut decoded = Decoded::default();
        while self.position <= section.start {
            let is_wanted = self.position == section.start;
            let end = self.position.saturating_add(section.length);
            self.decompressor.output().budget = self.reader.limit;
            for start in (self.position..end.min(size)).step_by(block as usize) {
                if matches!(self.splitter, RecordSplitter::Broken) {
                    break;
                }
                let stored = fetch(start..(start + block).min(end).min(size))?;
                let is_last = start + stored.len() as u64 == size;
                if let Err(error) = self.feed(&stored, is_last, schema, is_wanted.then_some(&mut decoded)) {
                    self.splitter = RecordSplitter::Broken;
                    let error = error.context(format_args!("from about byte {start} on, the file is not read"));
                    if is_wanted {
                        decoded.rejects.push(Reject::whole(&[], error));
                    }
                }
            }
            self.position = end;
        }
        Ok(decoded)
    }

    /// Takes the next stored bytes. The records that they complete are added to `decoded`, if that is given.
    fn feed(&mut self, stored: &[u8], is_last: bool, schema: &SchemaRef, decoded: Option<&mut Decoded>) -> Result<()> {
        let written = self.decompressor.write(stored, is_last);
        let plain = std::mem::take(&mut self.decompressor.output().bytes);
        // What came before a fault is sound, but for a last record that it may have cut short.
        self.cut(plain, is_last && written.is_ok(), schema, decoded)?;
        written.map_err(|error| match error.kind() {
            io::ErrorKind::FileTooLarge => expands_past(self.reader.limit),
            _ => Kind::Data.error(format!("the compressed data is corrupt: {error}")),
        })
    }

    fn cut(
        &mut self,
        mut plain: Vec<u8>,
        is_last: bool,
        schema: &SchemaRef,
        mut decoded: Option<&mut Decoded>,
    ) -> Result<()> {
        if let RecordSplitter::Undecided(head) = &mut self.splitter {
            head.append(&mut plain);
            if (head.len() as u64) < HEAD_BYTES && !is_last {
                return Ok(());
            }
            plain = std::mem::take(head);
            self.splitter = self.reader.splitter(&plain)?;
        }
        let reader = &self.reader;
        match &mut self.splitter {
            RecordSplitter::Text(frames) => {
                frames.feed(&plain, is_last);
                while let Some(piece) = frames.take(Some(schema), is_last) {
                    if let Some(decoded) = &mut decoded {
                        let lines_before = piece.line_offset;
                        match frames.read(piece, schema) {
                            Ok(part) => decoded.add(Ok(part), 0),
                            Err(error) => decoded.add(Err(error), lines_before),
                        }
                    }
                }
            }
            RecordSplitter::Container(container) => {
                container.feed(&plain);
                while let Some((part, rows_before)) = container.take(is_last, reader.limit)? {
                    if let Some(decoded) = &mut decoded {
                        decoded.add(reader.read(part.into(), schema), rows_before);
                    }
                }
            }
            RecordSplitter::Whole(bytes) => {
                bytes.append(&mut plain);
                if bytes.len() as u64 > reader.limit {
                    return Err(too_large_whole(reader.limit));
                }
                if is_last && let Some(decoded) = decoded {
                    decoded.add(reader.read(std::mem::take(bytes).into(), schema), 0);
                }
            }
            RecordSplitter::Undecided(_) | RecordSplitter::Broken => {}
        }
        Ok(())
    }
}

fn too_large_whole(limit: u64) -> Error {
    expands_past(limit).context("its format can only be read whole")
}

impl Reader {
    /// The cutter for plain bytes that start with `head`.
    fn splitter(&self, head: &[u8]) -> Result<RecordSplitter> {
        compression::check_supported(head)?;
        Ok(match Format::from_magic(head).or(self.format) {
            _ if self.custom.is_some() || compression::is_compressed(head) => RecordSplitter::Whole(Vec::new()),
            Some(Format::Parquet) => RecordSplitter::Whole(Vec::new()),
            Some(format @ (Format::Avro | Format::Arrow)) => RecordSplitter::Container(Container::new(format)),
            _ => RecordSplitter::Text(Box::new(Frames::new(self.clone()))),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{AsArray, Int64Array, RecordBatch, StringViewArray};
    use arrow::datatypes::{DataType, Field, Int64Type, Schema};
    use tidemill_common::Options;

    use super::*;
    use crate::write::Writer;

    const ROWS: i64 = 3000;

    fn schema() -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new("id", DataType::Int64, true), Field::new("t", DataType::Utf8View, true)]))
    }

    fn batches() -> Vec<RecordBatch> {
        let batch = |first: i64| {
            let ids = first..first + 100;
            let texts = StringViewArray::from_iter_values(ids.clone().map(|id| format!("é \"{id}\",\n{{x")));
            RecordBatch::try_new(schema(), vec![Arc::new(Int64Array::from_iter_values(ids)), Arc::new(texts)]).unwrap()
        };
        (0..ROWS).step_by(100).map(batch).collect()
    }

    fn encoded(format: Format) -> Vec<u8> {
        let mut encoder = Writer::new(format).open(&schema(), Vec::new()).unwrap();
        for batch in batches() {
            encoder.write(&[batch]).unwrap();
        }
        encoder.finish().unwrap()
    }

    fn parquet_in_groups() -> Vec<u8> {
        let mut writer = parquet::arrow::ArrowWriter::try_new(Vec::new(), schema(), None).unwrap();
        for batch in batches() {
            writer.write(&batch).unwrap();
            writer.flush().unwrap();
        }
        writer.into_inner().unwrap()
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    /// The ids and the errors of each section. With `restarts`, each is read by a new reader.
    fn read(file: &[u8], length: u64, restarts: bool) -> Vec<(Vec<i64>, Vec<String>)> {
        let size = file.len() as u64;
        let fetch = |range: Range<u64>| Ok(Bytes::copy_from_slice(&file[range.start as usize..range.end as usize]));
        let open = || Sections::new(Reader::new(&Options::default(), 1 << 20).unwrap(), &fetch, size).unwrap();
        let mut sections = open();
        let mut all = Vec::new();
        for section in std::iter::successors(Some(Section { start: 0, length }), |section| section.next(size)) {
            if restarts {
                sections = open();
            }
            let Decoded { batches, rejects } = sections.read(&fetch, size, section, &schema()).unwrap();
            let ids = batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values().to_vec());
            all.push((ids.collect(), rejects.iter().map(|reject| reject.error.to_string()).collect()));
        }
        all
    }

    #[test]
    fn every_format_gives_each_row_in_one_section_whatever_was_read_before() {
        let json = encoded(Format::Json);
        let files = [
            ("json", json.clone()),
            ("json array", crate::write::json_rows(&batches()).unwrap()),
            ("csv", encoded(Format::Csv)),
            ("two gzip members", [gzip(&json[..5000]), gzip(&json[5000..])].concat()),
            ("zstd", json.chunks(9000).flat_map(|part| zstd::encode_all(part, 1).unwrap()).collect()),
            ("avro", encoded(Format::Avro)),
            ("arrow file", encoded(Format::Arrow)),
            ("arrow stream", Writer::new(Format::Arrow).encode(&schema(), &batches()).unwrap()),
            ("parquet", parquet_in_groups()),
        ];
        for (name, file) in files {
            let length = file.len() as u64 / 7 + 1;
            let sections = read(&file, length, false);
            assert_eq!(sections, read(&file, length, true), "{name}");
            assert!(sections.iter().filter(|(ids, _)| !ids.is_empty()).count() >= 5, "{name}");
            let (ids, errors): (Vec<_>, Vec<_>) = sections.into_iter().unzip();
            assert_eq!(errors.concat(), [""; 0], "{name}");
            assert_eq!(ids.concat(), Vec::from_iter(0..ROWS), "{name}");
        }
    }

    #[test]
    fn a_file_that_is_cut_short_keeps_its_first_rows_and_is_reported_once() {
        for file in [gzip(&encoded(Format::Json)), encoded(Format::Avro), encoded(Format::Arrow)] {
            let file = &file[..file.len() * 2 / 3 + 1];
            let (ids, errors): (Vec<_>, Vec<_>) = read(file, file.len() as u64 / 5, true).into_iter().unzip();
            let ids = ids.concat();
            assert!(ids.len() > 1000 && ids.iter().copied().eq(0..ids.len() as i64), "{}", ids.len());
            assert_eq!(errors.concat().len(), 1, "{errors:?}");
        }
    }

    #[test]
    fn a_bad_record_has_its_line_in_the_whole_file() {
        let file = [&encoded(Format::Json)[..], b"{\"id\": \"x\"}\n"].concat();
        let errors: Vec<String> = read(&file, 10_000, true).into_iter().flat_map(|(_, errors)| errors).collect();
        assert!(errors.len() == 1 && errors[0].starts_with("line 3001,"), "{errors:?}");
    }
}
