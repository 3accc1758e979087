//! Listing, reading and dropping objects, pausing and resuming queries, and a look at rejected rows.

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use tidemill_common::Kind;
use tidemill_engine::{Dependent, Origin, QueryStats, QueryStatus, SinkStatus, StreamStatus, TableStatus};
use tidemill_sql::{Action, Alteration, Name, ObjectKind, Skip};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::openapi::shapes;
use crate::render;
use crate::request::ApiRequest;
use crate::results::parse_time;
use crate::streams::recent_limit;

/// The four routes that every kind of object has.
macro_rules! objects {
    ($kind:ident, $status:ident, $all:literal, $one:literal, $dependents:literal, $list:ident, $read:ident, $delete:ident,
     $list_dependents:ident) => {{
        /// List them, in order of name
        #[utoipa::path(get, path = $all, responses((status = 200, description = "Their statuses", body = Vec<$status>)))]
        async fn $list(State(app): State<App>) -> Result<Response, ApiError> {
            app.run(Workload::Status, |engine, _| Ok(render::value(&engine.statuses(ObjectKind::$kind)))).await
        }

        /// Give its status
        #[utoipa::path(get, path = $one, params(("name" = String, Path)),
            responses((status = 200, description = "Its status", body = $status)))]
        async fn $read(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
            app.run(Workload::Status, move |engine, _| Ok(render::value(&engine.status(ObjectKind::$kind, &request.name)?))).await
        }

        /// Drop it
        #[utoipa::path(delete, path = $one,
            params(("name" = String, Path), ("cascade" = Option<bool>, Query, description = "Also drop what uses it")),
            responses((status = 204, description = "It is gone")))]
        async fn $delete(State(app): State<App>, request: ApiRequest) -> Result<StatusCode, ApiError> {
            drop_object(app, request, ObjectKind::$kind).await
        }

        /// List what dropping it with cascade would drop too
        #[utoipa::path(get, path = $dependents, params(("name" = String, Path)),
            responses((status = 200, description = "In an order in which they can be dropped", body = Vec<Dependent>)))]
        async fn $list_dependents(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
            request.parameters(&[], |_| Ok(()))?;
            app.run(Workload::Status, move |engine, _| Ok(render::value(&engine.dependents(ObjectKind::$kind, &request.name)?))).await
        }

        OpenApiRouter::new().routes(routes!($list)).routes(routes!($read, $delete)).routes(routes!($list_dependents))
    }};
}

pub(crate) fn routes() -> OpenApiRouter<App> {
    objects!(
        Query,
        QueryStatus,
        "/v1/queries",
        "/v1/queries/{name}",
        "/v1/queries/{name}/dependents",
        list_queries,
        get_query,
        drop_query,
        query_dependents
    )
    .merge(objects!(
        Stream,
        StreamStatus,
        "/v1/streams",
        "/v1/streams/{name}",
        "/v1/streams/{name}/dependents",
        list_streams,
        get_stream,
        drop_stream,
        stream_dependents
    ))
    .merge(objects!(
        Table,
        TableStatus,
        "/v1/tables",
        "/v1/tables/{name}",
        "/v1/tables/{name}/dependents",
        list_tables,
        get_table,
        drop_table,
        table_dependents
    ))
    .merge(objects!(
        Sink,
        SinkStatus,
        "/v1/sinks",
        "/v1/sinks/{name}",
        "/v1/sinks/{name}/dependents",
        list_sinks,
        get_sink,
        drop_sink,
        sink_dependents
    ))
    .routes(routes!(pause))
    .routes(routes!(resume))
    .routes(routes!(stats))
    .routes(routes!(rejected_by_query))
    .routes(routes!(rejected_by_sink))
}

async fn drop_object(app: App, request: ApiRequest, kind: ObjectKind) -> Result<StatusCode, ApiError> {
    let cascade = request.parameters(&["cascade"], |parameters| parameters.flag("cascade"))?.unwrap_or(false);
    let action = Action::Drop { kind, name: Name::new(request.name), if_exists: false, cascade };
    app.run(Workload::Control, move |engine, cancel| {
        engine.execute(vec![action.into()], Origin::Route, cancel).map(|_| StatusCode::NO_CONTENT)
    })
    .await
}

/// Give a query's recent batches, and what each operator costs
#[utoipa::path(get, path = "/v1/queries/{name}/stats", params(("name" = String, Path)),
    responses((status = 200, description = "Its figures", body = QueryStats)))]
async fn stats(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    app.run(Workload::Status, move |engine, _| Ok(render::value(&engine.stats(&request.name)?))).await
}

async fn alter_query(app: App, name: String, alteration: Alteration) -> Result<Response, ApiError> {
    let action = Action::Alter { kind: ObjectKind::Query, name: Name::new(&name), if_exists: false, alteration };
    let statements = vec![action.into()];
    app.run(Workload::of(&statements), move |engine, cancel| {
        engine.execute(statements, Origin::Route, cancel)?;
        Ok(render::value(&engine.status(ObjectKind::Query, &name)?))
    })
    .await
}

/// Pause a query, whose input then waits
#[utoipa::path(post, path = "/v1/queries/{name}/pause", params(("name" = String, Path)),
    responses((status = 200, description = "Its status", body = QueryStatus)))]
async fn pause(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    request.parameters(&[], |_| Ok(()))?;
    alter_query(app, request.name, Alteration::Pause).await
}

/// Resume a paused or failed query
#[utoipa::path(post, path = "/v1/queries/{name}/resume",
    params(("name" = String, Path), ("skip" = Option<bool>, Query, description = "Skip the batch that failed"),
        ("at" = Option<i64>, Query, description = "With skip: only if the failed batch has this time")),
    responses((status = 200, description = "Its status", body = QueryStatus)))]
async fn resume(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let (skip, at) =
        request.parameters(&["skip", "at"], |given| Ok((given.flag("skip")?, given.parse("at", parse_time)?)))?;
    let skip = (skip == Some(true)).then_some(Skip::Batch);
    if skip.is_none() && at.is_some() {
        return Err(Kind::Request.error("the parameter at needs skip=true").into());
    }
    alter_query(app, request.name, Alteration::Resume { skip, at }).await
}

async fn rejected(app: App, request: ApiRequest, kind: ObjectKind) -> Result<Response, ApiError> {
    let limit = recent_limit(request.parameters(&["limit"], |given| given.number("limit", 0))?);
    app.reply(Workload::Fetch, move |engine, _| render::reply(engine.rejected(kind, &request.name, limit)?, None)).await
}

/// Give the latest rows that a query has rejected
#[utoipa::path(get, path = "/v1/queries/{name}/rejected",
    params(("name" = String, Path), ("limit" = Option<u64>, Query, description = "50 by default, and at most 10000")),
    responses((status = 200, description = "The rows, oldest first", body = shapes::Rows)))]
async fn rejected_by_query(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    rejected(app, request, ObjectKind::Query).await
}

/// Give the latest rows that a sink has rejected
#[utoipa::path(get, path = "/v1/sinks/{name}/rejected",
    params(("name" = String, Path), ("limit" = Option<u64>, Query, description = "50 by default, and at most 10000")),
    responses((status = 200, description = "The rows, oldest first", body = shapes::Rows)))]
async fn rejected_by_sink(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    rejected(app, request, ObjectKind::Sink).await
}
