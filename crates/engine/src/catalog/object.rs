//! One planned object. A state table runs as a query does: its flow is the source of the `MERGE` that
//! writes it, and that `MERGE`'s own flow only reports the table's changes.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use parking_lot::Mutex;
use tidemill_connectors::source::{Pull, Source};
use tidemill_formats::read::Reader;
use tidemill_planner::{Explained, Flow};
use tidemill_sql::{Create, InputKind, Merge, ObjectKind, TableShape};

use crate::event_time::EventTime;
use crate::ledger::{Remember, Stored};
use crate::{Id, Placement};

pub(crate) struct Object {
    pub id: Id,
    pub create: Create,
    pub stored: Stored,
    pub body: Body,
    /// Whether the latest dialect would read its definition otherwise than the one that it goes by.
    pub keeps_earlier_rules: bool,
}

pub(crate) enum Body {
    Stream(Stream),
    External(SchemaRef),
    View(Arc<LogicalPlan>),
    Function(Arc<ScalarUDF>),
    Query(Query),
    Sink { query: Id },
}

pub(crate) struct Stream {
    pub schema: SchemaRef,
    pub reader: Reader,
    pub source: Source,
    pub event_time: Option<EventTime>,
    pub remember: Remember,
    pub max_rate: Option<u64>,
    pub max_backlog: u64,
    pub max_retained: u64,
    /// Held while a range is read, so that several queries decode it once.
    pub decoding: Arc<Mutex<()>>,
}

#[derive(Clone)]
pub(crate) struct Query {
    pub flow: Arc<Flow>,
    pub role: Role,
    /// Set if its rows can be looked up by a key.
    pub shape: Option<Arc<TableShape>>,
    pub remember: Remember,
    pub parallelism: usize,
    pub placement: Placement,
    pub checkpoint_interval: Duration,
    pub max_retained: u64,
    /// Whether a row on which an expression fails goes to `REJECTED`, and does not stop the query.
    pub rejects: bool,
}

#[derive(Clone)]
pub(crate) enum Role {
    Select,
    Merge(Writer),
    /// With the flow that it has while nothing writes it.
    Table(Option<Writer>, Arc<Flow>),
}

#[derive(Clone)]
pub(crate) struct Writer {
    pub query: Id,
    pub table: Id,
    pub source: Arc<Flow>,
    pub merge: Arc<Merge>,
}

impl Stream {
    pub fn pull(&self) -> Option<&Arc<dyn Pull>> {
        if let Source::Pull(pull) = &self.source { Some(pull) } else { None }
    }
}

impl Query {
    /// The queries and tables that it reads.
    pub fn upstream(&self) -> impl Iterator<Item = Id> {
        self.flow
            .inputs()
            .filter(|input| matches!(input.kind, InputKind::Query | InputKind::Table | InputKind::RejectedByQuery))
            .map(|input| input.id)
    }

    /// For a state table, its columns and key.
    pub fn table(&self) -> Option<&Arc<TableShape>> {
        self.shape.as_ref().filter(|_| matches!(self.role, Role::Table(..)))
    }

    /// For a state table, the `MERGE` that writes it.
    pub fn writer(&self) -> Option<&Writer> {
        if let Role::Table(writer, _) = &self.role { writer.as_ref() } else { None }
    }

    pub fn writes(&self) -> Option<&Writer> {
        if let Role::Merge(writer) = &self.role { Some(writer) } else { None }
    }

    pub fn explain(&self) -> Vec<Explained> {
        match self.writer().zip(self.table()) {
            Some((writer, table)) => self.flow.explain_merge(&writer.merge, table),
            None => self.flow.explain(),
        }
    }

    pub fn is_maintained(&self) -> bool {
        self.flow.result().emits_changelog
    }

    pub fn event_times(&self) -> impl Iterator<Item = usize> {
        self.flow.event_times.iter().map(|(column, _)| *column)
    }
}

impl Object {
    pub fn name(&self) -> &str {
        &self.create.name.text
    }

    /// Its `CREATE` statement, without secrets.
    pub fn shown_sql(&self) -> String {
        Create { options: self.create.options.redacted(), ..self.create.clone() }.to_string()
    }

    pub fn kind(&self) -> ObjectKind {
        self.stored.kind
    }

    pub fn stream(&self) -> Option<&Stream> {
        if let Body::Stream(stream) = &self.body { Some(stream) } else { None }
    }

    pub fn query(&self) -> Option<&Query> {
        if let Body::Query(query) = &self.body { Some(query) } else { None }
    }

    pub fn schema(&self) -> Option<&SchemaRef> {
        match &self.body {
            Body::Stream(Stream { schema, .. }) | Body::External(schema) => Some(schema),
            Body::View(plan) => Some(plan.schema().inner()),
            Body::Query(query) => Some(query.table().map_or(&query.flow.result().schema, |table| &table.schema)),
            Body::Function(_) | Body::Sink { .. } => None,
        }
    }

    pub fn table(&self) -> Option<&Arc<TableShape>> {
        self.query()?.table()
    }

    /// This state table with another writer, whose settings it takes.
    pub(super) fn written_by(&self, writer: Option<&Self>) -> Option<Self> {
        let (table, merge) = (self.query()?, writer.and_then(Self::query));
        let (Role::Table(_, idle), writer) = (&table.role, merge.and_then(Query::writes)) else { return None };
        let query = Query {
            flow: Arc::clone(writer.map_or(idle, |writer| &writer.source)),
            role: Role::Table(writer.cloned(), Arc::clone(idle)),
            shape: table.shape.clone(),
            remember: table.remember,
            ..merge.unwrap_or(table).clone()
        };
        Some(Self {
            id: self.id,
            create: self.create.clone(),
            stored: self.stored.clone(),
            body: Body::Query(query),
            keeps_earlier_rules: self.keeps_earlier_rules,
        })
    }

    /// The streams, tables and queries whose batches it reads.
    pub fn inputs(&self) -> Vec<Id> {
        match &self.body {
            Body::Query(query) => {
                query.flow.inputs().filter(|input| input.kind != InputKind::Target).map(|input| input.id).collect()
            }
            Body::Sink { query } => vec![*query],
            _ => Vec::new(),
        }
    }
}

impl std::fmt::Display for Object {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {}", self.kind(), self.create.name)
    }
}
