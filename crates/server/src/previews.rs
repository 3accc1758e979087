//! A SELECT shown live, as server-sent events. A preview lasts as long as its connection.

use std::convert::Infallible;

use arrow::array::RecordBatch;
use axum::body::Body;
use axum::extract::State;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures::stream;

use serde_json::json;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Origin, Preview, Reply, columns};
use tidemill_sql::{Action, Statement, parse};
use tokio::sync::mpsc;

use crate::admission::Workload;
use crate::app::App;
use crate::error::ApiError;
use crate::open_previews::{OpenPreviews, PreviewResult};
use crate::openapi::shapes;
use crate::render::{self, ESCAPE_FORMULAS};
use crate::request::ApiRequest;
use crate::statements::{SqlBody, sql_of};

const SHOWN_ROWS: usize = 1000;

/// Keeps a batch for download, and gives the event that shows its first rows.
fn batch_event(previews: &OpenPreviews, id: &str, time: i64, reply: Reply) -> Result<Event> {
    let mut shown = Vec::new();
    let mut rows_left = SHOWN_ROWS;
    for batch in &reply.batches {
        let count = rows_left.min(batch.num_rows());
        shown.push(batch.slice(0, count));
        rows_left -= count;
    }
    let total: usize = reply.batches.iter().map(RecordBatch::num_rows).sum();
    let fields = json!({"time_ms": time, "columns": columns(&reply.schema), "total_rows": total});
    let parts = render::with_rows(&fields, Box::new(shown.into_iter().map(Ok)));
    let data = parts.collect::<Result<Vec<_>>>()?.concat();
    if total > 0 {
        previews.set_latest(id, time, reply);
    }
    Ok(Event::default().data(String::from_utf8_lossy(&data)))
}

/// Evaluates the preview batch by batch and sends its events, until it fails or the client disconnects.
fn send_events(
    previews: &OpenPreviews,
    id: &str,
    mut preview: Preview,
    mut first: Option<(i64, Reply)>,
    sender: &mpsc::Sender<Event>,
) {
    let header = json!({"id": id, "columns": columns(preview.schema()), "restates": preview.restates()});
    let mut event = Event::default().event("preview").data(header.to_string());
    while sender.blocking_send(event).is_ok() {
        let batch = match first.take() {
            Some(batch) => Ok(batch),
            None => preview.advance(),
        };
        match batch.and_then(|(time, reply)| batch_event(previews, id, time, reply)) {
            Ok(next) => event = next,
            Err(error) => {
                sender.blocking_send(ApiError::from(error).event()).ok();
                return;
            }
        }
    }
}

/// Plans the preview. If it reads only tables, it has an answer before any batch, and that is returned too.
fn plan(engine: &Engine, statements: Vec<Statement>, cancel: &CancellationToken) -> Result<(Preview, Option<Reply>)> {
    let preview = match &statements[..] {
        [Statement { action: Action::Select(body), .. }] if !body.is_explain() => {
            engine.preview(body, cancel.clone())?
        }
        _ => return Err(Kind::Unsupported.error("only a single SELECT can be previewed").hint("send it to /v1/sql")),
    };
    let first = if preview.is_static() { Some(engine.execute(statements, Origin::Request, cancel)?) } else { None };
    Ok((preview, first))
}

/// Show a SELECT live, and leave nothing behind
///
/// The first event, preview, has its id and columns. Each batch then gives an event with its first 1,000 rows.
#[utoipa::path(post, path = "/v1/previews", operation_id = "start_preview",
    request_body(content((String = "text/plain"), (shapes::Statements = "application/json"))),
    responses((status = 200, description = "Its events", body = String, content_type = "text/event-stream")))]
pub(crate) async fn start(State(app): State<App>, request: ApiRequest, body: Body) -> Result<Response, ApiError> {
    request.parameters(&[], |_| Ok(()))?;
    let mut body = SqlBody::read(&app, &request, body).await?;
    let statements = body.parse(&app, |bytes| parse(&sql_of(bytes)?)).await?;

    // The preview outlives this handler, so it has a token of its own, which the registration takes over.
    let cancel = app.closing.child_token();
    let cancel_on_drop = cancel.clone().drop_guard();
    let (preview, first) = app.run(Workload::Read, move |engine, _| plan(engine, statements, &cancel)).await?;
    let registration = app.previews.register(preview.schema(), cancel_on_drop.disarm())?;
    let first = first.map(|reply| (app.engine.time(), reply));

    // This waits only for the threads of previews that are closed and have not ended yet.
    let permit = app.threads.admit(Workload::Preview).await?;
    let (sender, receiver) = mpsc::channel(2);
    let id = registration.id.clone();
    // The thread reports its errors as events, so nothing awaits it.
    drop(permit.spawn(move || {
        send_events(&app.previews, &id, preview, first, &sender);
        Ok(())
    }));
    // The stream owns the registration, so the preview ends when the client disconnects.
    let events = stream::unfold((receiver, registration), async |(mut receiver, registration)| {
        let event = receiver.recv().await?;
        Some((Ok::<_, Infallible>(event), (receiver, registration)))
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
pub(crate) async fn latest(State(app): State<App>, request: ApiRequest) -> Result<Response, ApiError> {
    let writer = request.parameters(&[ESCAPE_FORMULAS], |given| render::negotiate(&request, given))?;
    let latest = app.previews.latest(&request.name);
    let PreviewResult { time, reply } = latest.ok_or_else(|| Kind::NotFound.error("there is no such preview open"))?;
    let schema = reply.schema.clone();
    let total: usize = reply.batches.iter().map(RecordBatch::num_rows).sum();
    let fields = json!({"time_ms": time, "columns": columns(&schema), "total_rows": total});
    app.reply(Workload::Fetch, move |_, _| render::rows(writer.as_ref(), &fields, &schema, render::source_of(reply)))
        .await
}
