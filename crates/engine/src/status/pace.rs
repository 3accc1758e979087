//! Whether a query keeps up with its input, and if not, which query is the cause.
//!
//! Only the cause is said not to keep up. A query that is late because of another gets no verdict, and names
//! that other one.

use crate::Id;
use crate::backpressure::tolerated_lag;
use crate::core::{Core, LEAD_BYTES};
use crate::figures::milliseconds;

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
    pub fn of(core: &Core, id: Id) -> Self {
        if core.limit(id).is_some() {
            return Self::Unknown;
        }
        let own = Self::by_own_work(core, id);
        if !matches!(own, Self::KeepsUp | Self::Unknown) {
            return own;
        }
        let is_behind = lag_ms(core, id) > tolerated_lag(period_ms(core, id));
        for upstream in core.catalog.upstream(id) {
            if !is_behind && backpressured_streams(core, upstream).is_empty() {
                continue;
            }
            match Self::by_own_work(core, upstream) {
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
        let last_upstream = core.catalog.upstream(id).into_iter().min_by_key(|upstream| core.progress(*upstream));
        last_upstream.map_or(Self::TooSlow, Self::SlowedBy)
    }

    /// The same, whatever the queries that it reads are doing.
    fn by_own_work(core: &Core, id: Id) -> Self {
        let Some((live, query)) = core.live.get(&id).zip(core.catalog.query(id)) else { return Self::Unknown };
        let period_ms = period_ms(core, id);
        let running_ms = live.current_batch.map_or(0.0, |(_, start)| milliseconds(start.elapsed()));
        let recent = live.meter.recent.iter().rev().take(JUDGED_RESULTS);
        let allowed_ms = recent.len() as f64 * period_ms as f64;
        let spent_ms: f64 = recent.map(|result| result.processing_ms).sum();
        if spent_ms > allowed_ms || running_ms > tolerated_lag(period_ms) as f64 {
            return Self::TooSlow;
        }
        let available = query.upstream().map(|input| core.progress(input)).fold(core.ledger.time, i64::min);
        if lag_behind(core, id, available) > tolerated_lag(period_ms) {
            let slowest_reader = core.running_readers(id).min_by_key(|reader| core.progress(*reader));
            return match slowest_reader {
                Some(reader) if core.backlog(id) > LEAD_BYTES => Self::SlowedBy(reader),
                _ => Self::TooSlow,
            };
        }
        let streams = backpressured_streams(core, id);
        let slow_readers: Vec<Id> =
            streams.iter().filter_map(|stream| core.live.get(stream)?.backpressure.slow_reader).collect();
        if slow_readers.contains(&id) {
            Self::TooSlow
        } else if let Some(reader) = slow_readers.first() {
            Self::SlowedBy(*reader)
        } else if !streams.is_empty() {
            Self::SourceAhead
        } else if live.meter.recent.is_empty() {
            Self::Unknown
        } else {
            Self::KeepsUp
        }
    }
}

fn period_ms(core: &Core, id: Id) -> i64 {
    let interval = core.ledger.interval;
    core.catalog.query(id).map_or(interval, |query| query.flow.result().period.ms(interval))
}

/// How far a query is behind the latest batch.
pub(super) fn lag_ms(core: &Core, id: Id) -> i64 {
    lag_behind(core, id, core.ledger.time)
}

/// How far a query is behind the batch at `time`. The clock can move without a batch, which is no lag.
fn lag_behind(core: &Core, id: Id, time: i64) -> i64 {
    let done = core.progress(id);
    match core.ledger.batches.after(done) {
        Some(next) if next <= time => time - done,
        _ => 0,
    }
}

pub(super) fn is_backpressured(core: &Core, stream: Id) -> bool {
    let is_read = !core.catalog.readers(stream).is_empty();
    let live = core.live.get(&stream);
    is_read && live.is_some_and(|live| live.backpressure.is_sustained(core.ledger.time, core.ledger.interval))
}

/// The streams that a query reads, whose sources have had more than batches take.
pub(super) fn backpressured_streams(core: &Core, id: Id) -> Vec<Id> {
    let mut streams = core.catalog.get(id).map(|query| query.inputs()).unwrap_or_default();
    streams.retain(|stream| is_backpressured(core, *stream));
    streams.sort_unstable();
    streams.dedup();
    streams
}
