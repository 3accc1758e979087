//! What a transaction has done to a state table so far. Its later statements see the table through this.

use std::sync::Arc;

use arrow::array::ArrayRef;
use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Delta, Rows, Table};
use tidemill_sql::TableShape;

use crate::index::LookupIndex;

pub(super) struct TableDraft {
    /// The batch that the table is held after.
    pub after: BatchTime,
    shape: Arc<TableShape>,
    /// `None` if the transaction has created the table.
    index: Option<Arc<LookupIndex>>,
    /// The rows that it has written and that are still there.
    written: Table,
    removed: Table,
}

impl TableDraft {
    pub fn new(shape: &Arc<TableShape>, index: Option<Arc<LookupIndex>>, after: BatchTime) -> Result<Self> {
        let without_ttl = Arc::new(TableShape { ttl: None, ..shape.as_ref().clone() });
        let written = Table::new(Arc::clone(&without_ttl), &[], BatchTime::default())?;
        let removed = Table::new(without_ttl, &[], BatchTime::default())?;
        Ok(Self { after, shape: Arc::clone(shape), index, written, removed })
    }

    pub fn apply(&mut self, delta: &Delta) -> Result<()> {
        self.written.apply(delta, BatchTime::default())?;
        self.removed.apply(&Delta::inserting(delta.deleted.clone()), BatchTime::default())
    }

    /// A table of the same columns and key that has `rows`, which do not expire.
    pub fn table_of(&self, rows: &Rows) -> Result<Table> {
        Table::new(Arc::clone(self.written.shape()), rows, BatchTime::default())
    }

    /// The table's rows that have `keys`, with the transaction's changes.
    pub fn rows_with(&self, keys: &[ArrayRef]) -> Result<Table> {
        let mut rows = Vec::new();
        if let Some(index) = &self.index {
            index.mark_wanted();
            rows = index.latest(&self.shape)?.table.get(keys)?;
        }
        let mut table = self.table_of(&rows)?;
        table.apply(&Delta::new(self.removed.get(keys)?, self.written.get(keys)?), BatchTime::default())?;
        Ok(table)
    }

    /// Fails if `delta` would give two rows the same key.
    pub fn check_keys(&self, delta: &Delta) -> Result<()> {
        self.rows_with(&self.written.keys(&delta.inserted)?)?.check(delta)
    }

    /// Fails unless the memory limit leaves room for this many more rows.
    pub fn check_room(&self, rows: usize) -> Result<()> {
        let Some(index) = &self.index else { return Ok(()) };
        index.mark_wanted();
        index.latest(&self.shape)?.check_room(rows, 0)
    }
}
