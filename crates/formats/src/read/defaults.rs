//! Values that a source knows for all the records of one input, such as a file's name. A record's own
//! value comes first, so a default only ever takes the place of a NULL.

use arrow::array::{Array, ArrayRef, Scalar, UInt32Array};
use arrow::compute::kernels::zip::zip;
use arrow::compute::{is_null, take};
use tidemill_common::Result;

use super::decoded::{Reason, RowFailure};

/// A value that a source has for all the records of one input.
#[derive(Clone)]
pub struct SourceValue {
    /// `None` is NULL. An error says why there is no text, to follow "it is".
    pub text: Result<Option<String>, &'static str>,
    pub origin: String,
}

/// By column, an array of one value in the column's type, or why the source's value does not fit.
#[derive(Clone, Debug, Default)]
pub(super) struct Defaults(Vec<(usize, Result<ArrayRef, Reason>)>);

impl Defaults {
    pub fn insert(&mut self, column: usize, value: Result<ArrayRef, Reason>) {
        self.0.push((column, value));
    }

    /// The columns, of `count` in all, that have no default. Fields that go by position fill these.
    pub fn others(&self, count: usize) -> Vec<usize> {
        (0..count).filter(|column| self.0.iter().all(|(known, _)| known != column)).collect()
    }

    /// `array` with the default for its NULLs. If that does not fit, the rows that need it fail.
    pub fn fill(&self, column: usize, array: ArrayRef, failures: &mut Vec<RowFailure>) -> Result<ArrayRef> {
        let Some((_, default)) = self.0.iter().find(|(known, _)| *known == column) else { return Ok(array) };
        match default {
            _ if array.null_count() == 0 => Ok(array),
            Ok(value) if array.null_count() == array.len() => {
                Ok(take(value, &UInt32Array::from_value(0, array.len()), None)?)
            }
            Ok(value) => Ok(zip(&is_null(&array)?, &Scalar::new(value.clone()), &array)?),
            Err(why) => {
                failures.extend((0..array.len()).filter(|row| array.is_null(*row)).map(|row| (row, why.clone())));
                Ok(array)
            }
        }
    }
}
