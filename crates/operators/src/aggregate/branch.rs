//! One input of an aggregate: which panes it has, and their stores. The shards hold the values.
//!
//! Panes have serial numbers, and a pane's entry for a key is stored under that key with the number as its sub-key. A
//! pane that has left needs no tombstones, since the store drops all sub-keys below that of the oldest pane.
//!
//! Sorting a pane into the store costs several times as much as copying it, and a short window's panes leave before
//! anything reads them there. So a checkpoint may take copies instead, which go into the store only at a restart.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::DataType;
use tidemill_common::parallel::map;
use tidemill_common::{BatchTime, Result};
use tidemill_sql::Extent;
use tidemill_state::{KeyedStore, SavedStore, StateContext, StoreLayout, key_positions};
use tidemill_storage::Chunk;

use super::fold::stored_type;
use super::layout::{AggregateLayout, open_folds, with_folds};
use super::saved::BranchState;
use super::shard::{AggregateShard, PaneCounts, PaneMoves};
use crate::Rows;
use crate::chunk_list::{Expiries, Expiry};
use crate::columns::{conform, stored_integers, with_column};
use crate::invariant::broken;

/// The timer queue that says when a pane enters or leaves, for each of its keys.
const MOVES: usize = 0;
/// The timer of a pane that has yet to enter, which it does whenever panes next move.
const NEXT_MOVE: i64 = i64::MIN;

pub(super) struct AggregateBranch {
    extent: Extent,
    /// One for each pane.
    expiries: Expiries,
    first_pane: i64,
    pub counts: PaneCounts,
    /// The serial number of the first pane that has entries which the store lacks. All later ones have too.
    first_unsaved: i64,
    /// By serial number, the copies that checkpoints took of panes which the store lacks. A pane that grows loses its copy.
    copies: BTreeMap<i64, Rows>,
    /// The totals of rows that never leave: the keys, then a column for each fold.
    pub totals: KeyedStore,
    /// The keys, the pane, then a column for each fold.
    pub panes: KeyedStore,
}

impl AggregateBranch {
    pub fn new(context: &Arc<StateContext>, layout: &AggregateLayout, extent: Extent) -> Self {
        let folds: Vec<DataType> = layout.folds.iter().map(|fold| stored_type(fold.kind, &fold.data_type)).collect();
        let totals = StoreLayout::new([&layout.key_types[..], &folds].concat(), layout.keys, 0);
        let panes = StoreLayout::new([&layout.key_types[..], &[DataType::Int64], &folds].concat(), layout.keys, 1);
        Self {
            extent,
            expiries: Expiries::default(),
            first_pane: 0,
            counts: PaneCounts::default(),
            first_unsaved: 0,
            copies: BTreeMap::new(),
            totals: KeyedStore::new(context, totals, 0),
            panes: KeyedStore::new(context, panes, 1),
        }
    }

    pub fn pane_count(&self) -> usize {
        self.expiries.queue().len()
    }

    /// The serial number that the next pane will have.
    fn end_of_panes(&self) -> i64 {
        self.first_pane + self.pane_count() as i64
    }

    fn unsaved_panes(&self) -> Range<i64> {
        self.first_unsaved.max(self.first_pane)..self.end_of_panes()
    }

    /// Finds the pane for rows that leave at `expiry`, which is then the newest. Returns whether it is new.
    pub fn pane_for(&mut self, expiry: BatchTime) -> bool {
        let is_waiting = self.pane_count() > self.counts.entered;
        let is_new = !is_waiting || self.expiries.queue().back().is_none_or(|newest| newest.time != expiry);
        if is_new {
            self.push_pane(expiry);
        }
        let newest = self.end_of_panes() - 1;
        self.first_unsaved = self.first_unsaved.min(newest);
        self.copies.remove(&newest);
        is_new
    }

    pub fn push_pane(&mut self, expiry: BatchTime) {
        self.expiries.push(Expiry { time: expiry, rows: 0 });
    }

    /// The positions of the keys that are not cached, and may be in a pane that moves at `time`.
    pub fn moving_keys(&mut self, time: BatchTime) -> Result<Vec<u64>> {
        if self.panes.is_complete() {
            return Ok(Vec::new());
        }
        Ok(self.panes.timers(MOVES).due(i64::MIN, time.ms(), usize::MAX)?.map(|due| due.positions).unwrap_or_default())
    }

