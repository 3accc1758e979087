//! Values that closures share with the program.
//!
//! What a closure adds to an accumulator is held on its thread, and goes to the engine with the
//! closure's rows. So it counts only if its batch does, and once.

use std::cell::RefCell;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use arrow::array::RecordBatch;
use tidemill_common::{Counts, add_counts, parallel};

use crate::error::{EngineResult, guarded};

thread_local! {
    static ADDED: RefCell<Option<Vec<(Accumulator, i64)>>> = const { RefCell::new(None) };
}

/// A sum that closures add to, which is kept in the data folder. A batch adds to it once, when it
/// succeeds, however often it is run.
///
/// A step that two outputs read runs twice, and so adds twice, unless it is [persisted](crate::DStream::persist).
#[derive(Clone, Debug)]
pub struct Accumulator(Arc<(String, AtomicI64)>);

impl Accumulator {
    pub(crate) fn new(name: &str) -> Self {
        Self(Arc::new((name.to_owned(), AtomicI64::new(0))))
    }

    /// Outside the closure of a step or an output, or on a thread of the closure's own, the amount is not stored.
    pub fn add(&self, amount: i64) {
        ADDED.with_borrow_mut(|added| {
            let Some(added) = added else { return self.settle(amount) };
            match added.iter_mut().find(|(known, _)| Arc::ptr_eq(&known.0, &self.0)) {
                Some((_, sum)) => *sum = sum.wrapping_add(amount),
                None => added.push((self.clone(), amount)),
            }
        });
    }

    /// The sum over the batches that are finished.
    pub fn value(&self) -> i64 {
        self.0.1.load(Ordering::Relaxed)
    }

    pub(crate) fn settle(&self, amount: i64) {
        self.0.1.fetch_add(amount, Ordering::Relaxed);
    }
}

/// Runs the user's code, and gathers what it adds to accumulators.
pub(crate) fn counting<T>(counts: &mut Counts, work: impl FnOnce() -> EngineResult<T>) -> EngineResult<T> {
    let outer = ADDED.replace(Some(Vec::new()));
    let result = guarded(work);
    let added = ADDED.replace(outer);
    let value = result?;
    add_counts(counts, added.into_iter().flatten().map(|(accumulator, sum)| (accumulator.0.0.clone(), sum)).collect());
    Ok(value)
}

/// Runs [`counting`] for each of `parts`, on all cores. The results keep their order.
pub(crate) fn counting_each<P: Send, T: Send>(
    counts: &mut Counts,
    parts: Vec<P>,
    work: impl Fn(P) -> EngineResult<T> + Sync,
) -> EngineResult<Vec<T>> {
    let one = |part| {
        let mut counts = Counts::new();
        counting(&mut counts, || work(part)).map(|value| (value, counts))
    };
    let (values, more): (Vec<T>, Vec<Counts>) = parallel::map(parts, one)?.into_iter().unzip();
    for more in more {
        add_counts(counts, more);
    }
    Ok(values)
}

/// `batches` in `count` partitions. A row's partition follows from its values alone, so a replay finds the same.
pub(crate) fn partitioned(batches: &[RecordBatch], count: usize) -> EngineResult<Vec<Vec<RecordBatch>>> {
    let mut partitions = vec![Vec::new(); count];
    for batch in batches {
        for (partition, part) in partitions.iter_mut().zip(tidemill_operators::scatter(batch, batch.columns(), count)?)
        {
            if part.num_rows() > 0 {
                partition.push(part);
            }
        }
    }
    Ok(partitions)
}

/// A value that closures read, and never change. Clones share it. It is not stored, as the program makes it at every start.
#[derive(Debug)]
pub struct Broadcast<T>(pub(crate) Arc<T>);

impl<T> Clone for Broadcast<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Broadcast<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
