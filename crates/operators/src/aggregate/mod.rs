//! An aggregate over windows that keeps partial aggregates and not rows, so that a batch costs what
//! entered and left. This file moves the panes in time; shards hold the keys.

mod fold;
mod layout;
mod monoid;
mod order;
pub(crate) mod retractable;
mod saved;
mod shard;

use arrow::datatypes::SchemaRef;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::Aggregation;
use tidemill_sql::Extent;
use tidemill_storage::Chunk;

use layout::{AggregateLayout, PreparedBatch};
pub(crate) use saved::AggregateState;
use saved::{BranchState, PaneState};
use shard::{AggregateShard, PaneMoves};

use crate::columns::{BATCH_ROWS, batch_of, conform};
use crate::fragment::Compute;
use crate::invariant::broken;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::window::expiry;
use crate::{Delta, Rows};

/// How many rows are hashed before the shards take them, which bounds the memory for that.
const ROUND_ROWS: usize = 16 * BATCH_ROWS;

pub(crate) struct Aggregate {
    layout: AggregateLayout,
    input: SchemaRef,
    shards: Vec<AggregateShard>,
    state: AggregateState,
    /// The input columns by which each batch is sorted, so that its float sums are the same in a replay.
    order: Vec<usize>,
    emits_changelog: bool,
    compute: Compute,
    /// Rows taken since the last due time, as a measure of the work that it will bring.
    taken: usize,
}

impl Aggregate {
    pub fn new(setup: NodeSetup<'_>, spec: &Aggregation) -> Result<Self> {
        let node = setup.node();
        let compute = setup.compute;
        let layout = AggregateLayout::new(spec, &node.schema)?;
        let count = if spec.keys == 0 { 1 } else { compute.parallelism };
        let shards = (0..count).map(|_| AggregateShard::new(&layout)).collect::<Result<_>>()?;
        let state = AggregateState { started: false, branches: vec![BranchState::default(); spec.extents.len()] };
        // Branches agree on types but not on which columns can be NULL.
        let input = crate::columns::nullable(&setup.input(0).schema);
        let order = order::float_terms(spec);
        Ok(Self {
            layout,
            input,
            shards,
            state,
            order,
            emits_changelog: node.emits_changelog,
            compute: compute.clone(),
            taken: 0,
        })
    }

    fn on_shards<R: Send>(
        &mut self,
        rows: usize,
        work: impl Fn(&AggregateLayout, &mut AggregateShard, usize) -> Result<R> + Send + Sync,
    ) -> Result<Vec<R>> {
        let (layout, shards) = (&self.layout, self.shards.iter_mut().enumerate().collect());
        map_on(self.compute.threads_for(rows), shards, |(share, shard)| work(layout, shard, share))
    }

