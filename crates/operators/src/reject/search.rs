//! The rows of a batch on which one expression fails.
//!
//! Halving finds any of them. Casts, arithmetic and times in a format, which cause most failures, first name their
//! suspects in one pass over a column. A suspect counts only if it then fails alone.

use arrow::array::RecordBatch;
use datafusion::physical_expr::PhysicalExprRef;
use tidemill_common::{Error, Result, bisect};

use super::is_row_fault;
use super::suspects::suspects;
use super::text::expression_text;

/// Rows by their place in the batch, in order. Each error names the part of the expression that failed.
pub(crate) type Failing = Vec<(usize, Error)>;

fn fault(expr: &PhysicalExprRef, batch: &RecordBatch) -> Result<Option<Error>> {
    match expr.evaluate(batch).map_err(Error::from) {
        Ok(_) => Ok(None),
        Err(error) if is_row_fault(&error) => Ok(Some(error)),
        Err(error) => Err(error),
    }
}

/// The innermost part of `expr` that fails on `batch` with `error`.
fn culprit<'a>(expr: &'a PhysicalExprRef, batch: &RecordBatch, error: &Error) -> &'a PhysicalExprRef {
    for child in expr.children() {
        let is_leaf = child.children().is_empty();
        if !is_leaf && fault(child, batch).ok().flatten().is_some_and(|own| own.message == error.message) {
            return culprit(child, batch, error);
        }
    }
    expr
}

fn in_expression(error: Error, text: &str) -> Error {
    Error { message: [&error.message, ", in ", text].concat(), place: None, ..error }
}

/// `error`, with which `expr` fails on the one row of `row`, naming the part that fails.
pub(crate) fn in_culprit(expr: &PhysicalExprRef, row: &RecordBatch, error: Error, names: &[String]) -> Error {
    let text = expression_text(culprit(expr, row, &error), names);
    in_expression(error, &text)
}

/// Up to `most` of the rows on which `expr` fails, after it failed on `batch` with `error`. There may be more,
/// and there are none if no row fails alone. `names` are those of the batch's columns.
pub(crate) fn failing_rows(
    expr: &PhysicalExprRef,
    batch: &RecordBatch,
    error: &Error,
    names: &[String],
    most: usize,
) -> Result<Failing> {
    let part = culprit(expr, batch, error);
    if let Some(suspects) = suspects(part, batch, error) {
        let text = expression_text(part, names);
        let mut failing = Failing::new();
        for row in suspects.values().set_indices() {
            if let Some(error) = fault(expr, &batch.slice(row, 1))? {
                failing.push((row, in_expression(error, &text)));
            }
            if failing.len() == most {
                break;
            }
        }
        if !failing.is_empty() {
            return Ok(failing);
        }
    }
    // Errors are reworded only for single rows, since that takes longer than most expressions do.
    let found = bisect::failing_rows::<_, Error>(batch.num_rows(), most, &mut |rows| {
        Ok(expr.evaluate(&batch.slice(rows.start, rows.len())).err())
    })?;
    let mut failing = Failing::new();
    for (row, error) in found {
        let error = Error::from(error);
        if !is_row_fault(&error) {
            return Err(error);
        }
        failing.push((row, in_culprit(expr, &batch.slice(row, 1), error, names)));
    }
    Ok(failing)
}
