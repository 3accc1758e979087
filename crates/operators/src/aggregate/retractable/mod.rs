//! An aggregate of a changelog whose rows are retracted in any order, such as that of a join, a table or another
//! aggregate. Every fold here can take a row out again exactly.
//!
//! A key that has no rows left keeps its slot until a sweep, since the entries of its bags refer to that.

mod bag;
mod exact;
mod total;

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::Aggregation;
use tidemill_state::{KeyedStore, SavedStore, StoreLayout, Wanted, key_positions};

use bag::Bag;
use total::Total;

use super::layout::{AggregateLayout, FoldTotals, GroupResults, open_folds};
use crate::cache::{Cache, SavedStores, all_rows};
use crate::columns::{BATCH_ROWS, batch_of, conform, nullable, pieces, stored_integers};
use crate::dirty::DirtySlots;
use crate::invariant::broken;
use crate::keys::KeyIndex;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::{Compute, Delta, Rows};

/// The state in formats 1 and 2. In all of its lists, a later row for a key replaces an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EarlierRetractableState {
    started: bool,
    /// The keys, then a column for each fold.
    totals: Rows,
    /// For each fold: the keys, a value, and how often the key has it.
    bags: Vec<Rows>,
}

impl EarlierRetractableState {
    pub(crate) fn lists(&mut self) -> Vec<&mut Rows> {
        self.bags.iter_mut().chain([&mut self.totals]).collect()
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
    /// How many keys in the cache have rows.
    live: usize,
    dirty: DirtySlots,
    /// Its rows are the keys, then a column for each fold. Each bag has a store of its own.
    store: KeyedStore,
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
        let context = &setup.compute.state;
        let layout = AggregateLayout::new(spec, &setup.node().schema)?;
        let mut totals = Vec::new();
        let mut types = layout.key_types.clone();
        for fold in &spec.folds {
            let read = fold.column.map(|column| input.schema.field(column).data_type());
            let total = Total::new(context, &layout.key_types, fold, read, input.append_only)?;
            types.push(total.stored(&[])?.data_type().clone());
            totals.push(total);
        }
        let mut aggregate = Self {
            layout,
            input: nullable(&input.schema),
            index: KeyIndex::default(),
            totals,
            live: 0,
            dirty: DirtySlots::default(),
            store: KeyedStore::new(context, StoreLayout::new(types, spec.keys, 0), 0),
            pending: Delta::default(),
            touched: Vec::new(),
            is_touched: Vec::new(),
            started: false,
            compute: setup.compute.clone(),
        };
        aggregate.load_if_keyless()?;
        Ok(aggregate)
    }

    /// The one key of an aggregate with no keys always has its slot, so it must have its totals too.
    fn load_if_keyless(&mut self) -> Result<()> {
        if self.layout.keys > 0 {
            return Ok(());
        }
        self.slots(&batch_of(Vec::new(), 1)?)?;
        CachedResults(self).load_all()
    }

