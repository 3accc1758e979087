//! Whether a query keeps up with its input, and if not, which query is the cause.
//!
//! Only the cause is said not to keep up. A query that is late because of another gets no verdict, and names
//! that other one.

use tidemill_common::BatchTime;

use super::view::StatusView;
use crate::coordinator::LEAD_BYTES;
use crate::events::milliseconds;
use crate::id::Id;
use crate::metrics::tolerated_lag_ms;

/// A query's speed is judged by this many results.
const JUDGED_RESULTS: usize = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Pace {
    /// It is stopped, or has had no result yet.
    Unknown,
    KeepsUp,
    /// Its own work takes too long.
    TooSlow,
    /// Its source holds more than the largest batches can take, however fast it is.
    SourceAhead,
    SlowedBy(Id),
}

impl Pace {
    /// `id` is the query that does the work, which for a `MERGE` is its table.
    pub fn of(view: &StatusView<'_>, id: Id) -> Self {
        if view.progress().blocker(id).is_some() {
            return Self::Unknown;
        }
        let own = Self::by_own_work(view, id);
        if !matches!(own, Self::KeepsUp | Self::Unknown) {
            return own;
        }
        let is_behind = lag_ms(view, id) > tolerated_lag_ms(period_ms(view, id));
        for upstream in view.state.catalog.upstream(id) {
            if !is_behind && backpressured_streams(view, upstream).is_empty() {
                continue;
            }
            match Self::by_own_work(view, upstream) {
                Self::TooSlow | Self::SourceAhead => return Self::SlowedBy(upstream),
                Self::SlowedBy(cause) if cause == id => return Self::TooSlow,
                Self::SlowedBy(cause) => return Self::SlowedBy(cause),
                Self::KeepsUp | Self::Unknown => {}
            }
        }
        if !is_behind {
            return own;
        }
        // A query with a short period can be behind by less than what its input, with a longer one, may be.
        let last_upstream =
            view.state.catalog.upstream(id).into_iter().min_by_key(|upstream| view.progress().position(*upstream));
        last_upstream.map_or(Self::TooSlow, Self::SlowedBy)
    }

    /// The same, whatever the queries that it reads are doing.
    fn by_own_work(view: &StatusView<'_>, id: Id) -> Self {
        let Some((metrics, query)) = view.metrics.get(id).zip(view.state.catalog.query(id)) else {
            return Self::Unknown;
        };
        let period_ms = period_ms(view, id);
        let running = view.state.control(id).and_then(|control| control.query.running);
        let running_ms = running.map_or(0.0, |running| milliseconds(running.started.elapsed()));
        let recent = metrics.meter.recent.iter().rev().take(JUDGED_RESULTS);
        let allowed_ms = recent.len() as f64 * period_ms as f64;
        let spent_ms: f64 = recent.map(|result| result.processing_ms).sum();
        if spent_ms > allowed_ms || running_ms > tolerated_lag_ms(period_ms) as f64 {
            return Self::TooSlow;
        }
        let available =
            query.upstream().map(|input| view.progress().position(input)).fold(view.metadata.time(), BatchTime::min);
        if lag_behind(view, id, available) > tolerated_lag_ms(period_ms) {
            let slowest_reader =
                view.progress().running_readers(id).min_by_key(|reader| view.progress().position(*reader));
            return match slowest_reader {
                Some(reader) if view.progress().backlog(id) > LEAD_BYTES => Self::SlowedBy(reader),
                _ => Self::TooSlow,
            };
        }
        let streams = backpressured_streams(view, id);
        let slow_readers: Vec<Id> =
            streams.iter().filter_map(|stream| view.metrics.get(*stream)?.backpressure.slow_reader).collect();
        if slow_readers.contains(&id) {
            Self::TooSlow
        } else if let Some(reader) = slow_readers.first() {
            Self::SlowedBy(*reader)
        } else if !streams.is_empty() {
            Self::SourceAhead
        } else if metrics.meter.recent.is_empty() {
            Self::Unknown
        } else {
            Self::KeepsUp
        }
    }
}

fn period_ms(view: &StatusView<'_>, id: Id) -> i64 {
    let interval = view.metadata.interval_ms();
    view.state.catalog.query(id).map_or(interval, |query| query.flow.result().period.ms(interval))
}

/// How far a query is behind the latest batch.
pub(super) fn lag_ms(view: &StatusView<'_>, id: Id) -> i64 {
    lag_behind(view, id, view.metadata.time())
}

/// How far a query is behind the batch at `time`. The clock can move without a batch, which is no lag.
fn lag_behind(view: &StatusView<'_>, id: Id, time: BatchTime) -> i64 {
    let done = view.progress().position(id);
    match view.metadata.batches().after(done) {
        Some(next) if next <= time => time - done,
        _ => 0,
    }
}

pub(super) fn is_backpressured(view: &StatusView<'_>, stream: Id) -> bool {
    let is_read = view.state.catalog.is_read(stream);
    let metrics = view.metrics.get(stream);
    is_read
        && metrics
            .is_some_and(|metrics| metrics.backpressure.is_sustained(view.metadata.time(), view.metadata.interval_ms()))
}

/// The streams that a query reads, whose sources have had more than batches take.
pub(super) fn backpressured_streams(view: &StatusView<'_>, id: Id) -> Vec<Id> {
    let mut streams = view.state.catalog.get(id).map(|query| query.inputs()).unwrap_or_default();
    streams.retain(|stream| is_backpressured(view, *stream));
    streams.sort_unstable();
    streams.dedup();
    streams
}
