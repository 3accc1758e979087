//! The part of an aggregate that holds one share of the keys.
//!
//! Rows are first folded into a *pane*: the rows of one branch that enter and leave together. Every
//! shard has the same panes, if only empty ones. A key has a slot while some pane or total has it.

use std::collections::VecDeque;

use arrow::array::{ArrayRef, AsArray, BooleanBufferBuilder, RecordBatch};
use arrow::datatypes::Int64Type;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;

use super::fold::{FetchedEntries, FoldState, new_state};
use super::layout::{AggregateLayout, FoldTotals, PreparedBatch};
use crate::columns::{BATCH_ROWS, batch_of};
use crate::dirty::DirtySlots;
use crate::keys::KeyIndex;

/// What happens to a branch's panes at a due time.
#[derive(Clone, Default)]
pub(super) struct PaneMoves {
    pub entering: std::ops::Range<usize>,
    /// Whether the entering panes are merged into the totals and forgotten.
    pub settles: bool,
    pub leaving: usize,
    /// Before this many have left, the panes up to `entering.end` are flipped.
    pub flip_after: Option<usize>,
}

/// How far a branch's panes have got, counted from the oldest.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct PaneCounts {
    /// How many are in the front stack of `fold`. Keeping this makes float sums round the same after a restart.
    pub flipped: usize,
    /// How many are in the result; the others wait for the next due time.
    pub entered: usize,
}

pub(super) struct AggregateShard {
    index: KeyIndex,
    folds: Vec<Box<dyn FoldState>>,
    /// For each branch and pane, the slot of each entry.
    panes: Vec<VecDeque<Vec<u32>>>,
    /// For each slot, where it may be in the list being built. An entry is believed only if the
    /// list has the slot there, so this never needs clearing.
    positions: Vec<u32>,
    /// The branch whose newest pane `positions` describes.
    positioned: Option<usize>,
    /// Slots whose settled totals changed since they were saved.
    pub unsaved: DirtySlots,
    pane_entries: usize,
}

/// Adds `slot` to `list` unless it is there, and returns where it is.
#[inline]
fn enlist(list: &mut Vec<u32>, positions: &mut [u32], slot: u32) -> u32 {
    let position = &mut positions[slot as usize];
    if list.get(*position as usize) != Some(&slot) {
        *position = list.len() as u32;
        list.push(slot);
    }
    *position
}

impl FoldTotals for AggregateShard {
    fn values(&self, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(self.totals(None, slots))
    }

    fn index(&self) -> &KeyIndex {
        &self.index
    }
}

impl AggregateShard {
    pub fn new(layout: &AggregateLayout) -> Result<Self> {
        let branches = layout.extents.len();
        let folds = layout.folds.iter().map(|fold| new_state(fold.kind, &fold.data_type, branches));
        let mut shard = Self {
            index: KeyIndex::default(),
            folds: folds.collect::<Result<_>>()?,
            panes: vec![VecDeque::new(); branches],
            positions: Vec::new(),
            positioned: None,
            unsaved: DirtySlots::default(),
            pane_entries: 0,
        };
        if layout.keys == 0 {
            shard.index.intern_null();
            shard.grow();
        }
        Ok(shard)
    }

    fn grow(&mut self) {
        let slots = self.index.slots();
        self.positions.resize(slots, 0);
        self.folds.iter_mut().for_each(|fold| fold.grow(slots));
    }

    pub fn open_pane(&mut self, branch: usize) {
        self.panes[branch].push_back(Vec::new());
        self.folds.iter_mut().for_each(|fold| fold.open_pane(branch));
    }

    /// Folds this shard's share of `batch` into the branch's newest pane.
    pub fn add(&mut self, branch: usize, batch: &PreparedBatch, share: usize, partial: bool) {
        let rows = &batch.rows[share];
        let mut targets = self.index.intern(&batch.keys, rows);
        self.grow();
        let Some(pane) = self.panes[branch].back_mut() else { return };
        if self.positioned.replace(branch) != Some(branch) {
            pane.iter().zip(0..).for_each(|(slot, entry)| self.positions[*slot as usize] = entry);
        }
        self.pane_entries -= pane.len();
        targets.iter_mut().for_each(|target| *target = enlist(pane, &mut self.positions, *target));
        self.pane_entries += pane.len();
        for (fold, column) in self.folds.iter_mut().zip(&batch.columns) {
            fold.add(branch, pane.len(), column.as_deref(), partial, rows, &targets);
        }
    }

    /// Replaces the settled totals of the keys in `batch`, and returns their slots.
    pub fn overwrite(&mut self, branch: usize, batch: &PreparedBatch, share: usize) -> Vec<u32> {
        let slots = self.index.intern(&batch.keys, &batch.rows[share]);
        self.grow();
        for (fold, column) in self.folds.iter_mut().zip(batch.columns.iter().flatten()) {
            fold.overwrite(branch, column, &batch.rows[share], &slots);
        }
        slots
    }

    /// Takes pane entries from the store. `panes` has the pane of each row of `batch`.
    pub fn load(&mut self, branch: usize, batch: &PreparedBatch, share: usize, panes: &[usize], counts: PaneCounts) {
        let rows = &batch.rows[share];
        let slots = self.index.intern(&batch.keys, rows);
        self.grow();
        let panes: Vec<usize> = rows.iter().map(|row| panes[*row as usize]).collect();
        for (slot, pane) in slots.iter().zip(&panes) {
            self.panes[branch][*pane].push(*slot);
        }
        self.pane_entries += slots.len();
        self.positioned = None;
        let PaneCounts { flipped, entered } = counts;
        let entries = FetchedEntries { rows, slots: &slots, panes: &panes, flipped, entered };
        for (fold, column) in self.folds.iter_mut().zip(batch.columns.iter().flatten()) {
            fold.load(branch, column, &entries);
        }
    }

