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

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Ask, Batch, COMMON, Cut, Position, Pull, Source, SourceContext, from_json, to_json};
use arrow::datatypes::SchemaRef;
use listing::{Place, Stamp};
use objects::Lister;
use path_columns::path_columns;
use planning::first_section;
use queue::{Queue, Taken, Waiting};
use release::OnRelease;
pub(super) use sample::infer;
use tidemill_common::units::parse_duration;
use tidemill_common::{Kind, Options, Result, parallel};
use tidemill_formats::read::{Reader, Section, Sections};

const OPTIONS: &[&str] = &["path", "max_files_per_batch", "settle", "list_interval", "on_release", "archive_path"];
/// A listing is reused for this many times as long as it took, so a fast clock is not spent listing.
const LISTING_REUSE: u32 = 10;
const PUT_BACK: &str = "put it back and resume the query, or resume with SKIP BATCH";

/// A file or a section of it, or under `max_rate` some of the rows of that.
#[derive(Clone, Serialize, Deserialize)]
struct Piece {
    name: String,
    #[serde(flatten)]
    file: Taken,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rows: Option<(u64, u64)>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    section: Option<Section>,
    /// The reader's limit when it was planned. What passes that is rejected. With none, it fails the batch.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    limit: Option<u64>,
    /// Why it could not be opened when it was planned. It is rejected, even if it can be opened later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    unreadable: Option<String>,
    /// Whether an executor reads it. That fails where the file must be kept, which only the leader can note.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_shared: bool,
    /// Which of how many stretches of it one executor reads. It is never logged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stretch: Option<(u64, u64)>,
    /// Whether its path fills any column. It is logged, so that a range from a release that filled none gives
    /// the same rows again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_path_columns: bool,
}

impl Piece {
    /// How many of the file's stored bytes it covers.
    fn bytes(&self) -> u64 {
        let size = self.file.stamp.size;
        self.section.map_or(size, |section| section.end().min(size) - section.start)
    }

    fn is_same_file(&self, other: &Self) -> bool {
        self.name == other.name && self.file.stamp == other.file.stamp
    }
}

struct Files {
    place: Place,
    reader: Reader,
    max_files: usize,
    settle: i64,
    on_release: OnRelease,
    list_interval: Duration,
    once: bool,
    queue: Mutex<Queue>,
    /// Until when the last listing serves.
    listed: Mutex<Option<Instant>>,
    lister: Mutex<Lister>,
    /// The last file or section that was decoded to be taken under `max_rate`.
    split: Mutex<Option<(Piece, Arc<Batch>)>>,
    /// Where the reading of large files stands, with the last piece that each has read.
    cursors: Mutex<Vec<(Piece, Sections)>>,
    /// The files that were found to have records that are in neither the stream nor `REJECTED`.
    to_keep: Mutex<Vec<String>>,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a files stream", &[COMMON, OPTIONS, Reader::OPTIONS])?;
    let (place, path) = Place::of(options, &context.access.paths)?;
    let on_release = OnRelease::of(options, &place, &path)?;
    let has_whole_files = place.bucket.as_ref().is_some_and(|bucket| !bucket.is_file_system());
    let list_interval =
        options.parse("list_interval", parse_duration)?.unwrap_or(if place.bucket.is_some() { 1000 } else { 0 });
    let taken = context.position.iter().map(|(name, taken)| Ok((name.clone(), from_json(taken)?)));
    let files = Files {
        place,
        reader: context.reader.clone(),
        max_files: options.number("max_files_per_batch", 1)?.map_or(usize::MAX, |most| most as usize),
        settle: options.parse("settle", parse_duration)?.unwrap_or(if has_whole_files { 0 } else { 1000 }),
        on_release,
        list_interval: Duration::from_millis(list_interval as u64),
        lister: Mutex::default(),
        once: context.once,
        queue: Mutex::new(Queue { taken: taken.collect::<Result<_>>()?, ..Queue::default() }),
        listed: Mutex::default(),
        split: Mutex::default(),
        cursors: Mutex::default(),
        to_keep: Mutex::default(),
    };
    if let Some(bucket) = files.place.bucket.as_ref().filter(|_| context.connects) {
        bucket.probe(&path).map_err(|error| options.blame("path", error.into()))?;
    } else if files.place.bucket.is_none() && !path.exists() {
        if context.once && context.position.is_empty() {
            return Err(options.blame("path", Kind::Sql.error(format!("{} does not exist", path.display()))));
        }
        files.queue.lock().warning = Some(format!("{} does not exist", path.display()));
    }
    Ok(Source::Pull(Arc::new(files)))
}

