//! `INSERT`. Rows for a stream wait for its next batch, and rows for a table are an edit of it.

use std::sync::Arc;

use arrow::array::RecordBatch;
use tidemill_common::{Kind, Result};
use tidemill_operators::conform;
use tidemill_sql::{Name, ObjectKind, ParsedSql};
use tidemill_storage::Chunk;

use super::edit::edit;
use super::select::evaluate;
use super::transaction::{Origin, Transaction};
use crate::catalog::{CatalogObject, StreamDefinition};
use crate::metadata::{StatementEffect, kept_rows};
use crate::reply::Reply;

pub(super) fn insert(transaction: &mut Transaction<'_>, into: &Name, body: &ParsedSql) -> Result<Reply> {
    let catalog = Arc::clone(&transaction.catalog);
    let Some(named) = catalog.named(ObjectKind::Stream, &into.text) else {
        let known = catalog.of_kind(ObjectKind::Stream).chain(catalog.of_kind(ObjectKind::Table));
        let error = Kind::NotFound.error(format!("there is no stream or table named {into}"));
        return Err(error.suggest(&into.text, known.map(|object| object.name())).at(into.place));
    };
    if transaction.origin == Origin::Script && transaction.repeated.contains(&named.id) {
        return Reply::count(0);
    }
    if named.kind() == ObjectKind::Table {
        return edit(transaction, into, body);
    }
    let object = catalog.find(ObjectKind::Stream, into)?;
    let stream = object.pushable().map_err(|error| error.at(into.place))?;
    transaction.stages.ingest.check_room(object.id)?;
    let values = values(transaction, object, stream, body).map_err(|error| body.locate(error))?;
    let rows = kept_rows(values.iter().map(|batch| conform(batch, &stream.schema)).collect::<Result<_>>()?);
    let count = Chunk::total_rows(&rows);
    if !rows.is_empty() {
        transaction.used.insert(object.id);
        transaction.effects.push(StatementEffect::Insert { stream: object.id, rows });
    }
    Reply::count(count)
}

fn values(
    transaction: &mut Transaction<'_>,
    object: &CatalogObject,
    stream: &StreamDefinition,
    body: &ParsedSql,
) -> Result<Vec<RecordBatch>> {
    let plan = transaction.plan(|planner| planner.inserted(body, &stream.schema))?;
    let batches = evaluate(transaction, plan)?.batches;
    for (column, field) in stream.schema.fields().iter().enumerate() {
        if !field.is_nullable() && batches.iter().any(|batch| batch.column(column).logical_null_count() > 0) {
            let is_event_time = stream.watermark.is_some_and(|spec| spec.column == column);
            let why = if is_event_time { "its event time" } else { "NOT NULL" };
            return Err(Kind::Data.error(format!("a row for {object} has NULL in {}, which is {why}", field.name())));
        }
    }
    Ok(batches)
}
