//! The rows of a statement on their way to the client: all of a result, or a query's batches as they
//! come. A subscription reads remembered batches, so a slow client holds nothing back.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::copy::CopyData;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Reply, ReplyMemory, Which};
use tokio::sync::watch;

use super::catalog::{PgCatalog, setting};
use super::command::{ReadCommand, Subscription};
use super::copy::CopyOptions;
use super::error::PgResult;
use super::rows::PgColumns;
use super::session::PgSession;
use super::wire;
use crate::access::TokenRole;
use crate::admission::Workload;

const ROWS_AT_ONCE: usize = 1024;
const TIME_COLUMN: &str = "_time_ms";

pub(super) struct RowCursor {
    pub schema: SchemaRef,
    waiting: VecDeque<RecordBatch>,
    memory: ReplyMemory,
    subscription: Option<Subscription>,
    /// Changes once the query has more.
    newer: Option<watch::Receiver<()>>,
}

impl From<Reply> for RowCursor {
    fn from(Reply { schema, batches, memory, .. }: Reply) -> Self {
        Self { schema, waiting: batches.into(), memory, subscription: None, newer: None }
    }
}

/// The columns of a subscription: the batch's time, and then the query's own.
fn with_time_column(schema: &Schema) -> SchemaRef {
    let time = Arc::new(Field::new(TIME_COLUMN, DataType::Int64, true));
    Arc::new(Schema::new([time].into_iter().chain(schema.fields().iter().cloned()).collect::<Vec<_>>()))
}

/// The next rows of a subscription.
struct SubscriptionRows {
    rows: Vec<RecordBatch>,
    /// The time of the last batch that has been read.
    after: Option<i64>,
    /// What to wait on for more, unless more batches are there already.
    newer: Option<watch::Receiver<()>>,
}

fn fetch(
    engine: &Engine,
    Subscription { query, after, .. }: &Subscription,
    schema: &SchemaRef,
) -> Result<SubscriptionRows> {
    let found = engine.next_batches(query, *after)?;
    if with_time_column(&found.schema) != *schema {
        return Err(Kind::Conflict.error(format!("the columns of {query} have changed")).hint("subscribe anew"));
    }
    let mut rows = Vec::new();
    for batch in &found.batches {
        for part in batch.rows(0, usize::MAX)? {
            let times: ArrayRef = Arc::new(Int64Array::from_value(batch.time.unwrap_or(0), part.num_rows()));
            rows.push(RecordBatch::try_new(Arc::clone(schema), [&[times], part.columns()].concat())?);
        }
    }
    let after = found.batches.last().and_then(|last| last.time).or(*after);
    let newer = if found.has_more { None } else { Some(found.newer) };
    Ok(SubscriptionRows { rows, after, newer })
}

async fn read_catalog(session: &mut PgSession<'_>, text: String, executes: bool) -> PgResult<RowCursor> {
    let known = session.catalog.clone();
    let runtime = tokio::runtime::Handle::current();
    let answer = move |engine: &Engine, cancel: &CancellationToken| {
        // The catalog is kept until the relations change, as a client carries OIDs from one SELECT to the next.
        let relations = engine.relations();
        let catalog = match known {
            Some(known) if known.relations == relations => known,
            _ => Arc::new(PgCatalog::new(engine, relations)?),
        };
        let reply = async {
            let plan = catalog.plan(&text).await?;
            let schema = Arc::clone(plan.schema().inner());
            Ok(Reply::new(schema, if executes { catalog.run(plan).await? } else { Vec::new() }))
        };
        let reply = runtime.block_on(
            cancel.run_until_cancelled(async { tokio::time::timeout(engine.config().select_time, reply).await }),
        );
        let reply: Result<Reply> =
            reply.and_then(Result::ok).ok_or_else(|| Kind::TooSlow.error("the SELECT ran for too long"))?;
        Ok((reply?, catalog))
    };
    let (reply, catalog) = session.work(Workload::Read, answer).await??;
    session.catalog = Some(catalog);
    Ok(reply.into())
}

