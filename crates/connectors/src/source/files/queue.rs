//! Which files are new, and in what order batches take them.
//!
//! A file is taken once. One that goes missing is remembered, as its volume may only be unmounted: if it
//! comes back with the size and modification time that it last had, it is the same file, and otherwise a new one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use serde::{Deserialize, Serialize};
use tidemill_formats::read::Section;

use super::listing::{FileStamp, Listing};
use crate::source::contract::{Lag, ReadLimit};

/// Missing files are forgotten once this many others have gone missing after them.
const MOST_MISSING: usize = 10_000;

/// A file that batches have taken, as the position stores it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct TakenFile {
    #[serde(flatten)]
    pub stamp: FileStamp,
    /// How many of the stream's columns it is read with.
    pub columns: usize,
    /// How many rows are taken, if `max_rate` left some for later.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rows_so_far: Option<u64>,
    /// For a large file that is partly taken, the section to go on with. `rows_so_far` counts within that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_section: Option<Section>,
    /// Set for a large local file, to tell whether its later sections are still there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<u64>,
    /// The stamp in the latest listing that had the file, if that differs from `stamp`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changed_to: Option<FileStamp>,
    /// Set while it is missing. Files that went missing together have one number, and later ones a higher.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub missing: Option<u64>,
    /// Whether it holds records that are in neither the stream nor `REJECTED`, so that it must not be deleted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_kept: bool,
}

impl TakenFile {
    pub fn new(stamp: FileStamp, columns: usize) -> Self {
        Self {
            stamp,
            columns,
            rows_so_far: None,
            next_section: None,
            fingerprint: None,
            changed_to: None,
            missing: None,
            is_kept: false,
        }
    }

    pub fn is_partial(&self) -> bool {
        self.rows_so_far.is_some() || self.next_section.is_some()
    }
}

#[derive(Clone)]
pub(super) struct PendingFile {
    pub name: String,
    pub stamp: FileStamp,
    /// Its modification time, or when we first saw it if that time is in the future.
    pub arrived_ms: i64,
}

/// The files that batches have taken, which are the position, and those that wait for a batch.
#[derive(Default)]
pub(super) struct FileQueue {
    pub taken: BTreeMap<String, TakenFile>,
    /// A file that is partly taken comes first; the rest go by modification time, then name.
    pub waiting: VecDeque<PendingFile>,
    /// Names that left `taken` since the last batch was planned.
    pub forgotten: Vec<String>,
    /// Names whose entry in `taken` has changed since the last batch was planned.
    pub changed: BTreeSet<String>,
    pub warning: Option<String>,
    /// The changed files that the log has named.
    pub reported: BTreeSet<String>,
    /// When the listing began. A file may have been written to at any time since.
    pub listed_at_ms: Option<i64>,
}

impl FileQueue {
    /// Notes which of the taken files are missing from `files`, which are back, and which have changed.
    fn note_missing(&mut self, files: &BTreeMap<String, FileStamp>) {
        let is_replaced = |name: &String, taken: &mut TakenFile| {
            let is_known = |stamp: &FileStamp| *stamp == taken.stamp || Some(*stamp) == taken.changed_to;
            taken.missing.is_some() && files.get(name).is_some_and(|stamp| !is_known(stamp))
        };
        self.forgotten.extend(self.taken.extract_if(.., is_replaced).map(|(name, _)| name));
        let number = self.taken.values().filter_map(|taken| taken.missing).max().map_or(0, |last| last + 1);
        let mut counts: BTreeMap<u64, usize> = BTreeMap::new();
        for (name, taken) in &mut self.taken {
            let missing = if files.contains_key(name) { None } else { taken.missing.or(Some(number)) };
            let changed_to = files.get(name).copied().or(taken.changed_to).filter(|stamp| *stamp != taken.stamp);
            if missing != taken.missing || changed_to != taken.changed_to {
                taken.missing = missing;
                taken.changed_to = changed_to;
                self.changed.insert(name.clone());
            }
            if let Some(missing) = missing {
                *counts.entry(missing).or_default() += 1;
            }
        }
        let mut later = 0;
        for (number, count) in counts.into_iter().rev() {
            if later >= MOST_MISSING {
                let is_old = |_: &String, taken: &mut TakenFile| taken.missing.is_some_and(|own| own <= number);
                self.forgotten.extend(self.taken.extract_if(.., is_old).map(|(name, _)| name));
                break;
            }
            later += count;
        }
    }

    /// Makes sure that the file is never deleted or archived.
    pub fn keep(&mut self, name: &str) {
        if let Some(taken) = self.taken.get_mut(name).filter(|taken| !taken.is_kept) {
            taken.is_kept = true;
            self.changed.insert(name.to_owned());
        }
    }

