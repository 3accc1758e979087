//! The forms of ISO 8601: calendar, week and ordinal dates, times of day, offsets and durations, each
//! with or without separators. A text is read whole or not at all.

use chrono::{FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, Weekday};

const SECOND: i64 = 1_000_000_000;
pub(super) const NANOS_IN_DAY: i64 = 86_400 * SECOND;

/// A date with any time of day, and the text after them, where an offset would be.
pub(super) fn date_and_time(text: &str) -> Option<(NaiveDateTime, &str)> {
    let Some((day, clock)) = text.split_once(['T', 't', ' ']) else {
        return Some((date(text)?.and_time(NaiveTime::MIN), ""));
    };
    if text[day.len()..].starts_with(' ') && !is_common_clock(clock) {
        return None;
    }
    let (nanos, rest) = time_of_day(clock)?;
    let local = date(day)?.and_time(NaiveTime::MIN).checked_add_signed(TimeDelta::nanoseconds(nanos))?;
    Some((local, rest))
}

/// Whether `text` starts with hours and whole minutes. Any other time needs its `T`: without one, `09.30` means
/// half past nine, `09-15` is a range, and `12:34.5` has minutes and seconds.
pub(super) fn is_common_clock(text: &str) -> bool {
    text.get(2..3) == Some(":") && !matches!(text.get(5..6), Some("." | ","))
}

/// `text` as a number, if it is exactly `length` digits.
fn digits(text: &str, length: usize) -> Option<u32> {
    if text.len() != length || !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    text.parse().ok()
}

/// A year has four digits, or a sign and four to six.
fn split_year(text: &str) -> Option<(i32, &str)> {
    let Some(unsigned) = text.strip_prefix(['+', '-']) else {
        let (year, rest) = text.split_at_checked(4)?;
        return Some((digits(year, 4)? as i32, rest));
    };
    let length = unsigned.find('-').filter(|length| (4..=6).contains(length))?;
    let year = digits(&unsigned[..length], length)? as i32;
    Some((if text.starts_with('-') { -year } else { year }, &unsigned[length..]))
}

/// A month or a week alone stands for its first day.
fn date(text: &str) -> Option<NaiveDate> {
    let (year, rest) = split_year(text)?;
    let (separator, rest) = match rest.strip_prefix('-') {
        Some(rest) => ("-", rest),
        None => ("", rest),
    };
    if let Some(rest) = rest.strip_prefix('W') {
        let (week, rest) = rest.split_at_checked(2)?;
        let day = if rest.is_empty() { 1 } else { digits(rest.strip_prefix(separator)?, 1)? };
        let weekday = Weekday::try_from(day.checked_sub(1)? as u8).ok()?;
        return NaiveDate::from_isoywd_opt(year, digits(week, 2)?, weekday);
    }
    if let Some(ordinal) = digits(rest, 3) {
        return NaiveDate::from_yo_opt(year, ordinal);
    }
    let (month, rest) = rest.split_at_checked(2)?;
    // The standard has no `YYYYMM`, as that looks like `YYMMDD`.
    let is_month = rest.is_empty() && !separator.is_empty();
    let day = if is_month { 1 } else { digits(rest.strip_prefix(separator)?, 2)? };
    NaiveDate::from_ymd_opt(year, digits(month, 2)?, day)
}

/// The nanoseconds since midnight, and the text after them. The last part may have a fraction, and
/// `24:00` is the end of the day.
pub(super) fn time_of_day(text: &str) -> Option<(i64, &str)> {
    let separator = if text.get(2..3) == Some(":") { ":" } else { "" };
    let mut nanos = 0;
    let mut unit = 3600 * SECOND;
    let mut rest = text;
    // A leap second is the sixtieth.
    for most in [24, 59, 60] {
        let (part, after) = rest.split_at_checked(2)?;
        nanos += i64::from(digits(part, 2).filter(|part| *part <= most)?) * unit;
        rest = after;
        match rest.strip_prefix(separator) {
            Some(next) if unit > SECOND && next.starts_with(|c: char| c.is_ascii_digit()) => rest = next,
            _ => break,
        }
        unit /= 60;
    }
    if let Some(after) = rest.strip_prefix(['.', ',']) {
        let length = after.bytes().take_while(u8::is_ascii_digit).count();
        let kept = &after[..length.min(18)];
        nanos += (kept.parse::<i128>().ok()? * i128::from(unit) / 10_i128.pow(kept.len() as u32)) as i64;
        rest = &after[length..];
    }
    if text.starts_with("24") && nanos > NANOS_IN_DAY {
        return None;
    }
    Some((nanos, rest))
}