    fn bags(&self) -> impl Iterator<Item = &Bag> {
        self.totals.iter().filter_map(|total| total.bag.as_ref())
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
        let mut signed = Vec::new();
        for (side, sign) in [(&delta.deleted, -1), (&delta.inserted, 1)] {
            for piece in pieces(side) {
                signed.push((conform(&piece.load()?, &self.input)?, sign));
            }
        }
        if !self.is_complete() {
            self.fetch(signed.iter().map(|(batch, _)| batch).collect())?;
        }
        let mut batches = Vec::new();
        for (batch, sign) in signed {
            batches.push((self.slots(&batch)?, batch, sign));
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

    /// Fetches the keys of input rows, and their values where those are counted once each.
    fn fetch(&mut self, batches: Vec<&RecordBatch>) -> Result<()> {
        let keys = self.layout.keys;
        let threads = self.compute.threads_for(batches.iter().map(|batch| batch.num_rows()).sum());
        if !CachedResults(self).is_complete() {
            let positions =
                map_on(threads, batches.clone(), |batch| key_positions(&batch.columns()[..keys], batch.num_rows()))?;
            CachedResults(self).load(&Wanted::Keys(&positions.concat()))?;
        }
        for fold in 0..self.totals.len() {
            let (Some(bag), Some(column)) = (&self.totals[fold].bag, self.layout.folds[fold].column) else { continue };
            if bag.is_ordered() || bag.store.is_complete() {
                continue;
            }
            let layout = bag.store.layout();
            let positions = map_on(threads, batches.clone(), |batch| {
                let columns = [&batch.columns()[..keys], &[Arc::clone(batch.column(column))]].concat();
                layout.positions(&columns, batch.num_rows())
            })?;
            self.load_bag(fold, &Wanted::Keys(&positions.concat()))?;
        }
        Ok(())
    }

    fn load_bag(&mut self, fold: usize, wanted: &Wanted<'_>) -> Result<()> {
        let keys = self.layout.keys;
        let Some(bag) = &mut self.totals[fold].bag else { return Ok(()) };
        let is_ordered = bag.is_ordered();
        for batch in bag.store.fetch(wanted)? {
            // A value may share its position with that of another key, which then comes too.
            if !is_ordered && !CachedResults(self).is_complete() {
                CachedResults(self).load(&Wanted::Keys(&key_positions(&batch.columns()[..keys], batch.num_rows())?))?;
            }
            let slots = self.slots(&batch)?;
            if let Some(bag) = &mut self.totals[fold].bag {
                bag.load(&slots, batch.column(keys), stored_integers(batch.column(keys + 1))?)?;
            }
        }
        Ok(())
    }

    /// Replaces the totals of the keys of `batch`, and returns their slots.
    fn overwrite(&mut self, batch: &RecordBatch) -> Result<Vec<u32>> {
        if batch.num_columns() != self.layout.keys + self.totals.len() {
            return Err(broken("saved totals have the keys and one column for each fold"));
        }
        let slots = self.slots(batch)?;
        for (total, column) in self.totals.iter_mut().zip(&batch.columns()[self.layout.keys..]) {
            total.overwrite(&slots, column)?;
        }
        Ok(slots)
    }

    /// Frees the keys and values that have no rows left, and removes them from the stores.
    fn sweep(&mut self) -> Result<()> {
        let key_columns = |slots: &[u32]| self.layout.codec.decode(&self.index, slots);
        for bag in self.totals.iter_mut().filter_map(|total| total.bag.as_mut()) {
            bag.sweep(&key_columns)?;
        }
        let counts = self.totals[0].counts();
        let dead: Vec<u32> = self.dirty.iter().filter(|slot| counts[*slot as usize] == 0).collect();
        let stored: Vec<u32> = dead.iter().copied().filter(|slot| self.dirty.release(*slot)).collect();
        for slots in stored.chunks(BATCH_ROWS) {
            self.store.delete(&batch_of(key_columns(slots)?, slots.len())?)?;
        }
        // An aggregate with no keys keeps its one slot.
        if self.layout.keys > 0 {
            dead.into_iter().for_each(|slot| self.index.remove(slot));
        }
        Ok(())
    }
}

/// The part of the cache that results are read from. It lacks the values of `DISTINCT`, which may be far more.
struct CachedResults<'a>(&'a mut RetractableAggregate);

impl CachedResults<'_> {
    fn stores(&self) -> impl Iterator<Item = &KeyedStore> {
        self.0.bags().filter(|bag| bag.is_ordered()).map(|bag| &bag.store).chain([&self.0.store])
    }
}

