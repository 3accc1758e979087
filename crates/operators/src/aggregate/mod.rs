//! An aggregate over `SLIDING` and `RUNNING` windows. It keeps partial aggregates and not rows, so a batch costs only
//! what entered and left.
//!
//! Each input is a *branch* of a union, with a window of its own. The rows of a branch that enter and leave together
//! are pre-aggregated into a *pane*. A pane of `RUNNING` never leaves, so it *settles*: it is added to the totals and
//! dropped. This file moves the panes in time, `shard` holds the keys, and `fold` holds the values.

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
        let keys = self.size().keys;
        let unsaved = self.shards.iter().map(AggregateShard::unsaved).sum::<usize>();
        let branches: Vec<usize> =
            (0..self.state.branches.len()).filter(|branch| self.layout.extents[*branch] == Extent::Running).collect();
        let Some(first) = branches.first() else { return Ok(()) };
        if unsaved == 0 {
            return Ok(());
        }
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
        if rewrites {
            for branch in &branches {
                self.state.branches[*branch].settled.clear();
            }
        }
        for (branch, chunk) in saved.into_iter().flatten() {
            self.state.branches[branch].settled.push(chunk);
        }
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
        let Some(expiry) = expiry(self.layout.extents[branch], time) else { return Ok(()) };
        if rows.is_empty() {
            return Ok(());
        }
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
        self.taken += Chunk::total_rows(summaries);
        self.feed(summaries, true, |shard, batch, share| shard.add(branch, batch, share, true))
    }

    fn advance(&mut self, &mut BatchContext { time, .. }: &mut BatchContext<'_>) -> Result<Delta> {
        let branches = self.state.branches.iter_mut().zip(&self.layout.extents);
        let moves: Vec<PaneMoves> = branches.map(|(branch, extent)| Self::plan_moves(branch, *extent, time)).collect();
        let started = std::mem::replace(&mut self.state.started, true);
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
        let keys = self.size().keys;
        let started = self.state.started;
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

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::Arc;

    use arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array};
    use arrow::datatypes::{DataType, Field, Float64Type, Int64Type, Schema};
    use datafusion::execution::SessionStateBuilder;
    use tidemill_common::EventTime;
    use tidemill_planner::{AggregateOutput, Flow, Fold, FoldKind, Node, Op};
    use tidemill_sql::{Input, Period};

    use super::*;
    use crate::testing::SeededRandom;
    use crate::{Determinants, Inputs, OnError};

    /// The large terms soon outgrow a 64-bit running total. An infinity cannot be subtracted when its pane leaves.
    const INTEGERS: [Option<i64>; 6] = [None, Some(0), Some(-1), Some(7), Some(1 << 57), Some(-(1 << 57))];
    const FLOATS: [f64; 8] = [0.0, 0.5, -0.5, 1.0, -3.0, 1024.0, 0.25, f64::INFINITY];
    const KEYS: [Option<i64>; 5] = [None, Some(0), Some(1), Some(i64::MIN), Some(i64::MAX)];

    #[derive(Clone, Copy)]
    struct InputRow {
        key: Option<i64>,
        integer: Option<i64>,
        float: f64,
    }

    /// For each key: `count(*)`, `sum(integer)`, `min(integer)` and `max(integer)`, and then `sum(float)`.
    type Results = BTreeMap<Option<i64>, ([Option<i64>; 4], f64)>;

    fn spec(extents: &[Extent]) -> Aggregation {
        let fold = |kind, column, data_type| Fold { kind, column, data_type, argument: String::new(), distinct: false };
        Aggregation {
            keys: 1,
            folds: vec![
                fold(FoldKind::Count, None, DataType::Int64),
                fold(FoldKind::Count, Some(1), DataType::Int64),
                fold(FoldKind::Sum, Some(1), DataType::Int64),
                fold(FoldKind::Min, Some(1), DataType::Int64),
                fold(FoldKind::Max, Some(1), DataType::Int64),
                fold(FoldKind::Sum, Some(2), DataType::Float64),
            ],
            outputs: vec![
                AggregateOutput::Fold(0),
                AggregateOutput::Sum { sum: 2, count: 1 },
                AggregateOutput::Fold(3),
                AggregateOutput::Fold(4),
                AggregateOutput::Sum { sum: 5, count: 0 },
            ],
            extents: extents.to_vec(),
            is_unordered: false,
            description: String::new(),
        }
    }

    /// A node with so many integer columns and one float column. The operator reads only its schema and flags.
    fn node(integers: usize, inputs: Vec<usize>) -> Node {
        let types = std::iter::repeat_n(DataType::Int64, integers).chain([DataType::Float64]);
        Node {
            op: Op::Difference,
            inputs,
            schema: Arc::new(Schema::new(types.map(|of| Field::new("", of, true)).collect::<Vec<_>>())),
            period: Period::Batch,
            signature: 0,
            identity: 0,
            emits_changelog: true,
            emits_rows: true,
            append_only: false,
            watermarks: Vec::new(),
        }
    }

    fn new_aggregate(extents: &[Extent], parallelism: usize) -> Aggregate {
        let flow = Flow { nodes: vec![node(2, Vec::new()), node(5, vec![0])], event_times: Vec::new(), key: None };
        let compute = Compute {
            session: Arc::new(SessionStateBuilder::new().build()),
            resources: Arc::default(),
            runtime: tokio::runtime::Builder::new_current_thread().build().unwrap().handle().clone(),
            parallelism,
            cancel: Default::default(),
            limit: crate::ResultLimit::NONE,
            on_error: OnError::Fail,
        };
        Aggregate::new(NodeSetup { flow: &flow, id: 1, compute: &compute }, &spec(extents)).unwrap()
    }

    struct NothingToRead;

    impl Inputs for NothingToRead {
        fn read(&mut self, _: &Input, _: BatchTime) -> Result<Rows> {
            unreachable!()
        }

        fn changes(&mut self, _: &Input, _: BatchTime, _: BatchTime) -> Result<Delta> {
            unreachable!()
        }

        fn watermarks(&mut self, _: &Input, _: usize, _: BatchTime) -> Result<[Option<EventTime>; 2]> {
            unreachable!()
        }

        fn is_idle(&self, _: &Input, _: BatchTime) -> [bool; 2] {
            unreachable!()
        }

        fn is_final(&self, _: BatchTime) -> bool {
            false
        }
    }

    fn inserting(rows: &[InputRow]) -> Delta {
        let columns: Vec<ArrayRef> = vec![
            Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.key))),
            Arc::new(Int64Array::from_iter(rows.iter().map(|row| row.integer))),
            Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row.float))),
        ];
        Delta::inserting(vec![Chunk::passing(batch_of(columns, rows.len()).unwrap())])
    }

    fn results_of(rows: &Rows) -> Results {
        let mut results = Results::new();
        for chunk in rows {
            let batch = chunk.load().unwrap();
            for row in 0..batch.num_rows() {
                let integer = |column: usize| batch.column(column).as_primitive::<Int64Type>().iter().nth(row).unwrap();
                let float = batch.column(5).as_primitive::<Float64Type>().value(row);
                assert_eq!(results.insert(integer(0), ([1, 2, 3, 4].map(integer), float)), None, "one row per key");
            }
        }
        results
    }

    fn recomputed(rows: &[InputRow]) -> Results {
        let mut results = Results::new();
        for key in KEYS {
            let group: Vec<&InputRow> = rows.iter().filter(|row| row.key == key).collect();
            let integers = || group.iter().filter_map(|row| row.integer);
            if !group.is_empty() {
                let sum = integers().reduce(|sum, term| sum + term);
                let values = [Some(group.len() as i64), sum, integers().min(), integers().max()];
                results.insert(key, (values, group.iter().map(|row| row.float).sum()));
            }
        }
        results
    }

    /// Runs an aggregate with one branch for each of `extents`, and now and then restores it with other shards.
    fn agrees_with_recomputing(extents: &[Extent], slide_ms: i64) {
        let mut random = SeededRandom::new(1);
        let mut aggregate = new_aggregate(extents, 1);
        let mut arrived: Vec<(i64, Extent, InputRow)> = Vec::new();
        let mut from_changelog = Results::new();
        for now_ms in -20..130 {
            let time = BatchTime::from_ms(now_ms);
            for (branch, extent) in extents.iter().enumerate() {
                let count = random.pick(&[0, 0, 1, 2, 8]);
                let row = |_| InputRow {
                    key: random.pick(&KEYS),
                    integer: random.pick(&INTEGERS),
                    float: random.pick(&FLOATS),
                };
                let rows: Vec<InputRow> = (0..count).map(row).collect();
                if !rows.is_empty() && aggregate.wants(branch, time) {
                    aggregate.accept(branch, time, inserting(&rows)).unwrap();
                }
                arrived.extend(rows.into_iter().map(|row| (now_ms, *extent, row)));
            }
            if random.below(20) == 0 {
                let saved = aggregate.save().unwrap();
                aggregate = new_aggregate(extents, 1 + random.below(5));
                aggregate.restore(&saved).unwrap();
            }
            if now_ms % slide_ms != 0 {
                continue;
            }

            let delta =
                aggregate.advance(&mut BatchContext::new(time, &mut NothingToRead, &mut Determinants::new())).unwrap();
            for (key, retracted) in results_of(&delta.deleted) {
                assert_eq!(from_changelog.remove(&key), Some(retracted), "a retraction at {now_ms}");
            }
            for (key, inserted) in results_of(&delta.inserted) {
                assert_eq!(from_changelog.insert(key, inserted), None, "an insertion at {now_ms}");
            }
            let is_in_window = |(arrived_ms, extent, _): &&(i64, Extent, InputRow)| match extent {
                Extent::Batch => *arrived_ms == now_ms,
                Extent::Sliding { width, .. } => *arrived_ms > now_ms - width,
                Extent::Running => true,
            };
            let expected = recomputed(&arrived.iter().filter(is_in_window).map(|(.., row)| *row).collect::<Vec<_>>());
            assert_eq!(results_of(&aggregate.rows().unwrap()), expected, "the rows at {now_ms}");
            assert_eq!(from_changelog, expected, "the changelog up to {now_ms}");
            assert_eq!(aggregate.size().keys, expected.len(), "a key with no rows is freed by {now_ms}");
        }
    }

    #[test]
    fn a_window_that_slides_with_each_batch() {
        agrees_with_recomputing(&[Extent::Sliding { width: 5, slide: None }], 1);
    }

    #[test]
    fn a_window_whose_width_is_no_multiple_of_its_slide() {
        agrees_with_recomputing(&[Extent::Sliding { width: 7, slide: Some(3) }], 3);
    }

    #[test]
    fn windows_with_gaps_between_them() {
        agrees_with_recomputing(&[Extent::Sliding { width: 2, slide: Some(5) }], 5);
    }

    #[test]
    fn a_union_of_every_kind_of_window() {
        agrees_with_recomputing(&[Extent::Running, Extent::Sliding { width: 4, slide: None }, Extent::Batch], 1);
    }
}
