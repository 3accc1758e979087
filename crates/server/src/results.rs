//! A query's results: the latest, and those after a time. Following by `after` gives every batch once, or says that
//! some are forgotten.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::{RecordBatch, TimestampMicrosecondArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use axum::extract::State;
use axum::response::Response;
use serde_json::json;
use tidemill_common::units::parse_duration;
use tidemill_common::{Kind, Options, Result};
use tidemill_engine::{Batches, ResultBatch, Which, columns};
use tidemill_formats::write::Writer;

use crate::admission::Workload;
use crate::app::App;
use crate::encode::RowSource;
use crate::error::ApiError;
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::ApiRequest;
use crate::streamed::{StreamedReply, text_part};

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
    app.reply(Workload::Fetch, move |engine, _| {
        let mut result = engine.result(&request.name, which)?;
        if is_original {
            result = result.in_original_columns()?;
        }
        let rows = result.lazy_rows(offset.unwrap_or(0) as usize, limit.map_or(usize::MAX, |limit| limit as usize))?;
        let fields =
            json!({"time_ms": result.time, "columns": columns(&result.schema), "total_rows": result.total_rows()});
        render::rows(writer.as_ref(), &fields, &result.schema, Box::new(rows))
    })
    .await
}

pub(crate) async fn fetch_page(app: &App, name: &str, after: Option<i64>) -> Result<Batches, ApiError> {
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
    let mut found = fetch_page(&app, &request.name, after).await?;
    while found.batches.is_empty() {
        let newer = tokio::time::timeout_at(deadline, app.closing.run_until_cancelled(found.newer.changed())).await;
        if !matches!(newer, Ok(Some(_))) {
            break;
        }
        found = fetch_page(&app, &request.name, after).await?;
    }
    app.reply(Workload::Fetch, move |_, _| match writer {
        Some(writer) => as_one_table(found, &writer),
        None => as_json(found, is_original),
    })
    .await
}

/// All the rows of a batch. If they cannot be loaded, that is the source's first item.
pub(crate) fn rows_of(batch: &ResultBatch) -> RowSource {
    match batch.lazy_rows(0, usize::MAX) {
        Ok(rows) => Box::new(rows),
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
}

fn as_json(found: Batches, in_original_columns: bool) -> Result<StreamedReply> {
    let gaps: Vec<_> = found.gaps.iter().map(gap).collect();
    let fields = json!({"columns": columns(&found.schema), "gaps": gaps, "more": found.has_more});
    let mut batches = found.batches;
    if in_original_columns {
        batches = batches.into_iter().map(ResultBatch::in_original_columns).collect::<Result<_>>()?;
    }
    let objects = batches.into_iter().enumerate().flat_map(move |(index, batch)| {
        let mut fields = json!({"time_ms": batch.time});
        if in_original_columns {
            fields["columns"] = json!(columns(&batch.schema));
        }
        text_part(if index == 0 { "" } else { "," }).chain(render::with_rows(&fields, rows_of(&batch)))
    });
    let array = text_part("[").chain(objects).chain(text_part("]"));
    Ok(render::json(render::with_field(&fields, "batches", Box::new(array))))
}

pub(crate) fn gap((after, before): &(i64, i64)) -> serde_json::Value {
    json!({"after_ms": after, "before_ms": before})
}

/// All the rows, with a last column that tells the batches apart.
fn as_one_table(found: Batches, writer: &Writer) -> Result<StreamedReply> {
    let time =
        Arc::new(Field::new("_batch_time", DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())), false));
    let schema = Arc::new(Schema::new([found.schema.fields(), &[time][..]].concat()));
    let fields = json!({"time_ms": found.batches.last().and_then(|batch| batch.time)});
    let table_schema = Arc::clone(&schema);
    let all = found.batches.into_iter().flat_map(move |batch| {
        let schema = Arc::clone(&table_schema);
        rows_of(&batch).map(move |rows| with_time(&rows?, batch.time.unwrap_or(0), &schema))
    });
    render::rows(Some(writer), &fields, &schema, Box::new(all))
}

fn with_time(rows: &RecordBatch, time_ms: i64, schema: &SchemaRef) -> Result<RecordBatch> {
    let times = TimestampMicrosecondArray::from_value(time_ms * 1000, rows.num_rows()).with_timezone("UTC");
    Ok(RecordBatch::try_new(Arc::clone(schema), [rows.columns(), &[Arc::new(times)]].concat())?)
}
