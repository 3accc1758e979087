//! Cuts batches: decides each one's input, and logs that before any query sees it.
//!
//! Planning moves the sources on, so a batch that is planned is kept until the log has taken it.
//! Batch times only ever increase, whatever the wall clock does.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tidemill_common::units::{round_down, round_up};
use tidemill_common::{Kind, Result};
use tidemill_connectors::source::{OffsetRange, ReadLimit, rows_allowed};
use tidemill_storage::Chunk;

use crate::backpressure::Budget;
use crate::catalog::{Catalog, Stream};
use crate::core::{Core, Health};
use crate::ledger::{BatchRecord, Record, Take};
use crate::shared::{Shared, guarded};
use crate::{Clock, Id};

/// A stretch with nothing to do is skipped if it is longer than this.
const SKIPPED_MS: i64 = 600_000;
/// How many missed batches share one write to the log.
const GROUP: usize = 1024;
/// A batch that is cut later than this, and than one interval, is being made up.
const LATE_MS: i64 = 1000;
/// An engine whose clock is further behind than this is not ready.
pub(crate) const READY_LAG_MS: i64 = 10_000;
const RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pulls {
    Yes,
    /// The batch takes only rows that were pushed.
    No,
}

#[derive(Default)]
pub(crate) struct Cutter {
    unlogged: Vec<BatchRecord>,
}

impl Cutter {
    pub fn unlogged(&self) -> usize {
        self.unlogged.len()
    }

    /// The time of the last planned batch that has pulled input and is not logged yet.
    pub fn last_input(&self) -> Option<i64> {
        let has_input = |batch: &&BatchRecord| batch.is_final || batch.cuts.values().any(|cut| cut.range.is_some());
        self.unlogged.iter().rfind(has_input).map(|batch| batch.time)
    }

    /// Makes the last planned batch the end of the input, unless it leaves pushed rows waiting.
    pub fn end_input(&mut self, core: &Core) -> bool {
        let Some(batch) = self.unlogged.last_mut() else { return false };
        let mut read = core.ledger.streams.iter().filter(|(id, _)| !core.catalog.readers(**id).is_empty());
        batch.is_final = read.all(|(id, stream)| {
            let waiting: usize = stream.waiting.iter().map(|content| Chunk::total_rows(&content.rows)).sum();
            waiting as u64 <= batch.takes.get(id).map_or(0, |take| take.rows)
        });
        batch.is_final
    }

    pub fn next_time(&self, shared: &Shared) -> i64 {
        let last = self.unlogged.last().map_or_else(|| shared.core.lock().ledger.time, |batch| batch.time);
        round_up(last + 1, shared.config().batch_interval)
    }

    /// How many of a stream's pushed rows the batch at `time` may take, if any wait for it. A batch that is
    /// being made up takes only those that were there at its time.
    fn waiting_rows(&self, shared: &Shared, core: &Core, id: Id, time: i64) -> Option<u64> {
        let stream = core.ledger.streams.get(&id).filter(|stream| !stream.waiting.is_empty())?;
        let fitting = stream.rows_within(shared.config().pushed_bytes());
        if shared.now().is_none_or(|now| now - time <= shared.config().batch_interval.max(LATE_MS)) {
            return Some(fitting);
        }
        stream.arrived_by(time).next()?;
        let arrived: usize = stream.arrived_by(time).map(|content| Chunk::total_rows(&content.rows)).sum();
        let planned = self.unlogged.iter().filter_map(|batch| batch.takes.get(&id)).map(|take| take.rows);
        let planned = planned.reduce(u64::saturating_add);
        if planned.is_some_and(|planned| planned >= arrived as u64) {
            return None;
        }
        Some(fitting.min(arrived as u64 - planned.unwrap_or(0)))
    }

