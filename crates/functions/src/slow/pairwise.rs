//! The functions that compare every part of one value with every part of another, for one row of two large values.
//!
//! DataFusion's versions take quadratic time and cannot be stopped. These give the same answers, and either take linear
//! time or check for cancellation as they go. Neither value is NULL.

use std::collections::HashSet;

use arrow::array::ArrayRef;
use arrow::row::{RowConverter, SortField};
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue, internal_datafusion_err, internal_err};

use crate::cancel::PeriodicCheck;

fn text(value: &ScalarValue) -> Result<&str> {
    let text = value.try_as_str().flatten();
    text.ok_or_else(|| internal_datafusion_err!("a large argument of a text function must be a text"))
}

fn items(list: &ScalarValue) -> Result<ArrayRef> {
    match list {
        ScalarValue::List(list) => Ok(list.value(0)),
        ScalarValue::LargeList(list) => Ok(list.value(0)),
        ScalarValue::FixedSizeList(list) => Ok(list.value(0)),
        _ => internal_err!("a large argument of a list function must be a list"),
    }
}

pub(super) fn levenshtein(from: &ScalarValue, to: &ScalarValue, options: &ConfigOptions) -> Result<ScalarValue> {
    let to = text(to)?;
    // These are the distances from the part of `from` that has been read to each prefix of `to`.
    let mut distances: Vec<usize> = (1..=to.chars().count()).collect();
    let mut distance = distances.len();
    let mut check = PeriodicCheck::new(options);
    for (position, letter) in text(from)?.chars().enumerate() {
        check.advance(distances.len())?;
        let mut diagonal = position;
        distance = position + 1;
        for (above, other) in distances.iter_mut().zip(to.chars()) {
            let substituted = diagonal + usize::from(letter != other);
            diagonal = *above;
            distance = substituted.min(distance + 1).min(diagonal + 1);
            *above = distance;
        }
    }
    Ok(ScalarValue::Int64(Some(distance as i64)))
}

pub(super) fn ltrim(whole: &ScalarValue, letters: &ScalarValue, _: &ConfigOptions) -> Result<ScalarValue> {
    let letters: HashSet<char> = text(letters)?.chars().collect();
    Ok(text(whole)?.trim_start_matches(|letter| letters.contains(&letter)).into())
}

pub(super) fn rtrim(whole: &ScalarValue, letters: &ScalarValue, _: &ConfigOptions) -> Result<ScalarValue> {
    let letters: HashSet<char> = text(letters)?.chars().collect();
    Ok(text(whole)?.trim_end_matches(|letter| letters.contains(&letter)).into())
}

pub(super) fn btrim(whole: &ScalarValue, letters: &ScalarValue, options: &ConfigOptions) -> Result<ScalarValue> {
    rtrim(&ltrim(whole, letters, options)?, letters, options)
}

pub(super) fn array_has_all(list: &ScalarValue, wanted: &ScalarValue, _: &ConfigOptions) -> Result<ScalarValue> {
    Ok((!memberships(list, wanted)?.contains(&false)).into())
}

pub(super) fn array_has_any(list: &ScalarValue, wanted: &ScalarValue, _: &ConfigOptions) -> Result<ScalarValue> {
    Ok(memberships(list, wanted)?.contains(&true).into())
}

/// For each item of `wanted`, whether `list` has it. As in DataFusion, NULL equals NULL.
fn memberships(list: &ScalarValue, wanted: &ScalarValue) -> Result<Vec<bool>> {
    let list = items(list)?;
    let converter = RowConverter::new(vec![SortField::new(list.data_type().clone())])?;
    let list = converter.convert_columns(&[list])?;
    let members: HashSet<_> = list.iter().collect();
    let wanted = converter.convert_columns(&[items(wanted)?])?;
    Ok(wanted.iter().map(|item| members.contains(&item)).collect())
}
