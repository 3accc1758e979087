//! A query's batches as server-sent events. An event is encoded as the client reads it, so it may be of any size.

use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::stream;
use serde_json::json;
use tidemill_common::Result;
use tidemill_engine::{Batches, columns};

use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::render;
use crate::request::ApiRequest;
use crate::results::{fetch_page, gap, parse_time, rows_of};
use crate::streamed::{BodyParts, BodyWrite, log_cut, text_part};

/// Proxies close a connection that is silent for long, so a comment is sent this often.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

async fn fetch(app: &App, name: &str, after: Option<i64>) -> Result<Batches, ApiError> {
    app.engine.await_replay(name).await;
    let name = name.to_owned();
    app.run(Workload::Fetch, move |engine, _| engine.next_batches(&name, after)).await
}

/// Takes the batches out of `found`, as events. JSON has no line break, so each has one line of data.
fn take_events(found: &mut Batches) -> BodyParts {
    let mut gaps = std::mem::take(&mut found.gaps).into_iter().peekable();
    let events = std::mem::take(&mut found.batches).into_iter().flat_map(move |batch| {
        let mut head = String::new();
        while let Some(skipped) = gaps.next_if(|(_, resumed)| Some(*resumed) <= batch.time) {
            head += &format!("event: gap\ndata: {}\n\n", gap(&skipped));
        }
        head += &format!("id: {}\ndata: ", batch.time.unwrap_or(0));
        let fields = json!({"time_ms": batch.time, "columns": columns(&batch.schema)});
        text_part(head).chain(render::with_rows(&fields, rows_of(&batch))).chain(text_part("\n\n"))
    });
    Box::new(events)
}

/// One client's position in a query's batches.
struct EventCursor {
    app: App,
    name: String,
    /// The last batch that has been taken to be sent.
    after: Option<i64>,
    found: Batches,
    unsent: Option<BodyParts>,
    /// Whether the client has the start of an event, and not its end.
    is_within_event: bool,
}

impl EventCursor {
    /// Waits for something to send. `None` means that the server is closing.
    async fn next(&mut self) -> Result<Option<Bytes>, ApiError> {
        loop {
            if let Some(parts) = self.unsent.take() {
                let write = BodyWrite::next(&self.app.threads, parts).await?;
                self.unsent = write.rest;
                // A write ends after a whole part, and only an event's last part ends with a line break.
                if let Some(last) = write.bytes.last() {
                    self.is_within_event = *last != b'\n';
                    return Ok(Some(write.bytes));
                }
            }
            if let Some(last) = self.found.batches.last() {
                self.after = last.time;
                self.unsent = Some(take_events(&mut self.found));
                continue;
            }
            if !self.found.has_more {
                let published = self.app.closing.run_until_cancelled(self.found.newer.changed());
                match tokio::time::timeout(KEEP_ALIVE, published).await {
                    Err(_) => return Ok(Some(Bytes::from_static(b":\n\n"))),
                    Ok(None) => return Ok(None),
                    Ok(Some(_)) => {}
                }
            }
            self.found = fetch(&self.app, &self.name, self.after).await?;
        }
    }
}

/// Follow a query's batches as server-sent events
#[utoipa::path(get, path = "/v1/queries/{name}/events",
    params(("name" = String, Path), ("after" = Option<i64>, Query, description = "A batch time in milliseconds"),
        ("Last-Event-ID" = Option<i64>, Header, description = "Takes the place of after")),
    responses((status = 200, description = "An event for each batch", body = String, content_type = "text/event-stream")))]
pub(crate) async fn events(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let after = request.parameters(&["after"], |given| given.parse("after", parse_time))?;
    let after = request.header("last-event-id").map(parse_time).transpose()?.or(after);
    // It starts with a whole page, since the oldest batches may be about to be forgotten.
    let found = fetch_page(&app, &request.name, after).await?;
    let cursor = EventCursor { app, name: request.name, after, found, unsent: None, is_within_event: false };
    let writes = stream::try_unfold(Some(cursor), async |cursor| {
        let Some(mut cursor) = cursor else { return Ok(None) };
        match cursor.next().await {
            Ok(bytes) => Ok(bytes.map(|bytes| (bytes, Some(cursor)))),
            // A client drops an event that a cut connection leaves unfinished, and asks for it again.
            Err(error) if cursor.is_within_event => {
                let error = error.into_error();
                log_cut(&error);
                Err(error)
            }
            Err(error) => Ok(Some((format!("event: error\ndata: {}\n\n", error.json()).into(), None))),
        }
    });
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, Body::from_stream(writes)).into_response())
}
