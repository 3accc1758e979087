//! Shares a batch's budget among the partitions evenly, so that a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};

use super::prefetch::PartitionBuffer;
use crate::source::messages::MessageRun;

#[derive(Clone, Copy)]
pub(super) struct BatchBudget {
    pub rows: usize,
    pub bytes: usize,
    pub rows_per_partition: usize,
    /// Which partition goes first. It changes from batch to batch.
    pub turn: usize,
}

/// What a batch takes of a partition, and what it leaves.
pub(super) struct PartitionShare {
    pub taken: Vec<MessageRun>,
    pub rows: usize,
    pub left: VecDeque<MessageRun>,
}

impl PartitionShare {
    /// Takes up to `rows` messages and about `bytes`, and returns how much of each that was.
    fn take(&mut self, rows: usize, bytes: usize) -> (usize, usize) {
        let (mut rows_taken, mut bytes_taken) = (0, 0);
        while let Some(run) = self.left.front_mut().filter(|_| rows_taken < rows && bytes_taken < bytes) {
            let fitting = (bytes - bytes_taken).saturating_mul(run.items.len()).div_ceil(run.bytes());
            let most = if run.is_divisible() { fitting.min(rows - rows_taken) } else { usize::MAX };
            let end = run.items.start + most.min(run.items.len());
            let part = MessageRun { items: run.items.start..end, ..run.clone() };
            (rows_taken, bytes_taken, run.items.start) =
                (rows_taken + part.items.len(), bytes_taken + part.bytes(), end);
            self.left.pop_front_if(|run| run.items.is_empty());
            self.taken.push(part);
        }
        self.rows += rows_taken;
        (rows_taken, bytes_taken)
    }
}

/// A share for each partition, in their order.
pub(super) fn share_budget(
    partitions: &BTreeMap<String, PartitionBuffer>,
    mut budget: BatchBudget,
) -> Vec<PartitionShare> {
    let mut shares: Vec<_> = partitions
        .values()
        .map(|partition| PartitionShare { taken: Vec::new(), rows: 0, left: partition.runs.clone() })
        .collect();
    let names: Vec<&String> = partitions.keys().collect();
    while budget.rows > 0 && budget.bytes > 0 {
        // Parents have lower names, so one pass knows of grandparents too.
        let mut is_held_up = vec![false; shares.len()];
        for (at, partition) in partitions.values().enumerate() {
            let mut parents = partition.parents.iter().filter_map(|parent| names.binary_search(&parent).ok());
            is_held_up[at] = parents.any(|parent| is_held_up[parent] || !shares[parent].left.is_empty());
        }
        let wants = |at: &usize| {
            !is_held_up[*at] && !shares[*at].left.is_empty() && shares[*at].rows < budget.rows_per_partition
        };
        let mut wanting: Vec<usize> = (0..shares.len()).filter(wants).collect();
        let Some(first) = budget.turn.checked_rem(wanting.len()) else { break };
        wanting.rotate_left(first);
        let (rows, bytes) = ((budget.rows / wanting.len()).max(1), budget.bytes.div_ceil(wanting.len()));
        for at in wanting {
            let most_rows = rows.min(budget.rows).min(budget.rows_per_partition - shares[at].rows);
            let (rows, bytes) = shares[at].take(most_rows, bytes.min(budget.bytes));
            (budget.rows, budget.bytes) = (budget.rows.saturating_sub(rows), budget.bytes.saturating_sub(bytes));
        }
    }
    shares
}
