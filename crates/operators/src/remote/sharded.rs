//! Stands in the leader's circuit for an operator whose state is on executors, and answers as that would.

use std::any::Any;

use tidemill_common::{BatchTime, EventTime, Result, add_counts};
use tidemill_planner::{EventTimeWindowSpec, Flow, NodeId, Op};

use super::Far;
use super::orders::{Report, ShardCall, ShardInput, ShardOutcome, reported};
use super::shards::{Shards, determinants_of, snapshot_of};
use crate::event::united;
use crate::invariant::broken;
use crate::operator::{BatchContext, Frontier, Operator, StateSize};
use crate::registry::{OperatorState, StoredOperator};
use crate::{Delta, Rows};

pub(crate) struct Sharded {
    node: NodeId,
    keys: Vec<usize>,
    /// How many windows are open, if several shards can have rows of one.
    shared_windows: Option<usize>,
    /// It never has state, and answers what follows from the plan alone.
    empty: Box<dyn StoredOperator>,
    shards: Shards,
    watermarks: Option<[EventTime; 2]>,
    frontier: Option<Frontier>,
    /// Its rows at the last due time, if they came with that.
    rows: Option<Result<Rows>>,
    pub(crate) floor: Option<Vec<u8>>,
    /// How many rows changed at the last due time.
    pub(crate) changed: usize,
}

impl Sharded {
    /// `operator`, if it stands for shards on executors.
    pub(crate) fn of(operator: &mut dyn StoredOperator) -> Option<&mut Self> {
        (operator as &mut dyn Any).downcast_mut()
    }

    pub(super) fn new(flow: &Flow, id: NodeId, empty: Box<dyn StoredOperator>, far: &Far) -> Self {
        let node = &flow.nodes[id];
        let folds = node.takes_summaries()
            || matches!(node.op, Op::EventTimeWindow(EventTimeWindowSpec { reduce: Some(_), .. }));
        Self {
            node: id,
            keys: flow.shard_keys(id),
            shared_windows: None,
            shards: Shards::new(id, flow.stored_keys(id), folds, far.clone()),
            watermarks: empty.watermarks(),
            empty,
            frontier: None,
            rows: None,
            floor: None,
            changed: 0,
        }
    }

    fn perform(&mut self, last: Option<ShardCall>) -> Result<Vec<ShardOutcome>> {
        let outcomes = self.shards.perform(last)?;
        self.frontier = outcomes.iter().filter_map(|outcome| outcome.frontier).reduce(Frontier::joined);
        // Only the end of the input takes a shard ahead of the others, and that leaves no rows.
        let is_open = self.frontier.is_some_and(|frontier| frontier.has_rows);
        let joined = |a: [EventTime; 2], b: [EventTime; 2]| {
            [a[0].min(b[0]), if is_open { a[1].min(b[1]) } else { a[1].max(b[1]) }]
        };
        self.watermarks = outcomes.iter().filter_map(|outcome| outcome.watermarks).reduce(joined);
        let windows = united(outcomes.iter().flat_map(|outcome| outcome.windows.clone()).collect());
        self.shared_windows = windows.into_iter().map(Iterator::count).reduce(|sum, count| sum + count);
        self.floor = outcomes.first().and_then(|outcome| outcome.floor.clone());
        Ok(outcomes)
    }

    /// Hands over a batch that is not due, so that a row that fails does so in its own batch.
    pub(crate) fn settle(&mut self) -> Result<()> {
        if self.shards.has_rows_pending() { self.perform(None).map(drop) } else { Ok(()) }
    }

    /// Advances, and gives what `report` asks for, or the error of working that out. With `may_run_dry`,
    /// it gives `None` if it must first accept all its input anew.
    pub(crate) fn advance_with(
        &mut self,
        step: &mut BatchContext<'_>,
        report: Report,
        may_run_dry: bool,
    ) -> Result<Option<Result<Delta>>> {
        let (time, determinants, emits_rows) =
            (step.time, step.determinants.get(&self.node).cloned(), matches!(report, Report::Rows));
        may_run_dry.then(|| self.shards.call(ShardCall::RunsDry));
        let is_final = step.inputs.is_final(time);
        let mut outcomes = self.perform(Some(ShardCall::Advance { time, is_final, determinants, report }))?;
        if outcomes.iter().any(|outcome| outcome.is_dry) {
            return Ok(None);
        }
        step.determinants.extend(determinants_of(&outcomes).map(|rows| (self.node, rows)));
        self.changed = outcomes.iter().map(|outcome| outcome.changed).sum();
        outcomes.iter_mut().for_each(|outcome| add_counts(&mut step.counts, std::mem::take(&mut outcome.counts)));
        let reported = reported(outcomes);
        self.rows = emits_rows.then(|| reported.clone().map(Delta::concat));
        Ok(Some(if emits_rows { Ok(Delta::default()) } else { reported }))
    }
}

impl Sharded {
    pub(super) fn feed(&mut self, input_index: usize, feed: ShardInput) -> Result<()> {
        self.shards.feed(input_index, feed.by(self.keys.clone()));
        Ok(())
    }
}

impl Operator for Sharded {
    fn wants(&self, input_index: usize, time: BatchTime) -> bool {
        self.empty.wants(input_index, time)
    }

    fn begin(&mut self, step: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        self.shards.call(ShardCall::Begin {
            time: step.time,
            watermarks: watermarks.to_vec(),
            frontier: self.frontier,
        });
        Ok(())
    }

    fn accept(&mut self, input_index: usize, time: BatchTime, delta: Delta) -> Result<()> {
        self.feed(input_index, ShardInput::new(time, delta))
    }

    fn streams_input(&self, _: usize) -> bool {
        true
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        Err(broken("a sharded operator is advanced through its shards"))
    }

    fn rows(&mut self) -> Result<Rows> {
        self.rows.clone().unwrap_or_else(|| reported(self.perform(Some(ShardCall::Rows))?).map(Delta::concat))
    }

    /// None of it is the leader's memory.
    fn size(&self) -> StateSize {
        let add = |sum: StateSize, size: StateSize| StateSize {
            keys: sum.keys + size.keys,
            spillable: sum.spillable + size.pinned + size.spillable,
            stored: sum.stored + size.stored,
            open_windows: self.shared_windows.unwrap_or(sum.open_windows + size.open_windows),
            next_close: sum.next_close.into_iter().chain(size.next_close).min(),
            ..sum
        };
        self.shards.sizes().fold(StateSize::default(), add)
    }

    fn watermarks(&self) -> Option<[EventTime; 2]> {
        self.watermarks
    }
}

impl StoredOperator for Sharded {
    fn save_state(&mut self) -> Result<OperatorState> {
        snapshot_of(self.perform(Some(ShardCall::Save))?)
    }

    fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
        self.frontier = if let OperatorState::Slices(state) = saved { Some(state.frontier()) } else { None };
        self.shards.start_from(saved.clone().united()?);
        Ok(())
    }
}
