//! Every error leaves as `{"error": {"code", "message", ...}}`, with a status that says who must act.

use axum::Json;
use axum::http::{Method, StatusCode, Uri, header};
use axum::response::sse::Event;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use serde_json::json;
use tidemill_common::{Error, Kind};
use utoipa::ToSchema;

/// An error as the HTTP API sends it. An engine's error converts to one, with the status for its kind.
pub(crate) struct ApiError {
    status: StatusCode,
    code: &'static str,
    error: Box<Error>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct ErrorReply<'a> {
    pub error: Problem<'a>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Problem<'a> {
    /// A stable name for the kind of error, such as invalid_sql.
    code: &'a str,
    message: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    hint: Option<&'a str>,
    /// In the statement or the data, from 1.
    #[serde(skip_serializing_if = "Option::is_none")]
    line: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    column: Option<u64>,
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        let status = match error.kind {
            Kind::Sql
            | Kind::Request
            | Kind::Data
            | Kind::Execution
            | Kind::Unsupported
            | Kind::Memory
            | Kind::TooSlow => StatusCode::BAD_REQUEST,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Conflict => StatusCode::CONFLICT,
            Kind::Forgotten => StatusCode::GONE,
            Kind::Forbidden => StatusCode::FORBIDDEN,
            Kind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Kind::Backlog => StatusCode::TOO_MANY_REQUESTS,
            Kind::DiskFull => StatusCode::INSUFFICIENT_STORAGE,
            Kind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            Kind::Storage | Kind::Internal => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self { status, code: error.kind.code(), error: Box::new(error) }
    }
}

impl ApiError {
    /// Makes an error whose status and code do not follow from its kind.
    pub fn new(status: StatusCode, code: &'static str, error: Error) -> Self {
        Self { status, code, error: Box::new(error) }
    }

    pub fn body(&self) -> ErrorReply<'_> {
        let Error { message, hint, place, .. } = self.error.as_ref();
        let (line, column) = place.map(|place| (place.line, place.column)).unzip();
        ErrorReply { error: Problem { code: self.code, message, hint: hint.as_deref(), line, column } }
    }

    /// The error as the last event of a stream of server-sent events.
    pub fn event(&self) -> Event {
        Event::default().event("error").data(self.json())
    }

    pub fn into_error(self) -> Error {
        *self.error
    }

    pub fn json(&self) -> String {
        json!(self.body()).to_string()
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let headers = match self.status {
            StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE | StatusCode::INSUFFICIENT_STORAGE => {
                Some([(header::RETRY_AFTER, "1")])
            }
            StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
            _ => None,
        };
        (self.status, headers, Json(self.body())).into_response()
    }
}

pub(crate) async fn no_route(uri: Uri) -> ApiError {
    let known = ["/v1/sql", "/v1/queries", "/v1/streams", "/v1/tables", "/v1/sinks", "/v1/clock/tick", "/openapi.json"];
    let error = Kind::NotFound.error(format!("there is no route {}", uri.path()));
    error.hint(format!("the routes start with {}", known.join(", "))).into()
}

pub(crate) async fn no_method(method: Method, uri: Uri) -> ApiError {
    ApiError::new(
        StatusCode::METHOD_NOT_ALLOWED,
        "wrong_method",
        Kind::Request.error(format!("{} does not take {method}", uri.path())),
    )
}
