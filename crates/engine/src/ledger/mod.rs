//! Everything that survives a restart. Its serde form is the stored format: fields may be added with
//! defaults, and never renamed or given another meaning.

mod feed;
mod keys;
mod record;
mod times;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_connectors::source::Position;
use tidemill_plan::flow::Rules;
use tidemill_plan::sql::ObjectKind;
use tidemill_state::{Journal, Rows, Snapshot};
use tidemill_store::Chunk;

pub(crate) use feed::{Content, Feed, Remember};
pub(crate) use keys::{Accepted, Key, key_of};
pub(crate) use record::{BatchRecord, Change, Record, Take};
pub(crate) use times::Times;

use crate::Id;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Ledger {
    /// Tells this folder's staged files from those of another.
    pub folder_id: u64,
    /// The batch interval, or zero before the first record.
    pub interval: i64,
    /// The time of the latest batch, or where the clock started.
    pub time: i64,
    pub batches: Times,
    /// The stretches that were skipped, as the batch times before and after each.
    pub gaps: Vec<(i64, i64)>,
    /// The time of the latest batch that had input.
    pub last_input: i64,
    pub last_id: Id,
    pub definitions: BTreeMap<Id, Stored>,
    pub streams: BTreeMap<Id, StreamLedger>,
    pub tables: BTreeMap<Id, Feed>,
    pub queries: BTreeMap<Id, QueryLedger>,
    pub sinks: BTreeMap<Id, SinkLedger>,
}

/// A catalog object, with what it takes to plan it the same way again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub kind: ObjectKind,
    pub sql: String,
    /// The objects that it names.
    pub uses: BTreeSet<Id>,
    /// How many columns each of its inputs had. It does not see later ones.
    pub widths: BTreeMap<Id, usize>,
    pub rules: Rules,
    /// For an external table, a chunk of no rows that has its columns.
    pub columns: Option<Chunk>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct StreamLedger {
    /// The time of the last batch before it existed.
    pub created: i64,
    pub feed: Feed,
    /// Pushed input that is in no batch yet.
    pub waiting: VecDeque<Content>,
    pub waiting_bytes: u64,
    /// How many pushed rows there have been.
    pub accepted: u64,
    /// How many rows and rejected records have gone into batches.
    pub rows: u64,
    pub rejected: u64,

    pub keys: keys::Keys,
    pub position: Position,
    /// The source's ranges that are not released yet, by batch.
    pub ranges: BTreeMap<i64, Arc<Value>>,
    /// Those of them that no query has read. Their files are never deleted or archived.
    pub unread: BTreeSet<i64>,
    /// Up to this batch, a checkpoint of this ledger does not need the source.
    pub saved: i64,
    pub released: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct QueryLedger {
    /// The time of the last batch before it existed.
    pub created: i64,
    /// The last batch that it has finished, due or not.
    pub done: i64,
    /// When it had a result.
    pub times: Times,
    pub feed: Feed,
    pub last_rows: Option<(i64, Rows)>,
    /// The batch that `snapshot` follows. A restart replays from there, and publishes after `done`.
    pub snapshot_time: i64,
    pub snapshot: Arc<Snapshot>,
    pub journals: BTreeMap<i64, Journal>,
    /// How often each batch was skipped.
    pub skips: BTreeMap<i64, u32>,
    /// The last batch that it may run.
    pub paused_after: Option<i64>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SinkLedger {
    /// No result up to this time is delivered again.
    pub committed: i64,
    /// What was logged as staged, until it is known to be published.
    pub ticket: Option<Value>,
}

impl QueryLedger {
    fn new(created: i64) -> Self {
        Self {
            created,
            done: created,
            times: Times::default(),
            feed: Feed::default(),
            last_rows: None,
            snapshot_time: created,
            snapshot: Arc::default(),
            journals: BTreeMap::new(),
            skips: BTreeMap::new(),
            paused_after: None,
        }
    }

    /// Moves the point that a replay starts from, and drops what only an earlier one needed.
    pub fn saved_at(&mut self, time: i64) {
        self.snapshot_time = time;
        self.journals = self.journals.split_off(&(time + 1));
    }

    pub fn publish(&mut self, time: i64, rows: Rows) {
        self.times.push(time);
        if !rows.is_empty() {
            self.last_rows = Some((time, rows.clone()));
            let content = Content { rows, rejected: Vec::new() };
            self.feed.push(time, Some(content.clone()), content.bytes());
        }
    }
}

impl StreamLedger {
    pub fn count(&mut self, content: &Content) {
        self.rows += Chunk::total_rows(&content.rows) as u64;
        self.rejected += Chunk::total_rows(&content.rejected) as u64;
    }
}

impl Ledger {
    pub fn feed(&self, id: Id) -> Option<&Feed> {
        let stream = self.streams.get(&id).map(|stream| &stream.feed);
        stream.or(self.queries.get(&id).map(|query| &query.feed)).or(self.tables.get(&id))
    }
}
