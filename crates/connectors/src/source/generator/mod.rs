//! Made-up rows for demos and tests. A row depends only on the seed, its number and its batch.

mod clicks;
mod nexmark;
mod range;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::compute::{can_cast_types, cast};
use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidemill_common::{Kind, Options, Result, parallel, type_name};

use super::contract::{Lag, OffsetRange, Pull, ReadLimit, Source, SourceBatch, SourceContext, from_json, to_json};
use super::options::{COMMON_OPTIONS, rows_allowed};
use nexmark::Entity;
use range::GeneratedRange;

const KINDS: [(&str, Option<Entity>); 4] = [
    ("clicks", None),
    ("nexmark_person", Some(Entity::Person)),
    ("nexmark_auction", Some(Entity::Auction)),
    ("nexmark_bid", Some(Entity::Bid)),
];
const ROW_BYTES: u64 = 100;
const BATCH_ROWS: u64 = 16_384;
/// Batches further back than this get no rows, so that a long outage can be skipped.
const MADE_UP_MS: i64 = 600_000;

struct Generator {
    nexmark: Option<Entity>,
    rate: u64,
    limit: u64,
    seed: u64,
    next: AtomicU64,
    start_ms: OnceLock<i64>,
    /// How many rows backpressure has kept it from making since a batch last had its full rate.
    shortfall: AtomicU64,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a generator", &[COMMON_OPTIONS, &["kind", "rate", "limit", "seed"]])?;
    let nexmark = options.choice("kind", &KINDS)?.flatten();
    let limit = options.number("limit", 0)?;
    if context.once && limit.is_none() {
        return Err(Kind::Sql
            .error("a generator with no limit would never let the run end")
            .hint("add the option limit"));
    }
    let generator = Generator {
        nexmark,
        shortfall: AtomicU64::new(0),
        start_ms: context.position.get("start").and_then(Value::as_i64).map(OnceLock::from).unwrap_or_default(),
        rate: options.number("rate", 1)?.unwrap_or(1000),
        limit: limit.unwrap_or(u64::MAX),
        seed: options.number("seed", 0)?.unwrap_or(0),
        next: AtomicU64::new(context.position.get("next").and_then(Value::as_u64).unwrap_or(0)),
    };
    for field in context.schema.fields() {
        let sample = generator.column(field.name(), &GeneratedRange::default(), 0..0);
        if !sample.is_some_and(|sample| can_cast_types(sample.data_type(), field.data_type())) {
            let columns = nexmark.map_or(clicks::COLUMNS, Entity::columns);
            let typed = |name: &&str| {
                Some(format!(
                    "{name} {}",
                    type_name(generator.column(name, &GeneratedRange::default(), 0..0)?.data_type())
                ))
            };
            return Err(Kind::Sql
                .error(format!("the generator makes no column {} of that type", field.name()))
                .hint(format!("it makes {}", columns.iter().filter_map(typed).collect::<Vec<_>>().join(", ")))
                .suggest(field.name(), columns.iter().filter(|name| *name != field.name())));
        }
    }
    Ok(Source::Pull(Arc::new(generator)))
}

impl Generator {
    /// How many rows its options allow in a batch.
    fn full_rate(&self, read_limit: &ReadLimit<'_>) -> u64 {
        let first = self.next.load(Ordering::Relaxed);
        let max_rows = read_limit
            .max_rows
            .map_or(u64::MAX, |rows| self.nexmark.map_or(rows, |entity| entity.events_with(first, rows)));
        rows_allowed(self.rate, read_limit.time, read_limit.interval_ms)
            .min(self.limit.saturating_sub(first))
            .min(max_rows)
    }

    /// Adds the batch that `read_limit` is for to the shortfall. A generator holds no input, so its lag is that shortfall.
    fn lag(&self, read_limit: &ReadLimit<'_>) -> Lag {
        let rows = self.full_rate(read_limit);
        let withheld = rows.saturating_sub(read_limit.max_bytes.div_ceil(ROW_BYTES));
        let mut shortfall = 0;
        if withheld > 0 {
            let left = self.limit - self.next.load(Ordering::Relaxed) - (rows - withheld);
            shortfall = self.shortfall.load(Ordering::Relaxed).saturating_add(withheld).min(left);
        }
        self.shortfall.store(shortfall, Ordering::Relaxed);
        // Only some of Nexmark's events are rows of this stream.
        let rows = self.nexmark.is_none().then_some(shortfall);
        Lag { rows, bytes: None, ms: Some(shortfall.saturating_mul(1000).div_ceil(self.rate)) }
    }

