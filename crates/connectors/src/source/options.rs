//! Options that several sources share.

use tidemill_common::BatchTime;

/// The options of every stream, which the engine reads.
pub(super) const COMMON_OPTIONS: &[&str] =
    &["connector", "max_rate", "remember", "idle_timeout", "ignore_idle_after", "max_time_jump"];

/// And those of streams that take pushed rows.
pub(super) const PUSH_OPTIONS: &[&str] = &["max_backlog", "max_retained"];

/// How many rows `rate` a second allows in the batch at `time`. Fractions add up over batches.
pub fn rows_allowed(rate: u64, time: BatchTime, interval_ms: i64) -> u64 {
    let until = |time: BatchTime| (i128::from(rate) * i128::from(time.ms())).div_euclid(1000);
    u64::try_from(until(time) - until(time - interval_ms)).unwrap_or(u64::MAX)
}
