//! `COPY ... FROM STDIN`, under the same limits as the body of a POST.

use std::sync::Arc;

use arrow::datatypes::FieldRef;
use bytes::Bytes;
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::copy::CopyInResponse;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Post};
use tidemill_formats::Format;
use tidemill_formats::write::Writer;
use tidemill_sql::ObjectKind;
use tokio::time::{Instant, timeout_at};

use super::copy::{CopyFormat, CopyOptions};
use super::error::{PgError, PgResult};
use super::session::PgSession;
use super::wire::{ClientMessage, too_slow, violation};
use crate::access::TokenRole;
use crate::admission::Workload;
use crate::body::{BufferedBody, LARGEST_BODY};

fn copied_fields(engine: &Engine, stream: &str, columns: &[String]) -> Result<Vec<FieldRef>> {
    let streams: Vec<_> =
        engine.relations().into_iter().filter(|relation| relation.kind == ObjectKind::Stream).collect();
    let Some(schema) = streams.iter().find(|found| found.name == stream).map(|found| &found.schema) else {
        let error =
            Kind::NotFound.error(format!("there is no stream named {stream}")).hint("a table takes rows by INSERT");
        return Err(error.suggest(stream, streams.iter().map(|stream| &stream.name)));
    };
    let field = |name: &String| {
        let unknown = || Kind::Sql.error(format!("the stream {stream} has no column {name}"));
        let known = schema.fields().iter().map(|field| field.name());
        schema.fields().find(name).map(|(_, field)| Arc::clone(field)).ok_or_else(|| unknown().suggest(name, known))
    };
    match (1..columns.len()).find(|at| columns[..*at].contains(&columns[*at])) {
        Some(twice) => Err(Kind::Sql.error(format!("the column {} is named twice", columns[twice]))),
        None if columns.is_empty() => Ok(schema.fields().to_vec()),
        None => columns.iter().map(field).collect(),
    }
}

/// Receives the client's rows and posts them to `stream`, all or none. It returns their number.
pub(super) async fn copy_in(
    session: &mut PgSession<'_>,
    stream: String,
    columns: Vec<String>,
    options: CopyOptions,
) -> PgResult<u64> {
    if session.role == TokenRole::Read {
        return Err(session.role.refusal().into());
    }
    let fields = copied_fields(&session.app.engine, &stream, &columns)?;
    let format = i8::from(options.format == CopyFormat::Binary);
    session.wire.send(Out::CopyInResponse(CopyInResponse::new(
        format,
        fields.len() as i16,
        vec![format.into(); fields.len()],
    )));
    session.wire.flush().await?;
    let bodies = Arc::clone(&session.app.bodies);
    let mut buffered = BufferedBody::default();
    let mut deadline = Instant::now() + bodies.timeout;
    loop {
        match timeout_at(deadline, session.wire.next()).await.map_err(too_slow)?? {
            ClientMessage::CopyData(data) => {
                bodies.add(&mut buffered, &data, LARGEST_BODY)?;
                deadline = bodies.extended(deadline, data.len());
            }
            ClientMessage::CopyDone => break,
            ClientMessage::CopyFail(why) => {
                return Err(PgError::Refused(Kind::Request.error(format!("COPY was given up: {why}")), "57014", None));
            }
            ClientMessage::Flush | ClientMessage::Sync => {}
            _ => return Err(violation("a COPY is not finished")),
        }
    }
    let decode_permit = bodies.decode_permit(buffered.as_ref()).await;
    let post = move |engine: &Engine, _: &CancellationToken| {
        let _decode_permit = decode_permit;
        let batches = options.batches(Bytes::from_owner(buffered), &fields)?;
        let Some(first) = batches.first() else { return Ok(0) };
        let body = Writer::new(Format::Arrow).encode(first.schema_ref(), &batches)?.into();
        Ok(engine.post(&stream, Post { body, format: Some(Format::Arrow), ..Post::default() })?.rows)
    };
    let rows = session.work(Workload::Ingest, post).await??;
    session.transaction.note_change();
    Ok(rows)
}
