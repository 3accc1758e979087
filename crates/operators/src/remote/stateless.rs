//! Stateless work as tasks. It can be done again anywhere, so a lost executor only costs another try.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::{NodeId, flat_columns};
use tidemill_storage::{Chunk, Holds};

use super::orders::{ExecutorTask, ShardInput, ShardKey, Stateless};
use super::{Far, LEAST_SHARE, Order, Orders, TaskReply};
use crate::Delta;

/// Which rows one task must see together.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Together {
    None,
    SameKey,
    All,
}

pub(super) fn joined(replies: Vec<TaskReply>) -> Delta {
    replies.into_iter().map(|reply| reply.delta).collect()
}

impl Far {
    /// Runs a job until no executor is lost in it. `job` is given up to `most` executors.
    pub(super) fn insist(&self, most: usize, job: impl Fn(&[String]) -> [Orders; 2]) -> Result<Vec<TaskReply>> {
        loop {
            let [dealers, tasks] = job(&self.chosen(self.executors()?, most));
            if let Some(replies) = self.run(dealers, tasks, &mut Holds::default())? {
                return Ok(replies);
            }
        }
    }

    /// Whether there are the rows and the executors for more than one task.
    pub(super) fn can_share(&self, rows: usize) -> Result<bool> {
        Ok(rows >= 2 * LEAST_SHARE && self.executors()?.len() > 1)
    }

    /// The replies follow the order of the feeds' rows, unless those are dealt out by key.
    pub(super) fn apply(
        &self,
        node: NodeId,
        work: Stateless,
        feeds: &[ShardInput],
        how: Together,
    ) -> Result<Vec<TaskReply>> {
        let (rows, time) = (
            feeds.iter().map(ShardInput::rows).sum::<usize>(),
            feeds.first().map_or(BatchTime::default(), |feed| feed.time),
        );
        let has_keys = feeds.iter().all(|feed| !matches!(&feed.keys, ShardKey::Columns(keys) if keys.is_empty()));
        let is_folded = feeds.iter().all(|feed| feed.through.is_some());
        let is_whole = how == Together::All || (how == Together::SameKey && !has_keys && !is_folded);
        self.insist(if is_whole { 1 } else { rows / LEAST_SHARE }, |executors| {
            let parts = executors.len();
            let share = |part: usize| feeds.iter().map(|feed| feed.stretch(part, parts)).collect();
            let orders = |count: usize, task: &dyn Fn(usize) -> ExecutorTask| -> Orders {
                (0..count).map(|part| (executors[part].clone(), Order { node, task: task(part) })).collect()
            };
            let apply = |feeds: Vec<ShardInput>| ExecutorTask::Apply { work: work.clone(), time, feeds };
            if how != Together::SameKey || parts == 1 {
                return [Vec::new(), orders(parts, &|part| apply(share(part)))];
            }
            let count = if has_keys { parts } else { 1 };
            let deal =
                |part| ExecutorTask::Deal { feeds: share(part), count, tasks: (0..count).map(|at| vec![at]).collect() };
            [orders(parts, &deal), orders(count, &|_| apply(Vec::new()))]
        })
    }

    /// What `Delta::cancel` gives, without reading the rows here unless they are few.
    pub fn cancel(&self, delta: Delta, schema: &SchemaRef) -> Result<Delta> {
        let inserted = Chunk::total_rows(&delta.inserted);
        if delta.rows() < LEAST_SHARE || inserted == 0 || inserted == delta.rows() {
            return delta.cancel(schema);
        }
        let columns = Chunk::passing(RecordBatch::new_empty(Arc::clone(schema)));
        let feed = ShardInput::new(BatchTime::default(), delta).by(flat_columns(schema));
        self.apply(NodeId::MAX, Stateless::Cancel(columns), &[feed], Together::SameKey).map(joined)
    }
}
