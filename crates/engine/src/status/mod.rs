//! What the API says about each object. Fields are added to these, and never taken away.

mod pace;
mod query;
mod watermark;

use std::collections::BTreeSet;

use arrow::datatypes::Schema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidemill_common::{Result, type_name};
use tidemill_connectors::sink;
use tidemill_connectors::source::{self, Lag};
use tidemill_sql::{Definition, Name, ObjectKind};
use utoipa::ToSchema;

pub use query::{QueryStats, QueryStatus};
pub(crate) use watermark::WatermarkHolder;

use crate::catalog::{Body, Catalog, Object, Stream};
use crate::core::{Core, Health};
use crate::event_time::instant;
use crate::ledger::{Ledger, StreamLedger};
use crate::{Engine, Id};

/// How many of the files that must stay a status names.
const NAMED_FILES: usize = 100;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Column {
    pub(crate) name: String,
    /// As SQL writes it.
    pub(crate) r#type: String,
}

/// An object that cannot stay once another is dropped.
#[derive(Serialize, ToSchema)]
pub struct Dependent {
    kind: String,
    name: String,
}

pub fn columns(schema: &Schema) -> Vec<Column> {
    schema
        .fields()
        .iter()
        .map(|field| Column { name: field.name().clone(), r#type: type_name(field.data_type()) })
        .collect()
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum State {
    Running,
    Paused,
    Retrying,
    Failed,
}

#[derive(Serialize, ToSchema)]
struct Condition {
    state: State,
    error: Option<String>,
}

/// What every object has.
#[derive(Serialize, ToSchema)]
struct Common {
    name: String,
    sql: String,
    /// A sink has none.
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Vec<Column>>,
    /// What may be wrong, though it is no error.
    warning: Option<String>,
    #[serde(flatten)]
    condition: Option<Condition>,
}

#[derive(Serialize, ToSchema)]
pub struct StreamStatus {
    #[serde(flatten)]
    common: Common,
    connector: String,
    rows: u64,
    rejected: u64,
    rows_per_second: f64,
    watermark: Option<String>,
    /// Pushed rows that are in no batch yet.
    waiting_rows: u64,
    backlog_bytes: u64,
    /// What a pulled source holds that no batch has taken. Each is null where the source cannot tell.
    source_lag_rows: Option<u64>,
    source_lag_bytes: Option<u64>,
    source_lag_ms: Option<u64>,
    /// Whether its source has had more than batches take, for a while.
    is_backpressured: bool,
    released_through_ms: Option<i64>,
    unreleased_files: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct SinkStatus {
    #[serde(flatten)]
    common: Common,
    query: Option<String>,
    connector: String,
    delivered_through_ms: i64,
    /// Since the server started.
    rows: u64,
    rows_per_second: f64,
    /// How far it is behind its query.
    lag_ms: i64,
    /// How far it is behind the latest batch, its query's lag included.
    total_lag_ms: i64,
    /// The stopped query or sink that holds its query up.
    waiting_for: Option<String>,
    /// The rows that its format or its target refused, and that went to REJECTED.
    rejected: u64,
    /// The result that it cannot write, if its error is about one.
    failed_at_ms: Option<i64>,
    failed_batch_rows: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct TableStatus {
    #[serde(flatten)]
    common: Common,
    rows: usize,
    #[serde(flatten)]
    keyed: Option<Keyed>,
}

/// What a state table has, and an external one does not.
#[derive(Serialize, ToSchema)]
struct Keyed {
    bytes: usize,
    key: Vec<String>,
    ttl_ms: Option<i64>,
    writer: Option<String>,
}

impl Engine {
    pub fn statuses(&self, kind: ObjectKind) -> Vec<Value> {
        let core = self.shared.core.lock();
        core.catalog.of_kind(kind).map(|object| status(&core, &core.ledger, &core.catalog, object)).collect()
    }

    /// The place and the cause of the first record that a query has seen the stream reject since the engine opened.
    pub fn first_rejection(&self, stream: &str) -> Option<String> {
        let core = self.shared.core.lock();
        core.live.get(&core.catalog.named(ObjectKind::Stream, stream)?.id)?.first_rejection.clone()
    }

    /// What dropping the object with `CASCADE` would drop too, in an order in which each can be dropped alone.
    pub fn dependents(&self, kind: ObjectKind, name: &str) -> Result<Vec<Dependent>> {
        let catalog = self.shared.catalog();
        let dependents = catalog.dependents(catalog.find(kind, &Name::new(name))?.id).into_iter();
        Ok(dependents.map(|object| Dependent { kind: object.kind().to_string(), name: object.name().into() }).collect())
    }

    pub fn status(&self, kind: ObjectKind, name: &str) -> Result<Value> {
        let core = self.shared.core.lock();
        Ok(status(&core, &core.ledger, &core.catalog, core.catalog.find(kind, &Name::new(name))?))
    }
}

fn common(core: &Core, ledger: &Ledger, catalog: &Catalog, object: &Object) -> Common {
    let worker = catalog.worker(object.id);
    let own = [worker, object.id].map(|id| core.health(id));
    let health = own.into_iter().find(|own| own.error().is_some()).unwrap_or(&core.clock);
    let state = match health {
        _ if ledger.queries.get(&worker).is_some_and(|query| query.paused_after.is_some()) => State::Paused,
        _ if ledger.sinks.get(&worker).is_some_and(|sink| sink.is_paused) => State::Paused,
        Health::Sound => State::Running,
        Health::Retrying(_) => State::Retrying,
        Health::Failed(..) => State::Failed,
    };
    let has_state = matches!(object.body, Body::Stream(_) | Body::Query(_) | Body::Sink { .. });
    Common {
        name: object.name().to_owned(),
        sql: if let Definition::Query(select) = &object.create.definition {
            select.text.clone()
        } else {
            object.shown_sql()
        },
        columns: object.schema().map(|schema| columns(schema)),
        warning: warning(core, catalog, object),
        condition: has_state.then(|| Condition { state, error: health.error().map(ToString::to_string) }),
    }
}

fn warning(core: &Core, catalog: &Catalog, object: &Object) -> Option<String> {
    let mut warnings = Vec::new();
    if let Some(stream) = object.stream() {
        let passed_over = core.live.get(&object.id).and_then(|live| live.warning.clone());
        warnings.extend(passed_over.or_else(|| stream.pull()?.warning()));
        warnings.extend(stream.reader.warning());
    }
    if let Some(difference) = object.stored.dialect.difference(&object.stored.sql) {
        warnings.push(format!(
            "until it is created again, it keeps the rules of an earlier release, in which {difference}"
        ));
    }
    if object.keeps_earlier_rules {
        let remedy = match object.kind() {
            _ if object.stored.shape.is_some() => "its program starts on a new data folder",
            ObjectKind::Stream | ObjectKind::Table => "it is created again",
            _ => "it is replaced",
        };
        let rules = match object.kind() {
            ObjectKind::Stream | ObjectKind::Table => "in which TIMESTAMPTZ has no zone",
            _ => "which can give other answers or types",
        };
        warnings.push(format!("until {remedy}, it keeps the rules of an earlier release, {rules}"));
    }
    if let Some(used) = inlined_with_earlier_rules(catalog, object) {
        warnings.push(format!("it uses {used}, which keeps the rules of an earlier release until it is replaced"));
    }
    if warnings.is_empty() { None } else { Some(warnings.join("; ")) }
}

/// A view or function that is part of the plan of `object`, and keeps earlier rules.
fn inlined_with_earlier_rules<'a>(catalog: &'a Catalog, object: &'a Object) -> Option<&'a Object> {
    let mut seen = BTreeSet::new();
    let mut left: Vec<&Id> = object.stored.uses.iter().collect();
    while let Some(id) = left.pop() {
        let Some(used) = catalog.get(*id).filter(|used| matches!(used.body, Body::View(_) | Body::Function(_))) else {
            continue;
        };
        if used.keeps_earlier_rules {
            return Some(used);
        }
        if seen.insert(id) {
            left.extend(&used.stored.uses);
        }
    }
    None
}

/// `ledger` and `catalog` are those of `core`, or a request's view of them.
pub(crate) fn status(core: &Core, ledger: &Ledger, catalog: &Catalog, object: &Object) -> Value {
    let common = || common(core, ledger, catalog, object);
    let whole = match &object.body {
        Body::Stream(stream) => {
            ledger.streams.get(&object.id).map(|ledger| json!(stream_status(core, ledger, object, stream, common())))
        }
        _ if object.kind() == ObjectKind::Table => ledger.feed(object.id).map(|feed| {
            json!(TableStatus { common: common(), rows: feed.count(i64::MAX), keyed: keyed(core, catalog, object) })
        }),
        Body::Query(_) => query::status(core, object, common()).map(|status| json!(status)),
        Body::Sink { query } => {
            sink_status(core, ledger, catalog, object, *query, common()).map(|status| json!(status))
        }
        _ => None,
    };
    whole.unwrap_or_else(|| json!(common()))
}

fn stream_status(core: &Core, ledger: &StreamLedger, object: &Object, stream: &Stream, common: Common) -> StreamStatus {
    let needed = stream.pull().into_iter().flat_map(|pull| ledger.ranges.values().flat_map(|range| pull.files(range)));
    let (mut unreleased_files, live) = (needed.take(NAMED_FILES).collect::<Vec<_>>(), core.live.get(&object.id));
    unreleased_files.dedup();
    // The source of a stream that no query reads is not looked at.
    let lag = match live {
        Some(live) if !core.catalog.readers(object.id).is_empty() => live.backpressure.lag,
        _ => Lag::default(),
    };
    StreamStatus {
        common,
        connector: source::connector_name(&object.create.options).to_owned(),
        rows: ledger.rows.saturating_sub(ledger.wild),
        rejected: ledger.rejected + ledger.wild,
        rows_per_second: live.map_or(0.0, |live| live.meter.rates()[0]),
        watermark: stream.event_time.and_then(|time| instant(time.watermark(ledger, core.ledger.time)?)),
        waiting_rows: ledger.accepted.saturating_sub(ledger.rows),
        backlog_bytes: ledger.waiting_bytes + core.backlog(object.id),
        source_lag_rows: lag.rows,
        source_lag_bytes: lag.bytes,
        source_lag_ms: lag.ms,
        is_backpressured: pace::is_backpressured(core, object.id),
        released_through_ms: ledger.released,
        unreleased_files,
    }
}

fn sink_status(
    core: &Core,
    ledger: &Ledger,
    catalog: &Catalog,
    sink: &Object,
    query: Id,
    common: Common,
) -> Option<SinkStatus> {
    let (committed, live) = (ledger.sinks.get(&sink.id)?.committed, core.live.get(&sink.id));
    let (written, latest) =
        (live.and_then(|live| live.reached), ledger.queries.get(&query).and_then(|query| query.times.last()));
    let reached = written.unwrap_or(committed);
    let lag_ms = latest.map_or(0, |latest| (latest - reached).max(0));
    let holder = core.limit(query).and_then(|(_, holder)| catalog.owner(holder));
    let failed_at_ms = live.and_then(|live| live.failed_at);
    Some(SinkStatus {
        common,
        query: catalog.get(query).map(|query| query.name().to_owned()),
        connector: sink::connector_name(&sink.create.options).to_owned(),
        delivered_through_ms: committed,
        rows: live.map_or(0, |live| live.meter.rows[1]),
        rows_per_second: live.map_or(0.0, |live| live.meter.rates()[1]),
        lag_ms,
        total_lag_ms: lag_ms + pace::lag_ms(core, query),
        waiting_for: holder.filter(|holder| holder.id != sink.id).map(|holder| holder.name().to_owned()),
        rejected: ledger.rejected(sink.id).map_or(0, |rejected| rejected.total),
        failed_at_ms,
        failed_batch_rows: failed_at_ms.zip(ledger.feed(query)).map(|(time, results)| results.count(time)),
    })
}

fn keyed(core: &Core, catalog: &Catalog, object: &Object) -> Option<Keyed> {
    let shape = object.table()?;
    Some(Keyed {
        bytes: core.live.get(&object.id).and_then(|live| live.nodes.last()).map_or(0, |table| table.bytes),
        key: shape.key.iter().map(|column| shape.schema.field(*column).name().clone()).collect(),
        ttl_ms: shape.ttl,
        writer: catalog.owner(object.id).filter(|owner| owner.id != object.id).map(|owner| owner.name().to_owned()),
    })
}
