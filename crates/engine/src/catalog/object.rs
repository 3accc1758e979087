//! One planned object. A state table runs as a query does: its flow is the source of the `MERGE` that
//! writes it, and that `MERGE`'s own flow only reports the table's changes.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use serde_json::Value;
use tidemill_common::{BatchTime, Error, EventTime, Kind, Result};
use tidemill_connectors::source::{Pull, Source};
use tidemill_formats::read::Reader;
use tidemill_planner::{Explained, Flow};
use tidemill_sql::{Create, InputKind, Merge, ObjectKind, TableShape};

use crate::config::Placement;
use crate::event_time::{WatermarkSpec, reject_outliers};
use crate::id::Id;
use crate::metadata::{BatchContent, Remember, StoredDefinition};

pub(crate) struct CatalogObject {
    pub id: Id,
    pub create: Create,
    pub stored: StoredDefinition,
    pub body: ObjectBody,
    /// Whether the latest dialect would read its definition otherwise than the one that it goes by.
    pub keeps_earlier_rules: bool,
}

pub(crate) enum ObjectBody {
    Stream(StreamDefinition),
    External(SchemaRef),
    View(Arc<LogicalPlan>),
    Function(Arc<ScalarUDF>),
    Query(QueryDefinition),
    Sink { query: Id },
}

pub(crate) struct StreamDefinition {
    pub schema: SchemaRef,
    pub reader: Reader,
    pub source: Source,
    pub watermark: Option<WatermarkSpec>,
    pub remember: Remember,
    pub max_rate: Option<u64>,
    pub max_backlog: u64,
    pub max_retained: u64,
}

#[derive(Clone)]
pub(crate) struct QueryDefinition {
    pub flow: Arc<Flow>,
    pub role: QueryRole,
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
pub(crate) enum QueryRole {
    Select,
    Merge(MergeWriter),
    /// With the flow that it has while nothing writes it.
    Table(Option<MergeWriter>, Arc<Flow>),
}

#[derive(Clone)]
pub(crate) struct MergeWriter {
    pub query: Id,
    pub table: Id,
    pub source: Arc<Flow>,
    pub merge: Arc<Merge>,
}

impl StreamDefinition {
    pub fn pull(&self) -> Option<&Arc<dyn Pull>> {
        if let Source::Pull(pull) = &self.source { Some(pull) } else { None }
    }

    /// Decodes an offset range in this process.
    pub fn read(&self, range: &Value) -> Result<BatchContent> {
        let Some(pull) = self.pull() else { return Ok(BatchContent::default()) };
        match pull.read(range, &self.schema) {
            Ok(batch) => Ok(batch.into()),
            // A query retries after a storage error. A source's missing file needs a user, and its outage does not.
            Err(error) if error.kind == Kind::Storage => Err(Error { kind: Kind::Data, ..error }),
            Err(error) if error.kind == Kind::Unavailable => Err(Error { kind: Kind::Storage, ..error }),
            Err(error) => Err(error),
        }
    }

    /// Moves the rows past `outliers_after` to the rejected records of the batch at `time`.
    pub fn without_outliers(
        &self,
        content: BatchContent,
        outliers_after: Option<EventTime>,
        time: BatchTime,
    ) -> Result<BatchContent> {
        match (&self.watermark, outliers_after) {
            (Some(spec), Some(limit)) => reject_outliers(spec, content, limit, time),
            _ => Ok(content),
        }
    }
}

impl QueryDefinition {
    /// The queries and tables that it reads.
    pub fn upstream(&self) -> impl Iterator<Item = Id> {
        self.flow
            .inputs()
            .filter(|input| matches!(input.kind, InputKind::Query | InputKind::Table | InputKind::RejectedByQuery))
            .map(|input| input.id)
    }

    /// For a state table, its columns and key.
    pub fn table(&self) -> Option<&Arc<TableShape>> {
        if let QueryRole::Table(..) = self.role { self.shape.as_ref() } else { None }
    }

