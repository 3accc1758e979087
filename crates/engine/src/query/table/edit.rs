//! One-off edits of a state table, such as an `UPDATE`, and their replay.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Delta, Merger, Rows, Table};
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

use crate::coordinator::Coordinator;
use crate::errors::dropped;
use crate::id::Id;
use crate::index::LookupIndex;
use crate::metadata::RelationVersion;
use crate::query::chunks::stored_rows;

/// The edits that one request makes while it has the table's turn. Each sees those before it.
pub(crate) struct TableEdit {
    /// The batch that the table is held after.
    pub after: BatchTime,
    shape: Arc<TableShape>,
    /// `None` if the request has created the table.
    index: Option<Arc<LookupIndex>>,
    /// The rows that it has written and that are still there.
    written: Table,
    removed: Table,
    /// The changes that those two lack. Most requests have one edit, and never need a second copy of its rows.
    unapplied: Vec<Delta>,
}

impl TableEdit {
    pub fn new(shape: &Arc<TableShape>, index: Option<Arc<LookupIndex>>, after: BatchTime) -> Result<Self> {
        let without_ttl = Arc::new(TableShape { ttl: None, ..shape.as_ref().clone() });
        let written = Table::new(Arc::clone(&without_ttl), &[], BatchTime::default())?;
        let removed = Table::new(without_ttl, &[], BatchTime::default())?;
        Ok(Self { after, shape: Arc::clone(shape), index, written, removed, unapplied: Vec::new() })
    }

    /// Merges `source` into the table. `whole` is its present version, which is needed only if the merge visits all of
    /// its rows. Returns the change, and how many rows the statement took.
    pub fn merge(&mut self, merger: &Merger, source: &Rows, whole: Option<RelationVersion>) -> Result<(Delta, usize)> {
        let table = match whole {
            Some(version) => self.table_of(&version.rows()?)?,
            None => self.rows_with(&merger.keyed(&self.shape, source)?.1)?,
        };
        let merged = merger.run(&table, source)?;
        Ok((self.record(merged.delta)?, merged.count))
    }

    /// Each row of `rows` is a row of the table, followed by its new values unless it is deleted.
    pub fn rewrite(&mut self, rows: Vec<RecordBatch>) -> Result<(Delta, usize)> {
        let width = self.shape.schema.fields().len();
        let old_columns: Vec<usize> = (0..width).collect();
        let new_columns: Vec<usize> = (width..2 * width).collect();
        let mut delta = Delta::default();
        for batch in rows {
            delta.deleted.push(Chunk::passing(batch.project(&old_columns)?));
            if batch.num_columns() > width {
                delta.inserted.push(Chunk::passing(batch.project(&new_columns)?));
            }
        }
        self.rows_with(&self.written.keys(&delta.inserted)?)?.check(&delta)?;
        let count = Chunk::total_rows(&delta.deleted);
        Ok((self.record(delta)?, count))
    }

    /// The table's rows that have `keys`, with the edits so far.
    pub fn rows_with(&mut self, keys: &[ArrayRef]) -> Result<Table> {
        for delta in std::mem::take(&mut self.unapplied) {
            self.written.apply(&delta, BatchTime::default())?;
            self.removed.apply(&Delta::inserting(delta.deleted), BatchTime::default())?;
        }
        let mut rows = Vec::new();
        if let Some(index) = &self.index {
            index.mark_wanted();
            rows = index.latest(&self.shape)?.table.get(keys)?;
        }
        let mut table = self.table_of(&rows)?;
        table.apply(&Delta::new(self.removed.get(keys)?, self.written.get(keys)?), BatchTime::default())?;
        Ok(table)
    }

    /// Adds a change to the edits so far, if the memory limit leaves room for it, and returns it fit to be logged.
    fn record(&mut self, delta: Delta) -> Result<Delta> {
        if let Some(index) = &self.index {
            let new_rows = Chunk::total_rows(&delta.inserted).saturating_sub(Chunk::total_rows(&delta.deleted));
            index.mark_wanted();
            index.latest(&self.shape)?.check_room(new_rows)?;
        }
        let delta = delta.try_map(|rows| stored_rows(&rows, &self.shape.schema))?;
        self.unapplied.push(delta.clone());
        Ok(delta)
    }

    /// A table of the same columns and key that has `rows`, which do not expire.
    fn table_of(&self, rows: &Rows) -> Result<Table> {
        Table::new(Arc::clone(self.written.shape()), rows, BatchTime::default())
    }
}

/// Makes the next logged edit that a replay has reached. It goes by key, since a skipped batch may have left the
/// table otherwise than the edit found it.
pub(in crate::query) fn redo_edit(coordinator: &Coordinator, id: Id, index: &LookupIndex) -> Result<()> {
    let state = coordinator.lock();
    let edit = state.metadata.query(id).and_then(|table| table.edits.front().cloned());
    let shape = state.catalog.get(id).and_then(|object| object.table()).cloned();
    drop(state);
    let Some(((_, edit), shape)) = edit.zip(shape) else { return Err(dropped("the table")) };
    let indexed = index.latest(&shape)?;
    let replaced = indexed.table.get(&indexed.table.keys(&[edit.deleted, edit.inserted.clone()].concat())?)?;
    let change = Delta::new(stored_rows(&replaced, &shape.schema)?, edit.inserted);
    let mut state = coordinator.lock();
    state.metadata.redo_edit(id, change);
    state.wake_waiters_of(id);
    Ok(())
}
