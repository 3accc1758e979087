//! The shards that live on one executor, and the calls that they make.
//!
//! A shard remembers its last answer, so an order that comes twice is carried out once.

use std::sync::Arc;

use arrow::array::RecordBatch;

use tidemill_common::{BatchTime, Kind, Result};
use tidemill_planner::{Node, NodeId, Op};
use tidemill_sql::{Closure, StateShape};
use tidemill_storage::Chunk;

use super::host::HostedShard;
use super::orders::{Report, ShardCall, ShardInput, ShardOutcome, ShardShare, ShardTarget, Stage, Work};
use super::shares::{by_key, columns};
use super::table::TableShard;
use super::{Parcel, QueryHost};
use crate::closure::StatefulClosure;
use crate::columns::{conform, load};
use crate::inputs::NoInputs;
use crate::invariant::broken;
use crate::operator::{BatchContext, NodeSetup};
use crate::registry::{StoredOperator, build};
use crate::{Compute, Delta, Determinants, Rows};

/// Shard `index` of the `count` that node `id` has.
#[derive(Clone, Copy)]
struct ShardId {
    id: NodeId,
    count: usize,
    index: usize,
}

impl QueryHost {
    pub(super) fn step_all(
        &self,
        (id, count): (NodeId, usize),
        targets: Vec<ShardTarget>,
        Work { calls, feeds }: Work,
        mut parcels: Vec<Parcel>,
        is_replay: bool,
    ) -> Result<Vec<Option<ShardOutcome>>> {
        let wanted: Vec<usize> = targets.iter().map(|target| target.index).collect();
        parcels.push(Parcel(self.split(id, feeds, (count, &wanted), false)?));
        self.side_by_side(targets.into_iter().zip(Parcel::sort(parcels, wanted.len())).collect(), |(target, feeds)| {
            self.step(ShardId { id, count, index: target.index }, target, (&calls, feeds), is_replay)
        })
    }

