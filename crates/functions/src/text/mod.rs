//! Functions of text. Positions count characters, and regular expressions are those of the `regex` crate.

pub(crate) mod format_string;
pub(crate) mod json;
pub(crate) mod patterns;
pub(crate) mod search;
pub(crate) mod similar;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::Int64Type;

fn text(column: &ArrayRef, row: usize) -> Option<&str> {
    column.is_valid(row).then(|| column.as_string_view().value(row))
}

/// The value of the integer argument at `position`, or `default` if the call leaves it out.
fn integer_or(arguments: &[ArrayRef], position: usize, row: usize, default: i64) -> Option<i64> {
    match arguments.get(position) {
        Some(column) => column.is_valid(row).then(|| column.as_primitive::<Int64Type>().value(row)),
        None => Some(default),
    }
}
