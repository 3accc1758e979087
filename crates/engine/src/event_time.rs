//! A stream's watermark. Each batch's event times are looked at once, in order, and what they gave
//! is kept in the ledger. So the watermark follows from the logged batches and their times alone.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringViewArray};
use arrow::compute::{filter_record_batch, not};
use arrow::datatypes::SchemaRef;
use tidemill_common::units::{NANOS_PER_MS, format_duration};
use tidemill_common::{Kind, Options, Result};
use tidemill_formats::write::json_rows;
use tidemill_operators::nanos;
use tidemill_planner::Flow;
use tidemill_sql::WatermarkFor;

use crate::NO_WATERMARK;
use crate::catalog::Catalog;
use crate::inputs::keep;
use crate::ledger::{Content, Ledger, Mark, StreamLedger};

/// After this many wild rows with no sound one among them, time has really jumped.
const LONGEST_STREAK: usize = 100;

/// Lengths are in milliseconds.
#[derive(Clone, Copy)]
pub(crate) struct EventTime {
    pub column: usize,
    pub delay: i64,
    pub idle_timeout: Option<i64>,
    pub ignore_idle_after: Option<i64>,
    pub max_jump: Option<i64>,
}

/// Whether a time in a coarser unit has fitted into nanoseconds.
pub(crate) fn is_in_range(time: i64) -> bool {
    time != i64::MIN && time != i64::MAX
}

pub(crate) fn later(time: i64, ms: i64) -> i64 {
    time.saturating_add(ms.saturating_mul(NANOS_PER_MS))
}

/// A time in nanoseconds as RFC 3339.
pub(crate) fn instant(time: i64) -> Option<String> {
    let instant = arrow::temporal_conversions::timestamp_ns_to_datetime(time).filter(|_| time != NO_WATERMARK)?;
    Some(format!("{:?}Z", instant))
}

/// A batch's event times, and how many of them each of its partitions has.
pub(crate) struct Times {
    columns: Vec<Int64Array>,
    pub counts: Vec<usize>,
}

impl Times {
    pub fn all(content: &Content, column: usize) -> Result<Self> {
        let columns = content.rows.iter().map(|chunk| nanos(chunk.load()?.column(column))).collect::<Result<_>>()?;
        Ok(Self { columns, counts: content.parts.iter().map(|part| part.rows).collect() })
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> {
        self.columns.iter().flat_map(|column| column.values().iter().copied())
    }

    /// The greatest of each partition, or of all if there are none, unless some time is out of range.
    pub fn latest(&self) -> Option<Vec<Option<i64>>> {
        let (mut times, counts) = (self.iter(), if self.counts.is_empty() { &[usize::MAX] } else { &self.counts[..] });
        self.iter().all(is_in_range).then(|| counts.iter().map(|count| times.by_ref().take(*count).max()).collect())
    }
}

impl EventTime {
    /// The times that decide the mark of the batch at `time`. While no row can be wild those are the greatest,
    /// so the leader need not read what executors have.
    pub fn times(&self, content: &Content, time: i64, last: Option<Mark>) -> Result<Times> {
        let trusted = last.filter(|last| last.greatest != NO_WATERMARK && last.streak < LONGEST_STREAK);
        let reach = |jump: i64| trusted.map(|last| later(later(last.greatest, time - last.heard), jump));
        let is_tame = |latest: &Option<i64>| self.max_jump.is_none_or(|jump| *latest <= reach(jump));
        let Some(latest) = content.latest.as_ref().filter(|latest| latest.iter().all(is_tame)) else {
            return Times::all(content, self.column);
        };
        let counts = latest.iter().take(content.parts.len()).map(|latest| latest.iter().len()).collect();
        Ok(Times { columns: vec![Int64Array::from_iter_values(latest.iter().flatten().copied())], counts })
    }

    /// The stream's columns, in which the event time is never NULL, and its event time if it has one.
    pub fn declared(
        schema: SchemaRef,
        watermark: Option<&WatermarkFor>,
        options: &Options,
    ) -> Result<(SchemaRef, Option<Self>)> {
        let Some(watermark) = watermark else {
            let needless = ["idle_timeout", "ignore_idle_after", "max_time_jump"]
                .into_iter()
                .find(|name| options.text(name).is_some());
            return needless.map_or(Ok((schema, None)), |name| {
                Err(options.blame(name, Kind::Sql.error("the stream has no WATERMARK")))
            });
        };
        let (column, schema) = watermark.apply(&schema)?;
        let (idle_timeout, max_jump) = (options.duration("idle_timeout")?, options.duration("max_time_jump")?);
        let ignore_idle_after = options.duration("ignore_idle_after")?;
        Ok((schema, Some(Self { column, delay: watermark.delay, idle_timeout, ignore_idle_after, max_jump })))
    }

    /// After how long a silence a partition no longer holds the watermark back, if ever.
    pub fn idle_after(&self) -> Option<i64> {
        self.idle_timeout.into_iter().chain(self.ignore_idle_after).min()
    }

    /// Whether a union or a join sets the stream aside after the batch at `time`.
    pub fn is_idle(&self, stream: &StreamLedger, time: i64) -> bool {
        let heard = stream.marks.at(time).map_or(stream.created, |(_, mark)| mark.heard);
        self.ignore_idle_after.is_some_and(|silence| time.saturating_sub(heard) > silence)
    }

