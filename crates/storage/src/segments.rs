//! The log on a disk: numbered frames in segment files, each file named after its first frame.
//!
//! A frame is one group commit, and only the last frame can be torn. After a frame is synced, an
//! empty frame follows it as a seal. So a broken frame with a valid one after it was acknowledged,
//! and is damage; without one, it never was, and is cut.

use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::disk::{DiskFile, damaged, numbered_files, numbered_path};
use crate::document::take_number;
use crate::folder::Folder;
use crate::record::Encoded;

const EXTENSION: &str = "log";
const MAGIC: &[u8; 8] = b"tidemill";
/// The magic word, then as 64-bit numbers the frame's number, the payload's length, the payload's
/// checksum and the checksum of all that.
const HEADER: usize = 40;

fn header(number: u64, length: usize, checksum: u32) -> Vec<u8> {
    let mut header = MAGIC.to_vec();
    header.extend([number, length as u64, checksum.into()].map(u64::to_le_bytes).concat());
    header.extend(u64::from(crc32fast::hash(&header)).to_le_bytes());
    header
}

/// The number and payload of the frame that `bytes` start with, if it is valid.
fn frame(bytes: &[u8]) -> Option<(u64, &[u8])> {
    let mut fields = bytes.strip_prefix(MAGIC)?;
    let mut field = || take_number(&mut fields).ok();
    let number = field()?;
    let length = field()? as usize;
    let checksum = field()? as u32;
    let payload = bytes.strip_prefix(header(number, length, checksum).as_slice())?.get(..length)?;
    (crc32fast::hash(payload) == checksum).then_some((number, payload))
}

struct Segment {
    path: PathBuf,
    /// The bytes that hold valid frames.
    length: u64,
    /// `None` once nothing more may be appended.
    file: Option<Box<dyn DiskFile>>,
}

pub(crate) struct Segments {
    folder: Arc<Folder>,
    segment: Option<Segment>,
    next: u64,
}

impl Segments {
    /// Hands every record from frame `from` on to `apply`, and makes the log ready for more.
    pub fn open<T: DeserializeOwned>(
        folder: Arc<Folder>,
        from: u64,
        apply: impl FnMut(T) -> io::Result<()>,
    ) -> io::Result<Self> {
        let Replayed { last, next, torn } = replay(&folder, from, apply)?;
        for path in torn {
            tracing::warn!("{} ends in an incomplete write, as after a crash; cutting it", path.display());
        }
        let mut log = Self { folder, segment: last, next };
        // A full disk must not stop the start; the first append tries again.
        if let Err(error) = log.roll()
            && error.kind() != io::ErrorKind::StorageFull
        {
            return Err(error);
        }
        Ok(log)
    }

    /// The number of the next frame.
    pub fn position(&self) -> u64 {
        self.next
    }

    /// Finishes the segment and starts another, so that the frames so far can be trimmed as a whole.
    pub fn roll(&mut self) -> io::Result<()> {
        let disk = self.folder.disk.as_ref();
        if let Some(segment) = &mut self.segment {
            if segment.length == 0 && segment.file.is_some() {
                return Ok(());
            }
            segment.file = None;
            disk.truncate(&segment.path, segment.length)?;
        }
        let path = numbered_path(&self.folder.log, self.next, EXTENSION);
        let file = disk.create(&path)?;
        disk.sync_folder(&self.folder.log)?;
        self.segment = Some(Segment { path, length: 0, file: Some(file) });
        Ok(())
    }

    /// Makes `records` durable together, and returns how many bytes that took. After an error, they
    /// are gone before anything else is appended.
    pub fn append(&mut self, records: &[&Encoded]) -> io::Result<u64> {
        if self.segment.as_ref().is_none_or(|segment| segment.file.is_none()) {
            self.roll()?;
        }
        let Some(Segment { path, length, file: slot }) = &mut self.segment else {
            return Err(io::Error::other("the log must have a segment after it has rolled"));
        };
        let mut file =
            slot.take().ok_or_else(|| io::Error::other("the log's segment must be open after it has rolled"))?;
        let pieces = || records.iter().flat_map(|record| &record.pieces);
        let payload = pieces().map(Vec::len).sum::<usize>();
        let mut checksum = crc32fast::Hasher::new();
        for record in records {
            checksum.combine(&record.checksum);
        }
        let head = header(self.next, payload, checksum.finalize());
        let mut slices: Vec<_> = std::iter::once(&head).chain(pieces()).map(|piece| IoSlice::new(piece)).collect();
        if let Err(error) = write_slices(file.as_mut(), &mut slices).and_then(|()| file.sync()) {
            // If this fails too, `roll` tries again before the next append.
            self.folder.disk.truncate(path, *length).ok();
            return Err(error);
        }
        self.next += 1;
        *length += (HEADER + payload) as u64;
        if file.write_all(&header(self.next, 0, crc32fast::hash(&[]))).is_ok() {
            *length += HEADER as u64;
            *slot = Some(file);
        }
        Ok((HEADER + payload) as u64)
    }
}

