//! An operator's hash tables as the cache of its keyed stores.
//!
//! A cache is evicted whole: the operator writes what has changed, and starts again with empty tables. So no slot
//! number outlives an eviction, no key needs a record of its use, and all the memory comes back. The keys that are in
//! use return with the next batches, mostly from the newest run.

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_common::parallel::map_on;
use tidemill_state::{ALL_POSITIONS, KeyGroups, SavedStore, StateContext, Wanted, key_positions};
use tidemill_storage::Chunk;

use crate::columns::{conform, pieces};
use crate::invariant::broken;
use crate::{Compute, Rows};

/// Rows take about this many times as much in a cache as in a run.
const CACHE_EXPANSION: usize = 3;
/// A batch loads about this much of the runs of a cache that is warming up.
const WARM_UP_BYTES: usize = 4 << 20;
const MOST_PARTS: usize = 1 << 16;

/// The calls come only between batches, or from the operator itself. So an operator may hold slot numbers from `accept`
/// to `advance`, but only if it accepts rows in no batch in which it does not advance.
pub(crate) trait Cache {
    /// Whether it has every key.
    fn is_complete(&self) -> bool;

    /// What its stores take in their files.
    fn stored_bytes(&self) -> usize;

    /// Fetches those of the wanted keys that it lacks.
    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()>;

    /// Writes what has changed to its stores.
    fn flush(&mut self) -> Result<()>;

    /// Flushes, and then frees all that it can.
    fn evict(&mut self) -> Result<()>;

    fn load_all(&mut self) -> Result<()> {
        self.load(&Wanted::Range(ALL_POSITIONS))
    }

    /// Fetches the keys of `rows`, which are their first `keys` columns.
    fn load_keys_of(&mut self, rows: &[Chunk], schema: &SchemaRef, keys: usize, compute: &Compute) -> Result<()> {
        if self.is_complete() || rows.is_empty() {
            return Ok(());
        }
        self.load(&Wanted::Keys(&positions_of(rows, schema, keys, compute)?.concat()))
    }
}

/// The saved state of an operator that has nothing but its stores.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct SavedStores {
    /// Whether it has been due yet, if that matters to it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub started: bool,
    pub stores: Vec<SavedStore>,
    /// Set for an aggregate that takes over the state of another: for each of its folds, the one that was saved.
    #[serde(skip)]
    pub folds: Option<Vec<usize>>,
}

impl SavedStores {
    pub fn new(started: bool, stores: Vec<SavedStore>) -> Self {
        Self { started, stores, folds: None }
    }

    pub fn stores<const COUNT: usize>(&self) -> Result<&[SavedStore; COUNT]> {
        self.stores[..].try_into().map_err(|_| broken("saved state has as many stores as its operator"))
    }
}

/// For each of the `pieces` of `rows`, the positions of their keys, which are their first `keys` columns.
pub(crate) fn positions_of(
    rows: &[Chunk],
    schema: &SchemaRef,
    keys: usize,
    compute: &Compute,
) -> Result<Vec<Vec<u64>>> {
    map_on(compute.threads_for(Chunk::total_rows(rows)), pieces(rows).collect(), |piece| {
        key_positions(&conform(&piece.load()?, schema)?.columns()[..keys], piece.rows())
    })
}

/// Whether an operator whose runs take `stored_bytes` can load them all, and leave room for others.
pub(crate) fn fits_in_memory(stored_bytes: usize, compute: &Compute) -> bool {
    let context = &compute.state;
    !context.can_evict() || CACHE_EXPANSION * compute.shard_count * stored_bytes <= context.free_bytes() / 2
}

/// All the rows of an operator, of which `cached_rows` gives those in its cache. State that does not fit passes through
/// the cache one range of keys after another, and its rows go to files.
pub(crate) fn all_rows<C: Cache>(
    cache: &mut C,
    compute: &Compute,
    mut cached_rows: impl FnMut(&mut C) -> Result<Rows>,
) -> Result<Rows> {
    let context = &compute.state;
    if !cache.is_complete() && fits_in_memory(cache.stored_bytes(), compute) {
        cache.load_all()?;
    }
    if cache.is_complete() {
        return cached_rows(cache);
    }
    cache.evict()?;
    let bytes = CACHE_EXPANSION * compute.shard_count * cache.stored_bytes();
    let count = bytes.div_ceil(4 * context.part_bytes()).clamp(2, MOST_PARTS);
    let mut rows = Vec::new();
    for index in 0..count {
        compute.check_cancelled()?;
        cache.load(&Wanted::Range(KeyGroups { index, count }.positions()))?;
        let part = cached_rows(cache)?;
        rows.extend(if context.needs_parts(bytes) { context.spill(&part)? } else { part });
        cache.evict()?;
    }
    Ok(rows)
}

/// Loads state that fits a little at a time, so that a restart answers at once and is soon as fast as before.
#[derive(Clone, Copy, Default)]
pub struct WarmUp {
    /// The range that was loaded last.
    loaded: Option<KeyGroups>,
}

impl WarmUp {
    /// The keys to load in this batch. `None` if there is no room for all the state, of which
    /// `cached_bytes` are in memory.
    pub fn next(&mut self, context: &StateContext, stored_bytes: usize, cached_bytes: usize) -> Option<KeyGroups> {
        if CACHE_EXPANSION * stored_bytes > context.free_bytes() / 2 + cached_bytes {
            return None;
        }
        let next = match self.loaded {
            Some(KeyGroups { index, count }) => KeyGroups { index: (index + 1).min(count - 1), count },
            None => KeyGroups { index: 0, count: stored_bytes.div_ceil(WARM_UP_BYTES).clamp(1, MOST_PARTS) },
        };
        self.loaded = Some(next);
        Some(next)
    }
}
