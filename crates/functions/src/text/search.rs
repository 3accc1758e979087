//! Finds plain text in text.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Array, StringViewArray};
use arrow::datatypes::DataType;
use datafusion::common::Result;

use super::{integer_or, text};
use crate::scalar::Parameter::{Integer, Text};
use crate::scalar::{Scalar, ScalarKernel, fit};

pub(crate) static SEARCH: [Scalar; 2] = [
    Scalar {
        names: &["locate"],
        syntax: "locate(part, text [, start])",
        description: "The position of part in text, from 1, or 0 if it is not there. The search begins at start.",
        coerce: |given| fit(given, &[Text, Text, Integer], 1),
        returns: |_| DataType::Int32,
        kernel: ScalarKernel::Linear(locate),
    },
    Scalar {
        names: &["split_index"],
        syntax: "split_index(text, separator, index)",
        description: "The part with that index, from 0, or NULL if there is none.",
        coerce: |given| fit(given, &[Text, Text, Integer], 0),
        returns: |_| DataType::Utf8View,
        kernel: ScalarKernel::Linear(split_index),
    },
];

fn position(part: &str, whole: &str, start: i64) -> Option<usize> {
    let skipped = usize::try_from(start).ok()?.checked_sub(1)?;
    let from = whole.char_indices().map(|(byte, _)| byte).chain([whole.len()]).nth(skipped)?;
    let found = from + whole[from..].find(part)?;
    Some(whole[..found].chars().count() + 1)
}

fn locate(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let located = |row| {
        let found = position(text(&arguments[0], row)?, text(&arguments[1], row)?, integer_or(arguments, 2, row, 1)?);
        Some(found.unwrap_or(0) as i32)
    };
    Ok(Arc::new((0..arguments[0].len()).map(located).collect::<Int32Array>()))
}

fn split_index(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let part = |row| {
        let index = usize::try_from(integer_or(arguments, 2, row, 0)?).ok()?;
        let whole = text(&arguments[0], row)?;
        match text(&arguments[1], row)? {
            "" => (index == 0).then_some(whole),
            separator => whole.split(separator).nth(index),
        }
    };
    Ok(Arc::new((0..arguments[0].len()).map(part).collect::<StringViewArray>()))
}
