//! The records of the log, and what each does to the ledger.
//!
//! Applying a record cannot fail and reads nothing but the ledger, so recovery repeats it exactly. A
//! record about an object that was dropped in the meantime does nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{Counts, add_counts};
use tidemill_connectors::source::{OffsetRange, Position};
use tidemill_operators::Journal;
use tidemill_storage::Chunk;

use super::{Accepted, Change, Content, Key, Ledger, Refused, StreamLedger};
use crate::Id;
use crate::figures::BATCHES;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Record {
    /// Sets the batch interval, and moves the clock forward to `time` with no batch.
    Clock {
        folder_id: u64,
        interval: i64,
        time: i64,
    },
    Input {
        stream: Id,
        content: Content,
        key: Option<Key>,
    },
    Batch(BatchRecord),
    /// Takes keys out of a source's position between batches.
    Forgotten {
        stream: Id,
        keys: Vec<String>,
    },
    /// Sets the entries of a source's position that keep files from being released, between batches.
    Kept {
        stream: Id,
        entries: Position,
    },
    /// A batch that its source could not give has no part in the stream's watermark, even if it turns up.
    Lost {
        stream: Id,
        time: i64,
    },
    /// The effects of one request.
    Changes(Vec<Change>),
    Journal {
        query: Id,
        time: i64,
        journal: Journal,
    },
    Staged {
        sink: Id,
        through: i64,
        ticket: Value,
        #[serde(default, skip_serializing_if = "Counts::is_empty")]
        counts: Counts,
    },
    /// The files that were staged up to `through` have their names.
    Published {
        sink: Id,
        through: i64,
    },
    Refused {
        sink: Id,
        refused: Refused,
    },
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct BatchRecord {
    pub time: i64,
    /// Whether batches before this one were skipped.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub after_gap: bool,
    /// Whether a run's input ends with it, which closes every event-time window.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_final: bool,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub takes: BTreeMap<Id, Take>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cuts: BTreeMap<Id, OffsetRange>,
    /// The streams that can fall idle and do not count as silent, even with no rows.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub withheld: Vec<Id>,
    /// The rows of `system.batches`. They are no input, or the server would never fall quiet.
    #[serde(skip_serializing_if = "Content::is_empty")]
    pub figures: Content,
}

/// How many of a stream's waiting rows a batch takes. Of a sink's rejected rows it takes all.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Take {
    pub rows: u64,
}

impl Ledger {
    /// For input, says what was accepted and whether that was by an earlier record.
    pub fn apply(&mut self, record: Record) -> Option<(Accepted, bool)> {
        match record {
            Record::Clock { folder_id, interval, time } => {
                (self.folder_id, self.interval, self.time) = (folder_id, interval, time.max(self.time));
            }
            Record::Input { stream, content, key } => {
                return Some(self.streams.get_mut(&stream)?.accept(
                    Content { arrived: self.now, ..content },
                    key,
                    self.time,
                ));
            }
            Record::Batch(batch) => self.add_batch(batch),
            Record::Forgotten { stream, keys } => {
                self.streams.get_mut(&stream)?.add_cut(self.time, OffsetRange { unset: keys, ..OffsetRange::default() })
            }
            Record::Kept { stream, entries } => self.streams.get_mut(&stream)?.position.extend(entries),
            Record::Lost { stream, time } => _ = self.streams.get_mut(&stream)?.lost.insert(time),
            Record::Changes(changes) => changes.into_iter().for_each(|change| self.change(change).unwrap_or_default()),
            Record::Journal { query, time, journal } => {
                self.queries.get_mut(&query).filter(|query| time > query.snapshot_time)?.journals.insert(time, journal);
            }
            Record::Staged { sink, through, ticket, counts } => {
                if self.sinks.get_mut(&sink)?.stage(through, ticket) {
                    add_counts(&mut self.counts, counts);
                }
            }
            Record::Published { sink, through } => self.sinks.get_mut(&sink)?.publish(through),
            Record::Refused { sink, refused } => self.sinks.get_mut(&sink)?.reject(refused),
        }
        None
    }

