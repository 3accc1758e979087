//! The routes that run statements or the clock.

use std::borrow::Cow;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Serialize;
use serde_json::{Map, Value};
use tidemill_common::{Error, Kind, Options, Place, Result};
use tidemill_engine::{CancellationToken, Engine, Origin, QueryStatus, RequestMemory};
use tidemill_formats::read::{decompress, is_compressed};
use tidemill_sql::{Action, Create, Definition, Name, ObjectKind, Statement, parse, parse_select};
use tokio::sync::OwnedSemaphorePermit;
use utoipa::ToSchema;

use crate::access::TokenRole;
use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::ApiRequest;

pub(crate) const LONGEST_SQL: usize = 16 << 20;
const LONGEST_LOOKUP: usize = 512;
const MOST_TICKS: u64 = 1_000_000;
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'-');

/// A JSON object whose fields are all in `known`.
fn object(body: &[u8], known: &[&str]) -> Result<Map<String, Value>> {
    let fields: Map<String, Value> = serde_json::from_slice(body).map_err(|error| {
        let place = Place { line: error.line() as u64, column: error.column().max(1) as u64 };
        Kind::Request
            .error(format!("the body is not a JSON object: {error}"))
            .hint(format!("its fields are {}", known.join(", ")))
            .at(place)
    })?;
    match fields.keys().find(|name| !known.contains(&name.as_str())) {
        Some(name) => Err(Kind::Request.error(format!("the body has an unknown field {name}")).suggest(name, known)),
        None => Ok(fields),
    }
}

fn text<'a>(fields: &'a Map<String, Value>, name: &str) -> Result<&'a str> {
    fields
        .get(name)
        .and_then(Value::as_str)
        .ok_or_else(|| Kind::Request.error(format!("the body needs the field {name}, as a string")))
}

fn options(fields: &Map<String, Value>, name: &str) -> Result<Option<Options>> {
    let invalid =
        || Kind::Request.error(format!("the field {name} must be an object of strings, numbers and booleans"));
    let Some(value) = fields.get(name).filter(|value| !value.is_null()) else { return Ok(None) };
    let mut options = Options::default();
    for (option, value) in value.as_object().ok_or_else(invalid)? {
        let text = match value {
            Value::String(text) => text.clone(),
            Value::Number(_) | Value::Bool(_) => value.to_string(),
            Value::Array(names) => {
                names.iter().map(Value::as_str).collect::<Option<Vec<_>>>().ok_or_else(invalid)?.join(",")
            }
            Value::Null | Value::Object(_) => return Err(invalid()),
        };
        options.insert(option, text, None)?;
    }
    Ok(Some(options))
}

/// The decompressed body of a request that holds SQL. It counts against the memory for bodies until it is dropped, so
/// a handler keeps it for as long as the statements that were parsed from it.
pub(crate) struct SqlBody {
    bytes: Bytes,
    decode_permit: Option<OwnedSemaphorePermit>,
    planning_memory: RequestMemory,
}

impl SqlBody {
    pub async fn read(app: &App, request: &ApiRequest, body: Body) -> Result<Self, ApiError> {
        let mut bytes = app.bodies.read(request, body, LONGEST_SQL).await?;
        let decode_permit = app.bodies.decode_permit(&bytes).await;
        if is_compressed(&bytes) {
            bytes = app.run(Workload::Parse, |_, _| decompress(bytes, LONGEST_SQL as u64)).await?;
        }
        Ok(Self { bytes, decode_permit, planning_memory: RequestMemory::default() })
    }

    /// Parses on a blocking thread, and then gives up the decode permit, as running the statements may take long.
    pub async fn parse<T: Send + 'static>(
        &mut self,
        app: &App,
        parse: impl FnOnce(&[u8]) -> Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        let bytes = self.bytes.clone();
        let decode_permit = self.decode_permit.take();
        let work = move |engine: &Engine, _: &CancellationToken| {
            let _decode_permit = decode_permit;
            let memory = engine.reserve_for_sql(&any_sql_in(&bytes))?;
            Ok((parse(&bytes)?, memory))
        };
        let (parsed, memory) = app.run(Workload::Parse, work).await?;
        self.planning_memory = memory;
        Ok(parsed)
    }
}

