//! What is stored of a query or a state table: its results so far, and the state to go on from.
//!
//! A restart loads `snapshot` and replays the batches after `snapshot_time`. It publishes nothing up to `done`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Counts, EventTime};
use tidemill_operators::{Delta, Determinants, Rows, Snapshot};
use tidemill_planner::NodeId;

use super::batch_times::BatchTimes;
use super::changelog::Changelog;
use super::content::BatchContent;
use super::rejected::{RejectedLog, RowCounts};
use super::timeline::Timeline;
use super::version::{RelationSnapshot, RelationVersion};

/// For each node whose relation is read whole, the rejected rows that it still holds.
pub(crate) type FailingRows = Arc<BTreeMap<NodeId, RowCounts>>;

/// Stands for the nodes of the definition before, until the new one has read its relations whole.
pub(crate) const REPLACED_NODES: NodeId = u32::MAX as NodeId;

pub(crate) enum QueryOutput {
    /// Rows that are there in this batch only.
    Batch(Rows),
    /// Rows that stay until they change: how they changed, or all of them, or both.
    Materialized { change: Option<Delta>, snapshot: Option<RelationSnapshot> },
}

/// What a query publishes in a batch in which it is due.
pub(crate) struct QueryResult {
    pub output: QueryOutput,
    /// For each event time among its columns, the watermarks before and after the batch.
    pub watermarks: BTreeMap<usize, [EventTime; 2]>,
    /// Whether the inputs of those event times are idle.
    pub is_idle: bool,
}

/// All that one batch of a query adds to the metadata.
pub(crate) struct FinishedBatch {
    pub time: BatchTime,
    /// A query with no state needs no snapshot, so a restart replays nothing of it.
    pub is_stateless: bool,
    pub result: Option<QueryResult>,
    /// If it can reject rows: the new ones, and the failing rows that stay in its relations.
    pub rejected: Option<(Rows, FailingRows)>,
    pub counts: Counts,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct QueryMetadata {
    /// The time of the last batch before it existed.
    pub created: BatchTime,
    /// The last batch before its state was last empty.
    pub started: BatchTime,
    /// The last batch that it has finished, due or not.
    pub done: BatchTime,
    #[serde(rename = "times")]
    pub result_times: BatchTimes,
    #[serde(rename = "feed")]
    pub changelog: Changelog,
    /// Whether the latest result is the one that the state's next changes apply to.
    #[serde(rename = "follows_on")]
    pub result_matches_state: bool,
    /// While the latest result is empty, the last one that was not.
    #[serde(rename = "last_rows")]
    pub last_nonempty: Option<(BatchTime, RelationVersion)>,
    /// The watermark of each event time among its columns.
    #[serde(rename = "marks")]
    pub watermarks: Timeline<BTreeMap<usize, EventTime>>,
    pub snapshot_time: BatchTime,
    pub snapshot: Arc<Snapshot>,
    /// For the batches after the snapshot, the logged answers that a replay could not work out again.
    #[serde(rename = "journals")]
    pub determinants: BTreeMap<BatchTime, Determinants>,
    /// How often each batch was skipped.
    pub skips: BTreeMap<BatchTime, u32>,
    /// The last batch that it may run.
    pub paused_after: Option<BatchTime>,
    /// A table's edits that a replay has not reached, each with the batch that it came after.
    pub edits: VecDeque<(BatchTime, Delta)>,
    /// The time of a table's last edit in its changelog.
    pub edited: BatchTime,
    #[serde(default)]
    idle: Timeline<bool>,
    /// For a `MERGE`, these are the rows that its table has rejected.
    #[serde(default, skip_serializing_if = "RejectedLog::is_unused")]
    pub rejected: RejectedLog,
    /// Up to this batch, failing rows are rejected whatever `on_error` says. They may still be in its windows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rejects_through: Option<BatchTime>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub failing: FailingRows,
}

impl QueryMetadata {
    pub(super) fn new(created: BatchTime) -> Self {
        Self { created, started: created, done: created, snapshot_time: created, edited: created, ..Self::default() }
    }

