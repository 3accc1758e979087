//! A SELECT shown live, as server-sent events. A preview lasts as long as its connection.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use arrow::array::RecordBatch;
use axum::body::Body;
use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::stream;
use parking_lot::Mutex;
use serde_json::json;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Origin, Preview, Reply, columns};
use tidemill_formats::write::json_rows;
use tidemill_sql::{Action, Statement, parse};
use tokio::sync::mpsc;

use crate::error::Failure;
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::Call;
use crate::{App, statements};

const MOST_PREVIEWS: usize = 64;
const SHOWN_ROWS: usize = 1000;

/// Each open preview's latest batch that had rows, and how many previews there have been.
#[derive(Default)]
pub(crate) struct Previews(Mutex<(HashMap<String, Latest>, u64)>);

type Latest = (Option<i64>, Reply);

/// A preview's place in the list. Dropping it ends the preview.
struct Open {
    previews: Arc<Previews>,
    id: String,
    cancel: CancellationToken,
}

impl Drop for Open {
    fn drop(&mut self) {
        self.cancel.cancel();
        self.previews.0.lock().0.remove(&self.id);
    }
}

impl Previews {
    fn open(self: &Arc<Self>, preview: &Preview, cancel: CancellationToken) -> Result<Open> {
        let (open, count) = &mut *self.0.lock();
        if open.len() >= MOST_PREVIEWS {
            return Err(Kind::Backlog.error(format!("{MOST_PREVIEWS} previews are open already")).hint("close one"));
        }
        *count += 1;
        let nothing = Reply { schema: Arc::clone(preview.schema()), batches: Vec::new(), warnings: Vec::new() };
        open.insert(count.to_string(), (None, nothing));
        Ok(Open { previews: Arc::clone(self), id: count.to_string(), cancel })
    }

    /// Keeps a batch for download, and gives the event that shows its first rows.
    fn show(&self, id: &str, time: i64, reply: Reply) -> Result<Event> {
        let (total, mut left) = (reply.batches.iter().map(RecordBatch::num_rows).sum::<usize>(), SHOWN_ROWS);
        let first = reply.batches.iter().map(|batch| {
            let part = batch.slice(0, left.min(batch.num_rows()));
            left -= part.num_rows();
            part
        });
        let fields = json!({"time_ms": time, "columns": columns(&reply.schema), "total_rows": total});
        let data = render::with_field(&fields, "rows", &json_rows(&first.collect::<Vec<_>>())?);
        if let Some(latest) = self.0.lock().0.get_mut(id).filter(|_| total > 0) {
            *latest = (Some(time), reply);
        }
        Ok(Event::default().data(String::from_utf8_lossy(&data)))
    }
}

/// The preview of `sql`, and its answer now if it needs no batch for one.
fn plan(engine: &Engine, sql: &str, cancel: &CancellationToken) -> Result<(Preview, Option<Reply>)> {
    let statements = parse(sql)?;
    let preview = match &statements[..] {
        [Statement { action: Action::Select(body), .. }] if !body.is_explain() => {
            engine.preview(body, cancel.clone())?
        }
        _ => return Err(Kind::Unsupported.error("only a single SELECT can be previewed").hint("send it to /v1/sql")),
    };
    let first = preview.is_static().then(|| engine.execute(statements, Origin::Request, cancel)).transpose()?;
    Ok((preview, first))
}

/// Show a SELECT live, and leave nothing behind
///
/// The first event, preview, has its id and columns. Each batch then gives an event with its first 1,000 rows.
#[utoipa::path(post, path = "/v1/previews", operation_id = "start_preview",
    request_body(content((String = "text/plain"), (shapes::Statements = "application/json"))),
    responses((status = 200, description = "Its events", body = String, content_type = "text/event-stream")))]
pub(crate) async fn start(State(app): State<App>, call: Call, body: Body) -> Result<Response, Failure> {
    call.parameters(&[], |_| Ok(()))?;
    let (body, _turn) = statements::read(&app, &call, body).await?;
    let cancel = app.closing.child_token();
    let (until_open, own) = (cancel.clone().drop_guard(), cancel.clone());
    let (mut preview, first) = app.run(move |engine, _| plan(engine, &statements::sql_of(&body)?, &own)).await?;
    let open = app.previews.open(&preview, until_open.disarm())?;
    let ((sender, events), id) = (mpsc::channel(2), open.id.clone());
    let mut first = first.map(|reply| Ok((app.engine.time(), reply)));
    tokio::task::spawn_blocking(move || {
        let mut next = Ok(Event::default()
            .event("preview")
            .data(json!({"id": id, "columns": columns(preview.schema()), "restates": preview.restates()}).to_string()));
        while let Ok(event) = &next {
            sender.blocking_send(event.clone()).ok()?;
            next = first
                .take()
                .unwrap_or_else(|| preview.advance())
                .and_then(|(time, reply)| app.previews.show(&id, time, reply));
        }
        sender.blocking_send(Failure::from(next.err()?).event()).ok()
    });
    let events = stream::unfold((events, open), async |(mut events, open)| {
        Some((Ok::<_, Infallible>(events.recv().await?), (events, open)))
    });
    Ok(Sse::new(events).keep_alive(KeepAlive::default()).into_response())
}

/// Give the whole of an open preview's latest batch that had rows
#[utoipa::path(get, path = "/v1/previews/{id}/result", operation_id = "preview_result",
    params(("id" = String, Path), ("escape_formulas" = Option<bool>, Query, description = "Pass false for raw CSV")),
    responses((status = 200, description = "The result", content((shapes::BatchResult = "application/json"),
        (shapes::File = "text/csv"),
        (shapes::File = "application/vnd.apache.parquet"),
        (shapes::File = "application/vnd.apache.arrow.stream")))))]
pub(crate) async fn latest(State(app): State<App>, call: Call) -> Result<Response, Failure> {
    let writer = call.parameters(&[ESCAPE_FORMULAS], |given| render::negotiate(&call, given))?;
    let latest = app.previews.0.lock().0.get(&call.name).cloned();
    let (time, Reply { schema, batches, .. }) =
        latest.ok_or_else(|| Kind::NotFound.error("there is no such preview open"))?;
    let total: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let fields = json!({"time_ms": time, "columns": columns(&schema), "total_rows": total});
    app.run(move |_, _| render::rows(writer.as_ref(), &fields, &schema, &batches)).await
}