impl Files {
    fn queue(&self, now: Option<i64>) -> Result<MutexGuard<'_, Queue>> {
        let (mut queue, mut listed, start) = (self.queue.lock(), self.listed.lock(), Instant::now());
        if let Some(now) = now.filter(|_| self.place.bucket.is_some()) {
            let listed = self.lister.lock().poll(&self.place, now, self.list_interval)?;
            listed.into_iter().for_each(|(listing, began)| queue.update(listing, Some(began)));
        } else if !listed.is_some_and(|until| self.once || (now.is_some() && start < until)) {
            queue.update(self.place.list()?, now);
            *listed = Some(Instant::now() + self.list_interval.max(start.elapsed() * LISTING_REUSE));
        }
        Ok(queue)
    }

    /// Whether the thread that lists a bucket has yet to give its first listing.
    fn is_unlisted(&self, now: Option<i64>) -> bool {
        now.is_some() && self.place.bucket.is_some() && !self.lister.lock().has_listed
    }

    /// `None` for an object in a bucket, and for a file that cannot be read.
    fn fingerprint(&self, name: &str, stamp: Stamp) -> Option<u64> {
        if self.place.bucket.is_some() {
            return None;
        }
        let path = self.place.paths.check(self.place.root.join(name)).ok()?;
        reading::fingerprint(&path, stamp.size).ok()
    }

    /// Whether another file has taken the name of a large one that is partly read.
    fn is_replaced(&self, name: &str, file: &Taken) -> bool {
        let Some(now) = file.changed_to else { return false };
        if self.place.bucket.is_some() || now.size < file.stamp.size {
            return true;
        }
        file.fingerprint.zip(self.fingerprint(name, file.stamp)).is_some_and(|(before, now)| before != now)
    }

    /// The file `name`, or its next section. `taken` is given if it has been begun.
    fn next_piece(&self, name: &str, taken: Option<&Taken>, stamp: Stamp, ask: &Ask<'_>) -> Piece {
        let mut file = taken.cloned().unwrap_or_else(|| Taken::new(stamp, ask.schema.fields().len()));
        let mut section = file.next_section;
        let mut unreadable = None;
        if taken.is_none() {
            match first_section(&self.place, name, stamp.size, &self.reader) {
                Ok(first) => section = first,
                Err(error) => unreadable = Some(error.to_string()),
            }
            file.fingerprint = section.and_then(|_| self.fingerprint(name, stamp));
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
        Piece {
            name: name.to_owned(),
            file,
            rows: None,
            section,
            limit: Some(self.reader.limit()),
            unreadable,
            is_shared: false,
            stretch: None,
            has_path_columns: !path_columns(&self.place.root, name, ask.schema).is_empty(),
        }
    }

    fn note_kept(&self, queue: &mut Queue) {
        for name in self.to_keep.lock().drain(..) {
            queue.keep(&name);
        }
    }

    fn plan(&self, queue: &Queue, ask: &Ask<'_>, most_files: usize) -> Vec<Piece> {
        let (mut pieces, mut bytes, mut rows_left) = (Vec::new(), 0, ask.max_rows);
        for Waiting { name, stamp, .. } in queue.waiting.iter().take(queue.ready(ask, self.settle).min(most_files)) {
            if bytes >= ask.max_bytes || rows_left == Some(0) {
                break;
            }
            let mut piece = self.next_piece(name, queue.taken.get(name), *stamp, ask);
            let from = piece.file.rows_so_far.take().unwrap_or(0);
            if from > 0 || rows_left.is_some() {
                // A file that cannot be read is planned whole, so that its readers stop and name it.
                let total = self
                    .decode_split(&piece, ask.schema)
                    .map(|batch| batch.rows.iter().map(|b| b.num_rows() as u64).sum());
                let total = total.unwrap_or(u64::MAX);
                let to = if total == u64::MAX {
                    total
                } else {
                    total.min(from.saturating_add(rows_left.unwrap_or(u64::MAX)))
                };
                rows_left = rows_left.map(|left| left.saturating_sub(to.saturating_sub(from)));
                piece.rows = Some((from, to));
                if to < total {
                    piece.file.rows_so_far = Some(to);
                    piece.file.next_section = piece.section;
                }
            }
            bytes += piece.bytes();
            let is_partial = piece.file.is_partial();
            pieces.push(piece);
            if is_partial {
                break;
            }
        }
        pieces
    }
}

