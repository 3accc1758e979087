//! Shares a batch's budget among the partitions evenly, so that a busy one starves no other.

use std::collections::{BTreeMap, VecDeque};

use super::prefetch::PartitionBuffer;
use crate::source::messages::MessageRun;

/// What one batch may take from all the partitions together.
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
        let mut rows_taken = 0;
        let mut bytes_taken = 0;
        while rows_taken < rows
            && bytes_taken < bytes
            && let Some(run) = self.left.front_mut()
        {
            let fitting = (bytes - bytes_taken).saturating_mul(run.items.len()).div_ceil(run.bytes());
            let most = if run.is_divisible() { fitting.min(rows - rows_taken) } else { usize::MAX };
            let end = run.items.start + most.min(run.items.len());
            let part = MessageRun { items: run.items.start..end, ..run.clone() };
            rows_taken += part.items.len();
            bytes_taken += part.bytes();
            run.items.start = end;
            if run.items.is_empty() {
                self.left.pop_front();
            }
            self.taken.push(part);
        }
        self.rows += rows_taken;
        (rows_taken, bytes_taken)
    }
}

/// A share for each partition, in their order. Each round divides what is left of the budget equally among the
/// partitions that still have messages. A shard gets nothing while an ancestor has messages left, which keeps each
/// key's order across a resharding.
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
        let rows = (budget.rows / wanting.len()).max(1);
        let bytes = budget.bytes.div_ceil(wanting.len());
        for at in wanting {
            let most_rows = rows.min(budget.rows).min(budget.rows_per_partition - shares[at].rows);
            let (rows, bytes) = shares[at].take(most_rows, bytes.min(budget.bytes));
            budget.rows = budget.rows.saturating_sub(rows);
            budget.bytes = budget.bytes.saturating_sub(bytes);
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use rand_chacha::ChaCha8Rng;
    use rand_chacha::rand_core::{RngCore, SeedableRng};

    use super::*;
    use crate::source::messages::{BrokerMessage, MessageOffset, MessageSummary};

    const UNLIMITED: BatchBudget =
        BatchBudget { rows: usize::MAX, bytes: usize::MAX, rows_per_partition: usize::MAX, turn: 0 };

    /// Messages of one size, in runs of up to seven. Their offsets have gaps, as after compaction.
    fn partition(count: usize) -> PartitionBuffer {
        let mut partition = PartitionBuffer::default();
        for index in 0..count {
            partition.open.push(BrokerMessage {
                value: Some(b"value"),
                offset: 2 * index as i64,
                ..Default::default()
            });
            if index % 7 == 6 {
                partition.seal();
            }
        }
        partition.seal();
        partition
    }

    fn partitions(counts: &[usize]) -> BTreeMap<String, PartitionBuffer> {
        counts.iter().enumerate().map(|(id, count)| (format!("t/{id}"), partition(*count))).collect()
    }

    fn rows_taken(partitions: &BTreeMap<String, PartitionBuffer>, budget: BatchBudget) -> Vec<usize> {
        share_budget(partitions, budget).iter().map(|share| share.rows).collect()
    }

    fn offsets<'a>(runs: impl IntoIterator<Item = &'a MessageRun>) -> Vec<i64> {
        runs.into_iter().flat_map(|run| run.items.clone().map(|item| run.messages.offset(item).number)).collect()
    }

    #[test]
    fn what_a_quiet_partition_leaves_goes_to_the_busy_ones() {
        assert_eq!(rows_taken(&partitions(&[100, 2, 0, 100]), BatchBudget { rows: 30, ..UNLIMITED }), [14, 2, 0, 14]);
    }

    #[test]
    fn a_budget_too_small_to_share_goes_round_in_turns() {
        let partitions = partitions(&[5, 5, 5]);
        let taken =
            [0, 1, 2, usize::MAX].map(|turn| rows_taken(&partitions, BatchBudget { rows: 1, turn, ..UNLIMITED }));
        assert_eq!(taken, [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 0, 0]]);
    }

    #[test]
    fn a_message_larger_than_the_budget_is_still_taken() {
        assert_eq!(rows_taken(&partitions(&[5, 5]), BatchBudget { bytes: 1, ..UNLIMITED }), [1, 0]);
        assert_eq!(rows_taken(&partitions(&[5, 5]), BatchBudget { bytes: 0, ..UNLIMITED }), [0, 0]);
    }

    #[test]
    fn a_shard_waits_until_its_ancestors_are_drained() {
        let mut shards = partitions(&[10, 0, 10]);
        shards.get_mut("t/1").unwrap().parents = vec!["t/0".into(), "expired".into()];
        shards.get_mut("t/2").unwrap().parents = vec!["t/1".into()];
        assert_eq!(rows_taken(&shards, BatchBudget { rows: 8, ..UNLIMITED }), [8, 0, 0]);
        assert_eq!(rows_taken(&shards, BatchBudget { rows: 13, ..UNLIMITED }), [10, 0, 3]);
    }

    #[test]
    fn a_summary_with_gaps_is_taken_whole() {
        for (last, expected) in [(9, 3), (20, 10)] {
            let mut partition = PartitionBuffer::default();
            partition.add(
                MessageSummary { first: MessageOffset::at(0), last: MessageOffset::at(last), count: 10, bytes: 1000 }
                    .into(),
            );
            let partitions = BTreeMap::from([("t/0".to_owned(), partition)]);
            assert_eq!(rows_taken(&partitions, BatchBudget { rows: 3, ..UNLIMITED }), [expected]);
        }
    }

    #[test]
    fn any_budget_is_used_up_and_takes_a_prefix_of_each_partition() {
        let message_bytes = partition(1).bytes();
        for seed in 0..500 {
            let mut random = ChaCha8Rng::seed_from_u64(seed);
            let mut pick = |choices: &[usize]| choices[random.next_u32() as usize % choices.len()];
            let counts: Vec<usize> = (0..pick(&[0, 1, 2, 5])).map(|_| pick(&[0, 1, 6, 7, 8, 30])).collect();
            let budget = BatchBudget {
                rows: pick(&[0, 1, 3, 20, usize::MAX]),
                bytes: pick(&[0, 1, message_bytes, 10 * message_bytes + 1, usize::MAX]),
                rows_per_partition: pick(&[0, 1, 7, usize::MAX]),
                turn: pick(&[0, 1, usize::MAX]),
            };
            let partitions = partitions(&counts);
            let shares = share_budget(&partitions, budget);

            for (partition, share) in partitions.values().zip(&shares) {
                assert_eq!(offsets(share.taken.iter().chain(&share.left)), offsets(&partition.runs), "{seed}");
                assert_eq!(offsets(&share.taken).len(), share.rows, "{seed}");
                assert!(share.rows <= budget.rows_per_partition, "{seed}");
            }
            let available: usize = counts.iter().map(|count| budget.rows_per_partition.min(*count)).sum();
            let expected = available.min(budget.rows).min(budget.bytes.div_ceil(message_bytes));
            assert_eq!(shares.iter().map(|share| share.rows).sum::<usize>(), expected, "{seed}");
        }
    }
}
