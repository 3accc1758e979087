//! Plans a `CREATE` into an object: for a new statement, and for each stored one at a restart.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use tidemill_common::{Error, Kind, Options, Result};
use tidemill_connectors::source::{self, Position, Source, SourceContext};
use tidemill_formats::read::Reader;
use tidemill_planner::{Compiler, Flow, Rules};
use tidemill_sql::{
    Action, Create, Definition, Dialect, Name, ObjectKind, Planner, TableShape, parse_in, parse_select,
};

use super::upgrade::can_upgrade;
use super::{Body, Catalog, Object, Query, Role, Stream, Writer};
use crate::event_time::EventTime;
use crate::figures::{BATCHES, BATCHES_SQL};
use crate::ledger::{Ledger, Remember, Stored};
use crate::program::is_own;
use crate::shared::Environment;
use crate::{Clock, Id, Placement};

const REMEMBER: Remember = Remember { time: 600_000, bytes: 64 << 20 };
/// Lets a one-off SELECT see a table as it was at the batch of a slower query.
const TABLE_VERSIONS: Remember = Remember { time: 60_000, bytes: 8 << 20 };
const MAX_RETAINED: u64 = 10 << 30;
const MOST_THREADS: u64 = 256;
const QUERY_OPTIONS: &[&str] =
    &["remember", "parallelism", "checkpoint_interval", "max_retained", "placement", "on_error"];

pub(crate) struct Builder<'a> {
    pub environment: &'a Environment,
    pub catalog: &'a Catalog,
    /// Whether the statement is only being checked.
    pub is_trial: bool,
    /// The token of the request that brings a new definition.
    pub cancel: Option<tokio_util::sync::CancellationToken>,
}

/// The statement of a stored definition.
pub(crate) fn definition(sql: &str, dialect: Dialect) -> Result<Box<Create>> {
    match parse_in(dialect, sql)?.pop().map(|statement| statement.action) {
        Some(Action::Create { create, .. }) => Ok(create),
        _ => Err(Kind::Internal.error(format!("a stored definition is not a CREATE: {sql}"))),
    }
}

fn remember(options: &Options) -> Result<Remember> {
    Ok(options.duration("remember")?.map_or(REMEMBER, |time| Remember { time, bytes: u64::MAX }))
}

/// What the option `on_error` of a query or a sink says.
pub(crate) fn rejects_rows(options: &Options) -> Result<bool> {
    Ok(options.choice("on_error", &[("fail", false), ("reject", true)])? == Some(true))
}

/// Why a source is opened.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Opening {
    Create,
    Check,
    Restore,
    Preview,
}

impl Environment {
    pub fn open_source(
        &self,
        create: &Create,
        schema: &SchemaRef,
        reader: &Reader,
        position: &Position,
        why: Opening,
    ) -> Result<Source> {
        if is_own(&create.options) {
            return self.config.program.source(&create.name.text, position);
        }
        let context = SourceContext {
            schema,
            reader,
            position,
            access: &self.access,
            name: (why != Opening::Preview).then_some(&create.name.text),
            is_new: matches!(why, Opening::Create | Opening::Check),
            connects: why == Opening::Create,
            once: matches!(self.config.clock, Clock::Backfill { .. }),
        };
        source::open(&create.options, &context)
    }
}

