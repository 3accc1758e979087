//! Rows in a reply: JSON, or the format that `Accept` prefers.

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use tidemill_common::{Options, Result};
use tidemill_engine::{Reply, columns};
use tidemill_formats::Format;
use tidemill_formats::write::{Writer, json_rows};

use crate::request::ApiRequest;

/// The parameter that turns off the guard against spreadsheet formulas in CSV.
pub(crate) const ESCAPE_FORMULAS: &str = "escape_formulas";

/// The writer for the format that the client prefers; `None` for JSON.
pub(crate) fn negotiate(request: &ApiRequest, parameters: &Options) -> Result<Option<Writer>> {
    let offers = request.header(header::ACCEPT).unwrap_or_default().split(',').filter_map(|offer| {
        let mut parts = offer.split(';').map(str::trim);
        let format =
            Format::from_media_type(&parts.next()?.to_ascii_lowercase()).filter(|format| *format != Format::Text)?;
        let weight = parts.find_map(|part| part.strip_prefix("q=")?.parse::<f32>().ok()).unwrap_or(1.0);
        (weight > 0.0).then_some((format, weight))
    });
    let best = offers.reduce(|best, offer| if offer.1 > best.1 { offer } else { best });
    let escape_formulas = parameters.flag(ESCAPE_FORMULAS)?.unwrap_or(true);
    match best {
        None | Some((Format::Json, _)) => Ok(None),
        Some((format, _)) => {
            let mut writer = Writer::new(format);
            writer.escape_formulas = escape_formulas;
            Ok(Some(writer))
        }
    }
}

/// The object `fields` with one more field, whose value is JSON text already.
pub(crate) fn with_field(fields: &Value, name: &str, json: &[u8]) -> Vec<u8> {
    let head = fields.to_string();
    [head.strip_suffix('}').unwrap_or(&head).as_bytes(), format!(",\"{name}\":").as_bytes(), json, b"}"].concat()
}

pub(crate) fn json(mut body: Vec<u8>) -> Response {
    body.push(b'\n');
    ([(header::CONTENT_TYPE, "application/json")], body).into_response()
}

/// In JSON, the rows come as `rows` after `fields`. Other formats have the rows alone.
pub(crate) fn rows(
    writer: Option<&Writer>,
    fields: &Value,
    schema: &SchemaRef,
    batches: &[RecordBatch],
) -> Result<Response> {
    let Some(writer) = writer else { return Ok(json(with_field(fields, "rows", &json_rows(batches)?))) };
    let time = fields["time_ms"].as_i64().map(|time| [("tidemill-time-ms", time.to_string())]);
    Ok(([(header::CONTENT_TYPE, writer.format.media_type())], time, writer.encode(schema, batches)?).into_response())
}

/// A reply's rows, with its columns and any warnings.
pub(crate) fn reply(reply: Reply, writer: Option<&Writer>) -> Result<Response> {
    let mut fields = serde_json::json!({"columns": columns(&reply.schema)});
    if !reply.warnings.is_empty() {
        fields["warnings"] = reply.warnings.into();
    }
    // A file needs columns, so a statement that gives none is answered in JSON.
    let writer = if reply.schema.fields().is_empty() { None } else { writer };
    rows(writer, &fields, &reply.schema, &reply.batches)
}

pub(crate) fn value(value: &impl serde::Serialize) -> Response {
    json(serde_json::to_vec(value).unwrap_or_default())
}
