//! The name of a time zone in a value, such as `Europe/Berlin`, `GMT+01:00` or `PST`. An abbreviation
//! that is in common use for several zones is read only as the stream's own.

use chrono::{FixedOffset, MappedLocalTime, NaiveDateTime, Offset, TimeZone};
use chrono_tz::{OffsetName, Tz, TzOffset};

use super::iso;

/// Each with its minutes east of UTC. `CST`, `CDT`, `AST`, `BST` and `IST` are among those left out.
const ABBREVIATIONS: [(&str, i32); 29] = [
    ("UT", 0),
    ("UTC", 0),
    ("GMT", 0),
    ("WET", 0),
    ("WEST", 60),
    ("CET", 60),
    ("CEST", 120),
    ("EET", 120),
    ("EEST", 180),
    ("HKT", 480),
    ("SGT", 480),
    ("AWST", 480),
    ("JST", 540),
    ("KST", 540),
    ("ACST", 570),
    ("ACDT", 630),
    ("AEST", 600),
    ("AEDT", 660),
    ("NZST", 720),
    ("NZDT", 780),
    ("HST", -600),
    ("AKST", -540),
    ("AKDT", -480),
    ("PST", -480),
    ("PDT", -420),
    ("MST", -420),
    ("MDT", -360),
    ("EST", -300),
    ("EDT", -240),
];

/// The name that `text` starts with, and the rest.
pub(super) fn split(text: &str) -> (&str, &str) {
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '/' | '_' | '+' | '-' | ':');
    text.split_at(text.find(|c| !is_in_name(c)).unwrap_or(text.len()))
}

/// The offset that `name` stands for at the time `local`. `own` is the stream's zone.
pub(super) fn offset(name: &str, local: &NaiveDateTime, own: Option<Tz>) -> Option<FixedOffset> {
    for offset in own.map(|zone| offsets_at(zone, local)).unwrap_or_default() {
        if offset.abbreviation().is_some_and(|known| known.eq_ignore_ascii_case(name)) {
            return Some(offset.fix());
        }
    }
    if let Some((_, minutes)) = ABBREVIATIONS.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
        return FixedOffset::east_opt(minutes * 60);
    }
    if name.contains('/') {
        return offsets_at(name.parse().ok()?, local).first().map(Offset::fix);
    }
    let number = name.strip_prefix("GMT").or(name.strip_prefix("UTC")).unwrap_or(name);
    match number.as_bytes() {
        [sign @ (b'+' | b'-'), hour] => iso::offset(&format!("{}0{}", char::from(*sign), char::from(*hour))),
        _ => iso::offset(number),
    }
}

/// A time that the clocks skipped has none, and one that they repeated has two, the earlier first.
fn offsets_at(zone: Tz, local: &NaiveDateTime) -> Vec<TzOffset> {
    match zone.offset_from_local_datetime(local) {
        MappedLocalTime::None => Vec::new(),
        MappedLocalTime::Single(only) => vec![only],
        MappedLocalTime::Ambiguous(earlier, later) => vec![earlier, later],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hours(name: &str, local: &str, own: Option<Tz>) -> Option<f64> {
        offset(name, &local.parse().unwrap(), own).map(|offset| f64::from(offset.local_minus_utc()) / 3600.0)
    }

    #[test]
    fn names_offsets_and_plain_abbreviations_are_read() {
        let names = ["PST", "cest", "Europe/Berlin", "GMT+5", "UTC-03:30", "+0530", "Z"];
        let found = names.map(|name| hours(name, "2026-07-01T12:00:00", None));
        assert_eq!(found, [-8.0, 2.0, 2.0, 5.0, -3.5, 5.5, 0.0].map(Some));
    }

    #[test]
    fn an_ambiguous_abbreviation_needs_the_streams_zone() {
        assert_eq!(hours("CST", "2026-01-01T12:00:00", None), None);
        assert_eq!(hours("CST", "2026-01-01T12:00:00", Some(Tz::Asia__Shanghai)), Some(8.0));
        assert_eq!(hours("PST", "2026-01-01T12:00:00", Some(Tz::Asia__Manila)), Some(8.0));
        // The abbreviation also tells the two passes of a repeated hour apart.
        assert_eq!(hours("CDT", "2026-11-01T01:30:00", Some(Tz::America__Chicago)), Some(-5.0));
        assert_eq!(hours("CST", "2026-11-01T01:30:00", Some(Tz::America__Chicago)), Some(-6.0));
    }
}
