//! What the API says about each object. Fields are added to these, and never taken away.

use arrow::datatypes::Schema;
use serde_json::{Map, Value, json};
use tidemill_connectors::write::type_name;
use tidemill_connectors::{sink, source};
use tidemill_plan::Result;
use tidemill_plan::sql::{Definition, Name, ObjectKind};

use crate::catalog::{Body, Catalog, Object, Query, Stream};
use crate::core::{Core, Health};
use crate::event_time::instant;
use crate::ledger::{Ledger, StreamLedger};
use crate::{Engine, Id};

/// How many of the files that must stay a status names.
const NAMED_FILES: usize = 100;

/// `[{"name", "type"}]`.
pub fn columns(schema: &Schema) -> Value {
    schema.fields().iter().map(|field| json!({"name": field.name(), "type": type_name(field.data_type())})).collect()
}

impl Engine {
    pub fn statuses(&self, kind: ObjectKind) -> Vec<Value> {
        let core = self.shared.core.lock();
        core.catalog.of_kind(kind).map(|object| status(&core, &core.ledger, &core.catalog, object)).collect()
    }

    pub fn status(&self, kind: ObjectKind, name: &str) -> Result<Value> {
        let core = self.shared.core.lock();
        Ok(status(&core, &core.ledger, &core.catalog, core.catalog.find(kind, &Name::new(name))?))
    }
}

/// `ledger` and `catalog` are those of `core`, or a request's view of them.
pub(crate) fn status(core: &Core, ledger: &Ledger, catalog: &Catalog, object: &Object) -> Value {
    let mut fields = Map::new();
    let mut add =
        |more: Option<Value>| fields.extend(more.and_then(|more| more.as_object().cloned()).unwrap_or_default());
    let sql = if let Definition::Query(select) = &object.create.definition { &select.text } else { &object.stored.sql };
    add(Some(json!({"name": object.name(), "sql": sql})));
    add(object.schema().map(|schema| json!({"columns": columns(schema)})));
    let worker = catalog.worker(object.id);
    let health = [worker, object.id]
        .map(|id| core.health(id))
        .into_iter()
        .find(|own| own.error().is_some())
        .unwrap_or(&core.clock);
    let state = match health {
        _ if ledger.queries.get(&worker).is_some_and(|query| query.paused_after.is_some()) => "paused",
        Health::Sound => "running",
        Health::Retrying(_) => "retrying",
        Health::Failed(..) => "failed",
    };
    let has_state = matches!(object.body, Body::Stream(_) | Body::Query(_) | Body::Sink { .. });
    add(has_state.then(|| json!({"state": state, "error": health.error().map(ToString::to_string)})));
    add(match &object.body {
        Body::Stream(stream) => stream_status(core, ledger.streams.get(&object.id), object, stream),
        Body::Query(query) if query.table().is_some() => table_status(core, ledger, catalog, object),
        Body::Query(query) => query_status(core, object, query, worker),
        Body::External(_) => ledger.feed(object.id).map(|feed| json!({"rows": feed.count(i64::MAX)})),
        Body::Sink { query } => ledger.sinks.get(&object.id).map(|ledger| {
            json!({
                "query": catalog.get(*query).map(|query| query.name()),
                "connector": sink::connector_name(&object.create.options),
                "delivered_through_ms": ledger.committed,
            })
        }),
        Body::View(_) | Body::Function(_) => None,
    });
    Value::Object(fields)
}

fn stream_status(core: &Core, ledger: Option<&StreamLedger>, object: &Object, stream: &Stream) -> Option<Value> {
    let ledger = ledger?;
    let needed = stream.pull().into_iter().flat_map(|pull| ledger.ranges.values().flat_map(|range| pull.files(range)));
    let mut needed: Vec<String> = needed.take(NAMED_FILES).collect();
    needed.dedup();
    Some(json!({
        "connector": source::connector_name(&object.create.options),
        "warning": core.live.get(&object.id).and_then(|live| live.warning.clone()).or_else(|| stream.pull()?.warning()),
        "rows": ledger.rows.saturating_sub(ledger.wild),
        "rejected": ledger.rejected + ledger.wild,
        "watermark": stream.event_time.and_then(|time| instant(time.watermark(ledger, core.ledger.time)?)),
        "waiting_rows": ledger.accepted.saturating_sub(ledger.rows),
        "backlog_bytes": ledger.waiting_bytes + core.backlog(object.id),
        "released_through_ms": ledger.released,
        "unreleased_files": needed,
    }))
}

fn table_status(core: &Core, ledger: &Ledger, catalog: &Catalog, object: &Object) -> Option<Value> {
    let shape = object.table()?;
    Some(json!({
        "rows": ledger.feed(object.id)?.count(i64::MAX),
        "bytes": core.live.get(&object.id).and_then(|live| live.nodes.last()).map_or(0, |table| table.bytes),
        "key": shape.key.iter().map(|column| shape.schema.field(*column).name()).collect::<Vec<_>>(),
        "ttl_ms": shape.ttl,
        "writer": catalog.owner(object.id).filter(|owner| owner.id != object.id).map(|owner| owner.name()),
    }))
}

/// `worker` is the query itself, or for a `MERGE` its table.
fn query_status(core: &Core, object: &Object, query: &Query, worker: Id) -> Option<Value> {
    let (ledger, live) = (core.ledger.queries.get(&object.id)?, core.live.get(&worker));
    let nodes = live.map_or(&[][..], |live| &live.nodes);
    let latest = live.and_then(|live| live.latest.as_ref()).filter(|batch| Some(batch.time) == ledger.times.last());
    let holder = core
        .limit(object.id)
        .and_then(|(_, holder)| core.catalog.owner(holder))
        .filter(|holder| holder.id != object.id);
    let failed_at = |id: Id| if let Health::Failed(_, time @ 0..) = core.health(id) { Some(*time) } else { None };
    let passed_on = || ledger.marks.at(i64::MAX)?.1.values().min().copied();
    Some(json!({
        "waiting_for": holder.map(|holder| holder.name()),
        "failed_at_ms": failed_at(worker).or(failed_at(object.id)),
        "watermark": nodes.iter().find_map(|node| node.watermark).or_else(passed_on).and_then(instant),
        "open_windows": nodes.iter().map(|node| node.open_windows).sum::<usize>(),
        "next_window_end": nodes.iter().filter_map(|node| node.next_close).min().and_then(instant),
        "late_rows": core.catalog.query(worker)?.flow.late_rows(nodes.iter().map(|node| node.late_rows)),
        "period_ms": query.flow.result().period.ms(core.ledger.interval),
        "lag_ms": core.ledger.batches.after(ledger.done).map_or(0, |_| core.ledger.time - ledger.done),
        "state_keys": nodes.iter().map(|node| node.keys).sum::<usize>(),
        "state_bytes": nodes.iter().map(|node| node.bytes).sum::<usize>(),
        "latest_batch": ledger.times.last().map(|time| json!({
            "time_ms": time,
            "input_rows": latest.map(|batch| batch.input_rows),
            "output_rows": ledger.feed.count(time),
            "processing_ms": latest.map(|batch| batch.processing.as_micros() as f64 / 1000.0),
            "delay_ms": latest.and_then(|batch| batch.delay_ms),
        })),
    }))
}