    fn add_batch(
        &mut self,
        BatchRecord { time, after_gap, is_final, takes, mut cuts, withheld, figures }: BatchRecord,
    ) {
        if after_gap {
            self.gaps.push((self.time, time));
        }
        self.time = time;
        self.batches.push(time);
        if is_final {
            self.finals.insert(time);
            self.last_input = time;
        }
        for (id, stream) in &mut self.streams {
            stream.keys.expire(time);
            takes.get(id).inspect(|take| stream.take(time, take.rows as usize));
            cuts.remove(id).into_iter().for_each(|cut| stream.add_cut(time, cut));
            if stream.feed.get(time).is_some() {
                self.last_input = time;
            } else if withheld.contains(id) {
                stream.feed.push(time, Some(Content::default()), 0);
            }
        }
        for (id, sink) in self.sinks.iter_mut().filter(|(_, sink)| !sink.rejected.waiting.is_empty()) {
            if takes.contains_key(id) {
                sink.rejected.take_waiting(time);
                self.last_input = time;
            } else {
                sink.rejected.limit_waiting();
            }
        }
        if let Some(stream) = self.streams.get_mut(&BATCHES).filter(|_| !figures.is_empty()) {
            let bytes = figures.bytes();
            stream.feed.push(time, Some(figures), bytes);
        }
    }
}

impl StreamLedger {
    pub(super) fn accept(&mut self, content: Content, key: Option<Key>, time: i64) -> (Accepted, bool) {
        if let Some(earlier) = key.and_then(|key| self.keys.get(key)) {
            return (earlier, true);
        }
        let rows = Chunk::total_rows(&content.rows) as u64;
        self.accepted += rows;
        let accepted = Accepted { rows, total: self.accepted };
        key.into_iter().for_each(|key| self.keys.insert(key, time, accepted));
        if !content.is_empty() {
            self.waiting_bytes += content.bytes();
            self.waiting.push_back(content);
        }
        (accepted, false)
    }

    fn take(&mut self, time: i64, mut most: usize) {
        let mut batch = Content::default();
        while let Some(Content { rows, rejected, arrived, .. }) = self.waiting.pop_front() {
            let rest = Chunk::page(&rows, most, usize::MAX);
            batch.rows.extend(Chunk::page(&rows, 0, most));
            batch.rejected.extend(rejected);
            most = most.saturating_sub(Chunk::total_rows(&rows));
            if !rest.is_empty() {
                self.waiting.push_front(Content { rows: rest, arrived, ..Content::default() });
                break;
            }
        }
        let bytes = batch.bytes();
        self.waiting_bytes = if self.waiting.is_empty() { 0 } else { self.waiting_bytes.saturating_sub(bytes) };
        if !batch.is_empty() {
            self.count(&batch);
            self.feed.push(time, Some(batch), bytes);
        }
    }

    fn add_cut(&mut self, time: i64, OffsetRange { range, bytes, set, unset, .. }: OffsetRange) {
        unset.iter().for_each(|key| _ = self.position.remove(key));
        self.position.extend(set);
        if let Some(range) = range {
            self.ranges.insert(time, Arc::new(range));
            self.unread.insert(time);
            self.feed.push(time, None, bytes);
        }
    }

    /// How many waiting rows a batch takes, to stay near `bytes` without splitting a request.
    pub fn rows_within(&self, mut bytes: u64) -> u64 {
        if self.waiting_bytes <= bytes {
            return u64::MAX;
        }
        let fits = |content: &&Content| {
            let had_room = bytes > 0;
            bytes = bytes.saturating_sub(content.bytes());
            had_room
        };
        self.waiting.iter().take_while(fits).map(|content| Chunk::total_rows(&content.rows) as u64).sum()
    }
}
