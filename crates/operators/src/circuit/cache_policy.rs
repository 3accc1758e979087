//! Decides, for one operator, when its cache is filled, flushed and emptied outside of its own work.

use tidemill_common::Result;
use tidemill_state::{StateContext, Wanted};

use crate::Occupancy;
use crate::cache::{Cache, WarmUp};

/// Once its state has proved too large, a cache is flushed each time that it has grown by this part of the budget.
/// Writing it all at its eviction would make that one batch far slower than the others.
const FLUSH_DIVISOR: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct CachePolicy {
    occupancy: Occupancy,
    /// `None` once the state has proved too large for memory.
    warm_up: Option<WarmUp>,
    /// The size of the cache when it was last flushed or evicted.
    flushed_bytes: usize,
}

impl Default for CachePolicy {
    fn default() -> Self {
        Self { occupancy: Occupancy::default(), warm_up: Some(WarmUp::default()), flushed_bytes: 0 }
    }
}

impl CachePolicy {
    /// `bytes` is the size of the cache.
    pub fn before_batch(&mut self, cache: &mut dyn Cache, bytes: usize, context: &StateContext) -> Result<()> {
        if self.occupancy.take_rebuild() {
            *self = Self::default();
            cache.evict()?;
        }
        if cache.is_complete() {
            return Ok(());
        }
        if let Some(warm_up) = &mut self.warm_up
            && let Some(next) = warm_up.next(context, cache.stored_bytes(), bytes)
        {
            cache.load(&Wanted::Range(0..=*next.positions().end()))?;
        }
        Ok(())
    }

    pub fn after_batch(
        &mut self,
        cache: &mut dyn Cache,
        keys: usize,
        bytes: usize,
        context: &StateContext,
    ) -> Result<()> {
        self.occupancy.note(keys, bytes);
        if !cache.is_complete() && bytes > self.flushed_bytes.saturating_add(context.cache_budget() / FLUSH_DIVISOR) {
            self.flushed_bytes = bytes;
            cache.flush()?;
        }
        Ok(())
    }

    /// Frees the cache because memory is short.
    pub fn evict(&mut self, cache: &mut dyn Cache) -> Result<()> {
        self.warm_up = None;
        self.flushed_bytes = 0;
        cache.evict()
    }
}
