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
    let (mut rest, mut total) = (lower.as_str(), 0.0);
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
