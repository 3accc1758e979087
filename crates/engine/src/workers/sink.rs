//! A sink's loop: write the query's new results, log what was staged, publish it. After any error
//! the sink is opened again and starts from what the log says.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{BatchTime, Error, Kind, Options, Result};
use tidemill_connectors::sink::{
    self, FolderNames, ResultHistory, ResultVisitor, Sink, SinkContext, Staged, is_refusal,
};
use tidemill_storage::Chunk;

use super::refusals::SinkRefusals;
use super::{Backoff, Signal};
use crate::Id;
use crate::catalog::{Object, rejects_rows};
use crate::cluster::{Courier, Sent};
use crate::core::{Core, Health};
use crate::ledger::{Record, Version};
use crate::program::{Happening, is_own};
use crate::shared::{Environment, Shared, guarded, stopped};

/// A sink that is behind shares one log record among up to this many results and bytes.
const ROUND_RESULTS: usize = 256;
const ROUND_BYTES: usize = 32 << 20;
/// After a sink has rejected a row, it looks for more for this much batch time. A write that fails
/// costs more than the search does, since it undoes the open files or the open transaction.
const SEARCH_MS: i64 = 600_000;

/// The results to write next.
pub(crate) struct Round {
    pub results: Vec<(i64, Version)>,
    pub schema: SchemaRef,
    pub flush: bool,
}

impl Environment {
    pub fn open_sink(
        &self,
        (options, folder_names): (&Options, FolderNames),
        (id, query): (&str, &str),
        schema: &SchemaRef,
        is_new: bool,
    ) -> Result<Box<dyn Sink>> {
        let (disk, access, tenure) = (&self.config.disk, &self.access, self.tenure);
        sink::open(options, &SinkContext { query, schema, id, disk, access, epoch: tenure, is_new, folder_names })
    }
}

impl Shared {
    pub(crate) fn open_sink(&self, sink: &Object, query: &Object, is_new: bool) -> Result<Box<dyn Sink>> {
        if is_own(&sink.create.options) {
            return self.program().sink(sink.name());
        }
        let schema = query.schema().ok_or_else(stopped)?;
        let settings = (&sink.create.options, sink.stored.folder_names);
        self.environment.open_sink(settings, (&self.sink_id(sink.id), query.name()), schema, is_new)
    }

    pub(crate) fn sink_id(&self, id: Id) -> String {
        format!("{:016x}-{id}", self.core.lock().ledger.folder_id)
    }

    /// Has the sinks finish their open files, and waits for those that can.
    pub(crate) fn flush_sinks(&self, sinks: &[Id]) -> Result<()> {
        self.update(|core| {
            for (_, live) in core.live.iter_mut().filter(|(id, _)| sinks.contains(id)) {
                live.wants_saving = true;
                live.signal.raise();
            }
        });
        let is_flushed = |core: &Core, id: &Id| {
            core.live.get(id).is_none_or(|live| !live.wants_saving || live.health.error().is_some())
        };
        self.wait_until(|core| sinks.iter().all(|id| is_flushed(core, id)))
    }
}

/// A result's columns and rows. One from before the query was replaced keeps the columns that it had.
fn load(version: &Version, current: &SchemaRef) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let batches: Vec<RecordBatch> = version.rows()?.iter().map(Chunk::load).collect::<Result<_, _>>()?;
    Ok((batches.first().map_or_else(|| Arc::clone(current), RecordBatch::schema), batches))
}

/// Why a sink was closed with no error.
enum Closing {
    /// It is dropped, or the engine halts.
    Ended,
    /// A statement has changed it, so it is opened again.
    Altered,
}

/// What a sink's thread remembers from one opening of the sink to the next.
struct SinkTask<'a> {
    shared: &'a Shared,
    id: Id,
    query: Id,
    signal: &'a Signal,
    backoff: Backoff,
    /// How many statements had changed the sink when it was opened.
    alterations: u64,
    /// The result that is being written, and after an error the one that has yet to be written.
    writing: Option<i64>,
    failed_at: Option<i64>,
    /// Up to this result, the sink searches for rows that it must refuse.
    searches_through: i64,
    /// Whether its folder was lost since it last published.
    has_lost_folder: bool,
    /// The rows up to this result are in its metrics, even if they are written again.
    counted_through: i64,
}

