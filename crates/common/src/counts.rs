//! The totals of a Rust program's accumulators, which closures and sinks add to.

use std::collections::BTreeMap;

/// What a program's accumulators have been given, by name.
pub type Counts = BTreeMap<String, i64>;

pub fn add_counts(total: &mut Counts, more: Counts) {
    for (name, count) in more {
        let sum = total.entry(name).or_default();
        *sum = sum.wrapping_add(count);
    }
}