impl Cache for CachedResults<'_> {
    fn is_complete(&self) -> bool {
        self.stores().all(KeyedStore::is_complete)
    }

    fn stored_bytes(&self) -> usize {
        self.stores().map(KeyedStore::stored_bytes).sum()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let aggregate = &mut *self.0;
        for batch in aggregate.store.fetch(wanted)? {
            for slot in aggregate.overwrite(&batch)? {
                aggregate.dirty.mark_stored(slot);
            }
            aggregate.live += batch.num_rows();
            aggregate.store.note_loaded(batch.num_rows());
        }
        for fold in 0..aggregate.totals.len() {
            if aggregate.totals[fold].bag.as_ref().is_some_and(Bag::is_ordered) {
                aggregate.load_bag(fold, wanted)?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.0.flush()
    }

    fn evict(&mut self) -> Result<()> {
        self.0.evict()
    }
}

impl Cache for RetractableAggregate {
    fn is_complete(&self) -> bool {
        self.store.is_complete() && self.bags().all(|bag| bag.store.is_complete())
    }

    fn stored_bytes(&self) -> usize {
        self.store.stored_bytes() + self.bags().map(|bag| bag.store.stored_bytes()).sum::<usize>()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        CachedResults(self).load(wanted)?;
        // The values of a key are scattered over its key group, so only a range can name them all.
        if matches!(wanted, Wanted::Range(_)) {
            (0..self.totals.len()).try_for_each(|fold| self.load_bag(fold, wanted))?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.sweep()?;
        let key_columns = |slots: &[u32]| self.layout.codec.decode(&self.index, slots);
        for bag in self.totals.iter_mut().filter_map(|total| total.bag.as_mut()) {
            bag.flush(&key_columns)?;
        }
        self.store.write_from(self.dirty.take().chunks(BATCH_ROWS).collect(), |slots| {
            let values = self.totals.iter().map(|total| total.stored(slots)).collect::<Result<Vec<_>>>()?;
            batch_of([key_columns(slots)?, values].concat(), slots.len())
        })
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        self.totals.iter_mut().try_for_each(Total::clear_cache)?;
        self.index = KeyIndex::default();
        self.dirty = DirtySlots::default();
        self.is_touched = Vec::new();
        self.store.evicted(std::mem::take(&mut self.live))?;
        self.load_if_keyless()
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
                self.dirty.touch(*slot);
            }
            self.live = self.live + self.having_rows(slots.iter().copied()).count() - had_rows;
            delta.extend(self.layout.delta(self, &slots, before)?);
        }
        if self.index.len() > 2 * self.live + BATCH_ROWS || self.bags().any(|bag| bag.dead() > bag.live + BATCH_ROWS) {
            self.sweep()?;
        }
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        let compute = self.compute.clone();
        all_rows(&mut CachedResults(self), &compute, |CachedResults(aggregate)| {
            let all = 0..aggregate.index.slots() as u32;
            let slots: Vec<u32> =
                if aggregate.layout.keys == 0 { all.collect() } else { aggregate.having_rows(all).collect() };
            aggregate.layout.rows(&**aggregate, &slots, aggregate.started)
        })
    }

    fn size(&self) -> StateSize {
        let totals: usize = self.totals.iter().map(Total::memory).sum();
        let memory = self.index.memory() + self.dirty.memory() + self.is_touched.len() + self.store.memory() + totals;
        let mut size = StateSize::cached(self.store.count(self.live), memory, self.stored_bytes());
        if self.layout.keys == 0 {
            size.evictable = self.bags().filter(|bag| !bag.is_ordered()).map(Bag::memory).sum();
        }
        size
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

/// The saved stores are that of the totals, and then one for each fold, which is empty unless the fold has a bag.
impl Persistent for RetractableAggregate {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        self.flush()?;
        let mut stores = vec![self.store.save(self.live)?];
        for total in &mut self.totals {
            stores.push(total.bag.as_mut().map_or(Ok(SavedStore::default()), |bag| bag.store.save(0))?);
        }
        Ok(SavedStores::new(self.started, stores))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        let store = |index: usize| saved.stores.get(index).ok_or_else(|| broken("each fold has a saved store"));
        open_folds(&mut self.store, store(0)?, self.layout.keys, saved.folds.as_deref())?;
        for (fold, total) in self.totals.iter_mut().enumerate() {
            if let Some(bag) = &mut total.bag {
                bag.store.open(store(1 + saved.folds.as_ref().map_or(fold, |folds| folds[fold]))?)?;
            }
        }
        self.started = saved.started;
        self.load_if_keyless()
    }
}

impl Upgradable for RetractableAggregate {
    type EarlierState = EarlierRetractableState;

    fn upgrade(&mut self, saved: &EarlierRetractableState) -> Result<()> {
        for chunk in &saved.totals {
            self.overwrite(&chunk.load()?)?;
        }
        for (fold, chunks) in saved.bags.iter().enumerate() {
            for chunk in chunks {
                let batch = chunk.load()?;
                let slots = self.slots(&batch)?;
                let bag = self.totals.get_mut(fold).and_then(|total| total.bag.as_mut());
                let (Some(bag), [values, counts]) = (bag, &batch.columns()[self.layout.keys..]) else {
                    return Err(broken("saved values belong to a fold that keeps values, and have a count each"));
                };
                bag.overwrite(&slots, values, stored_integers(counts)?)?;
            }
        }
        for slot in 0..self.index.slots() as u32 {
            self.dirty.touch(slot);
        }
        self.live = self.having_rows(0..self.index.slots() as u32).count();
        self.started = saved.started;
        self.sweep()
    }
}
