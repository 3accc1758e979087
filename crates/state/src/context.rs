//! What all the stores of a process share: where their files go, and how much memory their caches may take.
//!
//! Every size in the store follows from that one budget. So a test that sets it to zero gets a file for each flush, a
//! thread for each compaction, and an eviction after each batch.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};
use tidemill_storage::{Blob, Chunk, ChunkFiles};

pub struct StateContext {
    cache_budget: usize,
    /// Without them, runs stay in memory until their holder stores them, and nothing is evicted.
    files: OnceLock<Arc<ChunkFiles>>,
    cached_bytes: AtomicUsize,
    /// How many shares hold anything.
    caches: AtomicUsize,
    /// What the indexes and filters of segments take.
    pub(crate) index_bytes: AtomicUsize,
    pub(crate) compactions: AtomicUsize,
}

impl StateContext {
    pub fn new(cache_budget: usize) -> Arc<Self> {
        Arc::new(Self {
            cache_budget,
            files: OnceLock::new(),
            cached_bytes: AtomicUsize::new(0),
            caches: AtomicUsize::new(0),
            index_bytes: AtomicUsize::new(0),
            compactions: AtomicUsize::new(0),
        })
    }

    /// For stores that never leave memory.
    pub fn in_memory() -> Arc<Self> {
        Self::new(usize::MAX)
    }

    /// Only the first call counts.
    pub fn set_files(&self, files: Arc<ChunkFiles>) {
        self.files.get_or_init(|| files);
    }

    pub fn can_evict(&self) -> bool {
        self.files.get().is_some()
    }

    /// The memory for all caches together.
    pub fn cache_budget(&self) -> usize {
        self.cache_budget
    }

    /// How much of the budget no cache holds.
    pub fn free_bytes(&self) -> usize {
        self.cache_budget.saturating_sub(self.cached_bytes.load(Ordering::Relaxed))
    }

    /// Whether one cache of this size is over the budget by itself.
    pub fn is_over_budget(&self, bytes: usize) -> bool {
        self.can_evict() && bytes > self.cache_budget
    }

    /// About how many bytes of rows to work on at once, where there may be more than fit in memory.
    pub fn part_bytes(&self) -> usize {
        (self.cache_budget / 16).clamp(64 << 10, 64 << 20)
    }

    /// State up to this size is small beside the budget, so a checkpoint may copy it instead of sorting it.
    pub fn small_state_bytes(&self) -> usize {
        self.cache_budget / 16
    }

    /// Whether so many bytes of rows must be worked on in parts, and kept in files.
    pub fn needs_parts(&self, bytes: usize) -> bool {
        self.can_evict() && bytes > (self.cache_budget / 2).max(self.part_bytes())
    }

    /// The same rows in a file of the data folder, so that they take no memory.
    pub fn spill(&self, rows: &[Chunk]) -> Result<Vec<Chunk>> {
        if !self.can_evict() {
            return Ok(rows.to_vec());
        }
        let mut spilled = Vec::new();
        for chunk in rows {
            spilled.push(Chunk::cold(chunk.load()?));
        }
        self.store_chunks(&spilled)?;
        Ok(spilled)
    }

    /// Frees the memory of `chunks` for all who hold them, if there is a data folder to put them in.
    pub fn store_chunks(&self, chunks: &[Chunk]) -> Result<()> {
        if let Some(files) = self.files.get() {
            files.store_chunks(chunks)?;
        }
        Ok(())
    }

    /// A write buffer becomes a run at this size. A larger one would cost more in page faults than it saves in merges.
    pub(crate) fn buffer_bytes(&self) -> usize {
        (2 * self.part_bytes()).min(32 << 20)
    }

    pub(crate) fn segment_bytes(&self) -> usize {
        (self.cache_budget / 32).clamp(16 << 10, 8 << 20)
    }

    /// Up to this much is merged on the caller's thread, and waits in memory for the next checkpoint.
    pub(crate) fn small_bytes(&self) -> usize {
        (self.cache_budget / 256).min(1 << 20)
    }

    /// The memory for the indexes and filters of all segments.
    pub(crate) fn index_budget(&self) -> usize {
        (self.cache_budget / 3).max(128 << 10)
    }

    /// Filters leave a part of that to the indexes, since every lookup needs those.
    pub(crate) fn filter_budget(&self) -> usize {
        self.index_budget() / 4 * 3
    }

    pub(crate) fn has_index_room(&self, bytes: usize, budget: usize) -> bool {
        self.index_bytes.load(Ordering::Relaxed) + bytes <= budget
    }

    /// Fails if one read is bringing more into memory than there can be room for.
    pub(crate) fn check_read(&self, bytes: usize) -> Result<()> {
        let limit = (self.cache_budget / 2).max(64 << 20);
        if !self.can_evict() || bytes <= limit {
            return Ok(());
        }
        let message = format!("the keys of one batch have more than {} of state", format_size(limit as u64));
        Err(Kind::Memory.error(message).hint(
            "raise --memory-limit: a batch needs all the rows of its keys, and of the keys that enter or leave a window",
        ))
    }

    pub(crate) fn new_blob(&self, bytes: Vec<u8>) -> Result<Blob> {
        let blob = Blob::new(bytes);
        if let Some(files) = self.files.get()
            && blob.size() > self.small_bytes()
        {
            files.store_blob(&blob)?;
        }
        Ok(blob)
    }
}

/// What one cache holds of the budget.
pub struct CacheShare {
    context: Arc<StateContext>,
    bytes: usize,
}

impl CacheShare {
    pub fn new(context: &Arc<StateContext>) -> Self {
        Self { context: Arc::clone(context), bytes: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn resize(&mut self, bytes: usize) {
        let StateContext { cached_bytes, caches, .. } = self.context.as_ref();
        if bytes == self.bytes {
            return;
        }
        // Adding comes first, so that another thread never sees less than the true total.
        cached_bytes.fetch_add(bytes, Ordering::Relaxed);
        cached_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
        caches.fetch_add(usize::from(bytes > 0), Ordering::Relaxed);
        caches.fetch_sub(usize::from(self.bytes > 0), Ordering::Relaxed);
        self.bytes = bytes;
    }

    /// Whether the caches are over the budget, and this one is to give way. Each decides for itself between two of its
    /// batches, so the rule must single out the large ones with no further coordination.
    pub fn must_evict(&self) -> bool {
        let total = self.context.cached_bytes.load(Ordering::Relaxed);
        let average = total / self.context.caches.load(Ordering::Relaxed).max(1);
        let is_large = self.bytes >= average.min(self.context.cache_budget / 4);
        self.bytes > 0 && is_large && self.context.is_over_budget(total)
    }
}

impl Drop for CacheShare {
    fn drop(&mut self) {
        self.resize(0);
    }
}
