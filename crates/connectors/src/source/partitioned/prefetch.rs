//! The prefetch queue: the messages that a broker's thread has fetched, and the clock has not planned yet.
//!
//! For each Kafka partition or Kinesis shard, it holds every message from the `planned` offset up to the `fetched` one.
//! The thread stops fetching when the queue has reached its budget of bytes, which is the source's backpressure.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use serde_json::Value;
use tidemill_common::Error;

use super::range::OffsetSpan;
use crate::source::contract::{Lag, SplitReaders};
use crate::source::messages::{MessageOffset, MessageRun, Messages};

/// About how much makes one run, which one core decodes.
const RUN_BYTES: usize = 1 << 20;
/// A summary may take more memory than the messages that it stands for.
const MOST_RUNS: usize = 50_000;

#[derive(Default)]
pub(in crate::source) struct PartitionBuffer {
    /// `None` means the start.
    pub planned: Option<MessageOffset>,
    pub fetched: Option<MessageOffset>,
    /// Up to where queries have read.
    pub consumed: Option<MessageOffset>,
    pub runs: VecDeque<MessageRun>,
    pub open: Messages,
    /// Whether the broker has more than was fetched.
    pub is_behind: bool,
    /// How much more. Kafka tells that in offsets, and Kinesis in time.
    pub unfetched: Lag,
    pub has_ended: bool,
    /// The partitions whose messages must all come before this one's.
    pub parents: Vec<String>,
}

impl PartitionBuffer {
    pub fn starting(offset: Option<MessageOffset>) -> Self {
        Self { planned: offset.clone(), fetched: offset.clone(), consumed: offset, is_behind: true, ..Self::default() }
    }

    fn open_bytes(&self) -> usize {
        self.open.bytes_of(0..self.open.len())
    }

    pub fn bytes(&self) -> usize {
        self.runs.iter().map(MessageRun::bytes).sum::<usize>() + self.open_bytes()
    }

    /// Whether it has its `fair` part of the budget, and should leave the rest to the others.
    pub fn has_fair_share(&self, fair: usize) -> bool {
        self.runs.len() >= MOST_RUNS || self.bytes() >= fair
    }

    /// Follows the adding of messages to `open`.
    pub fn added(&mut self) {
        if let Some(last) = self.open.len().checked_sub(1).map(|last| self.open.offset(last)) {
            self.reached(MessageOffset { number: last.number + 1, ..last });
        }
        if self.open_bytes() >= RUN_BYTES {
            self.seal();
        }
    }

    /// Says that every message before `offset` is fetched.
    pub fn reached(&mut self, offset: MessageOffset) {
        if self.fetched.as_ref().is_none_or(|fetched| *fetched < offset) {
            self.fetched = Some(offset);
        }
    }

    /// Adds messages that follow all that it has had.
    pub fn add(&mut self, run: MessageRun) {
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
pub(in crate::source) struct PrefetchState {
    pub partitions: BTreeMap<String, PartitionBuffer>,
    /// The partitions that the broker no longer has.
    pub gone: Vec<String>,
    /// Whether `partitions` has had all of the broker's.
    pub is_discovered: bool,
    /// How many bytes may wait.
    pub budget: usize,
    /// A logical clock asks for all that the broker has now, and the thread answers once that is fetched.
    pub requested: u64,
    pub caught_up: u64,
    /// What the thread is retrying.
    pub error: Option<Error>,
    /// What was removed before it was read. Nothing is fetched or planned while this is set.
    pub lost: Option<String>,
    pub may_skip: bool,
    pub warning: Option<String>,
    /// The last planned range, until a query has read it.
    pub unread: Option<Value>,
    /// Set while executors read the ranges. The partitions then get summaries in place of messages.
    pub split_readers: Option<Arc<dyn SplitReaders>>,
    pub is_closed: bool,
    pub has_stopped: bool,
}

impl PrefetchState {
    pub fn bytes(&self) -> usize {
        self.partitions.values().map(PartitionBuffer::bytes).sum()
    }

    pub fn mark_read(&mut self, range: &Value, spans: &[(&str, &OffsetSpan)]) {
        for (name, span) in spans {
            let partition =
                self.partitions.get_mut(*name).filter(|partition| partition.consumed.as_ref() < Some(&span.end));
            partition.into_iter().for_each(|partition| partition.consumed = Some(span.end.clone()));
        }
        self.unread.take_if(|unread| unread == range);
        self.mark_consumed();
    }

    /// Once every range is read, all that was planned is done with.
    pub fn mark_consumed(&mut self) {
        if self.unread.is_none() {
            self.partitions.values_mut().for_each(|partition| partition.consumed = partition.planned.clone());
        }
    }

    /// What the broker has and no batch has taken, fetched or not. The partitions must be sealed.
    pub fn lag(&self, now_ms: Option<i64>) -> Lag {
        let mut lag = Lag::default();
        for partition in self.partitions.values() {
            if let Some(unfetched) = partition.unfetched.rows {
                let fetched: usize = partition.runs.iter().map(|run| run.items.len()).sum();
                *lag.rows.get_or_insert(0) += unfetched + fetched as u64;
            }
            if let Some(unfetched) = partition.unfetched.ms {
                let oldest = partition.runs.front().and_then(MessageRun::first_time_ms);
                let age = now_ms.zip(oldest).map_or(0, |(now_ms, oldest)| now_ms.saturating_sub(oldest).max(0) as u64);
                lag.ms = lag.ms.max(Some(unfetched.max(age)));
            }
        }
        lag
    }

    pub fn is_full(&self) -> bool {
        self.bytes() >= self.budget
    }
}

#[derive(Default)]
pub(in crate::source) struct PrefetchQueue {
    state: Mutex<PrefetchState>,
    changed: Condvar,
}

impl PrefetchQueue {
    pub fn lock(&self) -> MutexGuard<'_, PrefetchState> {
        self.state.lock()
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut PrefetchState) -> T) -> T {
        let result = change(&mut self.lock());
        self.changed.notify_all();
        result
    }

    /// Waits for up to `timeout` until `is_ready`, or the source is dropped.
    pub fn wait(&self, timeout: Duration, is_ready: impl Fn(&PrefetchState) -> bool) -> MutexGuard<'_, PrefetchState> {
        let mut state = self.lock();
        self.changed.wait_while_for(&mut state, |state| !state.is_closed && !is_ready(state), timeout);
        state
    }

    /// Closes it, and waits for up to `timeout` until the thread has stopped.
    pub fn close(&self, timeout: Duration) {
        self.update(|state| state.is_closed = true);
        self.changed.wait_while_for(&mut self.lock(), |state| !state.has_stopped, timeout);
    }
}
