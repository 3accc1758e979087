//! Rows in a reply: JSON, or the format that `Accept` prefers.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use serde_json::Value;
use tidemill_common::{Options, Result};
use tidemill_engine::{Reply, columns};
use tidemill_formats::Format;
use tidemill_formats::write::Writer;

use crate::encode::{RowSource, file, json_array};
use crate::request::ApiRequest;
use crate::streamed::{BodyParts, StreamedReply, text_part};

const JSON: &str = "application/json";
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

/// The object `fields` with one more field, whose value is the JSON text in `value`.
pub(crate) fn with_field(fields: &Value, name: &str, value: BodyParts) -> BodyParts {
    let head = fields.to_string();
    let head = format!("{},\"{name}\":", head.strip_suffix('}').unwrap_or(&head));
    Box::new(text_part(head).chain(value).chain(text_part("}")))
}

pub(crate) fn with_rows(fields: &Value, rows: RowSource) -> BodyParts {
    with_field(fields, "rows", json_array(rows))
}

pub(crate) fn json(text: BodyParts) -> StreamedReply {
    StreamedReply { media_type: JSON, time_ms: None, parts: Box::new(text.chain(text_part("\n"))) }
}

/// In JSON, the rows come as `rows` after `fields`. Other formats have the rows alone.
pub(crate) fn rows(
    writer: Option<&Writer>,
    fields: &Value,
    schema: &SchemaRef,
    rows: RowSource,
) -> Result<StreamedReply> {
    let Some(writer) = writer else { return Ok(json(with_rows(fields, rows))) };
    let parts = file(writer, schema, rows)?;
    Ok(StreamedReply { media_type: writer.format.media_type(), time_ms: fields["time_ms"].as_i64(), parts })
}

/// The rows of a reply, which stay counted against the memory limit until the source is dropped.
pub(crate) fn source_of(reply: Reply) -> RowSource {
    let Reply { batches, memory, .. } = reply;
    Box::new(batches.into_iter().map(move |batch| memory.check().map(|()| batch)))
}

/// A reply's rows, with its columns and any warnings.
pub(crate) fn reply(reply: Reply, writer: Option<&Writer>) -> Result<StreamedReply> {
    let mut fields = serde_json::json!({"columns": columns(&reply.schema)});
    if !reply.warnings.is_empty() {
        fields["warnings"] = reply.warnings.clone().into();
    }
    // A file needs columns, so a statement that gives none is answered in JSON.
    let writer = if reply.schema.fields().is_empty() { None } else { writer };
    let schema = Arc::clone(&reply.schema);
    rows(writer, &fields, &schema, source_of(reply))
}

pub(crate) fn value(value: &impl serde::Serialize) -> Response {
    let mut body = serde_json::to_vec(value).unwrap_or_default();
    body.push(b'\n');
    ([(header::CONTENT_TYPE, JSON)], body).into_response()
}
