//! What a client can know before it runs a statement: the relations, and the statement's types.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use tidemill_common::Result;
use tidemill_planner::{Compiler, Rules};
use tidemill_sql::{Action, ObjectKind, Planner, Statement};
use tokio_util::sync::CancellationToken;

use crate::catalog::{Catalog, CatalogScope};
use crate::errors::catch_panic;
use crate::stages::Stages;
use crate::statements::{Origin, execute};

#[derive(Clone, PartialEq)]
pub struct Relation {
    pub name: String,
    pub kind: ObjectKind,
    pub schema: SchemaRef,
    /// The columns of a table's primary key.
    pub key: Vec<usize>,
}

pub(crate) fn relations(catalog: &Catalog) -> Vec<Relation> {
    let mut relations = Vec::new();
    for kind in [ObjectKind::Stream, ObjectKind::Table, ObjectKind::View, ObjectKind::Query] {
        for object in catalog.of_kind(kind) {
            let Some(schema) = object.schema().cloned() else { continue };
            let key = object.table().map(|table| table.key.clone()).unwrap_or_default();
            relations.push(Relation { name: object.name().to_owned(), kind, schema, key });
        }
    }
    relations
}

/// A statement that cannot be planned has none. Its error comes when it is run.
pub(crate) fn parameter_types(stages: &Stages, statement: &Statement) -> BTreeMap<String, DataType> {
    let (Action::Select(body) | Action::Insert { body, .. } | Action::Edit { body, .. }) = &statement.action else {
        return BTreeMap::new();
    };
    let found = plan(stages, |planner| Ok(planner.unchecked(body)?.get_parameter_types()?));
    found.into_iter().flatten().filter_map(|(name, data_type)| Some((name, data_type?))).collect()
}

pub(crate) fn columns_of(stages: &Stages, statement: Statement) -> Result<SchemaRef> {
    let Action::Select(body) = &statement.action else {
        return Ok(execute(stages, &[statement], Origin::Request, &CancellationToken::new())?.schema);
    };
    let compiler = Compiler::new(stages.config().batch_interval, Rules::Plain);
    let flow = plan(stages, |planner| compiler.one_off(planner.select(body)?))?;
    Ok(Arc::clone(&flow.result().schema))
}

fn plan<T>(stages: &Stages, plan: impl FnOnce(&Planner<'_>) -> Result<T>) -> Result<T> {
    let catalog = stages.coordinator.catalog();
    let scope = CatalogScope::new(&catalog);
    let planner = Planner::new(&stages.environment.session, &scope).for_request(stages.coordinator.halted.clone());
    catch_panic(|| plan(&planner))
}
