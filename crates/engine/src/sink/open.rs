//! A sink from its opening until its first error: its connection or its files, and the round that it is in.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{BatchTime, Error, Result};
use tidemill_connectors::sink::{Sink, Staged, is_refusal};

use super::context::SinkServices;
use super::refusals::SinkRefusals;
use super::round::{EarlierResults, ResultCursor, SinkRound, check_size, load_result};
use crate::catalog::rejects_rows;
use crate::cluster::{RemoteStaging, RoundToStage, StagingOutcome};
use crate::errors::dropped;
use crate::events::EngineEvent;
use crate::metadata::LogRecord;

/// After a sink has rejected a row, it looks for more for this much batch time. A write that fails costs more than
/// the search does, since it undoes the open files or the open transaction.
const SEARCH_MS: i64 = 600_000;

/// What a sink has learnt from its errors. It outlasts each opening.
pub(super) struct SinkHistory {
    /// The result that is being written, and after an error the one that has yet to be written.
    pub writing: Option<BatchTime>,
    /// Up to this result, the sink searches for rows that it must refuse.
    pub isolates_bad_rows_through: BatchTime,
    /// Whether its folder was lost since it last published.
    pub has_lost_folder: bool,
}

pub(super) enum RoundOutcome {
    /// The round is written. It has no results if there was nothing to write.
    Finished(SinkRound),
    /// Nothing was delivered, because the sink was altered, or an executor was lost with what it had staged.
    StartOver,
    /// The sink asks for the same write again after this time. It stays open meanwhile.
    Retry(Error, Duration),
}

/// The writing of one result.
struct ResultWrite {
    time: BatchTime,
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
    refusals: SinkRefusals,
    is_searching: bool,
}

/// A round whose result number `position` is to be tried again.
struct InterruptedRound {
    round: SinkRound,
    position: usize,
    write: ResultWrite,
}

pub(super) struct OpenedSink {
    services: Arc<SinkServices>,
    cursor: ResultCursor,
    sink: Box<dyn Sink>,
    name: String,
    rejects: bool,
    /// Its place among a program's outputs, which run in order.
    output_order: Option<usize>,
    remote: Option<RemoteStaging>,
    interrupted: Option<InterruptedRound>,
    /// The last result that it has written, and the last of those that will not be written again.
    pub written: BatchTime,
    pub committed: BatchTime,
}

impl OpenedSink {
    /// Opens the sink where the log says that it is, and finishes a commit that was cut short.
    pub fn open(services: &Arc<SinkServices>, cursor: ResultCursor, history: &mut SinkHistory) -> Result<Self> {
        let state = services.coordinator.lock();
        let catalog = Arc::clone(&state.catalog);
        let stored = state.metadata.sink(cursor.sink).map(|sink| (sink.committed, sink.committable.clone()));
        drop(state);
        let (Some(object), Some(query), Some((committed, committable))) =
            (catalog.get(cursor.sink), catalog.get(cursor.query), stored)
        else {
            return Err(dropped("the sink"));
        };
        let unique_name = services.unique_name(cursor.sink);
        let mut opened = Self {
            services: Arc::clone(services),
            cursor,
            sink: services.open(object, query, false)?,
            name: object.name().to_owned(),
            rejects: rejects_rows(&object.create.options)?,
            output_order: services.program().ordered_sinks.iter().position(|name| name == object.name()),
            remote: services
                .leader
                .clone()
                .map(|leader| RemoteStaging::new(leader, cursor.sink, unique_name, cursor.query)),
            interrupted: None,
            written: committed,
            committed,
        };
        drop(catalog);
        if let Some(committable) = &committable {
            opened.publish(committed, committable, true, history)?;
        }
        opened.prepare()?;
        if opened.output_order.is_some() {
            // The other outputs wait to know where it is, and it may be about to wait for them.
            let mut state = services.coordinator.lock();
            if let Some(control) = state.control_mut(cursor.sink) {
                control.sink.written = Some(committed);
            }
            state.wake_waiters_of(cursor.sink);
        }
        Ok(opened)
    }

    /// Writes and commits the next results, or goes on with a round that was interrupted. `alterations` is how many
    /// statements had changed the sink when it was opened.
    pub fn deliver_round(&mut self, alterations: u64, history: &mut SinkHistory) -> Result<RoundOutcome> {
        if let Some(InterruptedRound { round, position, write }) = self.interrupted.take() {
            return self.write_round(round, position, Some(write), history);
        }
        let is_searching = self.written < history.isolates_bad_rows_through;
        // A program's sink commits batch by batch, and so must what it adds to accumulators. So does a sink that is
        // about to stop at a row, so that the results before that row are delivered.
        let is_programs = self.output_order.is_some() || self.services.program().sinks.contains_key(&self.name);
        let one_at_a_time = is_programs || (is_searching && !self.rejects);
        let state = self.services.coordinator.lock();
        // This is checked under the same lock as the sink's hold, or a round could go out under its old options.
        if state.control(self.cursor.sink).is_some_and(|control| control.sink.alterations != alterations) {
            return Ok(RoundOutcome::StartOver);
        }
        let round = self.cursor.next_round(&state, self.written, one_at_a_time).ok_or_else(|| dropped("the sink"))?;
        drop(state);

        let Some(remote) = &mut self.remote else { return self.write_round(round, 0, None, history) };
        let to_stage = RoundToStage { results: &round.results, schema: &round.schema, flush: round.flush };
        match remote.stage(self.sink.as_ref(), &to_stage, self.written == self.committed && !is_searching)? {
            StagingOutcome::LeftToLeader => self.write_round(round, 0, None, history),
            StagingOutcome::Written(staged) => self.commit(round, staged, history),
            StagingOutcome::Lost => {
                self.written = self.committed;
                self.prepare()?;
                Ok(RoundOutcome::StartOver)
            }
        }
    }

