//! The fields that every object's status has: its definition, its state and its warnings.

use std::collections::BTreeSet;

use serde::Serialize;
use tidemill_sql::{Definition, ObjectKind};
use utoipa::ToSchema;

use super::view::StatusView;
use crate::catalog::{Catalog, CatalogObject, ObjectBody};
use crate::coordinator::Health;
use crate::id::Id;
use crate::reply::{Column, columns};

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum State {
    Running,
    Paused,
    Retrying,
    Failed,
}

#[derive(Serialize, ToSchema)]
struct Condition {
    state: State,
    error: Option<String>,
}

/// What every object has.
#[derive(Serialize, ToSchema)]
pub(super) struct Common {
    name: String,
    sql: String,
    /// A sink has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<Column>>,
    /// What may be wrong, though it is no error.
    warning: Option<String>,
    #[serde(flatten)]
    condition: Option<Condition>,
}

impl Common {
    pub fn of(view: &StatusView<'_>, object: &CatalogObject) -> Self {
        let sql = match &object.create.definition {
            Definition::Query(select) => select.text.clone(),
            _ => object.shown_sql(),
        };
        let runs = matches!(object.body, ObjectBody::Stream(_) | ObjectBody::Query(_) | ObjectBody::Sink { .. });
        Self {
            name: object.name().to_owned(),
            sql,
            columns: object.schema().map(|schema| columns(schema)),
            warning: warning(view, object),
            condition: runs.then(|| condition(view, object)),
        }
    }
}

fn condition(view: &StatusView<'_>, object: &CatalogObject) -> Condition {
    let task = view.catalog.task_of(object.id);
    let mut health = view.progress().health(task);
    if health.error().is_none() {
        health = view.progress().health(object.id);
    }
    let error = health.error().or(view.clock_error.as_ref());
    let state = match health {
        _ if view.metadata.is_paused(task) => State::Paused,
        Health::Failed(..) => State::Failed,
        _ if error.is_some() => State::Retrying,
        _ => State::Running,
    };
    Condition { state, error: error.map(ToString::to_string) }
}

fn warning(view: &StatusView<'_>, object: &CatalogObject) -> Option<String> {
    let mut warnings = Vec::new();
    if let Some(stream) = object.stream() {
        let unreleased = view.metrics.get(object.id).and_then(|metrics| metrics.release_warning.clone());
        warnings.extend(unreleased.or_else(|| stream.pull()?.warning()));
        warnings.extend(stream.reader.warning());
    }
    if let Some(difference) = object.stored.dialect.difference(&object.stored.sql) {
        warnings.push(format!(
            "until it is created again, it keeps the rules of an earlier release, in which {difference}"
        ));
    }
    if object.keeps_earlier_rules {
        let remedy = match object.kind() {
            _ if object.stored.is_from_program() => "its program starts on a new data folder",
            ObjectKind::Stream | ObjectKind::Table => "it is created again",
            _ => "it is replaced",
        };
        let rules = match object.kind() {
            ObjectKind::Stream | ObjectKind::Table => "in which TIMESTAMPTZ has no zone",
            _ => "which can give other answers or types",
        };
        warnings.push(format!("until {remedy}, it keeps the rules of an earlier release, {rules}"));
    }
    if let Some(used) = inlined_with_earlier_rules(view.catalog, object) {
        warnings.push(format!("it uses {used}, which keeps the rules of an earlier release until it is replaced"));
    }
    if warnings.is_empty() { None } else { Some(warnings.join("; ")) }
}

/// A view or function that is part of the plan of `object`, and keeps earlier rules.
fn inlined_with_earlier_rules<'a>(catalog: &'a Catalog, object: &'a CatalogObject) -> Option<&'a CatalogObject> {
    let mut seen = BTreeSet::new();
    let mut left: Vec<&Id> = object.stored.uses.iter().collect();
    while let Some(id) = left.pop() {
        let Some(used) =
            catalog.get(*id).filter(|used| matches!(used.body, ObjectBody::View(_) | ObjectBody::Function(_)))
        else {
            continue;
        };
        if used.keeps_earlier_rules {
            return Some(used);
        }
        if seen.insert(id) {
            left.extend(&used.stored.uses);
        }
    }
    None
}
