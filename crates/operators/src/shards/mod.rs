//! Runs a join or a retractable aggregate on all cores of one process.
//!
//! Each shard is a whole operator with stores of its own, and has one range of the key groups. Rows that affect each
//! other have the same key, so the shards' results add up to that of one operator.

mod split;

use std::sync::mpsc::sync_channel;

use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, EventTime, Kind, Result};
use tidemill_planner::{NodeId, Op};
use tidemill_state::{KeyGroups, Wanted};

use split::Splitter;

use crate::aggregate::retractable::RetractableAggregate;
use crate::cache::{Cache, fits_in_memory};
use crate::inputs::NoInputs;
use crate::invariant::broken;
use crate::join::Join;
use crate::operator::{BatchContext, EmitPart, NodeSetup, Operator, StateSize};
use crate::output::charge;
use crate::registry::{OperatorState, StoredOperator};
use crate::reject::{OnError, Rejections};
use crate::{Compute, Delta, Determinants, Rows};

/// Each shard has runs of its own, so more of them would only lengthen checkpoints.
const MOST_SHARDS: usize = 16;
/// These operators do much for each row, so other threads pay off sooner than they do elsewhere.
const PARALLEL_ROWS: usize = 4096;

/// The node's operator with the state `saved`, if it is of a kind that runs in shards.
pub(crate) fn build_in_shards(
    setup: NodeSetup<'_>,
    saved: Option<&OperatorState>,
) -> Result<Option<Box<dyn StoredOperator>>> {
    Ok(Some(match &setup.node().op {
        Op::Join(spec) if !spec.is_lookup => {
            Box::new(LocalShards::open(setup, spec.keys, saved, &|setup| Join::new(setup, spec))?)
        }
        Op::RetractableAggregate(spec) if spec.0.keys > 0 => {
            Box::new(LocalShards::open(setup, spec.0.keys, saved, &|setup| RetractableAggregate::new(setup, &spec.0))?)
        }
        _ => return Ok(None),
    }))
}

type NewOperator<'a, O> = dyn Fn(NodeSetup<'_>) -> Result<O> + 'a;

struct LocalShard<O> {
    operator: O,
    rejections: Rejections,
}

struct LocalShards<O> {
    id: NodeId,
    /// There is at least one.
    shards: Vec<LocalShard<O>>,
    splitter: Splitter,
    /// The rows that it has accepted since it last advanced.
    accepted_rows: usize,
    /// Set for a join. Its output can be far larger than its input, and so counts against the memory limit.
    multiplies_rows: bool,
    compute: Compute,
}

impl<O: Operator> LocalShard<O> {
    fn new(setup: NodeSetup<'_>, count: usize, new_operator: &NewOperator<'_, O>) -> Result<Self> {
        let rejections = Rejections::default();
        let mut compute = Compute { shard_count: count, ..setup.compute.clone() };
        if let OnError::Reject(_, collector) = &mut compute.on_error {
            collector.clone_from(&rejections);
        }
        Ok(Self { operator: new_operator(NodeSetup { compute: &compute, ..setup })?, rejections })
    }

    /// With `emit`, it may hand its changes on in parts.
    fn advance(&mut self, time: BatchTime, emit: Option<&mut EmitPart<'_>>) -> Result<Delta> {
        let mut inputs = NoInputs { is_final: false };
        let mut determinants = Determinants::new();
        let mut step = BatchContext::new(time, &mut inputs, &mut determinants);
        match emit {
            Some(emit) => self.operator.advance_in_parts(&mut step, emit),
            None => self.operator.advance(&mut step),
        }
    }
}

impl<O: StoredOperator + Cache> LocalShards<O> {
    /// The first `keys` columns of each input are the key. Moving keys among shards reads and writes them all, so saved
    /// state that does not fit in memory keeps the number of shards that it has.
    fn open(
        setup: NodeSetup<'_>,
        keys: usize,
        saved: Option<&OperatorState>,
        new_operator: &NewOperator<'_, O>,
    ) -> Result<Self> {
        let empty = |count: usize| -> Result<Self> {
            Ok(Self {
                id: setup.id,
                shards: (0..count).map(|_| LocalShard::new(setup, count, new_operator)).collect::<Result<_>>()?,
                splitter: Splitter::new(setup, keys, count),
                accepted_rows: 0,
                multiplies_rows: matches!(setup.node().op, Op::Join(_)),
                compute: setup.compute.clone(),
            })
        };
        let count = setup.compute.parallelism.clamp(1, MOST_SHARDS);
        let Some(saved) = saved else { return empty(count) };
        let mut as_saved = empty(saved.shards().len().max(1))?;
        as_saved.restore_state(saved)?;
        if as_saved.shards.len() == count || !fits_in_memory(as_saved.stored_bytes(), setup.compute) {
            return Ok(as_saved);
        }
        let whole = as_saved.save_state()?.united()?;
        drop(as_saved);
        let mut rescaled = empty(count)?;
        for (index, shard) in rescaled.shards.iter_mut().enumerate() {
            let mut share = whole.clone();
            share.restrict(KeyGroups { index, count })?;
            shard.operator.restore_state(&share)?;
            // A share's keys are counted as they are loaded.
            shard.operator.load_all()?;
        }
        Ok(rescaled)
    }

    fn threads_for(&self, rows: usize) -> usize {
        if rows < PARALLEL_ROWS { 1 } else { self.compute.parallelism }
    }

