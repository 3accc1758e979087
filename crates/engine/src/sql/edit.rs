//! One-off changes to a state table. The table is held between two batches until the request ends,
//! so what is logged is the exact difference to the version after one of them.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use tidemill_common::{Kind, Result};
use tidemill_operators::{Delta, Merger, Rows, Table};
use tidemill_sql::{Edit, Name, ObjectKind, ParsedSql, TableShape};
use tidemill_storage::Chunk;

use super::{Reply, Request};
use crate::Id;
use crate::catalog::Object;
use crate::ledger::Change;
use crate::workers::stored;

/// What a request has done to a table so far.
pub(super) struct Draft {
    /// The batch that the table is held after.
    after: i64,
    /// The rows that it has written and that are still there, and those that it has taken out.
    written: Table,
    removed: Table,
}

pub(super) fn count(rows: usize) -> Result<Reply> {
    Ok(RecordBatch::try_from_iter([("count", Arc::new(Int64Array::from(vec![rows as i64])) as _)])?.into())
}

impl Request<'_> {
    pub(super) fn edit(&mut self, name: &Name, body: &ParsedSql) -> Result<Reply> {
        let object = Arc::clone(self.catalog.find(ObjectKind::Table, name)?);
        let shape = object.editable().map_err(|error| error.at(name.place))?;
        let edit = self.plan(|planner| planner.edit(body, name, shape)).map_err(|error| body.locate(error))?;
        self.start_draft(&object, shape)?;
        let (delta, rows) = self.work_out(object.id, shape, edit).map_err(|error| body.locate(error))?;
        let delta = delta.try_map(|rows| stored(&rows, &shape.schema))?;
        if let Some(draft) = self.drafts.get_mut(&object.id).filter(|_| delta.rows() > 0) {
            draft.written.apply(&delta, 0)?;
            draft.removed.apply(&Delta::inserting(delta.deleted.clone()), 0)?;
            self.changes.push(Change::EditTable { id: object.id, after: draft.after, delta });
        }
        count(rows)
    }

    fn start_draft(&mut self, table: &Object, shape: &Arc<TableShape>) -> Result<()> {
        if !self.drafts.contains_key(&table.id) {
            // The edit should come after the rows that are in batches already.
            let time = self.shared.core.lock().ledger.time;
            self.catch_up(table.id, time)?;
            let after = self.hold(table.id)?.unwrap_or(i64::MIN);
            if self.shared.core.lock().ledger.queries.get(&table.id).is_some_and(|table| !table.edits.is_empty()) {
                let error =
                    Kind::Conflict.error(format!("{table} has not got back to where it was before the restart"));
                return Err(error.hint("resume or drop the query that writes it"));
            }
            let empty = || Table::new(Arc::new(TableShape { ttl: None, ..shape.as_ref().clone() }), &[], 0);
            self.drafts.insert(table.id, Draft { after, written: empty()?, removed: empty()? });
        }
        Ok(())
    }

    /// The table's rows that have `keys`, with this request's changes.
    pub(super) fn drafted(&self, id: Id, draft: &Draft, keys: &[ArrayRef]) -> Result<Table> {
        let mut rows = Vec::new();
        if let Some((index, shape)) = self.shared.index(id).zip(self.catalog.query(id).and_then(|query| query.table()))
        {
            rows = index.want().latest(self.shared, id, shape)?.table.get(keys)?;
        }
        let mut table = Table::new(Arc::clone(draft.written.shape()), &rows, 0)?;
        table.apply(&Delta::new(draft.removed.get(keys)?, draft.written.get(keys)?), 0)?;
        Ok(table)
    }

    /// The changes, and how many rows the statement took.
    fn work_out(&self, id: Id, shape: &Arc<TableShape>, edit: Edit) -> Result<(Delta, usize)> {
        let draft = self.drafts.get(&id).ok_or_else(|| Kind::Internal.error("a table is edited without being held"))?;
        let (delta, count) = match edit {
            Edit::Merge(merge) => {
                let source: Rows =
                    self.evaluate(merge.source.clone())?.batches.into_iter().map(Chunk::passing).collect();
                let merger = Merger::new(&merge, &self.compute, self.shared.core.lock().ledger.time)?;
                let table = match merger.visits_all() {
                    true => {
                        let version = self.view(|ledger, _| ledger.feed(id).map(|feed| feed.version(i64::MAX)));
                        Table::new(Arc::clone(draft.written.shape()), &version.unwrap_or_default().rows()?, 0)?
                    }
                    false => self.drafted(id, draft, &merger.keyed(shape, &source)?.1)?,
                };
                merger.run(&table, &source).map(|merged| (merged.delta, merged.count))?
            }
            Edit::Rewrite(plan) => {
                let (width, mut delta) = (shape.schema.fields().len(), Delta::default());
                for batch in self.evaluate(plan)?.batches {
                    let half =
                        |first: usize| batch.project(&(first..first + width).collect::<Vec<_>>()).map(Chunk::passing);
                    delta.deleted.push(half(0)?);
                    delta.inserted.extend((batch.num_columns() > width).then(|| half(width)).transpose()?);
                }
                self.drafted(id, draft, &draft.written.keys(&delta.inserted)?)?.check(&delta)?;
                let count = Chunk::total_rows(&delta.deleted);
                (delta, count)
            }
        };
        if let Some(index) = self.shared.index(id) {
            let growth = Chunk::total_rows(&delta.inserted).saturating_sub(Chunk::total_rows(&delta.deleted));
            index.want().latest(self.shared, id, shape)?.check_room(growth, 0)?;
        }
        Ok((delta, count))
    }
}
