//! The batches of one stream, query or table. A batch stays while it is remembered, and after that
//! while some reader would need it after a restart. Batches with no rows have no entry,
//! nor do those in which a standing relation stays as it is.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidemill_connectors::source::BatchPartition;
use tidemill_operators::Rows;
use tidemill_storage::Chunk;

use super::Times;
use super::versions::Standing;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Content {
    pub rows: Rows,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rejected: Rows,
    /// The partitions that the rows came from, if their source has any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub parts: Vec<BatchPartition>,
    /// From executors that read it: the greatest event time of each partition, or of each stretch of rows.
    #[serde(skip)]
    pub latest: Option<Vec<Option<i64>>>,
    /// For pushed input that waits: when it was logged, or zero if that was before this start.
    #[serde(skip)]
    pub arrived: i64,
}

impl Content {
    pub fn bytes(&self) -> u64 {
        (Chunk::total_bytes(&self.rows) + Chunk::total_bytes(&self.rejected)) as u64
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty() && self.rejected.is_empty()
    }
}

impl<'a> FromIterator<&'a Self> for Content {
    fn from_iter<T: IntoIterator<Item = &'a Self>>(parts: T) -> Self {
        let (rows, rejected): (Vec<Rows>, Vec<Rows>) =
            parts.into_iter().map(|part| (part.rows.clone(), part.rejected.clone())).unzip();
        Self { rows: rows.concat(), rejected: rejected.concat(), ..Self::default() }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub time: i64,
    /// `None` while the rows are only in the source, or if only their changes are kept.
    pub content: Option<Content>,
    /// Set if the rows stay until the next entry.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) standing: Option<Standing>,
    /// The feed's `volume` before this entry.
    offset: u64,
}

impl Entry {
    fn bytes(&self) -> u64 {
        self.content.as_ref().map_or(0, Content::bytes) + self.standing.as_ref().map_or(0, Standing::bytes)
    }
}

/// For how long, and within how many bytes, batches are remembered.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Remember {
    pub time: i64,
    pub bytes: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Feed {
    pub(super) entries: VecDeque<Entry>,
    /// How many entries were before the first.
    pub(super) dropped: u64,
    /// The time of the latest batch that is no longer remembered.
    pub forgotten: Option<i64>,
    remembered_bytes: u64,
    /// The bytes of all input so far, which measures how far behind a reader is.
    volume: u64,
}

impl Feed {
    pub fn push(&mut self, time: i64, content: Option<Content>, volume: u64) {
        self.push_entry(time, content, None, volume);
    }

    pub(super) fn push_entry(&mut self, time: i64, content: Option<Content>, standing: Option<Standing>, volume: u64) {
        let entry = Entry { time, content, standing, offset: self.volume };
        self.remembered_bytes += entry.bytes();
        self.volume += volume;
        self.entries.push_back(entry);
    }

    /// The position of the first entry after `time`.
    pub(super) fn position(&self, time: i64) -> usize {
        self.entries.partition_point(|entry| entry.time <= time)
    }

    /// A copy with the entries that the batches from `first` on need.
    pub fn since(&self, first: i64) -> Self {
        let start = self.first_needed(first.saturating_sub(1));
        let (entries, dropped) = (self.entries.range(start..).cloned().collect(), self.dropped + start as u64);
        Self { entries, dropped, ..*self }
    }

    pub fn after(&self, time: i64) -> impl DoubleEndedIterator<Item = &Entry> {
        self.entries.range(self.position(time)..)
    }

    pub fn get(&self, time: i64) -> Option<&Entry> {
        self.after(time - 1).next().filter(|entry| entry.time == time)
    }

    pub fn volume_after(&self, time: i64) -> u64 {
        self.after(time).next().map_or(0, |entry| self.volume - entry.offset)
    }

    pub fn remembers(&self, time: i64) -> bool {
        self.forgotten.is_none_or(|forgotten| time > forgotten)
    }

    /// Keeps the rows that were read from the source for the batch at `time`.
    pub fn fill(&mut self, time: i64, content: Content) {
        let (position, remembers) = (self.position(time - 1), self.remembers(time));
        if let Some(entry) =
            self.entries.get_mut(position).filter(|entry| entry.time == time && entry.content.is_none())
        {
            self.remembered_bytes += if remembers { content.bytes() } else { 0 };
            entry.content = Some(content);
        }
    }

    /// Forgets what `remember` does not cover, among the batches `times` that came after `since`.
    /// The latest batch is always remembered.
    pub fn forget(&mut self, times: &Times, since: i64, remember: Remember) {
        let Some(latest) = times.last() else { return };
        let mut forgotten = self.forgotten.max(times.up_to(latest - remember.time).filter(|time| *time > since));
        for entry in self.entries.range(self.position(self.forgotten.unwrap_or(i64::MIN))..) {
            if Some(entry.time) > forgotten && (self.remembered_bytes <= remember.bytes || entry.time >= latest) {
                break;
            }
            self.remembered_bytes = self.remembered_bytes.saturating_sub(entry.bytes());
            forgotten = forgotten.max(Some(entry.time));
        }
        self.forgotten = forgotten;
    }

    /// Drops the forgotten batches up to `time`, and returns the time up to which that was.
    pub fn trim(&mut self, time: i64) -> i64 {
        let time = time.min(self.forgotten.unwrap_or(i64::MIN));
        self.drop_through(time);
        time
    }

    /// Drops the entries that no batch after `time` needs.
    pub fn drop_through(&mut self, time: i64) {
        self.dropped += self.entries.drain(..self.first_needed(time)).len() as u64;
    }

    /// Lets go of the forgotten rows in `(after, until]`, which the source can give again.
    pub fn unload(&mut self, after: i64, until: i64) {
        let (start, end) = (self.position(after), self.position(until.min(self.forgotten.unwrap_or(i64::MIN))));
        // An entry that is there only to show that the stream was not silent has nothing in the source.
        self.entries
            .range_mut(start..end.max(start))
            .for_each(|entry| _ = entry.content.take_if(|rows| !rows.is_empty()));
    }
}
