//! The routes that run statements or the clock.

use std::borrow::Cow;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};
use tidemill_connectors::write::Writer;
use tidemill_engine::{Origin, Reply, columns};
use tidemill_plan::sql::{Action, Create, Definition, Name, ObjectKind, Statement, parse, parse_select};
use tidemill_plan::{Error, Kind, Options, Place, Result};

use crate::App;
use crate::error::Failure;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::Call;

const LONGEST_SQL: usize = 16 << 20;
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

pub(crate) async fn sql(State(app): State<App>, call: Call, body: Body) -> Result<Response, Failure> {
    let writer = call.parameters(&[ESCAPE_FORMULAS], |parameters| render::negotiate(&call, parameters))?;
    let body = call.body(body, LONGEST_SQL).await?;
    // Handing a lookup to another thread would take longer than answering it.
    let short = (body.len() <= LONGEST_LOOKUP && writer.is_none()).then(|| sql_of(&body)).transpose()?;
    if let Some(reply) = short.and_then(|sql| app.engine.try_lookup(&sql)) {
        return Ok(answer(reply, None)?);
    }
    app.run(move |engine, cancel| {
        let statements = parse(&sql_of(&body)?)?;
        if statements.is_empty() {
            return Err(Kind::Sql.error("there is no statement in the body").at(Place { line: 1, column: 1 }));
        }
        answer(engine.execute(statements, Origin::Request, cancel)?, writer.as_ref())
    })
    .await
}

fn sql_of(body: &[u8]) -> Result<Cow<'_, str>> {
    // No statement starts with a brace, so the content type need not be right.
    if body.trim_ascii_start().starts_with(b"{") {
        return Ok(text(&object(body, &["sql"])?, "sql")?.to_owned().into());
    }
    str::from_utf8(body)
        .map(Cow::from)
        .map_err(|error| Kind::Request.error(format!("the statements are not UTF-8: {error}")))
}

fn answer(reply: Reply, writer: Option<&Writer>) -> Result<Response> {
    let mut fields = json!({"columns": columns(&reply.schema)});
    if !reply.warnings.is_empty() {
        fields["warnings"] = reply.warnings.into();
    }
    render::rows(writer.filter(|_| !reply.schema.fields().is_empty()), &fields, &reply.schema, &reply.batches)
}

pub(crate) async fn create_query(State(app): State<App>, call: Call, body: Body) -> Result<Response, Failure> {
    let or_replace = call.parameters(&["replace"], |parameters| parameters.flag("replace"))?.unwrap_or(false);
    let body = call.body(body, LONGEST_SQL).await?;
    app.run(move |engine, cancel| {
        let fields = object(&body, &["name", "sql", "sink", "options"])?;
        let name = Name::new(text(&fields, "name")?);
        name.check().map_err(|error| Error { kind: Kind::Request, ..error })?;
        let create = |options, definition| {
            let create = Box::new(Create { name: name.clone(), options, definition });
            Statement::from(Action::Create { create, or_replace, if_not_exists: false })
        };
        let query = create(
            options(&fields, "options")?.unwrap_or_default(),
            Definition::Query(parse_select(text(&fields, "sql")?)?),
        );
        let sink = options(&fields, "sink")?.map(|options| create(options, Definition::Sink { query: name.clone() }));
        let reply = engine.execute([query].into_iter().chain(sink).collect(), Origin::Request, cancel)?;
        let mut status = engine.status(ObjectKind::Query, &name.text)?;
        if !reply.warnings.is_empty() {
            status["warnings"] = reply.warnings.into();
        }
        let location = format!("/v1/queries/{}", utf8_percent_encode(&name.text, ESCAPED));
        Ok((StatusCode::CREATED, [(header::LOCATION, location)], render::value(&status)).into_response())
    })
    .await
}

pub(crate) async fn tick(State(app): State<App>, call: Call) -> Result<Response, Failure> {
    let count = call.parameters(&["count"], |parameters| parameters.number("count", 0))?.unwrap_or(1);
    if count > MOST_TICKS {
        return Err(Kind::Request.error(format!("one request can tick at most {MOST_TICKS} times")).into());
    }
    app.run(move |engine, _| Ok(render::value(&json!({"time_ms": engine.tick(count)?})))).await
}
