//! Reads the splits of a range, and shares them among executors.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use bytes::Bytes;
use parking_lot::Mutex;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind, Result};
use tidemill_formats::Format;
use tidemill_formats::read::{Decoded, Reader, Reject, Section, Sections};
use tidemill_storage::named;
use xxhash_rust::xxh3::xxh3_64;

use super::listing::FileLocation;
use super::objects;
use super::path_columns::path_columns;
use super::split::{FileSplit, PUT_BACK};
use crate::source::contract::SourceBatch;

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
    let read = read.map_err(|error| Error::from(named("read", path, error)).hint(PUT_BACK))?;
    if (read as u64) < length {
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

/// Turns logged splits into rows. It is apart from the queue of files, so reading does not hold up planning.
pub(super) struct FileDecoder {
    location: FileLocation,
    reader: Reader,
    /// The last file or section that was decoded to be taken under `max_rate`.
    last_decoded: Mutex<Option<(FileSplit, Arc<SourceBatch>)>>,
    /// Where the reading of large files stands, with the last split that each has read.
    cursors: Mutex<Vec<(FileSplit, Sections)>>,
    /// The files that were found to have records that are in neither the stream nor `REJECTED`.
    pub to_keep: Mutex<Vec<String>>,
}

impl FileDecoder {
    pub fn new(location: FileLocation, reader: Reader) -> Self {
        Self { location, reader, last_decoded: Mutex::default(), cursors: Mutex::default(), to_keep: Mutex::default() }
    }

    fn reader_for(&self, path: &Path, limit: Option<u64>) -> Result<Reader> {
        self.reader.with(self.reader.format.or(Format::from_file_name(path)), None, limit.unwrap_or(u64::MAX))
    }

    fn fetch(&self, split: &FileSplit, path: &Path, range: Range<u64>) -> Result<Bytes> {
        match &self.location.bucket {
            Some(bucket) => objects::fetch(bucket, path, split.file.stamp, range),
            None => read_range(path, range),
        }
    }

    fn decode_whole(&self, split: &FileSplit, path: &Path, reader: &Reader, schema: &SchemaRef) -> Result<Decoded> {
        let size = split.file.stamp.size;
        if size > reader.limit() {
            return Err(Kind::TooLarge.error(format!("it has {}, too much for the memory limit", format_size(size))));
        }
        let stretch = split.stretch.unwrap_or((0, 1));
        let local = if self.location.bucket.is_none() { File::open(path).ok() } else { None };
        match local.and_then(|file| reader.read_in_blocks(&file, size, stretch, schema)) {
            Some(decoded) => Ok(decoded),
            None if stretch.1 > 1 => {
                Err(Kind::Internal.error("a file that is shared among executors must be readable in blocks"))
            }
            None => reader.read_or_reject(self.fetch(split, path, 0..size)?, schema),
        }
    }

    fn decode_section(
        &self,
        (split, section): (&FileSplit, Section),
        path: &Path,
        reader: Reader,
        schema: &SchemaRef,
    ) -> Result<Decoded> {
        let size = split.file.stamp.size;
        if let Some(planned) = split.file.fingerprint
            && fingerprint(path, size)? != planned
        {
            let message = format!("{} was replaced after its batch was planned", path.display());
            return Err(Kind::Storage.error(message).hint(PUT_BACK));
        }
        let fetch = |range| self.fetch(split, path, range);
        let mut cursors = self.cursors.lock();
        let usable = cursors.iter().enumerate().filter(|(_, (last, sections))| {
            last.is_same_file(split) && last.limit == split.limit && sections.position <= section.start
        });
        let nearest = usable.max_by_key(|(_, (_, sections))| sections.position).map(|(index, _)| index);
        let kept = nearest.map(|index| cursors.remove(index).1);
        drop(cursors);
        let mut sections = match kept {
            Some(sections) => sections,
            None => Sections::new(reader, &fetch, size)?,
        };
        let decoded = sections.read(&fetch, size, section, schema)?;
        if section.next(size).is_some() {
            let mut cursors = self.cursors.lock();
            cursors.insert(0, (split.clone(), sections));
            cursors.truncate(MOST_CURSORS);
        }
        Ok(decoded)
    }

    fn decode(&self, split: &FileSplit, schema: &SchemaRef) -> Result<SourceBatch> {
        let path = self.location.paths.check(self.location.root.join(&split.name))?;
        let schema = Arc::new(schema.project(&(0..split.file.columns.min(schema.fields().len())).collect::<Vec<_>>())?);
        let mut reader = self.reader_for(&path, split.limit)?;
        if split.has_path_columns {
            reader = reader.with_defaults(&schema, path_columns(&self.location.root, &split.name, &schema))?;
        }
        // Only under the limit that it was planned with is a file rejected just as it was the first time.
        let has_planned_limit = split.limit == Some(reader.limit());
        let needs_more = |error: Error| {
            Error { kind: Kind::Memory, ..error }
                .context(path.display())
                .hint("raise --memory-limit, or skip the batch")
        };
        let decoded = match (&split.unreadable, split.section) {
            (Some(why), _) => Ok(rejected(Kind::Data.error(why.clone()))),
            (None, Some(section)) => self.decode_section((split, section), &path, reader, &schema),
            (None, None) => self.decode_whole(split, &path, &reader, &schema),
        };
        let decoded = match decoded {
            Err(error) if error.kind == Kind::TooLarge && has_planned_limit => rejected(error),
            Err(error) if error.kind == Kind::TooLarge => return Err(needs_more(error)),
            other => other?,
        };
        let too_large = decoded.rejects.iter().find(|reject| reject.error.kind == Kind::TooLarge);
        if let Some(reject) = too_large
            && !has_planned_limit
            && split.section.is_some()
        {
            return Err(needs_more(reject.error.clone()));
        }
        if let Some(reject) = too_large.or_else(|| decoded.rejects.iter().find(|reject| reject.is_abridged)) {
            if split.is_shared {
                return Err(reject.error.clone());
            }
            self.to_keep.lock().push(split.name.clone());
        }
        let mut batch = SourceBatch::default();
        batch.extend(decoded, |line| format!("{}, line {line}", split.name))?;
        Ok(batch)
    }

    pub(super) fn decode_cached(&self, split: &FileSplit, schema: &SchemaRef) -> Result<Arc<SourceBatch>> {
        if let Some((last, batch)) = &*self.last_decoded.lock()
            && last.is_same_file(split)
            && last.section == split.section
        {
            return Ok(Arc::clone(batch));
        }
        let batch = Arc::new(self.decode(split, schema)?);
        *self.last_decoded.lock() = Some((split.clone(), Arc::clone(&batch)));
        Ok(batch)
    }

    pub(super) fn read_split(&self, split: &FileSplit, schema: &SchemaRef) -> Result<SourceBatch> {
        let Some((from, to)) = split.rows else { return self.decode(split, schema) };
        let whole = self.decode_cached(split, schema)?;
        let mut first = 0;
        let mut rows = Vec::new();
        for batch in &whole.rows {
            let [start, end] = [from, to].map(|row| (row.saturating_sub(first) as usize).min(batch.num_rows()));
            first += batch.num_rows() as u64;
            if start < end {
                rows.push(batch.slice(start, end - start));
            }
        }
        let rejected = if from == 0 { whole.rejected.clone() } else { Vec::new() };
        Ok(SourceBatch { rows, rejected, ..SourceBatch::default() })
    }

    /// Whether it is a file of plain lines, which can be read from anywhere in it.
    fn is_divisible(&self, split: &FileSplit) -> bool {
        let is_plain = || {
            let path = self.location.paths.check(self.location.root.join(&split.name)).ok()?;
            self.reader_for(&path, None).ok()?.boundary(&File::open(&path).ok()?, split.file.stamp.size)
        };
        split.rows.is_none() && self.location.bucket.is_none() && is_plain().is_some()
    }

    /// `splits` in up to `most` parts that follow each other.
    pub(super) fn share(&self, splits: Vec<FileSplit>, most: usize) -> Vec<Vec<FileSplit>> {
        let each = (most / splits.len().max(1)) as u64;
        let stretches = |split: FileSplit| match each.min(split.file.stamp.size / LEAST_STRETCH) {
            parts @ 2.. if self.is_divisible(&split) => {
                (0..parts).map(|part| FileSplit { stretch: Some((part, parts)), ..split.clone() }).collect()
            }
            _ => vec![split],
        };
        let splits: Vec<FileSplit> = splits.into_iter().flat_map(stretches).collect();
        let parts = most.min(splits.len());
        (0..parts).map(|part| splits[splits.len() * part / parts..splits.len() * (part + 1) / parts].to_vec()).collect()
    }
}
