//! What a client can know before it runs a statement: the relations, and the statement's types.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::execution::SessionState;
use tidemill_common::Result;
use tidemill_planner::{Compiler, Rules};
use tidemill_sql::{Action, ObjectKind, Planner, Statement};

use crate::shared::guarded;
use crate::{CancellationToken, Engine, Origin};

#[derive(Clone, PartialEq)]
pub struct Relation {
    pub name: String,
    pub kind: ObjectKind,
    pub schema: SchemaRef,
    /// The columns of a table's primary key.
    pub key: Vec<usize>,
}

impl Engine {
    pub fn session(&self) -> &SessionState {
        &self.shared.environment.session
    }

    /// Every stream, table, view and query.
    pub fn relations(&self) -> Vec<Relation> {
        let catalog = self.shared.catalog();
        let kinds = [ObjectKind::Stream, ObjectKind::Table, ObjectKind::View, ObjectKind::Query];
        let objects = kinds.into_iter().flat_map(|kind| catalog.of_kind(kind));
        let relations = objects.filter_map(|object| {
            let key = object.table().map(|table| table.key.clone()).unwrap_or_default();
            Some(Relation {
                name: object.name().to_owned(),
                kind: object.kind(),
                key,
                schema: Arc::clone(object.schema()?),
            })
        });
        relations.collect()
    }

    /// The types of `$1` and its kin, as far as their places tell them.
    pub fn parameter_types(&self, statement: &Statement) -> BTreeMap<String, DataType> {
        let (Action::Select(body) | Action::Insert { body, .. } | Action::Edit { body, .. }) = &statement.action else {
            return BTreeMap::new();
        };
        let catalog = self.shared.catalog();
        let found = guarded(|| {
            Ok(Planner::new(self.session(), &catalog.scope(None)).unchecked(body)?.get_parameter_types()?)
        });
        found.into_iter().flatten().filter_map(|(name, data_type)| Some((name, data_type?))).collect()
    }

    /// The columns that a statement that only reads would give.
    pub fn columns_of(&self, statement: Statement) -> Result<SchemaRef> {
        let Action::Select(body) = &statement.action else {
            return Ok(self.execute(vec![statement], Origin::Request, &CancellationToken::new())?.schema);
        };
        let (catalog, compiler) = (self.shared.catalog(), Compiler::new(self.config().batch_interval, Rules::Plain));
        let flow = guarded(|| compiler.one_off(Planner::new(self.session(), &catalog.scope(None)).select(body)?))?;
        Ok(Arc::clone(&flow.result().schema))
    }
}
