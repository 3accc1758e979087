//! Durations as the engine takes them.

use std::time::Duration;

use crate::error::{EngineResult, mistake};

pub(crate) fn whole_milliseconds(time: Duration) -> EngineResult<i64> {
    let whole =
        i64::try_from(time.as_millis()).ok().filter(|ms| *ms > 0 && time.subsec_nanos().is_multiple_of(1_000_000));
    let ms = whole.ok_or_else(|| mistake(format!("{time:?} is not a whole number of milliseconds above zero")))?;
    tidemill_common::units::parse_duration(&format!("{ms}ms"))
}
