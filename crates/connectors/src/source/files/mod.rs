//! The `files` source. A range is a list of files with the size that each had when it was planned,
//! so reading it again gives the same rows even if a file has grown. A large file is taken in sections.

mod listing;
mod objects;
mod path_columns;
mod planning;
mod queue;
mod reading;
mod release;
mod sample;
mod split;

use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow::datatypes::SchemaRef;
use parking_lot::{Mutex, MutexGuard};
use serde_json::Value;
use tidemill_common::units::parse_duration;
use tidemill_common::{Kind, Options, Result, parallel};
use tidemill_formats::read::Reader;

use super::contract::{OffsetRange, Position, Pull, ReadLimit, Source, SourceBatch, SourceContext, from_json, to_json};
use super::options::COMMON_OPTIONS;
use listing::{FileLocation, FileStamp, LISTING_REUSE};
use objects::Lister;
use path_columns::path_columns;
use planning::DecodedSizes;
use queue::{FileQueue, PendingFile, TakenFile};
use reading::FileDecoder;
use release::OnRelease;
use split::FileSplit;

pub(super) use sample::infer;

const OPTIONS: &[&str] = &["path", "max_files_per_batch", "settle", "list_interval", "on_release", "archive_path"];

struct FileSource {
    location: FileLocation,
    reader: Reader,
    max_files: usize,
    settle_ms: i64,
    on_release: OnRelease,
    list_interval: Duration,
    once: bool,
    queue: Mutex<FileQueue>,
    /// Until when the last listing serves.
    listed: Mutex<Option<Instant>>,
    lister: Mutex<Lister>,
    decoder: FileDecoder,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a files stream", &[COMMON_OPTIONS, OPTIONS, Reader::OPTIONS])?;
    let (location, path) = FileLocation::of(options, &context.access.paths)?;
    let on_release = OnRelease::of(options, &location, &path)?;
    let has_whole_files = location.bucket.as_ref().is_some_and(|bucket| !bucket.is_file_system());
    let list_interval =
        options.parse("list_interval", parse_duration)?.unwrap_or(if location.bucket.is_some() { 1000 } else { 0 });
    let taken = context.position.iter().map(|(name, taken)| Ok((name.clone(), from_json(taken)?)));
    let files = FileSource {
        decoder: FileDecoder::new(location.clone(), context.reader.clone()),
        location,
        reader: context.reader.clone(),
        max_files: options.number("max_files_per_batch", 1)?.map_or(usize::MAX, |most| most as usize),
        settle_ms: options.parse("settle", parse_duration)?.unwrap_or(if has_whole_files { 0 } else { 1000 }),
        on_release,
        list_interval: Duration::from_millis(list_interval as u64),
        lister: Mutex::default(),
        once: context.once,
        queue: Mutex::new(FileQueue { taken: taken.collect::<Result<_>>()?, ..FileQueue::default() }),
        listed: Mutex::default(),
    };
    if context.connects
        && let Some(bucket) = &files.location.bucket
    {
        bucket.probe(&path).map_err(|error| options.blame("path", error.into()))?;
    } else if files.location.bucket.is_none() && !path.exists() {
        if context.once && context.position.is_empty() {
            return Err(options.blame("path", Kind::Sql.error(format!("{} does not exist", path.display()))));
        }
        files.queue.lock().warning = Some(format!("{} does not exist", path.display()));
    }
    Ok(Source::Pull(Arc::new(files)))
}

