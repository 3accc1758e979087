//! Durations and sizes as people write them. Durations are whole milliseconds, sizes are bytes.

use crate::{Kind, Result};

pub const NANOS_PER_MS: i64 = 1_000_000;

/// About a century: far above real use, and far below where time arithmetic overflows.
const LONGEST_MS: f64 = 100.0 * 366.0 * 86_400_000.0;

const TIME_UNITS: [(&[&str], i64); 6] = [
    (&["week", "weeks", "w"], 604_800_000),
    (&["day", "days", "d"], 86_400_000),
    (&["hour", "hours", "h", "hr", "hrs"], 3_600_000),
    (&["minute", "minutes", "m", "min", "mins"], 60_000),
    (&["second", "seconds", "s", "sec", "secs"], 1_000),
    (&["millisecond", "milliseconds", "ms"], 1),
];

/// Splits a leading number and the word after it from the rest of `text`.
fn amount(text: &str) -> Option<(f64, &str, &str)> {
    let digits = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    let rest = text[digits..].trim_start();
    let letters = rest.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rest.len());
    Some((text[..digits].parse().ok()?, &rest[..letters], rest[letters..].trim_start()))
}

/// Reads `30s`, `30 seconds` or `1 hour 30 minutes`.
pub fn parse_duration(text: &str) -> Result<i64> {
    let invalid = |why: &str| {
        Kind::Request
            .error(format!("'{text}' is not a duration: {why}"))
            .hint("write it like '30 seconds', '5m' or '100ms'")
    };
    let lower = text.trim().to_ascii_lowercase();
    let mut rest = lower.as_str();
    let mut total = 0.0;
    if rest == "0" {
        return Ok(0);
    }
    loop {
        let (number, unit, after) = amount(rest).ok_or_else(|| invalid("it must start with a positive number"))?;
        let (_, ms) = TIME_UNITS
            .iter()
            .find(|(names, _)| names.contains(&unit))
            .ok_or_else(|| invalid("its unit must be one from milliseconds to weeks"))?;
        total += number * *ms as f64;
        rest = after;
        if rest.is_empty() {
            break;
        }
    }
    if total > LONGEST_MS {
        return Err(invalid("it is over a hundred years"));
    }
    if (total - total.round()).abs() > 1e-3 {
        return Err(invalid("it is not a whole number of milliseconds"));
    }
    Ok(total.round() as i64)
}

/// Writes a duration in the largest unit that holds it exactly.
pub fn format_duration(ms: i64) -> String {
    let (names, unit) =
        TIME_UNITS[1..].iter().find(|(_, unit)| ms % unit == 0 && ms >= *unit).unwrap_or(&TIME_UNITS[5]);
    format!("{} {}", ms / unit, names[usize::from(ms != *unit)])
}

/// Reads `64MB` or `1.5 GiB`. Both spellings count in powers of 1024.
pub fn parse_size(text: &str) -> Result<u64> {
    let lower = text.trim().to_ascii_lowercase();
    let size = amount(&lower).and_then(|(number, unit, rest)| {
        let prefix = unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(unit);
        let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix)?;
        rest.is_empty().then(|| (number * 1024f64.powi(power as i32)) as u64)
    });
    size.filter(|size| *size > 0)
        .ok_or_else(|| Kind::Request.error(format!("'{text}' is not a size")).hint("write it like '64MB' or '8GB'"))
}

/// Writes a size in the largest unit that it reaches, to one decimal place.
pub fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() / 10).min(4);
    let number = format!("{:.1}", bytes as f64 / 1024f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KB", "MB", "GB", "TB"][power as usize])
}

/// The first multiple of `step` that is not before `time`.
pub fn round_up(time: i64, step: i64) -> i64 {
    time + (-time).rem_euclid(step)
}

/// The last multiple of `step` that is not after `time`.
pub fn round_down(time: i64, step: i64) -> i64 {
    time - time.rem_euclid(step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_duration_adds_up_its_parts() {
        for (text, ms) in [("0", 0), ("30s", 30_000), ("1 Hour 30 minutes", 5_400_000), (" 1.5s ", 1_500)] {
            assert_eq!(parse_duration(text).unwrap(), ms, "{text}");
        }
        for text in ["", "30", "-1s", "1 month", "0.5ms", "6000 weeks"] {
            assert_eq!(parse_duration(text).unwrap_err().kind, Kind::Request, "{text}");
        }
    }

    #[test]
    fn a_formatted_duration_is_read_back() {
        for (ms, text) in [(1, "1 millisecond"), (90_000, "90 seconds"), (3_600_000, "1 hour"), (604_800_000, "7 days")]
        {
            assert_eq!(format_duration(ms), text);
            assert_eq!(parse_duration(text).unwrap(), ms);
        }
    }

    #[test]
    fn sizes_count_in_powers_of_1024() {
        assert_eq!(["512", "64MB", "1.5 GiB"].map(|text| parse_size(text).unwrap()), [512, 64 << 20, 3 << 29]);
        assert!(["0", "MB", "1 PB", "1MB 2KB"].iter().all(|text| parse_size(text).is_err()));
        assert_eq!([0, 1536, 1 << 30].map(format_size), ["0 B", "1.5 KB", "1 GB"]);
    }

    #[test]
    fn times_before_1970_round_as_later_ones_do() {
        assert_eq!([-15, -10, 15].map(|time| round_down(time, 10)), [-20, -10, 10]);
        assert_eq!([-15, -10, 15].map(|time| round_up(time, 10)), [-10, -10, 20]);
    }
}
