//! What is kept of a sink: how far it has delivered, and what a user has told it to pass over.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_operators::Rows;

use super::{Rejected, RowCounts};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SinkLedger {
    /// No result up to this time is delivered again.
    pub committed: i64,
    /// What was logged as staged, until it is known to be published.
    pub ticket: Option<Value>,
    /// While there is a ticket, the time after which its results come. They are kept, in case its files are lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub staged_after: Option<i64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_paused: bool,
    /// The results that count as empty.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub skipped: BTreeSet<i64>,
    /// Up to this result, refused rows are rejected whatever `on_error` says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejects_through: Option<i64>,
    #[serde(default, skip_serializing_if = "Rejected::is_unused")]
    pub rejected: Rejected,
    /// The rejected rows of the results that may be written again, so that none is reported twice.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reported: BTreeMap<i64, RowCounts>,
}

/// Rows that a sink has rejected from the result at `time`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Refused {
    pub time: i64,
    pub rows: Rows,
    pub hashes: Vec<u64>,
    /// How many it had rejected from that result before.
    pub before: u64,
}

impl SinkLedger {
    pub(super) fn new(committed: i64) -> Self {
        Self { committed, ..Self::default() }
    }

    /// The time after which it may need its query's results again.
    pub fn needs_after(&self) -> i64 {
        self.staged_after.unwrap_or(self.committed)
    }

    /// Says whether that is news, as a record whose write seemed to fail is logged again.
    pub(super) fn stage(&mut self, through: i64, ticket: Value) -> bool {
        let is_new = self.committed < through;
        if is_new {
            self.staged_after = Some(self.committed);
        }
        self.committed = through;
        self.ticket = Some(ticket);
        is_new
    }

    /// Notes that the results up to `through` are published.
    pub fn publish(&mut self, through: i64) {
        self.committed = self.committed.max(through);
        self.ticket = None;
        self.staged_after = None;
        self.skipped.retain(|time| *time > through);
        self.reported.retain(|time, _| *time > through);
    }

    pub(super) fn reject(&mut self, Refused { time, rows, hashes, before }: Refused) {
        let reported = self.reported.entry(time).or_default();
        // A record whose write seemed to fail is logged again.
        if reported.total() == before {
            for hash in hashes {
                reported.add(hash);
            }
            self.rejected.accept(rows);
        }
    }
}
