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

use super::copy::{Form, Layout};
use super::session::Session;
use super::wire::{Message, too_slow, violation};
use super::{Outcome, Stop};
use crate::access::Role;
use crate::admission::Workload;
use crate::body::{Held, LARGEST_BODY};

impl Session<'_> {
    fn copied_fields(&self, stream: &str, columns: &[String]) -> Result<Vec<FieldRef>> {
        let streams: Vec<_> =
            self.app.engine.relations().into_iter().filter(|relation| relation.kind == ObjectKind::Stream).collect();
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

    pub async fn copy_in(&mut self, stream: String, columns: Vec<String>, layout: Layout) -> Outcome<u64> {
        if self.role == Role::Read {
            return Err(self.role.refusal().into());
        }
        let (fields, format) = (self.copied_fields(&stream, &columns)?, i8::from(layout.form == Form::Binary));
        self.wire.send(Out::CopyInResponse(CopyInResponse::new(
            format,
            fields.len() as i16,
            vec![format.into(); fields.len()],
        )));
        self.wire.flush().await?;
        let (bodies, mut held) = (Arc::clone(&self.app.bodies), Held::default());
        let mut deadline = Instant::now() + bodies.patience;
        loop {
            match timeout_at(deadline, self.wire.next()).await.map_err(too_slow)?? {
                Message::CopyData(data) => {
                    bodies.add(&mut held, &data, LARGEST_BODY)?;
                    deadline = bodies.extended(deadline, data.len());
                }
                Message::CopyDone => break,
                Message::CopyFail(why) => {
                    return Err(Stop::Refused(Kind::Request.error(format!("COPY was given up: {why}")), "57014", None));
                }
                Message::Flush | Message::Sync => {}
                _ => return Err(violation("a COPY is not finished")),
            }
        }
        let turn = bodies.turn(held.as_ref()).await;
        let post = move |engine: &Engine, _: &CancellationToken| {
            let (batches, _turn) = (layout.batches(Bytes::from_owner(held), &fields)?, turn);
            let Some(first) = batches.first() else { return Ok(0) };
            let body = Writer::new(Format::Arrow).encode(first.schema_ref(), &batches)?.into();
            Ok(engine.post(&stream, Post { body, format: Some(Format::Arrow), ..Post::default() })?.rows)
        };
        let rows = self.work(Workload::Ingest, post).await??;
        self.transaction.note_change();
        Ok(rows)
    }
}
