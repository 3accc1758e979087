//! The values that folds keep, and how two of them combine. The default value is the identity.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, PrimitiveArray, StringViewArray};
use arrow::datatypes::{DataType, Decimal128Type, Int64Type};

/// An associative way to combine values, so that a window's value can be built from those of its panes.
pub(super) trait Monoid: Send + 'static {
    type Value: Clone + Default + Send + Sync;

    /// Whether `remove` undoes `combine` exactly.
    const SUBTRACTS: bool;

    fn combine(into: &mut Self::Value, other: &Self::Value);

    fn remove(_from: &mut Self::Value, _other: &Self::Value) {}

    /// Combines `column[rows[i]]` into `values[targets[i]]`, for a column that `to_array` could make.
    fn merge(values: &mut [Self::Value], column: &dyn Array, rows: &[u32], targets: &[u32]);

    /// The same for a column of input; `None` stands for a column with no NULL.
    fn add(values: &mut [Self::Value], column: Option<&dyn Array>, rows: &[u32], targets: &[u32]) {
        if let Some(column) = column {
            Self::merge(values, column, rows, targets);
        }
    }

    fn to_array(values: impl Iterator<Item = Self::Value>, data_type: &DataType) -> ArrayRef;

    /// Memory that the value holds outside itself.
    fn heap(_value: &Self::Value) -> usize {
        0
    }
}

/// Calls `visit` with each row of `column` that is not NULL, and its target.
#[inline]
fn each_valid(column: &dyn Array, rows: &[u32], targets: &[u32], mut visit: impl FnMut(usize, usize)) {
    let pairs = rows.iter().zip(targets).map(|(row, target)| (*row as usize, *target as usize));
    match column.logical_nulls() {
        Some(nulls) => pairs.filter(|(row, _)| nulls.is_valid(*row)).for_each(|(row, target)| visit(row, target)),
        None => pairs.for_each(|(row, target)| visit(row, target)),
    }
}

/// Integers and decimals come in a type that is too wide to wrap, so subtracting them is exact. Floats never subtract.
pub(super) struct Sum<T, const EXACT: bool>(PhantomData<fn() -> T>);

impl<T: ArrowPrimitiveType, const EXACT: bool> Monoid for Sum<T, EXACT> {
    type Value = T::Native;
    const SUBTRACTS: bool = EXACT;

    fn combine(into: &mut T::Native, other: &T::Native) {
        *into = into.add_wrapping(*other);
    }

    fn remove(from: &mut T::Native, other: &T::Native) {
        *from = from.sub_wrapping(*other);
    }

    fn merge(values: &mut [T::Native], column: &dyn Array, rows: &[u32], targets: &[u32]) {
        let numbers = column.as_primitive::<T>().values();
        each_valid(column, rows, targets, |row, target| Self::combine(&mut values[target], &numbers[row]));
    }

    fn to_array(values: impl Iterator<Item = T::Native>, data_type: &DataType) -> ArrayRef {
        Arc::new(PrimitiveArray::<T>::from_iter_values(values).with_data_type(data_type.clone()))
    }
}

/// A sum of 128-bit terms that is kept in 64 bits. Its user makes sure that they are enough.
pub(super) struct ShortSum;

impl Monoid for ShortSum {
    type Value = i64;
    const SUBTRACTS: bool = true;

    fn combine(into: &mut i64, other: &i64) {
        *into += other;
    }

    fn remove(from: &mut i64, other: &i64) {
        *from -= other;
    }

    fn merge(values: &mut [i64], column: &dyn Array, rows: &[u32], targets: &[u32]) {
        let terms = column.as_primitive::<Decimal128Type>().values();
        each_valid(column, rows, targets, |row, target| values[target] += terms[row] as i64);
    }

    fn to_array(values: impl Iterator<Item = i64>, data_type: &DataType) -> ArrayRef {
        Sum::<Decimal128Type, true>::to_array(values.map(i128::from), data_type)
    }
}

pub(super) struct Count;

type CountSum = Sum<Int64Type, true>;

impl Monoid for Count {
    type Value = i64;
    const SUBTRACTS: bool = true;

    fn combine(into: &mut i64, other: &i64) {
        *into += other;
    }

    fn remove(from: &mut i64, other: &i64) {
        *from -= other;
    }

    fn merge(values: &mut [i64], column: &dyn Array, rows: &[u32], targets: &[u32]) {
        CountSum::merge(values, column, rows, targets);
    }

    fn add(values: &mut [i64], column: Option<&dyn Array>, rows: &[u32], targets: &[u32]) {
        match column {
            Some(column) => each_valid(column, rows, targets, |_, target| values[target] += 1),
            None => targets.iter().for_each(|target| values[*target as usize] += 1),
        }
    }

    fn to_array(values: impl Iterator<Item = i64>, data_type: &DataType) -> ArrayRef {
        CountSum::to_array(values, data_type)
    }
}

fn beats<const MAX: bool>(order: Ordering) -> bool {
    order == if MAX { Ordering::Greater } else { Ordering::Less }
}

/// `min` or `max` of numbers and times. NaN is above every number.
pub(super) struct Extreme<T, const MAX: bool>(PhantomData<fn() -> T>);

impl<T: ArrowPrimitiveType, const MAX: bool> Monoid for Extreme<T, MAX> {
    type Value = Option<T::Native>;
    const SUBTRACTS: bool = false;

    fn combine(into: &mut Self::Value, other: &Self::Value) {
        if other.is_some_and(|other| into.is_none_or(|best| beats::<MAX>(other.compare(best)))) {
            *into = *other;
        }
    }

    fn merge(values: &mut [Self::Value], column: &dyn Array, rows: &[u32], targets: &[u32]) {
        let numbers = column.as_primitive::<T>().values();
        each_valid(column, rows, targets, |row, target| Self::combine(&mut values[target], &Some(numbers[row])));
    }

    fn to_array(values: impl Iterator<Item = Self::Value>, data_type: &DataType) -> ArrayRef {
        Arc::new(values.collect::<PrimitiveArray<T>>().with_data_type(data_type.clone()))
    }
}

/// `min` or `max` of strings.
pub(super) struct TextExtreme<const MAX: bool>;

impl<const MAX: bool> TextExtreme<MAX> {
    fn loses(best: &Option<Arc<str>>, to: &str) -> bool {
        best.as_deref().is_none_or(|best| beats::<MAX>(to.cmp(best)))
    }
}

impl<const MAX: bool> Monoid for TextExtreme<MAX> {
    type Value = Option<Arc<str>>;
    const SUBTRACTS: bool = false;

    fn combine(into: &mut Self::Value, other: &Self::Value) {
        if other.as_deref().is_some_and(|other| Self::loses(into, other)) {
            into.clone_from(other);
        }
    }

    fn merge(values: &mut [Self::Value], column: &dyn Array, rows: &[u32], targets: &[u32]) {
        let strings = column.as_string_view();
        each_valid(column, rows, targets, |row, target| {
            if Self::loses(&values[target], strings.value(row)) {
                values[target] = Some(strings.value(row).into());
            }
        });
    }

    fn to_array(values: impl Iterator<Item = Self::Value>, _: &DataType) -> ArrayRef {
        Arc::new(values.collect::<StringViewArray>())
    }

    fn heap(value: &Self::Value) -> usize {
        value.as_ref().map_or(0, |text| text.len() + 2 * size_of::<usize>())
    }
}
