//! Plans a `CREATE` into an object: for a new statement, and for each stored one at a restart.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use tidemill_connectors::read::Reader;
use tidemill_connectors::source::{self, Position, SourceContext};
use tidemill_plan::flow::Compiler;
use tidemill_plan::sql::{Action, Create, Definition, ObjectKind, Planner, parse};
use tidemill_plan::{Error, Kind, Options, Result};

use super::{Body, Catalog, Object, Query, Stream};
use crate::ledger::{Ledger, Remember, Stored};
use crate::shared::Environment;
use crate::{Clock, Id};

const REMEMBER: Remember = Remember { time: 600_000, bytes: 64 << 20 };
const MAX_BACKLOG: u64 = 256 << 20;
const MAX_RETAINED: u64 = 10 << 30;
const MOST_THREADS: u64 = 256;

pub(crate) struct Builder<'a> {
    pub environment: &'a Environment,
    pub catalog: &'a Catalog,
}

fn remember(options: &Options) -> Result<Remember> {
    Ok(options.duration("remember")?.map_or(REMEMBER, |time| Remember { time, bytes: u64::MAX }))
}

impl Builder<'_> {
    /// `stored` has what is kept from before; its text and what it uses are filled in here.
    pub fn build(&self, id: Id, create: Create, mut stored: Stored, position: &Position) -> Result<Object> {
        let config = &self.environment.config;
        let widths = stored.widths.clone();
        let scope = self.catalog.scope(&widths);
        let planner = Planner::new(&self.environment.session, &scope);
        let mut uses = BTreeSet::new();
        let options = &create.options;
        let body = match &create.definition {
            Definition::Stream { columns } => {
                Body::Stream(self.stream(id, planner.schema(columns)?, options, position)?)
            }
            Definition::ExternalTable(_) => {
                let columns = stored.columns.as_ref().ok_or_else(|| Kind::Internal.error("a table has no columns"))?;
                Body::Table(columns.load()?.schema())
            }
            Definition::View(select) => {
                let plan = planner.select(select)?;
                Compiler::new(config.batch_interval, stored.rules)
                    .one_off(plan.clone())
                    .map_err(|e| select.locate(e))?;
                Body::View(Arc::new(plan))
            }
            Definition::Function { parameters, returns, body } => {
                Body::Function(Arc::new(planner.function(&create.name, parameters, returns, body)?))
            }
            Definition::Query(select) => {
                options.allow("a query", &[&["remember", "parallelism", "checkpoint_interval", "max_retained"]])?;
                let flow = Compiler::new(config.batch_interval, stored.rules).continuous(planner.select(select)?);
                let parallelism = options.number("parallelism", 1)?;
                if parallelism > Some(MOST_THREADS) {
                    return Err(
                        options.blame("parallelism", Kind::Sql.error(format!("it can be at most {MOST_THREADS}")))
                    );
                }
                let interval = options.duration("checkpoint_interval")?.map(|ms| Duration::from_millis(ms as u64));
                Body::Query(Query {
                    flow: Arc::new(flow.map_err(|error| select.locate(error))?),
                    remember: remember(options)?,
                    parallelism: parallelism.map_or(config.parallelism, |threads| threads as usize),
                    checkpoint_interval: interval.unwrap_or(config.checkpoint_interval),
                    max_retained: options.size("max_retained")?.unwrap_or(MAX_RETAINED),
                })
            }
            Definition::Sink { query } => {
                let query = self.catalog.find(ObjectKind::Query, query)?.id;
                uses.insert(query);
                Body::Sink { query }
            }
        };
        // A CTE may have the object's own name, which makes the planner look that name up.
        uses.extend(planner.used().into_iter().filter(|used| *used != id));
        let width = |used: &Id| Some((*used, self.catalog.get(*used)?.schema()?.fields().len()));
        stored.widths = uses.iter().filter_map(width).chain(widths.clone()).collect();
        (stored.uses, stored.sql) = (uses, create.to_string());
        Ok(Object { id, create, stored, body })
    }

    fn stream(&self, id: Id, schema: SchemaRef, options: &Options, position: &Position) -> Result<Stream> {
        let Environment { config, paths, .. } = self.environment;
        let reader = Reader::new(options, config.file_bytes())?;
        let once = matches!(config.clock, Clock::Backfill { .. });
        let opened = source::open(options, &SourceContext { schema: &schema, reader: &reader, position, paths, once })?;
        // A stream that gains a column keeps its source, which knows how far it has planned.
        let before = self.catalog.get(id).and_then(|object| object.stream());
        Ok(Stream {
            source: before.map_or(opened, |before| before.source.clone()),
            decoding: before.map(|before| Arc::clone(&before.decoding)).unwrap_or_default(),
            schema,
            reader,
            remember: remember(options)?,
            max_rate: options.number("max_rate", 1)?,
            max_backlog: options.size("max_backlog")?.unwrap_or(MAX_BACKLOG),
            max_retained: options.size("max_retained")?.unwrap_or(MAX_RETAINED),
        })
    }
}

impl Catalog {
    /// Plans every definition in the ledger, each after those that it uses.
    pub fn load(environment: &Environment, ledger: &Ledger) -> Result<Self> {
        let mut catalog = Self::default();
        let mut left: Vec<(&Id, &Stored)> = ledger.definitions.iter().collect();
        while !left.is_empty() {
            let ready = left.iter().position(|(_, stored)| stored.uses.iter().all(|used| catalog.get(*used).is_some()));
            let (id, stored) = left.remove(ready.unwrap_or(0));
            let Some(Action::Create { create, .. }) = parse(&stored.sql)?.pop().map(|statement| statement.action)
            else {
                return Err(Kind::Internal.error(format!("a stored definition is not a CREATE: {}", stored.sql)));
            };
            let about = match (stored.kind, ledger.interval == environment.config.batch_interval) {
                (ObjectKind::Query | ObjectKind::View, false) => {
                    format!("the new batch interval does not suit the {} {}", stored.kind, create.name)
                }
                _ => format!("cannot restore the {} {}", stored.kind, create.name),
            };
            let position = ledger.streams.get(id).map(|stream| stream.position.clone()).unwrap_or_default();
            let built = Builder { environment, catalog: &catalog }.build(*id, *create, stored.clone(), &position);
            let object = built.map_err(|error| Error { place: None, ..error }.context(about))?;
            catalog.insert(Arc::new(Object { stored: stored.clone(), ..object }));
        }
        Ok(catalog)
    }
}
