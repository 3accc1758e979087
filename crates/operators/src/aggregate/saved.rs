//! An aggregate's state as it is stored. Every chunk has the key columns, then one column for each
//! fold. Nothing in it depends on the number of shards.

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};
use tidemill_planner::{Aggregation, Fold};
use tidemill_storage::Chunk;

use crate::Rows;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AggregateState {
    /// Whether it has been due yet.
    pub(super) started: bool,
    #[serde(rename = "lanes")]
    pub(super) branches: Vec<BranchState>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct BranchState {
    /// Oldest first.
    pub panes: std::collections::VecDeque<PaneState>,
    /// How many panes are in the result; the others wait for the next due time.
    pub entered: usize,
    /// How many are in the front stack of `fold`. Keeping this makes float sums round the same after a restart.
    pub flipped: usize,
    /// The totals of rows that never leave. A later row for a key replaces an earlier one.
    pub settled: Rows,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct PaneState {
    pub expiry: BatchTime,
    /// In memory, this is empty until the pane is saved, and again if it grows.
    pub rows: Rows,
}

/// For each fold of `to`, the same one in `from`, if it has them all.
pub(super) fn places(from: &Aggregation, to: &Aggregation) -> Option<Vec<usize>> {
    let is_same = |a: &Fold, b: &Fold| {
        (a.kind, &a.argument, &a.data_type, a.distinct) == (b.kind, &b.argument, &b.data_type, b.distinct)
    };
    to.folds.iter().map(|wanted| from.folds.iter().position(|fold| is_same(fold, wanted))).collect()
}

impl AggregateState {
    pub(crate) fn lists(&mut self) -> Vec<&mut Rows> {
        let branches = self.branches.iter_mut();
        branches
            .flat_map(|branch| branch.panes.iter_mut().map(|pane| &mut pane.rows).chain([&mut branch.settled]))
            .collect()
    }

    /// This state of `from` as a state of `to`, if it has every fold that `to` needs.
    pub(crate) fn select(&self, from: &Aggregation, to: &Aggregation) -> Result<Option<Self>> {
        let Some(folds) = places(from, to) else { return Ok(None) };
        let columns: Vec<usize> = (0..to.keys).chain(folds.iter().map(|fold| to.keys + fold)).collect();
        let mut selected = self.clone();
        for branch in &mut selected.branches {
            for chunk in branch.panes.iter_mut().flat_map(|pane| &mut pane.rows).chain(&mut branch.settled) {
                *chunk = Chunk::cold(chunk.load()?.project(&columns)?);
            }
        }
        Ok(Some(selected))
    }
}
