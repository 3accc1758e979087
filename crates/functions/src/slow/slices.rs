//! Evaluates a slow function on a few rows at a time, and checks for cancellation in between.
//!
//! The work of each row is estimated from the sizes of its arguments, in bytes or items compared. A batch with little
//! work in all is evaluated whole. A constant argument stays a constant in every slice, so the function takes the same
//! path as it would for the whole batch.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{cast, concat, take};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::logical_expr::ColumnarValue;

use crate::cancel::check_cancelled;

/// The work of one slice, which takes about a tenth of a second at worst.
pub(super) const SLICE_WORK: u64 = 1 << 26;
/// Estimates are of the worst case, and each slice compiles its patterns again. So slices grow while they are this
/// quick.
const QUICK_SLICE: Duration = Duration::from_millis(25);
const MOST_SLICE_WORK: u64 = 64 * SLICE_WORK;

/// Compiling a regular expression can take milliseconds, however short it is.
const REGEX_COMPILE_WORK: u64 = 1 << 22;
const LIKE_COMPILE_WORK_PER_BYTE: u64 = 1 << 10;
/// A long pattern is usually a list of words, which is no slower to match than a short one.
const MOST_WORK_PER_BYTE: u64 = 256;

/// Evaluates the function on arguments that have the given number of rows.
pub(super) type SliceFunction<'a> = &'a dyn Fn(Vec<ColumnarValue>, usize) -> Result<ColumnarValue>;

/// The bytes of each text or the items of each list. It is zero for NULL, and for a value of any other type.
pub(crate) fn sizes(argument: &ColumnarValue, rows: usize) -> Result<Vec<u64>> {
    let values = match argument {
        ColumnarValue::Array(values) => values,
        ColumnarValue::Scalar(value) => {
            let size = match value.try_as_str() {
                Some(text) => text.map_or(0, str::len) as u64,
                None => sizes(&ColumnarValue::Array(value.to_array()?), 1)?[0],
            };
            return Ok(vec![size; rows]);
        }
    };
    let mut sizes: Vec<u64> = match values.data_type() {
        DataType::Utf8View => values.as_string_view().lengths().map(u64::from).collect(),
        DataType::Utf8 => values.as_string::<i32>().offsets().lengths().map(|size| size as u64).collect(),
        DataType::LargeUtf8 => values.as_string::<i64>().offsets().lengths().map(|size| size as u64).collect(),
        DataType::List(_) => values.as_list::<i32>().offsets().lengths().map(|size| size as u64).collect(),
        DataType::LargeList(_) => values.as_list::<i64>().offsets().lengths().map(|size| size as u64).collect(),
        DataType::FixedSizeList(_, size) => vec![*size as u64; values.len()],
        _ => vec![0; values.len()],
    };
    if let Some(nulls) = values.nulls() {
        for (size, is_valid) in sizes.iter_mut().zip(nulls) {
            *size *= u64::from(is_valid);
        }
    }
    Ok(sizes)
}

/// How many values a function computes: one if all its arguments are constants.
pub(crate) fn rows_to_compute(arguments: &[ColumnarValue], rows: usize) -> usize {
    if arguments.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_))) { 1 } else { rows }
}

/// Evaluates `rows` rows, of which `work` has the estimates. A row with more than [`SLICE_WORK`] is a slice by itself.
pub(super) fn in_slices(
    arguments: Vec<ColumnarValue>,
    rows: usize,
    work: &[u64],
    options: &ConfigOptions,
    function: SliceFunction<'_>,
) -> Result<ColumnarValue> {
    if work.len() <= 1 || work.iter().copied().fold(0, u64::saturating_add) <= SLICE_WORK {
        return function(arguments, rows);
    }
    let mut results = Vec::new();
    let mut budget = SLICE_WORK;
    let mut start = 0;
    while start < work.len() {
        check_cancelled(options)?;
        let length = slice_length(&work[start..], budget);
        let sliced = arguments.iter().map(|argument| match argument {
            ColumnarValue::Array(values) => ColumnarValue::Array(values.slice(start, length)),
            constant => constant.clone(),
        });
        let started = Instant::now();
        results.push(function(sliced.collect(), length)?.into_array(length)?);
        budget = if started.elapsed() < QUICK_SLICE { MOST_SLICE_WORK.min(budget * 4) } else { SLICE_WORK };
        start += length;
    }
    let results: Vec<&dyn Array> = results.iter().map(AsRef::as_ref).collect();
    Ok(ColumnarValue::Array(concat(&results)?))
}

