//! The `postgres` sink. The transaction that writes results also moves the sink's row in
//! `tidemill_progress`, which it locks first. So PostgreSQL itself says which results it has.

mod connect;
mod copy;
mod table;

use std::slice;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::compute::{filter_record_batch, not};
use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Kind, Options, Result};
use tidemill_storage::network::block_on;
use tokio_postgres::Client;

use super::contract::{Sink, SinkContext, Staged};
use super::options::{COMMON_OPTIONS, find_column};
use super::progress::SentProgress;
use super::refused::{Refusals, is_refusal, without_refused};
use crate::Access;
use connect::{connect, failed};
use table::TargetTable;

const OPTIONS: &[&str] = &["url", "password", "ca_file", "schema", "table", "key", "create_table", "timeout"];

struct PostgresSink {
    options: Options,
    access: Access,
    id: String,
    schema: SchemaRef,
    table: TargetTable,
    creates: bool,
    is_new: bool,
    timeout: Duration,
    /// With what stands for its server in messages.
    client: Option<(Client, String)>,
    /// While a transaction is open: the time of the last result that the table had before it.
    committed: Option<BatchTime>,
    sent: SentProgress,
}

pub(super) fn open(options: &Options, context: &SinkContext<'_>) -> Result<Box<dyn Sink>> {
    options.allow("a postgres sink", &[COMMON_OPTIONS, OPTIONS])?;
    options.required("a postgres sink", "url")?;
    let key = options.list("key").into_iter().map(|name| find_column(context.schema, name)).collect::<Result<_>>();
    Ok(Box::new(PostgresSink {
        table: TargetTable::of(options, key.map_err(|error| options.blame("key", error))?)?,
        options: options.clone(),
        access: context.access.clone(),
        id: context.id.to_owned(),
        schema: context.schema.clone(),
        creates: options.flag("create_table")?.unwrap_or(false),
        is_new: context.is_new,
        timeout: Duration::from_millis(options.duration("timeout")?.unwrap_or(60_000) as u64),
        client: None,
        committed: None,
        sent: SentProgress::default(),
    }))
}

fn with_timeout<T>(timeout: Duration, work: impl Future<Output = Result<T>>) -> Result<T> {
    let late = || Kind::Unavailable.error("PostgreSQL did not answer in time").hint("see the option timeout");
    block_on(async { tokio::time::timeout(timeout, work).await.map_err(|_| late())? })
}

impl PostgresSink {
    /// The server must let go of its locks when we have given up, even if it never hears of that.
    fn begin(&self) -> String {
        let ms = self.timeout.as_millis().min(i32::MAX as u128);
        format!(
            "BEGIN; SET LOCAL TIME ZONE 'UTC'; SET LOCAL synchronous_commit = on; SET LOCAL statement_timeout = {ms}; \
             SET LOCAL idle_in_transaction_session_timeout = {ms}"
        )
    }

    async fn set_up(&mut self, client: &Client) -> Result<()> {
        // Two sinks that make the same table at once would otherwise collide.
        let begin = format!("{}; SELECT pg_advisory_xact_lock(hashtext('tidemill_progress'))", self.begin());
        client.batch_execute(&begin).await.map_err(failed)?;
        if !self.table.look_up(client).await? {
            // A table that has gone since held rows that will not come again, which the user must hear of.
            if !(self.creates && self.is_new) {
                let error = Kind::Sql.error(format!("the table {} does not exist", self.table.name));
                return Err(error.hint(if self.is_new {
                    "make it, or add create_table = true"
                } else {
                    "make it again"
                }));
            }
            client.batch_execute(&self.table.definition(&self.schema)).await.map_err(failed)?;
            self.table.look_up(client).await?;
        }
        let progress = &self.table.progress;
        // Even with IF NOT EXISTS, making it takes a right that a writer need not have.
        if client.query_opt("SELECT 1 WHERE to_regclass($1) IS NOT NULL", &[progress]).await.map_err(failed)?.is_none()
        {
            let create = format!("CREATE TABLE {progress} (sink text PRIMARY KEY, batch_time_ms bigint NOT NULL)");
            client.batch_execute(&create).await.map_err(failed)?;
        }
        self.table.write(client, &self.schema, &[]).await?;
        client.batch_execute("COMMIT").await.map_err(failed)
    }

