//! Values of `TIME` and `INTERVAL` from text. A bare number has no unit, so it is neither.

use arrow::compute::kernels::cast_utils::{parse_interval_month_day_nano, string_to_time_nanoseconds};
use arrow::datatypes::IntervalMonthDayNano;

use super::decoded::Reason;
use super::iso::{self, NANOS_IN_DAY};

pub(super) const NOT_A_TIME_OF_DAY: &str = "not a time of day; write it like 09:30:00";

/// The nanoseconds since midnight.
pub(super) fn time_of_day(text: &str) -> Result<i64, Reason> {
    let nanos = match string_to_time_nanoseconds(text) {
        Ok(nanos) => Some(nanos),
        Err(_) if text.starts_with('T') || iso::is_common_clock(text) => {
            match iso::time_of_day(text.strip_prefix('T').unwrap_or(text)) {
                Some((nanos, "")) => Some(nanos),
                _ => None,
            }
        }
        Err(_) => None,
    };
    nanos.filter(|nanos| *nanos < NANOS_IN_DAY).ok_or(NOT_A_TIME_OF_DAY.into())
}

pub(super) fn interval(text: &str) -> Result<IntervalMonthDayNano, Reason> {
    let words = iso::duration_in_words(text).or_else(|| clock_in_words(text));
    let words = words.as_deref().unwrap_or(text);
    // Arrow would take a last number that has no unit for months.
    if words.ends_with(|c: char| c.is_ascii_alphabetic())
        && let Ok(length) = parse_interval_month_day_nano(words)
    {
        return Ok(length);
    }
    Err("not an interval; write it with its units, like '90 minutes', PT1H30M or 01:30:00".into())
}

/// PostgreSQL's `1 day -02:30:00` as `1 day -02 hours -30 minutes -00 seconds`.
fn clock_in_words(text: &str) -> Option<String> {
    let (before, clock) = text.split_at(text.rfind(' ').map_or(0, |space| space + 1));
    let sign = if clock.starts_with('-') { "-" } else { "" };
    let parts: Vec<&str> = clock.strip_prefix(['-', '+']).unwrap_or(clock).split(':').collect();
    // With two parts, it could be hours and minutes, or minutes and seconds.
    let [hours, minutes, seconds] = parts[..] else { return None };
    Some(format!("{before}{sign}{hours} hours {sign}{minutes} minutes {sign}{seconds} seconds"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_of_day_is_never_a_bare_number() {
        for text in ["09:30", "9:30 AM", "T0930", "T09.5", "09:30:00,000"] {
            assert_eq!(time_of_day(text), Ok(34_200_000_000_000), "{text}");
        }
        for text in ["930", "093000", "0.5", "12:34.5", "24:00", "23:59:60", "09:30+01:00"] {
            assert!(time_of_day(text).is_err(), "{text}");
        }
    }

    #[test]
    fn an_interval_needs_its_units() {
        let length = IntervalMonthDayNano::new(1, 2, 5_400_000_000_000);
        for text in ["1 month 2 days 90 minutes", "P1M2DT1.5H", "1 mon 2 days 01:30:00"] {
            assert_eq!(interval(text), Ok(length), "{text}");
        }
        assert_eq!(interval("-00:00:01.5"), Ok(IntervalMonthDayNano::new(0, 0, -1_500_000_000)));
        for text in ["5", "1 day 5", "01:30", "Pineapples"] {
            assert!(interval(text).is_err(), "{text}");
        }
    }
}
