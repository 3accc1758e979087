//! An aggregate over `SLIDING` and `RUNNING` windows. It keeps partial aggregates and not rows, so a batch costs only
//! what entered and left.
//!
//! Each input is a *branch* of a union, with a window of its own. The rows of a branch that enter and leave together
//! are pre-aggregated into a *pane*. A pane of `RUNNING` never leaves, so it *settles*: it is added to the totals and
//! dropped. `branch` moves the panes in time and stores them, `shard` holds the keys, and `fold` holds the values.

mod branch;
mod fold;
mod layout;
mod monoid;
mod order;
pub(crate) mod retractable;
mod saved;
mod shard;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::Aggregation;
use tidemill_sql::Extent;
use tidemill_state::{KeyedStore, Wanted};
use tidemill_storage::Chunk;

use branch::AggregateBranch;
use layout::{AggregateLayout, PreparedBatch};
use saved::EarlierBranchState;
pub(crate) use saved::{AggregateState, EarlierAggregateState, fold_places};
use shard::{AggregateShard, PaneCounts, PaneMoves};

use crate::cache::{Cache, SavedStores, all_rows};
use crate::columns::{BATCH_ROWS, batch_of, conform};
use crate::fragment::Compute;
use crate::invariant::broken;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::window::expiry;
use crate::{Delta, Rows};

/// How many rows are hashed before the shards take them, which bounds the memory for that.
const ROUND_ROWS: usize = 16 * BATCH_ROWS;
/// A checkpoint lists each copy of a pane, and a restart sorts them all before it answers.
const MOST_COPIED_PANES: usize = 128;
const MOST_COPIED_BYTES: usize = 256 << 20;