    async fn lock_progress(&self, client: &Client) -> Result<BatchTime> {
        client.batch_execute(&self.begin()).await.map_err(failed)?;
        let sql = format!(
            "INSERT INTO {} AS own VALUES ($1, $2) ON CONFLICT (sink) DO UPDATE SET batch_time_ms = own.batch_time_ms RETURNING batch_time_ms",
            self.table.progress
        );
        let row = client.query_one(&sql, &[&self.id, &BatchTime::BEFORE_ALL.ms()]).await.map_err(failed)?;
        row.try_get(0).map(BatchTime::from_ms).map_err(failed)
    }

    fn call<T>(&self, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let (client, label) =
            self.client.as_ref().ok_or_else(|| Kind::Internal.error("a sink must be prepared before it writes"))?;
        with_timeout(self.timeout, work(client)).map_err(|error| error.context(label))
    }

    fn execute(&self, sql: &str) -> Result<()> {
        self.call(async |client| client.batch_execute(sql).await.map_err(failed))
    }

    /// Whether the table still lacks the result at `time`. The first result with rows opens a transaction.
    fn lacks(&mut self, time: BatchTime, batches: &[RecordBatch]) -> Result<bool> {
        let has_rows = batches.iter().any(|batch| batch.num_rows() > 0);
        if has_rows && self.committed.is_none() {
            self.committed = Some(self.call(async |client| self.lock_progress(client).await)?);
        }
        self.sent.add(time, has_rows);
        Ok(has_rows && Some(time) > self.committed)
    }

    /// Writes `batches`, and leaves the transaction as it was if PostgreSQL refuses them.
    fn try_write(&self, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        self.execute("SAVEPOINT attempt")?;
        match self.call(async |client| self.table.write(client, schema, batches).await) {
            Ok(()) => self.execute("RELEASE attempt"),
            Err(error) if is_refusal(&error) => self.execute("ROLLBACK TO attempt; RELEASE attempt").and(Err(error)),
            Err(error) => Err(error),
        }
    }

    /// The rows that the table takes, given those before them. The search is rolled back, since it may
    /// part the deletion and the insertion that make up an update.
    fn accepted(
        &self,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<Vec<RecordBatch>> {
        let mut staying = Vec::new();
        let mut leaving = Vec::new();
        for batch in batches {
            match self.table.deletions(batch)? {
                Some(deletes) => {
                    staying.push(filter_record_batch(batch, &not(&deletes)?)?);
                    leaving.push(filter_record_batch(batch, &deletes)?);
                }
                None => staying.push(batch.clone()),
            }
        }
        self.execute("SAVEPOINT search")?;
        let staying = without_refused(&staying, refusals, &mut |rows| self.try_write(schema, slice::from_ref(rows)))?;
        let leaving = without_refused(&leaving, refusals, &mut |rows| {
            self.try_write(schema, &[slice::from_ref(rows), &staying].concat())
        })?;
        self.execute("ROLLBACK TO search; RELEASE search")?;
        Ok([leaving, staying].concat())
    }
}

impl Sink for PostgresSink {
    fn prepare(&mut self) -> Result<()> {
        let (client, label) = with_timeout(self.timeout, connect(&self.options, &self.access))?;
        with_timeout(self.timeout, self.set_up(&client)).map_err(|error| error.context(&label))?;
        self.client = Some((client, label));
        Ok(())
    }

    fn write(&mut self, time: BatchTime, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<()> {
        if self.lacks(time, batches)? {
            self.call(async |client| self.table.write(client, schema, batches).await)?;
        }
        Ok(())
    }

    fn write_or_refuse(
        &mut self,
        time: BatchTime,
        schema: &SchemaRef,
        batches: &[RecordBatch],
        refusals: &mut dyn Refusals,
    ) -> Result<()> {
        if !self.lacks(time, batches)? {
            return Ok(());
        }
        // A deferred constraint would fail only at the commit, where no row can be told from another.
        self.execute("SET CONSTRAINTS ALL IMMEDIATE")?;
        match self.try_write(schema, batches) {
            Err(error) if is_refusal(&error) => self.try_write(schema, &self.accepted(schema, batches, refusals)?),
            other => other,
        }
    }

    fn stage(&mut self, _: bool) -> Result<Option<Staged>> {
        let staged = self.sent.take();
        if let Some((committed, Staged { through, .. })) = self.committed.take().zip(staged.as_ref()) {
            let sql = format!("UPDATE {} SET batch_time_ms = $2 WHERE sink = $1", self.table.progress);
            self.call(async |client| {
                client.execute(&sql, &[&self.id, &committed.max(*through).ms()]).await.map_err(failed)?;
                client.batch_execute("COMMIT").await.map_err(failed)
            })?;
        }
        Ok(staged)
    }
}
