//! `SHOW`, `DESCRIBE` and `EXPLAIN QUERY`.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StringArray};
use tidemill_common::{Kind, Result, type_name};
use tidemill_operators::NodeMetrics as Figures;
use tidemill_sql::{Name, ObjectKind, built_in_functions};

use super::{Reply, Request};
use crate::catalog::Object;
use crate::figures::{BATCHES, milliseconds};
use crate::status::{WatermarkHolder, status};

fn text<S: AsRef<str>>(values: impl IntoIterator<Item = Option<S>>) -> ArrayRef {
    Arc::new(values.into_iter().collect::<StringArray>())
}

fn reply<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> Result<Reply> {
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, column)| (name, column, true)))?.into())
}

impl Request<'_> {
    pub(super) fn show(&self, kind: ObjectKind) -> Result<Reply> {
        let (texts, counts): (&[&str], &[&str]) = match kind {
            ObjectKind::Stream => (&["name", "connector", "state", "error"], &["rows", "rejected"]),
            ObjectKind::Query => (&["name", "state", "error", "sql"], &[]),
            ObjectKind::Sink => (&["name", "query", "connector", "state", "error"], &[]),
            ObjectKind::Table => (&["name"], &["rows"]),
            ObjectKind::View => (&["name", "sql"], &[]),
            ObjectKind::Function => return self.show_functions(),
        };
        let all: Vec<_> = self.view(|ledger, core| {
            self.catalog.of_kind(kind).map(|object| status(core, ledger, &self.catalog, object)).collect()
        });
        let texts = texts.iter().map(|name| (*name, text(all.iter().map(|status| status[name].as_str()))));
        let count =
            |name: &str| Arc::new(all.iter().map(|status| status[name].as_i64()).collect::<Int64Array>()) as ArrayRef;
        reply(texts.chain(counts.iter().map(|name| (*name, count(name)))))
    }

    /// The user's functions come first. A built-in one has no `sql`.
    fn show_functions(&self) -> Result<Reply> {
        let mut rows = Vec::new();
        for object in self.catalog.of_kind(ObjectKind::Function) {
            rows.push([Some(object.name().to_owned()), Some(object.shown_sql()), Some("sql".to_owned()), None, None]);
        }
        for function in built_in_functions(&self.shared.environment.session) {
            if self.catalog.named(ObjectKind::Function, &function.name).is_none() {
                rows.push([
                    Some(function.name),
                    None,
                    Some(function.kind.to_owned()),
                    function.syntax,
                    function.description,
                ]);
            }
        }
        let names = ["name", "sql", "kind", "syntax", "description"].into_iter().enumerate();
        reply(names.map(|(column, name)| (name, text(rows.iter().map(|row| row[column].as_ref())))))
    }

    fn any(&self, name: &Name) -> Result<&Arc<Object>> {
        let found = [ObjectKind::Stream, ObjectKind::Sink, ObjectKind::Function]
            .iter()
            .find_map(|kind| self.catalog.named(*kind, &name.text));
        found.ok_or_else(|| {
            let known = self.catalog.all().map(|object| object.name());
            Kind::NotFound.error(format!("there is nothing named {name}")).suggest(&name.text, known).at(name.place)
        })
    }

    pub(super) fn show_create(&self, kind: Option<ObjectKind>, name: &Name) -> Result<Reply> {
        let object = kind.map_or_else(|| self.any(name), |kind| self.catalog.find(kind, name))?;
        reply([("name", text([Some(object.name())])), ("sql", text([Some(object.shown_sql())]))])
    }

    pub(super) fn describe(&self, name: &Name) -> Result<Reply> {
        let built_in = self.catalog.get(BATCHES).filter(|stream| stream.name() == name.text);
        let object = self.any(name).or_else(|error| built_in.ok_or(error))?;
        let schema = object
            .schema()
            .ok_or_else(|| Kind::Sql.error(format!("{object} has no columns")).hint("use SHOW CREATE"))?;
        let fields = || schema.fields().iter();
        reply([
            ("name", text(fields().map(|field| Some(field.name())))),
            ("type", text(fields().map(|field| Some(type_name(field.data_type()))))),
            ("nullable", Arc::new(fields().map(|field| Some(field.is_nullable())).collect::<BooleanArray>())),
        ])
    }

    pub(super) fn explain(&mut self, name: &Name, analyze: bool) -> Result<Reply> {
        let object = self.catalog.find(ObjectKind::Query, name)?;
        let worker = self.catalog.worker(object.id);
        let lines = self.catalog.query(worker).map(|query| query.explain()).unwrap_or_default();
        let mut columns = vec![
            ("operator", text(lines.iter().map(|line| Some(&line.operator)))),
            ("evaluation", text(lines.iter().map(|line| Some(line.evaluation)))),
            ("state", text(lines.iter().map(|line| Some(&line.state).filter(|state| !state.is_empty())))),
        ];
        if let Some(query) = self.catalog.query(worker).filter(|_| self.shared.leader.is_some()) {
            let is_remote = self.shared.runs_remotely(&self.shared.core.lock(), worker, query);
            let place = |node: usize| match query.writer() {
                _ if !is_remote => "leader",
                _ if node < query.flow.nodes.len() => query.flow.spread(node),
                Some(writer) if writer.merge.is_random() => "one executor",
                _ => "executors, by key",
            };
            columns.push(("runs_on", text(lines.iter().map(|line| line.node.map(place)))));
        }
        if analyze {
            let holder = WatermarkHolder::of(&self.shared.core.lock(), worker);
            self.warnings.extend(holder.map(|holder| holder.to_string()));
            let nodes = self.shared.core.lock().live.get(&worker).map(|live| live.nodes.clone()).unwrap_or_default();
            let figures = || lines.iter().map(|line| nodes.get(line.node?));
            let count = |pick: fn(&Figures) -> usize| {
                Arc::new(figures().map(|node| Some(pick(node?) as i64)).collect::<Int64Array>()) as ArrayRef
            };
            let times = figures().map(|node| Some(milliseconds(node?.time))).collect::<Float64Array>();
            columns.extend([
                ("rows", count(|node| node.rows)),
                ("time_ms", Arc::new(times)),
                ("keys", count(|node| node.keys)),
                ("bytes", count(|node| node.bytes)),
            ]);
        }
        reply(columns)
    }
}
