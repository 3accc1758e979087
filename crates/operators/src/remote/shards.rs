//! The leader's hold on one operator's shards. It collects calls, and has every shard make them in one job.
//!
//! It keeps each shard's last snapshot and the work since, as references to chunks. A shard that must
//! move gets a new life, and does that work again, so a copy that is left behind is never asked again.

use tidemill_common::Result;
use tidemill_planner::NodeId;
use tidemill_storage::Holds;

use super::orders::{ExecutorTask, ShardCall, ShardInput, ShardOutcome, ShardTarget, Work};
use super::{Far, LEAST_SHARE, Life, Order, Orders};
use crate::Rows;
use crate::invariant::broken;
use crate::operator::StateSize;
use crate::registry::OperatorState;

/// It divides evenly among most small numbers of executors.
const FEWEST_SHARDS: usize = 12;

struct Home {
    executor: String,
    life: Life,
    version: u64,
    /// How much of the work since the snapshot it has done.
    done: usize,
}

#[derive(Default)]
struct ShardHandle {
    home: Option<Home>,
    base: Option<OperatorState>,
    size: StateSize,
}

pub(super) struct Shards {
    node: NodeId,
    /// The columns of its stored rows that decide their shard. With none, there is one.
    keys: Vec<usize>,
    /// Whether dealers make its feeds smaller, so that they pay even for one shard.
    folds: bool,
    far: Far,
    /// None until the first job, when the executors are known.
    shards: Vec<ShardHandle>,
    /// The snapshot of all keys, for the shards that have no base of their own.
    origin: Option<OperatorState>,
    since: Vec<Work>,
    holds: Holds,
    pending: Work,
}

pub(super) fn determinants_of(outcomes: &[ShardOutcome]) -> Option<Rows> {
    outcomes.iter().filter_map(|outcome| outcome.determinants.clone()).reduce(|rows, more| [rows, more].concat())
}

impl Shards {
    pub fn new(node: NodeId, keys: Vec<usize>, folds: bool, far: Far) -> Self {
        let (shards, origin, since, holds, pending) = Default::default();
        Self { node, keys, folds, far, shards, origin, since, holds, pending }
    }

    /// Says that the shards' state is their share of `whole`, so that a new life can start from that.
    pub fn start_from(&mut self, whole: OperatorState) {
        self.rebase(Holds::default(), std::iter::empty());
        self.origin = Some(whole);
    }

    fn rebase(&mut self, holds: Holds, mut bases: impl Iterator<Item = OperatorState>) {
        for shard in &mut self.shards {
            shard.home.iter_mut().for_each(|home| home.done = 0);
            shard.base = bases.next();
        }
        (self.origin, self.since, self.holds) = (None, Vec::new(), holds);
    }

    pub fn call(&mut self, call: ShardCall) {
        self.pending.calls.push(call);
    }

    pub fn feed(&mut self, input_index: usize, feed: ShardInput) {
        self.call(ShardCall::Accept { input_index, time: feed.time, has_rows: feed.rows() > 0 });
        self.pending.feeds.push(feed);
    }

    pub fn has_rows_pending(&self) -> bool {
        self.pending.feeds.iter().any(|feed| feed.rows() > 0)
    }

    pub fn sizes(&self) -> impl Iterator<Item = StateSize> {
        self.shards.iter().map(|shard| shard.size)
    }

    /// Leaves each shard where it is, unless its executor is gone or has more than its share.
    fn place(&mut self, executors: &[String]) {
        if self.shards.is_empty() {
            let count = if self.keys.is_empty() { 1 } else { FEWEST_SHARDS.max(2 * executors.len()) };
            self.shards.resize_with(count, ShardHandle::default);
        }
        let (most, mut loads) = (self.shards.len().div_ceil(executors.len()), vec![0; executors.len()]);
        for shard in &mut self.shards {
            let at = executors
                .iter()
                .position(|executor| shard.home.as_ref().is_some_and(|home| home.executor == *executor));
            match at.filter(|at| loads[*at] < most) {
                Some(at) => loads[at] += 1,
                None => shard.home = None,
            }
        }
        for shard in self.shards.iter_mut().filter(|shard| shard.home.is_none()) {
            let life = self.far.fleet.life();
            let at = (0..loads.len()).min_by_key(|at| (loads[*at], (at + *life as usize) % loads.len())).unwrap_or(0);
            loads[at] += 1;
            shard.home = Some(Home { executor: executors[at].clone(), life, version: 0, done: 0 });
        }
    }

    /// Gives the new lives their share of the origin. Says whether that was needed.
    fn endow(&mut self) -> Result<bool> {
        let is_new =
            |shard: &ShardHandle| shard.base.is_none() && shard.home.as_ref().is_some_and(|home| home.version == 0);
        let wanted: Vec<usize> = (0..self.shards.len()).filter(|index| is_new(&self.shards[*index])).collect();
        let Some(origin) = self.origin.as_ref().filter(|_| !wanted.is_empty()) else { return Ok(false) };
        let bases = self.far.divide(self.node, origin, &self.keys, self.shards.len(), &wanted)?;
        wanted.into_iter().zip(bases).for_each(|(index, base)| self.shards[index].base = Some(base));
        Ok(true)
    }