/// How the log ends.
pub(crate) struct Replayed {
    last: Option<Segment>,
    /// The number of the next frame.
    next: u64,
    /// The segments that end in an incomplete write.
    torn: Vec<PathBuf>,
}

/// Hands every record from frame `from` on to `apply`. It writes nothing.
pub(crate) fn replay<T: DeserializeOwned>(
    folder: &Folder,
    from: u64,
    mut apply: impl FnMut(T) -> io::Result<()>,
) -> io::Result<Replayed> {
    let firsts = numbered_files(folder.disk.as_ref(), &folder.log, EXTENSION)?;
    let start = firsts.iter().rposition(|first| *first <= from).unwrap_or(0);
    let mut next = firsts.get(start).map_or(0, |first| from.min(*first));
    let missing = |number| {
        let path = numbered_path(&folder.log, number, EXTENSION);
        io::Error::other(format!(
            "the log lacks frame {number}: {} is missing, or the file before it is cut short",
            path.display()
        ))
    };
    let mut last = None;
    let mut torn = Vec::new();
    for first in &firsts[start..] {
        if *first != next {
            return Err(missing(next));
        }
        let path = numbered_path(&folder.log, *first, EXTENSION);
        let bytes = folder.disk.read(&path, None)?;
        let length = read_frames(&path, &bytes, &mut next, |number, mut payload| {
            while number >= from && !payload.is_empty() {
                apply(Encoded::take(&mut payload, &folder.files).map_err(|error| damaged(&path, error))?)?;
            }
            Ok(())
        })?;
        if length < bytes.len() {
            torn.push(path.clone());
        }
        last = Some(Segment { path, length: length as u64, file: None });
    }
    if next < from {
        return Err(missing(if firsts.is_empty() { from } else { next }));
    }
    Ok(Replayed { last, next, torn })
}

