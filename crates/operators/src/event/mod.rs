//! Event time. Times and lengths are nanoseconds here, and windows are `[start, end)` from the epoch.
//!
//! A window is closed once the watermark is at its end or beyond, and it never opens again.

mod sessions;
mod slices;
mod watermark_filter;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Int64Type, SchemaRef, TimeUnit};

use tidemill_common::{EventTime, Result};
use tidemill_sql::EventWindow;

pub(crate) use sessions::{EarlierSessionsState, Sessions, SessionsState};
pub(crate) use slices::{Slices, SlicesState};
pub(crate) use watermark_filter::{WatermarkFilter, WatermarkFilterState};

use crate::columns::batch_of;
use crate::invariant::broken;
use crate::keys::retype;

/// The watermark before there has been any event. Window arithmetic works on raw nanoseconds, as the columns have them.
const NO_WATERMARK: i64 = EventTime::BEFORE_ALL.nanos();

/// Times of any unit. One that does not fit is the earliest or the latest that does.
pub fn nanos(times: &dyn Array) -> Result<Int64Array> {
    let factor: i64 = match times.data_type() {
        DataType::Timestamp(TimeUnit::Second, _) => 1_000_000_000,
        DataType::Timestamp(TimeUnit::Millisecond, _) => 1_000_000,
        DataType::Timestamp(TimeUnit::Microsecond, _) => 1_000,
        DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Int64 => 1,
        _ => return Err(broken("an event time is a timestamp or a 64-bit integer")),
    };
    let times = retype(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
    Ok(if factor == 1 { times } else { times.unary(|time| time.saturating_mul(factor)) })
}

/// The same numbers, each once, in as few runs as can be.
pub(crate) fn united(mut runs: Vec<Range<i64>>) -> Vec<Range<i64>> {
    runs.sort_unstable_by_key(|run| run.start);
    runs.dedup_by(|next, run| {
        let touches = next.start <= run.end;
        run.end = if touches { run.end.max(next.end) } else { run.end };
        touches
    });
    runs
}

fn floor(time: i64, step: i64) -> i64 {
    time.saturating_sub(time.rem_euclid(step))
}

#[derive(Clone, Copy)]
struct Hop {
    slide: i64,
    size: i64,
}

impl Hop {
    /// The start of the first window that ends after `time`.
    fn first_after(self, time: i64) -> i64 {
        match time.checked_sub(self.size) {
            Some(earliest) => floor(earliest, self.slide).saturating_add(self.slide),
            None => i64::MIN,
        }
    }
}

/// The longest stretch of time whose rows are always in the same windows.
fn slice_length(window: EventWindow) -> i64 {
    match window {
        EventWindow::Session { gap } => gap,
        EventWindow::Hop { mut slide, mut size } => {
            while slide != 0 {
                (size, slide) = (slide, size % slide);
            }
            size
        }
    }
}

/// `rows` with their windows' bounds, as the last two columns of `schema`.
fn with_bounds(rows: &[ArrayRef], bounds: [Int64Array; 2], schema: &SchemaRef) -> Result<RecordBatch> {
    let count = bounds[0].len();
    let of = schema.field(schema.fields().len() - 1).data_type();
    let bounds = bounds.iter().map(|bound| retype(bound, of)).collect::<Result<Vec<_>>>()?;
    batch_of(rows.iter().map(Arc::clone).chain(bounds).collect(), count)
}
