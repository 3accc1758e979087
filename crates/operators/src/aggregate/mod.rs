//! An aggregate over windows that keeps partial aggregates and not rows, so that a batch costs what
//! entered and left. This file moves the panes in time; shards hold the keys.

mod fold;
mod monoid;
mod order;
mod saved;
mod shape;
mod shard;
pub(crate) mod tally;

use arrow::datatypes::SchemaRef;
use tidemill_common::Result;
use tidemill_common::parallel::map_on;
use tidemill_planner::{Aggregation, Node};
use tidemill_sql::Extent;
use tidemill_storage::Chunk;

pub(crate) use saved::Saved;
use saved::{Lane, Pane};
use shape::Shape;
use shard::{Moves, Prepared, Shard};

use crate::columns::{BATCH_ROWS, batch_of, conform};
use crate::fragment::Compute;
use crate::operator::{self, Operator, Size, Step, mismatch};
use crate::window::expiry;
use crate::{Delta, Rows};

/// How many rows are hashed before the shards take them, which bounds the memory for that.
const ROUND_ROWS: usize = 16 * BATCH_ROWS;

pub(crate) struct Aggregate {
    shape: Shape,
    input: SchemaRef,
    shards: Vec<Shard>,
    state: Saved,
    /// The input columns by which each batch is sorted, so that its float sums are the same in a replay.
    order: Vec<usize>,
    gives_changes: bool,
    compute: Compute,
    /// Rows taken since the last due time, as a measure of the work that it will bring.
    taken: usize,
}

impl Aggregate {
    pub fn new(node: &Node, spec: &Aggregation, input: SchemaRef, compute: &Compute) -> Result<Self> {
        let shape = Shape::new(spec, &node.schema)?;
        let count = if spec.keys == 0 { 1 } else { compute.parallelism };
        let shards = (0..count).map(|_| Shard::new(&shape)).collect::<Result<_>>()?;
        let state = Saved { started: false, lanes: vec![Lane::default(); spec.extents.len()] };
        // Lanes agree on types but not on which columns can be NULL.
        let input = crate::columns::nullable(&input);
        let order = order::float_terms(spec);
        Ok(Self {
            shape,
            input,
            shards,
            state,
            order,
            gives_changes: node.gives_changes,
            compute: compute.clone(),
            taken: 0,
        })
    }

    fn on_shards<R: Send>(
        &mut self,
        rows: usize,
        work: impl Fn(&Shape, &mut Shard, usize) -> Result<R> + Send + Sync,
    ) -> Result<Vec<R>> {
        let (shape, shards) = (&self.shape, self.shards.iter_mut().enumerate().collect());
        map_on(self.compute.threads_for(rows), shards, |(share, shard)| work(shape, shard, share))
    }

