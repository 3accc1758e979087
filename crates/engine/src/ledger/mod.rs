//! Everything that survives a restart. Its serde form is the stored format: fields may be added with
//! defaults, and never renamed or given another meaning.

mod change;
mod feed;
mod keys;
mod marks;
mod query;
mod record;
mod rejected;
mod sink;
mod times;
mod versions;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::Counts;
use tidemill_connectors::sink::FolderNames;
use tidemill_connectors::source::Position;
use tidemill_planner::Rules;
use tidemill_sql::{Dialect, ObjectKind};
use tidemill_storage::Chunk;

pub(crate) use change::Change;
pub(crate) use feed::{Content, Feed, Remember};
pub(crate) use keys::{Accepted, Key, key_of};
pub(crate) use marks::{Mark, Marks, Partition};
pub(crate) use query::{FailingRows, Published, QueryLedger, REPLACED_NODES};
pub(crate) use record::{BatchRecord, Record, Take};
pub(crate) use rejected::{Rejected, RowCounts, rejected_rows};
pub(crate) use sink::{Refused, SinkLedger};
pub(crate) use times::Times;
pub(crate) use versions::{Difference, Version};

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
    /// The time of the batch before the latest edit of any table.
    pub edited: i64,
    /// The batches with which a run's input ended.
    pub finals: BTreeSet<i64>,
    pub last_id: Id,
    pub definitions: BTreeMap<Id, Stored>,
    pub streams: BTreeMap<Id, StreamLedger>,
    /// External tables. A state table is kept as a query is.
    pub tables: BTreeMap<Id, Feed>,
    pub queries: BTreeMap<Id, QueryLedger>,
    pub sinks: BTreeMap<Id, SinkLedger>,
    /// A program's accumulators. A batch adds to them when it is published, or logged as delivered.
    #[serde(default, skip_serializing_if = "Counts::is_empty")]
    pub counts: Counts,
    /// The wall clock's time, while records are applied as they are logged.
    #[serde(skip)]
    pub now: i64,
}

/// A catalog object, with what it takes to plan it the same way again.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stored {
    pub kind: ObjectKind,
    pub sql: String,
    #[serde(default)]
    pub dialect: Dialect,
    /// The objects that it names.
    pub uses: BTreeSet<Id>,
    /// How many columns each of its inputs had. It does not see later ones.
    pub widths: BTreeMap<Id, usize>,
    /// The queries among its inputs that were maintained when it was planned.
    pub follows: BTreeSet<Id>,
    pub rules: Rules,
    /// For an external table, a chunk of no rows that has its columns.
    pub columns: Option<Chunk>,
    /// Set if a Rust program made it. For a query, it says what the program's plan must be like.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shape: Option<String>,
    /// For a sink, how it names the folders of its partitions.
    #[serde(default)]
    pub folder_names: FolderNames,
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
    /// How many of those rows were then rejected for their event time.
    pub wild: u64,
    /// With a watermark: the last batch whose event times have been looked at, and what they were.
    pub stamped: i64,
    pub marks: Marks<Mark>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub partitions: BTreeMap<String, Partition>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub lost: BTreeSet<i64>,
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

impl Stored {
    pub fn new(kind: ObjectKind, rules: Rules) -> Self {
        let (uses, widths, follows) = Default::default();
        Self {
            kind,
            sql: String::new(),
            dialect: Dialect::LATEST,
            uses,
            widths,
            follows,
            rules,
            columns: None,
            shape: None,
            folder_names: FolderNames::Hive,
        }
    }
}

impl StreamLedger {
    /// The waiting input that had arrived by `time` on the wall clock.
    pub fn arrived_by(&self, time: i64) -> impl Iterator<Item = &Content> {
        self.waiting.iter().take_while(move |content| content.arrived <= time)
    }

    pub fn count(&mut self, content: &Content) {
        self.rows += Chunk::total_rows(&content.rows) as u64;
        self.rejected += Chunk::total_rows(&content.rejected) as u64;
    }
}

impl Ledger {
    /// What a query or a sink has rejected.
    pub fn rejected(&self, id: Id) -> Option<&Rejected> {
        self.queries.get(&id).map(|query| &query.rejected).or(self.sinks.get(&id).map(|sink| &sink.rejected))
    }

    pub fn feed(&self, id: Id) -> Option<&Feed> {
        let stream = self.streams.get(&id).map(|stream| &stream.feed);
        stream.or(self.queries.get(&id).map(|query| &query.feed)).or(self.tables.get(&id))
    }
}
