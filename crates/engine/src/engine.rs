//! The engine's public face. It starts and ends the background threads, and hands each call to its stage.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread::JoinHandle;

use arrow::datatypes::{DataType, SchemaRef};
use bytes::Bytes;
use datafusion::execution::SessionState;
use parking_lot::Mutex;
use serde_json::Value;
use tidemill_cluster::ExecutorStatus;
use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_planner::Rules;
use tidemill_sql::{InputKind, Name, ObjectKind, ParsedSql, Statement};
use tidemill_storage::random_id;
use tokio_util::sync::CancellationToken;

use crate::backfill::{self, Progress};
use crate::clock::Sources;
use crate::config::{Clock, Config};
use crate::convert;
use crate::describe::{self, Relation};
use crate::environment::{Environment, PlanRuntimes};
use crate::errors::shutting_down;
use crate::ingest::{Post, Receipt};
use crate::lifecycle::{self, OverdueBatches};
use crate::memory::RequestMemory;
use crate::metadata::{LogRecord, StatementEffect};
use crate::preview::Preview;
use crate::reply::{Column, Reply};
use crate::results::{self, Batches, ResultBatch, Which};
use crate::scheduler::spawn_thread;
use crate::stages::Stages;
use crate::statements::{self, Origin};
use crate::status::{self, Dependent, QueryStats};

const TICKS_PER_WRITE: u64 = 1024;
/// An answer of batches stops at the one that passes this many bytes.
const PAGE_BYTES: usize = 64 << 20;
const FOLLOWED_BYTES: usize = 1 << 20;

/// Dropping an engine ends it where it stands, as a crash would. [`Engine::stop`] ends it in order.
///
/// Times are batch times in milliseconds. A method that is not `async` may block.
pub struct Engine {
    stages: Arc<Stages>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    _runtimes: PlanRuntimes,
}

/// Starting and stopping.
impl Engine {
    /// Recovers the data folder. The wall clock stands still until [`Engine::start`].
    pub fn open(config: Config) -> Result<Self> {
        let (environment, runtimes) = Environment::new(config)?;
        let (stages, wal_writer) = Stages::open(environment)?;
        let engine = Self { stages: Arc::new(stages), threads: Mutex::default(), _runtimes: runtimes };
        engine.launch("log", move |_| wal_writer.run())?;
        engine.log_configuration()?;
        engine.launch("checkpoints", |stages| stages.checkpointer.run())?;
        engine.stages.supervisor.reconcile()?;
        if let Clock::Backfill { start, .. } = engine.config().clock {
            backfill::move_clock_to(&engine.stages, BatchTime::from_ms(start))?;
        }
        for query in engine.stages.coordinator.catalog().of_kind(ObjectKind::Query) {
            if !engine.config().incremental && query.stored.rules != Rules::Plain {
                tracing::warn!("{query} stays incremental, as its state was kept that way; replace it to change that");
            }
        }
        Ok(engine)
    }

    /// Starts the wall clock, which first catches up on the batches that were missed.
    pub fn start(&self) -> Result<()> {
        let ahead_ms = self.stages.environment.now_ms().map_or(0, |now| self.time() - now);
        if ahead_ms > 2 * self.config().batch_interval {
            let seconds = ahead_ms / 1000;
            tracing::warn!(
                "the data folder's last batch is {seconds} seconds ahead of the clock; no batch runs until then"
            );
        }
        self.launch("clock", |stages| stages.wall_clock.run())
    }

    /// Says why the engine is not ready for requests, if it is not.
    pub fn check_ready(&self) -> Result<()> {
        lifecycle::check_ready(&self.stages)
    }

    /// Stops the sources, finishes what was received, flushes the sinks and checkpoints.
    pub fn stop(&self) -> Result<()> {
        lifecycle::stop(&self.stages, OverdueBatches::Await)
    }

    /// The same, but a batch that has run for ten seconds is left for the next start.
    pub fn stop_promptly(&self) -> Result<()> {
        lifecycle::stop(&self.stages, OverdueBatches::GiveUp)
    }

    /// Like `stop`, but a query or a sink that cannot finish is an error.
    pub fn finish(&self) -> Result<()> {
        self.stop()?;
        self.first_error().map_or(Ok(()), Err)
    }

    /// Ends every task and every wait, without saving anything.
    pub fn halt(&self) {
        self.stages.coordinator.halt();
        self.stages.wall_clock.signal.raise();
        self.stages.wal.checkpoint_wanted.raise();
        self.stages.wal.stop();
    }

    /// Is cancelled once another server has taken the data folder over. Nothing can be logged after that.
    pub fn deposed(&self) -> &CancellationToken {
        &self.stages.wal.fenced
    }