impl Builder<'_> {
    /// `stored` has what is kept from before; its text and what it uses are filled in here.
    pub fn build(&self, id: Id, create: Create, stored: Stored, position: &Position) -> Result<Object> {
        let dialect = stored.dialect;
        let object = self.build_in(dialect, id, create, stored.clone(), position)?;
        if dialect == Dialect::LATEST {
            return Ok(object);
        }
        // A stream is not built again, as that would open its source twice.
        if let Definition::Stream { columns, .. } = &object.create.definition {
            let scope = self.catalog.scope(None);
            let schema = |dialect| Planner::in_dialect(dialect, &self.environment.session, &scope).schema(columns);
            let keeps_earlier_rules = schema(dialect)? != schema(Dialect::LATEST)?;
            return Ok(Object { keeps_earlier_rules, ..object });
        }
        let is_programs = stored.shape.is_some() && object.kind() == ObjectKind::Query;
        let differs_in_program = is_programs && self.environment.config.program.keeps_earlier_rules;
        Ok(match self.build_in(Dialect::LATEST, id, object.create.clone(), stored, position) {
            Ok(latest) if can_upgrade(&object.body, &latest.body) && !differs_in_program => latest,
            _ => Object { keeps_earlier_rules: true, ..object },
        })
    }

    fn build_in(
        &self,
        dialect: Dialect,
        id: Id,
        create: Create,
        mut stored: Stored,
        position: &Position,
    ) -> Result<Object> {
        let config = &self.environment.config;
        let known = stored.clone();
        let scope = self.catalog.scope(Some(&known));
        let mut planner = Planner::in_dialect(dialect, &self.environment.session, &scope);
        if let Some(cancel) = &self.cancel {
            planner = planner.for_request(cancel.clone());
        }
        let compiler = || Compiler::new(config.batch_interval, known.rules).in_dialect(dialect);
        let mut uses = BTreeSet::new();
        let options = &create.options;
        let body = match &create.definition {
            Definition::Stream { columns, watermark } => {
                let (schema, event_time) = EventTime::declared(planner.schema(columns)?, watermark.as_ref(), options)?;
                Body::Stream(self.stream(id, schema, event_time, &create, position, stored.sql.is_empty())?)
            }
            Definition::Table { columns, key } => {
                options.allow("a table", &[&["ttl"]])?;
                let shape = Some(Arc::new(planner.table(&create.name, columns, key, options.duration("ttl")?)?));
                let idle = Arc::new(compiler().source(planner.select(&parse_select("SELECT 1")?)?)?);
                let query = self.query(Arc::clone(&idle), Role::Table(None, idle), &Options::default())?;
                Body::Query(Query { shape, remember: TABLE_VERSIONS, ..query })
            }
            Definition::ExternalTable(_) => {
                let columns = stored.columns.as_ref().ok_or_else(|| Kind::Internal.error("a table has no columns"))?;
                Body::External(columns.load()?.schema())
            }
            Definition::View(select) => {
                let plan = planner.select(select)?;
                compiler().one_off(plan.clone()).map_err(|e| select.locate(e))?;
                Body::View(Arc::new(plan))
            }
            Definition::Function { parameters, returns, body } => {
                Body::Function(Arc::new(planner.function(&create.name, parameters, returns, body)?))
            }
            Definition::Query(select) => {
                options.allow("a query", &[QUERY_OPTIONS])?;
                let (flow, role) = match select.merges_into() {
                    _ if known.shape.is_some() => {
                        let plan = planner.bind(config.program.plan(&create.name.text)?)?;
                        compiler().continuous(plan).map(|flow| (flow, Role::Select))
                    }
                    Some(table) => self.merge(id, &table, select, &planner, compiler),
                    None => compiler().continuous(planner.select(select)?).map(|flow| (flow, Role::Select)),
                }
                .map_err(|error| select.locate(error))?;
                stored.shape = known.shape.as_ref().map(|_| flow.shape());
                let (name, schema) = (format!("the query {}", create.name), Arc::clone(&flow.result().schema));
                let shape = flow.key.clone().map(|key| Arc::new(TableShape { name, schema, key, ttl: None }));
                Body::Query(Query { shape, ..self.query(Arc::new(flow), role, options)? })
            }
            Definition::Sink { query } => {
                let query = self.catalog.find(ObjectKind::Query, query)?.id;
                rejects_rows(options)?;
                uses.insert(query);
                Body::Sink { query }
            }
        };
        // A CTE may have the object's own name, which makes the planner look that name up.
        uses.extend(planner.used().into_iter().filter(|used| *used != id));
        let width = |used: &Id| Some((*used, self.catalog.get(*used)?.schema()?.fields().len()));
        stored.widths = uses.iter().filter_map(width).chain(known.widths.clone()).collect();
        stored.follows =
            uses.iter().copied().filter(|used| self.catalog.query(*used).is_some_and(Query::is_maintained)).collect();
        (stored.uses, stored.sql) = (uses, create.to_string());
        Ok(Object { id, create, stored, body, keeps_earlier_rules: false })
    }

    fn merge(
        &self,
        id: Id,
        name: &Name,
        body: &tidemill_sql::ParsedSql,
        planner: &Planner<'_>,
        compiler: impl Fn() -> Compiler,
    ) -> Result<(Flow, Role)> {
        let table = self.catalog.find(ObjectKind::Table, name)?;
        let shape = table.editable().map_err(|error| error.at(name.place))?;
        if let Some(other) = self.catalog.owner(table.id).filter(|owner| ![table.id, id].contains(&owner.id)) {
            let error =
                Kind::Conflict.error(format!("{table} is written by {other} already, and can have only one writer"));
            return Err(error.hint("give that MERGE a UNION ALL of both sources").at(name.place));
        }
        let merge = planner.merge(body, shape)?.reading_before(table.id)?;
        let source = Arc::new(compiler().source(merge.source.clone())?);
        let changes = planner
            .select(&parse_select(&format!("SELECT * FROM CHANGES(\"{}\")", table.name().replace('"', "\"\"")))?)?;
        let flow = compiler().every(source.result().period, changes)?;
        Ok((flow, Role::Merge(Writer { query: id, table: table.id, source, merge: Arc::new(merge) })))
    }

    fn query(&self, flow: Arc<Flow>, role: Role, options: &Options) -> Result<Query> {
        let (config, parallelism) = (&self.environment.config, options.number("parallelism", 1)?);
        if parallelism > Some(MOST_THREADS) {
            return Err(options.blame("parallelism", Kind::Sql.error(format!("it can be at most {MOST_THREADS}"))));
        }
        let interval = options.duration("checkpoint_interval")?.map(|ms| Duration::from_millis(ms as u64));
        Ok(Query {
            flow,
            role,
            shape: None,
            remember: remember(options)?,
            parallelism: parallelism.map_or(config.parallelism, |threads| threads as usize),
            placement: options.choice("placement", &Placement::NAMES)?.unwrap_or(config.placement),
            checkpoint_interval: interval.unwrap_or(config.checkpoint_interval),
            max_retained: options.size("max_retained")?.unwrap_or(MAX_RETAINED),
            rejects: rejects_rows(options)?,
        })
    }

    /// The query `old` with other options. It keeps its flow, and so its state.
    pub fn with_options(&self, old: &Object, options: Options) -> Result<Object> {
        options.allow("a query", &[QUERY_OPTIONS])?;
        let before = old.query().ok_or_else(|| Kind::Internal.error(format!("{old} is no query")))?;
        let query = self.query(Arc::clone(&before.flow), before.role.clone(), &options)?;
        let create = Create { options, ..old.create.clone() };
        Ok(Object {
            id: old.id,
            stored: Stored { sql: create.to_string(), ..old.stored.clone() },
            create,
            body: Body::Query(Query { shape: before.shape.clone(), ..query }),
            keeps_earlier_rules: old.keeps_earlier_rules,
        })
    }

    fn stream(
        &self,
        id: Id,
        schema: SchemaRef,
        event_time: Option<EventTime>,
        create: &Create,
        position: &Position,
        is_new: bool,
    ) -> Result<Stream> {
        let (config, options) = (&self.environment.config, &create.options);
        // A stream that gains a column keeps its source, which knows how far it has planned, and that source's reader.
        let before = self.catalog.get(id).and_then(|object| object.stream());
        let reader = match before {
            Some(before) => before.reader.clone(),
            None => Reader::among(&config.program.formats, options, config.file_bytes())?,
        };
        let why = match is_new && before.is_none() {
            true if self.is_trial => Opening::Check,
            true => Opening::Create,
            false => Opening::Restore,
        };
        let opened = match self.environment.is_executor {
            true => Source::Http,
            false => self.environment.open_source(create, &schema, &reader, position, why)?,
        };
        Ok(Stream {
            source: before.map_or(opened, |before| before.source.clone()),
            decoding: before.map(|before| Arc::clone(&before.decoding)).unwrap_or_default(),
            schema,
            reader,
            event_time,
            remember: remember(options)?,
            max_rate: options.number("max_rate", 1)?,
            max_backlog: options.size("max_backlog")?.unwrap_or(config.backlog_bytes()),
            max_retained: options.size("max_retained")?.unwrap_or(MAX_RETAINED),
        })
    }
}

