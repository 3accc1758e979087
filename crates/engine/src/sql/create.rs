//! `CREATE` and `DROP`. Creating what is there already changes nothing.

use std::sync::Arc;

use tidemill_common::{Error, Kind, Result};
use tidemill_connectors::{as_user_error, sink, source};
use tidemill_formats::read::Reader;
use tidemill_operators::{Circuit, Merger, Snapshot};
use tidemill_sql::{Create, Definition, Dialect, Name, ObjectKind, parse_column};

use super::{Origin, Request};
use crate::Id;
use crate::catalog::{Body, Builder, Object};
use crate::ledger::{Change, Stored};

/// Whether `new` says what `old` says. A stream may have inferred its columns, or gained some since.
pub(crate) fn repeats(old: &Create, new: &Create) -> bool {
    match (&old.definition, &new.definition) {
        (Definition::Stream { columns: has, watermark }, Definition::Stream { columns: wants, watermark: wanted }) => {
            has.starts_with(wants) && watermark == wanted && old.options == new.options
        }
        _ => old == new,
    }
}

impl Request<'_> {
    pub(super) fn create(&mut self, mut create: Create, or_replace: bool, if_not_exists: bool) -> Result<()> {
        let kind = create.kind();
        let resets = kind == ObjectKind::Query
            && create.options.choice("state", &[("keep", false), ("reset", true)])? == Some(true);
        if kind == ObjectKind::Query {
            create.options.remove("state");
        }
        let Some(old) = self.catalog.named(kind, &create.name.text).cloned() else {
            self.last_id += 1;
            return self.define(self.last_id, create);
        };
        // A script runs at every start, so only there does a repeated reset keep the state.
        let starts_over = or_replace && resets && self.origin == Origin::Request;
        let is_same = repeats(&old.create, &create)
            && !starts_over
            && (!or_replace || kind != ObjectKind::Query || self.shared.config().rules() == old.stored.rules);
        let can_be_replaced = matches!(kind, ObjectKind::Query | ObjectKind::View | ObjectKind::Function);
        if is_same && or_replace && can_be_replaced && old.keeps_earlier_rules && self.origin == Origin::Request {
            return self.renew(&old, create);
        }
        if old.kind() == kind && (is_same || (if_not_exists && !or_replace)) {
            self.repeated.insert(old.id);
            return Ok(());
        }
        let conflict = |message: String| Kind::Conflict.error(message).at(create.name.place);
        match kind {
            _ if old.kind() != kind => Err(conflict(format!("{old} has that name"))),
            ObjectKind::Query if or_replace && self.is_trial => {
                self.build(old.id, create).and_then(|new| self.install(new))
            }
            ObjectKind::Query if or_replace => self.replace(&old, create, resets),
            ObjectKind::Table
                if or_replace
                    && old.table().is_some()
                    && self.view(|ledger, _| ledger.feed(old.id).is_some_and(|feed| feed.count(i64::MAX) > 0)) =>
            {
                Err(conflict(format!("{old} has rows, which replacing it would lose"))
                    .hint("drop it or empty it first"))
            }
            ObjectKind::View | ObjectKind::Function | ObjectKind::Table if or_replace => {
                self.drop_object(old.id, false).map_err(|error| error.at(create.name.place))?;
                self.create(create, false, false)
            }
            _ => Err(conflict(format!("{old} exists with another definition")).hint(match kind {
                ObjectKind::Stream => "use ALTER STREAM to add a column, or drop it first",
                ObjectKind::Sink => "use ALTER SINK to change its options, or drop it first",
                _ if old.table().is_some() => "drop it first, which loses its rows",
                _ => "use CREATE OR REPLACE",
            })),
        }
    }

    /// Replaces a definition from an earlier release by the same text. That used to do nothing, so it must not fail.
    fn renew(&mut self, old: &Object, create: Create) -> Result<()> {
        let renewed = match old.kind() {
            _ if self.is_trial => Ok(()),
            ObjectKind::Query => self.replace(old, create, false),
            _ => match self.build(old.id, create.clone()).and_then(|_| self.drop_object(old.id, false)) {
                Ok(()) => return self.create(create, false, false),
                Err(error) => Err(error),
            },
        };
        if let Err(error) = renewed {
            self.replaced.remove(&old.id);
            self.warnings
                .push(format!("{old} keeps the rules of an earlier release: {}", Error { place: None, ..error }));
        }
        Ok(())
    }

    fn infer_columns(&self, create: &mut Create) -> Result<()> {
        if let Definition::Stream { columns, .. } = &mut create.definition
            && columns.is_empty()
        {
            let reader = Reader::new(&create.options, self.shared.config().file_bytes())?;
            let found = source::infer(&create.options, &reader, &self.shared.environment.access.paths)?;
            *columns = found.iter().map(|column| parse_column(column)).collect::<Result<_>>()?;
        }
        Ok(())
    }

    /// Plans a definition against the catalog as it is now.
    pub(super) fn build(&mut self, id: Id, create: Create) -> Result<Object> {
        let of_program = self.shared.config().program.earlier_dialect.filter(|_| self.origin == Origin::Program);
        self.build_in(of_program.unwrap_or(Dialect::LATEST), id, create)
    }

    pub(super) fn build_in(&mut self, dialect: Dialect, id: Id, mut create: Create) -> Result<Object> {
        self.infer_columns(&mut create)?;
        let (kind, rules) = (create.kind(), self.shared.config().rules());
        let mut stored =
            Stored { shape: (self.origin == Origin::Program).then(String::new), dialect, ..Stored::new(kind, rules) };
        if let Definition::ExternalTable(body) = &create.definition {
            stored.columns = Some(self.columns_of_external(id, body)?);
        }
        let built_in = &self.shared.environment.session;
        let name = &create.name.text;
        let is_built_in = built_in.scalar_functions().contains_key(name)
            || built_in.aggregate_functions().contains_key(name)
            || built_in.window_functions().contains_key(name);
        if kind == ObjectKind::Function && is_built_in {
            return Err(Kind::Conflict.error(format!("{name} is a built-in function")).at(create.name.place));
        }
        let builder =
            Builder { environment: &self.shared.environment, catalog: &self.catalog, is_trial: self.is_trial };
        let object = builder.build(id, create, stored, &Default::default())?;
        if let (Some(query), Definition::Query(select)) = (object.query(), &object.create.definition) {
            let (time, flow) =
                (self.shared.core.lock().ledger.time, query.writes().map_or(&query.flow, |writer| &writer.source));
            let checked = Circuit::new(Arc::clone(flow), self.compute.clone(), &Snapshot::default())
                .and_then(|mut circuit| circuit.check(time));
            let checked = checked.and_then(|()| {
                query.writes().map(|writer| Merger::new(&writer.merge, &self.compute, time)).transpose()
            });
            checked.map_err(|error| select.locate(error))?;
            self.warnings
                .extend(flow.unbounded().map(|why| format!("the state of {object} grows without bound: {why}")));
        }
        let warning = object.stream().and_then(|stream| stream.pull()?.warning());
        self.warnings.extend(warning.map(|warning| format!("{object}: {warning}")));
        Ok(object)
    }

    pub(super) fn install(&mut self, object: Object) -> Result<()> {
        // What fills the object comes after what defines it.
        let filled =
            self.changes.iter().position(|change| matches!(change, Change::LoadTable { id, .. } if *id == object.id));
        self.changes.insert(
            filled.unwrap_or(self.changes.len()),
            Change::Define { id: object.id, stored: object.stored.clone() },
        );
        let object = Arc::new(object);
        Arc::make_mut(&mut self.catalog).insert(Arc::clone(&object));
        let is_in_cycle = |id: &Id| self.catalog.upstream(*id).contains(id);
        let tables =
            self.catalog.upstream(object.id).into_iter().filter(is_in_cycle).filter_map(|id| self.catalog.get(id));
        match tables.into_iter().find(|table| table.kind() == ObjectKind::Table) {
            Some(table) => Err(Kind::Sql
                .error(format!(
                    "{object} would make a cycle, as {table} would be written from its own contents in the same batch"
                ))
                .hint("USING may read its own table directly or through views, but not through queries or other tables")
                .at(object.create.name.place)),
            None => Ok(()),
        }
    }

    fn define(&mut self, id: Id, create: Create) -> Result<()> {
        let object = self.build(id, create)?;
        match object.body {
            Body::Sink { query } if self.is_trial => {
                drop(self.catalog.get(query).map(|query| self.shared.open_sink(&object, query, true)).transpose()?)
            }
            Body::Sink { query } => self.start_sink(&object, query)?,
            _ => {}
        }
        let position = object.stream().and_then(|stream| stream.pull()).map(|pull| pull.origin());
        self.install(object)?;
        self.changes.extend(position.filter(|at| !at.is_empty()).map(|position| Change::StartStream { id, position }));
        Ok(())
    }

    fn start_sink(&mut self, sink: &Object, query: Id) -> Result<()> {
        let from_latest = sink.create.options.choice("start", &[("earliest", false), ("latest", true)])? == Some(true);
        let Some(source) = &self.catalog.get(query).cloned() else { return Ok(()) };
        let mut opened = self.shared.open_sink(sink, source, true).map_err(as_user_error)?;
        opened.prepare().map_err(as_user_error)?;
        self.warnings.extend(opened.warning().map(|warning| format!("{sink}: {warning}")));
        self.warn_of_repeated_rows(sink, source);
        if from_latest {
            self.latest_sinks.insert(sink.id, query);
        }
        let (after, forgotten) = self.shared.update(|core| {
            core.pinned = true;
            match core.ledger.queries.get(&query) {
                Some(query) if from_latest => (query.done, None),
                Some(query) => (query.feed.forgotten.unwrap_or(query.created), query.feed.forgotten),
                None => (core.ledger.time, None),
            }
        });
        let warning = forgotten
            .map(|time| format!("{sink} starts after {time} ms, since {source} has forgotten its batches up to there"));
        self.warnings.extend(warning);
        self.changes.push(Change::StartSink { id: sink.id, after });
        Ok(())
    }

    /// A folder is read as one table, in which a result that is written again and again counts many times.
    fn warn_of_repeated_rows(&mut self, sink: &Object, source: &Object) {
        let Some(query) = source.query() else { return };
        let writes_files = sink::connector_name(&sink.create.options).eq_ignore_ascii_case("files");
        if writes_files && self.catalog.restates(&query.flow, self.shared.config().batch_interval) {
            self.warnings.push(format!(
                "{source} restates its result in every batch, so the files of {sink} repeat rows and do not add up; \
                 read only the rows of the latest _batch_time, or put the sink on a query of CHANGES({}), of single \
                 batches or of windows that do not overlap",
                source.create.name
            ));
        }
    }

    /// The object, or `None` if it is missing and may be.
    pub(super) fn find(&self, kind: ObjectKind, name: &Name, if_exists: bool) -> Result<Option<Arc<Object>>> {
        if if_exists && self.catalog.named(kind, &name.text).is_none() {
            return Ok(None);
        }
        self.catalog.find(kind, name).cloned().map(Some)
    }

    pub(super) fn drop_named(&mut self, kind: ObjectKind, name: &Name, if_exists: bool, cascade: bool) -> Result<()> {
        let Some(object) = self.find(kind, name, if_exists)? else { return Ok(()) };
        // A sink that `POST /v1/queries` made is a part of its query, and `DELETE` takes both.
        let own_sink = self.catalog.named(ObjectKind::Sink, &name.text).filter(|sink| sink.inputs() == [object.id]);
        if let Some(sink) = own_sink.map(|sink| sink.id) {
            self.drop_object(sink, false)?;
        }
        self.drop_object(object.id, cascade).map_err(|error| error.at(name.place))
    }

    fn drop_object(&mut self, id: Id, cascade: bool) -> Result<()> {
        let Some(object) = self.catalog.get(id).cloned() else { return Ok(()) };
        let users: Vec<Arc<Object>> = self.catalog.users(id).cloned().collect();
        if !users.is_empty() && !cascade {
            let names: Vec<String> = users.iter().map(ToString::to_string).collect();
            let error = Kind::Conflict.error(format!("{object} is used by {}", names.join(", ")));
            return Err(error.hint("drop those first, or drop it with CASCADE"));
        }
        self.dropping.insert(id);
        users.iter().try_for_each(|user| self.drop_object(user.id, true))?;
        let table = object.query().and_then(|query| query.writes()).map(|writer| writer.table);
        table
            .filter(|table| !self.dropping.contains(table) && !self.is_trial)
            .map(|table| self.detach_writer(table))
            .transpose()?;
        if object.kind() == ObjectKind::Sink {
            self.dropped_sinks.push(id);
        }
        self.changes.push(Change::Drop { id });
        Arc::make_mut(&mut self.catalog).remove(id);
        Ok(())
    }
}
