//! Times and dates from text. A time with an offset is that instant; one without is in the stream's
//! time zone. A spelling that could mean two days is refused.

use std::cell::Cell;
use std::ops::RangeInclusive;

use arrow::array::timezone::Tz;
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::TimeUnit;
use chrono::format::{Fixed, Item, Parsed, StrftimeItems, parse_and_remainder};
use chrono::{DateTime, Datelike, FixedOffset, NaiveDate, NaiveDateTime, NaiveTime, TimeDelta, TimeZone, Utc};
use tidemill_common::{Kind, Options, Result};

use super::decoded::Reason;
use super::number::plain_integer;
use super::{iso, zone_name};

const DATES: [&str; 8] =
    ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%b/%Y", "%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%B %d %Y"];
const CLOCKS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S%.f %p", "%I:%M %p"];
const UNKNOWN: &str = "not a time in a known form; describe it with the stream option timestamp_format";
pub(super) const OUTSIDE_NANOSECONDS: &str = "outside the years 1677 to 2262; declare the column as TIMESTAMP(6)";
/// The `timestamp_format` for a spreadsheet's count of days.
const SPREADSHEET: &str = "excel";
/// A spreadsheet's counts of days from 1902 to the year 9999. As seconds, they would all be in early 1970.
const DAY_COUNTS: RangeInclusive<f64> = 1000.0..=2_958_466.0;

#[derive(Clone, Debug, Default)]
pub(super) struct TimeRules {
    format: Option<String>,
    zone: Option<Tz>,
    /// The same zone as `chrono_tz` knows it, since Arrow's type does not give its abbreviations.
    named_zone: Option<chrono_tz::Tz>,
}

/// A time as it was written.
struct WrittenTime<'a> {
    local: NaiveDateTime,
    offset: Option<FixedOffset>,
    /// The name is used only if there is no offset.
    zone_name: Option<&'a str>,
}

impl WrittenTime<'_> {
    fn new(local: NaiveDateTime, offset: Option<FixedOffset>) -> Self {
        Self { local, offset, zone_name: None }
    }
}

/// Reads a time such as `2026-01-01T00:00:00Z` as milliseconds since the epoch.
pub fn parse_instant(text: &str) -> Result<i64> {
    let instant = TimeRules::default()
        .instant(text)
        .ok()
        .filter(|instant| instant.timestamp_nanos_opt().is_some_and(|ns| ns >= 0));
    let instant = instant.ok_or_else(|| {
        Kind::Request.error(format!("'{text}' is not a time from 1970 on")).hint("write it like 2026-01-01T00:00:00Z")
    })?;
    Ok(instant.timestamp_millis())
}

/// The text of the minute that was read last, and its start in seconds, as the times in a column are mostly close.
#[derive(Default)]
pub(super) struct LastMinute(Cell<Option<([u8; 16], i64)>>);

impl LastMinute {
    #[inline(always)]
    fn seconds(&self, text: [u8; 16]) -> Option<i64> {
        self.0.get().filter(|(last, _)| *last == text).map(|(_, seconds)| seconds).or_else(|| self.read(text))
    }

    fn read(&self, text: [u8; 16]) -> Option<i64> {
        let [c0, c1, y0, y1, b'-', m0, m1, b'-', d0, d1, b'T' | b' ', h0, h1, b':', n0, n1] = text else { return None };
        let digits = [c0, c1, y0, y1, m0, m1, d0, d1, h0, h1, n0, n1].map(|byte| byte.wrapping_sub(b'0'));
        let [century, year, month, day, hour, minute] =
            std::array::from_fn(|at| u32::from(digits[2 * at]) * 10 + u32::from(digits[2 * at + 1]));
        (digits.iter().fold(0, |most, digit| most.max(*digit)) < 10 && hour < 24 && minute < 60).then_some(())?;
        let days = match self.0.get().filter(|(last, _)| last[..10] == text[..10]) {
            Some((_, seconds)) => seconds.div_euclid(86_400),
            None => NaiveDate::from_ymd_opt((century * 100 + year) as i32, month, day)?.to_epoch_days().into(),
        };
        let seconds = days * 86_400 + i64::from(hour * 3600 + minute * 60);
        self.0.set(Some((text, seconds)));
        Some(seconds)
    }
}