    pub fn update(&mut self, listing: Listing, now_ms: Option<i64>) {
        let Listing { files, mut warning } = listing;
        self.note_missing(&files);
        if let Some((name, _)) = self.taken.iter().find(|(_, taken)| taken.is_partial() && taken.missing.is_some()) {
            warning.get_or_insert(format!(
                "{name} went missing when only a part of it was read; put it back for the rest"
            ));
        }
        self.reported.retain(|name| self.taken.contains_key(name));
        self.listed_at_ms = now_ms;
        let seen: BTreeMap<String, PendingFile> =
            self.waiting.drain(..).map(|file| (file.name.clone(), file)).collect();
        let mut waiting = Vec::new();
        for (name, stamp) in files {
            match self.taken.get(&name) {
                Some(taken) if taken.stamp != stamp => {
                    let message = format!("{name} changed after it was read, and is not read again");
                    if self.reported.insert(name) {
                        tracing::warn!("{}", tidemill_formats::write::printable(&message));
                    }
                    warning = Some(message);
                }
                Some(_) => {}
                // An empty file has nothing to read yet, and may be about to be written.
                None if stamp.size == 0 => {}
                None => {
                    let known = seen.get(&name).filter(|seen| seen.stamp == stamp).map(|seen| seen.arrived_ms);
                    waiting.push(PendingFile {
                        arrived_ms: known.unwrap_or(stamp.modified_ms().min(now_ms.unwrap_or(i64::MAX))),
                        name,
                        stamp,
                    });
                }
            }
        }
        waiting.sort_by_key(|file| file.stamp.modified_ns);
        let begun = self.taken.iter().filter(|(_, taken)| taken.is_partial() && taken.missing.is_none());
        self.waiting = begun
            .map(|(name, taken)| PendingFile { name: name.clone(), stamp: taken.stamp, arrived_ms: 0 })
            .chain(waiting)
            .collect();
        self.warning = warning;
    }

    /// How many files from the front of the queue the batch may take.
    ///
    /// A batch that is made up after an outage takes the files of its own interval. But if it has
    /// older ones, which were still settling before, it takes only what had settled by its time. So
    /// files that came one to a batch stay one to a batch.
    pub fn ready(&self, read_limit: &ReadLimit<'_>, settle_ms: i64) -> usize {
        let Some(now_ms) = read_limit.now_ms else { return self.waiting.len() };
        let has_older = self
            .waiting
            .front()
            .is_some_and(|first| first.arrived_ms <= (read_limit.time - read_limit.interval_ms).ms());
        let cutoff = if has_older { read_limit.time - settle_ms } else { read_limit.time };
        let latest_ms = (self.listed_at_ms.unwrap_or(now_ms) - settle_ms).min(cutoff.ms());
        self.waiting.iter().take_while(|file| file.arrived_ms <= latest_ms).count()
    }

    /// How many bytes of the first `count` waiting files no batch has taken.
    pub fn unread_bytes(&self, count: usize) -> u64 {
        let files = || self.waiting.iter().take(count);
        let all: u64 = files().map(|file| file.stamp.size).sum();
        // The files that are partly read wait at the front.
        let begun = files().map_while(|file| self.taken.get(&file.name));
        let read: u64 = begun.filter_map(|taken| taken.next_section).map(|section| section.start).sum();
        all.saturating_sub(read)
    }

    /// The files that the batch could have taken and has left. Those that are still settling are no lag.
    pub fn lag(&self, read_limit: &ReadLimit<'_>, settle_ms: i64) -> Lag {
        let left = self.ready(read_limit, settle_ms);
        let oldest = self.waiting.iter().take(left).map(|file| file.stamp.modified_ms()).min();
        let age = |now_ms: i64| oldest.map_or(0, |oldest| now_ms.saturating_sub(oldest).max(0) as u64);
        Lag { rows: None, bytes: Some(self.unread_bytes(left)), ms: read_limit.now_ms.map(age) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Lists `names`, each with the size `size`, and takes those that are new.
    fn take(queue: &mut FileQueue, names: impl IntoIterator<Item = usize>, size: u64) -> usize {
        let files = names.into_iter().map(|name| (name.to_string(), FileStamp { size, modified_ns: 1 })).collect();
        queue.update(Listing { files, warning: None }, None);
        let new: Vec<PendingFile> = queue.waiting.drain(..).collect();
        queue.taken.extend(new.iter().map(|file| (file.name.clone(), TakenFile::new(file.stamp, 1))));
        new.len()
    }

    #[test]
    fn a_file_that_comes_back_is_new_only_if_it_has_changed() {
        let mut queue = FileQueue::default();
        assert_eq!(take(&mut queue, 0..3, 1), 3);
        assert_eq!(take(&mut queue, [], 1), 0);
        assert_eq!(take(&mut queue, 0..4, 1), 1);
        assert_eq!(take(&mut queue, [], 1), 0);
        assert_eq!(take(&mut queue, 0..2, 2), 2);
    }

    #[test]
    fn a_file_that_changed_before_it_went_missing_is_not_new() {
        let mut queue = FileQueue::default();
        assert_eq!(take(&mut queue, 0..1, 1), 1);
        assert_eq!(take(&mut queue, 0..1, 2), 0);
        assert_eq!(take(&mut queue, [], 2), 0);
        assert_eq!(take(&mut queue, 0..1, 2), 0);
    }

    #[test]
    fn any_number_of_files_may_go_missing_together_and_older_ones_are_forgotten() {
        let mut queue = FileQueue::default();
        take(&mut queue, 0..=2 * MOST_MISSING, 1);
        take(&mut queue, 1..=2 * MOST_MISSING, 1);
        take(&mut queue, [], 1);
        assert_eq!(queue.forgotten, ["0"]);
        assert_eq!(take(&mut queue, 1..=2 * MOST_MISSING, 1), 0);
    }
}
