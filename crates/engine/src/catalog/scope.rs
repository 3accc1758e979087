//! The catalog as planning sees it. A stored definition sees its inputs as they were when it was
//! first planned, so its flow keeps its shape.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::logical_expr::ScalarUDF;
use tidemill_sql::{Input, InputKind, ObjectKind, Period, PlanningCatalog, Resolved};

use super::object::{CatalogObject, ObjectBody};
use super::objects::Catalog;
use crate::id::{Id, SYSTEM_BATCHES};
use crate::metadata::StoredDefinition;

pub(crate) struct CatalogScope<'a> {
    catalog: &'a Catalog,
    stored: Option<&'a StoredDefinition>,
}

impl<'a> CatalogScope<'a> {
    /// For a new statement.
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, stored: None }
    }

    pub(super) fn of_definition(catalog: &'a Catalog, stored: &'a StoredDefinition) -> Self {
        Self { catalog, stored: Some(stored) }
    }

    fn resolve(&self, object: &CatalogObject) -> Option<(Id, Resolved)> {
        let name = object.name();
        let id = object.id;
        let known = self.stored.filter(|stored| stored.widths.contains_key(&id));
        let (kind, period, is_maintained, mut event_times) = match &object.body {
            ObjectBody::View(plan) => return Some((id, Resolved::View(Arc::clone(plan)))),
            _ if object.kind() == ObjectKind::Table => (InputKind::Table, None, true, Vec::new()),
            ObjectBody::Query(query) => {
                let is_maintained = known.map_or(query.is_maintained(), |stored| stored.follows.contains(&id));
                (InputKind::Query, Some(query.flow.result().period), is_maintained, query.event_times().collect())
            }
            _ => {
                let event_time = object.stream()?.watermark.iter().map(|spec| spec.column);
                (InputKind::Stream, Some(Period::Batch), false, event_time.collect())
            }
        };
        let width = known.map_or(usize::MAX, |stored| stored.widths[&id]);
        event_times.retain(|column| *column < width);
        let schema = Arc::new(Schema::new(object.schema()?.fields().iter().take(width).cloned().collect::<Vec<_>>()));
        let key = object.query().and_then(|query| Some(query.shape.as_ref()?.key.clone()));
        let key = key.filter(|key| key.iter().all(|column| *column < width));
        Some((
            id,
            Resolved::Input(Input { id, name: name.to_owned(), kind, schema, period, is_maintained, key, event_times }),
        ))
    }
}

impl PlanningCatalog for CatalogScope<'_> {
    fn relation(&self, name: &str) -> Option<(Id, Resolved)> {
        self.resolve(self.catalog.named(ObjectKind::Stream, name)?)
    }

    fn built_in(&self, schema: &str, name: &str) -> Option<(Id, Resolved)> {
        self.resolve(
            self.catalog.get(SYSTEM_BATCHES).filter(|object| object.name().split_once('.') == Some((schema, name)))?,
        )
    }

    fn rejected_by(&self, name: &str, only_sink: bool) -> Option<Input> {
        let sink = self.catalog.named(ObjectKind::Sink, name);
        let relation = if only_sink { None } else { self.catalog.named(ObjectKind::Stream, name) };
        // A stored definition goes on meaning the sink, even if a stream or a query has taken its name since.
        let is_used = |object: &Arc<CatalogObject>| self.stored.is_some_and(|stored| stored.uses.contains(&object.id));
        let means_sink = sink.is_some_and(is_used) && !relation.is_some_and(is_used);
        match relation {
            Some(query) if !means_sink && query.kind() == ObjectKind::Query => {
                Some(Input::rejected_by(InputKind::RejectedByQuery, query.id, name))
            }
            Some(_) if !means_sink => None,
            _ => sink.map(|sink| Input::rejected_by(InputKind::RejectedBySink, sink.id, name)),
        }
    }

    fn relation_names(&self) -> Vec<String> {
        self.catalog.all().filter(|object| object.schema().is_some()).map(|object| object.name().to_owned()).collect()
    }

    fn function(&self, name: &str) -> Option<(Id, Arc<ScalarUDF>)> {
        let object = self.catalog.named(ObjectKind::Function, name)?;
        if let ObjectBody::Function(function) = &object.body { Some((object.id, Arc::clone(function))) } else { None }
    }

    fn function_names(&self) -> Vec<String> {
        self.catalog.of_kind(ObjectKind::Function).map(|object| object.name().to_owned()).collect()
    }
}
