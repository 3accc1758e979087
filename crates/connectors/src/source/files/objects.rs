//! The `files` source in S3 and HDFS. Under the wall clock a thread does the listing, so that a slow
//! or absent store delays no other stream's batch.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::ObjectMeta;
use tidemill_common::{Error, Kind, Result};
use tidemill_storage::{Bucket, unless_gone};

use super::listing::{FileLocation, FileStamp, LISTING_REUSE, Listing};
use super::split::PUT_BACK;

impl FileStamp {
    pub fn of_object(object: &ObjectMeta) -> Self {
        Self { size: object.size, modified_ns: object.last_modified.timestamp_nanos_opt().unwrap_or(i64::MAX) }
    }

    /// S3 gives whole seconds for one object, and may give more in a listing.
    pub fn is_of(self, object: &ObjectMeta) -> bool {
        self.size == object.size && self.modified_ns.abs_diff(Self::of_object(object).modified_ns) < 1_000_000_000
    }
}

impl FileLocation {
    pub(super) fn list_objects(&self, bucket: &Bucket, start: &Path) -> io::Result<Listing> {
        let mut listing = Listing::default();
        let found = bucket.list_all(start)?;
        if found.is_empty()
            && let Some(name) = &self.named
            && let Some(only) = bucket.about(start)?
        {
            listing.files.insert(name.clone(), FileStamp::of_object(&only));
        }
        for (inside, object) in found {
            let is_open = inside.ends_with("._COPYING_") || (bucket.is_file_system() && inside.ends_with(".tmp"));
            let is_hidden = is_open || inside.split('/').any(|part| part.starts_with(['.', '_']));
            let is_wanted =
                inside.match_indices('/').map(|(at, _)| &inside[..at]).chain([&*inside]).any(|name| self.matches(name));
            if is_wanted && !is_hidden && !self.paths.is_private(&start.join(&inside)) {
                let name = self.named.as_ref().map_or(inside.clone(), |folder| format!("{folder}/{inside}"));
                listing.files.insert(name, FileStamp::of_object(&object));
            }
        }
        Ok(listing)
    }
}

/// A range of the object as it was when its batch was planned.
pub(super) fn fetch(bucket: &Bucket, path: &Path, stamp: FileStamp, range: Range<u64>) -> Result<Bytes> {
    let length = (range.end - range.start) as usize;
    let fetched = if range == (0..stamp.size) { bucket.fetch(path) } else { bucket.fetch_range(path, range) };
    match unless_gone(fetched).map_err(|error| Kind::Unavailable.error(error.to_string()))? {
        Some((object, bytes)) if stamp.is_of(&object) => Ok(bytes),
        // HDFS has appends.
        Some((object, bytes)) if object.size >= stamp.size && bucket.is_file_system() => Ok(bytes.slice(..length)),
        Some(_) => Err(Kind::Data
            .error(format!("{} was replaced after its batch was planned", path.display()))
            .hint("resume with SKIP BATCH")),
        None => Err(Kind::Data.error(format!("{} is missing", path.display())).hint(PUT_BACK)),
    }
}

/// A listing, and how long it took.
type Timed = (io::Result<Listing>, Duration);

#[derive(Default)]
pub(super) struct Lister {
    /// The listing in progress, and the wall clock's time at its start.
    running: Option<(JoinHandle<Timed>, i64)>,
    not_before: Option<Instant>,
    /// The files that we have taken away since it began, which it may still show.
    pub removed: BTreeSet<String>,
    pub error: Option<Error>,
    pub has_listed: bool,
}

impl Lister {
    /// A listing that has ended since the last call, and when it began. It starts the next if that is due.
    pub fn poll(&mut self, location: &FileLocation, now_ms: i64, interval: Duration) -> Result<Option<(Listing, i64)>> {
        if let Some((thread, began_ms)) = self.running.take_if(|(thread, _)| thread.is_finished()) {
            let (listed, took) =
                thread.join().map_err(|_| Kind::Internal.error("the thread that lists files must not panic"))?;
            let rest = if listed.is_ok() { interval.max(took * LISTING_REUSE) } else { interval };
            self.not_before = Some(Instant::now() + rest);
            self.error = listed.as_ref().err().map(|error| Kind::Unavailable.error(error.to_string()));
            let Ok(mut listing) = listed else { return Ok(None) };
            listing.files.retain(|name, _| !self.removed.contains(name));
            self.has_listed = true;
            return Ok(Some((listing, began_ms)));
        }
        if self.running.is_none() && self.not_before.is_none_or(|due| Instant::now() >= due) {
            let location = location.clone();
            let start = Instant::now();
            self.removed.clear();
            let thread =
                std::thread::Builder::new().name("listing".into()).spawn(move || (location.list(), start.elapsed()))?;
            self.running = Some((thread, now_ms));
        }
        Ok(None)
    }
}