    fn launch(&self, name: &str, work: impl FnOnce(&Stages) + Send + 'static) -> Result<()> {
        let stages = Arc::clone(&self.stages);
        self.threads.lock().push(spawn_thread(name, move || work(&stages))?);
        Ok(())
    }

    /// Brings the metadata in line with the batch interval, and with the definitions that a program has outdated.
    fn log_configuration(&self) -> Result<()> {
        let interval_ms = self.config().batch_interval;
        let state = self.stages.coordinator.lock();
        let mut records = Vec::new();
        if state.metadata.interval_ms() == 0 {
            let time = BatchTime::from_ms(self.stages.environment.now_ms().unwrap_or(0)).round_down(interval_ms);
            records.push(LogRecord::Clock { folder_id: random_id()?, interval_ms, time });
        } else if state.metadata.interval_ms() != interval_ms {
            let folder_id = state.metadata.folder_id();
            records.push(LogRecord::Clock { folder_id, interval_ms, time: BatchTime::default() });
        }
        let outdated = state.metadata.definitions().keys().filter(|id| state.catalog.get(**id).is_none());
        let drops: Vec<StatementEffect> = outdated.map(|id| StatementEffect::Drop { id: *id }).collect();
        drop(state);
        if !drops.is_empty() {
            records.push(LogRecord::Statements(drops));
        }
        for record in records {
            self.stages.wal.commit(vec![record])?;
        }
        Ok(())
    }
}

/// The clock.
impl Engine {
    /// The time of the latest batch.
    pub fn time(&self) -> i64 {
        self.stages.coordinator.time().ms()
    }

    /// Runs `count` batches of the manual clock, and waits for every query and sink that is running.
    pub fn tick(&self, count: u64) -> Result<i64> {
        self.cut_batches(count)?;
        self.settle()
    }

    /// The same without the wait.
    pub fn cut_batches(&self, count: u64) -> Result<()> {
        if !matches!(self.config().clock, Clock::Manual) {
            return Err(Kind::Conflict.error("the clock is not manual").hint("start the server with --clock manual"));
        }
        for first in (0..count).step_by(TICKS_PER_WRITE as usize) {
            let mut batcher = self.stages.batcher.lock();
            if self.stages.coordinator.lock().is_stopping {
                return Err(shutting_down());
            }
            // A tick that could not be logged is the first of these.
            while (batcher.unlogged() as u64) < (count - first).min(TICKS_PER_WRITE) {
                batcher.plan_next(Sources::All);
            }
            batcher.log()?;
        }
        Ok(())
    }

    /// Waits until every running query and sink has finished the latest batch, and returns its time.
    pub async fn settled(&self) -> Result<i64> {
        let time = self.stages.coordinator.time();
        self.stages.coordinator.wait(|state| state.progress().settled(time)).await?;
        Ok(time.ms())
    }

    /// The same on the caller's thread.
    pub fn settle(&self) -> Result<i64> {
        let time = self.stages.coordinator.time();
        self.stages.coordinator.block_until(|state| state.progress().settled(time))?;
        Ok(time.ms())
    }

    /// Processes the sources' present input. It fails with the first query, source or sink that does. After `stop`,
    /// no more batches are cut.
    pub fn backfill(&self, stop: &CancellationToken, mut report: impl FnMut(Progress)) -> Result<()> {
        backfill::run(&self.stages, stop, &mut report)
    }
}

/// Statements and input.
impl Engine {
    /// Runs the statements of one request, all or none. `cancel` ends their planning and their SELECTs.
    pub fn execute(&self, statements: Vec<Statement>, origin: Origin, cancel: &CancellationToken) -> Result<Reply> {
        statements::execute(&self.stages, &statements, origin, cancel)
    }

    /// Call it before parsing a client's SQL, and keep the result until the statements have run.
    pub fn reserve_for_sql(&self, sql: &str) -> Result<RequestMemory> {
        self.stages.environment.memory.reserve_for_sql(sql)
    }

    /// The answer to a SELECT of one row by its key, if that can be had without planning or waiting.
    pub fn try_lookup(&self, sql: &str) -> Option<Reply> {
        statements::try_lookup(&self.stages, sql)
    }

    /// `cancel` ends the preview's waiting and its work.
    pub fn preview(&self, select: &ParsedSql, cancel: CancellationToken) -> Result<Preview> {
        Preview::start(Arc::clone(&self.stages), select, &cancel)
    }

    /// Returns once the rows are durable.
    pub fn post(&self, stream: &str, post: Post) -> Result<Receipt> {
        self.stages.ingest.post(stream, post)
    }

    /// Waits until the running queries that read the rows, directly or not, and their sinks have finished the batch
    /// that took them.
    pub async fn await_processed(&self, receipt: &Receipt) -> Result<()> {
        self.stages.ingest.await_processed(receipt).await
    }
}

