//! Clicks on a shop's pages, spread evenly over their batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, StringViewArray, TimestampMillisecondArray};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::range::GeneratedRange;

pub(super) const COLUMNS: &[&str] = &["id", "user_id", "url", "country", "amount", "ts"];
const COUNTRIES: [&str; 8] = ["us", "in", "de", "br", "jp", "gb", "fr", "ng"];

pub(super) fn column(seed: u64, name: &str, range: &GeneratedRange, ids: std::ops::Range<u64>) -> Option<ArrayRef> {
    let mut random = ChaCha8Rng::seed_from_u64(xxh3_64_with_seed(name.as_bytes(), seed));
    random.set_word_pos(ids.start.into());
    let first = ids.start;
    let draws = ids.clone().map(|_| random.next_u32()).collect::<Vec<_>>();
    let uniform = |id: u64| f64::from(draws[(id - first) as usize]) / (1u64 << 32) as f64;
    // Low numbers are the popular ones.
    let skewed = |id: u64, count: usize| (uniform(id).powi(3) * count as f64) as usize;
    let spread =
        |id: u64| (i128::from(id - range.first + 1) * i128::from(range.interval_ms) / i128::from(range.rows)) as i64;
    Some(match name {
        "id" => Arc::new(Int64Array::from_iter_values(ids.map(|id| id as i64))),
        "user_id" => Arc::new(Int64Array::from_iter_values(ids.map(|id| (uniform(id) * 100_000.0) as i64))),
        "amount" => Arc::new(Int64Array::from_iter_values(ids.map(|id| (uniform(id) * 1000.0) as i64))),
        "url" => Arc::new(StringViewArray::from_iter_values(ids.map(|id| format!("/item/{}", skewed(id, 1000))))),
        "country" => Arc::new(StringViewArray::from_iter_values(ids.map(|id| COUNTRIES[skewed(id, COUNTRIES.len())]))),
        "ts" => Arc::new(TimestampMillisecondArray::from_iter_values(
            ids.map(|id| range.time.ms() - range.interval_ms + spread(id)),
        )),
        _ => return None,
    })
}
