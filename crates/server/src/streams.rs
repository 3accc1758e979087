//! `POST /v1/streams/{name}`.

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use serde_json::json;
use tidemill_connectors::Format;
use tidemill_engine::Post;
use tidemill_plan::Kind;

use crate::error::Failure;
use crate::request::Call;
use crate::{App, render};

const LARGEST_BODY: usize = 256 << 20;

/// Media types that say nothing about the rows. The first is what `curl -d` sends.
const VAGUE_TYPES: [&str; 6] = [
    "application/x-www-form-urlencoded",
    "",
    "application/octet-stream",
    "application/gzip",
    "application/x-gzip",
    "application/zstd",
];

pub(crate) async fn post(State(app): State<App>, call: Call, body: Body) -> Result<Response, Failure> {
    let waits = call.parameters(&["wait"], |parameters| parameters.flag("wait"))?.unwrap_or(false);
    let (media_type, charset) = call.content_type();
    let body = call.body(body, LARGEST_BODY).await?;
    let format = Format::from_media_type(&media_type).or(media_type.ends_with("+json").then_some(Format::Json));
    if format.is_none() && !VAGUE_TYPES.contains(&media_type.as_str()) {
        let known = [Format::Json, Format::Csv, Format::Text, Format::Arrow, Format::Parquet].map(Format::media_type);
        let error = Kind::Request
            .error(format!("the Content-Type {media_type} is not supported"))
            .hint(format!("use {}", known.join(", ")));
        return Err(Failure::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported", error));
    }
    let key = call.headers.get("idempotency-key").map(|key| key.as_bytes().to_vec());
    let post = Post { body, format, charset, idempotency_key: key.filter(|key| !key.is_empty()) };
    app.run(move |engine, cancel| {
        let receipt = engine.post(&call.name, post)?;
        if waits {
            engine.await_processed(&receipt, cancel)?;
        }
        Ok(render::value(&if receipt.is_repeat {
            json!({"rows": receipt.rows, "repeated": true})
        } else {
            json!({"rows": receipt.rows})
        }))
    })
    .await
}
