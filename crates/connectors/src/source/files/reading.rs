//! Reads the pieces of a range, and shares them among executors.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Decoded, Reader, Reject, Section, Sections};
use tidemill_storage::named;
use xxhash_rust::xxh3::xxh3_64;

use super::{Files, PUT_BACK, Piece, objects, path_columns};
use crate::source::Batch;

/// A file is not cut into stretches shorter than this.
const LEAST_STRETCH: u64 = 2 << 20;
/// How many readers of large files are kept, for queries that are at different batches.
const MOST_CURSORS: usize = 4;
const FINGERPRINT_BYTES: u64 = 4 << 10;

fn read_range(path: &Path, range: Range<u64>) -> Result<Bytes> {
    let length = range.end - range.start;
    let mut bytes = Vec::with_capacity(length as usize);
    let read = File::open(path).and_then(|mut file| {
        file.seek(SeekFrom::Start(range.start))?;
        file.take(length).read_to_end(&mut bytes)
    });
    if (read.map_err(|error| Error::from(named("read", path, error)).hint(PUT_BACK))? as u64) < length {
        return Err(Kind::Storage
            .error(format!("{} is shorter than when its batch was planned", path.display()))
            .hint(PUT_BACK));
    }
    Ok(bytes.into())
}

/// A hash of both ends of a file's first `size` bytes. It tells a file that has grown from another of its name.
pub(super) fn fingerprint(path: &Path, size: u64) -> Result<u64> {
    let head = read_range(path, 0..size.min(FINGERPRINT_BYTES))?;
    let tail = read_range(path, size.saturating_sub(FINGERPRINT_BYTES)..size)?;
    Ok(xxh3_64(&[head, tail].concat()))
}

fn rejected(error: Error) -> Decoded {
    Decoded { batches: Vec::new(), rejects: vec![Reject::whole(&[], error)] }
}

impl Files {
    fn reader_for(&self, path: &Path, limit: Option<u64>) -> Result<Reader> {
        self.reader.with(self.reader.format.or(Format::from_file_name(path)), None, limit.unwrap_or(u64::MAX))
    }

    fn fetch(&self, piece: &Piece, path: &Path, range: Range<u64>) -> Result<Bytes> {
        match &self.place.bucket {
            Some(bucket) => objects::fetch(bucket, path, piece.file.stamp, range),
            None => read_range(path, range),
        }
    }

    fn decode_whole(&self, piece: &Piece, path: &Path, reader: &Reader, schema: &SchemaRef) -> Result<Decoded> {
        let size = piece.file.stamp.size;
        if size > reader.limit() {
            return Err(Kind::TooLarge.error(format!("it has {}, too much for the memory limit", format_size(size))));
        }
        let stretch = piece.stretch.unwrap_or((0, 1));
        let local = if self.place.bucket.is_none() { File::open(path).ok() } else { None };
        match local.and_then(|file| reader.read_in_blocks(&file, size, stretch, schema)) {
            Some(decoded) => Ok(decoded),
            None if stretch.1 > 1 => Err(Kind::Internal.error("the file can only be read whole")),
            None => reader.read_or_reject(self.fetch(piece, path, 0..size)?, schema),
        }
    }

    fn decode_section(
        &self,
        (piece, section): (&Piece, Section),
        path: &Path,
        reader: Reader,
        schema: &SchemaRef,
    ) -> Result<Decoded> {
        let size = piece.file.stamp.size;
        if let Some(planned) = piece.file.fingerprint
            && fingerprint(path, size)? != planned
        {
            let message = format!("{} was replaced after its batch was planned", path.display());
            return Err(Kind::Storage.error(message).hint(PUT_BACK));
        }
        let fetch = |range| self.fetch(piece, path, range);
        let mut cursors = self.cursors.lock();
        let usable = cursors.iter().enumerate().filter(|(_, (last, sections))| {
            last.is_same_file(piece) && last.limit == piece.limit && sections.position <= section.start
        });
        let nearest = usable.max_by_key(|(_, (_, sections))| sections.position).map(|(place, _)| place);
        let kept = nearest.map(|place| cursors.remove(place).1);
        drop(cursors);
        let mut sections = kept.map_or_else(|| Sections::new(reader, &fetch, size), Ok)?;
        let decoded = sections.read(&fetch, size, section, schema)?;
        if section.next(size).is_some() {
            let mut cursors = self.cursors.lock();
            cursors.insert(0, (piece.clone(), sections));
            cursors.truncate(MOST_CURSORS);
        }
        Ok(decoded)
    }

