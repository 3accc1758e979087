//! What the log says of a generator's batch. The serde form is stored.

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;

/// For Nexmark, `first` and `rows` count the events of all three kinds.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct GeneratedRange {
    pub first: u64,
    pub rows: u64,
    pub time: BatchTime,
    #[serde(rename = "interval")]
    pub interval_ms: i64,
    pub columns: usize,
    /// When the generator's first batch began.
    #[serde(rename = "start")]
    pub start_ms: i64,
    /// The blocks of `BATCH_ROWS` that one executor makes. It is never logged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocks: Option<std::ops::Range<u64>>,
}