    /// Hashes `chunks`, and hands every shard its share of them in order.
    fn feed(
        &mut self,
        chunks: &[Chunk],
        stored: bool,
        take: impl Fn(&mut AggregateShard, &PreparedBatch, usize) + Send + Sync,
    ) -> Result<()> {
        let total = Chunk::total_rows(chunks);
        for round in (0..total).step_by(ROUND_ROWS) {
            let (layout, input, shards) = (&self.layout, &self.input, self.shards.len());
            let prepared = map_on(self.compute.threads_for(total), Chunk::page(chunks, round, ROUND_ROWS), |chunk| {
                let batch = if stored { chunk.load()? } else { conform(&chunk.load()?, input)? };
                layout.prepare(&batch, stored, shards)
            })?;
            self.on_shards(total, |_, shard, share| {
                prepared.iter().for_each(|batch| take(shard, batch, share));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Decides which of a branch's panes enter and leave at `time`, and records that they have.
    fn plan_moves(branch: &mut BranchState, extent: Extent, time: BatchTime) -> PaneMoves {
        let entering = branch.entered..branch.panes.len();
        let settles = extent == Extent::Running;
        let leaving = branch.panes.iter().take_while(|pane| pane.expiry <= time).count();
        let flip_after = (leaving > branch.flipped).then_some(branch.flipped);
        branch.flipped = if flip_after.is_some() { branch.panes.len() } else { branch.flipped } - leaving;
        branch.panes.drain(..if settles { branch.panes.len() } else { leaving });
        branch.entered = branch.panes.len();
        PaneMoves { entering, settles, leaving, flip_after }
    }

    /// Appends the totals that changed, or all of them once the old rows outnumber the keys.
    fn save_settled(&mut self) -> Result<()> {
        let (keys, unsaved) = (self.size().keys, self.shards.iter().map(AggregateShard::unsaved).sum::<usize>());
        let branches: Vec<usize> =
            (0..self.state.branches.len()).filter(|branch| self.layout.extents[*branch] == Extent::Running).collect();
        let Some(first) = branches.first().filter(|_| unsaved > 0) else { return Ok(()) };
        let settled = &self.state.branches[*first].settled;
        let rewrites = Chunk::total_rows(settled) + unsaved > 2 * keys || settled.len() > keys / BATCH_ROWS * 2 + 256;
        let saved = self.on_shards(unsaved, |layout, shard, _| {
            let changed = shard.take_unsaved();
            let slots = if rewrites { shard.having_rows(&shard.all_slots(), true) } else { changed };
            let mut saved = Vec::new();
            for slots in slots.chunks(BATCH_ROWS) {
                let keys = shard.key_columns(layout, slots)?;
                for branch in &branches {
                    let columns = [keys.clone(), shard.totals(Some(*branch), slots)].concat();
                    let batch = batch_of(columns, slots.len())?;
                    saved.push((*branch, Chunk::cold(layout.without_empty(batch)?)));
                }
            }
            Ok(saved)
        })?;
        branches.iter().filter(|_| rewrites).for_each(|branch| self.state.branches[*branch].settled.clear());
        saved.into_iter().flatten().for_each(|(branch, chunk)| self.state.branches[branch].settled.push(chunk));
        Ok(())
    }

    fn save_panes(&mut self) -> Result<()> {
        let panes = self.state.branches.iter().enumerate().flat_map(|(index, branch)| {
            (0..branch.panes.len()).filter(|pane| branch.panes[*pane].rows.is_empty()).map(move |pane| (index, pane))
        });
        let unsaved: Vec<(usize, usize)> = panes.collect();
        let saved = self.on_shards(self.size().keys * unsaved.len(), |layout, shard, _| {
            unsaved.iter().map(|(branch, pane)| shard.save_pane(layout, *branch, *pane)).collect::<Result<Vec<_>>>()
        })?;
        for ((branch, pane), batches) in saved.into_iter().flat_map(|panes| unsaved.iter().zip(panes)) {
            self.state.branches[*branch].panes[*pane].rows.extend(batches.into_iter().map(Chunk::cold));
        }
        Ok(())
    }

    fn restore_branch(&mut self, index: usize, branch: &BranchState) -> Result<()> {
        self.feed(&branch.settled, true, |shard, batch, share| shard.overwrite(index, batch, share))?;
        for (position, pane) in branch.panes.iter().enumerate() {
            self.shards.iter_mut().for_each(|shard| shard.open_pane(index));
            self.feed(&pane.rows, true, |shard, batch, share| shard.add(index, batch, share, true))?;
            let mut moves = vec![PaneMoves::default(); index + 1];
            moves[index].entering = position..branch.entered.min(position + 1);
            self.on_shards(Chunk::total_rows(&pane.rows), |_, shard, _| {
                shard.apply(&moves);
                if position + 1 == branch.flipped {
                    shard.flip(index, branch.flipped);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Operator for Aggregate {
    fn wants(&self, branch: usize, time: BatchTime) -> bool {
        expiry(self.layout.extents[branch], time).is_some()
    }

    fn accept(&mut self, branch: usize, time: BatchTime, Delta { inserted: rows, .. }: Delta) -> Result<()> {
        let Some(expiry) = expiry(self.layout.extents[branch], time).filter(|_| !rows.is_empty()) else {
            return Ok(());
        };
        let BranchState { panes, entered, .. } = &mut self.state.branches[branch];
        let is_waiting = panes.len() > *entered;
        match panes.back_mut().filter(|pane| is_waiting && pane.expiry == expiry) {
            Some(pane) => pane.rows.clear(),
            None => {
                panes.push_back(PaneState { expiry, rows: Vec::new() });
                self.shards.iter_mut().for_each(|shard| shard.open_pane(branch));
            }
        }
        self.taken += Chunk::total_rows(&rows);
        let rows = order::sorted(rows, &self.input, &self.order)?;
        self.feed(&rows, false, |shard, batch, share| shard.add(branch, batch, share, false))
    }

    fn summarize(&mut self, rows: &[Chunk]) -> Result<Rows> {
        self.shards.iter_mut().for_each(|shard| shard.open_pane(0));
        self.feed(rows, false, |shard, batch, share| shard.add(0, batch, share, false))?;
        let panes = self.on_shards(Chunk::total_rows(rows), |layout, shard, _| shard.save_pane(layout, 0, 0))?;
        Ok(panes.into_iter().flatten().map(Chunk::passing).collect())
    }

    fn accept_summaries(&mut self, branch: usize, summaries: &[Chunk]) -> Result<()> {
        self.taken += Chunk::total_rows(summaries);
        self.feed(summaries, true, |shard, batch, share| shard.add(branch, batch, share, true))
    }

    fn advance(&mut self, &mut BatchContext { time, .. }: &mut BatchContext<'_>) -> Result<Delta> {
        let branches = self.state.branches.iter_mut().zip(&self.layout.extents);
        let moves: Vec<PaneMoves> = branches.map(|(branch, extent)| Self::plan_moves(branch, *extent, time)).collect();
        let (started, emits_changelog) = (std::mem::replace(&mut self.state.started, true), self.emits_changelog);
        let taken = std::mem::take(&mut self.taken);
        let deltas = self.on_shards(taken, |layout, shard, _| {
            let touched = match (emits_changelog, layout.keys) {
                (false, _) => Vec::new(),
                (true, 0) => shard.all_slots(),
                (true, _) => shard.touched(&moves),
            };
            let before = layout.results(shard, &touched, started)?;
            let left = shard.apply(&moves);
            let delta = layout.delta(shard, &touched, before)?;
            if layout.keys > 0 {
                shard.release(&left);
            }
            Ok(delta)
        })?;
        let (deleted, inserted): (Vec<Rows>, Vec<Rows>) = deltas.into_iter().map(|d| (d.deleted, d.inserted)).unzip();
        Ok(Delta::new(deleted.concat(), inserted.concat()))
    }

    fn rows(&mut self) -> Result<Rows> {
        let (keys, started) = (self.size().keys, self.state.started);
        let rows = self.on_shards(keys, |layout, shard, _| {
            let slots = if layout.keys == 0 { shard.all_slots() } else { shard.having_rows(&shard.all_slots(), true) };
            layout.rows(shard, &slots, started)
        });
        Ok(rows?.concat())
    }

    fn size(&self) -> StateSize {
        let sum = |measure: fn(&AggregateShard) -> usize| self.shards.iter().map(measure).sum();
        StateSize { keys: sum(AggregateShard::keys), pinned: sum(AggregateShard::memory), ..StateSize::default() }
    }
}

impl Persistent for Aggregate {
    type State = AggregateState;

    fn save(&mut self) -> Result<AggregateState> {
        self.save_settled()?;
        self.save_panes()?;
        Ok(self.state.clone())
    }

    fn restore(&mut self, saved: &AggregateState) -> Result<()> {
        if saved.branches.len() != self.state.branches.len() {
            return Err(broken("an aggregate's saved state has one branch for each input"));
        }
        self.state = saved.clone();
        saved.branches.iter().enumerate().try_for_each(|(index, branch)| self.restore_branch(index, branch))
    }
}