/// Run statements, all or none, and give the rows of the last
#[utoipa::path(post, path = "/v1/sql",
    params(("check" = Option<bool>, Query, description = "Only look for mistakes"),
        ("escape_formulas" = Option<bool>, Query, description = "Pass false for raw CSV")),
    request_body(content((String = "text/plain"), (shapes::Statements = "application/json"))),
    responses((status = 200, description = "The rows", content((shapes::Rows = "application/json"),
        (shapes::File = "text/csv"),
        (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream")))))]
pub(crate) async fn sql(State(app): State<App>, request: ApiRequest, body: Body) -> Result<Response, ApiError> {
    let (writer, is_trial) = request.parameters(&[ESCAPE_FORMULAS, "check"], |given| {
        Ok((render::negotiate(&request, given)?, given.flag("check")?))
    })?;
    let origin = if is_trial == Some(true) { Origin::Trial } else { Origin::Request };
    let mut body = SqlBody::read(&app, &request, body).await?;
    // Handing a point lookup to another thread would take longer than answering it.
    let may_be_lookup = body.bytes.len() <= LONGEST_LOOKUP && writer.is_none() && origin == Origin::Request;
    if may_be_lookup && let Some(reply) = app.engine.try_lookup(&sql_of(&body.bytes)?) {
        return Ok(render::reply(reply, None)?.start(&app.threads)?);
    }
    let statements = body.parse(&app, |bytes| parse(&sql_of(bytes)?)).await?;
    if statements.is_empty() {
        return Err(Kind::Sql.error("there is no statement in the body").at(Place { line: 1, column: 1 }).into());
    }
    if request.role != TokenRole::Admin
        && let Some(change) = statements.iter().find(|statement| !statement.is_read())
    {
        return Err(request.role.refusal().at(change.place).into());
    }
    // A trial changes nothing, whatever its statements are.
    let workload = if origin == Origin::Trial { Workload::Read } else { Workload::of(&statements) };
    app.reply(workload, move |engine, cancel| {
        render::reply(engine.execute(statements, origin, cancel)?, writer.as_ref())
    })
    .await
}

/// The SQL in a body, which is either the text itself or `{"sql": ...}`.
pub(crate) fn sql_of(body: &[u8]) -> Result<Cow<'_, str>> {
    // No statement starts with a brace, so the content type need not be right.
    if body.trim_ascii_start().starts_with(b"{") {
        return Ok(text(&object(body, &["sql"])?, "sql")?.to_owned().into());
    }
    str::from_utf8(body)
        .map(Cow::from)
        .map_err(|error| Kind::Request.error(format!("the statements are not UTF-8: {error}")))
}

/// The same for a body that may have other fields too, or mistakes, which are left for its parser to report.
fn any_sql_in(body: &[u8]) -> Cow<'_, str> {
    if !body.trim_ascii_start().starts_with(b"{") {
        return String::from_utf8_lossy(body);
    }
    let fields: Map<String, Value> = serde_json::from_slice(body).unwrap_or_default();
    text(&fields, "sql").unwrap_or_default().to_owned().into()
}

/// The name of the query that a `POST /v1/queries` asks for, and the statements that create it and its sink.
fn parse_new_query(body: &[u8], or_replace: bool) -> Result<(Name, Vec<Statement>)> {
    let fields = object(body, &["name", "sql", "sink", "options"])?;
    let name = Name::new(text(&fields, "name")?);
    name.check().map_err(|error| Error { kind: Kind::Request, ..error })?;
    let create = |options, definition| {
        let create = Box::new(Create { name: name.clone(), options, definition });
        Statement::from(Action::Create { create, or_replace, if_not_exists: false })
    };
    let query_options = options(&fields, "options")?.unwrap_or_default();
    let select = parse_select(text(&fields, "sql")?)?;
    let mut statements = vec![create(query_options, Definition::Query(select))];
    if let Some(sink_options) = options(&fields, "sink")? {
        statements.push(create(sink_options, Definition::Sink { query: name.clone() }));
    }
    Ok((name, statements))
}

/// Create a continuous query, and with it a sink
#[utoipa::path(post, path = "/v1/queries", request_body = shapes::NewQuery,
    params(("replace" = Option<bool>, Query, description = "Replace a query of that name")),
    responses((status = 201, description = "Its status", body = QueryStatus)))]
pub(crate) async fn create_query(
    State(app): State<App>,
    request: ApiRequest,
    body: Body,
) -> Result<Response, ApiError> {
    let or_replace = request.parameters(&["replace"], |parameters| parameters.flag("replace"))?.unwrap_or(false);
    let mut body = SqlBody::read(&app, &request, body).await?;
    let (name, statements) = body.parse(&app, move |bytes| parse_new_query(bytes, or_replace)).await?;
    app.run(Workload::Definition, move |engine, cancel| {
        let reply = engine.execute(statements, Origin::Request, cancel)?;
        let mut status = engine.status(ObjectKind::Query, &name.text)?;
        if !reply.warnings.is_empty() {
            status["warnings"] = reply.warnings.into();
        }
        let location = format!("/v1/queries/{}", utf8_percent_encode(&name.text, ESCAPED));
        Ok((StatusCode::CREATED, [(header::LOCATION, location)], render::value(&status)).into_response())
    })
    .await
}

#[derive(Serialize, ToSchema)]
struct Ticked {
    /// The time of the latest batch.
    time_ms: i64,
}

/// Run batches of the manual clock, and wait for every query and sink
#[utoipa::path(post, path = "/v1/clock/tick",
    params(("count" = Option<u64>, Query, description = "1 by default; 0 only waits", maximum = 1000000)),
    responses((status = 200, description = "They are done", body = Ticked)))]
pub(crate) async fn tick(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let count = request.parameters(&["count"], |parameters| parameters.number("count", 0))?.unwrap_or(1);
    if count > MOST_TICKS {
        return Err(Kind::Request.error(format!("one request can tick at most {MOST_TICKS} times")).into());
    }
    app.run(Workload::Tick, move |engine, _| engine.cut_batches(count)).await?;
    Ok(render::value(&Ticked { time_ms: app.engine.settled().await? }))
}
