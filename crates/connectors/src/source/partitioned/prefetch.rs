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

/// One partition's prefetched messages, and how far fetching, planning and reading have got. Each offset is exclusive.
#[derive(Default)]
pub(in crate::source) struct PartitionBuffer {
    /// Up to where batches have taken messages. `None` means the partition's start.
    pub planned: Option<MessageOffset>,
    pub fetched: Option<MessageOffset>,
    /// Up to where queries have read.
    pub consumed: Option<MessageOffset>,
    pub runs: VecDeque<MessageRun>,
    /// The newest messages, which `seal` turns into a run that batches can take.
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

    /// Advances `fetched` after messages were pushed to `open`, and seals that if it is large enough.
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
    /// Counts catch-up requests. A logical clock makes one for each batch, to get all that the broker has by then.
    pub requested: u64,
    /// The latest request for which the thread has fetched everything.
    pub caught_up: u64,
    /// What the thread is retrying.
    pub error: Option<Error>,
    /// What was removed before it was read. Nothing is fetched or planned while this is set.
    pub lost: Option<String>,
    /// Set when the user has said to go on without the lost messages.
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
            if let Some(partition) = self.partitions.get_mut(*name)
                && partition.consumed.as_ref() < Some(&span.end)
            {
                partition.consumed = Some(span.end.clone());
            }
        }
        if self.unread.as_ref() == Some(range) {
            self.unread = None;
        }
        self.mark_consumed();
    }

    /// Once every planned range has been read, counts all that was planned as consumed.
    pub fn mark_consumed(&mut self) {
        if self.unread.is_none() {
            for partition in self.partitions.values_mut() {
                partition.consumed = partition.planned.clone();
            }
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

/// The state that the clock and the prefetch thread share, and on whose changes each can wait.
#[derive(Default)]
pub(in crate::source) struct PrefetchQueue {
    state: Mutex<PrefetchState>,
    changed: Condvar,
}

impl PrefetchQueue {
    pub fn lock(&self) -> MutexGuard<'_, PrefetchState> {
        self.state.lock()
    }

    /// Changes the state, and wakes whoever waits for it.
    pub fn update<T>(&self, change: impl FnOnce(&mut PrefetchState) -> T) -> T {
        let result = change(&mut self.lock());
        self.notify();
        result
    }

    pub fn notify(&self) {
        self.changed.notify_all();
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
