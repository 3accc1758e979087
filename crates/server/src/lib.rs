//! The HTTP API. Handlers parse and answer; all work runs on blocking threads, so a long batch or
//! SELECT never stalls a connection.

mod access;
mod error;
mod objects;
mod render;
mod request;
mod results;
mod statements;
mod streams;

use std::sync::Arc;

use axum::routing::{get, post};
use axum::serve::ListenerExt;
use axum::{Json, Router, middleware};
use tidemill_engine::{CancellationToken, Engine};
use tidemill_plan::sql::ObjectKind;
use tidemill_plan::{Kind, Result};
use tokio::net::TcpListener;

pub use access::Access;
use error::Failure;

#[derive(Clone)]
struct App {
    engine: Arc<Engine>,
    /// Ends the replies that would otherwise stay open.
    closing: CancellationToken,
}

impl App {
    /// Runs blocking work. Its token is cancelled if the client goes away or the server closes.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine, &CancellationToken) -> Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (engine, cancel) = (Arc::clone(&self.engine), self.closing.child_token());
        let _on_leaving = cancel.clone().drop_guard();
        let finished = tokio::task::spawn_blocking(move || work(&engine, &cancel)).await;
        Ok(finished.map_err(|error| Kind::Internal.error(error.to_string()))??)
    }
}

fn routes(app: App, access: Access) -> Router {
    let mut api = Router::new()
        .route("/v1/sql", post(statements::sql))
        .route("/v1/clock/tick", post(statements::tick))
        .route("/v1/queries", post(statements::create_query))
        .route("/v1/queries/{name}/pause", post(objects::pause))
        .route("/v1/queries/{name}/resume", post(objects::resume))
        .route("/v1/queries/{name}/result", get(results::latest))
        .route("/v1/queries/{name}/batches", get(results::batches))
        .route("/v1/queries/{name}/events", get(results::events))
        .route("/v1/streams/{name}", post(streams::post));
    use ObjectKind::{Query, Sink, Stream, Table};
    for (plural, kind) in [("queries", Query), ("streams", Stream), ("tables", Table), ("sinks", Sink)] {
        api = api.merge(objects::routes(plural, kind));
    }
    api.fallback(error::no_route)
        .method_not_allowed_fallback(error::no_method)
        .layer(middleware::from_fn_with_state(Arc::new(access), access::guard))
        .route("/healthz", get(async || Json(serde_json::json!({"status": "ok"}))))
        .with_state(app)
}

/// Serves until `closing` is cancelled and the requests in progress are answered.
pub async fn serve(
    listener: TcpListener,
    engine: Arc<Engine>,
    access: Access,
    closing: CancellationToken,
) -> std::io::Result<()> {
    // Events are small writes that must not wait for one another.
    let listener = listener.tap_io(|stream| stream.set_nodelay(true).unwrap_or_default());
    let router = routes(App { engine, closing: closing.clone() }, access);
    axum::serve(listener, router).with_graceful_shutdown(closing.cancelled_owned()).await
}
