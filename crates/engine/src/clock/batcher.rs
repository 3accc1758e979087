//! Plans batches and logs them. Planning moves the sources on, so a planned batch is kept until the log has taken it.
//!
//! The batcher is used under a lock of its own. Whoever holds that lock knows that no batch is cut meanwhile.

use std::sync::Arc;

use tidemill_common::{BatchTime, Kind, Result};
use tidemill_connectors::source::{Pull, ReadLimit, rows_allowed};

use crate::catalog::StreamDefinition;
use crate::cluster::{Leader, delegate_fetching};
use crate::coordinator::{Coordinator, Health};
use crate::environment::Environment;
use crate::errors::catch_panic;
use crate::id::Id;
use crate::metadata::{BatchContent, BatchRecord, LogRecord, PushedShare};
use crate::metrics::{Metrics, ReadBudget, system_batches_rows};
use crate::wal::Wal;

/// A batch that is cut later than this, and than one interval, was missed and is being caught up on.
const LATE_MS: i64 = 1000;

/// Which sources a batch takes input from.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sources {
    All,
    PushedOnly,
}

pub(crate) struct Batcher {
    environment: Arc<Environment>,
    coordinator: Arc<Coordinator>,
    wal: Arc<Wal>,
    metrics: Arc<Metrics>,
    leader: Option<Arc<Leader>>,
    unlogged: Vec<BatchRecord>,
}

impl Batcher {
    pub fn new(
        environment: Arc<Environment>,
        coordinator: Arc<Coordinator>,
        wal: Arc<Wal>,
        metrics: Arc<Metrics>,
        leader: Option<Arc<Leader>>,
    ) -> Self {
        Self { environment, coordinator, wal, metrics, leader, unlogged: Vec::new() }
    }

    /// How many batches are planned and not logged yet.
    pub fn unlogged(&self) -> usize {
        self.unlogged.len()
    }

    /// Batch times only ever increase, whatever the wall clock does.
    pub fn next_time(&self) -> BatchTime {
        let last = self.unlogged.last().map_or_else(|| self.coordinator.time(), |batch| batch.time);
        (last + 1).round_up(self.environment.config.batch_interval)
    }

    /// The time of the latest batch that has input, logged or not.
    pub fn last_input(&self) -> BatchTime {
        let has_input = |batch: &&BatchRecord| batch.is_final || batch.pulled.values().any(|cut| cut.range.is_some());
        match self.unlogged.iter().rfind(has_input) {
            Some(batch) => batch.time,
            None => self.coordinator.lock().metadata.last_input(),
        }
    }

    /// Plans the next batch, and returns its time.
    pub fn plan_next(&mut self, sources: Sources) -> BatchTime {
        let time = self.next_time();
        self.plan(time, sources, false);
        time
    }

    /// Plans a batch at `time`, and skips those before it.
    pub fn plan_after_gap(&mut self, time: BatchTime) {
        self.plan(time, Sources::All, true);
    }

    /// Makes the last planned batch the end of the input, unless it leaves pushed rows waiting. Returns whether it is.
    pub fn end_input(&mut self) -> bool {
        let Some(batch) = self.unlogged.last_mut() else { return false };
        let state = self.coordinator.lock();
        let mut read = state.metadata.streams().iter().filter(|(id, _)| state.catalog.is_read(**id));
        batch.is_final = read.all(|(id, stream)| {
            let waiting: u64 = stream.waiting.iter().map(BatchContent::row_count).sum();
            waiting <= batch.pushed.get(id).map_or(0, |share| share.rows)
        });
        batch.is_final
    }

    pub fn log(&mut self) -> Result<()> {
        if !self.unlogged.is_empty() {
            self.wal.commit(self.unlogged.iter().cloned().map(LogRecord::Batch).collect())?;
            self.unlogged.clear();
        }
        Ok(())
    }

