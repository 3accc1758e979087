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

use super::catalog::{Catalog, setting};
use super::command::{Read, Subscription};
use super::copy::Layout;
use super::rows::Columns;
use super::session::Session;
use super::{Outcome, wire};
use crate::access::Role;
use crate::admission::Workload;

const ROWS_AT_ONCE: usize = 1024;
const TIME_COLUMN: &str = "_time_ms";

pub(super) struct Cursor {
    pub schema: SchemaRef,
    waiting: VecDeque<RecordBatch>,
    following: Option<Subscription>,
    /// Changes once the query has more.
    newer: Option<watch::Receiver<()>>,
}

impl From<Reply> for Cursor {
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

impl Session<'_> {
    async fn read_catalog(&mut self, text: String, runs: bool) -> Outcome<Cursor> {
        let (known, runtime) = (self.catalog.clone(), tokio::runtime::Handle::current());
        let answer = move |engine: &Engine, cancel: &CancellationToken| {
            // A relation's number must stay from one of a client's questions to the next.
            let relations = engine.relations();
            let catalog = known.filter(|known| known.relations == relations);
            let catalog = catalog.map_or_else(|| Catalog::new(engine, relations).map(Arc::new), Ok)?;
            let reply = async {
                let plan = catalog.plan(&text).await?;
                let schema = Arc::clone(plan.schema().inner());
                Ok(Reply {
                    schema,
                    batches: if runs { catalog.run(plan).await? } else { Vec::new() },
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
        let (reply, catalog) = self.work(Workload::Read, answer).await??;
        self.catalog = Some(catalog);
        Ok(reply.into())
    }

    /// Unless it `runs`, only the columns are found.
    pub async fn open(&mut self, read: Read, runs: bool) -> Outcome<Cursor> {
        if self.role == Role::Ingest && !matches!(read, Read::Setting(_)) {
            return Err(self.role.refusal().into());
        }
        match read {
            Read::Dialect(request) if runs => self.execute(request).await.map(Cursor::from),
            Read::Dialect(mut request) => {
                let last = request
                    .statements
                    .pop()
                    .filter(|last| last.is_read())
                    .ok_or_else(|| Kind::Sql.error("the statement gives no rows"))?;
                let schema = self
                    .work(Workload::Read, |engine, _| engine.columns_of(last))
                    .await?
                    .map_err(|error| request.blame(error))?;
                Ok(Reply::from(RecordBatch::new_empty(schema)).into())
            }
            Read::Catalog(text) => self.read_catalog(text, runs).await,
            Read::Setting(name) => {
                let unknown = || {
                    Kind::Sql
                        .error(format!("SHOW {name} is not known"))
                        .suggest(&name, ["STREAMS", "TABLES", "QUERIES", "SINKS"])
                };
                let value = setting(&name).or(self.settings.get(&name).map(String::as_str)).ok_or_else(unknown)?;
                let column: ArrayRef = Arc::new(StringArray::from(vec![value]));
                Ok(Reply::from(RecordBatch::try_from_iter([(name, column)]).map_err(tidemill_common::Error::from)?)
                    .into())
            }
            Read::Subscribe(subscription) => {
                let query = subscription.query.clone();
                self.await_replay(&query).await?;
                let latest =
                    self.work(Workload::Fetch, move |engine, _| engine.result(&query, Which::Latest)).await??;
                let following = Some(Subscription { after: subscription.after.or(latest.time), ..subscription });
                Ok(Cursor { schema: timed(&latest.schema), waiting: VecDeque::new(), following, newer: None })
            }
        }
    }

    /// Sends up to `most` rows, as lines if there is a `layout`. Returns how many, and whether that was all.
    pub async fn send_rows(
        &mut self,
        cursor: &mut Cursor,
        columns: &Columns,
        layout: Option<&Layout>,
        most: usize,
    ) -> Outcome<(usize, bool)> {
        let mut sent = 0;
        loop {
            let left = cursor.following.as_ref().and_then(|following| following.limit).unwrap_or(usize::MAX);
            if left == 0 || (cursor.waiting.is_empty() && cursor.following.is_none()) {
                return Ok((sent, true));
            }
            // A client that fetches in parts should not have to wait for a whole one.
            if sent == most || (cursor.waiting.is_empty() && sent > 0 && most < usize::MAX) {
                return Ok((sent, false));
            }
            self.check_cancelled()?;
            let Some(batch) = cursor.waiting.pop_front() else {
                self.follow(cursor).await?;
                continue;
            };
            let count = batch.num_rows().min(ROWS_AT_ONCE).min(most - sent).min(left);
            if count < batch.num_rows() {
                cursor.waiting.push_front(batch.slice(count, batch.num_rows() - count));
            }
            for row in columns.encode(&batch.slice(0, count))? {
                self.wire.send(match layout {
                    None => Out::DataRow(row),
                    Some(layout) => {
                        let mut data = row.data.freeze();
                        let cells: Vec<_> = std::iter::from_fn(|| wire::value(&mut data)).collect();
                        Out::CopyData(CopyData::new(layout.line(cells.iter().map(|cell| cell.as_deref()))))
                    }
                });
            }
            sent += count;
            cursor.following.iter_mut().flat_map(|following| &mut following.limit).for_each(|limit| *limit -= count);
            self.wire.flush_if_full().await?;
        }
    }

    async fn follow(&mut self, cursor: &mut Cursor) -> Outcome {
        let Some(following) = &mut cursor.following else { return Ok(()) };
        self.wire.flush().await?;
        if let Some(mut newer) = cursor.newer.take() {
            // If the query is gone, the next fetch says so.
            self.watch(newer.changed()).await?.ok();
        }
        self.await_replay(&following.query).await?;
        let (asked, schema) = (following.clone(), Arc::clone(&cursor.schema));
        let rows;
        (rows, following.after, cursor.newer) =
            self.work(Workload::Fetch, move |engine, _| fetch(engine, &asked, &schema)).await??;
        cursor.waiting.extend(rows);
        Ok(())
    }
}