pub(super) fn follow(shared: &Shared, id: Id, query: Id, signal: &Signal) {
    let mut task = SinkTask {
        shared,
        id,
        query,
        signal,
        backoff: Backoff::default(),
        alterations: 0,
        writing: None,
        failed_at: None,
        searches_through: i64::MIN,
        has_lost_folder: false,
        counted_through: i64::MIN,
    };
    loop {
        let closing = match guarded(|| task.deliver()) {
            Ok(closing) => Some(closing),
            Err(_) if shared.halt.is_cancelled() => return,
            Err(error) => task.recover(error),
        };
        if matches!(closing, Some(Closing::Ended)) {
            return;
        }
    }
}

impl SinkTask<'_> {
    /// Why the sink must be closed, if it must.
    fn closing(&self, core: &Core) -> Option<Closing> {
        match core.live.get(&self.id) {
            _ if core.catalog.get(self.id).is_none() || self.shared.halt.is_cancelled() => Some(Closing::Ended),
            Some(live) if live.alterations != self.alterations => Some(Closing::Altered),
            _ => None,
        }
    }

    /// Shows `error`, and waits unless the sink must be closed first.
    fn fail(&mut self, error: Error, wait: Duration) -> Option<Closing> {
        self.failed_at = self.writing.or(self.failed_at);
        let closing = self.shared.update(|core| {
            core.live.entry(self.id).and_modify(|live| live.failed_at = self.writing);
            self.closing(core)
        });
        if closing.is_some() {
            return closing;
        }
        self.shared.set_health(self.id, Health::Retrying(Error { place: None, ..error }));
        self.shared.wait_for(Some(wait), |core| self.closing(core)).unwrap_or(Some(Closing::Ended))
    }

    /// Gets ready to open the sink again after `error`.
    fn recover(&mut self, error: Error) -> Option<Closing> {
        let is_programs = self.shared.catalog().get(self.id).is_some_and(|sink| is_own(&sink.create.options));
        self.shared.update(|core| core.live.get_mut(&self.id).map(|live| live.reached = None));
        if error.kind == Kind::NotFound && !std::mem::replace(&mut self.has_lost_folder, true) && !is_programs {
            tracing::warn!("{}; writing their rows again", tidemill_formats::write::printable(&error.message));
            return None;
        }
        // A transaction can also be refused at its commit, when no result is being written.
        let latest = || self.shared.core.lock().progress(self.query);
        if is_refusal(&error) && !is_programs && self.writing.is_none_or(|time| time > self.searches_through) {
            let through = self.writing.unwrap_or_else(latest);
            if std::mem::replace(&mut self.searches_through, through) < through && self.failed_at.is_none() {
                return None;
            }
        }
        let wait = self.backoff.next();
        self.fail(error, wait)
    }

    fn deliver(&mut self) -> Result<Closing> {
        let (shared, id) = (self.shared, self.id);
        self.writing = None;
        let (catalog, ledger) = shared.update(|core| {
            let alterations = core.live.get(&id).map_or(0, |live| live.alterations);
            if std::mem::replace(&mut self.alterations, alterations) != alterations {
                self.failed_at = None;
                self.backoff = Backoff::default();
            }
            (Arc::clone(&core.catalog), core.ledger.sinks.get(&id).map(|sink| (sink.committed, sink.ticket.clone())))
        });
        let (Some(object), Some(source), Some((mut committed, ticket))) =
            (catalog.get(id), catalog.get(self.query), ledger)
        else {
            return Ok(Closing::Ended);
        };
        let mut sink = shared.open_sink(object, source, false)?;
        let name = object.name().to_owned();
        let rejects = rejects_rows(&object.create.options)?;
        let turn = shared.program().turns.iter().position(|other| *other == name);
        drop(catalog);
        if let Some(ticket) = &ticket {
            self.publish(sink.as_mut(), committed, ticket, true)?;
        }
        shared.check_tenure()?;
        sink.prepare()?;
        let mut written = committed;
        let mut courier = Courier::new(shared, id, self.query);
        if turn.is_some() {
            // The others wait to know where it is, and it may be about to wait for them.
            shared.update(|core| core.live.get_mut(&id).map(|live| live.reached = Some(written)));
        }
        loop {
            // A program's sink commits batch by batch, and so must what it gave to accumulators. So does a
            // sink that is about to stop at a row, so that the results before that are delivered.
            let is_searching = written < self.searches_through;
            let goes_singly =
                turn.is_some() || shared.program().sinks.contains_key(&name) || (is_searching && !rejects);
            let core = shared.core.lock();
            if let Some(closing) = self.closing(&core) {
                return Ok(closing);
            }
            let most = if goes_singly { 1 } else { ROUND_RESULTS };
            let Some(round) = next_round(&core, id, self.query, written, most) else { return Ok(Closing::Ended) };
            drop(core);
            let staged = match courier.send(sink.as_ref(), &round, written == committed && !is_searching)? {
                Sent::Written(staged) => staged,
                Sent::Lost => {
                    written = committed;
                    shared.check_tenure().and_then(|()| sink.prepare())?;
                    continue;
                }
                Sent::Not => {
                    for (time, version) in &round.results {
                        turn.map(|turn| shared.await_turn(id, turn, *time)).transpose()?;
                        shared.check_tenure()?;
                        let (schema, batches) = load(version, &round.schema)?;
                        if let Some(closing) = self.write(sink.as_mut(), rejects, *time, &schema, &batches)? {
                            return Ok(closing);
                        }
                    }
                    sink.stage(round.flush)?
                }
            };
            written = round.results.last().map_or(written, |(time, _)| *time);
            committed = staged.as_ref().map_or(committed, |staged| staged.through.ms());
            if let Some(Staged { through, committable: Some(ticket) }) = &staged {
                let counts = sink.take_counts();
                let record =
                    Record::Staged { sink: id, through: through.ms(), ticket: ticket.clone(), counts: counts.clone() };
                shared.insist(id, &record)?;
                shared.program().count(&counts);
                self.publish(sink.as_mut(), through.ms(), ticket, false)?;
            }
            for (time, _) in &round.results {
                shared.program().tell(|| Some(Happening::Delivered { sink: name.clone(), time: *time }));
            }
            self.finish(&round, written, committed);
            if round.results.is_empty() {
                self.signal.wait(None);
            }
        }
    }

    /// Writes one result, and goes on trying for as long as the sink asks for that.
    fn write(
        &mut self,
        sink: &mut dyn Sink,
        rejects: bool,
        time: i64,
        schema: &SchemaRef,
        batches: &[RecordBatch],
    ) -> Result<Option<Closing>> {
        self.writing = Some(time);
        let mut refusals = SinkRefusals::new(self.shared, self.id, time, rejects);
        let mut is_searching = time <= self.searches_through;
        loop {
            let written = if is_searching {
                sink.write_or_refuse(BatchTime::from_ms(time), schema, batches, &mut refusals)
            } else {
                sink.write(BatchTime::from_ms(time), schema, batches)
            };
            let Err(error) = written else { break };
            let Some(wait) = sink.retry_after() else { return Err(error) };
            if !is_searching && refusals.rejects && is_refusal(&error) {
                is_searching = true;
                continue;
            }
            let pinned = sink.pinned_options();
            if !pinned.is_empty() {
                self.shared.update(|core| core.live.get_mut(&self.id).map(|live| live.pinned = Some((time, pinned))));
            }
            if let Some(closing) = self.fail(error, wait) {
                return Ok(Some(closing));
            }
        }
        if rejects && refusals.has_any {
            self.searches_through = self.searches_through.max(time.saturating_add(SEARCH_MS));
        }
        self.writing = None;
        Ok(None)
    }

    fn publish(&mut self, sink: &mut dyn Sink, through: i64, ticket: &Value, is_repeat: bool) -> Result<()> {
        sink.publish(ticket, is_repeat, self)?;
        self.has_lost_folder = false;
        if sink.publishes_later() {
            self.shared.insist(self.id, &Record::Published { sink: self.id, through })?;
        }
        sink.release(ticket)
    }

    /// Tells everyone how far the sink has got with `round`.
    fn finish(&mut self, round: &Round, written: i64, committed: i64) {
        // Writing again what came before a failed result is no recovery.
        if self.failed_at.is_none_or(|failed_at| written >= failed_at) {
            self.failed_at = None;
            self.backoff = Backoff::default();
        }
        let new = round.results.iter().filter(|(time, _)| *time > self.counted_through);
        let rows: u64 = new.map(|(_, version)| version.count as u64).sum();
        self.counted_through = self.counted_through.max(written);
        self.shared.update(|core| {
            if let Some((ledger, live)) = core.ledger.sinks.get_mut(&self.id).zip(core.live.get_mut(&self.id)) {
                ledger.publish(committed);
                live.reached = Some(written);
                if self.failed_at.is_none() {
                    live.health = Health::Sound;
                    live.failed_at.take_if(|failed_at| written >= *failed_at);
                }
                live.wants_saving &= !round.flush;
                live.meter.rows[1] += rows;
            }
            core.moved(self.id);
        });
    }
}

