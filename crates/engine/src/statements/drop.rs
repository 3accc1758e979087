//! `DROP`. An object goes only after all that use it.

use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_sql::{Name, ObjectKind};

use super::hold::{OnRunningBatch, hold_query};
use super::transaction::Transaction;
use crate::catalog::CatalogObject;
use crate::id::Id;
use crate::metadata::StatementEffect;

pub(super) fn drop_named(
    transaction: &mut Transaction<'_>,
    object: &CatalogObject,
    name: &Name,
    cascade: bool,
) -> Result<()> {
    // A sink that `POST /v1/queries` made is a part of its query, and `DELETE` takes both.
    let own_sink = transaction.catalog.named(ObjectKind::Sink, &name.text).filter(|sink| sink.inputs() == [object.id]);
    if let Some(sink) = own_sink.map(|sink| sink.id) {
        drop_object(transaction, sink, false)?;
    }
    drop_object(transaction, object.id, cascade).map_err(|error| error.at(name.place))
}

pub(super) fn drop_object(transaction: &mut Transaction<'_>, id: Id, cascade: bool) -> Result<()> {
    let Some(object) = transaction.catalog.get(id).cloned() else { return Ok(()) };
    let users: Vec<Arc<CatalogObject>> = transaction.catalog.users(id).cloned().collect();
    if !users.is_empty() && !cascade {
        let names: Vec<String> = users.iter().map(ToString::to_string).collect();
        let error = Kind::Conflict.error(format!("{object} is used by {}", names.join(", ")));
        return Err(error.hint("drop those first, or drop it with CASCADE"));
    }
    // A table may be in an edit, and a sink is held when the transaction commits.
    if object.table().is_some() || object.kind() == ObjectKind::Sink {
        transaction.lock_object(id)?;
    }
    transaction.on_commit.dropped.insert(id);
    for user in users {
        drop_object(transaction, user.id, true)?;
    }
    if let Some(writer) = object.query().and_then(|query| query.writes())
        && !transaction.on_commit.dropped.contains(&writer.table)
        && !transaction.is_trial()
    {
        detach_writer(transaction, writer.table)?;
    }
    if object.kind() == ObjectKind::Sink {
        transaction.on_commit.dropped_sinks.push(id);
    }
    transaction.effects.push(StatementEffect::Drop { id });
    Arc::make_mut(&mut transaction.catalog).remove(id);
    Ok(())
}

/// Leaves a table as its writer's last finished batch left it, and lets it go on by itself.
fn detach_writer(transaction: &mut Transaction<'_>, table: Id) -> Result<()> {
    if let Some(time) = hold_query(transaction, table, OnRunningBatch::Interrupt)? {
        transaction.effects.push(StatementEffect::SetState { id: table, time, snapshot: Arc::default(), resets: true });
        transaction.on_commit.replaced.insert(table);
    }
    transaction.effects.push(StatementEffect::Resume { id: table, skip: None });
    transaction.on_commit.restarted.insert(table);
    Ok(())
}
