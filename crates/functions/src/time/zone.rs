//! Moves times between zones. Every clock time has an answer: one that a zone skips or repeats is read as in
//! PostgreSQL by `timezone`, and as in Spark by the others.

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use chrono::{FixedOffset, MappedLocalTime, NaiveDateTime, Offset, TimeDelta, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use datafusion::common::{Result, exec_datafusion_err};

use super::UTC;
use super::column::{TimestampColumn, out_of_range, timestamps};
use super::interval::intervals;
use crate::scalar::Parameter::{Interval, Text, Timestamp};
use crate::scalar::{Parsed, Scalar, ScalarKernel, fit};

pub(crate) static ZONES: [Scalar; 4] = [
    Scalar {
        names: &["timezone"],
        syntax: "timezone(zone, time) or time AT TIME ZONE zone",
        description: "A TIMESTAMPTZ as local time in the zone, or a local TIMESTAMP in the zone as a TIMESTAMPTZ.",
        coerce: coerce_timezone,
        returns: |types| other_kind(&types[1]),
        kernel: ScalarKernel::Linear(timezone),
    },
    Scalar {
        names: &["from_utc_timestamp"],
        syntax: "from_utc_timestamp(time, zone)",
        description: "Converts a time in UTC to local time in the zone.",
        coerce: |given| fit(given, &[Timestamp, Text], 0),
        returns: |types| without_zone(&types[0]),
        kernel: ScalarKernel::Linear(|arguments| convert(&arguments[0], None, Some(&arguments[1]))),
    },
    Scalar {
        names: &["to_utc_timestamp"],
        syntax: "to_utc_timestamp(time, zone)",
        description: "Converts a local time in the zone to UTC.",
        coerce: |given| fit(given, &[Timestamp, Text], 0),
        returns: |types| without_zone(&types[0]),
        kernel: ScalarKernel::Linear(|arguments| convert(&arguments[0], Some(&arguments[1]), None)),
    },
    Scalar {
        names: &["convert_tz"],
        syntax: "convert_tz(time, from_zone, to_zone)",
        description: "Converts a local time in from_zone to local time in to_zone.",
        coerce: |given| fit(given, &[Timestamp, Text, Text], 0),
        returns: |types| without_zone(&types[0]),
        kernel: ScalarKernel::Linear(|arguments| convert(&arguments[0], Some(&arguments[1]), Some(&arguments[2]))),
    },
];

/// Common abbreviations with their minutes east of UTC. Each is the same all year.
#[rustfmt::skip]
const ABBREVIATIONS: [(&str, i32); 29] = [
    ("Z", 0), ("WET", 0), ("WEST", 60), ("BST", 60), ("CET", 60), ("CEST", 120), ("EET", 120), ("EEST", 180),
    ("MSK", 180), ("HKT", 480), ("SGT", 480), ("JST", 540), ("KST", 540), ("AEST", 600), ("AEDT", 660), ("NZST", 720),
    ("NZDT", 780), ("BRT", -180), ("EST", -300), ("EDT", -240), ("CST", -360), ("CDT", -300), ("MST", -420),
    ("MDT", -360), ("PST", -480), ("PDT", -420), ("AKST", -540), ("AKDT", -480), ("HST", -600),
];

#[derive(Clone, Copy)]
enum Zone {
    Named(Tz),
    Fixed(FixedOffset),
}

/// Which instant a clock time stands for in the hour that a zone repeats.
#[derive(Clone, Copy)]
enum Repeated {
    Earlier,
    Later,
}

impl Zone {
    /// An abbreviation comes before a name, and an offset counts west of Greenwich, as in POSIX.
    fn postgres(text: &str) -> Result<Self> {
        let abbreviation = ABBREVIATIONS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        let zone = abbreviation.and_then(|(_, minutes)| Self::east(minutes * 60));
        zone.or_else(|| Self::named(text)).or_else(|| Self::east(-offset(text)?)).ok_or_else(|| unknown(text))
    }

    /// An offset counts east of Greenwich, as in ISO 8601. Spark's abbreviations keep summer time, so they are refused
    /// rather than read otherwise.
    fn spark(text: &str) -> Result<Self> {
        let utc = || if text == "Z" { Self::east(0) } else { None };
        Self::named(text).or_else(utc).or_else(|| Self::east(offset(text)?)).ok_or_else(|| unknown(text))
    }

    fn named(text: &str) -> Option<Self> {
        let any_case = || TZ_VARIANTS.iter().copied().find(|zone| zone.name().eq_ignore_ascii_case(text));
        text.parse().ok().or_else(any_case).map(Self::Named)
    }

    fn east(seconds: i32) -> Option<Self> {
        FixedOffset::east_opt(seconds).map(Self::Fixed)
    }

    fn clock_at(self, utc: NaiveDateTime) -> Option<NaiveDateTime> {
        utc.checked_add_offset(match self {
            Self::Named(zone) => zone.offset_from_utc_datetime(&utc).fix(),
            Self::Fixed(offset) => offset,
        })
    }

    fn utc_of(self, clock: NaiveDateTime, repeated: Repeated) -> Option<NaiveDateTime> {
        let offset = match self {
            Self::Fixed(offset) => offset,
            Self::Named(zone) => match (zone.offset_from_local_datetime(&clock), repeated) {
                (MappedLocalTime::Single(offset), _)
                | (MappedLocalTime::Ambiguous(offset, _), Repeated::Earlier)
                | (MappedLocalTime::Ambiguous(_, offset), Repeated::Later) => offset.fix(),
                // A skipped time has the offset from before the change.
                (MappedLocalTime::None, _) => {
                    zone.offset_from_utc_datetime(&clock.checked_sub_signed(TimeDelta::days(1))?).fix()
                }
            },
        };
        clock.checked_sub_offset(offset)
    }
}

fn unknown(zone: &str) -> datafusion::common::DataFusionError {
    exec_datafusion_err!("there is no time zone '{zone}'; write a name such as 'Europe/Berlin'")
}

/// The signed seconds of `+2`, `-05:30` or `UTC+2`.
pub(super) fn offset(text: &str) -> Option<i32> {
    let upper = text.to_uppercase();
    let signed = upper.strip_prefix("UTC").or(upper.strip_prefix("GMT")).unwrap_or(&upper);
    let sign = match signed.bytes().next()? {
        b'+' => 1,
        b'-' => -1,
        _ => return None,
    };
    let (hours, minutes) = match signed[1..].split_once(':') {
        Some(parts) => parts,
        None if signed.len() == "+0530".len() => signed[1..].split_at_checked(2)?,
        None => (&signed[1..], "0"),
    };
    let hours = i32::from(hours.parse::<u8>().ok()?);
    let minutes = i32::from(minutes.parse::<u8>().ok().filter(|minutes| *minutes < 60)?);
    Some(sign * (hours * 3600 + minutes * 60))
}

fn without_zone(timestamp: &DataType) -> DataType {
    match timestamp {
        DataType::Timestamp(unit, _) => DataType::Timestamp(*unit, None),
        other => other.clone(),
    }
}

fn other_kind(timestamp: &DataType) -> DataType {
    match timestamp {
        DataType::Timestamp(unit, None) => DataType::Timestamp(*unit, Some(UTC.into())),
        zoned => without_zone(zoned),
    }
}

/// PostgreSQL takes a date or text for an instant.
fn coerce_timezone(given: &[DataType]) -> Option<Vec<DataType>> {
    let mut types = fit(given, &[Text, Timestamp], 0).or_else(|| fit(given, &[Interval, Timestamp], 0))?;
    if given[1].is_string() || matches!(given[1], DataType::Date32 | DataType::Date64) {
        types[1] = other_kind(&types[1]);
    }
    Some(types)
}

fn zones_of_intervals(column: &ArrayRef) -> Result<Vec<Option<Zone>>> {
    let mut zones = Vec::new();
    for interval in intervals(column)?.iter() {
        let Some(interval) = interval else {
            zones.push(None);
            continue;
        };
        let seconds = i32::try_from(interval.nanoseconds / 1_000_000_000).ok();
        let zone = if interval.months == 0 && interval.days == 0 { seconds.and_then(Zone::east) } else { None };
        zones.push(Some(zone.ok_or_else(|| exec_datafusion_err!("a zone's offset must be less than a day"))?));
    }
    Ok(zones)
}

fn zones_of(column: &ArrayRef, parse: fn(&str) -> Result<Zone>) -> Result<Vec<Option<Zone>>> {
    let Some(names) = column.as_string_view_opt() else { return zones_of_intervals(column) };
    let mut zones = Parsed::new(parse);
    names.iter().map(|name| Ok(zones.get(name)?.copied())).collect()
}

fn timezone(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let zones = zones_of(&arguments[0], Zone::postgres)?;
    let times = TimestampColumn::new(&arguments[1])?;
    let is_instant = matches!(arguments[1].data_type(), DataType::Timestamp(_, Some(_)));
    timestamps(zones.len(), &other_kind(arguments[1].data_type()), |row| {
        let (Some(zone), Some(time)) = (zones[row], times.utc(row)?) else { return Ok(None) };
        let moved = if is_instant { zone.clock_at(time) } else { zone.utc_of(time, Repeated::Later) };
        moved.map(Some).ok_or_else(out_of_range)
    })
}

/// A zone that is not given is UTC.
fn convert(column: &ArrayRef, from: Option<&ArrayRef>, to: Option<&ArrayRef>) -> Result<ArrayRef> {
    let zones = |names: Option<&ArrayRef>| match names {
        Some(names) => zones_of(names, Zone::spark),
        None => Ok(vec![Zone::east(0); column.len()]),
    };
    let from = zones(from)?;
    let to = zones(to)?;
    let times = TimestampColumn::new(column)?;
    timestamps(column.len(), &without_zone(column.data_type()), |row| {
        let (Some(from), Some(to), Some(time)) = (from[row], to[row], times.utc(row)?) else { return Ok(None) };
        let moved = from.utc_of(time, Repeated::Earlier).and_then(|utc| to.clock_at(utc));
        moved.map(Some).ok_or_else(out_of_range)
    })
}
