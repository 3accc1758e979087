//! What is kept of a query or a state table: its results so far, and the state to go on from.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_operators::{Delta, Determinants as Journal, Rows, Snapshot};
use tidemill_planner::NodeId;
use tidemill_storage::Chunk;

use super::{Content, Feed, Marks, Rejected, RowCounts, Times, Version};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct QueryLedger {
    /// The time of the last batch before it existed.
    pub created: i64,
    /// The last batch before its state was last empty.
    pub started: i64,
    /// The last batch that it has finished, due or not.
    pub done: i64,
    /// When it had a result.
    pub times: Times,
    pub feed: Feed,
    /// Whether the latest result is the one that the state's next changes start from.
    pub follows_on: bool,
    /// While the latest result is empty, the last one that was not.
    pub last_rows: Option<(i64, Version)>,
    /// The watermark of each event time among its columns.
    pub marks: Marks<BTreeMap<usize, i64>>,
    /// The batch that `snapshot` follows. A restart replays from there, and publishes after `done`.
    pub snapshot_time: i64,
    pub snapshot: Arc<Snapshot>,
    pub journals: BTreeMap<i64, Journal>,
    /// How often each batch was skipped.
    pub skips: BTreeMap<i64, u32>,
    /// The last batch that it may run.
    pub paused_after: Option<i64>,
    /// A table's edits that a replay has not reached, each with the batch that it came after.
    pub edits: VecDeque<(i64, Delta)>,
    /// The time of a table's last edit in the feed.
    pub edited: i64,
    /// Whether the inputs of its event times are idle.
    #[serde(default)]
    pub idle: Marks<bool>,
    /// For a `MERGE`, these are its table's.
    #[serde(default, skip_serializing_if = "Rejected::is_unused")]
    pub rejected: Rejected,
    /// Up to this batch, failing rows are rejected whatever `on_error` says. They may still be in its windows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejects_through: Option<i64>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub failing: FailingRows,
}

/// For each node whose relation is read whole, the rejected rows that it still holds.
pub(crate) type FailingRows = Arc<BTreeMap<NodeId, RowCounts>>;

/// Stands for the nodes of the definition before, until the new one has read its relations whole.
pub(crate) const REPLACED_NODES: NodeId = u32::MAX as NodeId;

/// A batch's result.
pub(crate) enum Published {
    /// Rows that are there in this batch only.
    Batch(Rows),
    /// Rows that stay until they change.
    Standing { step: Option<Delta>, copy: Option<Rows> },
}

impl QueryLedger {
    pub(super) fn new(created: i64) -> Self {
        Self { created, started: created, done: created, snapshot_time: created, edited: created, ..Self::default() }
    }

    /// Moves the point that a replay starts from, and drops what only an earlier one needed.
    pub fn saved_at(&mut self, time: i64) {
        self.snapshot_time = time;
        self.journals = self.journals.split_off(&(time + 1));
    }

    pub fn publish(&mut self, time: i64, result: Published) {
        let previous = self.times.last().filter(|previous| self.feed.count(*previous) > 0);
        self.follows_on = matches!(result, Published::Standing { .. });
        match result {
            Published::Batch(rows) if rows.is_empty() && !self.feed.stands() => {}
            Published::Batch(rows) => {
                let volume = Chunk::total_bytes(&rows) as u64;
                self.feed.push(time, Some(Content { rows, ..Content::default() }), volume);
            }
            Published::Standing { step: Some(step), copy: None } if step.rows() == 0 => {}
            Published::Standing { step, copy } => self.feed.push_standing(time, step, copy, true),
        }
        if self.feed.count(time) > 0 {
            self.last_rows = None;
        } else if let Some(previous) = previous {
            self.last_rows = Some((previous, self.feed.version(previous)));
        }
        self.times.push(time);
    }

    /// Notes the watermarks before and after the batch at `time`. They never go back.
    pub fn mark(&mut self, time: i64, watermarks: &BTreeMap<usize, [i64; 2]>) {
        let ends = if self.marks.at(time).is_none() { 0..2 } else { 1..2 };
        for end in ends {
            let last = self.marks.at(time).map(|(_, last)| last.clone()).unwrap_or_default();
            let next = watermarks
                .iter()
                .map(|(column, new)| (*column, last.get(column).map_or(new[end], |old| new[end].max(*old))))
                .collect();
            if next != last {
                self.marks.push(time - 1 + end as i64, next);
            }
        }
    }

    /// A new definition numbers its nodes anew, so the failing rows so far are counted together.
    pub(super) fn carry_failing_rows(&mut self) {
        let mut all = RowCounts::default();
        for counts in self.failing.values() {
            all.extend(counts);
        }
        self.failing = Arc::new(BTreeMap::from_iter((!all.is_empty()).then_some((REPLACED_NODES, all))));
    }

    pub fn is_idle(&self, time: i64) -> bool {
        self.idle.at(time).is_some_and(|(_, is_idle)| *is_idle)
    }

    /// Changes a table between the batch that it has finished and the next.
    pub fn edit(&mut self, delta: Delta) {
        self.edited = self.done + 1;
        self.feed.push_standing(self.edited, Some(delta), None, false);
    }

    pub fn has_edit_due(&self) -> bool {
        self.edits.front().is_some_and(|(after, _)| *after <= self.done)
    }
}
