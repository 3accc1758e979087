//! Finds the mistakes in statements without carrying them out. Definitions go into the request's
//! own catalog, so that later statements can name them, and nothing is run, held or written.

use tidemill_common::Result;
use tidemill_planner::{Compiler, Rules};
use tidemill_sql::{Action, Alteration, ObjectKind};

use super::{Reply, Request};

impl Request<'_> {
    pub(super) fn try_out(&mut self, action: Action) -> Result<Reply> {
        match action {
            Action::Select(body) => {
                let compiler = Compiler::new(self.shared.config().batch_interval, Rules::Plain);
                compiler.one_off(self.plan(|planner| planner.select(&body))?).map_err(|error| body.locate(error))?;
            }
            Action::Insert { into, body } if self.catalog.find(ObjectKind::Table, &into).is_err() => {
                let stream = self.catalog.find(ObjectKind::Stream, &into)?.pushable()?;
                self.plan(|planner| planner.inserted(&body, &stream.schema)).map_err(|error| body.locate(error))?;
            }
            Action::Insert { into: table, body } | Action::Edit { table, body } => {
                let shape = self.catalog.find(ObjectKind::Table, &table)?.editable()?;
                self.plan(|planner| planner.edit(&body, &table, shape)).map_err(|error| body.locate(error))?;
            }
            Action::Alter { kind, name, if_exists, alteration: Alteration::Pause | Alteration::Resume { .. } } => {
                self.find(kind, &name, if_exists)?;
            }
            Action::Refresh { table, if_exists } => drop(self.find(ObjectKind::Table, &table, if_exists)?),
            other => drop(self.run(other)?),
        }
        Ok(Reply::none())
    }
}
