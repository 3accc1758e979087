//! Plans a `CREATE` into an object: for a new statement, and for each stored one at a restart.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use tidemill_common::{Kind, Options, Result};
use tidemill_connectors::source::{Position, Source};
use tidemill_formats::read::Reader;
use tidemill_planner::{Compiler, Flow};
use tidemill_sql::{Create, Definition, Dialect, Name, ObjectKind, Planner, TableShape, parse_select};
use tokio_util::sync::CancellationToken;

use super::object::{CatalogObject, MergeWriter, ObjectBody, QueryDefinition, QueryRole, StreamDefinition};
use super::objects::Catalog;
use super::scope::CatalogScope;
use super::upgrade::can_upgrade;
use crate::config::Placement;
use crate::environment::{Environment, SourcePurpose};
use crate::event_time::WatermarkSpec;
use crate::id::Id;
use crate::metadata::{Remember, StoredDefinition};

const REMEMBER: Remember = Remember { ms: 600_000, bytes: 64 << 20 };
/// Lets a one-off SELECT see a table as it was at the batch of a slower query.
const TABLE_VERSIONS: Remember = Remember { ms: 60_000, bytes: 8 << 20 };
const MAX_RETAINED: u64 = 10 << 30;
const MOST_THREADS: u64 = 256;
const QUERY_OPTIONS: &[&str] =
    &["remember", "parallelism", "checkpoint_interval", "max_retained", "placement", "on_error"];

pub(crate) struct ObjectBuilder<'a> {
    pub environment: &'a Environment,
    pub catalog: &'a Catalog,
    /// Whether the statement is only being checked.
    pub is_trial: bool,
    /// Set for a request's statement, whose planning is bounded and can be cancelled. A stored definition must load
    /// whatever that takes.
    pub cancel: Option<&'a CancellationToken>,
}

/// Whether `new` says what `old` says. A stream may have inferred its columns, or gained some since.
pub(crate) fn repeats(old: &Create, new: &Create) -> bool {
    match (&old.definition, &new.definition) {
        (Definition::Stream { columns: has, watermark }, Definition::Stream { columns: wants, watermark: wanted }) => {
            has.starts_with(wants) && watermark == wanted && old.options == new.options
        }
        _ => old == new,
    }
}

fn remember(options: &Options) -> Result<Remember> {
    Ok(options.duration("remember")?.map_or(REMEMBER, |ms| Remember { ms, bytes: u64::MAX }))
}

/// What the option `on_error` of a query or a sink says.
pub(crate) fn rejects_rows(options: &Options) -> Result<bool> {
    Ok(options.choice("on_error", &[("fail", false), ("reject", true)])? == Some(true))
}

