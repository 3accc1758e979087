//! What a stream's `WATERMARK` clause and options say, and what idleness then does to its watermark.

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, EventTime, Kind, Options, Result};
use tidemill_sql::WatermarkFor;

use crate::metadata::{StreamWatermark, Timeline};

#[derive(Clone, Copy)]
pub(crate) struct WatermarkSpec {
    pub column: usize,
    pub delay_ms: i64,
    /// After a silence of this length, the watermark moves on with batch time.
    pub idle_timeout_ms: Option<i64>,
    /// After a silence of this length, the stream no longer holds back the watermark of a union or a join.
    pub ignore_idle_after_ms: Option<i64>,
    /// A row that is further ahead of the others than this is an outlier.
    pub max_jump_ms: Option<i64>,
}

impl WatermarkSpec {
    /// Returns the stream's columns, in which the event time is never NULL, and its spec if it has a watermark.
    pub fn declared(
        schema: SchemaRef,
        watermark: Option<&WatermarkFor>,
        options: &Options,
    ) -> Result<(SchemaRef, Option<Self>)> {
        let Some(watermark) = watermark else {
            for name in ["idle_timeout", "ignore_idle_after", "max_time_jump"] {
                if options.text(name).is_some() {
                    return Err(options.blame(name, Kind::Sql.error("the stream has no WATERMARK")));
                }
            }
            return Ok((schema, None));
        };
        let (column, schema) = watermark.apply(&schema)?;
        let spec = Self {
            column,
            delay_ms: watermark.delay,
            idle_timeout_ms: options.duration("idle_timeout")?,
            max_jump_ms: options.duration("max_time_jump")?,
            ignore_idle_after_ms: options.duration("ignore_idle_after")?,
        };
        Ok((schema, Some(spec)))
    }

    /// After how long a silence a partition no longer holds the watermark back, if ever.
    pub fn idle_after_ms(&self) -> Option<i64> {
        self.idle_timeout_ms.into_iter().chain(self.ignore_idle_after_ms).min()
    }

    /// Whether a union or a join sets the stream aside after the batch at `time`.
    pub fn is_idle(&self, watermarks: &Timeline<StreamWatermark>, created: BatchTime, time: BatchTime) -> bool {
        let last_active = watermarks.at(time).map_or(created, |last| last.last_active);
        self.ignore_idle_after_ms.is_some_and(|silence| time - last_active > silence)
    }

    /// The watermark after the batch at `time`. There is none if the stream has been idle from its start.
    pub fn watermark(
        &self,
        watermarks: &Timeline<StreamWatermark>,
        created: BatchTime,
        time: BatchTime,
    ) -> Option<EventTime> {
        let last = watermarks.at(time);
        let silence_ms = time - last.map_or(created, |last| last.last_active);
        let idle_ms = self.idle_timeout_ms.map_or(0, |timeout| silence_ms.saturating_sub(timeout).max(0));
        match last {
            Some(last) if last.greatest != EventTime::BEFORE_ALL => Some(last.watermark.plus_ms(idle_ms)),
            _ if idle_ms == 0 => Some(EventTime::BEFORE_ALL),
            _ => None,
        }
    }
}
