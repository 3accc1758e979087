//! The HTTP API and the Postgres protocol. Handlers parse and answer; all work runs on blocking threads, so a long batch or
//! SELECT never stalls a connection.

// The two ports share helpers, so only the build with both can tell what is unused.
#![cfg_attr(not(feature = "postgres-port"), allow(dead_code, unused_variables))]

mod access;
mod admission;
mod app;
mod body;
mod cluster_flags;
mod console;
mod convert;
mod error;
pub mod flags;
mod host;
mod listen;
mod metrics;
mod objects;
mod open_previews;
mod openapi;
mod operations;
#[cfg(feature = "postgres-port")]
mod postgres;
mod previews;
mod render;
mod request;
mod results;
mod statements;
mod streams;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use axum::{Router, middleware};
use tidemill_common::{Error, Kind};
use tidemill_engine::{CancellationToken, Engine};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use access::Access;
use app::App;
pub use host::{Host, Hosting};
use listen::Tls;

struct Port {
    listener: TcpListener,
    access: Access,
}

/// What holds for both ports.
#[derive(Clone)]
struct Settings {
    tls: Option<Tls>,
    max_connections: usize,
    places: Arc<Semaphore>,
    /// How long a client may stall, whether it is sending or receiving.
    client_timeout: Duration,
}

impl Settings {
    fn new(tls: Option<Tls>, max_connections: usize, client_timeout: Duration) -> Self {
        Self { tls, max_connections, places: Arc::new(Semaphore::new(max_connections)), client_timeout }
    }

    fn no_place(&self) -> Error {
        let error = Kind::Backlog.error(format!("the server has {} connections already", self.max_connections));
        error.hint("close some, or raise --max-connections")
    }
}

/// The routes that need no token, and those that do.
fn routes() -> [OpenApiRouter<App>; 2] {
    let open = OpenApiRouter::new().routes(routes!(operations::health)).routes(routes!(operations::ready));
    let guarded = OpenApiRouter::new()
        .routes(routes!(statements::sql))
        .routes(routes!(statements::create_query))
        .routes(routes!(statements::tick))
        .routes(routes!(streams::post))
        .routes(routes!(streams::recent))
        .routes(routes!(results::latest))
        .routes(routes!(results::batches))
        .routes(routes!(results::events))
        .routes(routes!(convert::convert))
        .routes(routes!(previews::start))
        .routes(routes!(previews::latest))
        .routes(routes!(operations::server))
        .routes(routes!(operations::executors))
        .routes(routes!(metrics::metrics))
        .routes(routes!(openapi::description))
        .merge(objects::routes());
    [open, guarded]
}

/// `/openapi.json`, made from the very routes that are served.
static DESCRIPTION: LazyLock<serde_json::Value> = LazyLock::new(|| {
    let [open, guarded] = routes().map(OpenApiRouter::into_openapi);
    openapi::describe(open, guarded)
});

/// Serves until `closing` is cancelled and the requests in progress are answered.
async fn serve(
    http: Port,
    postgres: Option<Port>,
    engine: Arc<Engine>,
    settings: Settings,
    closing: CancellationToken,
) {
    let app = App::new(engine, settings.client_timeout, closing.clone());
    #[cfg(feature = "postgres-port")]
    if let Some(port) = postgres {
        tokio::spawn(postgres::accept(port, app.clone(), settings.clone()));
    }
    let [open, guarded] = routes().map(Router::from);
    let router = guarded
        .fallback(error::no_route)
        .method_not_allowed_fallback(error::no_method)
        .layer(middleware::from_fn_with_state(Arc::new(http.access), access::guard))
        .merge(open.merge(console::routes()).method_not_allowed_fallback(error::no_method))
        .layer(middleware::from_fn(operations::log))
        .with_state(app);
    listen::accept_http(http.listener, router, settings, closing).await;
}
