//! A sink's task. Each turn delivers one round. After an error the sink is opened again, and starts from what the
//! log says. It retries for as long as it exists.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tidemill_common::{BatchTime, Error, Kind, Result};
use tidemill_connectors::sink::is_refusal;
use tidemill_formats::write::printable;

use super::context::SinkServices;
use super::open::{OpenedSink, RoundOutcome, SinkHistory};
use super::round::{ResultCursor, SinkRound};
use crate::coordinator::{CoordinatorState, Health};
use crate::errors::catch_panic;
use crate::id::Id;
use crate::program::is_programs_connector;
use crate::scheduler::{Backoff, NextTurn, PooledTask};

pub(crate) struct SinkTask {
    services: Arc<SinkServices>,
    cursor: ResultCursor,
    opened: Option<OpenedSink>,
    history: SinkHistory,
    backoff: Backoff,
    retry_at: Option<Instant>,
    /// How many statements had changed the sink when it was opened.
    alterations: u64,
    /// The result that it must get past before it counts as healthy again.
    recovers_at: Option<BatchTime>,
    /// The rows up to this result are in its metrics, even if they are written again.
    counted_through: BatchTime,
}

impl PooledTask for SinkTask {
    fn take_turn(&mut self) -> NextTurn {
        let alterations = self.alterations_in(&self.services.coordinator.lock());
        let Some(alterations) = alterations else {
            self.close();
            return NextTurn::Never;
        };
        if alterations != self.alterations {
            self.alterations = alterations;
            self.close();
            self.retry_at = None;
            self.recovers_at = None;
            self.backoff = Backoff::default();
        }
        if let Some(retry_at) = self.retry_at
            && Instant::now() < retry_at
        {
            return NextTurn::At(retry_at);
        }
        self.retry_at = None;
        match catch_panic(|| self.deliver_round()) {
            Ok(next) => next,
            Err(error) => {
                self.recover(error);
                NextTurn::Soon
            }
        }
    }
}

impl SinkTask {
    pub fn new(services: Arc<SinkServices>, sink: Id, query: Id) -> Self {
        Self {
            services,
            cursor: ResultCursor { sink, query },
            opened: None,
            history: SinkHistory {
                writing: None,
                isolates_bad_rows_through: BatchTime::BEFORE_ALL,
                has_lost_folder: false,
            },
            backoff: Backoff::default(),
            retry_at: None,
            alterations: 0,
            recovers_at: None,
            counted_through: BatchTime::BEFORE_ALL,
        }
    }

    /// How many statements have changed the sink. `None` if it is dropped, or the engine has halted.
    fn alterations_in(&self, state: &CoordinatorState) -> Option<u64> {
        if state.catalog.get(self.cursor.sink).is_none() || self.services.coordinator.halted.is_cancelled() {
            return None;
        }
        Some(state.control(self.cursor.sink)?.sink.alterations)
    }

    /// A connector that panics as it closes must not take the pool's thread with it.
    fn close(&mut self) {
        let closed = catch_panic(|| {
            drop(self.opened.take());
            Ok(())
        });
        if let Err(error) = closed {
            tracing::warn!("cannot close a sink: {error}");
        }
    }

    /// After an error or a panic the sink is closed, since it is out of `opened` meanwhile.
    fn deliver_round(&mut self) -> Result<NextTurn> {
        let Some(mut opened) = self.opened.take() else {
            self.history.writing = None;
            self.opened = Some(OpenedSink::open(&self.services, self.cursor, &mut self.history)?);
            return Ok(NextTurn::Soon);
        };
        let next = match opened.deliver_round(self.alterations, &mut self.history)? {
            RoundOutcome::Finished(round) => {
                self.report_progress(&round, opened.written, opened.committed);
                if round.results.is_empty() { NextTurn::WhenWoken } else { NextTurn::Soon }
            }
            RoundOutcome::StartOver => NextTurn::Soon,
            RoundOutcome::Retry(error, wait) => {
                self.fail(error, wait);
                NextTurn::Soon
            }
        };
        self.opened = Some(opened);
        Ok(next)
    }

    /// Gets ready to open the sink again after `error`. Two errors have a remedy that is tried first, in silence.
    fn recover(&mut self, error: Error) {
        let mut state = self.services.coordinator.lock();
        if self.alterations_in(&state).is_none() {
            return;
        }
        if let Some(control) = state.control_mut(self.cursor.sink) {
            control.sink.written = None;
        }
        let sink = state.catalog.get(self.cursor.sink);
        let is_programs = sink.is_some_and(|sink| is_programs_connector(&sink.create.options));
        let latest_result = state.progress().position(self.cursor.query);
        drop(state);

        if !is_programs && error.kind == Kind::NotFound && !self.history.has_lost_folder {
            self.history.has_lost_folder = true;
            tracing::warn!("{}; writing their rows again", printable(&error.message));
            return;
        }
        let was_searching = self.history.writing.is_some_and(|time| time <= self.history.isolates_bad_rows_through);
        if !is_programs && is_refusal(&error) && !was_searching {
            // A transaction can also be refused at its commit, when no result is being written.
            let through = self.history.writing.unwrap_or(latest_result);
            let is_first_search = self.history.isolates_bad_rows_through < through && self.recovers_at.is_none();
            self.history.isolates_bad_rows_through = through;
            if is_first_search {
                return;
            }
        }
        let wait = self.backoff.next_wait();
        self.fail(error, wait);
    }

    /// Shows `error`, and has the next attempt wait.
    fn fail(&mut self, error: Error, wait: Duration) {
        self.recovers_at = self.history.writing.or(self.recovers_at);
        self.retry_at = Some(Instant::now() + wait);
        let coordinator = &self.services.coordinator;
        let mut state = coordinator.lock();
        if let Some(control) = state.control_mut(self.cursor.sink) {
            control.sink.failed_at = self.history.writing;
        }
        // An error from before a statement changed the sink says nothing about it now.
        if self.alterations_in(&state) == Some(self.alterations) {
            coordinator.set_health_in(&mut state, self.cursor.sink, Health::Retrying(Error { place: None, ..error }));
        }
    }

    fn report_progress(&mut self, round: &SinkRound, written: BatchTime, committed: BatchTime) {
        let id = self.cursor.sink;
        // Writing again what came before a failed result is no recovery.
        let is_recovered = self.recovers_at.is_none_or(|time| written >= time);
        if is_recovered {
            self.recovers_at = None;
            self.backoff = Backoff::default();
        }
        let new_results = round.results.iter().filter(|(time, _)| *time > self.counted_through);
        let new_rows: u64 = new_results.map(|(_, version)| version.count as u64).sum();
        self.counted_through = self.counted_through.max(written);

        let mut state = self.services.coordinator.lock();
        state.metadata.mark_delivered(id, committed);
        if let Some(control) = state.control_mut(id) {
            control.sink.written = Some(written);
            if round.flush {
                control.wants_flush = false;
            }
            if is_recovered && control.sink.failed_at <= Some(written) {
                control.sink.failed_at = None;
            }
        }
        if is_recovered {
            state.replace_health(id, Health::Healthy);
        }
        if let Some(metrics) = self.services.metrics.lock().get_mut(id) {
            metrics.meter.output_rows += new_rows;
        }
        state.announce_progress(id);
    }
}