    /// An operator may plan SQL, which needs more stack than the threads for columns have.
    fn side_by_side<T: Send, R: Send>(&self, mut jobs: Vec<T>, work: impl Fn(T) -> Result<R> + Sync) -> Result<Vec<R>> {
        let each = jobs.len().div_ceil(self.compute.parallelism).max(1);
        let all = |jobs: Vec<T>| jobs.into_iter().map(&work).collect::<Result<Vec<R>>>();
        std::thread::scope(|scope| {
            let mut threads = Vec::new();
            while jobs.len() > each {
                let (share, thread) =
                    (jobs.split_off(jobs.len() - each), std::thread::Builder::new().stack_size(self.stack_bytes));
                threads.push(thread.spawn_scoped(scope, || all(share))?);
            }
            let mut results = all(jobs)?;
            for thread in threads.into_iter().rev() {
                results.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?);
            }
            Ok(results)
        })
    }

    /// The rows that belong to the shard, of some that start with its keys.
    fn own(&self, ShardId { id, count, index }: ShardId, rows: &[Chunk]) -> Result<Rows> {
        Ok(by_key(rows, &columns(&self.flow.stored_keys(id)), count, &[index])?.concat())
    }

    fn operator(&self, seat: ShardId) -> Result<Box<dyn StoredOperator>> {
        let parallelism = if seat.count > 1 { 1 } else { self.compute.parallelism };
        let compute = Compute { parallelism, ..self.compute.clone() };
        let setup = NodeSetup { flow: &self.flow, id: seat.id, compute: &compute };
        match (self.flow.nodes.get(seat.id), &self.table) {
            (Some(Node { op: Op::Closure(closure @ Closure { state: Some(shape), .. }), .. }), _) => {
                let conformed = |batch| conform(batch, &shape.schema).map(Chunk::passing);
                let initial: Rows = shape.initial.iter().map(conformed).collect::<Result<_>>()?;
                let shape = StateShape { initial: load(&self.own(seat, &initial)?, &shape.schema)?, ..shape.clone() };
                Ok(Box::new(StatefulClosure::new(setup, closure, &shape)?))
            }
            (Some(_), _) => build(setup, true)?.ok_or_else(|| broken("a node that has shards is stateful")),
            (None, Some((shape, merge))) => Ok(Box::new(TableShard::new(shape, merge, compute)?)),
            (None, None) => Err(broken("the node after the last of a flow is the table of its MERGE")),
        }
    }

    fn step(
        &self,
        seat: ShardId,
        target: ShardTarget,
        work: (&[ShardCall], Vec<ShardShare>),
        is_replay: bool,
    ) -> Result<Option<ShardOutcome>> {
        let ShardTarget { life, version, base, .. } = target;
        let slot = Arc::clone(&self.shards.lock().entry(life).or_default().0);
        let mut slot = slot.lock();
        // After an error it is half updated, and stays out.
        let mut shard = match slot.take_if(|shard| shard.version == version) {
            Some(shard) => shard,
            None if slot.is_some() || version > 0 => {
                return Ok(slot.as_ref().filter(|shard| shard.version == version + 1).map(|shard| shard.last.clone()));
            }
            None => {
                let mut operator = self.operator(seat)?;
                base.iter().try_for_each(|saved| operator.restore_state(saved))?;
                if let Some(cache) = operator.cache() {
                    cache.load_all()?;
                }
                HostedShard {
                    operator,
                    version,
                    last: ShardOutcome::default(),
                    memory: self.compute.reserve("a query's state"),
                }
            }
        };
        let outcome = self.make_calls(seat, &mut shard.operator, work, is_replay)?;
        let size = shard.operator.size();
        shard.memory.try_resize(size.pinned).map_err(|_| {
            let error = Kind::Memory.error("the query's keyed state no longer fits an executor's memory limit");
            error.hint("add executors, or raise their --memory-limit")
        })?;
        self.shards.lock().entry(life).and_modify(|known| known.1 = size.pinned + size.spillable);
        let outcome = if is_replay { ShardOutcome::default() } else { ShardOutcome { size, ..outcome } };
        *slot = Some(HostedShard { version: version + 1, last: outcome.clone(), ..shard });
        Ok(Some(outcome))
    }

    fn make_calls(
        &self,
        seat: ShardId,
        operator: &mut Box<dyn StoredOperator>,
        (calls, feeds): (&[ShardCall], Vec<ShardShare>),
        is_replay: bool,
    ) -> Result<ShardOutcome> {
        let (id, mut feeds, mut outcome) = (seat.id, feeds.into_iter(), ShardOutcome::default());
        let node = self.flow.nodes.get(id);
        for call in calls {
            let (mut inputs, mut logged) =
                (NoInputs { is_final: matches!(call, ShardCall::Advance { is_final: true, .. }) }, Determinants::new());
            match call {
                ShardCall::Begin { time, watermarks, frontier } => {
                    frontier.iter().for_each(|frontier| operator.agree(*frontier));
                    operator.begin(&mut BatchContext::new(*time, &mut inputs, &mut logged), watermarks)?;
                }
                ShardCall::Accept { input_index, time, has_rows } => {
                    let ShardShare { mut delta, summaries } = feeds
                        .next()
                        .ok_or_else(|| broken("a shard gets rows for each input that it is told to accept"))?;
                    // An aggregate's shards must have the same panes, for their snapshots to add up.
                    if let Some(Node { op: Op::Aggregate(_), inputs, .. }) = node.filter(|_| *has_rows)
                        && delta.inserted.is_empty()
                    {
                        let input = self.node(
                            *inputs
                                .get(*input_index)
                                .ok_or_else(|| broken("a shard accepts only inputs that its node has"))?,
                        )?;
                        delta.inserted.push(Chunk::passing(RecordBatch::new_empty(Arc::clone(&input.schema))));
                    }
                    operator.accept(*input_index, *time, delta)?;
                    (!summaries.is_empty()).then(|| operator.accept_summaries(*input_index, &summaries)).transpose()?;
                }
                ShardCall::RunsDry if operator.needs_refill()? => {
                    outcome.is_dry = true;
                    break;
                }
                ShardCall::RunsDry => {}
                ShardCall::Advance { time, determinants, report, .. } => {
                    logged.extend(
                        determinants.as_ref().map(|rows| self.own(seat, rows)).transpose()?.map(|rows| (id, rows)),
                    );
                    let mut step = BatchContext::new(*time, &mut inputs, &mut logged);
                    let delta = operator.advance(&mut step)?;
                    (outcome.changed, outcome.counts) = (delta.rows(), step.counts);
                    (outcome.determinants, outcome.depends_on_order) =
                        (logged.remove(&id), operator.depends_on_order());
                    outcome.report = (!is_replay).then(|| match report {
                        Report::Rows => self.outgoing(id, operator.rows_by_side()?),
                        Report::Changes { tail, floor } => self.follow(id, delta, *time, tail, floor.as_ref()),
                    });
                }
                ShardCall::Rows => outcome.report = Some(self.outgoing(id, operator.rows_by_side()?)),
                ShardCall::Save => {
                    let saved = outcome.saved.insert(operator.save_state()?);
                    // Its snapshot lacks its spare rows, and a rebuilt one must run dry in the same batches.
                    if matches!(node, Some(Node { op: Op::TopN(top), .. }) if top.refills()) {
                        *operator = self.operator(seat)?;
                        operator.restore_state(saved)?;
                    }
                }
            }
        }
        Ok(ShardOutcome {
            watermarks: operator.watermarks(),
            frontier: operator.frontier(),
            windows: operator.shared_windows(),
            floor: operator.floor(),
            ..outcome
        })
    }

    /// Takes the changes of node `id` through `tail`.
    fn follow(
        &self,
        id: NodeId,
        mut delta: Delta,
        time: BatchTime,
        tail: &[NodeId],
        floor: Option<&(NodeId, Vec<u8>)>,
    ) -> Result<Delta> {
        for next in tail {
            delta = if matches!(self.node(*next)?.op, Op::Fragment(_)) {
                self.evaluate(&ShardInput::through(time, (*next, Stage::Whole), vec![delta]))?
            } else {
                self.label(*next, delta)?
            };
        }
        let last = tail.last().copied().unwrap_or(id);
        if let Some((top, floor)) = floor {
            let Op::TopN(spec) = &self.node(*top)?.op else { return Err(broken("only a top-N has a floor")) };
            delta = crate::top_n::above(spec, &self.node(last)?.schema, floor, delta)?;
        }
        self.outgoing(last, delta)
    }
}
