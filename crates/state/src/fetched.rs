//! Which keys an operator's cache knows all about. The cache cannot tell that itself, since it has no trace of a key
//! that the store lacks too, or of one whose rows it has deleted.
//!
//! It goes by position, and a fetch brings all the keys of a position. So keys whose hashes collide do no harm.

use hashbrown::HashTable;
use tidemill_common::parallel::map;
use tidemill_common::{Kind, Result};

use crate::layout::{ALL_POSITIONS, Positions};

/// A thread checks at least this many positions.
const LEAST_SHARE: usize = 16_384;

pub(crate) struct FetchedKeys {
    /// One range that has been fetched whole.
    range: Option<Positions>,
    positions: HashTable<u64>,
}

/// The table goes by the high bits, which many positions can share.
#[inline]
fn spread(position: &u64) -> u64 {
    position.wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl FetchedKeys {
    pub fn all() -> Self {
        Self { range: Some(ALL_POSITIONS), positions: HashTable::new() }
    }

    pub fn none() -> Self {
        Self { range: None, positions: HashTable::new() }
    }

    #[inline]
    pub fn is_complete(&self) -> bool {
        self.range == Some(ALL_POSITIONS)
    }

    #[inline]
    pub fn contains(&self, position: u64) -> bool {
        self.range.as_ref().is_some_and(|range| range.contains(&position))
            || self.positions.find(spread(&position), |known| *known == position).is_some()
    }

    /// Those of `positions` that it lacks, each once and in ascending order. It has them afterwards.
    pub fn add_positions(&mut self, positions: &[u64]) -> Result<Vec<u64>> {
        let lacking = map(positions.chunks(LEAST_SHARE).collect(), |positions| {
            Ok(positions.iter().copied().filter(|position| !self.contains(*position)).collect::<Vec<_>>())
        })?;
        let mut lacking = lacking.concat();
        lacking.sort_unstable();
        lacking.dedup();
        for position in &lacking {
            self.positions.insert_unique(spread(position), *position, spread);
        }
        Ok(lacking)
    }

    /// `range` without the positions at its start that are in the known range.
    pub fn past_known_start(&self, range: &Positions) -> Positions {
        match &self.range {
            Some(known) if known.contains(range.start()) => *known.end()..=*range.end(),
            _ => range.clone(),
        }
    }

    pub fn add_range(&mut self, range: &Positions) -> Result<()> {
        let known = self.range.as_ref().unwrap_or(range);
        if *range.start().max(known.start()) > range.end().min(known.end()).saturating_add(1) {
            return Err(Kind::Internal.error("two ranges of keys were fetched with a gap between them"));
        }
        self.range = Some(*known.start().min(range.start())..=*known.end().max(range.end()));
        if self.is_complete() {
            self.positions = HashTable::new();
        }
        Ok(())
    }

    pub fn memory(&self) -> usize {
        self.positions.allocation_size()
    }
}
