//! Shares the memory limit between continuous queries and one-off work, such as SELECTs and previews.
//!
//! Continuous queries come first. They are refused memory only by what other continuous queries hold. One-off work
//! gets what they leave, and spills or fails beyond that. If they then grow well into what it holds, the largest
//! one-off work is cancelled.

use std::fmt;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use datafusion::common::{DataFusionError, Result, human_readable_size};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;
use tidemill_common::units::format_size;
use tidemill_common::{Error, Kind};
use tidemill_sql::planning_bytes;
use tokio_util::sync::CancellationToken;

/// Both kinds together may pass the limit by this fraction of it. A SELECT that spills keeps the limit full, and
/// should not be cancelled by every small batch.
const OVERDRAFT_DIVISOR: usize = 8;
/// Others must free this fraction of the limit before a refused query is worth trying again.
const RELIEF_DIVISOR: usize = 16;
/// Shorter SQL is never refused, so that a query can be dropped or replaced however full the memory is.
const FREE_PLANNING_BYTES: usize = 32 << 20;

#[derive(Debug)]
pub(crate) struct MemoryBudget {
    limit: usize,
    continuous_bytes: AtomicUsize,
    one_off_bytes: AtomicUsize,
    one_offs: Mutex<Vec<Weak<MemoryShare>>>,
}

/// What one query, or one piece of one-off work, holds of the budget. DataFusion sees it as a pool.
#[derive(Debug)]
pub(crate) struct MemoryShare {
    budget: Arc<MemoryBudget>,
    bytes: AtomicUsize,
    /// Set for one-off work.
    cancel: Option<CancellationToken>,
    is_evicted: AtomicBool,
    /// What other continuous queries held when it was last refused.
    others_at_refusal: AtomicUsize,
}

/// Memory that a request holds outside any plan, until this is dropped.
#[derive(Debug, Default)]
pub struct RequestMemory {
    _reservation: Option<MemoryReservation>,
}

/// A continuous query was refused memory that others held, and that they may free again.
#[derive(Clone, Copy)]
pub(crate) struct Shortage {
    /// It has passed once the other continuous queries hold no more than this.
    passes_at_bytes: usize,
}

impl MemoryBudget {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            limit,
            continuous_bytes: AtomicUsize::new(0),
            one_off_bytes: AtomicUsize::new(0),
            one_offs: Mutex::default(),
        })
    }

    pub fn continuous_share(self: &Arc<Self>) -> Arc<MemoryShare> {
        self.share(None)
    }

    /// `cancel` is cancelled if continuous queries need the share's memory.
    pub fn one_off_share(self: &Arc<Self>, cancel: CancellationToken) -> Arc<MemoryShare> {
        let share = self.share(Some(cancel));
        let mut one_offs = self.one_offs.lock();
        one_offs.retain(|other| other.strong_count() > 0);
        one_offs.push(Arc::downgrade(&share));
        share
    }

    /// Takes the memory to parse and plan `sql`, or refuses it.
    pub fn reserve_for_sql(self: &Arc<Self>, sql: &str) -> tidemill_common::Result<RequestMemory> {
        let bytes = planning_bytes(sql);
        if bytes <= FREE_PLANNING_BYTES {
            return Ok(RequestMemory::default());
        }
        let share: Arc<dyn MemoryPool> = self.one_off_share(CancellationToken::new());
        let reservation = MemoryConsumer::new("a request's SQL").register(&share);
        if reservation.try_grow(bytes).is_err() {
            let size = format_size(bytes as u64);
            let error = Kind::Memory.error(format!("the SQL would take about {size} to plan, more than is free"));
            return Err(error.hint("split it into several requests, POST rows as data, or raise --memory-limit"));
        }
        Ok(RequestMemory { _reservation: Some(reservation) })
    }

    fn share(self: &Arc<Self>, cancel: Option<CancellationToken>) -> Arc<MemoryShare> {
        Arc::new(MemoryShare {
            budget: Arc::clone(self),
            bytes: AtomicUsize::new(0),
            cancel,
            is_evicted: AtomicBool::new(false),
            others_at_refusal: AtomicUsize::new(0),
        })
    }

    /// Cancels one-off work, largest first, until the rest fits beside the continuous queries.
    fn evict_if_overdrawn(&self) {
        let ceiling = self.limit + self.limit / OVERDRAFT_DIVISOR;
        let mut room = ceiling.saturating_sub(self.continuous_bytes.load(Ordering::Relaxed));
        if self.one_off_bytes.load(Ordering::Relaxed) <= room {
            return;
        }
        let mut shares = Vec::new();
        for share in self.one_offs.lock().iter().filter_map(Weak::upgrade) {
            if !share.is_evicted.load(Ordering::Relaxed) {
                shares.push((share.reserved(), share));
            }
        }
        shares.sort_by_key(|(bytes, _)| *bytes);
        for (bytes, share) in shares {
            if bytes <= room {
                room -= bytes;
            } else if let Some(cancel) = &share.cancel {
                share.is_evicted.store(true, Ordering::Relaxed);
                cancel.cancel();
            }
        }
    }
}

