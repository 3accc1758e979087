//! Who waits for what. A waiter names the one thing that must happen next, so that a batch of one query wakes only
//! those who wait for that query, however many others there are.

use std::collections::BTreeMap;
use std::task::Waker;

use crate::id::Id;

/// A waiter is also woken by everything that can stop a task or let it go on: a statement, a change of health, and
/// the end of the engine.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Topic {
    /// The clock cuts a batch.
    NextBatch,
    /// A query or a sink moves on.
    Task(Id),
}

/// What a waiter wanted, or what it must wait for first.
pub(crate) type Readiness<T = ()> = Result<T, Topic>;

pub(crate) fn ready_if(is_ready: bool, topic: Topic) -> Readiness {
    if is_ready { Ok(()) } else { Err(topic) }
}

pub(super) type WaiterKey = (Topic, u64);

#[derive(Default)]
pub(super) struct Waiters {
    wakers: BTreeMap<WaiterKey, Waker>,
    last_number: u64,
}

impl Waiters {
    pub fn add(&mut self, topic: Topic, waker: &Waker) -> WaiterKey {
        self.last_number += 1;
        self.wakers.insert((topic, self.last_number), waker.clone());
        (topic, self.last_number)
    }

    pub fn remove(&mut self, key: WaiterKey) {
        self.wakers.remove(&key);
    }

    pub fn wake(&mut self, topic: Topic) {
        for (_, waker) in self.wakers.extract_if((topic, 0)..=(topic, u64::MAX), |_, _| true) {
            waker.wake();
        }
    }

    pub fn wake_all(&mut self) {
        for waker in std::mem::take(&mut self.wakers).into_values() {
            waker.wake();
        }
    }
}
