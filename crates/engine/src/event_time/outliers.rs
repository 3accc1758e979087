//! Finds and rejects the rows whose event time is far ahead of the stream's others. One such row would close every
//! window, since a watermark never goes back.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringViewArray};
use arrow::compute::{filter_record_batch, not};
use tidemill_common::units::format_duration;
use tidemill_common::{BatchTime, EventTime, Result, rejected_schema};
use tidemill_formats::write::json_rows;
use tidemill_operators::nanos;

use super::batch::BatchEventTimes;
use super::spec::WatermarkSpec;
use crate::metadata::{BatchContent, StreamWatermark, kept_rows};

/// After this many outliers with no other row among them, time has really jumped.
const LONGEST_STREAK: usize = 100;

/// Whether the stream's earlier rows are a guide to what its next ones may have.
pub(super) fn is_trusted(last: &StreamWatermark) -> bool {
    last.greatest != EventTime::BEFORE_ALL && last.outlier_streak < LONGEST_STREAK
}

/// How far event time may have got by the batch at `time`, if it has kept pace with batch time.
pub(super) fn extrapolated(last: &StreamWatermark, time: BatchTime) -> EventTime {
    last.greatest.plus_ms(time - last.last_active)
}

/// The event time past which a row is an outlier. `times` has at least one time that is in range. `has_dates` says
/// whether batch times are real dates.
pub(super) fn outlier_limit(
    times: &BatchEventTimes,
    time: BatchTime,
    last: &StreamWatermark,
    max_jump_ms: i64,
    has_dates: bool,
) -> EventTime {
    let in_range = || times.iter().filter(|time| time.is_in_range());
    let mut expected = extrapolated(last, time);
    if !is_trusted(last) {
        let mut typical = median(in_range().collect());
        if has_dates {
            typical = typical.min(EventTime::of_batch(time));
        }
        expected = expected.max(typical);
    }
    let mut limit = expected.plus_ms(max_jump_ms);
    if in_range().all(|time| time <= limit) {
        return limit;
    }
    // Rows that follow each other in small steps are no outliers, however far they lead.
    let mut ahead: Vec<EventTime> = in_range().filter(|time| *time > expected).collect();
    ahead.sort_unstable();
    for time in ahead {
        if time <= limit {
            limit = time.plus_ms(max_jump_ms);
        }
    }
    limit
}

/// The lower of the two in the middle, if there are two.
fn median(mut times: Vec<EventTime>) -> EventTime {
    let middle = (times.len() - 1) / 2;
    *times.select_nth_unstable(middle).1
}

/// Moves the rows past `limit`, or out of range, to the rejected records of the batch at `time`.
pub(crate) fn reject_outliers(
    spec: &WatermarkSpec,
    content: BatchContent,
    limit: EventTime,
    time: BatchTime,
) -> Result<BatchContent> {
    let jump = format_duration(spec.max_jump_ms.unwrap_or_default());
    let too_far = format!("its event time is more than max_time_jump ({jump}) ahead of the stream's other rows");
    let out_of_range = "its event time is not between the years 1678 and 2261";
    let texts = |texts: Vec<String>| Arc::new(StringViewArray::from_iter_values(texts)) as ArrayRef;
    let mut rows = Vec::new();
    let mut rejected = Vec::new();
    for chunk in &content.rows {
        let batch = chunk.load()?;
        let is_outlier = BooleanArray::from_unary(&nanos(batch.column(spec.column))?, |nanos| {
            let time = EventTime::from_nanos(nanos);
            time > limit || !time.is_in_range()
        });
        let outliers = filter_record_batch(&batch, &is_outlier)?;
        let json = json_rows(std::slice::from_ref(&outliers))?;
        let objects: Vec<serde_json::Value> = serde_json::from_slice(&json).map_err(std::io::Error::from)?;
        let mut errors = Vec::new();
        for nanos in nanos(outliers.column(spec.column))?.values() {
            let is_in_range = EventTime::from_nanos(*nanos).is_in_range();
            errors.push(if is_in_range { too_far.clone() } else { out_of_range.to_owned() });
        }
        let raws = objects.iter().map(ToString::to_string).collect();
        let origins = vec![format!("the batch at {time} ms"); objects.len()];
        rejected.push(RecordBatch::try_new(rejected_schema(), vec![texts(raws), texts(errors), texts(origins)])?);
        rows.push(filter_record_batch(&batch, &not(&is_outlier)?)?);
    }
    let rejected = [content.rejected, kept_rows(rejected)].concat();
    Ok(BatchContent { rows: kept_rows(rows), rejected, ..BatchContent::default() })
}