impl TimeRules {
    pub fn new(options: &Options) -> Result<Self> {
        let format = options.parse("timestamp_format", |format| {
            if format.eq_ignore_ascii_case(SPREADSHEET) {
                return Ok(SPREADSHEET.to_owned());
            }
            if !format.contains('%') || StrftimeItems::new(format).any(|item| item == Item::Error) {
                return Err(Kind::Sql
                    .error(format!("'{format}' is not a strftime format"))
                    .hint("write it like '%d/%m/%Y %H:%M'"));
            }
            Ok(format.to_owned())
        })?;
        let zone = options.parse("timezone", |zone| {
            zone.parse().map_err(|_| {
                Kind::Sql
                    .error(format!("'{zone}' is not a time zone"))
                    .hint("write it like 'Europe/Berlin' or '+02:00'")
            })
        })?;
        let named_zone = options.text("timezone").and_then(|name| name.parse().ok());
        Ok(Self { format, zone, named_zone })
    }

    #[inline]
    pub fn timestamp(&self, text: &str, unit: TimeUnit) -> Result<i64, Reason> {
        let instant = self.instant(text)?;
        match unit {
            TimeUnit::Second => Ok(instant.timestamp()),
            TimeUnit::Millisecond => Ok(instant.timestamp_millis()),
            TimeUnit::Microsecond => Ok(instant.timestamp_micros()),
            TimeUnit::Nanosecond => instant.timestamp_nanos_opt().ok_or(OUTSIDE_NANOSECONDS.into()),
        }
    }

