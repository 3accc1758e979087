//! How often a relation has a result. It is due in the batches whose time is a multiple of its period.

use tidemill_common::BatchTime;

/// `Batch` is kept apart from the interval's length, so that a flow outlives a change of interval.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Period {
    Batch,
    Every(i64),
}

impl Period {
    pub fn ms(self, interval_ms: i64) -> i64 {
        match self {
            Self::Batch => interval_ms,
            Self::Every(ms) => ms,
        }
    }

    pub fn is_due(self, time: BatchTime) -> bool {
        self.last_due(time) == time
    }

    /// For a batch time, the latest due time that is not after it.
    pub fn last_due(self, time: BatchTime) -> BatchTime {
        time.round_down(self.ms(1))
    }

    /// For a batch time, the first due time that is not before it.
    pub fn next_due(self, time: BatchTime) -> BatchTime {
        time.round_up(self.ms(1))
    }
}
