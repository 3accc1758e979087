//! The batches of one stream, query or table, which its readers follow at their own pace.
//!
//! An entry holds the rows of one batch, or says how a materialized relation changed. A batch with no rows, or with
//! no change, has no entry. From time to time a materialized relation also gets a snapshot, so that its older
//! changes can go.
//!
//! A batch is *remembered* for a while, so that users can ask for it. After that its entry stays for as long as some
//! reader would need it after a restart, and so do the entries back to its snapshot.

use std::collections::VecDeque;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;
use tidemill_operators::{Delta, StoredRelation};
use tidemill_storage::Chunk;

use super::batch_times::BatchTimes;
use super::content::BatchContent;
use super::version::{RelationSnapshot, RelationVersion, TimedChanges, VersionDifference, loaded_bytes};

/// What an entry costs besides its rows, in rows.
const ENTRY_ROWS: usize = 16;

/// For how long, and within how many bytes, batches are remembered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Remember {
    pub ms: i64,
    pub bytes: u64,
}

/// Marks an entry whose rows stay until the next entry.
#[derive(Clone, Serialize, Deserialize)]
struct Materialized {
    /// How the rows differ from those of the entry before, if that is known.
    #[serde(rename = "step")]
    change: Option<Arc<Delta>>,
    rows: usize,
    #[serde(rename = "depth")]
    entries_since_snapshot: usize,
    #[serde(rename = "churn")]
    rows_since_snapshot: usize,
    #[serde(default)]
    bytes_since_snapshot: usize,
    /// Set in place of the entry's content, if its snapshot is on the keyed store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stored: Option<Arc<StoredRelation>>,
}

/// A materialized relation's latest snapshot, and what has happened since.
#[derive(Default)]
pub(crate) struct SinceSnapshot {
    /// Set if the snapshot is on the keyed store.
    pub stored: Option<Arc<StoredRelation>>,
    /// About what the snapshot's rows take when they are loaded.
    pub snapshot_bytes: usize,
    pub entries: usize,
    pub changed_bytes: usize,
    /// Whether the changes have more rows than the relation.
    pub is_outnumbered: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ChangelogEntry {
    pub time: BatchTime,
    /// `None` while the rows are only in the source, or if only their changes are kept.
    pub content: Option<BatchContent>,
    #[serde(rename = "standing", default, skip_serializing_if = "Option::is_none")]
    materialized: Option<Materialized>,
    /// The changelog's `volume` before this entry.
    offset: u64,
}

impl ChangelogEntry {
    fn change(&self) -> Option<(BatchTime, Arc<Delta>)> {
        Some((self.time, self.materialized.as_ref()?.change.clone()?))
    }

    fn stored(&self) -> Option<Arc<StoredRelation>> {
        self.materialized.as_ref()?.stored.clone()
    }

    fn rows(&self) -> &[Chunk] {
        self.content.as_ref().map_or(&[], |content| &content.rows)
    }

    fn row_count(&self) -> usize {
        match &self.materialized {
            Some(materialized) => materialized.rows,
            None => Chunk::total_rows(self.rows()),
        }
    }

