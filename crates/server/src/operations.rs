//! What an operator or a supervisor asks of the server as a whole, and its log of requests.

use std::time::Instant;

use axum::Json;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use serde::Serialize;
use tidemill_engine::Clock;
use utoipa::ToSchema;

use crate::access::TokenRole;
use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::request::ApiRequest;

#[derive(Serialize, ToSchema)]
#[schema(as = Health)]
pub(crate) struct HealthReply {
    status: &'static str,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Server {
    version: &'static str,
    /// wall or manual.
    clock: &'static str,
    batch_interval_ms: i64,
    /// The time of the latest batch.
    time_ms: i64,
    /// What the caller may do.
    role: TokenRole,
}

/// Say that the process is alive
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It is", body = HealthReply)))]
pub(crate) async fn health() -> Json<HealthReply> {
    Json(HealthReply { status: "ok" })
}

/// Say whether the server is ready
///
/// It answers 503 while queries replay after a start, while its log cannot be written, and while it stops.
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "It is", body = HealthReply)))]
pub(crate) async fn ready(State(app): State<App>) -> Result<Json<HealthReply>, ApiError> {
    app.run(Workload::Status, |engine, _| engine.check_ready().map(|()| Json(HealthReply { status: "ready" }))).await
}

/// Describe the server and its clock
#[utoipa::path(get, path = "/v1/server", responses((status = 200, description = "The server", body = Server)))]
pub(crate) async fn server(
    State(app): State<App>,
    ApiRequest { role, .. }: ApiRequest,
) -> Result<Json<Server>, ApiError> {
    app.run(Workload::Status, move |engine, _| {
        let clock = if matches!(engine.config().clock, Clock::Manual) { "manual" } else { "wall" };
        Ok(Json(Server {
            version: env!("CARGO_PKG_VERSION"),
            clock,
            batch_interval_ms: engine.config().batch_interval,
            time_ms: engine.time(),
            role,
        }))
    })
    .await
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Executors {
    /// Whether executors can join.
    is_cluster: bool,
    executors: Vec<tidemill_engine::ExecutorStatus>,
}

/// List the executors, with their shards and their load
#[utoipa::path(get, path = "/v1/executors", responses((status = 200, description = "The executors", body = Executors)))]
pub(crate) async fn executors(State(app): State<App>, _: ApiRequest) -> Result<Json<Executors>, ApiError> {
    app.run(Workload::Status, |engine, _| {
        Ok(Json(Executors { is_cluster: engine.cluster_address().is_some(), executors: engine.executors() }))
    })
    .await
}

/// Middleware that logs each request. No body, header or query string is logged, as any may hold a secret.
pub(crate) async fn log(request: Request, next: Next) -> Response {
    let method = request.method().clone();
    let uri = request.uri().clone();
    let start = Instant::now();
    let response = next.run(request).await;
    let status = response.status().as_u16();
    let ms = start.elapsed().as_millis() as u64;
    match status {
        500 => tracing::warn!(%method, path = uri.path(), status, ms, "a request failed"),
        _ => tracing::debug!(%method, path = uri.path(), status, ms, "a request was answered"),
    }
    response
}
