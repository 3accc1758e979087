//! One-off changes to a state table. The table is held between two batches until the transaction ends, so what is
//! logged is the exact difference to the version after one of them.

use std::sync::Arc;

use datafusion::logical_expr::LogicalPlan;
use tidemill_common::{BatchTime, Kind, Result};
use tidemill_operators::{Delta, Merger, Rows};
use tidemill_sql::{Edit, Merge, Name, ObjectKind, ParsedSql, TableShape};
use tidemill_storage::Chunk;

use super::draft::TableDraft;
use super::hold::{OnRunningBatch, catch_up, hold_query};
use super::select::evaluate;
use super::transaction::Transaction;
use crate::catalog::CatalogObject;
use crate::id::Id;
use crate::metadata::StatementEffect;
use crate::query::stored_rows;
use crate::reply::Reply;

pub(super) fn edit(transaction: &mut Transaction<'_>, name: &Name, body: &ParsedSql) -> Result<Reply> {
    let table = Arc::clone(transaction.catalog.find(ObjectKind::Table, name)?);
    let shape = table.editable().map_err(|error| error.at(name.place))?;
    let edit = transaction.plan(|planner| planner.edit(body, name, shape)).map_err(|error| body.locate(error))?;
    if !transaction.drafts.contains_key(&table.id) {
        start_draft(transaction, &table, shape)?;
    }
    let (delta, count) = work_out(transaction, table.id, shape, edit).map_err(|error| body.locate(error))?;
    let delta = delta.try_map(|rows| stored_rows(&rows, &shape.schema))?;
    if delta.rows() > 0
        && let Some(draft) = transaction.drafts.get_mut(&table.id)
    {
        draft.apply(&delta)?;
        transaction.effects.push(StatementEffect::EditTable { id: table.id, after: draft.after, delta });
    }
    Reply::count(count)
}

fn start_draft(transaction: &mut Transaction<'_>, table: &CatalogObject, shape: &Arc<TableShape>) -> Result<()> {
    let stages = transaction.stages;
    transaction.lock_catalog()?;
    // The edit should come after the rows that are in batches already.
    catch_up(&stages.coordinator, table.id, stages.coordinator.time())?;
    let after = hold_query(transaction, table.id, OnRunningBatch::Finish)?.unwrap_or(BatchTime::BEFORE_ALL);
    if stages.coordinator.lock().metadata.query(table.id).is_some_and(|stored| !stored.edits.is_empty()) {
        let error = Kind::Conflict.error(format!("{table} has not got back to where it was before the restart"));
        return Err(error.hint("resume or drop the query that writes it"));
    }
    let index = stages.supervisor.query(table.id).map(|handle| Arc::clone(&handle.index));
    transaction.drafts.insert(table.id, TableDraft::new(shape, index, after)?);
    Ok(())
}

/// The changes, and how many rows the statement took.
fn work_out(transaction: &Transaction<'_>, id: Id, shape: &Arc<TableShape>, edit: Edit) -> Result<(Delta, usize)> {
    let draft =
        transaction.drafts.get(&id).ok_or_else(|| Kind::Internal.error("a table is edited without being held"))?;
    let (delta, count) = match edit {
        Edit::Merge(merge) => run_merge(transaction, id, draft, shape, &merge)?,
        Edit::Rewrite(plan) => {
            let delta = run_rewrite(transaction, shape, plan)?;
            draft.check_keys(&delta)?;
            let count = Chunk::total_rows(&delta.deleted);
            (delta, count)
        }
    };
    draft.check_room(Chunk::total_rows(&delta.inserted).saturating_sub(Chunk::total_rows(&delta.deleted)))?;
    Ok((delta, count))
}

fn run_merge(
    transaction: &Transaction<'_>,
    id: Id,
    draft: &TableDraft,
    shape: &Arc<TableShape>,
    merge: &Merge,
) -> Result<(Delta, usize)> {
    let source: Rows = evaluate(transaction, merge.source.clone())?.batches.into_iter().map(Chunk::passing).collect();
    let merger = Merger::new(merge, &transaction.compute, transaction.stages.coordinator.time())?;
    let table = if merger.visits_all() {
        let version =
            transaction.view(|metadata, _| metadata.changelog(id).map(|changelog| changelog.latest_version()));
        draft.table_of(&version.unwrap_or_default().rows()?)?
    } else {
        let (_, keys) = merger.keyed(shape, &source)?;
        draft.rows_with(&keys)?
    };
    let merged = merger.run(&table, &source)?;
    Ok((merged.delta, merged.count))
}

/// Each row of `plan` is a row of the table, followed by its new values unless it is deleted.
fn run_rewrite(transaction: &Transaction<'_>, shape: &TableShape, plan: LogicalPlan) -> Result<Delta> {
    let width = shape.schema.fields().len();
    let old_columns: Vec<usize> = (0..width).collect();
    let new_columns: Vec<usize> = (width..2 * width).collect();
    let mut delta = Delta::default();
    for batch in evaluate(transaction, plan)?.batches {
        delta.deleted.push(Chunk::passing(batch.project(&old_columns)?));
        if batch.num_columns() > width {
            delta.inserted.push(Chunk::passing(batch.project(&new_columns)?));
        }
    }
    Ok(delta)
}
