//! `CHANGES`: the multiset difference of two evaluations, with removals before inserts.

use std::sync::Arc;

use arrow::array::StringViewArray;
use arrow::datatypes::SchemaRef;
use tidemill_plan::Result;
use tidemill_store::Chunk;

use crate::columns::{batch_of, keep, load};
use crate::operator::{Operator, Saved, Size, Step, mismatch};
use crate::{Delta, Rows};

/// The rows of `delta` with their `_op`. `schema` is that of the rows without it.
pub(crate) fn label(delta: &Delta, schema: &SchemaRef) -> Result<Rows> {
    let mut rows = Vec::new();
    for (op, chunks) in ["delete", "expire", "insert"].into_iter().zip(delta.sides()) {
        let most = chunks.iter().map(Chunk::rows).max().unwrap_or(0);
        let ops = StringViewArray::from_iter_values(std::iter::repeat_n(op, most));
        for batch in load(chunks, schema)? {
            let columns =
                batch.columns().iter().cloned().chain([Arc::new(ops.slice(0, batch.num_rows())) as _]).collect();
            rows.push(Chunk::passing(batch_of(columns, batch.num_rows())?));
        }
    }
    Ok(rows)
}

/// Finds changes by the law: it compares all the rows with those of the previous evaluation.
pub(crate) struct Compare {
    input: SchemaRef,
    /// Whether its rows are the changes with their `_op`, or those of its input.
    labels: bool,
    previous: Rows,
    difference: Delta,
}

impl Compare {
    pub fn new(input: SchemaRef, labels: bool) -> Self {
        Self { input: crate::columns::nullable(&input), labels, previous: Vec::new(), difference: Delta::default() }
    }
}

impl Operator for Compare {
    fn accept(&mut self, _: usize, _: i64, rows: Delta) -> Result<()> {
        let inserted = keep(&rows.inserted)?;
        let deleted = std::mem::replace(&mut self.previous, inserted.clone());
        self.difference = Delta::new(deleted, inserted).cancel(&self.input)?;
        Ok(())
    }

    fn advance(&mut self, _: &mut Step<'_>) -> Result<Delta> {
        Ok(if self.labels { Delta::default() } else { std::mem::take(&mut self.difference) })
    }

    fn rows(&mut self) -> Result<Rows> {
        if self.labels { label(&self.difference, &self.input) } else { Ok(self.previous.clone()) }
    }

    fn save(&mut self) -> Result<Saved> {
        Ok(Saved::Compare(self.previous.clone()))
    }

    fn restore(&mut self, saved: &Saved) -> Result<()> {
        let Saved::Compare(previous) = saved else { return Err(mismatch()) };
        self.previous.clone_from(previous);
        Ok(())
    }

    fn size(&self) -> Size {
        Size {
            keys: Chunk::total_rows(&self.previous),
            spillable: Chunk::total_bytes(&self.previous),
            ..Size::default()
        }
    }
}