    fn prepare(&mut self) -> Result<()> {
        self.services.wal.check_not_fenced()?;
        self.sink.prepare()
    }

    /// Writes the round's results from number `first` on. `resumed` is the write of that one, if it was begun.
    fn write_round(
        &mut self,
        round: SinkRound,
        first: usize,
        mut resumed: Option<ResultWrite>,
        history: &mut SinkHistory,
    ) -> Result<RoundOutcome> {
        for position in first..round.results.len() {
            let mut write = match resumed.take() {
                Some(write) => write,
                None => self.begin_write(&round, position, history)?,
            };
            history.writing = Some(write.time);
            if let Some((error, wait)) = self.write(&mut write)? {
                self.interrupted = Some(InterruptedRound { round, position, write });
                return Ok(RoundOutcome::Retry(error, wait));
            }
            if self.rejects && write.refusals.has_any {
                history.isolates_bad_rows_through = history.isolates_bad_rows_through.max(write.time + SEARCH_MS);
            }
            history.writing = None;
        }
        let staged = self.sink.stage(round.flush)?;
        self.commit(round, staged, history)
    }

    fn begin_write(&self, round: &SinkRound, position: usize, history: &SinkHistory) -> Result<ResultWrite> {
        let (time, version) = &round.results[position];
        if let Some(output_order) = self.output_order {
            self.services.await_earlier_outputs(output_order, *time)?;
        }
        self.services.wal.check_not_fenced()?;
        check_size(version, self.services.environment.config.pool_bytes())?;
        let (schema, batches) = load_result(version, &round.schema)?;
        let refusals = SinkRefusals::new(&self.services, self.cursor.sink, *time, self.rejects);
        Ok(ResultWrite {
            time: *time,
            schema,
            batches,
            refusals,
            is_searching: *time <= history.isolates_bad_rows_through,
        })
    }

    /// Returns an error and a wait if the sink asks for the same write again.
    fn write(&mut self, write: &mut ResultWrite) -> Result<Option<(Error, Duration)>> {
        loop {
            let written = if write.is_searching {
                self.sink.write_or_refuse(write.time, &write.schema, &write.batches, &mut write.refusals)
            } else {
                self.sink.write(write.time, &write.schema, &write.batches)
            };
            let Err(error) = written else { return Ok(None) };
            let Some(wait) = self.sink.retry_after() else { return Err(error) };
            if !write.is_searching && write.refusals.rejects && is_refusal(&error) {
                write.is_searching = true;
                continue;
            }
            let pinned = self.sink.pinned_options();
            if !pinned.is_empty()
                && let Some(control) = self.services.coordinator.lock().control_mut(self.cursor.sink)
            {
                control.sink.pinned_options = Some((write.time, pinned));
            }
            return Ok(Some((error, wait)));
        }
    }

    /// `staged` is what the sink has finished, which for files that roll may be less than it has written.
    fn commit(&mut self, round: SinkRound, staged: Option<Staged>, history: &mut SinkHistory) -> Result<RoundOutcome> {
        if let Some((last, _)) = round.results.last() {
            self.written = *last;
        }
        if let Some(Staged { through, committable }) = staged {
            self.committed = through;
            if let Some(committable) = committable {
                let sink = self.cursor.sink;
                let counts = self.sink.take_counts();
                let record =
                    LogRecord::Staged { sink, through, committable: committable.clone(), counts: counts.clone() };
                self.services.wal.commit_with_retries(sink, &record)?;
                self.services.program().count(&counts);
                self.publish(through, &committable, false, history)?;
            }
        }
        for (time, _) in &round.results {
            self.services.program().tell(|| Some(EngineEvent::Delivered { sink: self.name.clone(), time: *time }));
        }
        Ok(RoundOutcome::Finished(round))
    }

    fn publish(
        &mut self,
        through: BatchTime,
        committable: &Value,
        is_repeat: bool,
        history: &mut SinkHistory,
    ) -> Result<()> {
        let sink = self.cursor.sink;
        let mut earlier = EarlierResults { coordinator: &self.services.coordinator, cursor: self.cursor };
        self.sink.publish(committable, is_repeat, &mut earlier)?;
        history.has_lost_folder = false;
        if self.sink.publishes_later() {
            self.services.wal.commit_with_retries(sink, &LogRecord::Published { sink, through })?;
        }
        self.sink.release(committable)
    }
}