impl Catalog {
    /// Plans every definition in the ledger, each after those that it uses. Those that a program has
    /// outdated, and their users, are left out.
    pub fn load(environment: &Environment, ledger: &Ledger) -> Result<Self> {
        let (mut catalog, mut outdated) = (Self::default(), BTreeSet::new());
        let built_in = Stored { sql: BATCHES_SQL.to_owned(), ..Stored::new(ObjectKind::Stream, Rules::Plain) };
        let mut left: Vec<(&Id, &Stored)> = std::iter::once((&BATCHES, &built_in)).chain(&ledger.definitions).collect();
        while !left.is_empty() {
            let is_done = |used: &Id| catalog.get(*used).is_some() || outdated.contains(used);
            let ready = left.iter().position(|(_, stored)| stored.uses.iter().all(is_done));
            let (id, stored) = left.remove(ready.unwrap_or(0));
            let create = definition(&stored.sql, stored.dialect)?;
            let about = match (stored.kind, ledger.interval == environment.config.batch_interval) {
                (ObjectKind::Query | ObjectKind::View, false) => {
                    format!("the new batch interval does not suit the {} {}", stored.kind, create.name)
                }
                _ => format!("cannot restore the {} {}", stored.kind, create.name),
            };
            let position = ledger.streams.get(id).map(|stream| stream.position.clone()).unwrap_or_default();
            let built = Builder { environment, catalog: &catalog, is_trial: false, cancel: None }.build(
                *id,
                (*create).clone(),
                stored.clone(),
                &position,
            );
            if !stored.uses.is_disjoint(&outdated) || environment.is_outdated(&create, stored, &built)? {
                outdated.insert(*id);
                continue;
            }
            let object = built.map_err(|error| Error { place: None, ..error }.context(about))?;
            catalog.insert(Arc::new(Object { stored: stored.clone(), ..object }));
        }
        Ok(catalog)
    }
}
