//! One fold's state in one branch of one shard: a value per slot, and a value per key of each pane.
//!
//! A pane that leaves is subtracted where that is exact. Otherwise the panes form two stacks: the
//! older ones are *flipped*, each knowing the value of those flipped after it, and the newer ones
//! are combined in `back`. A slot's value is `front` combined with `back`.

use std::collections::VecDeque;

use arrow::array::{Array, ArrayRef, AsArray, downcast_primitive};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float64Type};
use tidemill_common::Result;
use tidemill_functions::exact::wide_type;
use tidemill_planner::FoldKind;

use super::monoid::{Count, Extreme, Monoid, ShortSum, Sum, TextExtreme};
use crate::invariant::broken;

/// Pane entries that come back from the store. Those of one key are in the order of their panes.
pub(super) struct FetchedEntries<'a> {
    pub rows: &'a [u32],
    pub slots: &'a [u32],
    pub panes: &'a [usize],
    /// How many of the branch's panes are flipped, and how many have entered.
    pub flipped: usize,
    pub entered: usize,
}

/// The values of one fold, with their type erased.
///
/// A pane is opened, takes rows, and enters. It then either settles, or is flipped and later leaves.
/// Panes go by their position in the branch, oldest first; `slots` are those of the pane's entries.
pub(super) trait FoldState: Send + Sync {
    fn grow(&mut self, slots: usize);
    fn open_pane(&mut self, branch: usize);
    /// Folds rows into the `entries` entries of the branch's newest pane. `partial` rows are stored values.
    fn add(
        &mut self,
        branch: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    );
    /// Adds a pane to the totals.
    fn enter(&mut self, branch: usize, pane: usize, slots: &[u32]);
    /// Forgets the oldest pane, which stays in the totals for good.
    fn settle(&mut self, branch: usize);
    /// Moves the oldest panes, whose slots are `panes`, to the front stack. That must be empty.
    fn flip(&mut self, branch: usize, panes: &[&[u32]]);
    /// Takes the oldest pane out, which must be flipped.
    fn leave(&mut self, branch: usize, slots: &[u32]);
    /// Replaces the totals of a branch whose panes settle.
    fn overwrite(&mut self, branch: usize, column: &dyn Array, rows: &[u32], slots: &[u32]);
    /// Appends stored values to their panes, for keys that are in none of the branch's panes yet.
    fn load(&mut self, branch: usize, column: &dyn Array, entries: &FetchedEntries<'_>);
    /// The values of `slots` in one branch, or over all.
    fn totals(&self, branch: Option<usize>, slots: &[u32]) -> ArrayRef;
    fn pane(&self, branch: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef;
    fn memory(&self) -> usize;
}

/// The type in which a fold keeps values of `data_type`.
pub(super) fn stored_type(kind: FoldKind, data_type: &DataType) -> DataType {
    match data_type {
        _ if kind == FoldKind::Sum => wide_type(data_type).unwrap_or_else(|| data_type.clone()),
        DataType::Boolean => DataType::UInt8,
        text if text.is_string() => DataType::Utf8View,
        other => other.clone(),
    }
}

pub(super) fn new_state(kind: FoldKind, data_type: &DataType, branches: usize) -> Result<Box<dyn FoldState>> {
    let data_type = &stored_type(kind, data_type);
    macro_rules! extreme {
        ($t:ty, $max:expr) => {
            if $max {
                PaneFold::<Extreme<$t, true>>::boxed(data_type, branches)
            } else {
                PaneFold::<Extreme<$t, false>>::boxed(data_type, branches)
            }
        };
    }
    Ok(match (kind, data_type) {
        (FoldKind::Count, _) => PaneFold::<Count>::boxed(data_type, branches),
        (FoldKind::Sum, DataType::Decimal128(..)) => Box::new(WideningSum::new(data_type, branches)),
        (FoldKind::Sum, DataType::Decimal256(..)) => PaneFold::<Sum<Decimal256Type, true>>::boxed(data_type, branches),
        (FoldKind::Sum, DataType::Float64) => PaneFold::<Sum<Float64Type, false>>::boxed(data_type, branches),
        (FoldKind::Sum, _) => return Err(broken("a sum is kept as a decimal or a double")),
        (FoldKind::Min, DataType::Utf8View) => PaneFold::<TextExtreme<false>>::boxed(data_type, branches),
        (FoldKind::Max, DataType::Utf8View) => PaneFold::<TextExtreme<true>>::boxed(data_type, branches),
        (FoldKind::Min | FoldKind::Max, _) => {
            let max = kind == FoldKind::Max;
            downcast_primitive! {
                data_type => (extreme, max),
                _ => return Err(broken("a min or max is of a primitive or string type")),
            }
        }
    })
}

#[derive(Default)]
struct PaneValues<V> {
    values: Vec<V>,
    /// Once flipped: for each entry, what `front` becomes when this pane leaves.
    after: Vec<V>,
}

#[derive(Default)]
struct BranchValues<V> {
    /// Empty until the first flip.
    front: Vec<V>,
    back: Vec<V>,
    panes: VecDeque<PaneValues<V>>,
}

struct PaneFold<M: Monoid> {
    data_type: DataType,
    branches: Vec<BranchValues<M::Value>>,
    /// Values held in panes.
    entries: usize,
}

impl<M: Monoid> PaneFold<M> {
    fn new(data_type: &DataType, branches: usize) -> Self {
        Self {
            data_type: data_type.clone(),
            branches: (0..branches).map(|_| BranchValues::default()).collect(),
            entries: 0,
        }
    }

    fn boxed(data_type: &DataType, branches: usize) -> Box<dyn FoldState> {
        Box::new(Self::new(data_type, branches))
    }

    fn pop(&mut self, branch: usize) -> PaneValues<M::Value> {
        let pane = self.branches[branch].panes.pop_front().unwrap_or_default();
        self.entries -= pane.values.len() + pane.after.len();
        pane
    }
}

impl<M: Monoid> FoldState for PaneFold<M> {
    fn grow(&mut self, slots: usize) {
        self.branches.iter_mut().for_each(|branch| branch.back.resize(slots, M::Value::default()));
    }

    fn open_pane(&mut self, branch: usize) {
        self.branches[branch].panes.push_back(PaneValues::default());
    }

    fn add(
        &mut self,
        branch: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    ) {
        let Some(PaneValues { values, .. }) = self.branches[branch].panes.back_mut() else { return };
        self.entries += entries - values.len();
        values.resize(entries, M::Value::default());
        match column {
            Some(column) if partial => M::merge(values, column, rows, targets),
            _ => M::add(values, column, rows, targets),
        }
    }

    fn enter(&mut self, branch: usize, pane: usize, slots: &[u32]) {
        let BranchValues { back, panes, .. } = &mut self.branches[branch];
        for (slot, value) in slots.iter().zip(&panes[pane].values) {
            M::combine(&mut back[*slot as usize], value);
        }
    }

    fn settle(&mut self, branch: usize) {
        self.pop(branch);
    }

    fn flip(&mut self, branch: usize, flipped: &[&[u32]]) {
        if M::SUBTRACTS {
            return;
        }
        let BranchValues { front, back, panes } = &mut self.branches[branch];
        front.resize(back.len(), M::Value::default());
        for (slots, pane) in flipped.iter().zip(panes.iter_mut()).rev() {
            let entries = slots.iter().zip(&pane.values).map(|(slot, value)| {
                back[*slot as usize] = M::Value::default();
                let after = front[*slot as usize].clone();
                M::combine(&mut front[*slot as usize], value);
                after
            });
            pane.after = entries.collect();
            self.entries += pane.after.len();
        }
    }

    fn leave(&mut self, branch: usize, slots: &[u32]) {
        let pane = self.pop(branch);
        let BranchValues { front, back, .. } = &mut self.branches[branch];
        if M::SUBTRACTS {
            slots.iter().zip(&pane.values).for_each(|(slot, value)| M::remove(&mut back[*slot as usize], value));
        } else {
            slots.iter().zip(pane.after).for_each(|(slot, after)| front[*slot as usize] = after);
        }
    }

    fn overwrite(&mut self, branch: usize, column: &dyn Array, rows: &[u32], slots: &[u32]) {
        let back = &mut self.branches[branch].back;
        slots.iter().for_each(|slot| back[*slot as usize] = M::Value::default());
        M::merge(back, column, rows, slots);
    }

    /// Values are combined in the order in which `enter` and `flip` did it, so that float sums round as they did.
    fn load(&mut self, branch: usize, column: &dyn Array, entries: &FetchedEntries<'_>) {
        let BranchValues { front, back, panes } = &mut self.branches[branch];
        let mut values = vec![M::Value::default(); entries.rows.len()];
        M::merge(&mut values, column, entries.rows, &(0..entries.rows.len() as u32).collect::<Vec<_>>());
        let mut flipped = Vec::new();
        for ((value, slot), pane) in values.into_iter().zip(entries.slots).zip(entries.panes) {
            let PaneValues { values, after } = &mut panes[*pane];
            if *pane < entries.flipped && !M::SUBTRACTS {
                flipped.push((*slot as usize, *pane, values.len()));
                after.push(M::Value::default());
            } else if *pane < entries.entered {
                M::combine(&mut back[*slot as usize], &value);
            }
            values.push(value);
        }
        self.entries += entries.rows.len() + flipped.len();
        if !flipped.is_empty() {
            front.resize(back.len(), M::Value::default());
        }
        for (slot, pane, entry) in flipped.into_iter().rev() {
            panes[pane].after[entry] = front[slot].clone();
            M::combine(&mut front[slot], &panes[pane].values[entry]);
        }
    }

    fn totals(&self, branch: Option<usize>, slots: &[u32]) -> ArrayRef {
        let branches = branch.map_or(&self.branches[..], |branch| &self.branches[branch..=branch]);
        if let [BranchValues { front, back, .. }] = branches
            && front.is_empty()
        {
            return M::to_array(slots.iter().map(|slot| back[*slot as usize].clone()), &self.data_type);
        }
        let total = |slot: &u32| {
            let mut total = M::Value::default();
            let parts = branches.iter().flat_map(|branch| [&branch.front, &branch.back]);
            parts.filter_map(|part| part.get(*slot as usize)).for_each(|value| M::combine(&mut total, value));
            total
        };
        M::to_array(slots.iter().map(total), &self.data_type)
    }

    fn pane(&self, branch: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef {
        M::to_array(self.branches[branch].panes[pane].values[entries].iter().cloned(), &self.data_type)
    }

    /// What values hold on the heap is estimated from a sample, so that this costs the same at any size.
    fn memory(&self) -> usize {
        const SAMPLE: usize = 64;
        let values =
            self.entries + self.branches.iter().map(|branch| branch.front.len() + branch.back.len()).sum::<usize>();
        let sample = self.branches.iter().flat_map(|branch| branch.back.iter().step_by(branch.back.len() / SAMPLE + 1));
        let (count, heap) = sample.fold((0, 0), |(count, heap), value| (count + 1, heap + M::heap(value)));
        values * (size_of::<M::Value>() + heap / usize::max(count, 1))
    }
}

/// Exact sums, which take 64 bits each for as long as no sum of their terms could need more.
enum WideningSum {
    /// `magnitude` is the sum of the absolute values of all terms so far.
    Short {
        fold: PaneFold<ShortSum>,
        magnitude: u128,
    },
    Wide(PaneFold<Sum<Decimal128Type, true>>),
}

impl WideningSum {
    fn new(data_type: &DataType, branches: usize) -> Self {
        Self::Short { fold: PaneFold::new(data_type, branches), magnitude: 0 }
    }

    fn state(&self) -> &dyn FoldState {
        match self {
            Self::Short { fold, .. } => fold,
            Self::Wide(fold) => fold,
        }
    }

    fn state_mut(&mut self) -> &mut dyn FoldState {
        match self {
            Self::Short { fold, .. } => fold,
            Self::Wide(fold) => fold,
        }
    }

    /// Widens the sums, unless they can take `rows` of `column` as they are.
    fn make_room(&mut self, column: &dyn Array, rows: &[u32]) {
        let Self::Short { fold, magnitude } = self else { return };
        let terms = column.as_primitive::<Decimal128Type>().values();
        for row in rows {
            *magnitude = magnitude.saturating_add(terms[*row as usize].unsigned_abs());
        }
        if *magnitude <= i64::MAX as u128 {
            return;
        }
        let widen = |values: Vec<i64>| values.into_iter().map(i128::from).collect();
        let mut branches = Vec::new();
        for BranchValues { front, back, panes } in std::mem::take(&mut fold.branches) {
            let panes =
                panes.into_iter().map(|pane| PaneValues { values: widen(pane.values), after: widen(pane.after) });
            branches.push(BranchValues { front: widen(front), back: widen(back), panes: panes.collect() });
        }
        *self = Self::Wide(PaneFold { data_type: fold.data_type.clone(), branches, entries: fold.entries });
    }
}

impl FoldState for WideningSum {
    fn grow(&mut self, slots: usize) {
        self.state_mut().grow(slots);
    }

    fn open_pane(&mut self, branch: usize) {
        self.state_mut().open_pane(branch);
    }

    fn add(
        &mut self,
        branch: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    ) {
        if let Some(column) = column {
            self.make_room(column, rows);
        }
        self.state_mut().add(branch, entries, column, partial, rows, targets);
    }

    fn enter(&mut self, branch: usize, pane: usize, slots: &[u32]) {
        self.state_mut().enter(branch, pane, slots);
    }

    fn settle(&mut self, branch: usize) {
        self.state_mut().settle(branch);
    }

    fn flip(&mut self, branch: usize, panes: &[&[u32]]) {
        self.state_mut().flip(branch, panes);
    }

    fn leave(&mut self, branch: usize, slots: &[u32]) {
        self.state_mut().leave(branch, slots);
    }

    fn overwrite(&mut self, branch: usize, column: &dyn Array, rows: &[u32], slots: &[u32]) {
        self.make_room(column, rows);
        self.state_mut().overwrite(branch, column, rows, slots);
    }

    fn load(&mut self, branch: usize, column: &dyn Array, entries: &FetchedEntries<'_>) {
        self.make_room(column, entries.rows);
        self.state_mut().load(branch, column, entries);
    }

    fn totals(&self, branch: Option<usize>, slots: &[u32]) -> ArrayRef {
        self.state().totals(branch, slots)
    }

    fn pane(&self, branch: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef {
        self.state().pane(branch, pane, entries)
    }

    fn memory(&self) -> usize {
        self.state().memory()
    }
}