    /// The sum of what `work` gives for each shard. The shards' rejections are reported as those of one operator.
    fn gather(&mut self, threads: usize, work: impl Fn(&mut LocalShard<O>) -> Result<Delta> + Sync) -> Result<Delta> {
        let memory = self.multiplies_rows.then(|| self.compute.reserve("a batch's rows"));
        let deltas = map_on(threads, self.shards.iter_mut().collect(), |shard| {
            let delta = work(shard)?;
            if let Some(memory) = &memory {
                charge(memory, &delta.deleted)?;
                charge(memory, &delta.inserted)?;
            }
            Ok(delta)
        })?;
        self.report_rejections();
        Ok(deltas.into_iter().collect())
    }

    fn report_rejections(&self) {
        let all: Vec<Rejections> = self.shards.iter().map(|shard| shard.rejections.clone()).collect();
        self.compute.on_error.report_together(self.id, &all);
    }

    /// The shards advance on other threads, while this one hands their parts on.
    fn advance_beside(&mut self, time: BatchTime, threads: usize, emit: &mut EmitPart<'_>) -> Result<Delta> {
        let (sender, parts) = sync_channel(0);
        let advance_all = move || {
            self.gather(threads, |shard| {
                let gone = |_| Kind::Internal.error("the reader of a shard's changes has failed");
                shard.advance(time, Some(&mut |part| sender.send(part).map_err(gone)))
            })
        };
        std::thread::scope(|scope| {
            let advancing = std::thread::Builder::new().name("shards".into()).spawn_scoped(scope, advance_all)?;
            let emitted = parts.into_iter().try_for_each(emit);
            let rest = advancing.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            emitted?;
            rest
        })
    }
}

impl<O: StoredOperator + Cache> Operator for LocalShards<O> {
    fn begin(&mut self, step: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        for shard in &mut self.shards {
            shard.operator.begin(step, watermarks)?;
        }
        Ok(())
    }

    fn accept(&mut self, input_index: usize, time: BatchTime, delta: Delta) -> Result<()> {
        self.accepted_rows += delta.rows();
        let threads = self.threads_for(delta.rows());
        let shares = self.splitter.split(input_index, delta, threads)?;
        let work = self.shards.iter_mut().zip(shares).collect();
        map_on(threads, work, |(shard, share)| shard.operator.accept(input_index, time, share))?;
        Ok(())
    }

    fn accepts_parts(&self) -> bool {
        self.shards[0].operator.accepts_parts()
    }

    fn streams_input(&self, input_index: usize) -> bool {
        self.shards[0].operator.streams_input(input_index)
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let time = step.time;
        let rows = std::mem::take(&mut self.accepted_rows);
        self.gather(self.threads_for(rows), |shard| shard.advance(time, None))
    }

    fn advance_in_parts(&mut self, step: &mut BatchContext<'_>, emit: &mut EmitPart<'_>) -> Result<Delta> {
        if !self.multiplies_rows {
            return self.advance(step);
        }
        let rows = std::mem::take(&mut self.accepted_rows);
        let threads = self.threads_for(rows).min(self.shards.len());
        if threads > 1 {
            return self.advance_beside(step.time, threads, emit);
        }
        let mut rest = Delta::default();
        for shard in &mut self.shards {
            rest.extend(shard.advance(step.time, Some(emit))?);
        }
        self.report_rejections();
        Ok(rest)
    }

    fn rows(&mut self) -> Result<Rows> {
        // State that is not all in memory passes through it, which one shard at a time has room for.
        let threads = if self.is_complete() { self.threads_for(self.size().keys) } else { 1 };
        Ok(self.gather(threads, |shard| shard.operator.rows().map(Delta::inserting))?.inserted)
    }

    fn size(&self) -> StateSize {
        let mut sum = StateSize::default();
        for shard in &self.shards {
            let size = shard.operator.size();
            sum.keys += size.keys;
            sum.pinned += size.pinned;
            sum.evictable += size.evictable;
            sum.stored += size.stored;
        }
        sum
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

/// Stores work on all cores by themselves, so the shards take turns, and only one has a write buffer to sort.
impl<O: Cache> Cache for LocalShards<O> {
    fn is_complete(&self) -> bool {
        self.shards.iter().all(|shard| shard.operator.is_complete())
    }

    fn stored_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.operator.stored_bytes()).sum()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        self.shards.iter_mut().try_for_each(|shard| shard.operator.load(wanted))
    }

    fn flush(&mut self) -> Result<()> {
        self.shards.iter_mut().try_for_each(|shard| shard.operator.flush())
    }

    fn evict(&mut self) -> Result<()> {
        self.shards.iter_mut().try_for_each(|shard| shard.operator.evict())
    }
}

impl<O: StoredOperator + Cache> StoredOperator for LocalShards<O> {
    fn save_state(&mut self) -> Result<OperatorState> {
        let saved = self.shards.iter_mut().map(|shard| shard.operator.save_state());
        Ok(OperatorState::Shards(saved.collect::<Result<_>>()?))
    }

    fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
        if saved.shards().len() != self.shards.len() {
            return Err(broken("saved state has as many shards as its operator"));
        }
        for (shard, saved) in self.shards.iter_mut().zip(saved.shards()) {
            shard.operator.restore_state(saved)?;
        }
        Ok(())
    }
}