    /// The watermark after the batch at `time`. There is none if the stream has been idle from its start.
    pub fn watermark(&self, stream: &StreamLedger, time: i64) -> Option<i64> {
        let idle_for = |heard: i64| {
            self.idle_timeout.map_or(0, |timeout| time.saturating_sub(heard).saturating_sub(timeout).max(0))
        };
        match stream.marks.at(time).map(|(_, mark)| mark) {
            Some(mark) if mark.greatest != NO_WATERMARK => Some(later(mark.watermark, idle_for(mark.heard))),
            mark => (idle_for(mark.map_or(stream.created, |mark| mark.heard)) == 0).then_some(NO_WATERMARK),
        }
    }

    /// The mark of the batch at `time`, and how many of its rows are wild. `before` is the watermark
    /// that the batch before left, and `is_real` says whether batch times are dates.
    pub fn mark(&self, all: &Times, time: i64, last: Option<Mark>, before: i64, is_real: bool) -> (Mark, usize) {
        let times = || all.iter().filter(|time| is_in_range(*time));
        let fresh = Mark { heard: time, watermark: NO_WATERMARK, greatest: NO_WATERMARK, limit: None, streak: 0 };
        let (last, total) = (last.unwrap_or(fresh), all.columns.iter().map(Int64Array::len).sum::<usize>());
        let (mut greatest, mut reach) = (times().max(), i64::MAX);
        if let Some((jump, latest)) = self.max_jump.zip(greatest) {
            let trusted = match last.greatest == NO_WATERMARK || last.streak >= LONGEST_STREAK {
                true => median(times().collect()).min(if is_real { later(0, time) } else { i64::MAX }),
                false => NO_WATERMARK,
            };
            let trusted = trusted.max(later(last.greatest, time - last.heard));
            reach = later(trusted, jump);
            if latest > reach {
                let mut sorted: Vec<i64> = times().filter(|time| *time > trusted).collect();
                sorted.sort_unstable();
                reach =
                    sorted.into_iter().fold(reach, |reach, time| if time <= reach { later(time, jump) } else { reach });
                greatest = times().filter(|time| *time <= reach).max();
            }
        }
        let wild = total - times().filter(|time| *time <= reach).count();
        let limit = (wild > 0).then_some(reach);
        let mark = match greatest.map(|greatest| greatest.max(last.greatest)) {
            Some(greatest) => Mark { watermark: before.max(later(greatest, -self.delay)), greatest, limit, ..fresh },
            None if wild > 0 => Mark { limit, streak: last.streak + wild, ..last },
            // Input that was held back, or could not be read, is no silence.
            None => Mark { heard: time, watermark: before, limit, ..last },
        };
        (mark, wild)
    }

    /// Moves the rows past `limit`, or out of range, to the rejected ones.
    pub fn reject(&self, content: Content, limit: i64, time: i64) -> Result<Content> {
        let (mut rows, mut rejected) = (Vec::new(), Vec::new());
        let jump = format_duration(self.max_jump.unwrap_or_default());
        let ahead = format!("its event time is more than max_time_jump ({jump}) ahead of the stream's other rows");
        let error = |time: &i64| {
            if is_in_range(*time) { &ahead[..] } else { "its event time is not between the years 1678 and 2261" }
        };
        for chunk in &content.rows {
            let batch = chunk.load()?;
            let is_wild =
                BooleanArray::from_unary(&nanos(batch.column(self.column))?, |time| time > limit || !is_in_range(time));
            let wild = filter_record_batch(&batch, &is_wild)?;
            let raw: Vec<serde_json::Value> =
                serde_json::from_slice(&json_rows(std::slice::from_ref(&wild))?).map_err(std::io::Error::from)?;
            let text = |texts: Vec<String>| Arc::new(StringViewArray::from_iter_values(texts)) as ArrayRef;
            let errors = nanos(wild.column(self.column))?.values().iter().map(|time| error(time).to_owned()).collect();
            let origins = vec![format!("the batch at {time} ms"); raw.len()];
            let columns = [raw.iter().map(ToString::to_string).collect(), errors, origins].map(text).to_vec();
            rejected.push(RecordBatch::try_new(tidemill_common::rejected_schema(), columns)?);
            rows.push(filter_record_batch(&batch, &not(&is_wild)?)?);
        }
        Ok(Content { rows: keep(rows), rejected: [content.rejected, keep(rejected)].concat(), ..Content::default() })
    }
}

/// The lower of the two in the middle, if there are two.
fn median(mut times: Vec<i64>) -> i64 {
    let middle = (times.len() - 1) / 2;
    *times.select_nth_unstable(middle).1
}

impl Ledger {
    /// If the streams of `flow` have forgotten batches, but only of windows that were closed after
    /// the batch at `time`, the first time from which they remember them all.
    pub fn start_of_open_windows(&self, catalog: &Catalog, flow: &Flow, time: i64) -> Option<i64> {
        let streams = flow.windowed_inputs(self.interval)?.into_iter();
        let streams: Vec<_> = streams
            .map(|id| self.streams.get(&id).zip(catalog.get(id)?.stream()?.event_time))
            .collect::<Option<_>>()?;
        let forgotten = streams.iter().filter_map(|(stream, _)| stream.feed.forgotten).max()?;
        let is_stamped =
            |stream: &StreamLedger| stream.feed.after(stream.stamped).next().is_none_or(|entry| entry.time > time);
        let watermarks = streams
            .iter()
            .map(|(stream, event_time)| event_time.watermark(stream, time).filter(|_| is_stamped(stream)));
        let greatest = streams.iter().filter_map(|(stream, _)| Some(stream.marks.at(forgotten)?.1.greatest)).max();
        let are_closed =
            greatest.is_none_or(|greatest| Some(later(greatest, flow.event_span_ms())) <= watermarks.min().flatten());
        (are_closed && forgotten < time).then_some(forgotten + 1)
    }
}