impl ObjectBuilder<'_> {
    /// `stored` has what is kept from before; its text and what it uses are filled in here.
    pub fn build(
        &self,
        id: Id,
        create: Create,
        stored: StoredDefinition,
        position: &Position,
    ) -> Result<CatalogObject> {
        let dialect = stored.dialect;
        let object = self.build_in(dialect, id, create, stored.clone(), position)?;
        if dialect == Dialect::LATEST {
            return Ok(object);
        }
        // A stream is not built again, as that would open its source twice.
        if let Definition::Stream { columns, .. } = &object.create.definition {
            let scope = CatalogScope::new(self.catalog);
            let schema = |dialect| Planner::in_dialect(dialect, &self.environment.session, &scope).schema(columns);
            let keeps_earlier_rules = schema(dialect)? != schema(Dialect::LATEST)?;
            return Ok(CatalogObject { keeps_earlier_rules, ..object });
        }
        let is_programs = stored.shape.is_some() && object.kind() == ObjectKind::Query;
        let differs_in_program = is_programs && self.environment.config.program.keeps_earlier_rules;
        Ok(match self.build_in(Dialect::LATEST, id, object.create.clone(), stored, position) {
            Ok(latest) if can_upgrade(&object.body, &latest.body) && !differs_in_program => latest,
            _ => CatalogObject { keeps_earlier_rules: true, ..object },
        })
    }

    fn build_in(
        &self,
        dialect: Dialect,
        id: Id,
        create: Create,
        mut stored: StoredDefinition,
        position: &Position,
    ) -> Result<CatalogObject> {
        let config = &self.environment.config;
        let known = stored.clone();
        let scope = CatalogScope::of_definition(self.catalog, &known);
        let mut planner = Planner::in_dialect(dialect, &self.environment.session, &scope);
        if let Some(cancel) = self.cancel {
            planner = planner.for_request(cancel.clone());
        }
        let compiler = || Compiler::new(config.batch_interval, known.rules).in_dialect(dialect);
        let mut uses = BTreeSet::new();
        let options = &create.options;
        let body = match &create.definition {
            Definition::Stream { columns, watermark } => {
                let (schema, watermark) =
                    WatermarkSpec::declared(planner.schema(columns)?, watermark.as_ref(), options)?;
                ObjectBody::Stream(self.stream(id, schema, watermark, &create, position, stored.sql.is_empty())?)
            }
            Definition::Table { columns, key } => {
                options.allow("a table", &[&["ttl"]])?;
                let shape = Some(Arc::new(planner.table(&create.name, columns, key, options.duration("ttl")?)?));
                let idle = Arc::new(compiler().source(planner.select(&parse_select("SELECT 1")?)?)?);
                let query = self.query(Arc::clone(&idle), QueryRole::Table(None, idle), &Options::default())?;
                ObjectBody::Query(QueryDefinition { shape, remember: TABLE_VERSIONS, ..query })
            }
            Definition::ExternalTable(_) => {
                let columns = stored.columns.as_ref().ok_or_else(|| Kind::Internal.error("a table has no columns"))?;
                ObjectBody::External(columns.load()?.schema())
            }
            Definition::View(select) => {
                let plan = planner.select(select)?;
                compiler().one_off(plan.clone()).map_err(|e| select.locate(e))?;
                ObjectBody::View(Arc::new(plan))
            }
            Definition::Function { parameters, returns, body } => {
                ObjectBody::Function(Arc::new(planner.function(&create.name, parameters, returns, body)?))
            }
            Definition::Query(select) => {
                options.allow("a query", &[QUERY_OPTIONS])?;
                let (flow, role) = match select.merges_into() {
                    _ if known.shape.is_some() => {
                        let plan = planner.bind(config.program.plan(&create.name.text)?)?;
                        compiler().continuous(plan).map(|flow| (flow, QueryRole::Select))
                    }
                    Some(table) => self.merge(id, &table, select, &planner, compiler),
                    None => compiler().continuous(planner.select(select)?).map(|flow| (flow, QueryRole::Select)),
                }
                .map_err(|error| select.locate(error))?;
                stored.shape = known.shape.as_ref().map(|_| flow.shape());
                let name = format!("the query {}", create.name);
                let schema = Arc::clone(&flow.result().schema);
                let shape = flow.key.clone().map(|key| Arc::new(TableShape { name, schema, key, ttl: None }));
                ObjectBody::Query(QueryDefinition { shape, ..self.query(Arc::new(flow), role, options)? })
            }
            Definition::Sink { query } => {
                let query = self.catalog.find(ObjectKind::Query, query)?.id;
                rejects_rows(options)?;
                uses.insert(query);
                ObjectBody::Sink { query }
            }
        };
        // A CTE may have the object's own name, which makes the planner look that name up.
        uses.extend(planner.used().into_iter().filter(|used| *used != id));
        let width = |used: &Id| Some((*used, self.catalog.get(*used)?.schema()?.fields().len()));
        stored.widths = uses.iter().filter_map(width).chain(known.widths.clone()).collect();
        stored.follows = uses
            .iter()
            .copied()
            .filter(|used| self.catalog.query(*used).is_some_and(QueryDefinition::is_maintained))
            .collect();
        stored.uses = uses;
        stored.sql = create.to_string();
        Ok(CatalogObject { id, create, stored, body, keeps_earlier_rules: false })
    }

    fn merge(
        &self,
        id: Id,
        name: &Name,
        body: &tidemill_sql::ParsedSql,
        planner: &Planner<'_>,
        compiler: impl Fn() -> Compiler,
    ) -> Result<(Flow, QueryRole)> {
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
        Ok((flow, QueryRole::Merge(MergeWriter { query: id, table: table.id, source, merge: Arc::new(merge) })))
    }

    fn query(&self, flow: Arc<Flow>, role: QueryRole, options: &Options) -> Result<QueryDefinition> {
        let config = &self.environment.config;
        let parallelism = options.number("parallelism", 1)?;
        if parallelism > Some(MOST_THREADS) {
            return Err(options.blame("parallelism", Kind::Sql.error(format!("it can be at most {MOST_THREADS}"))));
        }
        let interval = options.duration("checkpoint_interval")?.map(|ms| Duration::from_millis(ms as u64));
        Ok(QueryDefinition {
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
    pub fn with_options(&self, old: &CatalogObject, options: Options) -> Result<CatalogObject> {
        options.allow("a query", &[QUERY_OPTIONS])?;
        let before = old.query().ok_or_else(|| Kind::Internal.error(format!("{old} is no query")))?;
        let query = self.query(Arc::clone(&before.flow), before.role.clone(), &options)?;
        let create = Create { options, ..old.create.clone() };
        Ok(CatalogObject {
            id: old.id,
            stored: StoredDefinition { sql: create.to_string(), ..old.stored.clone() },
            create,
            body: ObjectBody::Query(QueryDefinition { shape: before.shape.clone(), ..query }),
            keeps_earlier_rules: old.keeps_earlier_rules,
        })
    }

    fn stream(
        &self,
        id: Id,
        schema: SchemaRef,
        watermark: Option<WatermarkSpec>,
        create: &Create,
        position: &Position,
        is_new: bool,
    ) -> Result<StreamDefinition> {
        let config = &self.environment.config;
        let options = &create.options;
        // A stream that gains a column keeps its source, which knows how far it has planned, and that source's reader.
        let before = self.catalog.get(id).and_then(|object| object.stream());
        let reader = match before {
            Some(before) => before.reader.clone(),
            None => Reader::among(&config.program.formats, options, config.file_bytes())?,
        };
        let purpose = if !is_new || before.is_some() {
            SourcePurpose::Restore
        } else if self.is_trial {
            SourcePurpose::Check
        } else {
            SourcePurpose::Create
        };
        let opened = if self.environment.is_executor {
            Source::Http
        } else {
            self.environment.open_source(create, &schema, &reader, position, purpose)?
        };
        Ok(StreamDefinition {
            source: before.map_or(opened, |before| before.source.clone()),
            schema,
            reader,
            watermark,
            remember: remember(options)?,
            max_rate: options.number("max_rate", 1)?,
            max_backlog: options.size("max_backlog")?.unwrap_or(config.backlog_bytes()),
            max_retained: options.size("max_retained")?.unwrap_or(MAX_RETAINED),
        })
    }
}
