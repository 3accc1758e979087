//! The fast path for a SELECT of one row by its key. It neither plans nor waits, and leaves all else to the planner.

use std::sync::Arc;

use tidemill_sql::{ObjectKind, PointRead};

use crate::reply::Reply;
use crate::stages::Stages;

pub(crate) fn try_lookup(stages: &Stages, sql: &str) -> Option<Reply> {
    let read = PointRead::of(sql)?;
    let state = stages.coordinator.lock();
    let id = state.catalog.named(ObjectKind::Table, &read.from.text)?.id;
    let shape = Arc::clone(state.catalog.query(id)?.shape.as_ref()?);
    let stored = state.metadata.query(id)?;
    if stored.done < stages.coordinator.recovered || !stored.edits.is_empty() {
        return None;
    }
    let version_number = stored.changelog.latest_version_number();
    drop(state);

    let mut columns = Vec::new();
    for name in &read.columns {
        let column = shape.schema.index_of(&name.text).ok()?;
        // A column that is named twice is for the planner to refuse.
        if columns.contains(&column) {
            return None;
        }
        columns.push(column);
    }
    if columns.is_empty() {
        columns.extend(0..shape.schema.fields().len());
    }

    let handle = stages.supervisor.query(id)?;
    handle.index.mark_wanted();
    // A table that is not all in memory may have to read a file.
    let indexed = handle.index.try_get(&shape, version_number).filter(|indexed| indexed.table.is_complete())?;
    let rows = indexed.table.get(&read.key(&shape)?).ok()?;
    drop(indexed);
    let mut batches = Vec::new();
    for chunk in rows {
        batches.push(chunk.load().ok()?.project(&columns).ok()?);
    }
    Some(Reply::new(Arc::new(shape.schema.project(&columns).ok()?), batches))
}
