//! Runs coarse pieces of work, such as blocks of text or shards, on all cores.
//!
//! A piece cannot be interrupted, and can take minutes. So callers never share a pool of threads: each borrows a
//! whole one, and the operating system shares the cores among them. No caller waits for another's work.
//!
//! Rayon's machinery is compiled anew for each type of item and closure that it is given, which was
//! a sixth of the code of the crates that use it. Here it is given only indexes and one dynamic closure.

use std::sync::OnceLock;
use std::thread::ThreadId;

use parking_lot::Mutex;
use rayon::prelude::*;
use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::Result;

/// With this many callers at once every core is busy, so a further one loses nothing by working alone.
const MOST_POOLS: usize = 8;

static THREADS: OnceLock<usize> = OnceLock::new();
static POOLS: Mutex<Pools> = Mutex::new(Pools { idle: Vec::new(), count: 0 });

struct Pools {
    /// Each with the thread that borrowed it last.
    idle: Vec<(ThreadId, ThreadPool)>,
    count: usize,
}

/// A pool that one caller has to itself until it drops this.
struct BorrowedPool(Option<ThreadPool>);

impl BorrowedPool {
    /// It holds no pool if all are in use, or if no thread can be started.
    fn take() -> Self {
        let mut pools = POOLS.lock();
        // The allocator keeps freed memory for each thread, so a pool that goes on with the same work needs less.
        let caller = std::thread::current().id();
        let own = pools.idle.iter().rposition(|(borrower, _)| *borrower == caller);
        if let Some(position) = own.or(pools.idle.len().checked_sub(1)) {
            return Self(Some(pools.idle.remove(position).1));
        }
        if pools.count == MOST_POOLS {
            return Self(None);
        }
        let pool = ThreadPoolBuilder::new().num_threads(threads()).thread_name(|_| "columns".into()).build().ok();
        pools.count += usize::from(pool.is_some());
        Self(pool)
    }
}

impl Drop for BorrowedPool {
    fn drop(&mut self) {
        if let Some(pool) = self.0.take() {
            POOLS.lock().idle.push((std::thread::current().id(), pool));
        }
    }
}

/// Sets how many threads one caller gets. Only the first call in a process counts.
pub fn set_threads(count: usize) {
    THREADS.get_or_init(|| count.max(1));
}

/// How many threads one caller gets.
pub fn threads() -> usize {
    match THREADS.get() {
        Some(count) => *count,
        None => std::thread::available_parallelism().map_or(1, usize::from),
    }
}

/// Maps `items` on all cores, and keeps their order. If several fail, it gives one of the errors.
pub fn map<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> Result<R> + Sync) -> Result<Vec<R>> {
    map_on(usize::MAX, items, work)
}

/// The same on at most `threads` threads. One thread or one item needs no pool.
pub fn map_on<T: Send, R: Send>(threads: usize, items: Vec<T>, work: impl Fn(T) -> Result<R> + Sync) -> Result<Vec<R>> {
    let mut slots = Vec::with_capacity(items.len());
    for item in items {
        slots.push(Mutex::new(Slot { item: Some(item), result: None }));
    }
    for_each_index(threads, slots.len(), &|index| {
        let mut slot = slots[index].lock();
        if let Some(item) = slot.item.take() {
            slot.result = Some(work(item)?);
        }
        Ok(())
    })?;
    let mut results = Vec::with_capacity(slots.len());
    for slot in slots {
        results.extend(slot.into_inner().result);
    }
    Ok(results)
}

/// Only one thread ever uses a slot, so its lock is never waited for.
struct Slot<T, R> {
    item: Option<T>,
    result: Option<R>,
}

fn for_each_index(threads: usize, count: usize, work: &(dyn Fn(usize) -> Result<()> + Sync)) -> Result<()> {
    if threads <= 1 || count <= 1 {
        return (0..count).try_for_each(work);
    }
    let in_pool = || {
        let per_task = if threads < rayon::current_num_threads() { (count / threads).max(1) } else { 1 };
        (0..count).into_par_iter().with_min_len(per_task).with_max_len(per_task).try_for_each(work)
    };
    // A piece that splits its own work stays in its caller's pool.
    if rayon::current_thread_index().is_some() {
        return in_pool();
    }
    match &BorrowedPool::take().0 {
        Some(pool) => pool.install(in_pool),
        None => (0..count).try_for_each(work),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Kind;

    #[test]
    fn results_keep_the_order_of_the_items() {
        for threads in [1, 2, usize::MAX] {
            for count in [0, 1, 2, 1000] {
                let doubled = map_on(threads, (0..count).collect(), |item: u32| Ok(item * 2));
                assert_eq!(doubled.ok(), Some((0..count).map(|item| item * 2).collect()));
            }
        }
    }

    #[test]
    fn callers_whose_work_does_not_end_hold_up_no_other() {
        let gate = parking_lot::RwLock::new(());
        let closed = gate.write();
        let (started, starts) = std::sync::mpsc::channel();
        std::thread::scope(|scope| {
            for caller in 0..MOST_POOLS + 2 {
                let (gate, started) = (&gate, &started);
                scope.spawn(move || {
                    map(vec![(); 64], |()| {
                        started.send(caller).ok();
                        drop(gate.read());
                        Ok(())
                    })
                });
                while starts.recv() != Ok(caller) {}
                assert_eq!(map(vec![1, 2], |item| Ok(item + 1)).ok(), Some(vec![2, 3]));
            }
            drop(closed);
        });
    }

    #[test]
    fn one_failure_fails_the_whole() {
        let work = |item: u32| if item == 700 { Err(Kind::Data.error("no")) } else { Ok(item) };
        assert_eq!(map((0..1000).collect(), work).map_err(|error| error.message), Err("no".to_owned()));
    }
}