    /// For a state table, the `MERGE` that writes it.
    pub fn writer(&self) -> Option<&MergeWriter> {
        if let QueryRole::Table(writer, _) = &self.role { writer.as_ref() } else { None }
    }

    /// For a `MERGE`, the table that it writes.
    pub fn writes(&self) -> Option<&MergeWriter> {
        if let QueryRole::Merge(writer) = &self.role { Some(writer) } else { None }
    }

    pub fn explain(&self) -> Vec<Explained> {
        match self.writer().zip(self.table()) {
            Some((writer, table)) => self.flow.explain_merge(&writer.merge, table),
            None => self.flow.explain(),
        }
    }

    /// Whether its result is materialized, and published as a changelog.
    pub fn is_maintained(&self) -> bool {
        self.flow.result().emits_changelog
    }

    pub fn event_times(&self) -> impl Iterator<Item = usize> {
        self.flow.event_times.iter().map(|(column, _)| *column)
    }
}

impl CatalogObject {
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

    pub fn stream(&self) -> Option<&StreamDefinition> {
        if let ObjectBody::Stream(stream) = &self.body { Some(stream) } else { None }
    }

    pub fn query(&self) -> Option<&QueryDefinition> {
        if let ObjectBody::Query(query) = &self.body { Some(query) } else { None }
    }

    pub fn schema(&self) -> Option<&SchemaRef> {
        match &self.body {
            ObjectBody::Stream(StreamDefinition { schema, .. }) | ObjectBody::External(schema) => Some(schema),
            ObjectBody::View(plan) => Some(plan.schema().inner()),
            ObjectBody::Query(query) => Some(query.table().map_or(&query.flow.result().schema, |table| &table.schema)),
            ObjectBody::Function(_) | ObjectBody::Sink { .. } => None,
        }
    }

    pub fn table(&self) -> Option<&Arc<TableShape>> {
        self.query()?.table()
    }

    /// The table's shape, if SQL can change its rows.
    pub fn editable(&self) -> Result<&Arc<TableShape>> {
        self.table().ok_or_else(|| {
            Kind::Conflict
                .error(format!("{self} is external, so it cannot be written"))
                .hint("change its files, then REFRESH TABLE")
        })
    }

    /// The stream, if rows can be pushed into it.
    pub fn pushable(&self) -> Result<&StreamDefinition> {
        self.stream().filter(|stream| stream.pull().is_none()).ok_or_else(|| {
            Kind::Conflict
                .error(format!("{self} takes no rows by POST or INSERT"))
                .hint("only http, socket and flume streams do")
        })
    }

    /// This state table with another writer, whose settings it takes.
    pub(super) fn written_by(&self, writer: Option<&Self>) -> Option<Self> {
        let table = self.query()?;
        let QueryRole::Table(_, idle) = &table.role else { return None };
        let merge = writer.and_then(Self::query);
        let writer = merge.and_then(QueryDefinition::writes);
        let query = QueryDefinition {
            flow: Arc::clone(writer.map_or(idle, |writer| &writer.source)),
            role: QueryRole::Table(writer.cloned(), Arc::clone(idle)),
            shape: table.shape.clone(),
            remember: table.remember,
            ..merge.unwrap_or(table).clone()
        };
        Some(Self {
            id: self.id,
            create: self.create.clone(),
            stored: self.stored.clone(),
            body: ObjectBody::Query(query),
            keeps_earlier_rules: self.keeps_earlier_rules,
        })
    }

    /// The streams, tables and queries whose batches it reads.
    pub fn inputs(&self) -> Vec<Id> {
        match &self.body {
            ObjectBody::Query(query) => {
                query.flow.inputs().filter(|input| input.kind != InputKind::Target).map(|input| input.id).collect()
            }
            ObjectBody::Sink { query } => vec![*query],
            _ => Vec::new(),
        }
    }
}

impl std::fmt::Display for CatalogObject {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} {}", self.kind(), self.create.name)
    }
}