impl FileSource {
    /// Locks the queue, after bringing it up to date with a listing if one is due.
    fn queue(&self, now_ms: Option<i64>) -> Result<MutexGuard<'_, FileQueue>> {
        let mut queue = self.queue.lock();
        let mut listed = self.listed.lock();
        let start = Instant::now();
        if self.location.bucket.is_some()
            && let Some(now_ms) = now_ms
        {
            let listed = self.lister.lock().poll(&self.location, now_ms, self.list_interval)?;
            if let Some((listing, began_ms)) = listed {
                queue.update(listing, Some(began_ms));
            }
        } else if !listed.is_some_and(|until| self.once || (now_ms.is_some() && start < until)) {
            queue.update(self.location.list()?, now_ms);
            *listed = Some(Instant::now() + self.list_interval.max(start.elapsed() * LISTING_REUSE));
        }
        Ok(queue)
    }

    /// Whether the thread that lists a bucket has yet to give its first listing.
    fn is_unlisted(&self, now_ms: Option<i64>) -> bool {
        now_ms.is_some() && self.location.bucket.is_some() && !self.lister.lock().has_listed
    }

    /// `None` for an object in a bucket, and for a file that cannot be read.
    fn fingerprint(&self, name: &str, stamp: FileStamp) -> Option<u64> {
        if self.location.bucket.is_some() {
            return None;
        }
        let path = self.location.paths.check(self.location.root.join(name)).ok()?;
        reading::fingerprint(&path, stamp.size).ok()
    }

    /// Whether another file has taken the name of a large one that is partly read.
    fn is_replaced(&self, name: &str, file: &TakenFile) -> bool {
        let Some(current) = file.changed_to else { return false };
        if self.location.bucket.is_some() || current.size < file.stamp.size {
            return true;
        }
        file.fingerprint.zip(self.fingerprint(name, file.stamp)).is_some_and(|(before, after)| before != after)
    }

    /// The file `name`, or its next section. `taken` is given if it has been begun.
    fn next_split(
        &self,
        name: &str,
        taken: Option<&TakenFile>,
        stamp: FileStamp,
        read_limit: &ReadLimit<'_>,
        sizes: &mut DecodedSizes<'_>,
    ) -> FileSplit {
        let mut file = taken.cloned().unwrap_or_else(|| TakenFile::new(stamp, read_limit.schema.fields().len()));
        let mut section = file.next_section;
        let mut unreadable = None;
        if section.is_some() {
            sizes.add_section();
        }
        if taken.is_none() {
            match sizes.add_file(name, stamp.size) {
                Ok(first) => section = first,
                Err(error) => unreadable = Some(error.to_string()),
            }
            if section.is_some() {
                file.fingerprint = self.fingerprint(name, stamp);
            }
        } else if let Some(rest) = section
            && self.is_replaced(name, &file)
        {
            section = None;
            file.rows_so_far = None;
            unreadable =
                Some(format!("it was replaced while it was read, so what came after byte {} is lost", rest.start));
        }
        file.next_section = section.and_then(|section| section.next(stamp.size));
        file.is_kept |= unreadable.is_some();
        FileSplit {
            name: name.to_owned(),
            file,
            rows: None,
            section,
            limit: Some(self.reader.limit()),
            unreadable,
            is_shared: false,
            stretch: None,
            has_path_columns: !path_columns(&self.location.root, name, read_limit.schema).is_empty(),
        }
    }

    /// Records in the queue which files the decoder has found must not be deleted.
    fn note_kept(&self, queue: &mut FileQueue) {
        for name in self.decoder.to_keep.lock().drain(..) {
            queue.keep(&name);
        }
    }

    /// The splits that fit the limit, from the front of the queue. Only the last can leave a part of its file.
    fn next_splits(&self, queue: &FileQueue, read_limit: &ReadLimit<'_>, most_files: usize) -> Vec<FileSplit> {
        let mut splits = Vec::new();
        let mut bytes = 0;
        let mut sizes = DecodedSizes::new(&self.location, &self.reader);
        let mut rows_left = read_limit.max_rows;
        for PendingFile { name, stamp, .. } in
            queue.waiting.iter().take(queue.ready(read_limit, self.settle_ms).min(most_files))
        {
            if bytes >= read_limit.max_bytes || sizes.is_full() || rows_left == Some(0) {
                break;
            }
            let mut split = self.next_split(name, queue.taken.get(name), *stamp, read_limit, &mut sizes);
            let from = split.file.rows_so_far.take().unwrap_or(0);
            if from > 0 || rows_left.is_some() {
                // A file that cannot be read is planned whole, so that its readers stop and name it.
                let total = self
                    .decoder
                    .decode_cached(&split, read_limit.schema)
                    .map(|batch| batch.rows.iter().map(|b| b.num_rows() as u64).sum());
                let total = total.unwrap_or(u64::MAX);
                let to = if total == u64::MAX {
                    total
                } else {
                    total.min(from.saturating_add(rows_left.unwrap_or(u64::MAX)))
                };
                rows_left = rows_left.map(|left| left.saturating_sub(to.saturating_sub(from)));
                split.rows = Some((from, to));
                if to < total {
                    split.file.rows_so_far = Some(to);
                    split.file.next_section = split.section;
                }
            }
            bytes += split.bytes();
            let is_partial = split.file.is_partial();
            splits.push(split);
            if is_partial {
                break;
            }
        }
        splits
    }
}

