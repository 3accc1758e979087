//! An aggregate of a changelog whose rows are retracted in any order, such as that of a join, a table or another
//! aggregate. Every fold here can take a row out again exactly.
//!
//! A key that has no rows left keeps its slot until its zero count has been saved, or a restore would revive it.

mod bag;
mod exact;
mod total;
mod upserts;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::{Int64Type, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::Aggregation;
use tidemill_storage::Chunk;

use total::Total;
use upserts::Upserts;

use super::layout::{AggregateLayout, FoldTotals, GroupResults};
use super::saved::places;
use crate::columns::{BATCH_ROWS, batch_of, conform, nullable, pieces};
use crate::invariant::broken;
use crate::keys::KeyIndex;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::{Compute, Delta, Rows};

/// In all of these, a later row for a key replaces an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RetractableAggregateState {
    started: bool,
    /// The keys, then a column for each fold.
    totals: Rows,
    /// For each fold: the keys, a value, and how often the key has it.
    bags: Vec<Rows>,
}

impl RetractableAggregateState {
    pub(crate) fn lists(&mut self) -> Vec<&mut Rows> {
        self.bags.iter_mut().chain([&mut self.totals]).collect()
    }

    /// This state of `from` as a state of `to`, if it has every fold that `to` needs.
    pub(crate) fn select(&self, from: &Aggregation, to: &Aggregation) -> Result<Option<Self>> {
        let Some(folds) = places(from, to) else { return Ok(None) };
        let columns: Vec<usize> = (0..to.keys).chain(folds.iter().map(|fold| to.keys + fold)).collect();
        let totals =
            self.totals.iter().map(|chunk| Ok(Chunk::cold(chunk.load()?.project(&columns)?))).collect::<Result<_>>()?;
        Ok(Some(Self {
            started: self.started,
            totals,
            bags: folds.iter().map(|fold| self.bags[*fold].clone()).collect(),
        }))
    }
}

/// Keys that the batch in progress has changed, and their results before it.
struct TouchedKeys {
    slots: Vec<u32>,
    before: Vec<GroupResults>,
    had_rows: usize,
}

pub(crate) struct RetractableAggregate {
    layout: AggregateLayout,
    input: SchemaRef,
    index: KeyIndex,
    /// The first counts rows.
    totals: Vec<Total>,
    live: usize,
    saved: Upserts,
    pending: Delta,
    touched: Vec<TouchedKeys>,
    is_touched: Vec<bool>,
    started: bool,
    compute: Compute,
}

impl FoldTotals for RetractableAggregate {
    fn values(&self, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        self.totals.iter().map(|total| total.get(slots)).collect()
    }

    fn index(&self) -> &KeyIndex {
        &self.index
    }
}

impl RetractableAggregate {
    pub fn new(setup: NodeSetup<'_>, spec: &Aggregation) -> Result<Self> {
        let input = setup.input(0);
        let total = |fold: &tidemill_planner::Fold| {
            Total::new(fold, fold.column.map(|column| input.schema.field(column).data_type()), input.append_only)
        };
        let mut aggregate = Self {
            layout: AggregateLayout::new(spec, &setup.node().schema)?,
            input: nullable(&input.schema),
            index: KeyIndex::default(),
            totals: spec.folds.iter().map(total).collect::<Result<_>>()?,
            live: 0,
            saved: Upserts::default(),
            pending: Delta::default(),
            touched: Vec::new(),
            is_touched: Vec::new(),
            started: false,
            compute: setup.compute.clone(),
        };
        if spec.keys == 0 {
            aggregate.slots(&batch_of(Vec::new(), 1)?)?;
        }
        Ok(aggregate)
    }

    fn slots(&mut self, batch: &RecordBatch) -> Result<Vec<u32>> {
        let keys = batch
            .columns()
            .get(..self.layout.keys)
            .ok_or_else(|| broken("a retractable aggregate's rows start with all its keys"))?;
        let slots = self.index.intern_all(&self.layout.codec.encode(keys, batch.num_rows())?);
        self.totals.iter_mut().for_each(|total| total.grow(self.index.slots()));
        self.is_touched.resize(self.index.slots(), false);
        Ok(slots)
    }

    fn having_rows(&self, slots: impl Iterator<Item = u32>) -> impl Iterator<Item = u32> {
        slots.filter(|slot| self.totals[0].counts()[*slot as usize] > 0)
    }

