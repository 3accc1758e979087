//! A query's results: the latest, those after a time, and as they come. Following by `after` or by
//! `Last-Event-ID` gives every batch once, or says that some are forgotten.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, Schema, TimeUnit};
use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, stream};
use serde_json::json;
use tidemill_common::units::parse_duration;
use tidemill_common::{Kind, Options, Result};
use tidemill_engine::{Batches, ResultBatch, Which, columns};
use tidemill_formats::write::{Writer, json_rows};

use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS, with_field};
use crate::request::ApiRequest;

pub(crate) fn parse_time(text: &str) -> Result<i64> {
    text.trim().parse().map_err(|_| Kind::Request.error(format!("'{text}' is not a time in milliseconds")))
}

/// Whether results from before a replacement are wanted in the columns that the query had then.
fn wants_original_columns(given: &Options) -> Result<bool> {
    Ok(given.choice("columns", &[("current", false), ("original", true)])?.unwrap_or(false))
}

fn which_result(given: &Options) -> Result<Which> {
    match (given.parse("at", parse_time)?, given.flag("nonempty")?) {
        (Some(_), Some(true)) => Err(Kind::Request.error("the parameters at and nonempty exclude each other")),
        (Some(time), _) => Ok(Which::At(time)),
        (None, Some(true)) => Ok(Which::LatestWithRows),
        (None, _) => Ok(Which::Latest),
    }
}

