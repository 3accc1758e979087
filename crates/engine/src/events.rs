//! What the engine reports about its batches, to statuses and to a Rust program that listens.

use std::time::Duration;

use serde::Serialize;
use tidemill_common::{BatchTime, Counts, Error};
use tidemill_sql::ObjectKind;
use utoipa::ToSchema;

/// One result of one query. Its input and its processing time are those of all batches since the result before.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
#[schema(as = BatchFigures)]
pub struct BatchMetrics {
    pub time_ms: i64,
    pub input_rows: usize,
    pub output_rows: usize,
    pub processing_ms: f64,
    /// From the batch's time to its start. It is null unless batches follow the wall clock.
    pub scheduling_delay_ms: Option<i64>,
    /// From the batch's time to its end, likewise.
    pub delay_ms: Option<i64>,
    pub state_keys: usize,
    pub state_bytes: usize,
    pub late_rows: u64,
}

pub enum EngineEvent {
    Started {
        query: String,
        time: BatchTime,
    },
    Finished {
        query: String,
        metrics: BatchMetrics,
    },
    Delivered {
        sink: String,
        time: BatchTime,
    },
    /// An object has an error, or no longer has one.
    Health {
        kind: ObjectKind,
        name: String,
        error: Option<Error>,
    },
    /// What was added to the program's accumulators.
    Counted(Counts),
}

/// To the microsecond.
pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}