    /// Applies some of a batch's changes, and notes what the keys that they touch first had before.
    fn add(&mut self, delta: &Delta) -> Result<()> {
        let mut batches = Vec::new();
        for (side, sign) in [(&delta.deleted, -1), (&delta.inserted, 1)] {
            for piece in pieces(side) {
                let batch = conform(&piece.load()?, &self.input)?;
                batches.push((self.slots(&batch)?, batch, sign));
            }
        }
        let mut slots = Vec::new();
        let only_slot = if self.layout.keys == 0 { Some(&0) } else { None };
        for slot in batches.iter().flat_map(|(slots, ..)| slots).chain(only_slot) {
            if !std::mem::replace(&mut self.is_touched[*slot as usize], true) {
                slots.push(*slot);
            }
        }
        if !slots.is_empty() {
            let before = self.layout.results(self, &slots, self.started)?;
            let had_rows = self.having_rows(slots.iter().copied()).count();
            self.touched.push(TouchedKeys { slots, before, had_rows });
        }
        map_on(self.compute.threads_for(delta.rows()), self.totals.iter_mut().collect(), |total| {
            batches.iter().try_for_each(|(slots, batch, sign)| total.add(slots, batch.columns(), *sign))
        })?;
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let key_columns = |slots: &[u32]| self.layout.codec.decode(&self.index, slots);
        let bags: Vec<_> = self.totals.iter_mut().filter_map(|total| total.bag.as_mut()).collect();
        let threads = self.compute.threads_for(bags.iter().map(|bag| bag.saved.waiting()).sum());
        map_on(threads, bags, |bag| bag.flush(key_columns))?;
        let empty = self.saved.flush(self.totals[0].counts(), self.live, |slots| {
            let values = self.totals.iter().map(|total| total.stored(slots)).collect::<Result<Vec<_>>>()?;
            batch_of([key_columns(slots)?, values].concat(), slots.len())
        })?;
        // An aggregate with no keys keeps its one slot.
        if self.layout.keys > 0 {
            for slot in empty {
                self.index.remove(slot);
            }
        }
        Ok(())
    }
}

impl Operator for RetractableAggregate {
    fn accept(&mut self, _: usize, _: BatchTime, delta: Delta) -> Result<()> {
        let earlier = std::mem::replace(&mut self.pending, delta);
        if earlier.rows() > 0 { self.add(&earlier) } else { Ok(()) }
    }

    fn accepts_parts(&self) -> bool {
        true
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        let last = std::mem::take(&mut self.pending);
        self.add(&last)?;
        self.started = true;
        let mut delta = Delta::default();
        for TouchedKeys { slots, before, had_rows } in std::mem::take(&mut self.touched) {
            map_on(self.compute.threads_for(slots.len()), self.totals.iter_mut().collect(), |total| {
                total.keep_extremes(&slots);
                Ok(())
            })?;
            for slot in &slots {
                self.is_touched[*slot as usize] = false;
                self.saved.touch(*slot);
            }
            self.live = self.live + self.having_rows(slots.iter().copied()).count() - had_rows;
            delta.extend(self.layout.delta(self, &slots, before)?);
        }
        let mut bags = self.totals.iter().filter_map(|total| total.bag.as_ref());
        if self.index.len() > 2 * self.live + BATCH_ROWS || bags.any(|bag| bag.dead() > bag.live + BATCH_ROWS) {
            self.flush()?;
        }
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        let all = 0..self.index.slots() as u32;
        let slots: Vec<u32> = if self.layout.keys == 0 { all.collect() } else { self.having_rows(all).collect() };
        self.layout.rows(self, &slots, self.started)
    }

    fn size(&self) -> StateSize {
        let totals: usize = self.totals.iter().map(Total::memory).sum();
        StateSize {
            keys: self.live,
            pinned: self.index.memory() + self.saved.memory() + self.is_touched.len() + totals,
            ..StateSize::default()
        }
    }
}

impl Persistent for RetractableAggregate {
    type State = RetractableAggregateState;

    fn save(&mut self) -> Result<RetractableAggregateState> {
        self.flush()?;
        let bags =
            self.totals.iter().map(|total| total.bag.as_ref().map(|bag| bag.saved.chunks.clone()).unwrap_or_default());
        Ok(RetractableAggregateState { started: self.started, totals: self.saved.chunks.clone(), bags: bags.collect() })
    }

    fn restore(&mut self, saved: &RetractableAggregateState) -> Result<()> {
        let keys = self.layout.keys;
        for chunk in &saved.totals {
            let batch = chunk.load()?;
            if batch.num_columns() != keys + self.totals.len() {
                return Err(broken("saved totals have the keys and one column for each fold"));
            }
            let slots = self.slots(&batch)?;
            self.totals
                .iter_mut()
                .zip(&batch.columns()[keys..])
                .try_for_each(|(total, column)| total.overwrite(&slots, column))?;
        }
        for (fold, chunk) in
            saved.bags.iter().enumerate().flat_map(|(fold, chunks)| chunks.iter().map(move |chunk| (fold, chunk)))
        {
            let batch = chunk.load()?;
            let slots = self.slots(&batch)?;
            let bag = self.totals.get_mut(fold).and_then(|total| total.bag.as_mut());
            let (Some(bag), [values, counts]) = (bag, &batch.columns()[keys..]) else {
                return Err(broken("saved values belong to a fold that keeps values, and have a count each"));
            };
            bag.overwrite(
                &slots,
                values,
                counts
                    .as_primitive_opt::<Int64Type>()
                    .ok_or_else(|| broken("the count of a saved value is a 64-bit integer"))?
                    .values(),
            )?;
        }
        for (bag, chunks) in
            self.totals.iter_mut().zip(&saved.bags).filter_map(|(total, chunks)| Some((total.bag.as_mut()?, chunks)))
        {
            bag.restored(chunks);
        }
        let gone: Vec<u32> =
            (0..).zip(self.totals[0].counts()).filter(|(_, count)| **count == 0).map(|(slot, _)| slot).collect();
        self.live = self.index.len() - gone.len();
        self.started = saved.started;
        if keys > 0 {
            for slot in gone {
                self.index.remove(slot);
            }
        }
        self.saved.chunks.clone_from(&saved.totals);
        Ok(())
    }
}
