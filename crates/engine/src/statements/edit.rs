//! `INSERT`, `UPDATE`, `DELETE` and `MERGE` on a state table. The transaction borrows the table's turn until it ends, so
//! what is logged is the exact difference to the version after one batch.

use std::sync::Arc;

use tidemill_common::{BatchTime, Kind, Result};
use tidemill_operators::{Delta, Merger, Rows};
use tidemill_sql::{Edit, Name, ObjectKind, ParsedSql, TableShape};
use tidemill_storage::Chunk;

use super::hold::{OnRunningBatch, catch_up, hold_query};
use super::select::evaluate;
use super::transaction::Transaction;
use crate::catalog::CatalogObject;
use crate::id::Id;
use crate::metadata::StatementEffect;
use crate::query::TableEdit;
use crate::reply::Reply;

pub(super) fn edit(transaction: &mut Transaction<'_>, name: &Name, body: &ParsedSql) -> Result<Reply> {
    let table = Arc::clone(transaction.catalog.find(ObjectKind::Table, name)?);
    let shape = table.editable().map_err(|error| error.at(name.place))?;
    let edit = transaction.plan(|planner| planner.edit(body, name, shape)).map_err(|error| body.locate(error))?;
    if !transaction.edits.contains_key(&table.id) {
        borrow_turn(transaction, &table, shape)?;
    }
    let (delta, count) = work_out(transaction, table.id, edit).map_err(|error| body.locate(error))?;
    if delta.rows() > 0 {
        let after = edit_of(transaction, table.id)?.after;
        transaction.effects.push(StatementEffect::EditTable { id: table.id, after, delta });
    }
    Reply::count(count)
}

fn borrow_turn(transaction: &mut Transaction<'_>, table: &CatalogObject, shape: &Arc<TableShape>) -> Result<()> {
    let stages = transaction.stages;
    transaction.lock_object(table.id)?;
    // The edit should come after the rows that are in batches already.
    catch_up(transaction, table.id, stages.coordinator.time())?;
    let after = hold_query(transaction, table.id, OnRunningBatch::Finish)?.unwrap_or(BatchTime::BEFORE_ALL);
    if stages.coordinator.lock().metadata.query(table.id).is_some_and(|stored| !stored.edits.is_empty()) {
        let error = Kind::Conflict.error(format!("{table} has not got back to where it was before the restart"));
        return Err(error.hint("resume or drop the query that writes it"));
    }
    let index = stages.supervisor.query(table.id).map(|handle| Arc::clone(&handle.index));
    transaction.edits.insert(table.id, TableEdit::new(shape, index, after)?);
    Ok(())
}

/// The changes, and how many rows the statement took.
fn work_out(transaction: &mut Transaction<'_>, id: Id, edit: Edit) -> Result<(Delta, usize)> {
    match edit {
        Edit::Rewrite(plan) => {
            let rows = evaluate(transaction, plan)?.batches;
            edit_of(transaction, id)?.rewrite(rows)
        }
        Edit::Merge(merge) => {
            let rows = evaluate(transaction, merge.source.clone())?.batches;
            let source: Rows = rows.into_iter().map(Chunk::passing).collect();
            let merger = Merger::new(&merge, &transaction.compute, transaction.stages.coordinator.time())?;
            let mut whole = None;
            if merger.visits_all() {
                let version = transaction.view(|metadata, _| metadata.changelog(id).map(|log| log.latest_version()));
                let version = version.unwrap_or_default();
                transaction.compute.check_room("a MERGE that visits every row of its table", 2 * version.bytes())?;
                whole = Some(version);
            }
            edit_of(transaction, id)?.merge(&merger, &source, whole)
        }
    }
}

fn edit_of<'a>(transaction: &'a mut Transaction<'_>, id: Id) -> Result<&'a mut TableEdit> {
    transaction.edits.get_mut(&id).ok_or_else(|| Kind::Internal.error("a table is edited without being held"))
}