    fn decode(&self, piece: &Piece, schema: &SchemaRef) -> Result<Batch> {
        let path = self.place.paths.check(self.place.root.join(&piece.name))?;
        let schema = Arc::new(schema.project(&(0..piece.file.columns.min(schema.fields().len())).collect::<Vec<_>>())?);
        let mut reader = self.reader_for(&path, piece.limit)?;
        if piece.has_path_columns {
            reader = reader.with_defaults(&schema, path_columns(&self.place.root, &piece.name, &schema))?;
        }
        // Only under the limit that it was planned with is a file rejected just as it was the first time.
        let has_planned_limit = piece.limit == Some(reader.limit());
        let needs_more = |error: Error| {
            Error { kind: Kind::Memory, ..error }
                .context(path.display())
                .hint("raise --memory-limit, or skip the batch")
        };
        let decoded = match (&piece.unreadable, piece.section) {
            (Some(why), _) => Ok(rejected(Kind::Data.error(why.clone()))),
            (None, Some(section)) => self.decode_section((piece, section), &path, reader, &schema),
            (None, None) => self.decode_whole(piece, &path, &reader, &schema),
        };
        let decoded = match decoded {
            Err(error) if error.kind == Kind::TooLarge && has_planned_limit => rejected(error),
            Err(error) if error.kind == Kind::TooLarge => return Err(needs_more(error)),
            other => other?,
        };
        let too_large = decoded.rejects.iter().find(|reject| reject.error.kind == Kind::TooLarge);
        if let Some(reject) = too_large.filter(|_| !has_planned_limit && piece.section.is_some()) {
            return Err(needs_more(reject.error.clone()));
        }
        if let Some(reject) = too_large.or_else(|| decoded.rejects.iter().find(|reject| reject.is_abridged)) {
            if piece.is_shared {
                return Err(reject.error.clone());
            }
            self.to_keep.lock().push(piece.name.clone());
        }
        let mut batch = Batch::default();
        batch.extend(decoded, |line| format!("{}, line {line}", piece.name))?;
        Ok(batch)
    }

    pub(super) fn decode_split(&self, piece: &Piece, schema: &SchemaRef) -> Result<Arc<Batch>> {
        if let Some((last, batch)) = &*self.split.lock()
            && last.is_same_file(piece)
            && last.section == piece.section
        {
            return Ok(Arc::clone(batch));
        }
        let batch = Arc::new(self.decode(piece, schema)?);
        *self.split.lock() = Some((piece.clone(), Arc::clone(&batch)));
        Ok(batch)
    }

    pub(super) fn read_piece(&self, piece: &Piece, schema: &SchemaRef) -> Result<Batch> {
        let Some((from, to)) = piece.rows else { return self.decode(piece, schema) };
        let (whole, mut first) = (self.decode_split(piece, schema)?, 0);
        let rows = whole.rows.iter().filter_map(|batch| {
            let [start, end] = [from, to].map(|row| (row.saturating_sub(first) as usize).min(batch.num_rows()));
            first += batch.num_rows() as u64;
            (start < end).then(|| batch.slice(start, end - start))
        });
        let rejected = if from == 0 { whole.rejected.clone() } else { Vec::new() };
        Ok(Batch { rows: rows.collect(), rejected, ..Batch::default() })
    }

    /// Whether it is a file of plain lines, which can be read from anywhere in it.
    fn is_divisible(&self, piece: &Piece) -> bool {
        let is_plain = || {
            let path = self.place.paths.check(self.place.root.join(&piece.name)).ok()?;
            self.reader_for(&path, None).ok()?.boundary(&File::open(&path).ok()?, piece.file.stamp.size)
        };
        piece.rows.is_none() && self.place.bucket.is_none() && is_plain().is_some()
    }

    /// `pieces` in up to `most` parts that follow each other.
    pub(super) fn share(&self, pieces: Vec<Piece>, most: usize) -> Vec<Vec<Piece>> {
        let each = (most / pieces.len().max(1)) as u64;
        let stretches = |piece: Piece| match each.min(piece.file.stamp.size / LEAST_STRETCH) {
            parts @ 2.. if self.is_divisible(&piece) => {
                (0..parts).map(|part| Piece { stretch: Some((part, parts)), ..piece.clone() }).collect()
            }
            _ => vec![piece],
        };
        let pieces: Vec<Piece> = pieces.into_iter().flat_map(stretches).collect();
        let parts = most.min(pieces.len());
        (0..parts).map(|part| pieces[pieces.len() * part / parts..pieces.len() * (part + 1) / parts].to_vec()).collect()
    }
}