pub(crate) struct Aggregate {
    layout: AggregateLayout,
    input: SchemaRef,
    shards: Vec<AggregateShard>,
    /// The count of keys is kept with the totals of the first.
    branches: Vec<AggregateBranch>,
    /// Whether it has been due yet.
    started: bool,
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
        let branches =
            spec.extents.iter().map(|extent| AggregateBranch::new(&compute.state, &layout, *extent)).collect();
        // Branches agree on types but not on which columns can be NULL.
        let input = crate::columns::nullable(&setup.input(0).schema);
        let order = order::float_terms(spec);
        Ok(Self {
            layout,
            input,
            shards,
            branches,
            started: false,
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
        let layout = &self.layout;
        let shards = self.shards.iter_mut().enumerate().collect();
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
            let layout = &self.layout;
            let input = &self.input;
            let shards = self.shards.len();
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

    fn cached_keys(&self) -> usize {
        self.shards.iter().map(AggregateShard::keys).sum()
    }

    fn stores(&self) -> impl Iterator<Item = &KeyedStore> {
        self.branches.iter().flat_map(|branch| [&branch.totals, &branch.panes])
    }

    /// Fetches the keys of rows that start with them.
    fn fetch(&mut self, rows: &[Chunk]) -> Result<()> {
        if self.is_complete() {
            return Ok(());
        }
        let keys = self.layout.keys;
        let key_schema = Arc::new(self.input.project(&(0..keys).collect::<Vec<_>>())?);
        self.load_keys_of(rows, &key_schema, keys, &self.compute.clone())
    }

    fn load_branch(&mut self, index: usize, wanted: &Wanted<'_>) -> Result<()> {
        let branch = &mut self.branches[index];
        let totals: Rows = branch.totals.fetch(wanted)?.into_iter().map(Chunk::passing).collect();
        let mut entries = Vec::new();
        for mut batch in branch.panes.fetch(wanted)? {
            let places = branch.places(&batch.remove_column(self.layout.keys))?;
            entries.push((self.layout.prepare(&batch, true, self.shards.len())?, places));
        }
        let counts = branch.counts;
        self.feed(&totals, true, |shard, batch, share| {
            shard.overwrite(index, batch, share);
        })?;
        self.on_shards(entries.iter().map(|(_, places)| places.len()).sum(), |_, shard, share| {
            for (batch, places) in &entries {
                shard.load(index, batch, share, places, counts);
            }
            Ok(())
        })?;
        Ok(())
    }

    /// Gives shards that have no panes those of the branches, with no entries.
    fn open_empty_panes(&mut self) -> Result<()> {
        for shard in &mut self.shards {
            for (index, branch) in self.branches.iter().enumerate() {
                (0..branch.pane_count()).for_each(|_| shard.open_pane(index));
            }
        }
        // The one key of an aggregate with no keys always has its slot, so it must have its values too.
        if self.layout.keys == 0 { self.load_all() } else { Ok(()) }
    }

    fn flush_totals(&mut self) -> Result<()> {
        let unsaved: Vec<Vec<u32>> = self.shards.iter_mut().map(|shard| shard.unsaved.take()).collect();
        let mut pieces = Vec::new();
        for (shard, slots) in self.shards.iter().zip(&unsaved) {
            pieces.extend(slots.chunks(BATCH_ROWS).map(|slots| (shard, slots)));
        }
        let layout = &self.layout;
        for (index, branch) in self.branches.iter_mut().enumerate() {
            if layout.extents[index] == Extent::Running {
                branch.totals.write_from(pieces.clone(), |(shard, slots)| {
                    let columns = [shard.key_columns(layout, slots)?, shard.totals(Some(index), slots)].concat();
                    layout.without_empty(batch_of(columns, slots.len())?)
                })?;
            }
        }
        Ok(())
    }

    fn can_copy_panes(&self) -> bool {
        let bytes: usize = self.shards.iter().map(AggregateShard::pane_bytes).sum();
        let panes: usize = self.branches.iter().map(AggregateBranch::pane_count).sum();
        let most_bytes = self.compute.state.small_state_bytes().min(MOST_COPIED_BYTES);
        self.is_complete() && panes <= MOST_COPIED_PANES && bytes <= most_bytes
    }

    fn upgrade_branch(&mut self, index: usize, branch: &EarlierBranchState) -> Result<()> {
        self.feed(&branch.settled, true, |shard, batch, share| {
            for slot in shard.overwrite(index, batch, share) {
                shard.unsaved.touch(slot);
            }
        })?;
        self.branches[index].counts = PaneCounts { flipped: branch.flipped, entered: branch.entered };
        for (position, pane) in branch.panes.iter().enumerate() {
            self.branches[index].push_pane(pane.expiry);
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
        let Some(expiry) = expiry(self.layout.extents[branch], time) else { return Ok(()) };
        if rows.is_empty() {
            return Ok(());
        }
        self.fetch(&rows)?;
        if self.branches[branch].pane_for(expiry) {
            self.shards.iter_mut().for_each(|shard| shard.open_pane(branch));
        }
        self.taken += Chunk::total_rows(&rows);
        let rows = order::sorted(rows, &self.input, &self.order)?;
        self.feed(&rows, false, |shard, batch, share| shard.add(branch, batch, share, false))
    }

    /// Rows that are sorted for their float sums must all be there.
    fn accepts_parts(&self) -> bool {
        self.order.is_empty()
    }

    fn summarize(&mut self, rows: &[Chunk]) -> Result<Rows> {
        self.shards.iter_mut().for_each(|shard| shard.open_pane(0));
        self.feed(rows, false, |shard, batch, share| shard.add(0, batch, share, false))?;
        let panes = self.on_shards(Chunk::total_rows(rows), |layout, shard, _| shard.save_pane(layout, 0, 0))?;
        Ok(panes.into_iter().flatten().map(Chunk::passing).collect())
    }

    fn accept_summaries(&mut self, branch: usize, summaries: &[Chunk]) -> Result<()> {
        self.fetch(summaries)?;
        self.taken += Chunk::total_rows(summaries);
        self.feed(summaries, true, |shard, batch, share| shard.add(branch, batch, share, true))
    }

    fn advance(&mut self, &mut BatchContext { time, .. }: &mut BatchContext<'_>) -> Result<Delta> {
        for index in 0..self.branches.len() {
            let moving = self.branches[index].moving_keys(time)?;
            if !moving.is_empty() {
                self.taken += moving.len();
                self.load(&Wanted::Keys(&moving))?;
            }
        }
        let moves: Vec<PaneMoves> = self.branches.iter_mut().map(|branch| branch.plan_moves(time)).collect();
        let started = std::mem::replace(&mut self.started, true);
        let emits_changelog = self.emits_changelog;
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
        let compute = self.compute.clone();
        let started = self.started;
        all_rows(self, &compute, |aggregate| {
            let rows = aggregate.on_shards(aggregate.cached_keys(), |layout, shard, _| {
                let all = shard.all_slots();
                let slots = if layout.keys == 0 { all } else { shard.having_rows(&all, true) };
                layout.rows(shard, &slots, started)
            });
            Ok(rows?.concat())
        })
    }

    fn size(&self) -> StateSize {
        let shards: usize = self.shards.iter().map(AggregateShard::memory).sum();
        let memory = shards + self.stores().map(KeyedStore::memory).sum::<usize>();
        let size = StateSize::cached(self.branches[0].totals.count(self.cached_keys()), memory, self.stored_bytes());
        if self.layout.keys == 0 { StateSize { keys: 1, evictable: 0, ..size } } else { size }
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

impl Cache for Aggregate {
    fn is_complete(&self) -> bool {
        self.stores().all(KeyedStore::is_complete)
    }

    fn stored_bytes(&self) -> usize {
        self.stores().map(KeyedStore::stored_bytes).sum()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let before = self.cached_keys();
        for index in 0..self.branches.len() {
            self.load_branch(index, wanted)?;
        }
        let loaded = self.cached_keys() - before;
        self.branches[0].totals.note_loaded(loaded);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.flush_totals()?;
        for (index, branch) in self.branches.iter_mut().enumerate() {
            branch.flush_panes(index, &self.shards, &self.layout)?;
        }
        Ok(())
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        let mut keys = if self.layout.keys == 0 { 0 } else { self.cached_keys() };
        for shard in &mut self.shards {
            *shard = AggregateShard::new(&self.layout)?;
        }
        for branch in &mut self.branches {
            branch.totals.evicted(std::mem::take(&mut keys))?;
            branch.panes.evicted(0)?;
        }
        self.open_empty_panes()
    }
}

impl Persistent for Aggregate {
    type State = AggregateState;

    fn save(&mut self) -> Result<AggregateState> {
        if self.can_copy_panes() {
            self.flush_totals()?;
            for (index, branch) in self.branches.iter_mut().enumerate() {
                branch.copy_panes(index, &self.shards, &self.layout)?;
            }
        } else {
            self.flush()?;
        }
        let mut keys = if self.layout.keys == 0 { 0 } else { self.cached_keys() };
        let mut saved = AggregateState { keyed: SavedStores::new(self.started, Vec::new()), branches: Vec::new() };
        for branch in &mut self.branches {
            saved.keyed.stores.push(branch.totals.save(std::mem::take(&mut keys))?);
            saved.keyed.stores.push(branch.panes.save(0)?);
            saved.branches.push(branch.save()?);
        }
        Ok(saved)
    }

    fn restore(&mut self, AggregateState { keyed, branches }: &AggregateState) -> Result<()> {
        if branches.len() != self.branches.len() || keyed.stores.len() != 2 * branches.len() {
            return Err(broken("an aggregate's saved state has one branch for each input"));
        }
        self.started = keyed.started;
        for ((branch, saved), stores) in self.branches.iter_mut().zip(branches).zip(keyed.stores.as_chunks().0) {
            branch.restore(saved, stores, self.layout.keys, keyed.folds.as_deref())?;
        }
        self.open_empty_panes()
    }
}

impl Upgradable for Aggregate {
    type EarlierState = EarlierAggregateState;

    fn upgrade(&mut self, saved: &EarlierAggregateState) -> Result<()> {
        if saved.branches.len() != self.branches.len() {
            return Err(broken("an aggregate's saved state has one branch for each input"));
        }
        self.started = saved.started;
        saved.branches.iter().enumerate().try_for_each(|(index, branch)| self.upgrade_branch(index, branch))
    }
}

#[cfg(test)]
mod tests;
