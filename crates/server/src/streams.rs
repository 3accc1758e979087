//! Rows into a stream, and a look at its latest ones.

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde::Serialize;
use tidemill_common::Kind;
use tidemill_engine::Post;
use tidemill_formats::Format;
use tidemill_sql::InputKind;
use utoipa::ToSchema;

use crate::admission::Workload;
use crate::app::App;
use crate::body::LARGEST_BODY;
use crate::error::{ApiError, Problem};
use crate::openapi::shapes;
use crate::render;
use crate::request::ApiRequest;

const MOST_RECENT: u64 = 10_000;

/// How many of the latest rows a request gets, if it has asked for `limit`.
pub(crate) fn recent_limit(limit: Option<u64>) -> usize {
    limit.unwrap_or(50).min(MOST_RECENT) as usize
}

/// Media types that say nothing about the rows. The first is what `curl -d` sends.
const VAGUE_TYPES: [&str; 6] = [
    "application/x-www-form-urlencoded",
    "",
    "application/octet-stream",
    "application/gzip",
    "application/x-gzip",
    "application/zstd",
];

#[derive(Serialize, ToSchema)]
#[schema(as = Accepted)]
struct RowsAccepted<'a> {
    rows: u64,
    /// Present if an earlier request with the same Idempotency-Key brought these rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    repeated: Option<bool>,
    /// Present if some records went to REJECTED.
    #[serde(skip_serializing_if = "Option::is_none")]
    rejected: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    first_error: Option<Problem<'a>>,
}

/// Send rows to a stream
///
/// It answers once they are durable. Any format may be compressed with gzip or zstd.
#[utoipa::path(post, path = "/v1/streams/{name}", operation_id = "send_rows",
    params(("name" = String, Path), ("wait" = Option<bool>, Query, description = "Answer once the queries have had them"),
        ("lenient" = Option<bool>, Query, description = "Send bad records to REJECTED, and take the others"),
        ("Idempotency-Key" = Option<String>, Header, description = "A request that repeats it adds nothing")),
    request_body(content((Vec<shapes::Row> = "application/json"), (String = "application/x-ndjson"),
        (String = "text/csv"), (String = "text/plain"), (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream"), (shapes::File = "application/avro"))),
    responses((status = 200, description = "They are durable", body = RowsAccepted)))]
pub(crate) async fn post(State(app): State<App>, request: ApiRequest, body: Body) -> Result<Response, ApiError> {
    let (waits, lenient) =
        request.parameters(&["wait", "lenient"], |given| Ok((given.flag("wait")?, given.flag("lenient")?)))?;
    let (media_type, charset) = request.content_type();
    let body = app.bodies.read(&request, body, LARGEST_BODY).await?;
    let format = Format::from_media_type(&media_type).or(media_type.ends_with("+json").then_some(Format::Json));
    if format.is_none() && !VAGUE_TYPES.contains(&media_type.as_str()) {
        let known = [Format::Json, Format::Csv, Format::Text, Format::Arrow, Format::Parquet, Format::Avro]
            .map(Format::media_type);
        let error = Kind::Request
            .error(format!("the Content-Type {media_type} is not supported"))
            .hint(format!("use {}", known.join(", ")));
        return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", error));
    }
    let key = request.headers.get("idempotency-key").map(|key| key.as_bytes().to_vec());
    let decode_permit = app.bodies.decode_permit(&body).await;
    let post = Post {
        body,
        format,
        charset,
        idempotency_key: key.filter(|key| !key.is_empty()),
        is_lenient: lenient == Some(true),
    };
    let receipt = app
        .run(Workload::Ingest, move |engine, _| {
            let _decode_permit = decode_permit;
            engine.post(&request.name, post)
        })
        .await?;
    if waits == Some(true) {
        app.engine.await_processed(&receipt).await?;
    }
    let (rejected, first_error) = receipt.rejected.map(|(count, first)| (count, ApiError::from(first))).unzip();
    Ok(render::value(&RowsAccepted {
        rows: receipt.rows,
        repeated: receipt.is_repeat.then_some(true),
        rejected,
        first_error: first_error.as_ref().map(|error| error.body().error),
    }))
}

/// Give a stream's latest rows, those that wait included
#[utoipa::path(get, path = "/v1/streams/{name}/recent",
    params(("name" = String, Path), ("limit" = Option<u64>, Query, description = "50 by default, and at most 10000"),
        ("rejected" = Option<bool>, Query, description = "Give its rejected records instead")),
    responses((status = 200, description = "The rows, oldest first", body = shapes::Rows)))]
pub(crate) async fn recent(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let (limit, rejected) =
        request.parameters(&["limit", "rejected"], |given| Ok((given.number("limit", 0)?, given.flag("rejected")?)))?;
    let kind = if rejected == Some(true) { InputKind::Rejected } else { InputKind::Stream };
    app.reply(Workload::Fetch, move |engine, _| {
        render::reply(engine.recent(&request.name, kind, recent_limit(limit))?, None)
    })
    .await
}
