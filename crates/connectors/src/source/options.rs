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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fractions_of_a_row_add_up_over_batches() {
        for start_ms in [-5000, 0, 1_773_480_600_000] {
            for (rate, interval_ms) in [(1, 100), (7, 250), (999, 1), (3, 2000)] {
                let times = (1..=10_000 / interval_ms).map(|batch| BatchTime::from_ms(start_ms + batch * interval_ms));
                assert_eq!(times.map(|time| rows_allowed(rate, time, interval_ms)).sum::<u64>(), 10 * rate);
            }
        }
    }

    #[test]
    fn a_huge_rate_saturates() {
        assert_eq!(rows_allowed(u64::MAX, BatchTime::from_ms(1_773_480_600_000), 2000), u64::MAX);
    }
}