/// Opens the rows of a command. If `executes` is false, the cursor has their columns and no rows.
pub(super) async fn open(session: &mut PgSession<'_>, read: ReadCommand, executes: bool) -> PgResult<RowCursor> {
    if session.role == TokenRole::Ingest && !matches!(read, ReadCommand::Setting(_)) {
        return Err(session.role.refusal().into());
    }
    match read {
        ReadCommand::Dialect(request) if executes => session.execute(request).await.map(RowCursor::from),
        ReadCommand::Dialect(mut request) => {
            let last = request
                .statements
                .pop()
                .filter(|last| last.is_read())
                .ok_or_else(|| Kind::Sql.error("the statement gives no rows"))?;
            let schema = session
                .work(Workload::Read, |engine, _| engine.columns_of(last))
                .await?
                .map_err(|error| request.locate(error))?;
            Ok(Reply::from(RecordBatch::new_empty(schema)).into())
        }
        ReadCommand::Catalog(text) => read_catalog(session, text, executes).await,
        ReadCommand::Setting(name) => {
            let unknown = || {
                Kind::Sql
                    .error(format!("SHOW {name} is not known"))
                    .suggest(&name, ["STREAMS", "TABLES", "QUERIES", "SINKS"])
            };
            let value = setting(&name).or(session.settings.get(&name).map(String::as_str)).ok_or_else(unknown)?;
            let column: ArrayRef = Arc::new(StringArray::from(vec![value]));
            Ok(Reply::from(RecordBatch::try_from_iter([(name, column)]).map_err(tidemill_common::Error::from)?).into())
        }
        ReadCommand::Subscribe(subscription) => {
            let query = subscription.query.clone();
            session.await_replay(&query).await?;
            let latest = session.work(Workload::Fetch, move |engine, _| engine.result(&query, Which::Latest)).await??;
            let subscription = Some(Subscription { after: subscription.after.or(latest.time), ..subscription });
            Ok(RowCursor {
                schema: with_time_column(&latest.schema),
                waiting: VecDeque::new(),
                memory: ReplyMemory::default(),
                subscription,
                newer: None,
            })
        }
    }
}

impl RowCursor {
    /// Sends up to `most` rows, as lines of `COPY` if there are `options`. It returns how many it sent, and whether the
    /// cursor is exhausted.
    pub async fn send_rows(
        &mut self,
        session: &mut PgSession<'_>,
        columns: &PgColumns,
        options: Option<&CopyOptions>,
        most: usize,
    ) -> PgResult<(usize, bool)> {
        let mut sent = 0;
        loop {
            let left = self.subscription.as_ref().and_then(|subscription| subscription.limit).unwrap_or(usize::MAX);
            if left == 0 || (self.waiting.is_empty() && self.subscription.is_none()) {
                return Ok((sent, true));
            }
            // A client that fetches in parts should not have to wait for a whole one.
            if sent == most || (self.waiting.is_empty() && sent > 0 && most < usize::MAX) {
                return Ok((sent, false));
            }
            session.check_cancelled()?;
            self.memory.check()?;
            let Some(batch) = self.waiting.pop_front() else {
                self.follow(session).await?;
                continue;
            };
            let count = batch.num_rows().min(ROWS_AT_ONCE).min(most - sent).min(left);
            if count < batch.num_rows() {
                self.waiting.push_front(batch.slice(count, batch.num_rows() - count));
            }
            for row in columns.encode(&batch.slice(0, count))? {
                session.wire.send(match options {
                    None => Out::DataRow(row),
                    Some(options) => {
                        let mut data = row.data.freeze();
                        let cells: Vec<_> = std::iter::from_fn(|| wire::value(&mut data)).collect();
                        Out::CopyData(CopyData::new(options.line(cells.iter().map(|cell| cell.as_deref()))))
                    }
                });
            }
            sent += count;
            if let Some(Subscription { limit: Some(limit), .. }) = &mut self.subscription {
                *limit -= count;
            }
            session.wire.flush_if_full().await?;
        }
    }

    /// Waits for the subscription's query to publish, and fetches its new batches.
    async fn follow(&mut self, session: &mut PgSession<'_>) -> PgResult {
        let Some(subscription) = &mut self.subscription else { return Ok(()) };
        session.wire.flush().await?;
        if let Some(mut newer) = self.newer.take() {
            // If the query is gone, the next fetch says so.
            session.watch(newer.changed()).await?.ok();
        }
        session.await_replay(&subscription.query).await?;
        let position = subscription.clone();
        let schema = Arc::clone(&self.schema);
        let fetched = session.work(Workload::Fetch, move |engine, _| fetch(engine, &position, &schema)).await??;
        subscription.after = fetched.after;
        self.newer = fetched.newer;
        self.waiting.extend(fetched.rows);
        Ok(())
    }
}
