//! Gives the terms of a float sum an order that a replay finds again.
//!
//! A parallel step gives its rows in any order, and a float sum rounds differently in each. A replay would then delete
//! a total that was never published. Rows that are sorted by their terms add up the same, however they came.

use std::sync::Arc;

use arrow::compute::{SortColumn, concat_batches, lexsort_to_indices, take_record_batch};
use arrow::datatypes::SchemaRef;
use tidemill_common::Result;
use tidemill_planner::{Aggregation, FoldKind};
use tidemill_storage::Chunk;

use crate::Rows;
use crate::columns::{BATCH_ROWS, load};

/// The input columns to sort by. There are none if the order of the rows lasts, or does not matter.
pub(super) fn float_terms(spec: &Aggregation) -> Vec<usize> {
    let mut columns = Vec::new();
    for fold in &spec.folds {
        if spec.is_unordered && fold.kind == FoldKind::Sum && fold.data_type.is_floating() {
            columns.extend(fold.column);
        }
    }
    columns
}

pub(super) fn sorted(rows: Rows, schema: &SchemaRef, columns: &[usize]) -> Result<Rows> {
    if columns.is_empty() {
        return Ok(rows);
    }
    let whole = concat_batches(schema, &load(&rows, schema)?)?;
    let key = |column: &usize| SortColumn { values: Arc::clone(whole.column(*column)), options: None };
    let order = lexsort_to_indices(&columns.iter().map(key).collect::<Vec<_>>(), None)?;
    let mut sorted = Vec::new();
    for first in (0..order.len()).step_by(BATCH_ROWS) {
        let part = order.slice(first, BATCH_ROWS.min(order.len() - first));
        sorted.push(Chunk::passing(take_record_batch(&whole, &part)?));
    }
    Ok(sorted)
}
