//! What a Rust program brings to the engine that it runs: plans, functions, sources and sinks.
//!
//! Code cannot be stored, so the program gives it again at every start. The catalog has a definition
//! that names each part, and the shape of what that part has left in the data folder.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{AggregateUDF, LogicalPlan, ScalarUDF};
use tidemill_common::{Counts, Error, Kind, Options, Result};
use tidemill_connectors::sink::Sink;
use tidemill_connectors::source::{Position, Source};
use tidemill_formats::CustomFormats;
use tidemill_sql::{Action, Create, Dialect, ObjectKind, Statement};

use crate::Id;
use crate::catalog::{Body, Object};
use crate::core::Core;
use crate::figures::BatchFigures;
use crate::ledger::Stored;
use crate::shared::{Environment, Shared};

/// The `connector` of a stream or sink whose code the program has.
pub const OWN_CONNECTOR: &str = "program";

pub enum Happening {
    Started {
        query: String,
        time: i64,
    },
    Finished {
        query: String,
        figures: BatchFigures,
    },
    Delivered {
        sink: String,
        time: i64,
    },
    /// An object has an error, or no longer has one.
    Health {
        kind: ObjectKind,
        name: String,
        error: Option<Error>,
    },
    Counted(Counts),
}

pub type OpenSource = Box<dyn Fn(&Position) -> Source + Send + Sync>;
pub type OpenSink = Box<dyn Fn() -> Box<dyn Sink> + Send + Sync>;

#[derive(Default)]
pub struct Program {
    pub statements: Vec<Statement>,
    pub plans: BTreeMap<String, LogicalPlan>,
    /// The dialect of its SQL, where that is not the latest.
    pub earlier_dialect: Option<Dialect>,
    /// Whether the latest dialect would read some of its SQL otherwise.
    pub keeps_earlier_rules: bool,
    pub sources: BTreeMap<String, OpenSource>,
    pub sinks: BTreeMap<String, OpenSink>,
    /// The sinks that take turns, in their order.
    pub turns: Vec<String>,
    pub formats: CustomFormats,
    pub scalars: Vec<Arc<ScalarUDF>>,
    pub aggregates: Vec<Arc<AggregateUDF>>,
    /// Whether what no longer fits the program is dropped, and not refused.
    pub resets: bool,
    /// It is called under the engine's lock, so it must not block.
    pub observer: Option<Box<dyn Fn(Happening) + Send + Sync>>,
}

fn missing(name: &str) -> Error {
    Kind::Sql.error(format!("the code of {name} is in a Rust program, and not in this one"))
}

pub(crate) fn is_own(options: &Options) -> bool {
    options.text("connector") == Some(OWN_CONNECTOR)
}

impl Program {
    pub(crate) fn register(&self, session: &mut SessionState) -> Result<()> {
        self.scalars.iter().try_for_each(|function| session.register_udf(Arc::clone(function)).map(drop))?;
        Ok(self.aggregates.iter().try_for_each(|function| session.register_udaf(Arc::clone(function)).map(drop))?)
    }

    /// The same in two processes that declare the same. It cannot see into closures.
    pub(crate) fn fingerprint(&self) -> u64 {
        let created = self.statements.iter().filter_map(|statement| match &statement.action {
            Action::Create { create, .. } => Some(create.to_string()),
            _ => None,
        });
        let plans = self.plans.values().map(|plan| plan.display_indent().to_string());
        let scalars = self.scalars.iter().map(|function| function.name());
        let functions = scalars.chain(self.aggregates.iter().map(|function| function.name())).map(str::to_owned);
        let parts: Vec<String> = created.chain(plans).chain(functions).chain(self.formats.0.keys().cloned()).collect();
        xxhash_rust::xxh3::xxh3_64(parts.join("\n").as_bytes())
    }

    pub(crate) fn plan(&self, name: &str) -> Result<LogicalPlan> {
        self.plans.get(name).cloned().ok_or_else(|| missing(name))
    }

    pub(crate) fn source(&self, name: &str, position: &Position) -> Result<Source> {
        self.sources.get(name).map(|open| open(position)).ok_or_else(|| missing(name))
    }

    pub(crate) fn sink(&self, name: &str) -> Result<Box<dyn Sink>> {
        self.sinks.get(name).map(|open| open()).ok_or_else(|| missing(name))
    }

    pub(crate) fn tell(&self, happening: impl FnOnce() -> Option<Happening>) {
        if let Some((observer, happening)) = self.observer.as_ref().and_then(|observer| Some((observer, happening()?)))
        {
            observer(happening);
        }
    }

    pub(crate) fn count(&self, counts: &Counts) {
        self.tell(|| (!counts.is_empty()).then(|| Happening::Counted(counts.clone())));
    }

    fn definition(&self, like: &Create) -> Option<&Create> {
        self.statements.iter().find_map(|statement| match &statement.action {
            Action::Create { create, .. } if create.name == like.name && create.kind() == like.kind() => {
                Some(&**create)
            }
            _ => None,
        })
    }
}

impl Environment {
    /// Whether a stored definition that a program made is to be dropped. `built` is its plan today.
    pub(crate) fn is_outdated(&self, create: &Create, stored: &Stored, built: &Result<Object>) -> Result<bool> {
        let (program, what) = (&self.config.program, format!("the {} {}", stored.kind, create.name));
        let why = match (program.definition(create), built) {
            _ if stored.shape.is_none() => return Ok(false),
            _ if program.statements.is_empty() => {
                let error = Kind::Conflict.error(format!("{what} in the data folder was made by a Rust program"));
                return Err(error.hint("open the folder with that program"));
            }
            (None, _) => "is no longer in the program",
            (_, Ok(new))
                if new.query().is_some() && (&new.stored.shape, &new.stored.uses) == (&stored.shape, &stored.uses) =>
            {
                return Ok(false);
            }
            _ if stored.kind == ObjectKind::Query => "had other steps, inputs or types",
            (Some(new), _) if crate::sql::repeats(create, new) => return Ok(false),
            _ => "had other columns or options",
        };
        if !program.resets {
            let error = Kind::Conflict.error(format!("the data folder does not fit the program: {what} {why}"));
            return Err(error.hint("undo the change, or call reset_changed() to drop it with what it holds"));
        }
        tracing::warn!("{what} {why}, so it is dropped");
        Ok(true)
    }
}

impl Shared {
    pub(crate) fn program(&self) -> &Program {
        &self.config().program
    }

    /// Waits until the sinks before this one have had the batch at `time`, and those after it the one
    /// before. One that has an error is passed over.
    pub(crate) fn await_turn(&self, id: Id, turn: usize, time: i64) -> Result<()> {
        let is_through = |core: &Core, (other, name): (usize, &String)| {
            let Some(sink) = core.catalog.named(ObjectKind::Sink, name).filter(|sink| sink.id != id) else {
                return true;
            };
            let (Body::Sink { query }, time) = (&sink.body, time - i64::from(other > turn)) else { return true };
            // The request that holds the other sink may be waiting for this one.
            let is_held = core.live.get(&sink.id).is_some_and(|live| live.held_after.is_some_and(|last| last < time));
            is_held || (core.has_finished(*query, time) && core.has_delivered(sink.id, *query, time))
        };
        self.wait_until(|core| self.program().turns.iter().enumerate().all(|other| is_through(core, other)))
    }
}