    /// The dealers and the tasks that have `chosen` do `work`, and the order in which those answer.
    fn orders(
        &self,
        work: &Work,
        chosen: &[usize],
        executors: &[String],
        is_replay: bool,
    ) -> ([Orders; 2], Vec<usize>) {
        let (node, count, mut tasks, mut lists) = (self.node, self.shards.len(), Vec::new(), Vec::new());
        let target = |executor: &String, index: usize| {
            let ShardHandle { home, base, .. } = &self.shards[index];
            let Home { life, version, .. } = home.as_ref().filter(|home| home.executor == *executor)?;
            let base = base.as_ref().filter(|_| *version == 0).cloned();
            Some(ShardTarget { index, life: **life, version: *version, base })
        };
        let homes = executors
            .iter()
            .map(|executor| (executor, chosen.iter().filter_map(|index| target(executor, *index)).collect()));
        let homes: Vec<(&String, Vec<ShardTarget>)> =
            homes.filter(|(_, shards): &(_, Vec<_>)| !shards.is_empty()).collect();
        let rows: usize = work.feeds.iter().map(ShardInput::rows).sum();
        let is_dealt = homes.len() > 1 || (executors.len() > 1 && self.folds);
        let parts = if is_dealt { (rows / LEAST_SHARE).min(executors.len()) } else { 0 };
        for (executor, shards) in homes {
            lists.push(shards.iter().map(|shard| shard.index).collect::<Vec<_>>());
            let work = if parts == 0 { work.clone() } else { Work { calls: work.calls.clone(), feeds: Vec::new() } };
            tasks.push((executor.clone(), Order { node, task: ExecutorTask::Step { work, count, shards, is_replay } }));
        }
        let dealer = |(part, executor): (usize, String)| {
            let feeds = work.feeds.iter().map(|feed| feed.stretch(part, parts)).collect();
            (executor, Order { node, task: ExecutorTask::Deal { feeds, count, tasks: lists.clone() } })
        };
        let dealers = (0..parts).zip(self.far.chosen(executors.to_vec(), parts)).map(dealer).collect();
        ([dealers, tasks], lists.concat())
    }

    /// Has every shard do `work`, once it has caught up. The outcomes of one executor's shards follow each other.
    fn carry_out(&mut self, work: &Work, holds: &mut Holds) -> Result<Vec<(usize, ShardOutcome)>> {
        let mut outcomes: Vec<(usize, ShardOutcome)> = Vec::new();
        loop {
            let executors = self.far.executors()?;
            self.place(&executors);
            if self.endow()? {
                continue;
            }
            let done = |index: &usize| self.shards[*index].home.as_ref().map(|home| home.done);
            let left = || (0..self.shards.len()).filter(|index| outcomes.iter().all(|(other, _)| other != index));
            let Some(next) = left().filter_map(|index| done(&index)).min() else { return Ok(outcomes) };
            let (chosen, earlier): (Vec<_>, _) =
                (left().filter(|index| done(index) == Some(next)).collect(), self.since.get(next));
            let ([dealers, tasks], asked) =
                self.orders(earlier.unwrap_or(work), &chosen, &executors, earlier.is_some());
            let Some(replies) =
                self.far.run(dealers, tasks, if earlier.is_some() { &mut self.holds } else { holds })?
            else {
                // They may count on files of which only the lost reply told.
                let is_saving = matches!(work.calls.last(), Some(ShardCall::Save));
                asked.iter().filter(|_| is_saving).for_each(|index| self.shards[*index].home = None);
                continue;
            };
            for (index, outcome) in asked.into_iter().zip(replies.into_iter().flat_map(|reply| reply.shards)) {
                let shard = &mut self.shards[index];
                shard.home = shard.home.take().filter(|_| outcome.is_some());
                shard.home.iter_mut().for_each(|home| (home.version, home.done) = (home.version + 1, home.done + 1));
                outcomes.extend(outcome.filter(|_| earlier.is_none()).map(|outcome| (index, outcome)));
            }
        }
    }

    /// Has every shard make the pending calls and `last`.
    pub fn perform(&mut self, last: Option<ShardCall>) -> Result<Vec<ShardOutcome>> {
        let (mut work, mut holds) = (std::mem::take(&mut self.pending), Holds::default());
        work.calls.extend(last);
        let (indexes, outcomes): (Vec<usize>, Vec<ShardOutcome>) =
            self.carry_out(&work, &mut holds)?.into_iter().unzip();
        indexes.iter().zip(&outcomes).for_each(|(index, outcome)| self.shards[*index].size = outcome.size);
        if matches!(work.calls.last(), Some(ShardCall::Save)) {
            let mut bases: Vec<_> = indexes.iter().zip(outcomes.iter().map(|outcome| outcome.saved.clone())).collect();
            bases.sort_by_key(|(index, _)| **index);
            self.rebase(holds, bases.into_iter().filter_map(|(_, base)| base));
            return Ok(outcomes);
        }
        work.calls.retain(|call| !matches!(call, ShardCall::Rows));
        if let Some(ShardCall::Advance { determinants, .. }) = work.calls.last_mut() {
            *determinants = determinants_of(&outcomes);
        }
        self.since.extend((!work.calls.is_empty()).then_some(work));
        let homes = self.shards.iter_mut().filter_map(|shard| shard.home.as_mut());
        homes.for_each(|home| home.done = home.done.min(self.since.len()));
        self.holds.extend(holds);
        Ok(outcomes)
    }
}

/// The snapshot that one process would have, from the outcomes of a `Save`.
pub(super) fn snapshot_of(outcomes: Vec<ShardOutcome>) -> Result<OperatorState> {
    let mut states = Vec::new();
    for outcome in outcomes {
        states.push(outcome.saved.ok_or_else(|| broken("every shard answers a save with its state"))?);
    }
    OperatorState::Shards(states).united()
}