    /// Refuses a number that a spreadsheet may have written, unless the stream's format says what it counts.
    pub fn unless_day_count<'t>(&self, text: &'t str) -> Result<&'t str, Reason> {
        if text.parse::<f64>().is_ok_and(|number| DAY_COUNTS.contains(&number)) && !self.explains(text) {
            return Err("a number that may count a spreadsheet's days or seconds since 1970; \
                        set the stream option timestamp_format to 'excel' or '%s'"
                .into());
        }
        Ok(text)
    }

    /// Whether the stream's format says what `number` counts.
    fn explains(&self, number: &str) -> bool {
        matches!(self.format.as_deref(), Some(SPREADSHEET | "%s")) || self.by_own_format(number).is_some()
    }

    pub fn has_time_of_day(&self, text: &str) -> bool {
        text.contains(':') || self.written(text).is_ok_and(|written| written.local.time() != NaiveTime::MIN)
    }

    /// Whether `text` is a time in a form that is hardly ever anything else. `2026-073` may be an invoice's number.
    pub fn is_plainly_time(&self, text: &str) -> bool {
        let is_common = string_to_datetime(&Utc, text).is_ok() || self.in_common_form(text).is_ok();
        is_common && text.parse::<f64>().is_err() && self.timestamp(text, TimeUnit::Nanosecond).is_ok()
    }

    /// Reads only `2026-03-14T09:30:00`, with a space for the `T`, a fraction or a `Z` too.
    #[inline(always)]
    pub fn plain_timestamp(&self, cell: &[u8], may_be_quoted: bool, unit: TimeUnit, last: &LastMinute) -> Option<i64> {
        let text = if let ([b'"', inside @ .., b'"'], true) = (cell, may_be_quoted) { inside } else { cell };
        let text = text.strip_suffix(b"Z").or(self.zone.is_none().then_some(text)).filter(|_| self.format.is_none())?;
        let (minute, [b':', tens @ b'0'..=b'5', ones @ b'0'..=b'9', fraction @ ..]) = text.split_first_chunk()? else {
            return None;
        };
        let digit = |byte: &u8| i64::from(byte - b'0');
        let nanos = match fraction {
            [] => 0,
            [b'.', a @ b'0'..=b'9', b @ b'0'..=b'9', c @ b'0'..=b'9'] => {
                (digit(a) * 100 + digit(b) * 10 + digit(c)) * 1_000_000
            }
            [b'.', digits @ ..] if digits.len() <= 9 && digits.first() != Some(&b'-') => {
                plain_integer(digits)? * 10_i64.pow(9 - digits.len() as u32)
            }
            _ => return None,
        };
        let seconds = last.seconds(*minute)? + digit(tens) * 10 + digit(ones);
        match unit {
            TimeUnit::Second => Some(seconds),
            TimeUnit::Millisecond => Some(seconds * 1000 + nanos / 1_000_000),
            TimeUnit::Microsecond => Some(seconds * 1_000_000 + nanos / 1000),
            TimeUnit::Nanosecond => seconds.checked_mul(1_000_000_000)?.checked_add(nanos),
        }
    }

    /// The day as it was written, whatever time follows it.
    pub fn date(&self, text: &str) -> Result<i32, Reason> {
        // A small number could count days from 1970, days from 1900, or seconds.
        if text.parse::<f64>().is_ok_and(|number| number.abs() < 1e7) && !self.explains(text) {
            return Err("a number, which is not a date; write it like 2026-03-14, \
                        or for a spreadsheet's days set the stream option timestamp_format to 'excel'"
                .into());
        }
        let day = self.written(text)?.local.date();
        Ok(day.signed_duration_since(DateTime::UNIX_EPOCH.date_naive()).num_days() as i32)
    }

    #[inline]
    fn instant(&self, text: &str) -> Result<DateTime<Utc>, Reason> {
        if self.format.is_none()
            && self.zone.is_none()
            && let Ok(instant) = string_to_datetime(&Utc, text)
        {
            return Ok(instant);
        }
        let WrittenTime { local, mut offset, zone_name } = self.written(text)?;
        if let (None, Some(name)) = (offset, zone_name) {
            offset = zone_name::offset(name, &local, self.named_zone);
            if offset.is_none() {
                return Err(format!(
                    "a time whose zone {name} is unknown, is ambiguous or skipped that time; \
                     set the stream option timezone to the zone that is meant, such as 'America/Chicago'"
                )
                .into());
            }
        }
        let instant = match (offset, self.zone) {
            (Some(offset), _) => offset.from_local_datetime(&local).earliest().map(|time| time.to_utc()),
            (None, Some(zone)) => zone.from_local_datetime(&local).earliest().map(|time| time.to_utc()),
            (None, None) => Some(local.and_utc()),
        };
        instant.ok_or("a time that the clocks skipped in the stream's time zone".into())
    }

    fn written<'t>(&self, text: &'t str) -> Result<WrittenTime<'t>, Reason> {
        if self.format.as_deref() == Some(SPREADSHEET) && text.parse::<f64>().is_ok() {
            return by_day_count(text).ok_or("not a spreadsheet's day from March 1900 to the year 9999".into());
        }
        self.in_common_form(text).or_else(|why| by_iso_8601(text).ok_or(why))
    }

    fn by_own_format<'t>(&self, text: &'t str) -> Option<WrittenTime<'t>> {
        match self.format.as_deref()? {
            SPREADSHEET => by_day_count(text),
            format => by_format(text, format),
        }
    }

    fn in_common_form<'t>(&self, text: &'t str) -> Result<WrittenTime<'t>, Reason> {
        if let Some(written) = self.by_own_format(text) {
            return Ok(written);
        }
        if let Some(written) = by_digits(text) {
            return Ok(written);
        }
        if let Ok(time) = DateTime::parse_from_rfc2822(text) {
            return Ok(WrittenTime::new(time.naive_local(), Some(*time.offset())));
        }
        let text = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')).unwrap_or(text);
        // `%Y` also takes two digits, which would be a year in antiquity.
        let day = |format: &&str| {
            NaiveDate::parse_and_remainder(text, format)
                .ok()
                .filter(|(day, _)| day.year() >= 1000 || text.starts_with("00"))
        };
        if let Some((day, rest)) = DATES.iter().find_map(day) {
            return with_clock(day, rest).ok_or(UNKNOWN.into());
        }
        if ["%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"].iter().any(|format| day(format).is_some()) {
            return Err("a date in a form that some write day first and others month first; set the stream option timestamp_format, such as '%d/%m/%Y'".into());
        }
        Err(UNKNOWN.into())
    }
}

/// The format may stop after the date or the hour, and the text may go on with a time after a date.
fn by_format<'t>(text: &'t str, format: &str) -> Option<WrittenTime<'t>> {
    let mut parsed = Parsed::new();
    let mut zone_name = None;
    let mut rest = text;
    for item in StrftimeItems::new(format) {
        // chrono passes over a zone's name.
        if item == Item::Fixed(Fixed::TimezoneName) {
            let (name, after) = zone_name::split(rest);
            zone_name = Some(name).filter(|name| !name.is_empty());
            rest = after;
        } else {
            rest = parse_and_remainder(&mut parsed, rest, std::iter::once(item)).ok()?;
        }
    }
    let written = if parsed.hour_mod_12().is_none() && parsed.timestamp().is_none() {
        let written = with_clock(parsed.to_naive_date().ok()?, rest)?;
        WrittenTime::new(written.local, written.offset.or(parsed.offset().and_then(FixedOffset::east_opt)))
    } else {
        if parsed.minute().is_none() && parsed.timestamp().is_none() {
            parsed.set_minute(0).ok()?;
        }
        if !rest.is_empty() {
            return None;
        }
        let local = parsed.to_naive_datetime_with_offset(parsed.offset().unwrap_or(0)).ok()?;
        WrittenTime::new(local, parsed.offset().or(parsed.timestamp().map(|_| 0)).and_then(FixedOffset::east_opt))
    };
    Some(WrittenTime { zone_name, ..written }).filter(|written| written.local.year() >= 1000 || text.contains("000"))
}

