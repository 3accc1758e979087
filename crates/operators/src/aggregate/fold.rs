//! One fold's state in one lane of one shard: a value per slot, and a value per key of each pane.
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
use crate::operator::mismatch;

/// Panes go by their position in the lane, oldest first; `slots` are those of the pane's entries.
pub(super) trait FoldState: Send {
    fn grow(&mut self, slots: usize);
    fn open_pane(&mut self, lane: usize);
    /// Folds rows into the `entries` entries of the lane's newest pane. `partial` rows are stored values.
    fn add(
        &mut self,
        lane: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    );
    fn enter(&mut self, lane: usize, pane: usize, slots: &[u32]);
    /// Forgets the oldest pane, which stays in the totals for good.
    fn settle(&mut self, lane: usize);
    fn flip(&mut self, lane: usize, panes: &[&[u32]]);
    /// Takes the oldest pane out, which must be flipped.
    fn leave(&mut self, lane: usize, slots: &[u32]);
    /// Replaces the totals of a lane whose panes settle.
    fn overwrite(&mut self, lane: usize, column: &dyn Array, rows: &[u32], slots: &[u32]);
    /// The values of `slots` in one lane, or over all.
    fn totals(&self, lane: Option<usize>, slots: &[u32]) -> ArrayRef;
    fn pane(&self, lane: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef;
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

pub(super) fn new_state(kind: FoldKind, data_type: &DataType, lanes: usize) -> Result<Box<dyn FoldState>> {
    let data_type = &stored_type(kind, data_type);
    macro_rules! extreme {
        ($t:ty, $max:expr) => {
            if $max {
                Fold::<Extreme<$t, true>>::boxed(data_type, lanes)
            } else {
                Fold::<Extreme<$t, false>>::boxed(data_type, lanes)
            }
        };
    }
    Ok(match (kind, data_type) {
        (FoldKind::Count, _) => Fold::<Count>::boxed(data_type, lanes),
        (FoldKind::Sum, DataType::Decimal128(..)) => Box::new(WideningSum::new(data_type, lanes)),
        (FoldKind::Sum, DataType::Decimal256(..)) => Fold::<Sum<Decimal256Type, true>>::boxed(data_type, lanes),
        (FoldKind::Sum, DataType::Float64) => Fold::<Sum<Float64Type, false>>::boxed(data_type, lanes),
        (FoldKind::Sum, _) => return Err(mismatch()),
        (FoldKind::Min, DataType::Utf8View) => Fold::<TextExtreme<false>>::boxed(data_type, lanes),
        (FoldKind::Max, DataType::Utf8View) => Fold::<TextExtreme<true>>::boxed(data_type, lanes),
        (FoldKind::Min | FoldKind::Max, _) => {
            let max = kind == FoldKind::Max;
            downcast_primitive! {
                data_type => (extreme, max),
                _ => return Err(mismatch()),
            }
        }
    })
}

#[derive(Default)]
struct Pane<V> {
    values: Vec<V>,
    /// Once flipped: for each entry, what `front` becomes when this pane leaves.
    after: Vec<V>,
}

#[derive(Default)]
struct Lane<V> {
    /// Empty until the first flip.
    front: Vec<V>,
    back: Vec<V>,
    panes: VecDeque<Pane<V>>,
}

struct Fold<M: Monoid> {
    data_type: DataType,
    lanes: Vec<Lane<M::Value>>,
    /// Values held in panes.
    entries: usize,
}

impl<M: Monoid> Fold<M> {
    fn new(data_type: &DataType, lanes: usize) -> Self {
        Self { data_type: data_type.clone(), lanes: (0..lanes).map(|_| Lane::default()).collect(), entries: 0 }
    }

    fn boxed(data_type: &DataType, lanes: usize) -> Box<dyn FoldState> {
        Box::new(Self::new(data_type, lanes))
    }

    fn pop(&mut self, lane: usize) -> Pane<M::Value> {
        let pane = self.lanes[lane].panes.pop_front().unwrap_or_default();
        self.entries -= pane.values.len() + pane.after.len();
        pane
    }
}

impl<M: Monoid> FoldState for Fold<M> {
    fn grow(&mut self, slots: usize) {
        self.lanes.iter_mut().for_each(|lane| lane.back.resize(slots, M::Value::default()));
    }

    fn open_pane(&mut self, lane: usize) {
        self.lanes[lane].panes.push_back(Pane::default());
    }

    fn add(
        &mut self,
        lane: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    ) {
        let Some(Pane { values, .. }) = self.lanes[lane].panes.back_mut() else { return };
        self.entries += entries - values.len();
        values.resize(entries, M::Value::default());
        match column {
            Some(column) if partial => M::merge(values, column, rows, targets),
            _ => M::add(values, column, rows, targets),
        }
    }

    fn enter(&mut self, lane: usize, pane: usize, slots: &[u32]) {
        let Lane { back, panes, .. } = &mut self.lanes[lane];
        for (slot, value) in slots.iter().zip(&panes[pane].values) {
            M::combine(&mut back[*slot as usize], value);
        }
    }

    fn settle(&mut self, lane: usize) {
        self.pop(lane);
    }

    fn flip(&mut self, lane: usize, flipped: &[&[u32]]) {
        if M::SUBTRACTS {
            return;
        }
        let Lane { front, back, panes } = &mut self.lanes[lane];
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

    fn leave(&mut self, lane: usize, slots: &[u32]) {
        let pane = self.pop(lane);
        let Lane { front, back, .. } = &mut self.lanes[lane];
        if M::SUBTRACTS {
            slots.iter().zip(&pane.values).for_each(|(slot, value)| M::remove(&mut back[*slot as usize], value));
        } else {
            slots.iter().zip(pane.after).for_each(|(slot, after)| front[*slot as usize] = after);
        }
    }

    fn overwrite(&mut self, lane: usize, column: &dyn Array, rows: &[u32], slots: &[u32]) {
        let back = &mut self.lanes[lane].back;
        slots.iter().for_each(|slot| back[*slot as usize] = M::Value::default());
        M::merge(back, column, rows, slots);
    }

    fn totals(&self, lane: Option<usize>, slots: &[u32]) -> ArrayRef {
        let lanes = lane.map_or(&self.lanes[..], |lane| &self.lanes[lane..=lane]);
        if let [Lane { front, back, .. }] = lanes
            && front.is_empty()
        {
            return M::to_array(slots.iter().map(|slot| back[*slot as usize].clone()), &self.data_type);
        }
        let total = |slot: &u32| {
            let mut total = M::Value::default();
            let parts = lanes.iter().flat_map(|lane| [&lane.front, &lane.back]);
            parts.filter_map(|part| part.get(*slot as usize)).for_each(|value| M::combine(&mut total, value));
            total
        };
        M::to_array(slots.iter().map(total), &self.data_type)
    }

    fn pane(&self, lane: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef {
        M::to_array(self.lanes[lane].panes[pane].values[entries].iter().cloned(), &self.data_type)
    }

    /// What values hold on the heap is estimated from a sample, so that this costs the same at any size.
    fn memory(&self) -> usize {
        const SAMPLE: usize = 64;
        let values = self.entries + self.lanes.iter().map(|lane| lane.front.len() + lane.back.len()).sum::<usize>();
        let sample = self.lanes.iter().flat_map(|lane| lane.back.iter().step_by(lane.back.len() / SAMPLE + 1));
        let (count, heap) = sample.fold((0, 0), |(count, heap), value| (count + 1, heap + M::heap(value)));
        values * (size_of::<M::Value>() + heap / usize::max(count, 1))
    }
}

/// Exact sums, which take 64 bits each for as long as no sum of their terms could need more.
enum WideningSum {
    /// `magnitude` is the sum of the absolute values of all terms so far.
    Short {
        fold: Fold<ShortSum>,
        magnitude: u128,
    },
    Wide(Fold<Sum<Decimal128Type, true>>),
}

impl WideningSum {
    fn new(data_type: &DataType, lanes: usize) -> Self {
        Self::Short { fold: Fold::new(data_type, lanes), magnitude: 0 }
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
        let mut lanes = Vec::new();
        for Lane { front, back, panes } in std::mem::take(&mut fold.lanes) {
            let panes = panes.into_iter().map(|pane| Pane { values: widen(pane.values), after: widen(pane.after) });
            lanes.push(Lane { front: widen(front), back: widen(back), panes: panes.collect() });
        }
        *self = Self::Wide(Fold { data_type: fold.data_type.clone(), lanes, entries: fold.entries });
    }
}

impl FoldState for WideningSum {
    fn grow(&mut self, slots: usize) {
        self.state_mut().grow(slots);
    }

    fn open_pane(&mut self, lane: usize) {
        self.state_mut().open_pane(lane);
    }

    fn add(
        &mut self,
        lane: usize,
        entries: usize,
        column: Option<&dyn Array>,
        partial: bool,
        rows: &[u32],
        targets: &[u32],
    ) {
        if let Some(column) = column {
            self.make_room(column, rows);
        }
        self.state_mut().add(lane, entries, column, partial, rows, targets);
    }

    fn enter(&mut self, lane: usize, pane: usize, slots: &[u32]) {
        self.state_mut().enter(lane, pane, slots);
    }

    fn settle(&mut self, lane: usize) {
        self.state_mut().settle(lane);
    }

    fn flip(&mut self, lane: usize, panes: &[&[u32]]) {
        self.state_mut().flip(lane, panes);
    }

    fn leave(&mut self, lane: usize, slots: &[u32]) {
        self.state_mut().leave(lane, slots);
    }

    fn overwrite(&mut self, lane: usize, column: &dyn Array, rows: &[u32], slots: &[u32]) {
        self.make_room(column, rows);
        self.state_mut().overwrite(lane, column, rows, slots);
    }

    fn totals(&self, lane: Option<usize>, slots: &[u32]) -> ArrayRef {
        self.state().totals(lane, slots)
    }

    fn pane(&self, lane: usize, pane: usize, entries: std::ops::Range<usize>) -> ArrayRef {
        self.state().pane(lane, pane, entries)
    }

    fn memory(&self) -> usize {
        self.state().memory()
    }
}
