//! The `files` source. A range is a list of files with the size that each had when it was planned,
//! so reading it again gives the same rows even if a file has grown.

mod listing;
mod objects;
mod path_columns;
mod queue;
mod reading;
mod release;
mod sample;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_plan::units::parse_duration;
use tidemill_plan::{Kind, Options, Result, parallel};

use super::{Ask, Batch, COMMON, Cut, Pull, Source, SourceContext, from_json, to_json};
use crate::read::Reader;
use arrow::datatypes::SchemaRef;
use listing::{Place, Stamp};
use objects::Lister;
use path_columns::path_columns;
use queue::{Queue, Taken, Waiting};
use release::OnRelease;
pub(super) use sample::infer;

const OPTIONS: &[&str] = &["path", "max_files_per_batch", "settle", "list_interval", "on_release", "archive_path"];
/// A listing is reused for this many times as long as it took, so a fast clock is not spent listing.
const LISTING_REUSE: u32 = 10;
const PUT_BACK: &str = "put it back and resume the query, or resume with SKIP BATCH";

/// A file, or under `max_rate` some of its rows.
#[derive(Clone, Serialize, Deserialize)]
struct Piece {
    name: String,
    #[serde(flatten)]
    file: Taken,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rows: Option<(u64, u64)>,
    /// Which of how many stretches of it one executor reads. It is never logged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stretch: Option<(u64, u64)>,
    /// Whether its path fills any column. It is logged, so that a range from a release that filled none gives
    /// the same rows again.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    has_path_columns: bool,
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
    /// The last file that was decoded to be taken in parts.
    split: Mutex<Option<(String, Stamp, Arc<Batch>)>>,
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

    fn plan(&self, queue: &Queue, ask: &Ask<'_>, most_files: usize) -> Vec<Piece> {
        let (mut pieces, mut bytes, mut rows_left) = (Vec::new(), 0, ask.max_rows);
        for Waiting { name, stamp, .. } in queue.waiting.iter().take(queue.ready(ask, self.settle).min(most_files)) {
            if bytes >= ask.max_bytes || rows_left == Some(0) {
                break;
            }
            let fresh = Taken { stamp: *stamp, columns: ask.schema.fields().len(), rows_so_far: None };
            let mut piece = Piece {
                name: name.clone(),
                file: queue.taken.get(name).cloned().unwrap_or(fresh),
                rows: None,
                stretch: None,
                has_path_columns: !path_columns(&self.place.root, name, ask.schema).is_empty(),
            };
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
                (piece.rows, piece.file.rows_so_far) = (Some((from, to)), (to < total).then_some(to));
            }
            bytes += stamp.size;
            pieces.push(piece);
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
        for Piece { name, file, .. } in &pieces {
            if file.rows_so_far.is_none() {
                queue.waiting.pop_front();
                cut.bytes += file.stamp.size;
            }
            cut.set.insert(name.clone(), to_json(file)?);
            queue.taken.insert(name.clone(), file.clone());
        }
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
        self.share(from_json(range).ok()?, most).iter().map(|pieces| to_json(pieces).ok()).collect()
    }

    fn next_arrival(&self, now: i64) -> Result<Option<i64>> {
        Ok(self.queue(Some(now))?.waiting.front().map(|file| file.arrived))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.queue(None)?.waiting.iter().map(|file| file.stamp.size).sum())
    }

    fn release(&self, range: &Value) -> Result<()> {
        let pieces: Vec<Piece> = from_json(range)?;
        for Piece { name, file, .. } in pieces.iter().filter(|piece| piece.file.rows_so_far.is_none()) {
            // The clock needs the queue, and must not wait for a bucket.
            let local = self.place.bucket.is_none().then(|| self.queue.lock());
            if self.on_release.apply(&self.place, name, file.stamp)? {
                let mut queue = local.unwrap_or_else(|| self.queue.lock());
                self.lister.lock().removed.extend(self.place.bucket.is_some().then(|| name.clone()));
                queue.taken.remove(name);
                queue.forgotten.push(name.clone());
            }
        }
        Ok(())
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