    /// Decides which panes enter and leave at `time`, and records that they have. Their keys must have been fetched.
    pub fn plan_moves(&mut self, time: BatchTime) -> PaneMoves {
        let count = self.pane_count();
        let PaneCounts { flipped, entered } = self.counts;
        let settles = self.extent == Extent::Running;
        let leaving = self.expiries.due(time);
        let flip_after = (leaving > flipped).then_some(flipped);
        let gone = if settles { count } else { leaving };
        self.counts.flipped = if flip_after.is_some() { count } else { flipped } - leaving;
        self.counts.entered = count - gone;
        self.expiries.drop_front(gone);
        self.first_pane += gone as i64;
        self.copies = self.copies.split_off(&self.first_pane);
        self.panes.drop_sub_keys_below(self.first_pane);
        self.panes.timers(MOVES).discard_through(time.ms());
        if gone == count {
            self.panes.clear();
        }
        PaneMoves { entering: entered..count, settles, leaving, flip_after }
    }

    /// The place among the panes of each entry of a batch from the store.
    pub fn places(&self, serials: &ArrayRef) -> Result<Vec<usize>> {
        stored_integers(serials)?.iter().map(|serial| self.place_of(*serial)).collect()
    }

    #[inline]
    fn place_of(&self, serial: i64) -> Result<usize> {
        let place = usize::try_from(serial - self.first_pane).ok().filter(|place| *place < self.pane_count());
        place.ok_or_else(|| broken("a stored entry belongs to a pane of its window"))
    }

    /// Writes the panes that are new or have grown. This is the branch `index` of `shards`.
    pub fn flush_panes(&mut self, index: usize, shards: &[AggregateShard], layout: &AggregateLayout) -> Result<()> {
        for serial in self.unsaved_panes() {
            for shard in shards {
                let entries = shard.save_pane(layout, index, (serial - self.first_pane) as usize)?;
                self.write_pane(serial, entries, layout.keys)?;
            }
            self.first_unsaved = serial + 1;
        }
        self.copies.clear();
        Ok(())
    }

    /// Copies the same panes for the next `save`, and leaves the store as it is.
    pub fn copy_panes(&mut self, index: usize, shards: &[AggregateShard], layout: &AggregateLayout) -> Result<()> {
        let serials = self.unsaved_panes().filter(|serial| !self.copies.contains_key(serial)).collect();
        let copies = map(serials, |serial| {
            let mut copy = Vec::new();
            for shard in shards {
                let entries = shard.save_pane(layout, index, (serial - self.first_pane) as usize)?;
                copy.extend(entries.into_iter().map(Chunk::cold));
            }
            Ok((serial, copy))
        })?;
        self.copies.extend(copies);
        Ok(())
    }

    /// `entries` have `keys` key columns, and then a column for each fold.
    fn write_pane(&mut self, serial: i64, entries: Vec<RecordBatch>, keys: usize) -> Result<()> {
        let place = self.place_of(serial)?;
        let mut moves = Vec::new();
        if place >= self.counts.entered {
            moves.push(NEXT_MOVE);
        }
        if self.extent != Extent::Running {
            moves.push(self.expiries.queue()[place].time.ms());
        }
        for batch in &entries {
            let positions = key_positions(&batch.columns()[..keys], batch.num_rows())?;
            let timers = moves.iter().flat_map(|time| positions.iter().map(|position| (*time, *position)));
            self.panes.timers(MOVES).add(timers)?;
        }
        let schema = Arc::clone(self.panes.layout().schema());
        self.panes.write_from(entries, |batch| {
            conform(&with_column(&batch, keys, Arc::new(Int64Array::from_value(serial, batch.num_rows())))?, &schema)
        })
    }

    pub fn save(&mut self) -> Result<BranchState> {
        let copies = self.copies.clone();
        Ok(BranchState { expiries: self.expiries.save()?, first_pane: self.first_pane, counts: self.counts, copies })
    }

    /// `folds` says which of the saved folds it has, if not all.
    pub fn restore(
        &mut self,
        saved: &BranchState,
        [totals, panes]: &[SavedStore; 2],
        keys: usize,
        folds: Option<&[usize]>,
    ) -> Result<()> {
        self.expiries = Expiries::restored(&saved.expiries)?;
        self.first_pane = saved.first_pane;
        self.counts = saved.counts;
        self.first_unsaved = self.end_of_panes();
        open_folds(&mut self.totals, totals, keys, folds)?;
        open_folds(&mut self.panes, panes, keys + 1, folds)?;
        self.panes.drop_sub_keys_below(self.first_pane);
        for (serial, copy) in &saved.copies {
            let entries = copy.iter().map(|chunk| with_folds(chunk.load()?, keys, folds)).collect::<Result<_>>()?;
            self.write_pane(*serial, entries, keys)?;
        }
        // The cache has none of what was just written.
        self.panes.evicted(0)
    }
}
