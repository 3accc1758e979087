//! `CREATE`. Creating what is there already changes nothing.

use std::sync::Arc;

use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_connectors::{as_user_error, sink};
use tidemill_sql::{Create, ObjectKind};

use super::build::build;
use super::drop::drop_object;
use super::replace::replace;
use super::transaction::{Origin, Transaction};
use crate::catalog::{CatalogObject, ObjectBody, repeats};
use crate::id::Id;
use crate::metadata::StatementEffect;

pub(super) fn create(
    transaction: &mut Transaction<'_>,
    mut create: Create,
    or_replace: bool,
    if_not_exists: bool,
) -> Result<()> {
    let kind = create.kind();
    let mut resets = false;
    if kind == ObjectKind::Query {
        resets = create.options.choice("state", &[("keep", false), ("reset", true)])? == Some(true);
        create.options.remove("state");
    }
    let Some(old) = transaction.catalog.named(kind, &create.name.text).cloned() else {
        return create_new(transaction, create);
    };
    let is_request = transaction.origin == Origin::Request;
    // A script runs at every start, so only there does a repeated reset keep the state.
    let starts_over = or_replace && resets && is_request;
    let changes_rules =
        or_replace && kind == ObjectKind::Query && transaction.stages.config().rules() != old.stored.rules;
    let is_same = repeats(&old.create, &create) && !starts_over && !changes_rules;
    let can_be_renewed = matches!(kind, ObjectKind::Query | ObjectKind::View | ObjectKind::Function);
    if is_same && or_replace && can_be_renewed && old.keeps_earlier_rules && is_request {
        return renew(transaction, &old, create);
    }
    let place = create.name.place;
    if old.kind() != kind {
        return Err(Kind::Conflict.error(format!("{old} has that name")).at(place));
    }
    if is_same || (if_not_exists && !or_replace) {
        transaction.repeated.insert(old.id);
        return Ok(());
    }
    match kind {
        ObjectKind::Query if or_replace && transaction.is_trial() => {
            let new = build(transaction, old.id, create)?;
            transaction.define(new)
        }
        ObjectKind::Query if or_replace => replace(transaction, &old, create, resets),
        ObjectKind::View | ObjectKind::Function | ObjectKind::Table if or_replace => {
            check_loses_no_rows(transaction, &old).map_err(|error| error.at(place))?;
            drop_object(transaction, old.id, false).map_err(|error| error.at(place))?;
            create_new(transaction, create)
        }
        _ => {
            let hint = match kind {
                ObjectKind::Stream => "use ALTER STREAM to add a column, or drop it first",
                ObjectKind::Sink => "use ALTER SINK to change its options, or drop it first",
                _ if old.table().is_some() => "drop it first, which loses its rows",
                _ => "use CREATE OR REPLACE",
            };
            Err(Kind::Conflict.error(format!("{old} exists with another definition")).at(place).hint(hint))
        }
    }
}

fn check_loses_no_rows(transaction: &mut Transaction<'_>, old: &CatalogObject) -> Result<()> {
    if old.table().is_none() {
        return Ok(());
    }
    transaction.lock_object(old.id)?;
    let rows =
        transaction.view(|metadata, _| metadata.changelog(old.id).map_or(0, |log| log.row_count(BatchTime::AFTER_ALL)));
    if rows > 0 {
        let error = Kind::Conflict.error(format!("{old} has rows, which replacing it would lose"));
        return Err(error.hint("drop it or empty it first"));
    }
    Ok(())
}

/// Replaces a definition from an earlier release by the same text. There that did nothing, so it must not fail.
fn renew(transaction: &mut Transaction<'_>, old: &CatalogObject, create: Create) -> Result<()> {
    let renewed = if old.kind() == ObjectKind::Query {
        replace(transaction, old, create, false)
    } else {
        match build(transaction, old.id, create.clone()).and_then(|_| drop_object(transaction, old.id, false)) {
            Ok(()) => return create_new(transaction, create),
            Err(error) => Err(error),
        }
    };
    if let Err(error) = renewed {
        transaction.on_commit.replaced.remove(&old.id);
        let error = Error { place: None, ..error };
        transaction.warnings.push(format!("{old} keeps the rules of an earlier release: {error}"));
    }
    Ok(())
}

fn create_new(transaction: &mut Transaction<'_>, create: Create) -> Result<()> {
    let id = transaction.stages.next_id();
    let object = build(transaction, id, create)?;
    if let ObjectBody::Sink { query } = object.body {
        start_sink(transaction, &object, query)?;
    }
    let position = object.stream().and_then(|stream| stream.pull()).map(|source| source.origin());
    transaction.define(object)?;
    if let Some(position) = position.filter(|position| !position.is_empty()) {
        transaction.effects.push(StatementEffect::StartStream { id, position });
    }
    Ok(())
}

fn start_sink(transaction: &mut Transaction<'_>, sink: &CatalogObject, query: Id) -> Result<()> {
    let stages = transaction.stages;
    let Some(source) = transaction.catalog.get(query).map(Arc::clone) else { return Ok(()) };
    if transaction.is_trial() {
        stages.sinks.open(sink, &source, true)?;
        return Ok(());
    }
    let from_latest = sink.create.options.choice("start", &[("earliest", false), ("latest", true)])? == Some(true);
    let mut opened = stages.sinks.open(sink, &source, true).map_err(as_user_error)?;
    opened.prepare().map_err(as_user_error)?;
    transaction.warnings.extend(opened.warning().map(|warning| format!("{sink}: {warning}")));
    warn_of_repeated_rows(transaction, sink, &source);
    if from_latest {
        transaction.on_commit.latest_sinks.insert(sink.id, query);
    }

    transaction.holds.pause_retention();
    let state = stages.coordinator.lock();
    let after = match state.metadata.query(query) {
        None => state.metadata.time(),
        Some(stored) if from_latest => stored.done,
        Some(stored) => {
            if let Some(time) = stored.changelog.forgotten {
                let warning =
                    format!("{sink} starts after {time} ms, since {source} has forgotten its batches up to there");
                transaction.warnings.push(warning);
            }
            stored.changelog.forgotten.unwrap_or(stored.created)
        }
    };
    transaction.effects.push(StatementEffect::StartSink { id: sink.id, after });
    Ok(())
}

/// A folder is read as one table, in which a result that is written again and again counts many times.
fn warn_of_repeated_rows(transaction: &mut Transaction<'_>, sink: &CatalogObject, source: &CatalogObject) {
    let Some(query) = source.query() else { return };
    let writes_files = sink::connector_name(&sink.create.options).eq_ignore_ascii_case("files");
    if writes_files && transaction.catalog.restates(&query.flow, transaction.stages.config().batch_interval) {
        transaction.warnings.push(format!(
            "{source} restates its result in every batch, so the files of {sink} repeat rows and do not add up; \
             read only the rows of the latest _batch_time, or put the sink on a query of CHANGES({}), of single \
             batches or of windows that do not overlap",
            source.create.name
        ));
    }
}
