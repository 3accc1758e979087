//! The locks by which requests that change something exclude each other. Reads take none.
//!
//! The lock of an object is held for as long as a request works on that object, which may be minutes. The catalog lock
//! is held to commit. A request may wait for a lock only in this order: objects by ascending id, and then the catalog.
//! Out of that order it only tries, so no two requests can wait for each other.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};
use tidemill_common::Result;
use tokio_util::sync::CancellationToken;

use crate::errors::cancelled;
use crate::id::Id;

/// How often a request that waits for a lock looks whether it is cancelled.
const POLL: Duration = Duration::from_millis(100);

/// A request's place in the queue for one object.
struct LockRequest {
    number: u64,
    cancel: CancellationToken,
}

#[derive(Default)]
pub(crate) struct StatementLocks {
    pub catalog: Mutex<()>,
    /// For each locked object, the request that has it, and then those that wait, in order of arrival.
    queues: Mutex<BTreeMap<Id, VecDeque<LockRequest>>>,
    released: Condvar,
    next_number: AtomicU64,
}

/// Dropping it hands the object to the next request.
pub(crate) struct ObjectLock<'a> {
    locks: &'a StatementLocks,
    id: Id,
    number: u64,
}

impl StatementLocks {
    pub fn lock_catalog(&self, cancel: &CancellationToken) -> Result<MutexGuard<'_, ()>> {
        loop {
            if let Some(guard) = self.catalog.try_lock_for(POLL) {
                return Ok(guard);
            }
            if cancel.is_cancelled() {
                return Err(cancelled());
            }
        }
    }

    pub fn lock_object(&self, id: Id, cancel: &CancellationToken) -> Result<ObjectLock<'_>> {
        let lock = self.enqueue(id, cancel);
        let mut queues = self.queues.lock();
        while !lock.is_first(&queues) {
            if cancel.is_cancelled() {
                drop(queues);
                return Err(cancelled());
            }
            self.released.wait_for(&mut queues, POLL);
        }
        drop(queues);
        Ok(lock)
    }

    pub fn try_lock_object(&self, id: Id, cancel: &CancellationToken) -> Option<ObjectLock<'_>> {
        let lock = self.enqueue(id, cancel);
        let is_first = lock.is_first(&self.queues.lock());
        if is_first { Some(lock) } else { None }
    }

    /// Cancels every request that has the lock of an object, or waits for one.
    pub fn cancel_holders(&self) {
        for request in self.queues.lock().values().flatten() {
            request.cancel.cancel();
        }
    }

    fn enqueue(&self, id: Id, cancel: &CancellationToken) -> ObjectLock<'_> {
        let number = self.next_number.fetch_add(1, Ordering::Relaxed);
        self.queues.lock().entry(id).or_default().push_back(LockRequest { number, cancel: cancel.clone() });
        ObjectLock { locks: self, id, number }
    }
}

impl ObjectLock<'_> {
    fn is_first(&self, queues: &BTreeMap<Id, VecDeque<LockRequest>>) -> bool {
        queues.get(&self.id).and_then(VecDeque::front).is_some_and(|first| first.number == self.number)
    }
}

impl Drop for ObjectLock<'_> {
    fn drop(&mut self) {
        let mut queues = self.locks.queues.lock();
        let Some(queue) = queues.get_mut(&self.id) else { return };
        queue.retain(|request| request.number != self.number);
        if queue.is_empty() {
            queues.remove(&self.id);
        } else {
            self.locks.released.notify_all();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_object_has_one_holder_at_a_time_and_others_stay_free() {
        let locks = StatementLocks::default();
        let cancel = CancellationToken::new();
        let first = locks.lock_object(1, &cancel).unwrap();
        assert!(locks.try_lock_object(1, &cancel).is_none());
        assert!(locks.try_lock_object(2, &cancel).is_some());
        std::thread::scope(|scope| {
            let second = scope.spawn(|| locks.lock_object(1, &cancel).is_ok());
            drop(first);
            assert!(second.join().unwrap());
        });
        assert!(locks.queues.lock().is_empty());
    }

    #[test]
    fn a_cancelled_request_leaves_the_queue() {
        let locks = StatementLocks::default();
        let holder = CancellationToken::new();
        let _held = locks.lock_object(1, &holder).unwrap();
        let waiter = CancellationToken::new();
        waiter.cancel();
        assert!(locks.lock_object(1, &waiter).is_err());
        assert_eq!(locks.queues.lock()[&1].len(), 1);

        locks.cancel_holders();
        assert!(holder.is_cancelled());
    }
}