/// Give a query's latest result, or that of one batch
#[utoipa::path(get, path = "/v1/queries/{name}/result", operation_id = "latest_result",
    params(("name" = String, Path), ("nonempty" = Option<bool>, Query, description = "The latest that had rows"),
        ("at" = Option<i64>, Query, description = "A batch time in milliseconds"),
        ("columns" = Option<String>, Query, description = "original for the columns that the query had then"),
        ("offset" = Option<u64>, Query), ("limit" = Option<u64>, Query),
        ("escape_formulas" = Option<bool>, Query, description = "Pass false for raw CSV")),
    responses((status = 200, description = "The result", content((shapes::BatchResult = "application/json"),
        (shapes::File = "text/csv"),
        (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream")))))]
pub(crate) async fn latest(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let (which, is_original, offset, limit, writer) =
        request.parameters(&["nonempty", "at", "columns", "offset", "limit", ESCAPE_FORMULAS], |given| {
            Ok((
                which_result(given)?,
                wants_original_columns(given)?,
                given.number("offset", 0)?,
                given.number("limit", 0)?,
                render::negotiate(&request, given)?,
            ))
        })?;
    app.engine.await_replay(&request.name).await;
    app.run(Workload::Fetch, move |engine, _| {
        let mut result = engine.result(&request.name, which)?;
        if is_original {
            result = result.in_original_columns()?;
        }
        let rows = result.rows(offset.unwrap_or(0) as usize, limit.map_or(usize::MAX, |limit| limit as usize))?;
        let fields =
            json!({"time_ms": result.time, "columns": columns(&result.schema), "total_rows": result.total_rows()});
        render::rows(writer.as_ref(), &fields, &result.schema, &rows)
    })
    .await
}

async fn fetch(app: &App, name: &str, after: Option<i64>) -> Result<Batches, ApiError> {
    app.engine.await_replay(name).await;
    let name = name.to_owned();
    app.run(Workload::Fetch, move |engine, _| engine.batches(&name, after)).await
}

/// Give a query's batches, oldest first
///
/// It answers 410 if a batch that was asked for is forgotten.
#[utoipa::path(get, path = "/v1/queries/{name}/batches",
    params(("name" = String, Path), ("after" = Option<i64>, Query, description = "A batch time in milliseconds"),
        ("wait" = Option<String>, Query, description = "How long to wait if there is none yet", example = "10s"),
        ("columns" = Option<String>, Query, description = "original for the columns that the query had then"),
        ("escape_formulas" = Option<bool>, Query, description = "Pass false for raw CSV")),
    responses((status = 200, description = "The batches", content((shapes::Batches = "application/json"),
        (shapes::File = "text/csv"),
        (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream")))))]
pub(crate) async fn batches(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let (after, wait, is_original, writer) =
        request.parameters(&["after", "wait", "columns", ESCAPE_FORMULAS], |given| {
            let after = given.parse("after", parse_time)?;
            let wait = given.parse("wait", parse_duration)?;
            Ok((after, wait, wants_original_columns(given)?, render::negotiate(&request, given)?))
        })?;
    if is_original && writer.is_some() {
        return Err(Kind::Request.error("columns=original needs JSON, since a file has one set of columns").into());
    }
    let deadline = tokio::time::Instant::now() + Duration::from_millis(wait.unwrap_or(0) as u64);
    let mut found = fetch(&app, &request.name, after).await?;
    while found.batches.is_empty() {
        let newer = tokio::time::timeout_at(deadline, app.closing.run_until_cancelled(found.newer.changed())).await;
        if !matches!(newer, Ok(Some(_))) {
            break;
        }
        found = fetch(&app, &request.name, after).await?;
    }
    app.run(Workload::Fetch, move |_, _| match writer {
        Some(writer) => as_one_table(&found, &writer),
        None => as_json(&found, is_original),
    })
    .await
}

fn as_json(found: &Batches, in_original_columns: bool) -> Result<Response> {
    let batch = |batch: &ResultBatch| {
        let mut batch = batch.clone();
        let mut fields = json!({"time_ms": batch.time});
        if in_original_columns {
            batch = batch.in_original_columns()?;
            fields["columns"] = json!(columns(&batch.schema));
        }
        Ok(with_field(&fields, "rows", &json_rows(&batch.rows(0, usize::MAX)?)?))
    };
    let batches = found.batches.iter().map(batch).collect::<Result<Vec<_>>>()?.join(&b',');
    let gaps: Vec<_> = found.gaps.iter().map(gap).collect();
    let fields = json!({"columns": columns(&found.schema), "gaps": gaps, "more": found.has_more});
    Ok(render::json(with_field(&fields, "batches", &[b"[", &batches[..], b"]"].concat())))
}

fn gap((after, before): &(i64, i64)) -> serde_json::Value {
    json!({"after_ms": after, "before_ms": before})
}

/// All the rows, with a last column that tells the batches apart.
fn as_one_table(found: &Batches, writer: &Writer) -> Result<Response> {
    let time =
        Arc::new(Field::new("_batch_time", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())), false));
    let schema = Arc::new(Schema::new([found.schema.fields(), &[time][..]].concat()));
    let mut all = Vec::new();
    for batch in &found.batches {
        for rows in batch.rows(0, usize::MAX)? {
            let times = TimestampMicrosecondArray::from_value(batch.time.unwrap_or(0) * 1000, rows.num_rows())
                .with_timezone("UTC");
            all.push(RecordBatch::try_new(Arc::clone(&schema), [rows.columns(), &[Arc::new(times)]].concat())?);
        }
    }
    render::rows(Some(writer), &json!({"time_ms": found.batches.last().and_then(|batch| batch.time)}), &schema, &all)
}

fn as_events(found: &Batches) -> Result<Vec<Event>> {
    let mut events = Vec::new();
    let mut gaps = found.gaps.iter().peekable();
    for batch in &found.batches {
        while let Some(skipped) = gaps.next_if(|(_, resumed)| Some(*resumed) <= batch.time) {
            events.push(Event::default().event("gap").data(gap(skipped).to_string()));
        }
        let fields = json!({"time_ms": batch.time, "columns": columns(&found.schema)});
        let data = with_field(&fields, "rows", &json_rows(&batch.rows(0, usize::MAX)?)?);
        events.push(Event::default().id(batch.time.unwrap_or(0).to_string()).data(String::from_utf8_lossy(&data)));
    }
    Ok(events)
}

/// One client's position in a query's batches.
struct EventCursor {
    app: App,
    name: String,
    after: Option<i64>,
    found: Batches,
}

impl EventCursor {
    /// Waits for batches, and gives them as events. `None` means that the server is closing.
    async fn next(&mut self) -> Result<Option<Vec<Event>>, ApiError> {
        while self.found.batches.is_empty() {
            if !self.found.has_more {
                let published = self.app.closing.run_until_cancelled(self.found.newer.changed()).await;
                if published.is_none() {
                    return Ok(None);
                }
            }
            self.found = fetch(&self.app, &self.name, self.after).await?;
        }
        self.after = self.found.batches.last().and_then(|batch| batch.time);
        let taken = Batches {
            schema: Arc::clone(&self.found.schema),
            batches: std::mem::take(&mut self.found.batches),
            gaps: std::mem::take(&mut self.found.gaps),
            has_more: false,
            newer: self.found.newer.clone(),
        };
        self.app.run(Workload::Fetch, move |_, _| as_events(&taken)).await.map(Some)
    }
}

/// Follow a query's batches as server-sent events
#[utoipa::path(get, path = "/v1/queries/{name}/events",
    params(("name" = String, Path), ("after" = Option<i64>, Query, description = "A batch time in milliseconds"),
        ("Last-Event-ID" = Option<i64>, Header, description = "Takes the place of after")),
    responses((status = 200, description = "An event for each batch", body = String, content_type = "text/event-stream")))]
pub(crate) async fn events(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let after = request.parameters(&["after"], |given| given.parse("after", parse_time))?;
    let after = request.header("last-event-id").map(parse_time).transpose()?.or(after);
    let found = fetch(&app, &request.name, after).await?;
    let events = stream::unfold(Some(EventCursor { app, name: request.name, after, found }), async |cursor| {
        let mut cursor = cursor?;
        match cursor.next().await {
            Ok(events) => Some((events?, Some(cursor))),
            Err(error) => Some((vec![error.event()], None)),
        }
    });
    let events = events.flat_map(stream::iter).map(Ok::<_, Infallible>);
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}
