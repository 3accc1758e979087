//! Gets rows to their shards: through the fragment before the operator, folded where that pays, and
//! then split by key. Each key's rows keep their order.

use arrow::compute::cast;
use tidemill_common::Result;
use tidemill_common::parallel::map_on;
use tidemill_planner::{Node, NodeId, Op};
use tidemill_sql::Closure;
use tidemill_storage::Chunk;

use super::orders::{ExecutorTask, ShardInput, ShardKey, ShardShare};
use super::shares::{KeysOf, by_key, columns};
use super::{Order, Parcel, QueryHost};
use crate::columns::{coalesce, keep, nullable};
use crate::invariant::broken;
use crate::operator::NodeSetup;
use crate::registry::build;
use crate::{Delta, Merger, Rows};

/// After folding has failed to halve the rows, it is not tried for so many feeds.
const UNFOLDED_FEEDS: u32 = 32;

impl Parcel {
    /// For each of a task's `shards`, its share of each feed.
    pub(super) fn sort(parcels: Vec<Self>, shards: usize) -> Vec<Vec<ShardShare>> {
        let feeds = parcels.iter().map(|parcel| parcel.0.len()).max().unwrap_or(0);
        let mut sorted: Vec<Vec<ShardShare>> =
            (0..shards).map(|_| (0..feeds).map(|_| ShardShare::default()).collect()).collect();
        for (feed, shares) in parcels.into_iter().flat_map(|parcel| parcel.0.into_iter().enumerate()) {
            for (feeds, ShardShare { delta, summaries }) in sorted.iter_mut().zip(shares) {
                feeds[feed].delta.extend(delta);
                feeds[feed].summaries.extend(summaries);
            }
        }
        sorted
    }
}

/// Many small pieces in few chunks, which hold on to no other rows.
fn packed(rows: Rows) -> Result<Rows> {
    let schemas = rows.iter().map(|chunk| Ok(chunk.load()?.schema())).collect::<Result<Vec<_>>>()?;
    let Some(widest) = schemas.iter().max_by_key(|schema| schema.fields().len()) else { return Ok(rows) };
    keep(&coalesce(rows, &nullable(widest))?)
}

impl QueryHost {
    fn summarize(&self, id: NodeId, rows: &[Chunk]) -> Result<Option<Rows>> {
        let is_paused = || self.unfolded.lock().get_mut(&id).filter(|left| **left > 0).map(|left| *left -= 1).is_some();
        if rows.is_empty() || !self.flow.nodes.get(id).is_some_and(Node::takes_summaries) || is_paused() {
            return Ok(None);
        }
        let setup = NodeSetup { flow: &self.flow, id, compute: &self.compute };
        let summaries = build(setup, false)?
            .ok_or_else(|| broken("a node that pre-aggregates has an operator"))?
            .summarize(rows)?;
        if 2 * Chunk::total_rows(&summaries) > Chunk::total_rows(rows) {
            self.unfolded.lock().insert(id, UNFOLDED_FEEDS);
        }
        Ok(Some(summaries))
    }

    fn keys_of<'a>(&'a self, id: NodeId, feed: &'a ShardInput) -> Result<Box<KeysOf<'a>>> {
        Ok(match (&feed.keys, self.flow.nodes.get(id).map(|node| &node.op)) {
            (ShardKey::Merge, _) => {
                let (shape, merge) = self
                    .table
                    .as_ref()
                    .ok_or_else(|| broken("rows are partitioned by a MERGE key only for a table"))?;
                let merger = Merger::new(merge, &self.compute, feed.time)?;
                Box::new(move |batch| Ok(merger.keyed(shape, &[Chunk::passing(batch.clone())])?.1))
            }
            // The stored key has the closure's type, which may be wider than the input's.
            (_, Some(Op::Closure(Closure { state: Some(state), .. }))) => {
                Box::new(|batch| Ok(vec![cast(batch.column(0), state.schema.field(0).data_type())?]))
            }
            (ShardKey::Columns(keys), _) => Box::new(columns(keys)),
        })
    }

    /// For each feed, the share of each of the `wanted` shards, out of `count`.
    pub(super) fn split(
        &self,
        id: NodeId,
        feeds: Vec<ShardInput>,
        (count, wanted): (usize, &[usize]),
        folds: bool,
    ) -> Result<Vec<Vec<ShardShare>>> {
        let dealt = |rows: Rows, keys: &KeysOf<'_>| -> Result<Vec<Rows>> {
            let threads = self.compute.threads_for(Chunk::total_rows(&rows));
            let mut parts = map_on(threads, rows, |chunk| by_key(&[chunk], keys, count, wanted))?;
            Ok((0..wanted.len())
                .map(|at| parts.iter_mut().flat_map(|part| std::mem::take(&mut part[at])).collect())
                .collect())
        };
        let split = |feed: ShardInput| {
            let (Delta { deleted, expired, inserted }, keys) = (self.evaluate(&feed)?, self.keys_of(id, &feed)?);
            let dealt = |rows: Rows| dealt(rows, &keys);
            let (inserted, summaries) = match folds.then(|| self.summarize(id, &inserted)).transpose()?.flatten() {
                Some(summaries) => (Vec::new(), summaries),
                None => (inserted, Vec::new()),
            };
            let removed = dealt(deleted)?.into_iter().zip(dealt(expired)?);
            let shares = removed.zip(dealt(inserted)?.into_iter().zip(dealt(summaries)?));
            Ok(shares
                .map(|((deleted, expired), (inserted, summaries))| ShardShare {
                    delta: Delta { deleted, expired, inserted },
                    summaries,
                })
                .collect())
        };
        feeds.into_iter().map(split).collect()
    }

    /// A dealer's order gives a parcel for each task.
    pub fn deal(&self, Order { node, task }: Order) -> Result<Vec<Parcel>> {
        let ExecutorTask::Deal { feeds, count, tasks } = task else {
            return Err(broken("a shuffle writer is given only shuffle tasks"));
        };
        let mut feeds = self.split(node, feeds, (count, &tasks.concat()), true)?;
        let pack = |ShardShare { delta, summaries }: ShardShare| {
            Ok(ShardShare { delta: delta.try_map(packed)?, summaries: packed(summaries)? })
        };
        let mut next = |shards: usize| -> Result<Vec<Vec<ShardShare>>> {
            feeds
                .iter_mut()
                .map(|feed| map_on(self.compute.parallelism, feed.drain(..shards).collect(), pack))
                .collect()
        };
        tasks.iter().map(|shards| next(shards.len()).map(Parcel)).collect()
    }
}
