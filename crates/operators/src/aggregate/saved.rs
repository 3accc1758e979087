//! An aggregate's state as it is stored. Nothing in it depends on the number of shards.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;
use tidemill_planner::{Aggregation, Fold};
use tidemill_state::SavedStore;

use super::shard::PaneCounts;
use crate::Rows;
use crate::cache::SavedStores;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AggregateState {
    /// Each branch has two stores: its settled totals, and its panes.
    pub keyed: SavedStores,
    pub(super) branches: Vec<BranchState>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct BranchState {
    /// Of each pane, oldest first.
    pub expiries: Rows,
    /// The serial number of the oldest pane.
    pub first_pane: i64,
    pub counts: PaneCounts,
    /// The panes that are not in the store, by their serial numbers: the keys, then a column for each fold.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub copies: BTreeMap<i64, Rows>,
}

impl AggregateState {
    pub(crate) fn parts(&mut self) -> (&mut [SavedStore], Vec<&mut Rows>) {
        (&mut self.keyed.stores, self.branches.iter_mut().flat_map(|branch| branch.copies.values_mut()).collect())
    }

    /// Gives the states of two shards copies of the same panes, if only empty ones.
    pub(crate) fn align(&mut self, other: &mut Self) {
        for (own, other) in self.branches.iter_mut().zip(&mut other.branches) {
            let serials: Vec<i64> = own.copies.keys().chain(other.copies.keys()).copied().collect();
            for serial in serials {
                own.copies.entry(serial).or_default();
                other.copies.entry(serial).or_default();
            }
        }
    }
}

/// The state in formats 1 and 2. Every chunk has the key columns, then one column for each fold.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EarlierAggregateState {
    pub(super) started: bool,
    #[serde(rename = "lanes")]
    pub(super) branches: Vec<EarlierBranchState>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EarlierBranchState {
    /// Oldest first.
    pub panes: Vec<EarlierPaneState>,
    pub entered: usize,
    pub flipped: usize,
    /// The totals of rows that never leave. A later row for a key replaces an earlier one.
    pub settled: Rows,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct EarlierPaneState {
    pub expiry: BatchTime,
    pub rows: Rows,
}

impl EarlierAggregateState {
    pub(crate) fn lists(&mut self) -> Vec<&mut Rows> {
        let branches = self.branches.iter_mut();
        branches
            .flat_map(|branch| branch.panes.iter_mut().map(|pane| &mut pane.rows).chain([&mut branch.settled]))
            .collect()
    }
}

/// For each fold of `to`, the same one in `from`, if it has them all.
pub(crate) fn fold_places(from: &Aggregation, to: &Aggregation) -> Option<Vec<usize>> {
    let is_same = |a: &Fold, b: &Fold| {
        (a.kind, &a.argument, &a.data_type, a.distinct) == (b.kind, &b.argument, &b.data_type, b.distinct)
    };
    to.folds.iter().map(|wanted| from.folds.iter().position(|fold| is_same(fold, wanted))).collect()
}
