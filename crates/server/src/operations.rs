//! What an operator or a supervisor asks of the server as a whole, and its log of requests.

use std::time::Instant;

use axum::Json;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;
use serde::Serialize;
use tidemill_engine::Clock;
use utoipa::ToSchema;

use crate::App;
use crate::access::Role;
use crate::admission::Workload;
use crate::error::Failure;
use crate::request::Call;

#[derive(Serialize, ToSchema)]
pub(crate) struct Health {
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
    role: Role,
}

/// Say that the process is alive
#[utoipa::path(get, path = "/healthz", responses((status = 200, description = "It is", body = Health)))]
pub(crate) async fn health() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Say whether the server is ready
///
/// It answers 503 while queries replay after a start, while its log cannot be written, and while it stops.
#[utoipa::path(get, path = "/readyz", responses((status = 200, description = "It is", body = Health)))]
pub(crate) async fn ready(State(app): State<App>) -> Result<Json<Health>, Failure> {
    app.run(Workload::Status, |engine, _| engine.check_ready().map(|()| Json(Health { status: "ready" }))).await
}

/// Describe the server and its clock
#[utoipa::path(get, path = "/v1/server", responses((status = 200, description = "The server", body = Server)))]
pub(crate) async fn server(State(app): State<App>, Call { role, .. }: Call) -> Result<Json<Server>, Failure> {
    app.run(Workload::Status, move |engine, _| {
        let clock = if matches!(engine.config().clock, Clock::Manual) { "manual" } else { "wall" };
        let (version, batch_interval_ms) = (env!("CARGO_PKG_VERSION"), engine.config().batch_interval);
        Ok(Json(Server { version, clock, batch_interval_ms, time_ms: engine.time(), role }))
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
pub(crate) async fn executors(State(app): State<App>, _: Call) -> Result<Json<Executors>, Failure> {
    app.run(Workload::Status, |engine, _| {
        Ok(Json(Executors { is_cluster: engine.cluster_address().is_some(), executors: engine.executors() }))
    })
    .await
}

/// No body, header or query string is logged, as any may hold a secret.
pub(crate) async fn log(request: Request, next: Next) -> Response {
    let (method, uri, start) = (request.method().clone(), request.uri().clone(), Instant::now());
    let response = next.run(request).await;
    let (status, ms) = (response.status().as_u16(), start.elapsed().as_millis() as u64);
    match status {
        500 => tracing::warn!(%method, path = uri.path(), status, ms, "a request failed"),
        _ => tracing::debug!(%method, path = uri.path(), status, ms, "a request was answered"),
    }
    response
}
