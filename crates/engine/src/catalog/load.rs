//! Plans the stored definitions into a catalog, at a start and on an executor.

use std::collections::BTreeSet;
use std::sync::Arc;

use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::source::Position;
use tidemill_planner::Rules;
use tidemill_sql::{Create, ObjectKind};

use super::build::{ObjectBuilder, repeats};
use super::object::CatalogObject;
use super::objects::Catalog;
use crate::environment::Environment;
use crate::id::{Id, SYSTEM_BATCHES};
use crate::metadata::StoredDefinition;
use crate::program::Program;

const SYSTEM_BATCHES_SQL: &str = "CREATE STREAM \"system.batches\" (query VARCHAR, batch_time TIMESTAMP, \
    period_ms BIGINT, input_rows BIGINT, output_rows BIGINT, processing_ms DOUBLE, scheduling_delay_ms BIGINT, \
    delay_ms BIGINT, state_keys BIGINT, state_bytes BIGINT, late_rows BIGINT)";

/// Plans every definition after those that it uses. Those that a program has outdated are left out, and so are their
/// users. `interval_ms` is the batch interval that they last ran with.
pub(crate) fn load_catalog<'a>(
    environment: &Environment,
    definitions: impl IntoIterator<Item = (&'a Id, &'a StoredDefinition)>,
    interval_ms: i64,
    position_of: impl Fn(Id) -> Position,
) -> Result<Catalog> {
    let built_in = StoredDefinition {
        sql: SYSTEM_BATCHES_SQL.to_owned(),
        ..StoredDefinition::new(ObjectKind::Stream, Rules::Plain)
    };
    let mut left = vec![(SYSTEM_BATCHES, &built_in)];
    for (id, stored) in definitions {
        left.push((*id, stored));
    }
    let mut catalog = Catalog::default();
    let mut outdated = BTreeSet::new();
    while !left.is_empty() {
        let is_done = |used: &Id| catalog.get(*used).is_some() || outdated.contains(used);
        let ready = left.iter().position(|(_, stored)| stored.uses.iter().all(is_done));
        let (id, stored) = left.remove(ready.unwrap_or(0));
        let create = stored.statement()?;
        let builder = ObjectBuilder { environment, catalog: &catalog, is_trial: false, cancel: None };
        let built = builder.build(id, (*create).clone(), stored.clone(), &position_of(id));
        if !stored.uses.is_disjoint(&outdated) || is_outdated(&environment.config.program, &create, stored, &built)? {
            outdated.insert(id);
            continue;
        }
        let object = built.map_err(|error| {
            let has_period = matches!(stored.kind, ObjectKind::Query | ObjectKind::View);
            let context = if has_period && interval_ms != environment.config.batch_interval {
                format!("the new batch interval does not suit the {} {}", stored.kind, create.name)
            } else {
                format!("cannot restore the {} {}", stored.kind, create.name)
            };
            Error { place: None, ..error }.context(context)
        })?;
        catalog.insert(Arc::new(CatalogObject { stored: stored.clone(), ..object }));
    }
    Ok(catalog)
}

/// Whether a stored definition that a program made is to be dropped. `built` is its plan today.
fn is_outdated(
    program: &Program,
    create: &Create,
    stored: &StoredDefinition,
    built: &Result<CatalogObject>,
) -> Result<bool> {
    if !stored.is_from_program() {
        return Ok(false);
    }
    let what = format!("the {} {}", stored.kind, create.name);
    if program.statements.is_empty() {
        let error = Kind::Conflict.error(format!("{what} in the data folder was made by a Rust program"));
        return Err(error.hint("open the folder with that program"));
    }
    let has_same_plan = built
        .as_ref()
        .is_ok_and(|new| new.query().is_some() && new.stored.shape == stored.shape && new.stored.uses == stored.uses);
    let why = match program.definition(create) {
        None => "is no longer in the program",
        Some(_) if has_same_plan => return Ok(false),
        Some(_) if stored.kind == ObjectKind::Query => "had other steps, inputs or types",
        Some(new) if repeats(create, new) => return Ok(false),
        Some(_) => "had other columns or options",
    };
    if !program.resets {
        let error = Kind::Conflict.error(format!("the data folder does not fit the program: {what} {why}"));
        return Err(error.hint("undo the change, or call reset_changed() to drop it with what it holds"));
    }
    tracing::warn!("{what} {why}, so it is dropped");
    Ok(true)
}
