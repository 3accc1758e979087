//! What the unit tests share.

use xxhash_rust::xxh3::xxh3_64;

/// Random numbers that are the same in every run.
pub(crate) struct SeededRandom(u64);

impl SeededRandom {
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    pub fn bits(&mut self) -> u64 {
        self.0 = xxh3_64(&self.0.to_le_bytes());
        self.0
    }

    pub fn below(&mut self, end: usize) -> usize {
        (self.bits() % end as u64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}
