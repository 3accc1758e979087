//! `tidemill run`: cuts batches as fast as the queries take them, until the sources' present input is
//! used up and every query has been due on the last of it.

use std::time::Duration;

use tidemill_common::units::{round_down, round_up};
use tidemill_common::{Error, Result};

use crate::catalog::Query;
use crate::core::{Core, Health};
use crate::ledger::Record;
use crate::workers::{Cutter, Pulls};
use crate::{CancellationToken, Clock, Engine};

/// How many batches the clock logs at a time, ahead of the slowest query.
const LEAD: usize = 64;
const REPORT_EVERY: Duration = Duration::from_millis(100);

/// In bytes of input.
#[derive(Clone, Copy, Debug)]
pub struct Progress {
    pub done: u64,
    pub total: u64,
}

fn first_error(core: &Core) -> Option<Error> {
    core.catalog
        .all()
        .find_map(|object| Some(core.health(object.id).error()?.clone().context(core.catalog.owner(object.id)?)))
}

/// Whether the query has not been due since `input` before the batch at `next`.
fn is_owed(query: &Query, input: i64, next: i64, interval: i64) -> bool {
    next <= round_up(input, query.flow.result().period.ms(interval))
}

impl Engine {
    /// Fails with the first query, source or sink that does. After `stop`, no more batches are cut.
    pub fn backfill(&self, stop: &CancellationToken, mut report: impl FnMut(Progress)) -> Result<()> {
        let shared = &self.shared;
        let (start, total) = (self.time(), self.remaining()?);
        let mut owes_end = self.owes_end(total);
        let holds_input =
            shared.catalog().streams().any(|(_, stream)| stream.pull().is_some_and(|pull| pull.holds_input()));
        loop {
            let behind = self.time();
            let mut cutter = shared.clock.lock();
            while cutter.unlogged() < LEAD && !stop.is_cancelled() && (owes_end || self.wants_batch(&cutter, start)?) {
                let time = cutter.next_time(shared);
                cutter.plan(shared, time, Pulls::Yes);
                if owes_end && self.remaining()? == 0 {
                    owes_end = !cutter.end_input(&shared.core.lock());
                }
                // How many pushed rows are left is known only once the batch is applied.
                if holds_input || shared.core.lock().has_waiting_rows() {
                    break;
                }
            }
            let planned = cutter.unlogged();
            cutter.log(shared)?;
            drop(cutter);
            let outcome = |core: &Core| first_error(core).map(Err).or(core.is_settled(behind).then_some(Ok(())));
            loop {
                let waited = shared.wait_for(Some(REPORT_EVERY), outcome)?.transpose()?;
                let backlog: u64 = shared.update(|core| core.catalog.streams().map(|(id, _)| core.backlog(id)).sum());
                report(Progress { done: total.saturating_sub(self.remaining()? + backlog), total });
                if waited.is_some() {
                    break;
                }
            }
            // A sink may have rejected rows meanwhile, which take one more batch to reach their readers.
            if planned == 0 && (stop.is_cancelled() || !shared.core.lock().has_waiting_rows()) {
                return Ok(());
            }
        }
    }

    /// Jumps to `start`, after the batches that windows still owe for input from before.
    pub(crate) fn move_clock_to(&self, start: i64) -> Result<()> {
        let (shared, mut cutter) = (&self.shared, self.shared.clock.lock());
        let (interval, folder_id) = (shared.config().batch_interval, shared.core.lock().ledger.folder_id);
        loop {
            let (next, core) = (cutter.next_time(shared), shared.core.lock());
            let last_input = cutter.last_input().unwrap_or(core.ledger.last_input);
            if next > start || !core.catalog.queries().any(|(_, query)| is_owed(query, last_input, next, interval)) {
                break;
            }
            drop(core);
            cutter.plan(shared, next, Pulls::No);
            if cutter.unlogged() >= LEAD {
                cutter.log(shared)?;
            }
        }
        cutter.log(shared)?;
        shared.commit(vec![Record::Clock { folder_id, interval, time: round_down(start, interval) }], None).map(drop)
    }

    /// The error of some query, source or sink, if any has one.
    pub fn trouble(&self) -> Option<Error> {
        first_error(&self.shared.core.lock())
    }

    /// The same, once every query has failed or depends on one that has.
    pub fn standstill(&self) -> Option<Error> {
        let core = self.shared.core.lock();
        let has_failed = |id| matches!(core.health(id), Health::Failed(..));
        let mut queries = core.catalog.queries().map(|(id, _)| id).peekable();
        let first = queries.peek().copied()?;
        let cause = |id| core.catalog.upstream(id).into_iter().chain([id]).find(|id| has_failed(*id));
        let failed = cause(first).filter(|_| queries.all(|id| cause(id).is_some()))?;
        Some(core.health(failed).error()?.clone().context(core.catalog.owner(failed)?))
    }

    /// Like `stop`, but a sink that cannot finish is an error.
    pub fn finish(&self) -> Result<()> {
        self.stop()?;
        self.trouble().map_or(Ok(()), Err)
    }

    /// Whether a batch must close the event-time windows, unless one has done so since the last input.
    fn owes_end(&self, remaining: u64) -> bool {
        let core = self.shared.core.lock();
        let has_ended =
            core.ledger.finals.contains(&core.ledger.last_input) && remaining == 0 && !core.has_waiting_rows();
        let has_windows = core.catalog.queries().any(|(_, query)| query.flow.event_span_ms() > 0);
        matches!(self.shared.config().clock, Clock::Backfill { is_final: true, .. }) && has_windows && !has_ended
    }

    fn remaining(&self) -> Result<u64> {
        let catalog = self.shared.catalog();
        let read = catalog.streams().filter(|(id, _)| !catalog.readers(*id).is_empty());
        read.filter_map(|(_, stream)| stream.pull())
            .try_fold(0, |sum: u64, pull| Ok(sum.saturating_add(pull.remaining()?)))
    }

    fn wants_batch(&self, cutter: &Cutter, start: i64) -> Result<bool> {
        if self.remaining()? > 0 {
            return Ok(true);
        }
        let next = cutter.next_time(&self.shared);
        let core = self.shared.core.lock();
        let last_input = cutter.last_input().unwrap_or(core.ledger.last_input);
        let is_any_owed = core.catalog.queries().any(|(id, query)| {
            // A new query is due once even with no input, as it may read only tables.
            let created = core.ledger.queries.get(&id).map_or(start, |query| query.created + 1);
            is_owed(query, last_input.max(created), next, self.shared.config().batch_interval)
        });
        Ok(is_any_owed || core.has_waiting_rows())
    }
}
