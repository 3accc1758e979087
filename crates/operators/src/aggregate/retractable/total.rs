//! One fold's value for each key, where rows can leave in any order.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, BinaryArray, Float64Array, Int64Array, NullArray,
    PrimitiveArray, UInt32Array,
};
use arrow::compute::{SortOptions, take};
use arrow::datatypes::{DataType, Decimal128Type, Decimal256Type, Float64Type, Int64Type};
use tidemill_common::Result;
use tidemill_functions::exact::{wide_type, widen};
use tidemill_planner::{Fold, FoldKind};
use tidemill_state::StateContext;

use super::bag::Bag;
use super::exact::ExactSum;
use crate::invariant::broken;
use crate::rows::Packer;

enum TotalValues {
    Counts(Vec<i64>),
    Sums(Sums<Decimal128Type>),
    LongSums(Sums<Decimal256Type>),
    Floats(Vec<ExactSum>),
    /// A `min` or `max` is read from the ordered values in [`Total::bag`].
    Extreme {
        is_max: bool,
    },
}

/// Sums of integers or decimals, in a type that is too wide to wrap.
struct Sums<T: ArrowPrimitiveType> {
    wide: DataType,
    sums: Vec<T::Native>,
}

impl<T: ArrowPrimitiveType> Sums<T> {
    fn new(wide: DataType) -> Self {
        Self { wide, sums: Vec::new() }
    }

    /// `rows` has each row of `column` with its slot.
    fn add(&mut self, column: &dyn Array, rows: impl Iterator<Item = (usize, usize)>, sign: i64) -> Result<()> {
        let column = widen(column, &self.wide)?;
        let terms = column.as_primitive::<T>().values();
        for (row, slot) in rows {
            let sum = self.sums[slot];
            self.sums[slot] = if sign > 0 { sum.add_wrapping(terms[row]) } else { sum.sub_wrapping(terms[row]) };
        }
        Ok(())
    }

    fn get(&self, slots: impl Iterator<Item = usize>) -> ArrayRef {
        let sums = PrimitiveArray::<T>::from_iter_values(slots.map(|slot| self.sums[slot]));
        Arc::new(sums.with_data_type(self.wide.clone()))
    }

    fn overwrite(&mut self, stored: &dyn Array, rows: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let stored = widen(stored, &self.wide)?;
        rows.for_each(|(row, slot)| self.sums[slot] = stored.as_primitive::<T>().value(row));
        Ok(())
    }
}

pub(super) struct Total {
    fold: Fold,
    values: TotalValues,
    pub bag: Option<Bag>,
    /// For an extreme of rows that never leave, where only the best value matters: packs that one first.
    best_first: Option<Packer>,
}

impl Total {
    /// `input` is the type of the column that it reads.
    pub fn new(
        context: &Arc<StateContext>,
        keys: &[DataType],
        fold: &Fold,
        input: Option<&DataType>,
        append_only: bool,
    ) -> Result<Self> {
        let values = match (fold.kind, wide_type(&fold.data_type)) {
            (FoldKind::Min | FoldKind::Max, _) => TotalValues::Extreme { is_max: fold.kind == FoldKind::Max },
            (FoldKind::Count, _) => TotalValues::Counts(Vec::new()),
            (FoldKind::Sum, Some(wide @ DataType::Decimal128(..))) => TotalValues::Sums(Sums::new(wide)),
            (FoldKind::Sum, Some(wide)) => TotalValues::LongSums(Sums::new(wide)),
            (FoldKind::Sum, None) => TotalValues::Floats(Vec::new()),
        };
        let is_ordered = matches!(values, TotalValues::Extreme { .. });
        let bag = match input {
            Some(input) if is_ordered || fold.distinct => Some(Bag::new(context, keys, input, is_ordered)?),
            _ => None,
        };
        let order = [SortOptions { descending: fold.kind == FoldKind::Max, nulls_first: false }];
        let best_first = match input {
            Some(input) if is_ordered && append_only => Some(Packer::sorted(vec![input.clone()], &order)?),
            _ => None,
        };
        Ok(Self { fold: fold.clone(), values, bag, best_first })
    }

    pub fn counts(&self) -> &[i64] {
        if let TotalValues::Counts(counts) = &self.values { counts } else { &[] }
    }

    pub fn grow(&mut self, slots: usize) {
        match &mut self.values {
            TotalValues::Counts(values) => values.resize(slots, 0),
            TotalValues::Sums(values) => values.sums.resize(slots, 0),
            TotalValues::LongSums(values) => values.sums.resize(slots, Default::default()),
            TotalValues::Floats(values) => values.resize(slots, ExactSum::default()),
            TotalValues::Extreme { .. } => {}
        }
    }

    /// Frees the values of all slots. The bag must have been flushed.
    pub fn clear_cache(&mut self) -> Result<()> {
        match &mut self.values {
            TotalValues::Counts(values) => *values = Vec::new(),
            TotalValues::Sums(values) => values.sums = Vec::new(),
            TotalValues::LongSums(values) => values.sums = Vec::new(),
            TotalValues::Floats(values) => *values = Vec::new(),
            TotalValues::Extreme { .. } => {}
        }
        self.bag.as_mut().map_or(Ok(()), Bag::clear_cache)
    }

