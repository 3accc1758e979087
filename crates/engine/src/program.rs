//! What a Rust program brings to the engine that it runs: plans, functions, sources and sinks.
//!
//! Code cannot be stored, so the program supplies it again at every start. The catalog has a definition
//! that names each part, and the shape of what that part has left in the data folder.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{AggregateUDF, LogicalPlan, ScalarUDF};
use tidemill_common::{Counts, Error, Kind, Options, Result};
use tidemill_connectors::sink::Sink;
use tidemill_connectors::source::{Position, Source};
use tidemill_formats::CustomFormats;
use tidemill_sql::{Action, Create, Dialect, Statement};

use crate::events::EngineEvent;

/// The `connector` of a stream or sink whose code the program has.
pub const OWN_CONNECTOR: &str = "program";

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
    /// The sinks that run one after another in each batch, in their order.
    pub ordered_sinks: Vec<String>,
    pub formats: CustomFormats,
    pub scalars: Vec<Arc<ScalarUDF>>,
    pub aggregates: Vec<Arc<AggregateUDF>>,
    /// Whether what no longer fits the program is dropped, and not refused.
    pub resets: bool,
    /// It is called under the coordinator's lock, so it must not block.
    pub observer: Option<Box<dyn Fn(EngineEvent) + Send + Sync>>,
}

fn missing(name: &str) -> Error {
    Kind::Sql.error(format!("the code of {name} is in a Rust program, and not in this one"))
}

pub(crate) fn is_programs_connector(options: &Options) -> bool {
    options.text("connector") == Some(OWN_CONNECTOR)
}

impl Program {
    pub(crate) fn register(&self, session: &mut SessionState) -> Result<()> {
        for function in &self.scalars {
            session.register_udf(Arc::clone(function))?;
        }
        for function in &self.aggregates {
            session.register_udaf(Arc::clone(function))?;
        }
        Ok(())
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

    /// `event` is called only if the program listens.
    pub(crate) fn tell(&self, event: impl FnOnce() -> Option<EngineEvent>) {
        if let Some(observer) = &self.observer
            && let Some(event) = event()
        {
            observer(event);
        }
    }

    pub(crate) fn count(&self, counts: &Counts) {
        self.tell(|| (!counts.is_empty()).then(|| EngineEvent::Counted(counts.clone())));
    }

    /// The program's own definition of the object that `like` defines.
    pub(crate) fn definition(&self, like: &Create) -> Option<&Create> {
        self.statements.iter().find_map(|statement| match &statement.action {
            Action::Create { create, .. } if create.name == like.name && create.kind() == like.kind() => {
                Some(&**create)
            }
            _ => None,
        })
    }
}
