//! Runs coarse pieces of work, such as blocks of text or shards, on the shared pool of threads.
//!
//! Rayon's machinery is compiled anew for each type of item and closure that it is given, which was
//! a sixth of the code of the crates that use it. Here it is given only indexes and one dynamic closure.

use parking_lot::Mutex;
use rayon::prelude::*;

use crate::Result;

/// Maps `items` on all the pool's threads, and keeps their order. If several fail, it gives one of the errors.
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
    let per_task = if threads < rayon::current_num_threads() { (count / threads).max(1) } else { 1 };
    (0..count).into_par_iter().with_min_len(per_task).with_max_len(per_task).try_for_each(work)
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
    fn one_failure_fails_the_whole() {
        let work = |item: u32| if item == 700 { Err(Kind::Data.error("no")) } else { Ok(item) };
        assert_eq!(map((0..1000).collect(), work).map_err(|error| error.message), Err("no".to_owned()));
    }
}
