//! What a broker's thread has fetched, and the clock has not planned yet. A lane is one partition or
//! shard, and holds every message from its `planned` spot up to its `fetched` one.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde_json::Value;
use tidemill_common::Error;

use super::Span;
use crate::source::messages::{Messages, Run, Spot};
use crate::source::{Lag, Scouts};

/// About how much makes one run, which one core decodes.
const RUN_BYTES: usize = 1 << 20;
/// An outline may take more memory than the messages that it stands for.
const MOST_RUNS: usize = 50_000;

#[derive(Default)]
pub(in crate::source) struct Lane {
    /// `None` means the start.
    pub planned: Option<Spot>,
    pub fetched: Option<Spot>,
    /// Up to where queries have read.
    pub done: Option<Spot>,
    pub runs: VecDeque<Run>,
    pub open: Messages,
    /// Whether the broker has more than was fetched.
    pub is_behind: bool,
    /// How much more. Kafka tells that in offsets, and Kinesis in time.
    pub unfetched: Lag,
    pub has_ended: bool,
    /// The lanes whose messages must all come before this one's.
    pub parents: Vec<String>,
}

impl Lane {
    pub fn starting(spot: Option<Spot>) -> Self {
        Self { planned: spot.clone(), fetched: spot.clone(), done: spot, is_behind: true, ..Self::default() }
    }

    fn open_bytes(&self) -> usize {
        self.open.bytes_of(0..self.open.len())
    }

    pub fn bytes(&self) -> usize {
        self.runs.iter().map(Run::bytes).sum::<usize>() + self.open_bytes()
    }

    /// Whether it has its `fair` part of the room, and should leave the rest to the others.
    pub fn is_crowded(&self, fair: usize) -> bool {
        self.runs.len() >= MOST_RUNS || self.bytes() >= fair
    }

    /// Follows the adding of messages to `open`.
    pub fn added(&mut self) {
        if let Some(last) = self.open.len().checked_sub(1).map(|last| self.open.spot(last)) {
            self.reached(Spot { offset: last.offset + 1, ..last });
        }
        if self.open_bytes() >= RUN_BYTES {
            self.seal();
        }
    }

    /// Says that every message before `spot` is fetched.
    pub fn reached(&mut self, spot: Spot) {
        if self.fetched.as_ref().is_none_or(|fetched| *fetched < spot) {
            self.fetched = Some(spot);
        }
    }

    /// Adds messages that follow all that it has had.
    pub fn add(&mut self, run: Run) {
        self.seal();
        self.reached(run.end());
        self.runs.push_back(run);
    }

    pub fn seal(&mut self) {
        if self.open.len() > 0 {
            self.runs.push_back(std::mem::take(&mut self.open).into());
        }
    }
}

#[derive(Default)]
pub(in crate::source) struct State {
    pub lanes: BTreeMap<String, Lane>,
    /// The lanes that the broker no longer has.
    pub gone: Vec<String>,
    /// Whether `lanes` has had all of the broker's.
    pub is_surveyed: bool,
    /// How many bytes may wait.
    pub room: usize,
    /// A logical clock asks for all that the broker has now, and the thread answers once that is fetched.
    pub asked: u64,
    pub answered: u64,
    /// What the thread is retrying.
    pub error: Option<Error>,
    /// What was removed before it was read. Nothing is fetched or planned while this is set.
    pub lost: Option<String>,
    pub may_skip: bool,
    pub warning: Option<String>,
    /// The last planned range, until a query has read it.
    pub unread: Option<Value>,
    /// Set while executors read the ranges. The lanes then get outlines in place of messages.
    pub scouts: Option<Arc<dyn Scouts>>,
    pub is_closed: bool,
    pub has_stopped: bool,
}

impl State {
    pub fn bytes(&self) -> usize {
        self.lanes.values().map(Lane::bytes).sum()
    }

    pub fn mark_read(&mut self, range: &Value, spans: &[(&str, &Span)]) {
        for (name, span) in spans {
            let lane = self.lanes.get_mut(*name).filter(|lane| lane.done.as_ref() < Some(&span.end));
            lane.into_iter().for_each(|lane| lane.done = Some(span.end.clone()));
        }
        self.unread.take_if(|unread| unread == range);
        self.mark_done();
    }

    /// Once every range is read, all that was planned is done with.
    pub fn mark_done(&mut self) {
        if self.unread.is_none() {
            self.lanes.values_mut().for_each(|lane| lane.done = lane.planned.clone());
        }
    }

    /// What the broker has and no batch has taken, fetched or not. The lanes must be sealed.
    pub fn lag(&self, now: Option<i64>) -> Lag {
        let mut lag = Lag::default();
        for lane in self.lanes.values() {
            if let Some(unfetched) = lane.unfetched.rows {
                let fetched: usize = lane.runs.iter().map(|run| run.items.len()).sum();
                *lag.rows.get_or_insert(0) += unfetched + fetched as u64;
            }
            if let Some(unfetched) = lane.unfetched.ms {
                let oldest = lane.runs.front().and_then(Run::first_time_ms);
                let age = now.zip(oldest).map_or(0, |(now, oldest)| now.saturating_sub(oldest).max(0) as u64);
                lag.ms = lag.ms.max(Some(unfetched.max(age)));
            }
        }
        lag
    }

    pub fn is_full(&self) -> bool {
        self.bytes() >= self.room
    }
}

#[derive(Default)]
pub(in crate::source) struct Board {
    state: Mutex<State>,
    changed: Condvar,
}

impl Board {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }

    /// Waits for up to `patience` until `is_ready`, or the source is dropped.
    pub fn wait(&self, patience: Duration, is_ready: impl Fn(&State) -> bool) -> MutexGuard<'_, State> {
        let mut state = self.lock();
        self.changed.wait_while_for(&mut state, |state| !state.is_closed && !is_ready(state), patience);
        state
    }

    /// Closes it, and waits for up to `patience` until the thread has stopped.
    pub fn close(&self, patience: Duration) {
        self.update(|state| state.is_closed = true);
        self.changed.wait_while_for(&mut self.lock(), |state| !state.has_stopped, patience);
    }
}
