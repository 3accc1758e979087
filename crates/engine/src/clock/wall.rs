//! The thread that cuts a batch at every tick of the wall clock. After an outage it first catches up on the batches
//! that were missed.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tidemill_common::{BatchTime, Error, Result};

use super::batcher::{Batcher, Sources};
use super::gaps::{LEAST_GAP_MS, end_of_gap, quiet_after};
use crate::coordinator::Coordinator;
use crate::environment::Environment;
use crate::scheduler::Signal;

/// An engine whose clock is further behind than this is not ready.
pub(crate) const READY_LAG_MS: i64 = 10_000;
/// How many missed batches share one write to the log.
const MOST_IN_GROUP: usize = 1024;
const RETRY: Duration = Duration::from_millis(200);
/// The wall clock can be set while the thread sleeps, so it looks again at least this often.
const LONGEST_SLEEP_MS: i64 = 1000;

pub(crate) struct WallClock {
    environment: Arc<Environment>,
    coordinator: Arc<Coordinator>,
    batcher: Arc<Mutex<Batcher>>,
    error: Mutex<Option<Error>>,
    last_missed: Mutex<BatchTime>,
    /// Raised when the engine halts.
    pub signal: Signal,
}

impl WallClock {
    pub fn new(environment: Arc<Environment>, coordinator: Arc<Coordinator>, batcher: Arc<Mutex<Batcher>>) -> Self {
        let last_missed = Mutex::new(coordinator.recovered);
        Self { environment, coordinator, batcher, error: Mutex::new(None), last_missed, signal: Signal::default() }
    }

    /// Why it cannot log its batches, while it cannot.
    pub fn error(&self) -> Option<Error> {
        self.error.lock().clone()
    }

    /// The last batch that was cut long after its time. Results are stale until the queries are past it.
    pub fn last_missed(&self) -> BatchTime {
        *self.last_missed.lock()
    }

    /// Returns when the engine stops, or at once if batches do not follow the wall clock.
    pub fn run(&self) {
        while let Some(now_ms) = self.environment.now_ms() {
            let mut batcher = self.batcher.lock();
            if self.coordinator.lock().is_stopping {
                return;
            }
            let error = self.cut_due_batches(&mut batcher, BatchTime::from_ms(now_ms)).err();
            let next = batcher.next_time();
            MutexGuard::unlock_fair(batcher);

            let error_before = std::mem::replace(&mut *self.error.lock(), error.clone());
            if let Some(error) = error {
                if error_before.is_none() {
                    tracing::warn!("batches wait until they can be logged: {error}");
                }
                self.signal.wait(RETRY);
            } else {
                let wait_ms = next.ms() - self.environment.now_ms().unwrap_or(now_ms);
                self.signal.wait(Duration::from_millis(wait_ms.clamp(0, LONGEST_SLEEP_MS) as u64));
            }
        }
    }

    /// Cuts some of the batches that are due by `now`, oldest first.
    fn cut_due_batches(&self, batcher: &mut Batcher, now: BatchTime) -> Result<()> {
        batcher.log()?;
        let first = batcher.next_time();
        let mut last = end_of_gap(&self.coordinator, first, now);
        if let Some(resumes) = last {
            batcher.plan_after_gap(resumes);
        }
        while batcher.unlogged() < MOST_IN_GROUP && batcher.next_time() <= now {
            let time = batcher.plan_next(Sources::All);
            last = Some(time);
            // Whether a gap starts is judged between groups, so far behind they are kept short.
            if now - first > LEAST_GAP_MS && quiet_after(&self.coordinator, time).is_some_and(|quiet| time >= quiet) {
                break;
            }
        }
        if let Some(last) = last
            && now - first > READY_LAG_MS
        {
            *self.last_missed.lock() = last;
        }
        batcher.log()
    }
}
