//! `/metrics`: the numbers in the statuses, under Prometheus's names and in its base units.

use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;
use serde_json::Value;
use tidemill_common::Kind;
use tidemill_formats::read::parse_instant;
use tidemill_sql::ObjectKind;
use tidemill_sql::ObjectKind::{Query, Sink, Stream, Table};

use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;

const STATES: [&str; 4] = ["running", "paused", "retrying", "failed"];

/// The kind of object, the metric's name and type, where a status has it, and what it means.
#[rustfmt::skip]
const METRICS: [(ObjectKind, &str, MetricType, &str, &str); 36] = [
    (Query, "batches", Counter, "/totals/batches", "Results emitted since the server started."),
    (Query, "input_rows", Counter, "/totals/input_rows", "Rows read since the server started."),
    (Query, "output_rows", Counter, "/totals/output_rows", "Rows emitted since the server started."),
    (Query, "busy_seconds", Counter, "/totals/processing_ms", "Time spent on batches since the server started."),
    (Query, "late_rows", Counter, "/late_rows", "Rows left out of windows that had closed."),
    (Query, "rejected_rows", Counter, "/rejected_rows", "Records that its streams could not read."),
    (Query, "failed_rows", Counter, "/failed_rows", "Rows that it rejected, as an expression failed on them."),
    (Query, "input_rows_per_second", Gauge, "/input_rows_per_second", "Over about ten seconds."),
    (Query, "period_seconds", Gauge, "/period_ms", "The time between its results."),
    (Query, "processing_seconds", Gauge, "/latest_batch/processing_ms", "How long its latest batch took."),
    (Query, "scheduling_delay_seconds", Gauge, "/latest_batch/scheduling_delay_ms", "How long its latest batch waited."),
    (Query, "total_delay_seconds", Gauge, "/latest_batch/delay_ms", "From its latest batch's time to its result."),
    (Query, "lag_seconds", Gauge, "/lag_ms", "How far it is behind the latest batch."),
    (Query, "keeps_up", Gauge, "/keeps_up", "1 if it keeps up with the clock."),
    (Query, "current_batch_seconds", Gauge, "/current_batch/running_ms", "How long it has worked on the batch in progress."),
    (Query, "open_windows", Gauge, "/open_windows", "Event-time windows that have rows and are not closed."),
    (Query, "state_keys", Gauge, "/state_keys", "Keys or rows in its state."),
    (Query, "state_bytes", Gauge, "/state_bytes", "The size of its state in memory."),
    (Query, "stored_bytes", Gauge, "/stored_bytes", "The size of its state in the keyed store's files."),
    (Query, "watermark_seconds", Gauge, "/watermark", "Its watermark, since the epoch."),
    (Stream, "rows", Counter, "/rows", "Rows that have gone into batches."),
    (Stream, "rejected_rows", Counter, "/rejected", "Records that could not be read."),
    (Stream, "waiting_rows", Gauge, "/waiting_rows", "Pushed rows that are in no batch yet."),
    (Stream, "backlog_bytes", Gauge, "/backlog_bytes", "Input that its slowest running query has yet to process."),
    (Stream, "source_lag_rows", Gauge, "/source_lag_rows", "Rows in its source that no batch has taken."),
    (Stream, "source_lag_bytes", Gauge, "/source_lag_bytes", "Bytes in its source that no batch has taken."),
    (Stream, "source_lag_seconds", Gauge, "/source_lag_ms", "The age of the oldest input that no batch has taken."),
    (Stream, "backpressured", Gauge, "/is_backpressured", "1 if its source has had more than batches take, for a while."),
    (Stream, "watermark_seconds", Gauge, "/watermark", "Its watermark, since the epoch."),
    (Sink, "rows", Counter, "/rows", "Rows written since the server started."),
    (Sink, "rejected_rows", Counter, "/rejected", "Rows that its format or its target refused."),
    (Sink, "lag_seconds", Gauge, "/lag_ms", "How far it is behind its query."),
    (Sink, "total_lag_seconds", Gauge, "/total_lag_ms", "How far it is behind the latest batch."),
    (Table, "rows", Gauge, "/rows", "Its rows."),
    (Table, "bytes", Gauge, "/bytes", "The memory that it takes."),
    (Table, "stored_bytes", Gauge, "/stored_bytes", "What it takes in the keyed store's files."),
];

