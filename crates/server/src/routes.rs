//! The table of HTTP routes, from which both the router and `/openapi.json` are built, so that they cannot disagree.

use std::sync::{Arc, LazyLock};

use axum::response::Response;
use axum::{Router, middleware};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::access::{self, AccessPolicy};
use crate::app::App;
use crate::{
    console, convert, error, events, metrics, objects, openapi, operations, previews, render, results, statements,
    streamed, streams,
};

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
        .routes(routes!(events::events))
        .routes(routes!(convert::convert))
        .routes(routes!(previews::start))
        .routes(routes!(previews::latest))
        .routes(routes!(operations::server))
        .routes(routes!(operations::executors))
        .routes(routes!(metrics::metrics))
        .routes(routes!(description))
        .merge(objects::routes());
    [open, guarded]
}

static DESCRIPTION: LazyLock<serde_json::Value> = LazyLock::new(|| {
    let [open, guarded] = routes().map(OpenApiRouter::into_openapi);
    openapi::describe(open, guarded)
});

/// Describe this API
#[utoipa::path(get, path = "/openapi.json", responses((status = 200, description = "This document", body = Object)))]
async fn description() -> Response {
    render::value(&*DESCRIPTION)
}

pub(crate) fn router(app: App, access: AccessPolicy) -> Router {
    let [open, guarded] = routes().map(Router::from);
    guarded
        .fallback(error::no_route)
        .method_not_allowed_fallback(error::no_method)
        .layer(middleware::from_fn_with_state(Arc::new(access), access::guard))
        .merge(open.merge(console::routes()).method_not_allowed_fallback(error::no_method))
        .layer(middleware::from_fn(streamed::whole_for_old_clients))
        .layer(middleware::from_fn(operations::log))
        .with_state(app)
}
