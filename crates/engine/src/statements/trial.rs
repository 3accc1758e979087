//! Finds the mistakes in statements without carrying them out. Definitions go into the transaction's own catalog, so
//! that later statements can name them, and nothing is run, held or written.

use tidemill_common::Result;
use tidemill_planner::{Compiler, Rules};
use tidemill_sql::{Action, Alteration, ObjectKind};

use super::transaction::Transaction;

/// Checks a statement that would read rows or hold a task. Returns false for any other, which a trial can run.
pub(super) fn check_instead(transaction: &Transaction<'_>, action: &Action) -> Result<bool> {
    let catalog = &transaction.catalog;
    match action {
        Action::Select(body) => {
            let plan = transaction.plan(|planner| planner.select(body))?;
            let compiler = Compiler::new(transaction.stages.config().batch_interval, Rules::Plain);
            compiler.one_off(plan).map_err(|error| body.locate(error))?;
        }
        Action::Insert { into, body } if catalog.find(ObjectKind::Table, into).is_err() => {
            let stream = catalog.find(ObjectKind::Stream, into)?.pushable()?;
            transaction.plan(|planner| planner.inserted(body, &stream.schema)).map_err(|error| body.locate(error))?;
        }
        Action::Insert { into: table, body } | Action::Edit { table, body } => {
            let shape = catalog.find(ObjectKind::Table, table)?.editable()?;
            transaction.plan(|planner| planner.edit(body, table, shape)).map_err(|error| body.locate(error))?;
        }
        Action::Alter { kind, name, if_exists, alteration: Alteration::Pause | Alteration::Resume { .. } } => {
            transaction.find(*kind, name, *if_exists)?;
        }
        Action::Refresh { table, if_exists } => {
            transaction.find(ObjectKind::Table, table, *if_exists)?;
        }
        _ => return Ok(false),
    }
    Ok(true)
}