fn write_slices(file: &mut dyn DiskFile, mut slices: &mut [IoSlice<'_>]) -> io::Result<()> {
    while !slices.is_empty() {
        match file.write_vectored(slices) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut slices, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// Visits the frames of a segment, and returns the length of its valid part.
fn read_frames(
    path: &Path,
    bytes: &[u8],
    next: &mut u64,
    mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<usize> {
    let mut offset = 0;
    while let Some((number, payload)) = frame(&bytes[offset..]).filter(|(number, _)| number == next) {
        visit(number, payload)?;
        offset += HEADER + payload.len();
        // A seal carries the number of the frame to come, and does not use it up.
        *next += u64::from(!payload.is_empty());
    }
    let is_later_frame = |at: usize| frame(&bytes[at..]).is_some_and(|(number, _)| number > *next);
    if (offset..bytes.len()).any(is_later_frame) {
        return Err(damaged(path, format_args!("acknowledged records at byte {offset} fail their checksum")));
    }
    Ok(offset)
}

/// Removes the segments that hold only frames before `position`.
pub(crate) fn trim(folder: &Folder, position: u64) -> io::Result<()> {
    let firsts = numbered_files(folder.disk.as_ref(), &folder.log, EXTENSION)?;
    for pair in firsts.windows(2) {
        if pair[1] <= position {
            folder.disk.remove(&numbered_path(&folder.log, pair[0], EXTENSION))?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::{CacheSizes, LeaseRole, LocalDisk};

    /// The last has the magic word in its payload, which must not pass for a frame.
    const RECORDS: [&str; 3] = ["first", "", "tidemill"];

    /// Opens the log as a restart does, and returns it with the records from frame `from` on.
    fn open(root: &Path, from: u64) -> io::Result<(Segments, Vec<String>)> {
        let folder = Folder::open(Arc::new(LocalDisk), root, LeaseRole::Sole, CacheSizes::default())?;
        let mut records = Vec::new();
        let log = Segments::open(Arc::new(folder), from, |record| {
            records.push(record);
            Ok(())
        })?;
        Ok((log, records))
    }

    fn append(log: &mut Segments, record: &str) -> usize {
        let record = Encoded::new(&record, &log.folder.files).unwrap();
        log.append(&[&record]).unwrap() as usize
    }

    fn segment_path(root: &Path, first: u64) -> PathBuf {
        numbered_path(&root.join("log"), first, EXTENSION)
    }

    /// Writes a frame for each of `RECORDS`. Returns the segment's bytes, and where each frame ends, without its seal.
    fn write_segment(root: &Path) -> (Vec<u8>, Vec<usize>) {
        let (mut log, _) = open(root, 0).unwrap();
        let mut ends = Vec::new();
        let mut start = 0;
        for record in RECORDS {
            let end = start + append(&mut log, record);
            ends.push(end);
            start = end + HEADER;
        }
        (fs::read(segment_path(root, 0)).unwrap(), ends)
    }

    fn count_frames(bytes: &[u8]) -> io::Result<usize> {
        let mut next = 0;
        read_frames(Path::new("segment"), bytes, &mut next, |_, _| Ok(()))?;
        Ok(next as usize)
    }

    fn with_flipped_bit(bytes: &[u8], at: usize) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        bytes[at] ^= 1 << (at % 8);
        bytes
    }

    #[test]
    fn a_write_torn_at_any_byte_keeps_the_whole_frames_before_it() {
        let (bytes, ends) = write_segment(tempfile::tempdir().unwrap().path());
        for length in 0..=bytes.len() {
            let whole = ends.iter().filter(|end| **end <= length).count();
            assert_eq!(count_frames(&bytes[..length]).unwrap(), whole, "{length}");
            // A file system may make a file longer before it has written the data.
            let padded = [&bytes[..length], &[0; 100]].concat();
            assert_eq!(count_frames(&padded).unwrap(), whole, "{length}");
        }
    }

    #[test]
    fn damage_to_any_byte_of_an_acknowledged_frame_is_an_error() {
        let (bytes, ends) = write_segment(tempfile::tempdir().unwrap().path());
        for at in 0..ends[2] {
            let error = count_frames(&with_flipped_bit(&bytes, at)).unwrap_err();
            assert_eq!(error.kind(), io::ErrorKind::InvalidData, "{at}");
        }
    }

    #[test]
    fn damage_after_the_last_acknowledgement_loses_nothing_that_was_acknowledged() {
        let (bytes, ends) = write_segment(tempfile::tempdir().unwrap().path());
        for in_last_seal in ends[2]..bytes.len() {
            assert_eq!(count_frames(&with_flipped_bit(&bytes, in_last_seal)).unwrap(), 3);
        }
        let unsealed = &bytes[..ends[2]];
        for in_last_frame in ends[1] + HEADER..ends[2] {
            assert_eq!(count_frames(&with_flipped_bit(unsealed, in_last_frame)).unwrap(), 2);
        }
    }

    #[test]
    fn a_restart_cuts_a_torn_frame_and_uses_its_number_again() {
        let root = tempfile::tempdir().unwrap();
        let (bytes, ends) = write_segment(root.path());
        fs::write(segment_path(root.path(), 0), &bytes[..ends[2] - 1]).unwrap();

        let (mut log, records) = open(root.path(), 0).unwrap();
        assert_eq!(records, RECORDS[..2]);
        assert_eq!(log.position(), 2);
        assert_eq!(fs::read(segment_path(root.path(), 0)).unwrap(), bytes[..ends[1] + HEADER]);
        append(&mut log, "again");
        drop(log);

        assert_eq!(open(root.path(), 1).unwrap().1, ["", "again"]);
    }

    #[test]
    fn a_missing_segment_is_an_error_unless_a_checkpoint_covers_it() {
        let root = tempfile::tempdir().unwrap();
        let (mut log, _) = open(root.path(), 0).unwrap();
        for record in RECORDS {
            append(&mut log, record);
            log.roll().unwrap();
        }
        drop(log);
        fs::remove_file(segment_path(root.path(), 1)).unwrap();

        let error = open(root.path(), 0).err().unwrap();
        assert!(error.to_string().starts_with("the log lacks frame 1:"), "{error}");
        assert_eq!(open(root.path(), 2).unwrap().1, RECORDS[2..]);
    }
}