    /// Whether the inputs of its event times are idle after the batch at `time`.
    pub fn is_idle(&self, time: BatchTime) -> bool {
        self.idle.at(time) == Some(&true)
    }

    pub fn has_edit_due(&self) -> bool {
        self.edits.front().is_some_and(|(after, _)| *after <= self.done)
    }

    /// A copy with only what reading its results from the batch at `first` on takes.
    pub(super) fn excerpt(&self, first: BatchTime) -> Self {
        Self {
            changelog: self.changelog.since(first),
            watermarks: self.watermarks.clone(),
            idle: self.idle.clone(),
            ..Self::default()
        }
    }

    /// Moves the point that a replay starts from, and drops what only an earlier one needed.
    pub(super) fn replay_after(&mut self, time: BatchTime) {
        self.snapshot_time = time;
        self.determinants = self.determinants.split_off(&(time + 1));
    }

    pub(super) fn publish(&mut self, time: BatchTime, result: QueryResult) {
        if result.is_idle != self.is_idle(time) {
            self.idle.push(time, result.is_idle);
        }
        let previous = self.result_times.last().filter(|previous| self.changelog.row_count(*previous) > 0);
        self.result_matches_state = matches!(result.output, QueryOutput::Materialized { .. });
        match result.output {
            QueryOutput::Batch(rows) if rows.is_empty() && !self.changelog.is_materialized() => {}
            QueryOutput::Batch(rows) => self.changelog.push_content(time, BatchContent::of_rows(rows)),
            QueryOutput::Materialized { change: Some(change), snapshot: None } if change.rows() == 0 => {}
            QueryOutput::Materialized { change, snapshot } => {
                self.changelog.push_materialized(time, change, snapshot, true);
            }
        }
        if self.changelog.row_count(time) > 0 {
            self.last_nonempty = None;
        } else if let Some(previous) = previous {
            self.last_nonempty = Some((previous, self.changelog.version(previous)));
        }
        self.result_times.push(time);

        if self.watermarks.at(time).is_none() {
            self.raise_watermarks(time - 1, result.watermarks.iter().map(|(column, [before, _])| (*column, *before)));
        }
        self.raise_watermarks(time, result.watermarks.iter().map(|(column, [_, after])| (*column, *after)));
    }

    /// A watermark never goes back, even if a new definition's is lower.
    fn raise_watermarks(&mut self, time: BatchTime, watermarks: impl Iterator<Item = (usize, EventTime)>) {
        let last = self.watermarks.at(time).cloned().unwrap_or_default();
        let mut next = BTreeMap::new();
        for (column, new) in watermarks {
            next.insert(column, last.get(&column).map_or(new, |old| new.max(*old)));
        }
        if next != last {
            self.watermarks.push(time, next);
        }
    }

    /// Changes a table between the batch that it has finished and the next.
    pub(super) fn edit(&mut self, change: Delta) {
        self.edited = self.done + 1;
        self.changelog.push_materialized(self.edited, Some(change), None, false);
    }

    /// Takes the state of a new definition, which goes on after the batch at `time`.
    pub(super) fn replace_state(&mut self, time: BatchTime, snapshot: Arc<Snapshot>, resets: bool) {
        // The new definition numbers its nodes differently, so the failing rows so far are counted together.
        let mut failing = RowCounts::default();
        for counts in self.failing.values() {
            failing.extend(counts);
        }
        self.failing = FailingRows::default();
        if resets {
            self.rejects_through = None;
            self.started = time;
        } else if !failing.is_empty() {
            self.failing = Arc::new(BTreeMap::from([(REPLACED_NODES, failing)]));
        }
        self.snapshot = snapshot;
        self.done = self.done.max(time);
        self.result_matches_state = false;
        self.determinants.clear();
        self.skips.retain(|skipped, _| *skipped <= time);
        self.replay_after(time);
    }

    /// Drops the forgotten results that no reader needs, if all readers restart after `needed_after`.
    pub(super) fn trim(&mut self, needed_after: BatchTime) {
        let trimmed = self.changelog.trim(needed_after);
        self.result_times.trim(trimmed);
        self.watermarks.trim(trimmed);
        self.idle.trim(trimmed);
    }
}
