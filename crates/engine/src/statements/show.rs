//! `SHOW`, `DESCRIBE` and `EXPLAIN QUERY`. They see the objects that their own request has defined.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use serde_json::Value;
use tidemill_common::{Kind, Result, type_name};
use tidemill_operators::NodeMetrics;
use tidemill_planner::Explained;
use tidemill_sql::{Name, ObjectKind, built_in_functions};

use super::transaction::Transaction;
use crate::catalog::{Catalog, CatalogObject, QueryDefinition};
use crate::events::milliseconds;
use crate::id::SYSTEM_BATCHES;
use crate::reply::Reply;
use crate::status::{StatusView, WatermarkHolder, object_status};

fn text<S: AsRef<str>>(values: impl IntoIterator<Item = Option<S>>) -> ArrayRef {
    Arc::new(values.into_iter().collect::<StringArray>())
}

fn reply<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> Result<Reply> {
    let nullable = columns.into_iter().map(|(name, column)| (name, column, true));
    Ok(RecordBatch::try_from_iter_with_nullable(nullable)?.into())
}

pub(super) fn show(transaction: &Transaction<'_>, kind: ObjectKind) -> Result<Reply> {
    let (texts, counts): (&[&str], &[&str]) = match kind {
        ObjectKind::Stream => (&["name", "connector", "state", "error"], &["rows", "rejected"]),
        ObjectKind::Query => (&["name", "state", "error", "sql"], &[]),
        ObjectKind::Sink => (&["name", "query", "connector", "state", "error"], &[]),
        ObjectKind::Table => (&["name"], &["rows"]),
        ObjectKind::View => (&["name", "sql"], &[]),
        ObjectKind::Function => return show_functions(transaction),
    };
    let catalog = &transaction.catalog;
    let statuses: Vec<Value> = transaction.view(|metadata, state| {
        let view = StatusView::new(transaction.stages, state).with(metadata, catalog);
        catalog.of_kind(kind).map(|object| object_status(&view, object)).collect()
    });
    let mut columns = Vec::new();
    for name in texts {
        columns.push((*name, text(statuses.iter().map(|status| status[name].as_str()))));
    }
    for name in counts {
        let values: Int64Array = statuses.iter().map(|status| status[name].as_i64()).collect();
        columns.push((*name, Arc::new(values)));
    }
    reply(columns)
}

/// The user's functions come first. A built-in one has no `sql`.
fn show_functions(transaction: &Transaction<'_>) -> Result<Reply> {
    let mut rows = Vec::new();
    for object in transaction.catalog.of_kind(ObjectKind::Function) {
        rows.push([Some(object.name().to_owned()), Some(object.shown_sql()), Some("sql".to_owned()), None, None]);
    }
    for function in built_in_functions(&transaction.stages.environment.session) {
        if transaction.catalog.named(ObjectKind::Function, &function.name).is_none() {
            rows.push([
                Some(function.name),
                None,
                Some(function.kind.to_owned()),
                function.syntax,
                function.description,
            ]);
        }
    }
    let names = ["name", "sql", "kind", "syntax", "description"].into_iter().enumerate();
    reply(names.map(|(column, name)| (name, text(rows.iter().map(|row| row[column].as_ref())))))
}

/// Relations, sinks and functions each have names of their own, and are searched in that order.
fn find_any<'a>(catalog: &'a Catalog, name: &Name) -> Result<&'a Arc<CatalogObject>> {
    for kind in [ObjectKind::Stream, ObjectKind::Sink, ObjectKind::Function] {
        if let Some(object) = catalog.named(kind, &name.text) {
            return Ok(object);
        }
    }
    let known = catalog.all().map(|object| object.name());
    Err(Kind::NotFound.error(format!("there is nothing named {name}")).suggest(&name.text, known).at(name.place))
}

pub(super) fn show_create(catalog: &Catalog, kind: Option<ObjectKind>, name: &Name) -> Result<Reply> {
    let object = match kind {
        Some(kind) => catalog.find(kind, name)?,
        None => find_any(catalog, name)?,
    };
    reply([("name", text([Some(object.name())])), ("sql", text([Some(object.shown_sql())]))])
}

pub(super) fn describe(catalog: &Catalog, name: &Name) -> Result<Reply> {
    let built_in = catalog.get(SYSTEM_BATCHES).filter(|stream| stream.name() == name.text);
    let object = find_any(catalog, name).or_else(|error| built_in.ok_or(error))?;
    let Some(schema) = object.schema() else {
        return Err(Kind::Sql.error(format!("{object} has no columns")).hint("use SHOW CREATE"));
    };
    let fields = schema.fields();
    let nullable: BooleanArray = fields.iter().map(|field| Some(field.is_nullable())).collect();
    reply([
        ("name", text(fields.iter().map(|field| Some(field.name())))),
        ("type", text(fields.iter().map(|field| Some(type_name(field.data_type()))))),
        ("nullable", Arc::new(nullable)),
    ])
}

pub(super) fn explain(transaction: &mut Transaction<'_>, name: &Name, analyze: bool) -> Result<Reply> {
    let stages = transaction.stages;
    let task = transaction.catalog.task_of(transaction.catalog.find(ObjectKind::Query, name)?.id);
    let query = transaction.catalog.query(task);
    let lines = query.map(|query| query.explain()).unwrap_or_default();
    let mut columns = vec![
        ("operator", text(lines.iter().map(|line| Some(&line.operator)))),
        ("evaluation", text(lines.iter().map(|line| Some(line.evaluation)))),
        ("state", text(lines.iter().map(|line| Some(&line.state).filter(|state| !state.is_empty())))),
    ];
    if let Some((query, leader)) = query.zip(stages.leader.as_ref()) {
        let is_remote = leader.wants(&stages.coordinator.lock(), task, query);
        let place = |node: usize| if is_remote { place_on_cluster(query, node) } else { "leader" };
        columns.push(("runs_on", text(lines.iter().map(|line| line.node.map(place)))));
    }
    if analyze {
        let state = stages.coordinator.lock();
        let view = StatusView::new(stages, &state);
        transaction.warnings.extend(WatermarkHolder::of(&view, task).map(|holder| holder.to_string()));
        columns.extend(measured_columns(&lines, view.nodes(task)));
    }
    reply(columns)
}

/// The node after the last of its flow is the table that a `MERGE` writes.
fn place_on_cluster(query: &QueryDefinition, node: usize) -> &'static str {
    if node < query.flow.nodes.len() {
        query.flow.spread(node)
    } else if query.writer().is_some_and(|writer| writer.merge.is_random()) {
        "one executor"
    } else {
        "executors, by key"
    }
}

fn measured_columns(lines: &[Explained], nodes: &[NodeMetrics]) -> [(&'static str, ArrayRef); 5] {
    let measured: Vec<Option<&NodeMetrics>> = lines.iter().map(|line| nodes.get(line.node?)).collect();
    let counts = |pick: fn(&NodeMetrics) -> usize| -> ArrayRef {
        Arc::new(measured.iter().map(|node| node.map(|node| pick(node) as i64)).collect::<Int64Array>())
    };
    let times: Float64Array = measured.iter().map(|node| node.map(|node| milliseconds(node.time))).collect();
    [
        ("rows", counts(|node| node.rows)),
        ("time_ms", Arc::new(times)),
        ("keys", counts(|node| node.keys)),
        ("bytes", counts(|node| node.bytes)),
        ("stored_bytes", counts(|node| node.stored_bytes)),
    ]
}