    /// Plans the batch at `time`. A stream that no query reads keeps its input.
    pub fn plan(&mut self, shared: &Shared, time: i64, pulls: Pulls) {
        let (catalog, now, interval) = (shared.catalog(), shared.now(), shared.config().batch_interval);
        // Where no real time passes, no stream falls silent.
        let is_backfill = matches!(shared.config().clock, Clock::Backfill { .. });
        let mut batch = BatchRecord { time, ..BatchRecord::default() };
        for (id, stream) in catalog.streams().filter(|(id, _)| !catalog.readers(*id).is_empty()) {
            let max_rows =
                stream.max_rate.map(|rate| rows_allowed(rate, tidemill_common::BatchTime::from_ms(time), interval));
            let may_idle = stream.event_time.is_some_and(|event_time| event_time.idle_after().is_some());
            let core = shared.core.lock();
            let Some(pull) = stream.pull() else {
                let rows =
                    self.waiting_rows(shared, &core, id, time).map(|rows| rows.min(max_rows.unwrap_or(u64::MAX)));
                batch.withheld.extend((may_idle && (rows == Some(0) || is_backfill)).then_some(id));
                batch.takes.extend(rows.map(|rows| (id, Take { rows })));
                continue;
            };
            let is_live = now.is_some_and(|now| now - time < interval);
            let most = shared.config().batch_bytes();
            let budget = if is_live { Budget::for_readers(&core, id, most) } else { Budget::full(most) };
            let max_bytes = budget.bytes;
            let was_sound = core.health(id).error().is_none();
            drop(core);
            if pulls == Pulls::No {
                continue;
            }
            shared.delegate(id, stream, pull.as_ref());
            let cut = guarded(|| {
                pull.plan(&ReadLimit {
                    time: tidemill_common::BatchTime::from_ms(time),
                    interval_ms: interval,
                    now_ms: now,
                    schema: &stream.schema,
                    max_rows,
                    max_bytes,
                })
            });
            if let Ok(cut) = &cut
                && let Some(live) = shared.core.lock().live.get_mut(&id)
            {
                live.backpressure.note(time, budget, cut);
            }
            let is_behind = cut.as_ref().map_or(true, |cut| cut.is_behind);
            batch.withheld.extend((may_idle && (max_bytes == 0 || is_behind || is_backfill)).then_some(id));
            match &cut {
                Err(error) if error.kind == Kind::Data => shared.set_health(id, Health::Failed(error.clone(), time)),
                Err(error) => shared.set_health(id, Health::Retrying(error.clone())),
                Ok(_) if !was_sound => shared.set_health(id, Health::Sound),
                Ok(_) => {}
            }
            let moves = |cut: &OffsetRange| cut.range.is_some() || !cut.set.is_empty() || !cut.unset.is_empty();
            batch.cuts.extend(cut.ok().filter(moves).map(|cut| (id, cut)));
        }
        let mut core = shared.core.lock();
        for (id, sink) in &core.ledger.sinks {
            if !sink.rejected.waiting.is_empty() && !catalog.readers(*id).is_empty() {
                batch.takes.insert(*id, Take { rows: u64::MAX });
            }
        }
        if let unreported @ [_, ..] = &std::mem::take(&mut core.unreported)[..] {
            batch.figures = core.batch_rows(unreported).unwrap_or_default();
        }
        self.unlogged.push(batch);
    }

    pub fn log(&mut self, shared: &Shared) -> Result<()> {
        if !self.unlogged.is_empty() {
            shared.commit(self.unlogged.iter().cloned().map(Record::Batch).collect(), None)?;
            self.unlogged.clear();
        }
        Ok(())
    }

    /// Cuts some of the batches that are due by `now`, oldest first.
    fn advance(&mut self, shared: &Shared, now: i64) -> Result<()> {
        self.log(shared)?;
        let next = self.next_time(shared);
        if let Some(resumes) = end_of_gap(shared, next, now) {
            self.plan(shared, resumes, Pulls::Yes);
            self.unlogged.iter_mut().for_each(|batch| batch.after_gap = true);
        }
        while self.unlogged.len() < GROUP && self.next_time(shared) <= now {
            self.plan(shared, self.next_time(shared), Pulls::Yes);
            // Whether a gap starts is judged between groups, so far behind they are kept short.
            if now - next > SKIPPED_MS
                && self
                    .unlogged
                    .last()
                    .is_some_and(|batch| quiet_after(shared, batch.time).is_some_and(|quiet| batch.time >= quiet))
            {
                break;
            }
        }
        if let Some(last) = self.unlogged.last().filter(|_| now - next > READY_LAG_MS) {
            shared.core.lock().made_up = last.time;
        }
        self.log(shared)
    }
}