impl ResultHistory for SinkTask<'_> {
    fn visit(&mut self, times: RangeInclusive<BatchTime>, visitor: &mut ResultVisitor<'_>) -> Result<()> {
        let times = times.start().ms()..=times.end().ms();
        // After a restart, the query may have yet to make them again.
        self.shared.wait_until(|core| core.has_finished(self.query, *times.end()))?;
        let core = self.shared.core.lock();
        let schema = core.catalog.get(self.query).and_then(|query| query.schema()).cloned();
        let (schema, ledger) = schema.zip(core.ledger.queries.get(&self.query)).ok_or_else(stopped)?;
        if ledger.done < *times.end() {
            return Err(Kind::Unavailable.error("files were lost, and their query has stopped before their rows"));
        }
        let times = ledger.times.between(times.start() - 1, *times.end());
        let results: Vec<(i64, Version)> = times.map(|time| (time, result(&core, self.id, self.query, time))).collect();
        drop(core);
        for (time, version) in results {
            let (schema, batches) = load(&version, &schema)?;
            visitor(BatchTime::from_ms(time), &schema, &batches)?;
        }
        Ok(())
    }
}

/// The query's result at `time`, which is empty if the sink is to skip it.
fn result(core: &Core, id: Id, query: Id, time: i64) -> Version {
    let is_skipped = core.ledger.sinks.get(&id).is_some_and(|sink| sink.skipped.contains(&time));
    match core.ledger.queries.get(&query) {
        Some(query) if !is_skipped => query.feed.version(time),
        _ => Version::default(),
    }
}

fn next_round(core: &Core, id: Id, query: Id, written: i64, most: usize) -> Option<Round> {
    let ledger = core.ledger.queries.get(&query)?;
    let live = core.live.get(&id)?;
    let last = if core.is_paused(id) { written } else { live.held_after.unwrap_or(i64::MAX).max(written) };
    let mut times = ledger.times.between(written, last).peekable();
    let mut results = Vec::new();
    let mut bytes = 0;
    while let Some(time) = times.next_if(|_| results.len() < most && bytes <= ROUND_BYTES) {
        let version = result(core, id, query, time);
        bytes += version.bytes();
        results.push((time, version));
    }
    let schema = Arc::clone(core.catalog.get(query)?.schema()?);
    Some(Round { results, schema, flush: live.wants_saving && times.peek().is_none() })
}
