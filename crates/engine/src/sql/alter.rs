//! Pausing and resuming queries, adding a column to a stream, and `INSERT`.

use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use datafusion::logical_expr::{LogicalPlan, WriteOp, dml::InsertOp};
use datafusion::sql::sqlparser::ast::ColumnDef;
use tidemill_plan::sql::{Body, Definition, Name, ObjectKind, Planner};
use tidemill_plan::{Kind, Result};
use tidemill_state::conform;
use tidemill_store::Chunk;

use super::{Origin, Reply, Request};
use crate::core::Health;
use crate::inputs::keep;
use crate::ledger::Change;

impl Request<'_> {
    pub(super) fn pause(&mut self, name: &Name, if_exists: bool) -> Result<()> {
        let Some(id) = self.find(ObjectKind::Query, name, if_exists)?.map(|query| query.id) else { return Ok(()) };
        // It stops after the batch that it is in, and after any that it published before a restart.
        let after = self.shared.update(|core| {
            core.held.insert(id);
            let done = core.ledger.queries.get(&id).map_or(core.ledger.time, |query| query.done);
            done.max(core.live.get(&id).and_then(|live| live.reached).unwrap_or(done)).max(self.shared.recovered)
        });
        self.changes.push(Change::Pause { id, after });
        Ok(())
    }

    pub(super) fn resume(&mut self, name: &Name, if_exists: bool, skips: bool) -> Result<()> {
        let Some(query) = self.find(ObjectKind::Query, name, if_exists)? else { return Ok(()) };
        let mut skip = None;
        if skips {
            // A query that failed before a restart fails again, and only then is its batch known.
            self.shared.await_replay(query.id)?;
            skip = match self.shared.core.lock().health(query.id) {
                Health::Failed(_, time) if *time >= 0 => Some(*time),
                _ => return Err(Kind::Conflict.error(format!("{query} has no failed batch to skip")).at(name.place)),
            };
        }
        self.changes.push(Change::Resume { id: query.id, skip });
        self.restarted.insert(query.id);
        Ok(())
    }

    pub(super) fn add_column(
        &mut self,
        name: &Name,
        if_exists: bool,
        if_not_exists: bool,
        column: Body<ColumnDef>,
    ) -> Result<()> {
        let Some(old) = self.find(ObjectKind::Stream, name, if_exists)? else { return Ok(()) };
        let no_widths = Default::default();
        let added = Planner::new(&self.shared.environment.session, &self.catalog.scope(&no_widths))
            .schema(std::slice::from_ref(&column))?;
        let added = added.field(0);
        match old.schema().and_then(|schema| schema.field_with_name(added.name()).ok()) {
            Some(existing) if if_not_exists || existing == added => return Ok(()),
            Some(_) => {
                return Err(
                    column.locate(Kind::Conflict.error(format!("{old} has a column {} of another type", added.name())))
                );
            }
            None if !added.is_nullable() => {
                return Err(
                    column.locate(Kind::Sql.error("an added column is NULL in earlier rows, so it cannot be NOT NULL"))
                );
            }
            None => {}
        }
        let mut create = old.create.clone();
        if let Definition::Stream { columns } = &mut create.definition {
            columns.push(column);
        }
        let stream = self.build(old.id, create)?;
        self.install(stream);
        Ok(())
    }

    pub(super) fn insert(&mut self, into: &Name, body: &Body) -> Result<Reply> {
        let object = Arc::clone(self.catalog.find(ObjectKind::Stream, into)?);
        let stream = object.pushable().map_err(|error| error.at(into.place))?;
        let mut rows = Vec::new();
        if self.origin != Origin::Script || !self.repeated.contains(&object.id) {
            self.shared.check_room(&self.shared.core.lock(), object.id)?;
            let values = self.plan(|planner| match planner.unchecked(body)? {
                LogicalPlan::Dml(insert) if insert.op == WriteOp::Insert(InsertOp::Append) => {
                    planner.coerce(Arc::unwrap_or_clone(insert.input))
                }
                _ => Err(Kind::Unsupported.error("rows can only be appended to a stream")),
            });
            let batches = values.and_then(|values| self.evaluate(values)).map_err(|error| body.locate(error))?.batches;
            rows = keep(batches.iter().map(|batch| conform(batch, &stream.schema)).collect::<Result<_>>()?);
        }
        let count = Int64Array::from(vec![Chunk::total_rows(&rows) as i64]);
        if !rows.is_empty() {
            self.changes.push(Change::Insert { stream: object.id, rows });
        }
        Ok(RecordBatch::try_from_iter([("count", Arc::new(count) as _)])?.into())
    }
}