    fn next_range(&self, read_limit: &ReadLimit<'_>) -> Option<GeneratedRange> {
        let first = self.next.load(Ordering::Relaxed);
        let rows = self.full_rate(read_limit).min(read_limit.max_bytes.div_ceil(ROW_BYTES));
        let is_recent = read_limit.now_ms.is_none_or(|now_ms| now_ms - read_limit.time.ms() <= MADE_UP_MS);
        (rows > 0 && is_recent).then(|| GeneratedRange {
            first,
            rows,
            time: read_limit.time,
            interval_ms: read_limit.interval_ms,
            columns: read_limit.schema.fields().len(),
            start_ms: self.start_ms.get().copied().unwrap_or((read_limit.time - read_limit.interval_ms).ms()),
            blocks: None,
        })
    }

    fn column(&self, name: &str, range: &GeneratedRange, ids: std::ops::Range<u64>) -> Option<ArrayRef> {
        match self.nexmark {
            Some(entity) => {
                nexmark::Events { seed: self.seed, rate: self.rate, start_ms: range.start_ms }.column(entity, name, ids)
            }
            None => clicks::column(self.seed, name, range, ids),
        }
    }

    /// How many of the events `ids` are rows of this stream.
    fn count(&self, ids: std::ops::Range<u64>) -> usize {
        self.nexmark.map_or((ids.end - ids.start) as usize, |entity| entity.among(ids).count())
    }
}

impl Pull for Generator {
    fn plan(&self, read_limit: &ReadLimit<'_>) -> Result<OffsetRange> {
        let lag = self.lag(read_limit);
        let Some(range) = self.next_range(read_limit) else { return Ok(OffsetRange { lag, ..OffsetRange::default() }) };
        let next = self.next.fetch_add(range.rows, Ordering::Relaxed) + range.rows;
        let start_ms = *self.start_ms.get_or_init(|| range.start_ms);
        let set = [("next".to_owned(), next.into()), ("start".to_owned(), start_ms.into())].into();
        Ok(OffsetRange {
            range: Some(to_json(&range)?),
            bytes: range.rows * ROW_BYTES,
            set,
            lag,
            ..OffsetRange::default()
        })
    }

    fn peek(&self, read_limit: &ReadLimit<'_>) -> Result<Option<Value>> {
        self.next_range(read_limit).as_ref().map(to_json).transpose()
    }

    fn read(&self, range: &Value, schema: &SchemaRef) -> Result<SourceBatch> {
        let range: GeneratedRange = from_json(range)?;
        let batch = |part: u64| {
            let first = range.first + part * BATCH_ROWS;
            let ids = first..(first + BATCH_ROWS).min(range.first + range.rows);
            let columns = schema.fields().iter().enumerate().map(|(index, field)| {
                match self.column(field.name(), &range, ids.clone()) {
                    Some(column) if index < range.columns => cast(&column, field.data_type()),
                    _ => Ok(new_null_array(field.data_type(), self.count(ids.clone()))),
                }
            });
            Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect::<Result<_, _>>()?)?)
        };
        let blocks = range.blocks.clone().unwrap_or(0..range.rows.div_ceil(BATCH_ROWS));
        Ok(SourceBatch { rows: parallel::map(blocks.collect(), batch)?, ..SourceBatch::default() })
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let range: GeneratedRange = from_json(range).ok()?;
        let blocks = range.rows.div_ceil(BATCH_ROWS);
        let parts = blocks.min(most as u64);
        let part = |part: u64| GeneratedRange {
            blocks: Some(blocks * part / parts..blocks * (part + 1) / parts),
            ..range.clone()
        };
        (0..parts).map(|at| to_json(&part(at)).ok()).collect()
    }

    fn next_arrival_ms(&self, now_ms: i64) -> Result<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now_ms - MADE_UP_MS))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.limit.saturating_sub(self.next.load(Ordering::Relaxed)).saturating_mul(ROW_BYTES))
    }
}
