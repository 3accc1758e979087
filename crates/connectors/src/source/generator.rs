//! Made-up rows for demos and tests. A row depends only on the seed, its number and its batch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray, TimestampMillisecondArray, new_null_array};
use arrow::compute::{can_cast_types, cast};
use arrow::datatypes::SchemaRef;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{RngCore, SeedableRng};
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_plan::{Kind, Options, Result};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Ask, Batch, COMMON, Cut, Pull, Source, SourceContext, from_json, rows_allowed, to_json};

const COLUMNS: [&str; 6] = ["id", "user_id", "url", "country", "amount", "ts"];
const COUNTRIES: [&str; 8] = ["us", "in", "de", "br", "jp", "gb", "fr", "ng"];
const ROW_BYTES: u64 = 100;
const BATCH_ROWS: u64 = 16_384;
/// Batches further back than this get no rows, so that a long outage can be skipped.
const MADE_UP_MS: i64 = 600_000;

#[derive(Serialize, Deserialize)]
struct Range {
    first: u64,
    rows: u64,
    time: i64,
    interval: i64,
    columns: usize,
}

struct Generator {
    rate: u64,
    limit: u64,
    seed: u64,
    next: AtomicU64,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a generator", &[COMMON, &["kind", "rate", "limit", "seed"]])?;
    options.choice("kind", &[("clicks", ())])?;
    let limit = options.number("limit", 0)?;
    if context.once && limit.is_none() {
        return Err(Kind::Sql
            .error("a generator with no limit would never let the run end")
            .hint("add the option limit"));
    }
    let generator = Generator {
        rate: options.number("rate", 1)?.unwrap_or(1000),
        limit: limit.unwrap_or(u64::MAX),
        seed: options.number("seed", 0)?.unwrap_or(0),
        next: AtomicU64::new(context.position.get("next").and_then(Value::as_u64).unwrap_or(0)),
    };
    for field in context.schema.fields() {
        let sample =
            generator.column(field.name(), &Range { first: 0, rows: 1, time: 0, interval: 0, columns: 0 }, 0..0);
        if !sample.is_some_and(|sample| can_cast_types(sample.data_type(), field.data_type())) {
            return Err(Kind::Sql
                .error(format!("the generator makes no column {} of that type", field.name()))
                .hint("it makes id, user_id and amount as BIGINT, url and country as VARCHAR, and ts as TIMESTAMP")
                .suggest(field.name(), COLUMNS.iter().filter(|name| *name != field.name())));
        }
    }
    Ok(Source::Pull(Arc::new(generator)))
}

impl Generator {
    fn plan(&self, ask: &Ask<'_>) -> Option<Range> {
        let first = self.next.load(Ordering::Relaxed);
        let bounds =
            [self.limit.saturating_sub(first), ask.max_rows.unwrap_or(u64::MAX), ask.max_bytes.div_ceil(ROW_BYTES)];
        let rows = bounds.into_iter().fold(rows_allowed(self.rate, ask.time, ask.interval), u64::min);
        let is_recent = ask.now.is_none_or(|now| now - ask.time <= MADE_UP_MS);
        (rows > 0 && is_recent).then(|| Range {
            first,
            rows,
            time: ask.time,
            interval: ask.interval,
            columns: ask.schema.fields().len(),
        })
    }

    fn column(&self, name: &str, range: &Range, ids: std::ops::Range<u64>) -> Option<ArrayRef> {
        let mut random = ChaCha8Rng::seed_from_u64(xxh3_64_with_seed(name.as_bytes(), self.seed));
        random.set_word_pos(ids.start.into());
        let (first, draws) = (ids.start, ids.clone().map(|_| random.next_u32()).collect::<Vec<_>>());
        let uniform = |id: u64| f64::from(draws[(id - first) as usize]) / (1u64 << 32) as f64;
        // Low numbers are the popular ones.
        let skewed = |id: u64, count: usize| (uniform(id).powi(3) * count as f64) as usize;
        let spread =
            |id: u64| (i128::from(id - range.first + 1) * i128::from(range.interval) / i128::from(range.rows)) as i64;
        Some(match name {
            "id" => Arc::new(Int64Array::from_iter_values(ids.map(|id| id as i64))),
            "user_id" => Arc::new(Int64Array::from_iter_values(ids.map(|id| (uniform(id) * 100_000.0) as i64))),
            "amount" => Arc::new(Int64Array::from_iter_values(ids.map(|id| (uniform(id) * 1000.0) as i64))),
            "url" => Arc::new(StringViewArray::from_iter_values(ids.map(|id| format!("/item/{}", skewed(id, 1000))))),
            "country" => {
                Arc::new(StringViewArray::from_iter_values(ids.map(|id| COUNTRIES[skewed(id, COUNTRIES.len())])))
            }
            "ts" => Arc::new(TimestampMillisecondArray::from_iter_values(
                ids.map(|id| range.time - range.interval + spread(id)),
            )),
            _ => return None,
        })
    }
}

impl Pull for Generator {
    fn cut(&self, ask: &Ask<'_>) -> Result<Cut> {
        let Some(range) = self.plan(ask) else { return Ok(Cut::default()) };
        let next = self.next.fetch_add(range.rows, Ordering::Relaxed) + range.rows;
        let set = [("next".to_owned(), next.into())].into();
        Ok(Cut { range: Some(to_json(&range)?), bytes: range.rows * ROW_BYTES, set, unset: Vec::new() })
    }

    fn peek(&self, ask: &Ask<'_>) -> Result<Option<Value>> {
        self.plan(ask).as_ref().map(to_json).transpose()
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<Batch> {
        let range: Range = from_json(range)?;
        let batch = |part: u64| {
            let first = range.first + part * BATCH_ROWS;
            let ids = first..(first + BATCH_ROWS).min(range.first + range.rows);
            let columns = schema.fields().iter().enumerate().map(|(index, field)| {
                match self.column(field.name(), &range, ids.clone()).filter(|_| index < range.columns) {
                    Some(column) => cast(&column, field.data_type()),
                    None => Ok(new_null_array(field.data_type(), (ids.end - ids.start) as usize)),
                }
            });
            Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect::<Result<_, _>>()?)?)
        };
        Ok(Batch {
            rows: (0..range.rows.div_ceil(BATCH_ROWS)).into_par_iter().map(batch).collect::<Result<_>>()?,
            rejected: Vec::new(),
        })
    }

    fn next_arrival(&self, now: i64) -> Result<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now - MADE_UP_MS))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.limit.saturating_sub(self.next.load(Ordering::Relaxed)).saturating_mul(ROW_BYTES))
    }
}