/// Whether time alone can close the query's event-time windows.
fn idles(catalog: &Catalog, id: Id) -> bool {
    let queries = catalog.upstream(id).into_iter().chain([id]).filter_map(|id| catalog.get(id));
    queries
        .flat_map(|query| query.inputs())
        .any(|input| catalog.get(input).and_then(|input| input.stream()?.event_time?.idle_after()).is_some())
}

/// For each query, for how long after its last input its results can still change.
fn lingering(catalog: &Catalog, id: Id, interval: i64, known: &mut BTreeMap<Id, i64>) -> i64 {
    if let (None, Some(query)) = (known.get(&id), catalog.query(id)) {
        let streams = query.flow.inputs().filter_map(|input| catalog.get(input.id)?.stream()?.event_time);
        let idling = streams.filter_map(|time| Some(time.idle_timeout.max(time.ignore_idle_after)? + time.delay)).max();
        let ttl = query.table().and_then(|table| table.ttl).map_or(0, |ttl| ttl + interval);
        let own = query.flow.reaches(interval, 0, 0)[query.flow.root()] + query.flow.result().period.ms(interval);
        let own = own + ttl + idling.unwrap_or(0) + if idles(catalog, id) { query.flow.event_span() } else { 0 };
        let upstream = query.upstream().map(|input| lingering(catalog, input, interval, known)).max();
        known.insert(id, own + upstream.unwrap_or(0));
    }
    known.get(&id).copied().unwrap_or(0)
}

/// The time after which nothing is left to expire, unless rows are waiting for the batch at `time`.
fn quiet_after(shared: &Shared, time: i64) -> Option<i64> {
    let (core, mut known) = (shared.core.lock(), BTreeMap::new());
    let longest = core
        .catalog
        .queries()
        .map(|(id, _)| lingering(&core.catalog, id, shared.config().batch_interval, &mut known))
        .max();
    (!core.has_rows_waiting_since(time))
        .then_some(core.ledger.last_input.max(core.ledger.edited) + longest.unwrap_or(0))
}

/// If the batches from `next` on can be skipped, the first one that cannot.
fn end_of_gap(shared: &Shared, next: i64, now: i64) -> Option<i64> {
    if now - next <= SKIPPED_MS || next <= quiet_after(shared, next)? {
        return None;
    }
    let (catalog, interval) = (shared.catalog(), shared.config().batch_interval);
    let mut resumes = round_down(now, interval);
    let read = catalog.streams().filter(|(id, _)| !catalog.readers(*id).is_empty());
    for pull in read.filter_map(|(_, stream): (Id, &Stream)| stream.pull()) {
        let arrival = pull.next_arrival_ms(now).unwrap_or(None);
        resumes = resumes.min(arrival.map_or(i64::MAX, |arrival| round_up(arrival, interval)));
    }
    let core = shared.core.lock();
    let pushed = core.ledger.streams.iter().filter(|(id, _)| !catalog.readers(**id).is_empty());
    for first in pushed.filter_map(|(_, stream)| stream.waiting.front()) {
        resumes = resumes.min(round_up(first.arrived, interval));
    }
    (resumes - next > SKIPPED_MS).then_some(resumes)
}

impl Shared {
    /// The wall clock's thread.
    pub(crate) fn follow_clock(self: Arc<Self>) {
        let mut is_failing = false;
        while let Some(now) = self.now().filter(|_| !self.halt.is_cancelled()) {
            let mut cutter = self.clock.lock();
            if self.core.lock().stopping {
                return;
            }
            let advanced = cutter.advance(&self, now);
            let next = cutter.next_time(&self);
            parking_lot::MutexGuard::unlock_fair(cutter);
            if let (Err(error), false) = (&advanced, is_failing) {
                tracing::warn!("batches wait until they can be logged: {error}");
            }
            if is_failing || advanced.is_err() {
                self.update(|core| core.clock = advanced.clone().err().map_or(Health::Sound, Health::Retrying));
            }
            is_failing = advanced.is_err();
            // The wait is bounded, as the wall clock can be set while we sleep.
            let wait = Duration::from_millis((next - self.now().unwrap_or(now)).clamp(0, 1000) as u64);
            self.clock_signal.wait(Some(if is_failing { RETRY } else { wait }));
        }
    }
}