/// Each name is also a field of an executor's status.
const EXECUTOR_METRICS: [(&str, MetricType, &str); 5] = [
    ("cores", Gauge, "The cores that it uses."),
    ("shards", Gauge, "The shards of state that it holds."),
    ("state_bytes", Gauge, "Their size."),
    ("tasks", Counter, "Tasks run since it joined."),
    ("busy_seconds", Counter, "The time that those took."),
];

#[derive(Debug)]
struct StatusCollector {
    objects: [(ObjectKind, Vec<Value>); 4],
    executors: Vec<Value>,
}

/// Encodes the number at `pointer` in each status. Its label is named `owner`, and has the value of the field `key`.
fn encode_family(
    encoder: &mut DescriptorEncoder<'_>,
    (owner, key, statuses): (&str, &str, &[Value]),
    (name, metric_type, pointer, help): (&str, MetricType, &str, &str),
) -> std::fmt::Result {
    let name = format!("tidemill_{owner}_{name}");
    let mut family = encoder.encode_descriptor(&name, help, None, metric_type)?;
    for status in statuses {
        let Some(value) = metric_value(status, pointer) else { continue };
        let labels = [(owner, status[key].as_str().unwrap_or_default())];
        let mut metric = family.encode_family(&labels)?;
        match metric_type {
            Counter => metric.encode_counter::<[(&str, &str); 0], _, f64>(&value, None)?,
            _ => metric.encode_gauge(&value)?,
        }
    }
    Ok(())
}

fn metric_value(status: &Value, pointer: &str) -> Option<f64> {
    match status.pointer(pointer)? {
        Value::Bool(truth) => Some(u8::from(*truth).into()),
        Value::String(time) => Some(parse_instant(time).ok()? as f64 / 1000.0),
        number => Some(number.as_f64()? / if pointer.ends_with("_ms") { 1000.0 } else { 1.0 }),
    }
}

impl Collector for StatusCollector {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> std::fmt::Result {
        if !self.executors.is_empty() {
            for (name, metric_type, help) in EXECUTOR_METRICS {
                let pointer = format!("/{name}");
                encode_family(
                    &mut encoder,
                    ("executor", "address", &self.executors),
                    (name, metric_type, &pointer, help),
                )?;
            }
        }
        for (kind, statuses) in &self.objects {
            let owner = kind.to_string();
            for (_, name, metric_type, pointer, help) in METRICS.iter().filter(|(of, ..)| of == kind) {
                encode_family(&mut encoder, (&owner, "name", statuses), (name, *metric_type, pointer, help))?;
            }
            let name = format!("tidemill_{owner}_state");
            let mut family = encoder.encode_descriptor(&name, "1 for the state that it is in.", None, Gauge)?;
            for status in statuses.iter().filter(|status| status["state"].is_string()) {
                for state in STATES {
                    let labels = [(owner.as_str(), status["name"].as_str().unwrap_or_default()), ("state", state)];
                    family.encode_family(&labels)?.encode_gauge(&i64::from(status["state"] == state))?;
                }
            }
        }
        Ok(())
    }
}

/// Give the figures of every query, stream, sink, table and executor to Prometheus
#[utoipa::path(get, path = "/metrics",
    responses((status = 200, description = "The metrics", body = String, content_type = "application/openmetrics-text")))]
pub(crate) async fn metrics(State(app): State<App>) -> Result<Response, ApiError> {
    app.run(Workload::Status, |engine, _| {
        let collector = StatusCollector {
            objects: [Query, Stream, Sink, Table].map(|kind| (kind, engine.statuses(kind))),
            executors: engine.executors().iter().map(|executor| serde_json::json!(executor)).collect(),
        };
        let mut registry = Registry::default();
        registry.register_collector(Box::new(collector));
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry)
            .map_err(|error| Kind::Internal.error(format!("every metric must be encodable: {error}")))?;
        Ok(([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
            .into_response())
    })
    .await
}
