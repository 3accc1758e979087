//! Turns the rows of a JSON reply into a file. It reads and changes nothing on the server, so the file has exactly
//! the rows that the client held, however old those are.

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use serde::Deserialize;
use serde_json::value::RawValue;
use tidemill_common::Kind;
use tidemill_engine::Column;

use crate::admission::Workload;
use crate::app::App;
use crate::body::LARGEST_BODY;
use crate::error::ApiError;
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::ApiRequest;

/// A reply's other fields are ignored, so that it can be sent back as it came.
#[derive(Deserialize)]
#[serde(expecting = "struct Rows")]
struct ConvertBody<'a> {
    columns: Vec<Column>,
    #[serde(borrow)]
    rows: &'a RawValue,
}

/// Give the rows of a JSON reply in another format
#[utoipa::path(post, path = "/v1/convert", request_body = shapes::Rows,
    params(("escape_formulas" = Option<bool>, Query, description = "Pass false for raw CSV")),
    responses((status = 200, description = "The rows", content((shapes::Rows = "application/json"),
        (shapes::File = "text/csv"),
        (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream")))))]
pub(crate) async fn convert(State(app): State<App>, request: ApiRequest, body: Body) -> Result<Response, ApiError> {
    let writer = request.parameters(&[ESCAPE_FORMULAS], |given| render::negotiate(&request, given))?;
    let body = app.bodies.read(&request, body, LARGEST_BODY).await?;
    let decode_permit = app.bodies.decode_permit(&body).await;
    app.reply(Workload::Parse, move |engine, _| {
        let _decode_permit = decode_permit;
        let given: ConvertBody<'_> = serde_json::from_slice(&body)
            .map_err(|error| Kind::Request.error(format!("the body is not an object of columns and rows: {error}")))?;
        if !given.rows.get().starts_with('[') {
            return Err(Kind::Request.error("the field rows must be an array"));
        }
        let rows = body.slice_ref(given.rows.get().as_bytes());
        render::reply(engine.read_reply(&given.columns, &rows)?, writer.as_ref())
    })
    .await
}
