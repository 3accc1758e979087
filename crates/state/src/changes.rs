//! `CHANGES`: the multiset difference of two evaluations, with deletes before inserts.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch, StringViewArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::SchemaRef;
use arrow::row::{RowConverter, SortField};
use hashbrown::HashMap;
use tidemill_plan::Result;
use tidemill_store::Chunk;

use crate::Rows;
use crate::columns::{batch_of, load};
use crate::operator::{Delta, Operator, Saved, Size, mismatch};

/// Removes the rows that are both deleted and inserted, as often as they are both.
pub(crate) fn cancel(delta: Delta, schema: &SchemaRef) -> Result<Delta> {
    if delta.deleted.is_empty() || delta.inserted.is_empty() {
        return Ok(delta);
    }
    let converter = RowConverter::new(schema.fields().iter().map(|f| SortField::new(f.data_type().clone())).collect())?;
    let encode = |chunks: &[Chunk]| -> Result<Vec<_>> {
        let batches = load(chunks, schema)?.into_iter();
        batches.map(|batch| Ok((converter.convert_columns(batch.columns())?, batch))).collect()
    };
    let (deleted, inserted) = (encode(&delta.deleted)?, encode(&delta.inserted)?);
    let mut unmatched: HashMap<&[u8], usize> = HashMap::with_capacity(Chunk::total_rows(&delta.deleted));
    for row in deleted.iter().flat_map(|(rows, _)| rows.iter()) {
        *unmatched.entry(row.data()).or_default() += 1;
    }
    // Takes one unmatched deletion for each row, and keeps the rows for which that went as `wanted`.
    let mut select = |side: &[(arrow::row::Rows, RecordBatch)], wanted: bool| -> Result<Rows> {
        let mut kept = Vec::new();
        for (rows, batch) in side {
            let mask = rows.iter().map(|row| {
                let count = unmatched.get_mut(row.data()).filter(|count| **count > 0);
                Some(count.map(|count| *count -= 1).is_some() == wanted)
            });
            kept.push(Chunk::passing(filter_record_batch(batch, &mask.collect::<BooleanArray>())?));
        }
        kept.retain(|chunk| chunk.rows() > 0);
        Ok(kept)
    };
    let inserted = select(&inserted, false)?;
    Ok(Delta { deleted: select(&deleted, true)?, inserted })
}

/// The rows of `delta` with their `_op`. `schema` is that of the rows without it.
pub(crate) fn label(delta: &Delta, schema: &SchemaRef) -> Result<Rows> {
    let mut rows = Vec::new();
    for (op, chunks) in [("delete", &delta.deleted), ("insert", &delta.inserted)] {
        let view = StringViewArray::from(vec![op]).views()[0];
        for batch in load(chunks, schema)? {
            let ops = StringViewArray::try_new(ScalarBuffer::from(vec![view; batch.num_rows()]), Vec::new(), None)?;
            let columns = batch.columns().iter().cloned().chain([Arc::new(ops) as _]).collect();
            rows.push(Chunk::passing(batch_of(columns, batch.num_rows())?));
        }
    }
    Ok(rows)
}

/// `CHANGES` by the law: compares all the rows with those of the previous evaluation.
pub(crate) struct Compare {
    input: SchemaRef,
    previous: Rows,
    difference: Delta,
}

impl Compare {
    pub fn new(input: SchemaRef) -> Self {
        Self { input, previous: Vec::new(), difference: Delta::default() }
    }
}

impl Operator for Compare {
    fn accept(&mut self, _: usize, _: i64, rows: Rows) -> Result<()> {
        let inserted: Rows = rows.iter().map(Chunk::keep).collect::<Result<_, _>>()?;
        let deleted = std::mem::replace(&mut self.previous, inserted.clone());
        self.difference = cancel(Delta { deleted, inserted }, &self.input)?;
        Ok(())
    }

    fn advance(&mut self, _: i64) -> Result<Delta> {
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        label(&self.difference, &self.input)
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
        Size { keys: Chunk::total_rows(&self.previous), pinned: 0, spillable: Chunk::total_bytes(&self.previous) }
    }
}
