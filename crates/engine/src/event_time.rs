//! A stream's watermark. Each batch's event times are looked at once, in order, and what they gave
//! is kept in the ledger. So the watermark follows from the logged batches and their times alone.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringViewArray};
use arrow::compute::{filter_record_batch, not};
use arrow::datatypes::SchemaRef;
use tidemill_connectors::write::json_rows;
use tidemill_plan::sql::{Input, WatermarkFor};
use tidemill_plan::units::{NANOS_PER_MS, format_duration};
use tidemill_plan::{Kind, Options, Result};
use tidemill_state::{NO_WATERMARK, nanos};
use tidemill_store::Chunk;

use crate::inputs::keep;
use crate::ledger::{Content, Mark, StreamLedger};

/// Lengths are in milliseconds.
#[derive(Clone, Copy)]
pub(crate) struct EventTime {
    pub column: usize,
    pub delay: i64,
    pub idle_timeout: Option<i64>,
    pub max_jump: Option<i64>,
}

fn later(time: i64, ms: i64) -> i64 {
    time.saturating_add(ms.saturating_mul(NANOS_PER_MS))
}

/// A time in nanoseconds as RFC 3339.
pub(crate) fn instant(time: i64) -> Option<String> {
    let instant = arrow::temporal_conversions::timestamp_ns_to_datetime(time).filter(|_| time != NO_WATERMARK)?;
    Some(format!("{:?}Z", instant))
}

impl EventTime {
    /// The stream's columns, in which the event time is never NULL, and its event time if it has one.
    pub fn declared(
        schema: SchemaRef,
        watermark: Option<&WatermarkFor>,
        options: &Options,
    ) -> Result<(SchemaRef, Option<Self>)> {
        let Some(watermark) = watermark else {
            let needless = ["idle_timeout", "max_time_jump"].into_iter().find(|name| options.text(name).is_some());
            return needless.map_or(Ok((schema, None)), |name| {
                Err(options.blame(name, Kind::Sql.error("the stream has no WATERMARK")))
            });
        };
        let (column, schema) = watermark.apply(&schema)?;
        let (idle_timeout, max_jump) = (options.duration("idle_timeout")?, options.duration("max_time_jump")?);
        Ok((schema, Some(Self { column, delay: watermark.delay, idle_timeout, max_jump })))
    }

    /// The watermark after the batch at `time`. There is none if the stream has been idle from its start.
    pub fn watermark(&self, stream: &StreamLedger, time: i64) -> Option<i64> {
        let idle_for = |heard: i64| {
            self.idle_timeout.map_or(0, |timeout| time.saturating_sub(heard).saturating_sub(timeout).max(0))
        };
        match stream.marks.at(time).filter(|(_, mark)| mark.greatest != NO_WATERMARK) {
            Some((_, mark)) => Some(later(mark.watermark, idle_for(mark.heard))),
            None => (idle_for(stream.created) == 0).then_some(NO_WATERMARK),
        }
    }

    /// The mark of the batch at `time`, and how many of its rows are wild. `before` is the watermark
    /// that the batch before left, and `is_real` says whether batch times are dates.
    pub fn mark(
        &self,
        rows: &[Chunk],
        time: i64,
        last: Option<Mark>,
        before: i64,
        is_real: bool,
    ) -> Result<(Mark, usize)> {
        let columns: Vec<_> =
            rows.iter().map(|chunk| nanos(chunk.load()?.column(self.column))).collect::<Result<_>>()?;
        let times = || columns.iter().flat_map(|column| column.values().iter().copied());
        let last = last.unwrap_or(Mark { heard: time, watermark: NO_WATERMARK, greatest: NO_WATERMARK, limit: None });
        let (mut greatest, mut limit, mut wild) = (times().max(), None, 0);
        if let Some((jump, latest)) = self.max_jump.zip(greatest) {
            let trusted = match last.greatest {
                NO_WATERMARK => median(times().collect()).min(if is_real { later(0, time) } else { i64::MAX }),
                greatest => later(greatest, time - last.heard),
            };
            let mut reach = later(trusted, jump);
            if latest > reach {
                let mut sorted: Vec<i64> = times().filter(|time| *time > trusted).collect();
                sorted.sort_unstable();
                let is_near = |time: &&i64| (**time <= reach).then(|| reach = later(**time, jump)).is_some();
                wild = sorted.len() - sorted.iter().take_while(is_near).count();
                (greatest, limit) = (times().filter(|time| *time <= reach).max(), (wild > 0).then_some(reach));
            }
        }
        let Some(greatest) = greatest.map(|greatest| greatest.max(last.greatest)) else {
            return Ok((Mark { limit, ..last }, wild));
        };
        Ok((Mark { heard: time, watermark: before.max(later(greatest, -self.delay)), greatest, limit }, wild))
    }

    /// Moves the rows past `limit` to the rejected ones.
    pub fn reject(&self, content: Content, limit: i64, time: i64) -> Result<Content> {
        let (mut rows, mut rejected) = (Vec::new(), Vec::new());
        let jump = format_duration(self.max_jump.unwrap_or_default());
        let error = format!("its event time is more than max_time_jump ({jump}) ahead of the stream's other rows");
        for chunk in &content.rows {
            let batch = chunk.load()?;
            let is_wild = BooleanArray::from_unary(&nanos(batch.column(self.column))?, |time| time > limit);
            let wild = filter_record_batch(&batch, &is_wild)?;
            let raw: Vec<serde_json::Value> =
                serde_json::from_slice(&json_rows(&[wild])?).map_err(std::io::Error::from)?;
            let same = |text: &str| Arc::new(StringViewArray::from(vec![text; raw.len()])) as ArrayRef;
            let texts = Arc::new(StringViewArray::from_iter_values(raw.iter().map(ToString::to_string)));
            let columns = vec![texts as ArrayRef, same(&error), same(&format!("the batch at {time} ms"))];
            rejected.push(RecordBatch::try_new(Input::rejected_schema(), columns)?);
            rows.push(filter_record_batch(&batch, &not(&is_wild)?)?);
        }
        Ok(Content { rows: keep(rows), rejected: [content.rejected, keep(rejected)].concat() })
    }
}

/// The lower of the two in the middle, if there are two.
fn median(mut times: Vec<i64>) -> i64 {
    let middle = (times.len() - 1) / 2;
    *times.select_nth_unstable(middle).1
}