    /// The slots that `moves` touch, each once.
    pub fn touched(&mut self, moves: &[PaneMoves]) -> Vec<u32> {
        let moving = self
            .panes
            .iter()
            .zip(moves)
            .flat_map(|(panes, moves)| (0..moves.leaving).chain(moves.entering.clone()).map(|pane| &panes[pane]));
        let moving: Vec<&Vec<u32>> = moving.collect();
        let entries = moving.iter().map(|pane| pane.len()).sum::<usize>();
        let slots = self.index.slots();
        if entries > BATCH_ROWS.max(slots / 64) {
            // In the order of the slots, their values are read in one sweep of memory.
            let mut marks = BooleanBufferBuilder::new(slots);
            marks.append_n(slots, false);
            moving.into_iter().flatten().for_each(|slot| marks.set_bit(*slot as usize, true));
            return marks.finish().set_indices_u32().collect();
        }
        if let [only] = moving.as_slice() {
            return only.to_vec();
        }
        let mut touched = Vec::new();
        self.positioned = None;
        for slot in moving.into_iter().flatten() {
            enlist(&mut touched, &mut self.positions, *slot);
        }
        touched
    }

    /// Moves the panes, and returns the slots of those that left.
    pub fn apply(&mut self, moves: &[PaneMoves]) -> Vec<u32> {
        let mut left = Vec::new();
        for (branch, moves) in moves.iter().enumerate() {
            for pane in moves.entering.clone() {
                self.folds.iter_mut().for_each(|fold| fold.enter(branch, pane, &self.panes[branch][pane]));
            }
            let settling = if moves.settles { moves.entering.len() } else { 0 };
            for _ in 0..settling {
                self.folds.iter_mut().for_each(|fold| fold.settle(branch));
                for slot in self.pop_pane(branch) {
                    self.unsaved.touch(slot);
                }
            }
            for gone in 0..moves.leaving {
                if moves.flip_after == Some(gone) {
                    self.flip(branch, moves.entering.end - gone);
                }
                let slots = self.pop_pane(branch);
                self.folds.iter_mut().for_each(|fold| fold.leave(branch, &slots));
                left.extend(slots);
            }
        }
        left
    }

    fn pop_pane(&mut self, branch: usize) -> Vec<u32> {
        let slots = self.panes[branch].pop_front().unwrap_or_default();
        self.pane_entries -= slots.len();
        slots
    }

    pub fn flip(&mut self, branch: usize, count: usize) {
        let panes: Vec<&[u32]> = self.panes[branch].iter().take(count).map(Vec::as_slice).collect();
        self.folds.iter_mut().for_each(|fold| fold.flip(branch, &panes));
    }

    /// Those of `slots` that have rows, or those that have none.
    pub fn having_rows(&self, slots: &[u32], wanted: bool) -> Vec<u32> {
        let counts = self.folds[0].totals(None, slots);
        let counted = slots.iter().zip(counts.as_primitive::<Int64Type>().values());
        counted.filter(|(_, count)| (**count > 0) == wanted).map(|(slot, _)| *slot).collect()
    }

    /// Frees those of `slots` that no row has any more. Every pane must have entered.
    pub fn release(&mut self, slots: &[u32]) {
        let mut empty = self.having_rows(slots, false);
        empty.sort_unstable();
        empty.dedup();
        empty.into_iter().for_each(|slot| self.index.remove(slot));
    }

    pub fn all_slots(&self) -> Vec<u32> {
        (0..self.index.slots() as u32).collect()
    }

    pub fn key_columns(&self, layout: &AggregateLayout, slots: &[u32]) -> Result<Vec<ArrayRef>> {
        layout.codec.decode(&self.index, slots)
    }

    pub fn totals(&self, branch: Option<usize>, slots: &[u32]) -> Vec<ArrayRef> {
        self.folds.iter().map(|fold| fold.totals(branch, slots)).collect()
    }

    /// A pane as batches of keys and partial values.
    pub fn save_pane(&self, layout: &AggregateLayout, branch: usize, pane: usize) -> Result<Vec<RecordBatch>> {
        let parts = self.panes[branch][pane].chunks(BATCH_ROWS).zip((0..).step_by(BATCH_ROWS));
        let save = |(slots, first): (&[u32], usize)| {
            let values = self.folds.iter().map(|fold| fold.pane(branch, pane, first..first + slots.len()));
            batch_of(self.key_columns(layout, slots)?.into_iter().chain(values).collect(), slots.len())
        };
        parts.map(save).collect()
    }

    pub fn keys(&self) -> usize {
        self.index.len()
    }

    /// About what copies of all its panes would take.
    pub fn pane_bytes(&self) -> usize {
        let key_bytes = self.index.memory().div_ceil(self.index.len().max(1));
        self.pane_entries * key_bytes + self.folds.iter().map(|fold| fold.memory()).sum::<usize>()
    }

    pub fn memory(&self) -> usize {
        let lists = size_of::<u32>() * (self.pane_entries + self.positions.len());
        self.index.memory() + lists + self.unsaved.memory() + self.folds.iter().map(|fold| fold.memory()).sum::<usize>()
    }
}
