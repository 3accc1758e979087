//! Rows and stored state, cut into shares and put together again. The shards' snapshots add up to the
//! one that a single process would store, so a data folder does not depend on where it ran.

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use tidemill_common::Result;
use tidemill_planner::NodeId;
use tidemill_state::KeyGroups;
use tidemill_storage::Chunk;

use super::orders::{ExecutorTask, ShardInput};
use super::{Far, LEAST_SHARE, Order};
use crate::columns::rows_by_shard;
use crate::invariant::broken;
use crate::registry::OperatorState;
use crate::{Delta, Rows};

/// Part `part` of `parts` of `lists`, taken as one. So the parts in turn have the rows in the same order, however many they are.
fn stretch(lists: &[&Rows], part: usize, parts: usize) -> Vec<Rows> {
    let mut left = lists.iter().map(|rows| Chunk::total_rows(rows)).sum::<usize>().div_ceil(parts);
    let mut skipped = part * left;
    let page = |rows: &&Rows| {
        let page = Chunk::page(rows, skipped, left);
        (skipped, left) = (skipped.saturating_sub(Chunk::total_rows(rows)), left - Chunk::total_rows(&page));
        page
    };
    lists.iter().map(page).collect()
}

impl ShardInput {
    pub(super) fn stretch(&self, part: usize, parts: usize) -> Self {
        let [deleted, expired, inserted] = [0, 1, 2]
            .map(|side| stretch(&self.inputs.iter().map(|delta| delta.sides()[side]).collect::<Vec<_>>(), part, parts));
        let inputs = deleted.into_iter().zip(expired).zip(inserted);
        Self {
            inputs: inputs.map(|((deleted, expired), inserted)| Delta { deleted, expired, inserted }).collect(),
            keys: self.keys.clone(),
            ..*self
        }
    }
}

/// Gives the columns that decide the shards of a batch's rows.
pub(super) type KeysOf<'a> = dyn Fn(&RecordBatch) -> Result<Vec<ArrayRef>> + Sync + 'a;

/// A column that was added after the rows counts as NULL, which adds nothing to their hash.
pub(super) fn columns(keys: &[usize]) -> impl Fn(&RecordBatch) -> Result<Vec<ArrayRef>> + Sync {
    |batch| Ok(keys.iter().filter_map(|key| batch.columns().get(*key).cloned()).collect())
}

/// The rows of each of the `wanted` shards, out of `count`.
pub(super) fn by_key(rows: &[Chunk], keys: &KeysOf<'_>, count: usize, wanted: &[usize]) -> Result<Vec<Rows>> {
    if count == 1 {
        return Ok(vec![rows.to_vec()]);
    }
    let mut parts = vec![Vec::new(); wanted.len()];
    for chunk in rows {
        let batch = chunk.load()?;
        let mut shares = rows_by_shard(&keys(&batch)?, batch.num_rows(), count)?;
        for (part, shard) in parts.iter_mut().zip(wanted) {
            match std::mem::take(
                shares.get_mut(*shard).ok_or_else(|| broken("a shard's number is below the number of shards"))?,
            ) {
                rows if rows.is_empty() => {}
                rows if rows.len() == batch.num_rows() => part.push(chunk.clone()),
                rows => part.push(Chunk::passing(take_record_batch(&batch, &UInt32Array::from(rows))?)),
            }
        }
    }
    Ok(parts)
}

impl Far {
    /// The share of `whole` of each of the `wanted` shards. Each shard reads its own key groups of a store.
    /// Any list of chunks is read once, by all executors together.
    pub(super) fn divide(
        &self,
        node: NodeId,
        whole: &OperatorState,
        keys: &[usize],
        count: usize,
        wanted: &[usize],
    ) -> Result<Vec<OperatorState>> {
        let mut bare = whole.clone();
        let lists: Vec<Rows> =
            if count > 1 { bare.parts()?.lists.into_iter().map(std::mem::take).collect() } else { Vec::new() };
        let (rows, mut bases) =
            (lists.iter().map(|rows| Chunk::total_rows(rows)).sum::<usize>(), vec![bare; wanted.len()]);
        if count > 1 {
            for (base, index) in bases.iter_mut().zip(wanted) {
                base.restrict(KeyGroups { index: *index, count })?;
            }
        }
        if rows == 0 {
            return Ok(bases);
        }
        let replies = self.insist(rows / LEAST_SHARE, |executors| {
            let order = |(part, executor): (usize, &String)| {
                let lists = stretch(&lists.iter().collect::<Vec<_>>(), part, executors.len());
                let task = ExecutorTask::Divide { lists, keys: keys.to_vec(), count, wanted: wanted.to_vec() };
                (executor.clone(), Order { node, task })
            };
            [Vec::new(), executors.iter().enumerate().map(order).collect()]
        })?;
        let mut lists = bases.iter_mut().map(|base| Ok(base.parts()?.lists)).collect::<Result<Vec<_>>>()?;
        for (list, shares) in replies.into_iter().flat_map(|reply| reply.divided.into_iter().enumerate()) {
            lists.iter_mut().zip(shares).for_each(|(lists, rows)| lists[list].extend(rows));
        }
        Ok(bases)
    }
}
