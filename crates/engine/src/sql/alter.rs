//! `ALTER QUERY`, adding a column to a stream, and `INSERT`.

use datafusion::sql::sqlparser::ast::ColumnDef;
use tidemill_common::{Kind, Options, Result};
use tidemill_operators::conform;
use tidemill_sql::{Alteration, Definition, Dialect, Name, ObjectKind, ParsedSql, Planner, Skip};
use tidemill_storage::Chunk;

use super::edit::count;
use super::{Origin, Reply, Request};
use crate::catalog::{Builder, Object};
use crate::core::Health;
use crate::inputs::keep;
use crate::ledger::Change;

/// The time of the batch at which a query or a sink has failed, if that is the one that the statement names.
pub(super) fn batch_to_skip(object: &Object, failed_at: Option<i64>, named: Option<i64>) -> Result<i64> {
    match (failed_at, named) {
        (None, _) => Err(Kind::Conflict.error(format!("{object} has no failed batch to skip"))),
        (Some(time), Some(named)) if time != named => {
            Err(Kind::Conflict.error(format!("{object} has failed at the batch of {time} ms, not at {named} ms")))
        }
        (Some(time), _) => Ok(time),
    }
}

impl Request<'_> {
    pub(super) fn alter(&mut self, kind: ObjectKind, name: &Name, if_exists: bool, change: Alteration) -> Result<()> {
        let Some(object) = self.find(kind, name, if_exists)? else { return Ok(()) };
        let is_sink = kind == ObjectKind::Sink;
        let altered = match change {
            Alteration::Pause if is_sink => self.pause_sink(&object),
            Alteration::Pause => self.pause(&object),
            Alteration::Resume { skip, at } if is_sink => self.resume_sink(&object, skip, at),
            Alteration::Resume { skip, at } => self.resume(&object, skip, at),
            Alteration::Set(changes) => self.set_options(&object, object.create.options.changed_by(&changes)),
            Alteration::Reset(names) => {
                let mut options = object.create.options.changed_by(&Options::default());
                for name in names {
                    if options.text(&name.text).is_none() {
                        self.warnings.push(format!("{object} does not set the option {name}"));
                    }
                    options.remove(&name.text);
                }
                self.set_options(&object, options)
            }
        };
        altered.map_err(|error| error.at(name.place))
    }

    fn set_options(&mut self, old: &Object, options: Options) -> Result<()> {
        if options == old.create.options {
            return Ok(());
        }
        if old.stored.shape.is_some() {
            return Err(Kind::Conflict.error(format!("{old} belongs to a program, which gives it its options")));
        }
        if old.kind() == ObjectKind::Sink {
            return self.set_sink_options(old, options);
        }
        let builder = Builder {
            environment: &self.shared.environment,
            catalog: &self.catalog,
            is_trial: self.is_trial,
            cancel: None,
        };
        let new = builder.with_options(old, options)?;
        let worker = self.catalog.worker(old.id);
        if !self.is_trial {
            // A restart may run its batches so far again, and must not then stop at the rows that they rejected.
            if let Some(through) = self.hold(worker)?
                && old.query().is_some_and(|query| query.rejects)
            {
                self.changes.push(Change::RejectRows { id: worker, through });
            }
            self.reloaded.insert(worker);
            self.restarted.extend([worker, old.id]);
        }
        self.install(new)
    }

    fn pause(&mut self, query: &Object) -> Result<()> {
        let id = self.catalog.worker(query.id);
        // It stops after the batch that it is in, and after any that it published before a restart.
        let after = self.shared.update(|core| {
            core.held.insert(id);
            let done = core.ledger.queries.get(&id).map_or(core.ledger.time, |query| query.done);
            done.max(core.live.get(&id).and_then(|live| live.reached).unwrap_or(done)).max(self.shared.recovered)
        });
        self.changes.push(Change::Pause { id, after });
        Ok(())
    }

    fn resume(&mut self, query: &Object, skip: Option<Skip>, at: Option<i64>) -> Result<()> {
        let (ids, mut failed) = ([self.catalog.worker(query.id), query.id], None);
        if skip.is_some() {
            // A query that failed before a restart fails again, and only then is its batch known.
            self.shared.await_replay(query.id)?;
            let core = self.shared.core.lock();
            failed = ids.iter().find_map(|id| {
                if let Health::Failed(_, time @ 0..) = core.health(*id) { Some((*id, *time)) } else { None }
            });
            batch_to_skip(query, failed.map(|(_, time)| time), at)?;
        }
        match failed {
            Some((id, through)) if skip == Some(Skip::Rows) => {
                self.changes.extend([Change::RejectRows { id, through }, Change::Resume { id, skip: None }]);
            }
            Some((id, time)) => self.changes.push(Change::Resume { id, skip: Some(time) }),
            None => self.changes.push(Change::Resume { id: ids[0], skip: None }),
        }
        self.restarted.extend(ids);
        Ok(())
    }

    pub(super) fn add_column(
        &mut self,
        name: &Name,
        if_exists: bool,
        if_not_exists: bool,
        column: ParsedSql<ColumnDef>,
    ) -> Result<()> {
        let Some(old) = self.find(ObjectKind::Stream, name, if_exists)? else { return Ok(()) };
        // A program's next start compares the columns with its own, in its own dialect.
        let keeps_dialect = old.keeps_earlier_rules
            || old.stored.shape.is_some()
            || old.stored.dialect.difference(&old.stored.sql).is_some();
        let dialect = if keeps_dialect { old.stored.dialect } else { Dialect::LATEST };
        let added = Planner::in_dialect(dialect, &self.shared.environment.session, &self.catalog.scope(None))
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
        if let Some(difference) = dialect.difference(&column.text) {
            let error =
                Kind::Conflict.error(format!("{old} keeps the rules of an earlier release, in which {difference}"));
            return Err(column.locate(error.hint("write > > with a space")));
        }
        let mut create = old.create.clone();
        if let Definition::Stream { columns, .. } = &mut create.definition {
            columns.push(column);
        }
        let stream = self.build_in(dialect, old.id, create)?;
        self.install(stream)
    }

    pub(super) fn insert(&mut self, into: &Name, body: &ParsedSql) -> Result<Reply> {
        let named = self.catalog.named(ObjectKind::Stream, &into.text);
        if named.is_some_and(|object| self.origin == Origin::Script && self.repeated.contains(&object.id)) {
            return count(0);
        }
        if named.is_some_and(|object| object.kind() == ObjectKind::Table) {
            return self.edit(into, body);
        }
        if named.is_none() {
            let known = [ObjectKind::Stream, ObjectKind::Table].into_iter().flat_map(|kind| self.catalog.of_kind(kind));
            let error = Kind::NotFound.error(format!("there is no stream or table named {into}"));
            return Err(error.suggest(&into.text, known.map(|object| object.name())).at(into.place));
        }
        let object = self.catalog.find(ObjectKind::Stream, into)?;
        let stream = object.pushable().map_err(|error| error.at(into.place))?;
        self.shared.check_room(&self.shared.core.lock(), object.id)?;
        let values =
            self.plan(|planner| planner.inserted(body, &stream.schema)).and_then(|values| self.evaluate(values));
        let batches = values.map_err(|error| body.locate(error))?.batches;
        let has_null = |column: usize| batches.iter().any(|batch| batch.column(column).logical_null_count() > 0);
        if let Some((column, field)) =
            stream.schema.fields().iter().enumerate().find(|(column, field)| !field.is_nullable() && has_null(*column))
        {
            let why =
                if stream.event_time.is_some_and(|time| time.column == column) { "its event time" } else { "NOT NULL" };
            return Err(body
                .locate(Kind::Data.error(format!("a row for {object} has NULL in {}, which is {why}", field.name()))));
        }
        let rows = keep(batches.iter().map(|batch| conform(batch, &stream.schema)).collect::<Result<_>>()?);
        let reply = count(Chunk::total_rows(&rows));
        if !rows.is_empty() {
            self.changes.push(Change::Insert { stream: object.id, rows });
        }
        reply
    }
}