impl Pull for FileSource {
    fn plan(&self, read_limit: &ReadLimit<'_>) -> Result<OffsetRange> {
        let mut queue = self.queue(read_limit.now_ms)?;
        let is_behind = self.is_unlisted(read_limit.now_ms);
        if let Some(error) = &self.lister.lock().error {
            return Err(error.clone());
        }
        let splits = self.next_splits(&queue, read_limit, self.max_files);
        let mut offsets =
            OffsetRange { unset: std::mem::take(&mut queue.forgotten), is_behind, ..OffsetRange::default() };
        for split in &splits {
            if !split.file.is_partial() {
                queue.waiting.pop_front();
            }
            if split.file.rows_so_far.is_none() {
                offsets.bytes += split.bytes();
            }
            queue.changed.insert(split.name.clone());
            queue.taken.insert(split.name.clone(), split.file.clone());
        }
        self.note_kept(&mut queue);
        for name in std::mem::take(&mut queue.changed) {
            if let Some(taken) = queue.taken.get(&name) {
                offsets.set.insert(name, to_json(taken)?);
            }
        }
        offsets.lag = queue.lag(read_limit, self.settle_ms);
        if !splits.is_empty() {
            offsets.range = Some(to_json(&splits)?);
        }
        Ok(offsets)
    }

    fn peek(&self, read_limit: &ReadLimit<'_>) -> Result<Option<Value>> {
        if self.is_unlisted(read_limit.now_ms) {
            let listing = self.location.list()?;
            self.queue.lock().update(listing, read_limit.now_ms);
        }
        let splits = self.next_splits(&*self.queue(read_limit.now_ms)?, read_limit, usize::MAX);
        if splits.is_empty() { Ok(None) } else { to_json(&splits).map(Some) }
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<SourceBatch> {
        let splits: Vec<FileSplit> = from_json(range)?;
        if let [only] = splits.as_slice() {
            return self.decoder.read_split(only, schema);
        }
        let batches: Vec<SourceBatch> =
            parallel::map(splits.iter().collect(), |split| self.decoder.read_split(split, schema))?;
        let (rows, rejected): (Vec<_>, Vec<_>) = batches.into_iter().map(|batch| (batch.rows, batch.rejected)).unzip();
        Ok(SourceBatch { rows: rows.concat(), rejected: rejected.concat(), ..SourceBatch::default() })
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let mut splits: Vec<FileSplit> = from_json(range).ok()?;
        // A section is read from where the one before it ended, which only this process knows.
        if splits.iter().any(|split| split.section.is_some()) {
            return None;
        }
        for split in &mut splits {
            split.is_shared = true;
        }
        self.decoder.share(splits, most).iter().map(|splits| to_json(splits).ok()).collect()
    }

    fn next_arrival_ms(&self, now_ms: i64) -> Result<Option<i64>> {
        Ok(self.queue(Some(now_ms))?.waiting.front().map(|file| file.arrived_ms))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.queue(None)?.unread_bytes(usize::MAX))
    }

    fn release(&self, range: &Value) -> Result<()> {
        let splits: Vec<FileSplit> = from_json(range)?;
        for FileSplit { name, file, .. } in splits.iter().filter(|split| !split.file.is_partial()) {
            let mut queue = self.queue.lock();
            self.note_kept(&mut queue);
            if queue.taken.get(name).is_some_and(|taken| taken.is_kept) {
                continue;
            }
            // The clock needs the queue, and must not wait for a bucket.
            let held = if self.location.bucket.is_some() {
                drop(queue);
                None
            } else {
                Some(queue)
            };
            if self.on_release.apply(&self.location, name, file.stamp)? {
                let mut queue = held.unwrap_or_else(|| self.queue.lock());
                if self.location.bucket.is_some() {
                    self.lister.lock().removed.insert(name.clone());
                }
                queue.taken.remove(name);
                queue.forgotten.push(name.clone());
            }
        }
        Ok(())
    }

    fn keep(&self, range: &Value) {
        self.decoder.to_keep.lock().extend(self.files(range));
    }

    fn kept(&self) -> Result<Position> {
        let mut queue = self.queue.lock();
        self.note_kept(&mut queue);
        let kept = queue.taken.iter().filter(|(_, taken)| taken.is_kept);
        kept.map(|(name, taken)| Ok((name.clone(), to_json(taken)?))).collect()
    }

    fn forgotten(&self) -> Vec<String> {
        std::mem::take(&mut self.queue.lock().forgotten)
    }

    fn files(&self, range: &Value) -> Vec<String> {
        from_json::<Vec<FileSplit>>(range).unwrap_or_default().into_iter().map(|split| split.name).collect()
    }

    fn warning(&self) -> Option<String> {
        self.queue.try_lock()?.warning.clone()
    }
}