    fn bytes(&self) -> u64 {
        let change = self.materialized.as_ref().and_then(|materialized| materialized.change.as_ref());
        self.content.as_ref().map_or(0, BatchContent::bytes) + change.map_or(0, |change| change.bytes() as u64)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Changelog {
    entries: VecDeque<ChangelogEntry>,
    /// How many entries were before the first.
    dropped: u64,
    /// The time of the latest batch that is no longer remembered.
    pub forgotten: Option<BatchTime>,
    remembered_bytes: u64,
    /// The bytes of all input so far, which measures how far behind a reader is.
    volume: u64,
}

impl Changelog {
    pub fn after(&self, time: BatchTime) -> impl DoubleEndedIterator<Item = &ChangelogEntry> {
        self.entries.range(self.position_after(time)..)
    }

    pub fn get(&self, time: BatchTime) -> Option<&ChangelogEntry> {
        self.after(time - 1).next().filter(|entry| entry.time == time)
    }

    /// The bytes that a reader has yet to process if it has finished the batch at `time`.
    pub fn volume_after(&self, time: BatchTime) -> u64 {
        self.after(time).next().map_or(0, |entry| self.volume - entry.offset)
    }

    pub fn remembers(&self, time: BatchTime) -> bool {
        self.forgotten.is_none_or(|forgotten| time > forgotten)
    }

    /// Whether the rows of its last entry stay until they change.
    pub fn is_materialized(&self) -> bool {
        self.last_materialized().is_some()
    }

    pub fn row_count(&self, time: BatchTime) -> usize {
        self.position_as_of(time).map_or(0, |position| self.entries[position].row_count())
    }

    pub fn version(&self, time: BatchTime) -> RelationVersion {
        let number = self.version_number(time);
        let Some(position) = self.position_as_of(time) else {
            return RelationVersion { number, ..RelationVersion::default() };
        };
        let entry = &self.entries[position];
        let start = position - entry.materialized.as_ref().map_or(0, |last| last.entries_since_snapshot);
        RelationVersion {
            snapshot: self.entries[start].rows().to_vec(),
            stored: self.entries[start].stored(),
            snapshot_time: self.entries[start].time,
            changes: self.entries.range(start + 1..=position).filter_map(ChangelogEntry::change).collect(),
            count: entry.row_count(),
            number,
        }
    }

    pub fn version_number(&self, time: BatchTime) -> u64 {
        self.dropped + self.position_after(time) as u64
    }

    pub fn latest_version(&self) -> RelationVersion {
        self.version(BatchTime::AFTER_ALL)
    }

    pub fn latest_version_number(&self) -> u64 {
        self.dropped + self.entries.len() as u64
    }

    /// `time`, or for a table that no longer has that version, the time of the oldest that it has.
    pub fn oldest_available(&self, time: BatchTime) -> BatchTime {
        match self.entries.front() {
            Some(oldest) if self.dropped > 0 => time.max(oldest.time),
            _ => time,
        }
    }

    pub fn difference(&self, after: BatchTime, time: BatchTime) -> VersionDifference {
        let entries = self.entries.range(self.position_after(after)..self.position_after(time));
        let rows_stay = self.position_as_of(after).is_none_or(|position| self.entries[position].materialized.is_some());
        match entries.map(ChangelogEntry::change).collect::<Option<TimedChanges>>() {
            Some(changes) if rows_stay => VersionDifference::Changes(changes),
            _ => VersionDifference::Between(self.version(after), self.version(time)),
        }
    }

    /// What leads from the version with this number to the latest, if that is known.
    pub fn changes_since(&self, number: u64) -> Option<TimedChanges> {
        self.changes_between(number, self.latest_version_number())
    }

    /// The same up to the version with the number `last`.
    pub fn changes_between(&self, first: u64, last: u64) -> Option<TimedChanges> {
        let start = first.checked_sub(self.dropped)? as usize;
        let end = start + last.checked_sub(first)? as usize;
        if end > self.entries.len() {
            return None;
        }
        self.entries.range(start..end).map(ChangelogEntry::change).collect()
    }

    /// How things would stand after an entry for `change`. `None` if it is not materialized yet.
    pub fn since_snapshot(&self, change: &Delta) -> Option<SinceSnapshot> {
        let last = self.last_materialized()?;
        let start = &self.entries[self.entries.len() - 1 - last.entries_since_snapshot];
        let stored = start.stored();
        Some(SinceSnapshot {
            snapshot_bytes: stored.as_deref().map_or(Chunk::total_bytes(start.rows()), loaded_bytes),
            stored,
            entries: last.entries_since_snapshot + usize::from(change.rows() > 0),
            changed_bytes: last.bytes_since_snapshot + change.bytes(),
            is_outnumbered: last.rows_since_snapshot + change.rows() + ENTRY_ROWS > last.rows,
        })
    }

    /// What its latest snapshot takes on the keyed store.
    pub fn stored_bytes(&self) -> usize {
        self.since_snapshot(&Delta::default()).and_then(|since| since.stored).map_or(0, |stored| stored.stored_bytes())
    }

    /// A copy with the entries that the batches from `first` on need.
    pub fn since(&self, first: BatchTime) -> Self {
        let start = self.first_needed_after(first - 1);
        Self { entries: self.entries.range(start..).cloned().collect(), dropped: self.dropped + start as u64, ..*self }
    }

    /// Adds the rows of one batch. `volume` is what they count for in a reader's backlog.
    pub(super) fn push(&mut self, time: BatchTime, content: Option<BatchContent>, volume: u64) {
        self.push_entry(ChangelogEntry { time, content, materialized: None, offset: self.volume }, volume);
    }

    pub(super) fn push_content(&mut self, time: BatchTime, content: BatchContent) {
        let volume = content.bytes();
        self.push(time, Some(content), volume);
    }

    /// Adds a materialized relation's rows from `time` on: how they changed, or all of them, or both. Only what a
    /// batch brought counts as backlog, as no reader can get to a one-off edit before the next batch.
    pub(super) fn push_materialized(
        &mut self,
        time: BatchTime,
        change: Option<Delta>,
        mut snapshot: Option<RelationSnapshot>,
        is_batch: bool,
    ) {
        let last = self.last_materialized();
        if snapshot.is_none() && last.is_none() {
            snapshot = change.as_ref().map(|first| RelationSnapshot::Copy(first.inserted.clone()));
        }
        let mut materialized = Materialized {
            change: None,
            rows: 0,
            entries_since_snapshot: 0,
            rows_since_snapshot: 0,
            bytes_since_snapshot: 0,
            stored: None,
        };
        if let (None, Some(change), Some(last)) = (&snapshot, &change, last) {
            let inserted = Chunk::total_rows(&change.inserted);
            let retracted = change.rows() - inserted;
            materialized.rows = (last.rows + inserted).saturating_sub(retracted);
            materialized.entries_since_snapshot = last.entries_since_snapshot + 1;
            materialized.rows_since_snapshot = last.rows_since_snapshot + change.rows() + ENTRY_ROWS;
            materialized.bytes_since_snapshot = last.bytes_since_snapshot + change.bytes();
        }
        materialized.change = change.map(Arc::new);
        let mut content = None;
        match snapshot {
            Some(RelationSnapshot::Copy(rows)) => {
                materialized.rows = Chunk::total_rows(&rows);
                content = Some(BatchContent::of_rows(rows));
            }
            Some(RelationSnapshot::Stored(stored)) => {
                materialized.rows = stored.row_count();
                materialized.stored = Some(stored);
            }
            None => {}
        }
        let entry = ChangelogEntry { time, content, materialized: Some(materialized), offset: self.volume };
        let volume = if is_batch { entry.bytes() } else { 0 };
        self.push_entry(entry, volume);
    }

    /// Keeps the rows that were decoded from the source for the batch at `time`.
    pub(super) fn fill(&mut self, time: BatchTime, content: BatchContent) {
        let position = self.position_after(time - 1);
        let is_remembered = self.remembers(time);
        if let Some(entry) = self.entries.get_mut(position)
            && entry.time == time
            && entry.content.is_none()
        {
            if is_remembered {
                self.remembered_bytes += content.bytes();
            }
            entry.content = Some(content);
        }
    }

    /// Forgets what `remember` does not cover, among the batches `times` that came after `since`. The latest batch
    /// is always remembered.
    pub(super) fn forget(&mut self, times: &BatchTimes, since: BatchTime, remember: Remember) {
        let Some(latest) = times.last() else { return };
        let too_old = times.up_to(latest - remember.ms).filter(|time| *time > since);
        let mut forgotten = self.forgotten.max(too_old);
        for entry in self.entries.range(self.position_after(self.forgotten_through())..) {
            let fits = self.remembered_bytes <= remember.bytes || entry.time >= latest;
            if Some(entry.time) > forgotten && fits {
                break;
            }
            self.remembered_bytes = self.remembered_bytes.saturating_sub(entry.bytes());
            forgotten = forgotten.max(Some(entry.time));
        }
        self.forgotten = forgotten;
    }

    /// Drops the forgotten batches up to `time`, and returns the time up to which that was.
    pub(super) fn trim(&mut self, time: BatchTime) -> BatchTime {
        let time = time.min(self.forgotten_through());
        self.drop_through(time);
        time
    }

    /// Drops the entries that no batch after `time` needs.
    pub(super) fn drop_through(&mut self, time: BatchTime) {
        let count = self.first_needed_after(time);
        self.entries.drain(..count);
        self.dropped += count as u64;
    }

    /// Frees the forgotten rows in `(after, until]`, which the source can deliver again.
    pub(super) fn unload(&mut self, after: BatchTime, until: BatchTime) {
        let start = self.position_after(after);
        let end = self.position_after(until.min(self.forgotten_through()));
        for entry in self.entries.range_mut(start..end.max(start)) {
            // An empty entry only shows that the stream was not idle. The source has nothing for it.
            if entry.content.as_ref().is_some_and(|content| !content.is_empty()) {
                entry.content = None;
            }
        }
    }

    fn push_entry(&mut self, entry: ChangelogEntry, volume: u64) {
        self.remembered_bytes += entry.bytes();
        self.volume += volume;
        self.entries.push_back(entry);
    }

    fn forgotten_through(&self) -> BatchTime {
        self.forgotten.unwrap_or(BatchTime::BEFORE_ALL)
    }

    fn position_after(&self, time: BatchTime) -> usize {
        self.entries.partition_point(|entry| entry.time <= time)
    }

    /// The position of the entry that holds the rows at `time`.
    fn position_as_of(&self, time: BatchTime) -> Option<usize> {
        let position = self.position_after(time).checked_sub(1)?;
        let entry = &self.entries[position];
        (entry.time == time || entry.materialized.is_some()).then_some(position)
    }

    fn first_needed_after(&self, time: BatchTime) -> usize {
        let position = self.position_after(time);
        match position.checked_sub(1).and_then(|last| self.entries[last].materialized.as_ref()) {
            Some(materialized) => position - 1 - materialized.entries_since_snapshot,
            None => position,
        }
    }

    fn last_materialized(&self) -> Option<&Materialized> {
        self.entries.back()?.materialized.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int64Array, RecordBatch};

    use tidemill_operators::Rows;

    use super::*;

    fn rows(values: std::ops::Range<i64>) -> Rows {
        let column: ArrayRef = Arc::new(Int64Array::from_iter_values(values));
        vec![Chunk::kept(RecordBatch::try_from_iter([("n", column)]).unwrap())]
    }

    fn at(ms: i64) -> BatchTime {
        BatchTime::from_ms(ms)
    }

    #[test]
    fn a_batch_s_rows_are_there_in_that_batch_only() {
        let mut changelog = Changelog::default();
        changelog.push(at(10), Some(BatchContent::of_rows(rows(0..3))), 7);
        changelog.push(at(30), None, 5);
        assert_eq!([10, 20].map(|ms| changelog.row_count(at(ms))), [3, 0]);
        assert_eq!([0, 10, 30].map(|ms| changelog.volume_after(at(ms))), [12, 5, 0]);
    }

    #[test]
    fn a_materialized_version_keeps_the_entries_back_to_its_snapshot() {
        let mut changelog = Changelog::default();
        changelog.push_materialized(at(10), Some(Delta::inserting(rows(0..100))), None, true);
        changelog.push_materialized(at(20), Some(Delta::new(rows(0..10), rows(100..101))), None, true);
        changelog.drop_through(at(25));
        assert_eq!(Chunk::total_rows(&changelog.version(at(25)).rows().unwrap()), 91);
        let is_outnumbered =
            |added| changelog.since_snapshot(&Delta::inserting(rows(0..added))).unwrap().is_outnumbered;
        assert_eq!([1, 60].map(is_outnumbered), [false, true]);

        changelog.push_materialized(at(30), None, Some(RelationSnapshot::Copy(rows(0..5))), true);
        changelog.drop_through(at(30));
        assert_eq!(changelog.oldest_available(at(20)), at(30));
        assert_eq!(changelog.latest_version().number, 3);
        assert!(changelog.changes_since(2).is_none());
    }
}
