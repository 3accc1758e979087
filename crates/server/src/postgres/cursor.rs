//! The rows of a statement on their way to the client: all of a result, or a query's batches as they
//! come. A subscription reads remembered batches, so a slow client holds nothing back.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use pgwire::messages::PgWireBackendMessage as Out;
use pgwire::messages::copy::CopyData;
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, Engine, Reply, Which};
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
    following: Option<Subscription>,
    /// Changes once the query has more.
    newer: Option<watch::Receiver<()>>,
}

impl From<Reply> for RowCursor {
    fn from(Reply { schema, batches, .. }: Reply) -> Self {
        Self { schema, waiting: batches.into(), following: None, newer: None }
    }
}

fn timed(schema: &Schema) -> SchemaRef {
    let time = Arc::new(Field::new(TIME_COLUMN, DataType::Int64, true));
    Arc::new(Schema::new([time].into_iter().chain(schema.fields().iter().cloned()).collect::<Vec<_>>()))
}

/// The rows after a subscription's time, the time of the last batch among them, and what to wait on if that is all.
type Fetched = (Vec<RecordBatch>, Option<i64>, Option<watch::Receiver<()>>);

fn fetch(engine: &Engine, Subscription { query, after, .. }: &Subscription, schema: &SchemaRef) -> Result<Fetched> {
    let (found, mut rows) = (engine.batches(query, *after)?, Vec::new());
    if timed(&found.schema) != *schema {
        return Err(Kind::Conflict.error(format!("the columns of {query} have changed")).hint("subscribe anew"));
    }
    for batch in &found.batches {
        for part in batch.rows(0, usize::MAX)? {
            let times: ArrayRef = Arc::new(Int64Array::from_value(batch.time.unwrap_or(0), part.num_rows()));
            rows.push(RecordBatch::try_new(Arc::clone(schema), [&[times], part.columns()].concat())?);
        }
    }
    Ok((rows, found.batches.last().and_then(|last| last.time).or(*after), (!found.has_more).then_some(found.newer)))
}

async fn read_catalog(session: &mut PgSession<'_>, text: String, executes: bool) -> PgResult<RowCursor> {
    let (known, runtime) = (session.catalog.clone(), tokio::runtime::Handle::current());
    let answer = move |engine: &Engine, cancel: &CancellationToken| {
        // A relation's number must stay from one of a client's questions to the next.
        let relations = engine.relations();
        let catalog = known.filter(|known| known.relations == relations);
        let catalog = catalog.map_or_else(|| PgCatalog::new(engine, relations).map(Arc::new), Ok)?;
        let reply = async {
            let plan = catalog.plan(&text).await?;
            let schema = Arc::clone(plan.schema().inner());
            Ok(Reply {
                schema,
                batches: if executes { catalog.run(plan).await? } else { Vec::new() },
                warnings: Vec::new(),
            })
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

/// Unless it `runs`, only the columns are found.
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
            let following = Some(Subscription { after: subscription.after.or(latest.time), ..subscription });
            Ok(RowCursor { schema: timed(&latest.schema), waiting: VecDeque::new(), following, newer: None })
        }
    }
}

impl RowCursor {
    /// Sends up to `most` rows, as lines if there is a `layout`. Returns how many, and whether that was all.
    pub async fn send_rows(
        &mut self,
        session: &mut PgSession<'_>,
        columns: &PgColumns,
        options: Option<&CopyOptions>,
        most: usize,
    ) -> PgResult<(usize, bool)> {
        let mut sent = 0;
        loop {
            let left = self.following.as_ref().and_then(|following| following.limit).unwrap_or(usize::MAX);
            if left == 0 || (self.waiting.is_empty() && self.following.is_none()) {
                return Ok((sent, true));
            }
            // A client that fetches in parts should not have to wait for a whole one.
            if sent == most || (self.waiting.is_empty() && sent > 0 && most < usize::MAX) {
                return Ok((sent, false));
            }
            session.check_cancelled()?;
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
            self.following.iter_mut().flat_map(|following| &mut following.limit).for_each(|limit| *limit -= count);
            session.wire.flush_if_full().await?;
        }
    }

    async fn follow(&mut self, session: &mut PgSession<'_>) -> PgResult {
        let Some(following) = &mut self.following else { return Ok(()) };
        session.wire.flush().await?;
        if let Some(mut newer) = self.newer.take() {
            // If the query is gone, the next fetch says so.
            session.watch(newer.changed()).await?.ok();
        }
        session.await_replay(&following.query).await?;
        let (asked, schema) = (following.clone(), Arc::clone(&self.schema));
        let rows;
        (rows, following.after, self.newer) =
            session.work(Workload::Fetch, move |engine, _| fetch(engine, &asked, &schema)).await??;
        self.waiting.extend(rows);
        Ok(())
    }
}
