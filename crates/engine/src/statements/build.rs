//! Plans a new definition against a transaction's catalog, and finds the mistakes that would stop its first batch.

use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_connectors::source::{self, Position};
use tidemill_formats::read::Reader;
use tidemill_operators::{Circuit, Merger, Snapshot};
use tidemill_planner::Flow;
use tidemill_sql::{Create, Definition, Dialect, Name, ObjectKind, parse_column};

use super::external;
use super::transaction::{Origin, Transaction};
use crate::catalog::{CatalogObject, QueryDefinition};
use crate::environment::Environment;
use crate::id::Id;
use crate::metadata::StoredDefinition;

pub(super) fn build(transaction: &mut Transaction<'_>, id: Id, create: Create) -> Result<CatalogObject> {
    let dialect = match transaction.stages.config().program.earlier_dialect {
        Some(earlier) if transaction.origin == Origin::Program => earlier,
        _ => Dialect::LATEST,
    };
    build_in(transaction, dialect, id, create)
}

pub(super) fn build_in(
    transaction: &mut Transaction<'_>,
    dialect: Dialect,
    id: Id,
    mut create: Create,
) -> Result<CatalogObject> {
    let environment = &transaction.stages.environment;
    infer_columns(environment, &mut create)?;
    let mut stored = StoredDefinition::new(create.kind(), environment.config.rules());
    stored.dialect = dialect;
    if transaction.origin == Origin::Program {
        stored.shape = Some(String::new());
    }
    if let Definition::ExternalTable(body) = &create.definition {
        stored.columns = Some(external::load(transaction, id, body)?);
    }
    if create.kind() == ObjectKind::Function {
        check_not_built_in(environment, &create.name)?;
    }
    let object = transaction.builder().build(id, create, stored, &Position::default())?;
    if let (Some(query), Definition::Query(select)) = (object.query(), &object.create.definition) {
        let flow = query.writes().map_or(&query.flow, |writer| &writer.source);
        check_runs(transaction, query, flow).map_err(|error| select.locate(error))?;
        transaction
            .warnings
            .extend(flow.unbounded().map(|why| format!("the state of {object} grows without bound: {why}")));
    }
    if let Some(warning) = object.stream().and_then(|stream| stream.pull()?.warning()) {
        transaction.warnings.push(format!("{object}: {warning}"));
    }
    Ok(object)
}

fn infer_columns(environment: &Environment, create: &mut Create) -> Result<()> {
    if let Definition::Stream { columns, .. } = &mut create.definition
        && columns.is_empty()
    {
        let reader = Reader::new(&create.options, environment.config.file_bytes())?;
        for column in source::infer(&create.options, &reader, &environment.access.paths)? {
            columns.push(parse_column(&column)?);
        }
    }
    Ok(())
}

fn check_not_built_in(environment: &Environment, name: &Name) -> Result<()> {
    let session = &environment.session;
    let text = &name.text;
    if session.scalar_functions().contains_key(text)
        || session.aggregate_functions().contains_key(text)
        || session.window_functions().contains_key(text)
    {
        return Err(Kind::Conflict.error(format!("{text} is a built-in function")).at(name.place));
    }
    Ok(())
}

fn check_runs(transaction: &Transaction<'_>, query: &QueryDefinition, flow: &Arc<Flow>) -> Result<()> {
    let time = transaction.stages.coordinator.time();
    Circuit::new(Arc::clone(flow), transaction.compute.clone(), &Snapshot::default())?.check(time)?;
    if let Some(writer) = query.writes() {
        Merger::new(&writer.merge, &transaction.compute, time)?;
    }
    Ok(())
}
