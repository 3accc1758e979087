//! Made-up rows for demos and tests. A row depends only on the seed, its number and its batch.

mod clicks;
mod nexmark;

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::compute::{can_cast_types, cast};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tidemill_common::{Kind, Options, Result, parallel, type_name};

use nexmark::Entity;

use super::{Ask, Batch, COMMON, Cut, Lag, Pull, Source, SourceContext, from_json, rows_allowed, to_json};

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

/// For Nexmark, `first` and `rows` count the events of all three kinds.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Range {
    first: u64,
    rows: u64,
    time: i64,
    interval: i64,
    columns: usize,
    /// When the generator's first batch began.
    start: i64,
    /// The blocks of `BATCH_ROWS` that one executor makes. It is never logged.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    blocks: Option<std::ops::Range<u64>>,
}

struct Generator {
    nexmark: Option<Entity>,
    rate: u64,
    limit: u64,
    seed: u64,
    next: AtomicU64,
    start: OnceLock<i64>,
    /// How many rows backpressure has kept it from making since a batch last had its full rate.
    shortfall: AtomicU64,
}

pub(super) fn open(options: &Options, context: &SourceContext<'_>) -> Result<Source> {
    options.allow("a generator", &[COMMON, &["kind", "rate", "limit", "seed"]])?;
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
        start: context.position.get("start").and_then(Value::as_i64).map(OnceLock::from).unwrap_or_default(),
        rate: options.number("rate", 1)?.unwrap_or(1000),
        limit: limit.unwrap_or(u64::MAX),
        seed: options.number("seed", 0)?.unwrap_or(0),
        next: AtomicU64::new(context.position.get("next").and_then(Value::as_u64).unwrap_or(0)),
    };
    for field in context.schema.fields() {
        let sample = generator.column(field.name(), &Range::default(), 0..0);
        if !sample.is_some_and(|sample| can_cast_types(sample.data_type(), field.data_type())) {
            let columns = nexmark.map_or(clicks::COLUMNS, Entity::columns);
            let typed = |name: &&str| {
                Some(format!("{name} {}", type_name(generator.column(name, &Range::default(), 0..0)?.data_type())))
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
    fn full_rate(&self, ask: &Ask<'_>) -> u64 {
        let first = self.next.load(Ordering::Relaxed);
        let max_rows =
            ask.max_rows.map_or(u64::MAX, |rows| self.nexmark.map_or(rows, |entity| entity.events_with(first, rows)));
        rows_allowed(self.rate, ask.time, ask.interval).min(self.limit.saturating_sub(first)).min(max_rows)
    }

    /// Adds the batch that `ask` is for to the shortfall. A generator holds no input, so its lag is that shortfall.
    fn lag(&self, ask: &Ask<'_>) -> Lag {
        let rows = self.full_rate(ask);
        let withheld = rows.saturating_sub(ask.max_bytes.div_ceil(ROW_BYTES));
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

    fn plan(&self, ask: &Ask<'_>) -> Option<Range> {
        let first = self.next.load(Ordering::Relaxed);
        let rows = self.full_rate(ask).min(ask.max_bytes.div_ceil(ROW_BYTES));
        let is_recent = ask.now.is_none_or(|now| now - ask.time <= MADE_UP_MS);
        (rows > 0 && is_recent).then(|| Range {
            first,
            rows,
            time: ask.time,
            interval: ask.interval,
            columns: ask.schema.fields().len(),
            start: self.start.get().copied().unwrap_or(ask.time - ask.interval),
            blocks: None,
        })
    }

    fn column(&self, name: &str, range: &Range, ids: std::ops::Range<u64>) -> Option<ArrayRef> {
        match self.nexmark {
            Some(entity) => {
                nexmark::Events { seed: self.seed, rate: self.rate, start: range.start }.column(entity, name, ids)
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
    fn cut(&self, ask: &Ask<'_>) -> Result<Cut> {
        let lag = self.lag(ask);
        let Some(range) = self.plan(ask) else { return Ok(Cut { lag, ..Cut::default() }) };
        let next = self.next.fetch_add(range.rows, Ordering::Relaxed) + range.rows;
        let set =
            [("next".to_owned(), next.into()), ("start".to_owned(), (*self.start.get_or_init(|| range.start)).into())]
                .into();
        Ok(Cut { range: Some(to_json(&range)?), bytes: range.rows * ROW_BYTES, set, lag, ..Cut::default() })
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
                    None => Ok(new_null_array(field.data_type(), self.count(ids.clone()))),
                }
            });
            Ok(RecordBatch::try_new(Arc::clone(schema), columns.collect::<Result<_, _>>()?)?)
        };
        let blocks = range.blocks.clone().unwrap_or(0..range.rows.div_ceil(BATCH_ROWS));
        Ok(Batch { rows: parallel::map(blocks.collect(), batch)?, ..Batch::default() })
    }

    fn split(&self, range: &Value, most: usize) -> Option<Vec<Value>> {
        let range: Range = from_json(range).ok()?;
        let blocks = range.rows.div_ceil(BATCH_ROWS);
        let parts = blocks.min(most as u64);
        let part =
            |part: u64| Range { blocks: Some(blocks * part / parts..blocks * (part + 1) / parts), ..range.clone() };
        (0..parts).map(|at| to_json(&part(at)).ok()).collect()
    }

    fn next_arrival(&self, now: i64) -> Result<Option<i64>> {
        Ok((self.remaining()? > 0).then_some(now - MADE_UP_MS))
    }

    fn remaining(&self) -> Result<u64> {
        Ok(self.limit.saturating_sub(self.next.load(Ordering::Relaxed)).saturating_mul(ROW_BYTES))
    }
}