/// How many of the first rows make the next slice.
fn slice_length(work: &[u64], budget: u64) -> usize {
    let mut total = 0;
    for (row, work) in work.iter().enumerate() {
        if *work > SLICE_WORK || total + work > budget {
            return row.max(1);
        }
        total += work;
    }
    work.len()
}

/// The language of a pattern.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PatternSyntax {
    Like,
    Regex,
}

/// Evaluates `function`, whose first two arguments are a text and a pattern, so that it can be cancelled between rows.
pub fn match_in_slices(
    syntax: PatternSyntax,
    arguments: Vec<ColumnarValue>,
    rows: usize,
    options: &ConfigOptions,
    function: SliceFunction<'_>,
) -> Result<ColumnarValue> {
    let [texts, patterns, ..] = arguments.as_slice() else { return function(arguments, rows) };
    if rows_to_compute(&arguments, rows) <= 1 {
        return function(arguments, rows);
    }
    let pattern_sizes = sizes(patterns, rows)?;
    let mut work = sizes(texts, rows)?;
    for (work, pattern_size) in work.iter_mut().zip(&pattern_sizes) {
        // A search for every match can scan the rest of the text once for each.
        *work = work.saturating_mul(MOST_WORK_PER_BYTE.min(*pattern_size) + *work / 64);
    }
    match (syntax, patterns) {
        (PatternSyntax::Like, ColumnarValue::Array(_)) => {
            for (work, pattern_size) in work.iter_mut().zip(&pattern_sizes) {
                *work = work.saturating_add(pattern_size * LIKE_COMPILE_WORK_PER_BYTE);
            }
        }
        (PatternSyntax::Regex, ColumnarValue::Array(patterns)) => {
            let groups = rows_by_pattern(patterns)?;
            if groups.len() as u64 * REGEX_COMPILE_WORK > SLICE_WORK {
                return in_pattern_order(arguments, &groups, &work, options, function);
            }
        }
        (_, ColumnarValue::Scalar(_)) => {}
    }
    in_slices(arguments, rows, &work, options, function)
}

/// The rows of each distinct pattern, in the order in which the patterns first occur.
fn rows_by_pattern(patterns: &ArrayRef) -> Result<Vec<Vec<u32>>> {
    let patterns = cast(patterns, &DataType::Utf8View)?;
    let mut positions = HashMap::new();
    let mut groups: Vec<Vec<u32>> = Vec::new();
    for (row, pattern) in patterns.as_string_view().iter().enumerate() {
        let position = *positions.entry(pattern).or_insert(groups.len());
        if position == groups.len() {
            groups.push(Vec::new());
        }
        groups[position].push(row as u32);
    }
    Ok(groups)
}

/// A call compiles each of its patterns once. Keeping a pattern's rows together spares compiling it in every slice.
fn in_pattern_order(
    arguments: Vec<ColumnarValue>,
    groups: &[Vec<u32>],
    work: &[u64],
    options: &ConfigOptions,
    function: SliceFunction<'_>,
) -> Result<ColumnarValue> {
    let rows = work.len();
    let mut sorted_work = Vec::with_capacity(rows);
    let mut sorted_positions = vec![0; rows];
    for group in groups {
        for (index, row) in group.iter().enumerate() {
            sorted_positions[*row as usize] = sorted_work.len() as u32;
            let compile_work = if index == 0 { REGEX_COMPILE_WORK } else { 0 };
            sorted_work.push(work[*row as usize].saturating_add(compile_work));
        }
    }
    let order = UInt32Array::from(groups.concat());
    let mut sorted = arguments;
    for argument in &mut sorted {
        if let ColumnarValue::Array(values) = argument {
            *values = take(values, &order, None)?;
        }
    }
    let results = in_slices(sorted, rows, &sorted_work, options, function)?.into_array(rows)?;
    Ok(ColumnarValue::Array(take(&results, &UInt32Array::from(sorted_positions), None)?))
}
