//! What each batch cost, and the rates that follow. None of it is stored, except the rows that
//! `system.batches` gives to a query.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch, StringViewArray, TimestampNanosecondArray};
use serde::Serialize;
use tidemill_common::Result;
use tidemill_common::units::NANOS_PER_MS;
use utoipa::ToSchema;

use crate::Id;
use crate::core::Core;
use crate::inputs::keep;
use crate::ledger::Content;

/// The built-in stream. No object of a user's has this number.
pub(crate) const BATCHES: Id = 0;
pub(crate) const BATCHES_SQL: &str = "CREATE STREAM \"system.batches\" (query VARCHAR, batch_time TIMESTAMP, \
    period_ms BIGINT, input_rows BIGINT, output_rows BIGINT, processing_ms DOUBLE, scheduling_delay_ms BIGINT, \
    delay_ms BIGINT, state_keys BIGINT, state_bytes BIGINT, late_rows BIGINT)";

const KEPT_BATCHES: usize = 120;
const SAMPLE_EVERY_MS: i64 = 500;
const RATE_OVER_MS: i64 = 10_000;

/// One result of one query. Its input and its processing time are those of all batches since the result before.
#[derive(Clone, Copy, Default, Serialize, ToSchema)]
pub struct BatchFigures {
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

pub(crate) fn milliseconds(time: Duration) -> f64 {
    time.as_micros() as f64 / 1000.0
}

/// What a stream, query or sink has done since the server started.
#[derive(Default)]
pub(crate) struct Meter {
    /// Rows in and rows out.
    pub rows: [u64; 2],
    pub batches: u64,
    pub processing_ms: f64,
    pub recent: VecDeque<BatchFigures>,
    samples: VecDeque<(i64, [u64; 2])>,
    /// The input and the work of the batches since the latest result.
    pending_rows: usize,
    pending_ms: f64,
}

impl Meter {
    /// The meter of something that has had `rows` by the batch at `time`.
    pub fn starting(time: i64, rows: u64) -> Self {
        Self { rows: [rows, 0], samples: [(time, [rows, 0])].into(), ..Self::default() }
    }

    /// Counts a batch of a query, whether or not a result is due in it.
    pub fn count_batch(&mut self, input_rows: usize, processing_ms: f64) {
        self.rows[0] += input_rows as u64;
        self.processing_ms += processing_ms;
        self.pending_rows += input_rows;
        self.pending_ms += processing_ms;
    }

    /// Counts work that the batch at `time` has caused after it was counted.
    pub fn count_follow_up(&mut self, time: i64, processing_ms: f64) {
        self.processing_ms += processing_ms;
        match self.recent.back_mut() {
            Some(latest) if latest.time_ms == time => latest.processing_ms += processing_ms,
            _ => self.pending_ms += processing_ms,
        }
    }

    /// Counts the result of the batch that was counted last, and returns its figures.
    fn count_result(&mut self, batch: BatchFigures) -> BatchFigures {
        let input_rows = std::mem::take(&mut self.pending_rows);
        let processing_ms = (std::mem::take(&mut self.pending_ms) * 1000.0).round() / 1000.0;
        let result = BatchFigures { input_rows, processing_ms, ..batch };
        self.rows[1] += result.output_rows as u64;
        self.batches += 1;
        if self.recent.len() == KEPT_BATCHES {
            self.recent.pop_front();
        }
        self.recent.push_back(result);
        result
    }

    fn sample(&mut self, time: i64) {
        self.samples.push_back((time, self.rows));
        while self.samples.get(1).is_some_and(|(second, _)| *second <= time - RATE_OVER_MS) {
            self.samples.pop_front();
        }
    }

    /// Rows in and out for each second of batch time, over about the last ten.
    pub fn rates(&self) -> [f64; 2] {
        let ends = self.samples.front().zip(self.samples.back()).filter(|(first, last)| last.0 > first.0);
        [0, 1].map(|side| {
            ends.map_or(0.0, |((from, before), (to, after))| {
                (after[side].saturating_sub(before[side]) as f64 * 1e6 / (to - from) as f64).round() / 1000.0
            })
        })
    }
}

impl Core {
    /// Notes where every count stands as the batch at `time` is cut.
    pub fn sample(&mut self, time: i64) {
        if time - self.sampled < SAMPLE_EVERY_MS {
            return;
        }
        self.sampled = time;
        for (id, live) in &mut self.live {
            if let Some(stream) = self.ledger.streams.get(id) {
                live.meter.rows[0] = stream.rows.max(stream.accepted);
            }
            live.meter.sample(time);
        }
    }

    /// Takes the figures of a batch in which the worker `id` has published a result, and returns that result's.
    pub fn record(&mut self, id: Id, batch: BatchFigures, is_reported: bool) -> Option<BatchFigures> {
        let result = self.live.get_mut(&id)?.meter.count_result(batch);
        if is_reported && !self.catalog.readers(BATCHES).is_empty() {
            self.unreported.push((id, result));
        }
        Some(result)
    }

    /// Every query's recent batches, oldest first.
    pub fn recent_batches(&self) -> Vec<(Id, BatchFigures)> {
        let all = self.live.iter().flat_map(|(id, live)| live.meter.recent.iter().map(|batch| (*id, *batch)));
        let mut all: Vec<_> = all.collect();
        all.sort_by_key(|(_, batch)| batch.time_ms);
        all
    }

    /// Batches as rows of `system.batches`. A table's count as those of the query that writes it.
    pub fn batch_rows(&self, batches: &[(Id, BatchFigures)]) -> Result<Content> {
        let Some(schema) = self.catalog.get(BATCHES).and_then(|stream| stream.schema()) else {
            return Ok(Content::default());
        };
        let named = batches.iter().filter_map(|(id, batch)| {
            let owner = self
                .catalog
                .owner(*id)
                .filter(|owner| owner.table().is_none() && self.catalog.worker(owner.id) == *id)?;
            Some((owner.name(), owner.query()?.flow.result().period.ms(self.ledger.interval), batch))
        });
        let rows: Vec<(&str, i64, &BatchFigures)> = named.collect();
        let count = |pick: fn(&BatchFigures) -> Option<i64>| {
            Arc::new(rows.iter().map(|row| pick(row.2)).collect::<Int64Array>()) as ArrayRef
        };
        let columns = vec![
            Arc::new(StringViewArray::from_iter_values(rows.iter().map(|row| row.0))) as ArrayRef,
            Arc::new(TimestampNanosecondArray::from_iter_values(
                rows.iter().map(|row| row.2.time_ms.saturating_mul(NANOS_PER_MS)),
            )),
            Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1))),
            count(|batch| Some(batch.input_rows as i64)),
            count(|batch| Some(batch.output_rows as i64)),
            Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row.2.processing_ms))),
            count(|batch| batch.scheduling_delay_ms),
            count(|batch| batch.delay_ms),
            count(|batch| Some(batch.state_keys as i64)),
            count(|batch| Some(batch.state_bytes as i64)),
            count(|batch| Some(batch.late_rows as i64)),
        ];
        Ok(Content { rows: keep(vec![RecordBatch::try_new(Arc::clone(schema), columns)?]), ..Content::default() })
    }
}