/// `Z`, or a sign with hours and perhaps minutes.
pub(super) fn offset(text: &str) -> Option<FixedOffset> {
    if text.eq_ignore_ascii_case("Z") {
        return FixedOffset::east_opt(0);
    }
    let (hours, rest) = text.strip_prefix(['+', '-', '\u{2212}'])?.split_at_checked(2)?;
    let minutes = if rest.is_empty() { 0 } else { digits(rest.strip_prefix(':').unwrap_or(rest), 2)? };
    if minutes > 59 {
        return None;
    }
    let seconds = (digits(hours, 2)? * 3600 + minutes * 60) as i32;
    FixedOffset::east_opt(if text.starts_with('+') { seconds } else { -seconds })
}

/// A duration such as `P1DT2.5H` in SQL's words: `1 days 2.5 hours`.
pub(super) fn duration_in_words(text: &str) -> Option<String> {
    const DATE_UNITS: [(char, &str); 4] = [('Y', "years"), ('M', "months"), ('W', "weeks"), ('D', "days")];
    const TIME_UNITS: [(char, &str); 3] = [('H', "hours"), ('M', "minutes"), ('S', "seconds")];
    let (sign, unsigned) = match text.strip_prefix('-') {
        Some(unsigned) => ("-", unsigned),
        None => ("", text),
    };
    let body = unsigned.strip_prefix('P')?;
    let (date_part, time_part) = body.split_once('T').unwrap_or((body, ""));
    let mut words = Vec::new();
    for (mut rest, units) in [(date_part, &DATE_UNITS[..]), (time_part, &TIME_UNITS[..])] {
        for (letter, unit) in units {
            if let Some((amount, after)) = rest.split_once(*letter) {
                words.push(format!("{sign}{} {unit}", amount.replace(',', ".")));
                rest = after;
            }
        }
        if !rest.is_empty() {
            return None;
        }
    }
    if words.is_empty() { None } else { Some(words.join(" ")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Option<String> {
        date_and_time(text).map(|(local, rest)| format!("{local}{rest}"))
    }

    #[test]
    fn every_kind_of_date_names_the_same_day() {
        for text in ["2026-03-14", "20260314", "2026-073", "2026073", "2026-W11-6", "2026W116", "+002026-03-14"] {
            assert_eq!(read(text).as_deref(), Some("2026-03-14 00:00:00"), "{text}");
        }
        assert_eq!(read("2026-03").as_deref(), Some("2026-03-01 00:00:00"));
        assert_eq!(read("2026-W01").as_deref(), Some("2025-12-29 00:00:00"));
        assert_eq!(read("-0044-03-15").as_deref(), Some("-0044-03-15 00:00:00"));
    }

    #[test]
    fn the_last_part_of_a_time_may_have_a_fraction() {
        for clock in ["09:30", "0930", "093000", "09.5", "09,50", "09:29,999999999999999999999"] {
            let found = read(&format!("20260314T{clock}Z")).unwrap();
            assert!(found == "2026-03-14 09:30:00Z" || found == "2026-03-14 09:29:59.999999999Z", "{clock}: {found}");
        }
        assert_eq!(read("2026-03-14T09:30.5+01").as_deref(), Some("2026-03-14 09:30:30+01"));
        assert_eq!(read("2026-03-14T24:00:00").as_deref(), Some("2026-03-15 00:00:00"));
    }

    #[test]
    fn what_the_standard_does_not_have_is_refused() {
        let dates = ["202603", "2026-366", "2025-W53-1", "2026-W11-8", "2026-W11-0", "2026-0314", "2026-é3-14", ""];
        let times = ["2026-03-14T24:01", "2026-03-14T09:60", "2026-03-14T9", "2026-03-14T09:30.", "2026-03-14T"];
        let others = ["2026-03-14 09.30", "2026-03-14 09-15", "2026-03-14 0900-1700", "2026-03-14 12:34.5"];
        for text in dates.into_iter().chain(times).chain(others) {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn offsets_have_hours_and_perhaps_minutes() {
        let seconds = |text| offset(text).map(|offset| offset.local_minus_utc());
        assert_eq!(["z", "+01", "+0530", "\u{2212}03:30"].map(seconds), [0, 3600, 19_800, -12_600].map(Some));
        assert_eq!(["+1", "+01:", "+01:60", "+24:00", "01:00"].map(seconds), [None; 5]);
    }

    #[test]
    fn a_duration_tells_months_from_minutes() {
        assert_eq!(duration_in_words("P1Y2MT3M4,5S").as_deref(), Some("1 years 2 months 3 minutes 4.5 seconds"));
        assert_eq!(duration_in_words("-P2W").as_deref(), Some("-2 weeks"));
        assert_eq!(["P", "PT", "P1H", "P1", "1D"].map(duration_in_words), [None, None, None, None, None]);
    }
}
