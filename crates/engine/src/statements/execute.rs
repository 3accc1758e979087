//! Hands each statement of a request to its module, and runs the request again if another got in its way.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tidemill_common::{Error, Kind, Result};
use tidemill_sql::{Action, ObjectKind, Statement};
use tokio_util::sync::CancellationToken;

use super::locking::{Contention, LockSet};
use super::transaction::{Origin, Transaction};
use super::{alter_query, alter_sink, alter_stream, commit, create, drop, edit, external, insert, select, show, trial};
use crate::catalog::Catalog;
use crate::errors::catch_panic;
use crate::reply::Reply;
use crate::stages::Stages;

/// An outdated request runs again under the catalog lock if it took less than this.
const QUICK: Duration = Duration::from_millis(250);
/// A slower one is tried this often without the lock.
const OPTIMISTIC_ATTEMPTS: usize = 3;

pub(crate) fn execute(
    stages: &Stages,
    statements: &[Statement],
    origin: Origin,
    cancel: &CancellationToken,
) -> Result<Reply> {
    let mut initial = LockSet::default();
    let mut attempts = 0;
    loop {
        let mut transaction = Transaction::begin(stages, origin, cancel, &initial)?;
        let start = Instant::now();
        let outcome = run_all(&mut transaction, statements);
        match transaction.locks.contention() {
            None => return Ok(Reply { warnings: std::mem::take(&mut transaction.warnings), ..outcome? }),
            Some(Contention::Object(id)) => {
                initial.objects.insert(id);
            }
            Some(Contention::Catalog) => {
                attempts += 1;
                initial.catalog = start.elapsed() < QUICK || attempts >= OPTIMISTIC_ATTEMPTS;
            }
        }
        initial.objects.extend(transaction.locks.locked_objects());
    }
}

fn run_all(transaction: &mut Transaction<'_>, statements: &[Statement]) -> Result<Reply> {
    transaction.locks_what_it_reads = edits_table(&transaction.catalog, statements);
    let mut reply = Reply::none();
    for statement in statements {
        reply = match catch_panic(|| run(transaction, &statement.action)) {
            Ok(reply) => reply,
            Err(error) => {
                transaction.locks.note_failure();
                return Err(placed(transaction, error, statement));
            }
        };
    }
    if !transaction.is_trial() {
        commit::commit(transaction)?;
    }
    Ok(reply)
}

/// A drop counts too, since a request may copy a table's rows and then drop it.
fn edits_table(catalog: &Catalog, statements: &[Statement]) -> bool {
    let mut new_tables = BTreeSet::new();
    for statement in statements {
        match &statement.action {
            Action::Edit { .. } | Action::Drop { kind: ObjectKind::Table, .. } => return true,
            Action::Create { create, .. } if create.kind() == ObjectKind::Table => {
                new_tables.insert(&create.name.text);
            }
            Action::Insert { into, .. } => {
                let is_table =
                    catalog.named(ObjectKind::Table, &into.text).is_some_and(|named| named.table().is_some());
                if is_table || new_tables.contains(&into.text) {
                    return true;
                }
            }
            _ => {}
        }
    }
    false
}

fn placed(transaction: &Transaction<'_>, error: Error, statement: &Statement) -> Error {
    let mut error = transaction.cause_of(error);
    if error.kind == Kind::NotFound && transaction.origin != Origin::Route {
        error.kind = Kind::Sql;
    }
    error.at(statement.place)
}

fn run(transaction: &mut Transaction<'_>, action: &Action) -> Result<Reply> {
    if transaction.is_trial() && trial::check_instead(transaction, action)? {
        return Ok(Reply::none());
    }
    match action {
        Action::Create { create, or_replace, if_not_exists } => {
            create::create(transaction, create.as_ref().clone(), *or_replace, *if_not_exists)?;
        }
        Action::Drop { kind, name, if_exists, cascade } => {
            if let Some(object) = transaction.find(*kind, name, *if_exists)? {
                drop::drop_named(transaction, &object, name, *cascade)?;
            }
        }
        Action::Alter { kind, name, if_exists, alteration } => {
            if let Some(object) = transaction.find(*kind, name, *if_exists)? {
                // The work of a `MERGE` is done by its table's task, and the table has the lower id.
                transaction.lock_object(transaction.catalog.task_of(object.id))?;
                transaction.lock_object(object.id)?;
                let altered = match kind {
                    ObjectKind::Sink => alter_sink::alter(transaction, &object, alteration),
                    _ => alter_query::alter(transaction, &object, alteration),
                };
                altered.map_err(|error| error.at(name.place))?;
            }
        }
        Action::AddColumn { stream, if_exists, if_not_exists, column } => {
            if let Some(stream) = transaction.find(ObjectKind::Stream, stream, *if_exists)? {
                alter_stream::add_column(transaction, &stream, column, *if_not_exists)?;
            }
        }
        Action::SkipLost { stream, if_exists } => {
            if let Some(stream) = transaction.find(ObjectKind::Stream, stream, *if_exists)? {
                transaction.on_commit.skipping.push(stream.id);
            }
        }
        Action::Refresh { table: name, if_exists } => {
            if let Some(table) = transaction.find(ObjectKind::Table, name, *if_exists)? {
                external::refresh(transaction, &table, name)?;
            }
        }
        Action::Checkpoint => transaction.on_commit.wants_checkpoint = true,
        Action::Insert { into, body } => return insert::insert(transaction, into, body),
        Action::Edit { table, body } => return edit::edit(transaction, table, body),
        Action::Select(body) => return select::select(transaction, body),
        Action::Show(kind) => return show::show(transaction, *kind),
        Action::ShowCreate { kind, name } => return show::show_create(&transaction.catalog, *kind, name),
        Action::Describe(name) => return show::describe(&transaction.catalog, name),
        Action::ExplainQuery { query, analyze } => return show::explain(transaction, query, *analyze),
    }
    Ok(Reply::none())
}