impl Pull for Files {
    fn cut(&self, ask: &Ask<'_>) -> Result<Cut> {
        let mut queue = self.queue(ask.now)?;
        let is_behind = self.is_unlisted(ask.now);
        self.lister.lock().error.clone().map_or(Ok(()), Err)?;
        let pieces = self.plan(&queue, ask, self.max_files);
        let mut cut = Cut { unset: std::mem::take(&mut queue.forgotten), is_behind, ..Cut::default() };
        for piece in &pieces {
            if !piece.file.is_partial() {
                queue.waiting.pop_front();
            }
            if piece.file.rows_so_far.is_none() {
                cut.bytes += piece.bytes();
            }
            queue.changed.insert(piece.name.clone());
            queue.taken.insert(piece.name.clone(), piece.file.clone());
        }
        self.note_kept(&mut queue);
        for name in std::mem::take(&mut queue.changed) {
            if let Some(taken) = queue.taken.get(&name) {
                cut.set.insert(name, to_json(taken)?);
            }
        }
        cut.lag = queue.lag(ask, self.settle);
        cut.range = (!pieces.is_empty()).then(|| to_json(&pieces)).transpose()?;
        Ok(cut)
    }

    fn peek(&self, ask: &Ask<'_>) -> Result<Option<Value>> {
        if self.is_unlisted(ask.now) {
            let listing = self.place.list()?;
            self.queue.lock().update(listing, ask.now);
        }
        let pieces = self.plan(&*self.queue(ask.now)?, ask, usize::MAX);
        (!pieces.is_empty()).then(|| to_json(&pieces)).transpose()
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<Batch> {
        let pieces: Vec<Piece> = from_json(range)?;
        if let [only] = pieces.as_slice() {
            return self.read_piece(only, schema);
        }
        let batches: Vec<Batch> = parallel::map(pieces.iter().collect(), |piece| self.read_piece(piece, schema))?;
        let (rows, rejected): (Vec<_>, Vec<_>) = batches.into_iter().map(|batch| (batch.rows, batch.rejected)).unzip();
        Ok(Batch { rows: rows.concat(), rejected: rejected.concat(), ..Batch::default() })
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let mut pieces: Vec<Piece> = from_json(range).ok()?;
        // A section is read from where the one before it ended, which only this process knows.
        if pieces.iter().any(|piece| piece.section.is_some()) {
            return None;
        }
        for piece in &mut pieces {
            piece.is_shared = true;
        }
        self.share(pieces, most).iter().map(|pieces| to_json(pieces).ok()).collect()
    }

    fn next_arrival(&self, now: i64) -> Result<Option<i64>> {
        Ok(self.queue(Some(now))?.waiting.front().map(|file| file.arrived))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.queue(None)?.unread_bytes(usize::MAX))
    }

    fn release(&self, range: &Value) -> Result<()> {
        let pieces: Vec<Piece> = from_json(range)?;
        for Piece { name, file, .. } in pieces.iter().filter(|piece| !piece.file.is_partial()) {
            let mut queue = self.queue.lock();
            self.note_kept(&mut queue);
            if queue.taken.get(name).is_some_and(|taken| taken.is_kept) {
                continue;
            }
            // The clock needs the queue, and must not wait for a bucket.
            let local = self.place.bucket.is_none().then_some(queue);
            if self.on_release.apply(&self.place, name, file.stamp)? {
                let mut queue = local.unwrap_or_else(|| self.queue.lock());
                self.lister.lock().removed.extend(self.place.bucket.is_some().then(|| name.clone()));
                queue.taken.remove(name);
                queue.forgotten.push(name.clone());
            }
        }
        Ok(())
    }

    fn keep(&self, range: &Value) {
        self.to_keep.lock().extend(self.files(range));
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
        from_json::<Vec<Piece>>(range).unwrap_or_default().into_iter().map(|piece| piece.name).collect()
    }

    fn warning(&self) -> Option<String> {
        self.queue.try_lock()?.warning.clone()
    }
}