impl MemoryShare {
    /// The error to report in place of a cancellation, if the work was cancelled for its memory.
    pub fn eviction(&self) -> Option<Error> {
        if !self.is_evicted.load(Ordering::Relaxed) {
            return None;
        }
        let error = Kind::Memory.error("it was stopped, because continuous queries needed its memory");
        Some(error.hint("try again, or raise --memory-limit"))
    }

    /// Set if the share was last refused while other queries held enough to matter.
    pub fn shortage(&self) -> Option<Shortage> {
        let relief = (self.budget.limit / RELIEF_DIVISOR).max(1);
        let passes_at_bytes = self.others_at_refusal.load(Ordering::Relaxed).checked_sub(relief)?;
        Some(Shortage { passes_at_bytes })
    }

    pub fn has_passed(&self, shortage: Shortage) -> bool {
        self.total().load(Ordering::Relaxed).saturating_sub(self.reserved()) <= shortage.passes_at_bytes
    }

    pub fn forget_refusal(&self) {
        self.others_at_refusal.store(0, Ordering::Relaxed);
    }

    /// The total that this share is a part of.
    fn total(&self) -> &AtomicUsize {
        if self.cancel.is_some() { &self.budget.one_off_bytes } else { &self.budget.continuous_bytes }
    }

    fn has_grown(&self, bytes: usize) {
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        if self.cancel.is_none() {
            self.budget.evict_if_overdrawn();
        }
    }
}

impl fmt::Display for MemoryShare {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of {}", human_readable_size(self.reserved()), human_readable_size(self.budget.limit))
    }
}

impl MemoryPool for MemoryShare {
    fn name(&self) -> &str {
        "tidemill"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        self.total().fetch_add(bytes, Ordering::Relaxed);
        self.has_grown(bytes);
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        self.total().fetch_sub(bytes, Ordering::Relaxed);
        self.bytes.fetch_sub(bytes, Ordering::Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let mut limit = self.budget.limit;
        if self.cancel.is_some() {
            limit = limit.saturating_sub(self.budget.continuous_bytes.load(Ordering::Relaxed));
        }
        let grown = |total: usize| total.checked_add(bytes).filter(|total| *total <= limit || bytes == 0);
        match self.total().fetch_update(Ordering::Relaxed, Ordering::Relaxed, grown) {
            Ok(_) => {
                self.has_grown(bytes);
                Ok(())
            }
            Err(total) => {
                self.others_at_refusal.store(total.saturating_sub(self.reserved()), Ordering::Relaxed);
                Err(DataFusionError::ResourcesExhausted(format!(
                    "{} needs {} more than the {} that it has, and {} is free",
                    reservation.consumer().name(),
                    human_readable_size(bytes),
                    human_readable_size(reservation.size()),
                    human_readable_size(limit.saturating_sub(total)),
                )))
            }
        }
    }

    fn reserved(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.budget.limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reservation(share: &Arc<MemoryShare>) -> MemoryReservation {
        MemoryConsumer::new("a test").register(&(Arc::clone(share) as Arc<dyn MemoryPool>))
    }

    #[test]
    fn one_off_work_gets_what_is_left_and_the_largest_gives_way() {
        let budget = MemoryBudget::new(800);
        let tokens = [CancellationToken::new(), CancellationToken::new()];
        let shares = tokens.clone().map(|token| budget.one_off_share(token));
        let [small, large] = shares.each_ref().map(reservation);
        let query = reservation(&budget.continuous_share());
        query.try_grow(100).unwrap();
        small.try_grow(200).unwrap();
        large.try_grow(500).unwrap();
        assert!(small.try_grow(1).is_err());

        query.try_grow(100).unwrap();
        assert_eq!(tokens.each_ref().map(CancellationToken::is_cancelled), [false, false]);
        query.try_grow(1).unwrap();
        assert_eq!(tokens.each_ref().map(CancellationToken::is_cancelled), [false, true]);
        assert_eq!(shares.map(|share| share.eviction().is_some()), [false, true]);
        assert!(query.try_grow(600).is_err());
    }

    #[test]
    fn a_shortage_passes_when_other_queries_free_memory() {
        let budget = MemoryBudget::new(800);
        let share = budget.continuous_share();
        assert!(reservation(&share).try_grow(801).is_err());
        assert!(share.shortage().is_none());

        let other = reservation(&budget.continuous_share());
        other.try_grow(700).unwrap();
        assert!(reservation(&share).try_grow(200).is_err());
        let shortage = share.shortage().unwrap();
        other.shrink(10);
        assert!(!share.has_passed(shortage));
        other.shrink(600);
        assert!(share.has_passed(shortage));
    }
}