/// Days since the end of 1899, to the millisecond. Spreadsheets disagree about the days before March 1900.
fn by_day_count(text: &str) -> Option<WrittenTime<'static>> {
    let days: f64 = text.replacen(',', ".", 1).parse().ok()?;
    if !(61.0..=*DAY_COUNTS.end()).contains(&days) {
        return None;
    }
    let first = NaiveDate::from_ymd_opt(1899, 12, 30)?.and_time(NaiveTime::MIN);
    Some(WrittenTime::new(first + TimeDelta::milliseconds((days * 86_400_000.0).round() as i64), None))
}

/// Java, and RFC 9557, may add a zone's name in square brackets.
fn by_iso_8601(text: &str) -> Option<WrittenTime<'_>> {
    let (local, rest) = iso::date_and_time(text)?;
    let (offset, zone_name) = match rest.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
        Some((offset, name)) => (offset, Some(name)),
        None => (rest, None),
    };
    let offset = if offset.is_empty() { None } else { Some(iso::offset(offset)?) };
    Some(WrittenTime { local, offset, zone_name })
}

/// `20260314`, or a count since the epoch, whose unit follows from its size.
fn by_digits(text: &str) -> Option<WrittenTime<'_>> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let count: i64 = whole.parse().ok()?;
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let is_recent = whole == text && (text.starts_with("19") || text.starts_with("20"));
    let compact = match text.len() {
        8 if is_recent => return by_format(text, "%Y%m%d"),
        12 if is_recent => by_format(text, "%Y%m%d%H%M"),
        14 if is_recent => return by_format(text, "%Y%m%d%H%M%S"),
        _ => None,
    };
    compact.or_else(|| {
        let digits = match count.unsigned_abs() {
            0..100_000_000_000 => 9,
            100_000_000_000..100_000_000_000_000 => 6,
            100_000_000_000_000..100_000_000_000_000_000 => 3,
            _ => 0,
        };
        let nanos: i128 = format!("{whole}{fraction:0<digits$.digits$}").parse().ok()?;
        let instant =
            DateTime::from_timestamp(nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)?;
        Some(WrittenTime::new(instant.naive_utc(), FixedOffset::east_opt(0)))
    })
}