    /// Hashes `chunks`, and hands every shard its share of them in order.
    fn feed(
        &mut self,
        chunks: &[Chunk],
        stored: bool,
        take: impl Fn(&mut Shard, &Prepared, usize) + Send + Sync,
    ) -> Result<()> {
        let total = Chunk::total_rows(chunks);
        for round in (0..total).step_by(ROUND_ROWS) {
            let (shape, input, shards) = (&self.shape, &self.input, self.shards.len());
            let prepared = map_on(self.compute.threads_for(total), Chunk::page(chunks, round, ROUND_ROWS), |chunk| {
                let batch = if stored { chunk.load()? } else { conform(&chunk.load()?, input)? };
                shape.prepare(&batch, stored, shards)
            })?;
            self.on_shards(total, |_, shard, share| {
                prepared.iter().for_each(|batch| take(shard, batch, share));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Decides which of a lane's panes enter and leave at `time`, and records that they have.
    fn plan_moves(lane: &mut Lane, extent: Extent, time: i64) -> Moves {
        let entering = lane.entered..lane.panes.len();
        let settles = extent == Extent::Running;
        let leaving = lane.panes.iter().take_while(|pane| pane.expiry <= time).count();
        let flip_after = (leaving > lane.flipped).then_some(lane.flipped);
        lane.flipped = if flip_after.is_some() { lane.panes.len() } else { lane.flipped } - leaving;
        lane.panes.drain(..if settles { lane.panes.len() } else { leaving });
        lane.entered = lane.panes.len();
        Moves { entering, settles, leaving, flip_after }
    }

    /// Appends the totals that changed, or all of them once the old rows outnumber the keys.
    fn save_settled(&mut self) -> Result<()> {
        let (keys, unsaved) = (self.size().keys, self.shards.iter().map(Shard::unsaved).sum::<usize>());
        let lanes: Vec<usize> =
            (0..self.state.lanes.len()).filter(|lane| self.shape.extents[*lane] == Extent::Running).collect();
        let Some(first) = lanes.first().filter(|_| unsaved > 0) else { return Ok(()) };
        let settled = &self.state.lanes[*first].settled;
        let rewrites = Chunk::total_rows(settled) + unsaved > 2 * keys || settled.len() > keys / BATCH_ROWS * 2 + 256;
        let saved = self.on_shards(unsaved, |shape, shard, _| {
            let changed = shard.take_unsaved();
            let slots = if rewrites { shard.having_rows(&shard.all_slots(), true) } else { changed };
            let mut saved = Vec::new();
            for slots in slots.chunks(BATCH_ROWS) {
                let keys = shard.key_columns(shape, slots)?;
                for lane in &lanes {
                    let columns = [keys.clone(), shard.totals(Some(*lane), slots)].concat();
                    let batch = batch_of(columns, slots.len())?;
                    saved.push((*lane, Chunk::cold(shape.without_empty(batch)?)));
                }
            }
            Ok(saved)
        })?;
        lanes.iter().filter(|_| rewrites).for_each(|lane| self.state.lanes[*lane].settled.clear());
        saved.into_iter().flatten().for_each(|(lane, chunk)| self.state.lanes[lane].settled.push(chunk));
        Ok(())
    }

    fn save_panes(&mut self) -> Result<()> {
        let panes = self.state.lanes.iter().enumerate().flat_map(|(index, lane)| {
            (0..lane.panes.len()).filter(|pane| lane.panes[*pane].rows.is_empty()).map(move |pane| (index, pane))
        });
        let unsaved: Vec<(usize, usize)> = panes.collect();
        let saved = self.on_shards(self.size().keys * unsaved.len(), |shape, shard, _| {
            unsaved.iter().map(|(lane, pane)| shard.save_pane(shape, *lane, *pane)).collect::<Result<Vec<_>>>()
        })?;
        for ((lane, pane), batches) in saved.into_iter().flat_map(|panes| unsaved.iter().zip(panes)) {
            self.state.lanes[*lane].panes[*pane].rows.extend(batches.into_iter().map(Chunk::cold));
        }
        Ok(())
    }

    fn restore_lane(&mut self, index: usize, lane: &Lane) -> Result<()> {
        self.feed(&lane.settled, true, |shard, batch, share| shard.overwrite(index, batch, share))?;
        for (position, pane) in lane.panes.iter().enumerate() {
            self.shards.iter_mut().for_each(|shard| shard.open_pane(index));
            self.feed(&pane.rows, true, |shard, batch, share| shard.add(index, batch, share, true))?;
            let mut moves = vec![Moves::default(); index + 1];
            moves[index].entering = position..lane.entered.min(position + 1);
            self.on_shards(Chunk::total_rows(&pane.rows), |_, shard, _| {
                shard.apply(&moves);
                if position + 1 == lane.flipped {
                    shard.flip(index, lane.flipped);
                }
                Ok(())
            })?;
        }
        Ok(())
    }
}

impl Operator for Aggregate {
    fn wants(&self, lane: usize, time: i64) -> bool {
        expiry(self.shape.extents[lane], time).is_some()
    }

    fn accept(&mut self, lane: usize, time: i64, Delta { inserted: rows, .. }: Delta) -> Result<()> {
        let Some(expiry) = expiry(self.shape.extents[lane], time).filter(|_| !rows.is_empty()) else { return Ok(()) };
        let Lane { panes, entered, .. } = &mut self.state.lanes[lane];
        let is_waiting = panes.len() > *entered;
        match panes.back_mut().filter(|pane| is_waiting && pane.expiry == expiry) {
            Some(pane) => pane.rows.clear(),
            None => {
                panes.push_back(Pane { expiry, rows: Vec::new() });
                self.shards.iter_mut().for_each(|shard| shard.open_pane(lane));
            }
        }
        self.taken += Chunk::total_rows(&rows);
        let rows = order::sorted(rows, &self.input, &self.order)?;
        self.feed(&rows, false, |shard, batch, share| shard.add(lane, batch, share, false))
    }

    fn summarize(&mut self, rows: &[Chunk]) -> Result<Rows> {
        self.shards.iter_mut().for_each(|shard| shard.open_pane(0));
        self.feed(rows, false, |shard, batch, share| shard.add(0, batch, share, false))?;
        let panes = self.on_shards(Chunk::total_rows(rows), |shape, shard, _| shard.save_pane(shape, 0, 0))?;
        Ok(panes.into_iter().flatten().map(Chunk::passing).collect())
    }

    fn accept_summaries(&mut self, lane: usize, summaries: &[Chunk]) -> Result<()> {
        self.taken += Chunk::total_rows(summaries);
        self.feed(summaries, true, |shard, batch, share| shard.add(lane, batch, share, true))
    }

    fn advance(&mut self, &mut Step { time, .. }: &mut Step<'_>) -> Result<Delta> {
        let lanes = self.state.lanes.iter_mut().zip(&self.shape.extents);
        let moves: Vec<Moves> = lanes.map(|(lane, extent)| Self::plan_moves(lane, *extent, time)).collect();
        let (started, gives_changes) = (std::mem::replace(&mut self.state.started, true), self.gives_changes);
        let taken = std::mem::take(&mut self.taken);
        let deltas = self.on_shards(taken, |shape, shard, _| {
            let touched = match (gives_changes, shape.keys) {
                (false, _) => Vec::new(),
                (true, 0) => shard.all_slots(),
                (true, _) => shard.touched(&moves),
            };
            let before = shape.results(shard, &touched, started)?;
            let left = shard.apply(&moves);
            let delta = shape.delta(shard, &touched, before)?;
            if shape.keys > 0 {
                shard.release(&left);
            }
            Ok(delta)
        })?;
        let (deleted, inserted): (Vec<Rows>, Vec<Rows>) = deltas.into_iter().map(|d| (d.deleted, d.inserted)).unzip();
        Ok(Delta::new(deleted.concat(), inserted.concat()))
    }

    fn rows(&mut self) -> Result<Rows> {
        let (keys, started) = (self.size().keys, self.state.started);
        let rows = self.on_shards(keys, |shape, shard, _| {
            let slots = if shape.keys == 0 { shard.all_slots() } else { shard.having_rows(&shard.all_slots(), true) };
            shape.rows(shard, &slots, started)
        });
        Ok(rows?.concat())
    }

    fn save(&mut self) -> Result<operator::Saved> {
        self.save_settled()?;
        self.save_panes()?;
        Ok(operator::Saved::Aggregate(self.state.clone()))
    }

    fn restore(&mut self, saved: &operator::Saved) -> Result<()> {
        match saved {
            operator::Saved::Aggregate(saved) if saved.lanes.len() == self.state.lanes.len() => {
                self.state = saved.clone();
                saved.lanes.iter().enumerate().try_for_each(|(index, lane)| self.restore_lane(index, lane))
            }
            _ => Err(mismatch()),
        }
    }

    fn size(&self) -> Size {
        let sum = |figure: fn(&Shard) -> usize| self.shards.iter().map(figure).sum();
        Size { keys: sum(Shard::keys), pinned: sum(Shard::memory), ..Size::default() }
    }
}
