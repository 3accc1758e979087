//! What is stored of a sink: how far it has delivered, and what a user has told it to pass over.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::BatchTime;
use tidemill_operators::Rows;

use super::rejected::{RejectedLog, RowCounts};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct SinkMetadata {
    /// No result up to this time is delivered again.
    pub committed: BatchTime,
    /// What was logged as staged, until it is known to be published.
    #[serde(rename = "ticket")]
    pub committable: Option<Value>,
    /// While there is a committable, the time after which its results come. They are kept, in case its files are lost.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub staged_after: Option<BatchTime>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_paused: bool,
    /// The results that count as empty.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub skipped: BTreeSet<BatchTime>,
    /// Up to this result, refused rows are rejected whatever `on_error` says.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejects_through: Option<BatchTime>,
    #[serde(default, skip_serializing_if = "RejectedLog::is_unused")]
    pub rejected: RejectedLog,
    /// The rejected rows of the results that may be written again, so that none is reported twice.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reported: BTreeMap<BatchTime, RowCounts>,
}

/// Rows that a sink has rejected from the result at `time`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RefusedRows {
    pub time: BatchTime,
    pub rows: Rows,
    pub hashes: Vec<u64>,
    /// How many it had rejected from that result before.
    pub before: u64,
}

impl SinkMetadata {
    pub(super) fn new(committed: BatchTime) -> Self {
        Self { committed, ..Self::default() }
    }

    /// The time after which it may need its query's results again.
    pub fn needs_after(&self) -> BatchTime {
        self.staged_after.unwrap_or(self.committed)
    }

    /// Returns whether that is new, as a record whose write seemed to fail is logged again.
    pub(super) fn stage(&mut self, through: BatchTime, committable: Value) -> bool {
        let is_new = self.committed < through;
        if is_new {
            self.staged_after = Some(self.committed);
        }
        self.committed = through;
        self.committable = Some(committable);
        is_new
    }

    /// Notes that the results up to `through` are published.
    pub(super) fn publish(&mut self, through: BatchTime) {
        self.committed = self.committed.max(through);
        self.committable = None;
        self.staged_after = None;
        self.skipped.retain(|time| *time > through);
        self.reported.retain(|time, _| *time > through);
    }

    pub(super) fn reject(&mut self, RefusedRows { time, rows, hashes, before }: RefusedRows) {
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
