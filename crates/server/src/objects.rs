//! Listing, reading and dropping objects, and pausing and resuming queries.

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::get;
use serde_json::Value;
use tidemill_engine::Origin;
use tidemill_plan::sql::{Action, Name, ObjectKind};

use crate::error::Failure;
use crate::request::Call;
use crate::{App, render};

pub(crate) fn routes(plural: &str, kind: ObjectKind) -> Router<App> {
    let list = async move |State(app): State<App>| {
        app.run(move |engine, _| Ok(render::value(&Value::Array(engine.statuses(kind))))).await
    };
    let read = async move |State(app): State<App>, call: Call| {
        app.run(move |engine, _| Ok(render::value(&engine.status(kind, &call.name)?))).await
    };
    let delete = async move |State(app): State<App>, call: Call| {
        let cascade = call.parameters(&["cascade"], |parameters| parameters.flag("cascade"))?.unwrap_or(false);
        let action = Action::Drop { kind, name: Name::new(call.name), if_exists: false, cascade };
        app.run(move |engine, cancel| {
            engine.execute(vec![action.into()], Origin::Route, cancel).map(|_| StatusCode::NO_CONTENT)
        })
        .await
    };
    Router::new()
        .route(&format!("/v1/{plural}"), get(list))
        .route(&format!("/v1/{plural}/{{name}}"), get(read).delete(delete))
}

async fn alter_query(app: App, name: String, action: Action) -> Result<Response, Failure> {
    app.run(move |engine, cancel| {
        engine.execute(vec![action.into()], Origin::Route, cancel)?;
        Ok(render::value(&engine.status(ObjectKind::Query, &name)?))
    })
    .await
}

pub(crate) async fn pause(State(app): State<App>, call: Call) -> Result<Response, Failure> {
    call.parameters(&[], |_| Ok(()))?;
    alter_query(app, call.name.clone(), Action::Pause { query: Name::new(call.name), if_exists: false }).await
}

pub(crate) async fn resume(State(app): State<App>, call: Call) -> Result<Response, Failure> {
    let skip = call.parameters(&["skip"], |parameters| parameters.flag("skip"))?.unwrap_or(false);
    alter_query(app, call.name.clone(), Action::Resume { query: Name::new(call.name), if_exists: false, skip }).await
}