    fn plan(&mut self, time: BatchTime, sources: Sources, after_gap: bool) {
        let catalog = self.coordinator.catalog();
        let mut batch = BatchRecord { time, after_gap, ..BatchRecord::default() };
        // A stream that no query reads keeps its input.
        for (id, stream) in catalog.streams().filter(|(id, _)| catalog.is_read(*id)) {
            let is_withheld = match stream.pull() {
                None => self.take_pushed(id, stream, &mut batch),
                Some(pull) if sources == Sources::All => self.take_pulled(id, stream, pull.as_ref(), &mut batch),
                Some(_) => continue,
            };
            let may_idle = stream.watermark.is_some_and(|spec| spec.idle_after_ms().is_some());
            // Where no real time passes, no stream falls idle.
            if may_idle && (is_withheld || self.environment.is_backfill()) {
                batch.withheld.push(id);
            }
        }
        let state = self.coordinator.lock();
        for (id, sink) in state.metadata.sinks() {
            if !sink.rejected.waiting.is_empty() && catalog.is_read(*id) {
                batch.pushed.insert(*id, PushedShare { rows: u64::MAX });
            }
        }
        drop(state);
        let unreported = self.metrics.lock().take_unreported();
        if !unreported.is_empty() {
            let interval_ms = self.environment.config.batch_interval;
            batch.metrics = system_batches_rows(&catalog, interval_ms, &unreported).unwrap_or_default();
        }
        self.unlogged.push(batch);
    }

    /// Returns whether the stream has rows waiting of which the batch takes none.
    fn take_pushed(&self, id: Id, stream: &StreamDefinition, batch: &mut BatchRecord) -> bool {
        let Some(waiting) = self.waiting_rows(id, batch.time) else { return false };
        let rows = waiting.min(self.rate_limit(stream, batch.time).unwrap_or(u64::MAX));
        batch.pushed.insert(id, PushedShare { rows });
        rows == 0
    }

    /// How many of a stream's pushed rows the batch at `time` may take, if any wait for it. A missed batch takes only
    /// those that were there at its time.
    fn waiting_rows(&self, id: Id, time: BatchTime) -> Option<u64> {
        let config = &self.environment.config;
        let state = self.coordinator.lock();
        let stream = state.metadata.stream(id).filter(|stream| !stream.waiting.is_empty())?;
        let fitting = stream.rows_within(config.pushed_bytes());
        if self.environment.now_ms().is_none_or(|now_ms| now_ms - time.ms() <= config.batch_interval.max(LATE_MS)) {
            return Some(fitting);
        }
        stream.arrived_by(time).next()?;
        let arrived: u64 = stream.arrived_by(time).map(BatchContent::row_count).sum();
        let shares = self.unlogged.iter().filter_map(|batch| batch.pushed.get(&id));
        match shares.map(|share| share.rows).reduce(u64::saturating_add) {
            Some(planned) if planned >= arrived => None,
            planned => Some(fitting.min(arrived - planned.unwrap_or(0))),
        }
    }

    /// Returns whether the source may hold input that the batch does not take.
    fn take_pulled(&self, id: Id, stream: &StreamDefinition, pull: &dyn Pull, batch: &mut BatchRecord) -> bool {
        let time = batch.time;
        let interval_ms = self.environment.config.batch_interval;
        let most = self.environment.config.batch_bytes();
        let now_ms = self.environment.now_ms();
        let is_live = now_ms.is_some_and(|now_ms| now_ms - time.ms() < interval_ms);
        let state = self.coordinator.lock();
        let budget = if is_live { self.metrics.lock().read_budget(&state, id, most) } else { ReadBudget::full(most) };
        let had_error = state.progress().health(id).error().is_some();
        drop(state);

        if let Some(leader) = &self.leader {
            delegate_fetching(leader, id, stream, pull);
        }
        let max_rows = self.rate_limit(stream, time);
        let limit = ReadLimit { time, interval_ms, now_ms, schema: &stream.schema, max_rows, max_bytes: budget.bytes };
        let cut = match catch_panic(|| pull.plan(&limit)) {
            Ok(cut) => cut,
            Err(error) => {
                let is_lasting = error.kind == Kind::Data;
                let health = if is_lasting { Health::Failed(error, Some(time)) } else { Health::Retrying(error) };
                self.coordinator.set_health(id, health);
                return true;
            }
        };
        if had_error {
            self.coordinator.set_health(id, Health::Healthy);
        }
        if let Some(metrics) = self.metrics.lock().get_mut(id) {
            metrics.backpressure.note(time, budget, &cut);
        }
        let is_withheld = budget.bytes == 0 || cut.is_behind;
        if cut.range.is_some() || !cut.set.is_empty() || !cut.unset.is_empty() {
            batch.pulled.insert(id, cut);
        }
        is_withheld
    }

    fn rate_limit(&self, stream: &StreamDefinition, time: BatchTime) -> Option<u64> {
        Some(rows_allowed(stream.max_rate?, time, self.environment.config.batch_interval))
    }
}
