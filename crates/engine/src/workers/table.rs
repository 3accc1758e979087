//! A state table's part of a batch: its `MERGE`, then its `ttl`. It only works out the changes; the
//! table has them once they are published.

use std::sync::Arc;
use std::time::Instant;

use tidemill_plan::Result;
use tidemill_plan::sql::TableShape;
use tidemill_state::{Circuit, Compute, Delta, Figures, Merger, Table};
use tidemill_store::Chunk;

use super::working::{Batch, stored};
use crate::Id;
use crate::catalog::Writer;
use crate::index::Index;
use crate::ledger::Published;
use crate::shared::{Shared, stopped};

pub(super) struct Writing {
    id: Id,
    shape: Arc<TableShape>,
    writer: Option<Writer>,
    /// Kept unless its clauses mention the batch time.
    merger: Option<Merger>,
    index: Arc<Index>,
    compute: Compute,
    pub figures: Figures,
}

impl Writing {
    pub fn new(
        id: Id,
        shape: &Arc<TableShape>,
        writer: Option<&Writer>,
        index: &Arc<Index>,
        compute: &Compute,
    ) -> Self {
        let (shape, index, compute) = (Arc::clone(shape), Arc::clone(index), compute.clone());
        Self { id, shape, writer: writer.cloned(), merger: None, index, compute, figures: Figures::default() }
    }

    /// `source` is given if the `MERGE` is to run.
    pub fn write(&mut self, shared: &Shared, source: Option<&mut Circuit>, batch: &mut Batch<'_>) -> Result<Published> {
        let (index, time) = (Arc::clone(&self.index), batch.time);
        let rows = source
            .filter(|_| self.writer.is_some())
            .map(|source| source.result(time, &mut batch.inputs, &mut batch.journal));
        let (rows, start) = (rows.transpose()?, Instant::now());
        let indexed = index.latest(shared, self.id, &self.shape)?;
        let mut step = rows.map(|rows| self.merge(&indexed.table, &rows, batch)).transpose()?.unwrap_or_default();
        step.expired = indexed.table.expiring(&step, time)?;
        let step = step.try_map(|rows| stored(&rows, &self.shape.schema))?;
        let growth = |size: fn(&[Chunk]) -> usize| {
            size(&step.inserted).saturating_sub(size(&step.deleted) + size(&step.expired))
        };
        indexed.check_room(growth(Chunk::total_rows), growth(Chunk::total_bytes))?;
        let wants_copy = shared.core.lock().ledger.feed(self.id).is_some_and(|feed| feed.wants_copy(&step));
        let copy = wants_copy.then(|| indexed.table.copy(&step)).transpose()?;
        let bytes = indexed.table.memory();
        self.figures = Figures { rows: step.rows(), time: start.elapsed(), bytes, ..Figures::default() };
        Ok(Published::Standing { step: Some(step), copy })
    }

    fn merge(&mut self, table: &Table, rows: &[Chunk], batch: &mut Batch<'_>) -> Result<Delta> {
        let Some(Writer { source, merge, .. }) = &self.writer else { return Ok(Delta::default()) };
        // In the journal, the changes stand as two more nodes.
        let [deleted, inserted] = [0, 1].map(|side| source.nodes.len() + side);
        if let Some((deleted, inserted)) = batch.journal.get(&deleted).zip(batch.journal.get(&inserted)) {
            return Ok(Delta::new(deleted.clone(), inserted.clone()));
        }
        let merger = self.merger.take().map_or_else(|| Merger::new(merge, &self.compute, batch.time), Ok)?;
        let mut merged = merger.run(table, rows)?;
        self.merger = Some(merger).filter(|_| merge.is_timeless());
        let is_ordered = source.keeps_order() || batch.journal.contains_key(&source.root());
        if (merge.is_random() && !(rows.is_empty() && table.is_empty())) || (merged.has_repeats && !is_ordered) {
            merged.delta = merged.delta.try_map(|rows| stored(&rows, &self.shape.schema))?;
            batch.journal.extend([(deleted, merged.delta.deleted.clone()), (inserted, merged.delta.inserted.clone())]);
        }
        Ok(merged.delta)
    }
}

/// Makes the next edit that a replay has reached. It goes by key, as a skipped batch may have left
/// the table otherwise than the edit found it.
pub(super) fn redo_edit(shared: &Shared, id: Id) -> Result<()> {
    let (catalog, index) = (shared.catalog(), shared.index(id).ok_or_else(stopped)?);
    let edit = shared.core.lock().ledger.queries.get(&id).and_then(|table| table.edits.front().cloned());
    let ((_, edit), shape) = edit.zip(catalog.get(id).and_then(|object| object.table())).ok_or_else(stopped)?;
    let indexed = index.latest(shared, id, shape)?;
    let replaced = indexed.table.get(&indexed.table.keys(&[edit.deleted, edit.inserted.clone()].concat())?)?;
    let delta = Delta::new(stored(&replaced, &shape.schema)?, edit.inserted);
    shared.update(|core| {
        if let Some(table) = core.ledger.queries.get_mut(&id) {
            table.edits.pop_front();
            table.edit(delta);
        }
    });
    Ok(())
}