/// `day` with the time of day and the offset that `rest` gives, if it gives any.
fn with_clock(day: NaiveDate, rest: &str) -> Option<WrittenTime<'static>> {
    let rest = rest.trim_start_matches([' ', 'T', 't', ':', ',']);
    if rest.is_empty() {
        return Some(WrittenTime::new(day.and_time(NaiveTime::MIN), None));
    }
    let rest = rest.replacen(',', ".", 1);
    CLOCKS.iter().find_map(|format| {
        let (clock, zone) = NaiveTime::parse_and_remainder(&rest, format).ok()?;
        let offset = match zone.trim() {
            "" => None,
            "Z" | "z" | "UTC" | "GMT" => FixedOffset::east_opt(0),
            hours if hours.len() == 3 => Some(format!("{hours}:00").parse().ok()?),
            offset if offset.len() <= "+00:00".len() => Some(offset.parse().ok()?),
            _ => return None,
        };
        Some(WrittenTime::new(day.and_time(clock), offset))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNITS: [TimeUnit; 4] = [TimeUnit::Second, TimeUnit::Millisecond, TimeUnit::Microsecond, TimeUnit::Nanosecond];

    /// A seeded linear congruential generator.
    struct Random(u64);

    impl Random {
        fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
            self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            choices[(self.0 >> 33) as usize % choices.len()]
        }
    }

    fn read(rules: &TimeRules, text: &str) -> Option<String> {
        rules.instant(text).ok().map(|instant| instant.naive_utc().to_string())
    }

    fn with_format(format: &str) -> TimeRules {
        TimeRules { format: Some(format.to_owned()), ..TimeRules::default() }
    }

    #[test]
    fn the_fast_path_agrees_with_the_general_parser_or_declines() {
        let rules = TimeRules::default();
        let last = LastMinute::default();
        let mut random = Random(1);
        let mut accepted = 0;
        for _ in 0..300 {
            let year = random.pick(&["0001", "1677", "1900", "1969", "1970", "2000", "2262", "9999", "2o26"]);
            let day = random.pick(&["01-01", "02-28", "02-29", "04-11", "04-31", "09-21", "12-31", "13-01", "01-00"]);
            // Several times in one day make use of the cached minute.
            for _ in 0..8 {
                let clock =
                    random.pick(&["T00:00:00", "T00:12:43", " 23:47:16", "T23:59:59", "T23:59:60", "T24:00:00"]);
                let fraction = random.pick(&["", ".", ".5", ".001", ".854775808", ".999999999", ".1234567891", ".-1"]);
                let text = format!("{year}-{day}{clock}{fraction}{}", random.pick(&["", "Z", "+01:00"]));
                for unit in UNITS {
                    if let Some(count) = rules.plain_timestamp(text.as_bytes(), false, unit, &last) {
                        assert_eq!(rules.timestamp(&text, unit), Ok(count), "{text} in {unit:?}");
                        accepted += 1;
                    }
                }
            }
        }
        assert!(accepted > 500, "{accepted}");
    }

    #[test]
    fn many_spellings_name_one_instant() {
        for text in [
            "2026-03-14 09:30",
            "2026/03/14 09:30:00",
            "14.03.2026 09:30",
            "March 14, 2026 9:30 AM",
            "[14/Mar/2026:10:30:00 +0100]",
            "Sat, 14 Mar 2026 09:30:00 GMT",
            "2026-03-14T10:30:00+01:00[Europe/Berlin]",
            "20260314093000",
            "1773480600",
            "1773480600000",
            "1773480600000000",
            "1773480600000000000",
        ] {
            assert_eq!(read(&TimeRules::default(), text).as_deref(), Some("2026-03-14 09:30:00"), "{text}");
        }
    }

    #[test]
    fn what_is_ambiguous_or_impossible_is_refused() {
        for text in ["03/04/2026", "14.03.26", "2026-02-30", "2026-03-14T25:00:00", "20261301", "", "-", "é", "1e9"] {
            assert_eq!(read(&TimeRules::default(), text), None, "{text}");
        }
        assert_eq!(read(&with_format("%d/%m/%Y"), "03/04/2026").as_deref(), Some("2026-04-03 00:00:00"));
    }

    #[test]
    fn a_time_before_1970_rounds_down() {
        let counts = UNITS.map(|unit| TimeRules::default().timestamp("1969-12-31T23:59:59.999999999Z", unit).ok());
        assert_eq!(counts, [Some(-1); 4]);
        assert_eq!(read(&TimeRules::default(), "-0.5").as_deref(), Some("1969-12-31 23:59:59.500"));
        assert!(parse_instant("1969-12-31T23:59:59Z").is_err());
    }

    #[test]
    fn nanoseconds_end_in_2262_and_do_not_wrap() {
        let nanos = |text| TimeRules::default().timestamp(text, TimeUnit::Nanosecond);
        assert_eq!(nanos("2262-04-11T23:47:16.854775807Z"), Ok(i64::MAX));
        assert_eq!(nanos("2262-04-11T23:47:16.854775808Z"), Err(OUTSIDE_NANOSECONDS.into()));
    }

    #[test]
    fn a_skipped_local_time_is_refused_and_a_repeated_one_is_the_earlier() {
        let berlin = TimeRules { zone: Some("Europe/Berlin".parse().unwrap()), ..TimeRules::default() };
        assert_eq!(read(&berlin, "2026-03-29 02:30:00"), None);
        assert_eq!(read(&berlin, "2026-10-25 02:30:00").as_deref(), Some("2026-10-25 00:30:00"));
        assert_eq!(read(&berlin, "2026-03-29T02:30:00Z").as_deref(), Some("2026-03-29 02:30:00"));
    }

    #[test]
    fn a_count_of_days_needs_the_spreadsheet_format() {
        assert!(TimeRules::default().date("46095").is_err());
        assert_eq!(with_format(SPREADSHEET).date("25569"), Ok(0));
        assert_eq!(read(&with_format(SPREADSHEET), "46095.5").as_deref(), Some("2026-03-14 12:00:00"));
        assert_eq!(["60", "NaN", "1e300"].map(|text| read(&with_format(SPREADSHEET), text)), [None, None, None]);
    }
}