    /// Adds the rows of a batch to the keys `slots`, or with a `sign` of -1 takes them out.
    pub fn add(&mut self, slots: &[u32], columns: &[ArrayRef], sign: i64) -> Result<()> {
        let column = self.fold.column.map(|column| &columns[column]);
        if let (Some(packer), Some(bag), Some(column)) = (&self.best_first, &mut self.bag, column) {
            let best = UInt32Array::from(packer.pack(std::slice::from_ref(column))?.leading(slots, 1));
            let slots: Vec<u32> = best.values().iter().map(|row| slots[*row as usize]).collect();
            return bag.add(&slots, &take(column, &best, None)?, sign).map(drop);
        }
        let rows: Vec<u32> = match (&mut self.bag, column, column.and_then(|column| column.logical_nulls())) {
            (Some(bag), Some(column), _) => bag.add(slots, column, sign)?,
            (_, _, Some(nulls)) => nulls.inner().set_indices_u32().collect(),
            _ => (0..slots.len() as u32).collect(),
        };
        let rows = rows.into_iter().map(|row| (row as usize, slots[row as usize] as usize));
        let terms = if self.fold.kind == FoldKind::Sum { column } else { None };
        match (&mut self.values, terms) {
            (TotalValues::Counts(counts), None) => rows.for_each(|(_, slot)| counts[slot] += sign),
            (TotalValues::Sums(sums), Some(column)) => sums.add(column, rows, sign)?,
            (TotalValues::LongSums(sums), Some(column)) => sums.add(column, rows, sign)?,
            (TotalValues::Floats(sums), Some(column)) => {
                let terms = column.as_primitive::<Float64Type>().values();
                rows.for_each(|(row, slot)| sums[slot].add(terms[row], sign));
            }
            _ => {}
        }
        Ok(())
    }

    pub fn keep_extremes(&mut self, slots: &[u32]) {
        if let (TotalValues::Extreme { is_max }, Some(bag), Some(_)) = (&self.values, &mut self.bag, &self.best_first) {
            bag.keep_extremes(slots, *is_max);
        }
    }

    pub fn get(&self, slots: &[u32]) -> Result<ArrayRef> {
        let each = slots.iter().map(|slot| *slot as usize);
        match (&self.values, &self.bag) {
            (TotalValues::Counts(values), _) => {
                Ok(Arc::new(Int64Array::from_iter_values(each.map(|slot| values[slot]))))
            }
            (TotalValues::Sums(sums), _) => Ok(sums.get(each)),
            (TotalValues::LongSums(sums), _) => Ok(sums.get(each)),
            (TotalValues::Floats(values), _) => {
                Ok(Arc::new(Float64Array::from_iter_values(each.map(|slot| values[slot].value()))))
            }
            (TotalValues::Extreme { is_max }, bag) => bag
                .as_ref()
                .ok_or_else(|| broken("a retractable min or max keeps its values"))?
                .extremes(slots, *is_max),
        }
    }

    pub fn stored(&self, slots: &[u32]) -> Result<ArrayRef> {
        match &self.values {
            TotalValues::Floats(values) => {
                Ok(Arc::new(BinaryArray::from_iter_values(slots.iter().map(|slot| values[*slot as usize].to_bytes()))))
            }
            TotalValues::Extreme { .. } => Ok(Arc::new(NullArray::new(slots.len()))),
            _ => self.get(slots),
        }
    }

    pub fn overwrite(&mut self, slots: &[u32], stored: &ArrayRef) -> Result<()> {
        let rows = slots.iter().map(|slot| *slot as usize).enumerate();
        match &mut self.values {
            TotalValues::Counts(values) => {
                let stored = stored
                    .as_primitive_opt::<Int64Type>()
                    .ok_or_else(|| broken("a saved count is a 64-bit integer"))?;
                rows.for_each(|(row, slot)| values[slot] = stored.value(row));
            }
            TotalValues::Sums(sums) => sums.overwrite(stored, rows)?,
            TotalValues::LongSums(sums) => sums.overwrite(stored, rows)?,
            TotalValues::Floats(values) => {
                let stored =
                    stored.as_binary_opt::<i32>().ok_or_else(|| broken("a saved float sum is a binary value"))?;
                rows.for_each(|(row, slot)| values[slot] = ExactSum::from_bytes(stored.value(row)));
            }
            TotalValues::Extreme { .. } => {}
        }
        Ok(())
    }

    pub fn memory(&self) -> usize {
        let values = match &self.values {
            TotalValues::Counts(values) => size_of_val(&**values),
            TotalValues::Sums(values) => size_of_val(&*values.sums),
            TotalValues::LongSums(values) => size_of_val(&*values.sums),
            // Most sums have two bins.
            TotalValues::Floats(values) => size_of_val(&**values) + values.len() * 2 * size_of::<(u8, i128)>(),
            TotalValues::Extreme { .. } => 0,
        };
        values + self.bag.as_ref().map_or(0, Bag::memory)
    }
}