/// Results.
impl Engine {
    /// Waits a while for a query to be back where it was before this start. Its results are older until then.
    pub async fn await_replay(&self, query: &str) {
        let found = self.stages.coordinator.catalog().find(ObjectKind::Query, &Name::new(query)).map(|query| query.id);
        if let Ok(id) = found {
            self.stages.coordinator.await_replay(id).await;
        }
    }

    /// It does not wait. See [`Engine::await_replay`], here and for `batches`.
    pub fn result(&self, query: &str, which: Which) -> Result<ResultBatch> {
        results::result(&self.stages.coordinator.lock(), query, which)
    }

    /// The query's results after the time `after`, or all that it remembers.
    pub fn batches(&self, query: &str, after: Option<i64>) -> Result<Batches> {
        results::batches(&self.stages.coordinator.lock(), query, after.map(BatchTime::from_ms), PAGE_BYTES)
    }

    /// The same for a client that follows the query. It gets a few at a time, as it may be slow to read them.
    pub fn next_batches(&self, query: &str, after: Option<i64>) -> Result<Batches> {
        results::batches(&self.stages.coordinator.lock(), query, after.map(BatchTime::from_ms), FOLLOWED_BYTES)
    }

    /// Up to `limit` of a stream's latest rows or rejected records, with those that are in no batch yet.
    pub fn recent(&self, stream: &str, kind: InputKind, limit: usize) -> Result<Reply> {
        results::recent(&self.stages.environment, &self.stages.coordinator, stream, kind, limit)
    }

    /// Up to `limit` of the latest rows that a query or a sink has rejected.
    pub fn rejected(&self, kind: ObjectKind, name: &str, limit: usize) -> Result<Reply> {
        results::rejected(&self.stages.coordinator, kind, name, limit)
    }

    /// Reads back the rows of a JSON reply. `rows` is an array of objects.
    pub fn read_reply(&self, columns: &[Column], rows: &Bytes) -> Result<Reply> {
        convert::read_reply(self.session(), columns, rows)
    }
}

/// Descriptions.
impl Engine {
    pub fn config(&self) -> &Config {
        self.stages.config()
    }

    pub fn session(&self) -> &SessionState {
        &self.stages.environment.session
    }

    /// The address of the scheduler, if there is a cluster.
    pub fn cluster_address(&self) -> Option<&str> {
        self.stages.leader.as_ref().map(|leader| leader.scheduler.address())
    }

    pub fn executors(&self) -> Vec<ExecutorStatus> {
        self.stages.leader.iter().flat_map(|leader| leader.scheduler.executors()).collect()
    }

    pub fn statuses(&self, kind: ObjectKind) -> Vec<Value> {
        status::statuses(&self.stages, kind)
    }

    pub fn status(&self, kind: ObjectKind, name: &str) -> Result<Value> {
        status::status(&self.stages, kind, name)
    }

    pub fn stats(&self, query: &str) -> Result<QueryStats> {
        status::stats(&self.stages.coordinator.catalog(), &self.stages.metrics, query)
    }

    /// What dropping the object with `CASCADE` would drop too, in an order in which each can be dropped alone.
    pub fn dependents(&self, kind: ObjectKind, name: &str) -> Result<Vec<Dependent>> {
        status::dependents(&self.stages.coordinator.catalog(), kind, name)
    }

    /// The place and the cause of the first record that a query has seen the stream reject since the engine opened.
    pub fn first_rejection(&self, stream: &str) -> Option<String> {
        let id = self.stages.coordinator.catalog().named(ObjectKind::Stream, stream)?.id;
        self.stages.metrics.lock().get(id)?.first_rejection.clone()
    }

    /// The error of some query, source or sink, if any has one.
    pub fn first_error(&self) -> Option<Error> {
        backfill::first_error(&self.stages.coordinator.lock())
    }

    /// The same, once every query has failed or depends on one that has.
    pub fn error_if_all_failed(&self) -> Option<Error> {
        backfill::error_if_all_failed(&self.stages.coordinator.lock())
    }

    /// Every stream, table, view and query.
    pub fn relations(&self) -> Vec<Relation> {
        describe::relations(&self.stages.coordinator.catalog())
    }

    /// The types of `$1` and its kin, as far as their places tell them.
    pub fn parameter_types(&self, statement: &Statement) -> BTreeMap<String, DataType> {
        describe::parameter_types(&self.stages, statement)
    }

    /// The columns that a statement that only reads would return.
    pub fn columns_of(&self, statement: Statement) -> Result<SchemaRef> {
        describe::columns_of(&self.stages, statement)
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.halt();
        self.stages.supervisor.join();
        for thread in self.threads.get_mut().drain(..) {
            thread.join().ok();
        }
    }
}
