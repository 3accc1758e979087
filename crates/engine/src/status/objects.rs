//! The status of any object, as JSON, and the objects that depend on it.

use serde::Serialize;
use serde_json::{Value, json};
use tidemill_common::Result;
use tidemill_sql::{Name, ObjectKind};
use utoipa::ToSchema;

use super::common::Common;
use super::query::QueryStatus;
use super::sink::SinkStatus;
use super::stream::StreamStatus;
use super::table::TableStatus;
use super::view::StatusView;
use crate::catalog::{Catalog, CatalogObject, ObjectBody};
use crate::stages::Stages;

/// An object that cannot stay once another is dropped.
#[derive(Serialize, ToSchema)]
pub struct Dependent {
    kind: String,
    name: String,
}

pub(crate) fn dependents(catalog: &Catalog, kind: ObjectKind, name: &str) -> Result<Vec<Dependent>> {
    let mut dependents = Vec::new();
    for object in catalog.dependents(catalog.find(kind, &Name::new(name))?.id) {
        dependents.push(Dependent { kind: object.kind().to_string(), name: object.name().to_owned() });
    }
    Ok(dependents)
}

pub(crate) fn statuses(stages: &Stages, kind: ObjectKind) -> Vec<Value> {
    let mut statuses = Vec::new();
    for listed in stages.coordinator.catalog().of_kind(kind) {
        // The lock is taken for each, so that a long list holds up no batch.
        let state = stages.coordinator.lock();
        if let Some(object) = state.catalog.get(listed.id) {
            statuses.push(object_status(&StatusView::new(stages, &state), object));
        }
    }
    statuses
}

pub(crate) fn status(stages: &Stages, kind: ObjectKind, name: &str) -> Result<Value> {
    let state = stages.coordinator.lock();
    let object = state.catalog.find(kind, &Name::new(name))?;
    Ok(object_status(&StatusView::new(stages, &state), object))
}

/// An object that has nothing more to say, or is not committed yet, has only the fields that all have.
pub(crate) fn object_status(view: &StatusView<'_>, object: &CatalogObject) -> Value {
    let whole = match &object.body {
        ObjectBody::Stream(stream) => StreamStatus::of(view, object, stream).map(|status| json!(status)),
        _ if object.kind() == ObjectKind::Table => TableStatus::of(view, object).map(|status| json!(status)),
        ObjectBody::Query(query) => QueryStatus::of(view, object, query).map(|status| json!(status)),
        ObjectBody::Sink { query } => SinkStatus::of(view, object, *query).map(|status| json!(status)),
        _ => None,
    };
    whole.unwrap_or_else(|| json!(Common::of(view, object)))
}
