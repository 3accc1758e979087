//! `CHANGES`: the multiset difference of two evaluations, with removals before inserts.

use std::sync::Arc;

use arrow::array::{RecordBatch, StringViewArray};
use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Result};
use tidemill_storage::Chunk;

use crate::columns::{batch_of, keep, load, nullable};
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::{Compute, Delta, Rows};

/// The rows of `delta` with their `_op`. `schema` is that of the rows without it.
pub(crate) fn labelled(delta: Delta, schema: &SchemaRef, cancels: bool, compute: &Compute) -> Result<Delta> {
    let label_part = |op: &str, chunks: &[Chunk]| -> Result<Rows> {
        let most = chunks.iter().map(Chunk::rows).max().unwrap_or(0);
        let ops = StringViewArray::from_iter_values(std::iter::repeat_n(op, most));
        let with_op = |batch: RecordBatch| {
            let op = Arc::new(ops.slice(0, batch.num_rows())) as _;
            batch_of(batch.columns().iter().cloned().chain([op]).collect(), batch.num_rows()).map(Chunk::passing)
        };
        load(chunks, schema)?.into_iter().map(with_op).collect()
    };
    let label = |op: &str, rows: Rows| compute.convert_rows(&rows, |part| label_part(op, part));
    if cancels && !delta.inserted.is_empty() && delta.rows() > Chunk::total_rows(&delta.inserted) {
        compute.check_room("the rows that CHANGES compares", delta.bytes())?;
    }
    let Delta { deleted, expired, inserted } = if cancels { delta.cancel(schema)? } else { delta };
    Ok(Delta {
        deleted: label("delete", deleted)?,
        expired: label("expire", expired)?,
        inserted: label("insert", inserted)?,
    })
}

/// Finds the changes of a recomputed relation, by comparing all its rows with those of the previous evaluation.
pub(crate) struct Compare {
    input: SchemaRef,
    /// Whether its rows are the changes with their `_op`, or those of its input.
    labels: bool,
    previous: Rows,
    difference: Delta,
    compute: Compute,
}

impl Compare {
    /// Gives its input a changelog.
    pub fn new(setup: NodeSetup<'_>) -> Self {
        let input = nullable(&setup.input(0).schema);
        Self {
            input,
            labels: false,
            previous: Vec::new(),
            difference: Delta::default(),
            compute: setup.compute.clone(),
        }
    }

    /// Computes `CHANGES` of its input.
    pub fn labelling(setup: NodeSetup<'_>) -> Self {
        Self { labels: true, ..Self::new(setup) }
    }
}

impl Operator for Compare {
    fn accept(&mut self, _: usize, _: BatchTime, rows: Delta) -> Result<()> {
        let inserted = keep(&rows.inserted)?;
        let deleted = std::mem::replace(&mut self.previous, inserted.clone());
        self.difference = Delta::new(deleted, inserted).cancel(&self.input)?;
        Ok(())
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        Ok(if self.labels { Delta::default() } else { std::mem::take(&mut self.difference) })
    }

    fn rows(&mut self) -> Result<Rows> {
        self.rows_by_side().map(Delta::concat)
    }

    fn rows_by_side(&mut self) -> Result<Delta> {
        if self.labels {
            labelled(self.difference.clone(), &self.input, false, &self.compute)
        } else {
            Ok(Delta::inserting(self.previous.clone()))
        }
    }

    fn size(&self) -> StateSize {
        StateSize {
            keys: Chunk::total_rows(&self.previous),
            spillable: Chunk::total_bytes(&self.previous),
            ..StateSize::default()
        }
    }
}

impl Persistent for Compare {
    type State = Rows;

    fn save(&mut self) -> Result<Rows> {
        Ok(self.previous.clone())
    }

    fn restore(&mut self, previous: &Rows) -> Result<()> {
        self.previous.clone_from(previous);
        Ok(())
    }
}
