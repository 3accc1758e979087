//! Notices state that is left mostly empty after a burst of keys.
//!
//! A freed slot is used again but never given back, so state keeps the memory of its peak until it is evicted.

/// State is sparse with fewer than this fraction of the keys that it has had.
const SPARSE_DIVISOR: usize = 4;
/// Less memory than this is not worth a rebuild.
const LEAST_BYTES: usize = 1 << 20;
/// State that fills and empties with each window would only have to grow again, so it must stay sparse for this long.
const SPARSE_BATCHES: u32 = 32;

#[derive(Clone, Copy, Default)]
pub struct Occupancy {
    peak_keys: usize,
    sparse_batches: u32,
}

impl Occupancy {
    /// Call it after each batch.
    pub fn note(&mut self, keys: usize, bytes: usize) {
        self.peak_keys = self.peak_keys.max(keys);
        let is_sparse = keys < self.peak_keys / SPARSE_DIVISOR && bytes >= LEAST_BYTES;
        self.sparse_batches = if is_sparse { self.sparse_batches.saturating_add(1) } else { 0 };
    }

    /// Whether the state should be evicted and loaded again now. If so, its peak so far is forgotten.
    pub fn take_rebuild(&mut self) -> bool {
        let is_due = self.sparse_batches >= SPARSE_BATCHES;
        if is_due {
            *self = Self::default();
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rebuilds(keys: impl IntoIterator<Item = usize>) -> usize {
        let mut occupancy = Occupancy::default();
        let mut count = 0;
        for keys in keys {
            occupancy.note(keys, LEAST_BYTES);
            count += usize::from(occupancy.take_rebuild());
        }
        count
    }

    #[test]
    fn state_is_rebuilt_once_after_a_burst_and_not_between_regular_ones() {
        assert_eq!(rebuilds([1000].into_iter().chain([10; 200])), 1);
        assert_eq!(rebuilds((0..200).map(|batch| if batch % 20 == 0 { 1000 } else { 10 })), 0);
        assert_eq!(rebuilds([1000].into_iter().chain([300; 200])), 0);
    }
}
