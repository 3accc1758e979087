//! PostgreSQL's formats, such as `YYYY-MM-DD HH24:MI:SS`. Whatever is no keyword is copied, as is quoted text.

use super::item::{Case, Field, Item, OffsetStyle, push_literal};

/// A keyword stands before any that it starts with.
#[rustfmt::skip]
const NUMBERS: [(&str, Field, usize); 23] = [
    ("HH24", Field::Hour, 2), ("HH12", Field::ClockHour, 2), ("HH", Field::ClockHour, 2), ("MI", Field::Minute, 2),
    ("SSSSS", Field::SecondOfDay, 1), ("SSSS", Field::SecondOfDay, 1), ("SS", Field::Second, 2),
    ("YYYY", Field::Year, 4), ("YYY", Field::ShortYear, 3), ("YY", Field::ShortYear, 2), ("Y", Field::ShortYear, 1),
    ("IYYY", Field::IsoYear, 4), ("IW", Field::IsoWeek, 2), ("ID", Field::IsoWeekday, 1), ("MM", Field::Month, 2),
    ("DDD", Field::DayOfYear, 3), ("DD", Field::Day, 2), ("D", Field::Weekday, 1), ("WW", Field::WeekOfYear, 2),
    ("W", Field::WeekOfMonth, 1), ("Q", Field::Quarter, 1), ("CC", Field::Century, 2), ("J", Field::JulianDay, 1),
];

/// PostgreSQL pads a whole name to the length of the longest.
const LONGEST_NAME: usize = 9;

pub(super) fn items(format: &str) -> Vec<Item> {
    let mut items = Vec::new();
    let mut rest = format;
    let mut is_padded = true;
    while let Some(letter) = rest.chars().next() {
        let follows_number = matches!(items.last(), Some(Item::Number { .. }));
        if let Some((_, after)) = strip(rest, "FM") {
            is_padded = false;
            rest = after;
        } else if follows_number && let Some((case, after)) = strip(rest, "TH") {
            items.push(Item::Ordinal(case));
            rest = after;
        } else if let Some((item, after)) = keyword(rest, is_padded) {
            items.push(item);
            is_padded = true;
            rest = after;
        } else if let Some(after) = rest.strip_prefix("\\\"") {
            push_literal(&mut items, '"');
            rest = after;
        } else if letter == '"' {
            let (quoted, after) = rest[1..].split_once('"').unwrap_or((&rest[1..], ""));
            for letter in quoted.chars() {
                push_literal(&mut items, letter);
            }
            rest = after;
        } else {
            push_literal(&mut items, letter);
            rest = &rest[letter.len_utf8()..];
        }
    }
    items
}

/// What follows `keyword`, if `text` starts with it in upper or lower case.
fn strip<'a>(text: &'a str, keyword: &str) -> Option<(Case, &'a str)> {
    let (start, rest) = text.split_at_checked(keyword.len())?;
    if !start.eq_ignore_ascii_case(keyword) {
        return None;
    }
    if !start.contains(char::is_lowercase) {
        return Some((Case::Upper, rest));
    }
    (!start.contains(char::is_uppercase)).then_some((Case::Lower, rest))
}

fn keyword(text: &str, is_padded: bool) -> Option<(Item, &str)> {
    let whole = is_padded.then_some(LONGEST_NAME);
    let names = [
        ("Month", Field::Month, whole),
        ("Mon", Field::Month, Some(3)),
        ("Day", Field::IsoWeekday, whole),
        ("Dy", Field::IsoWeekday, Some(3)),
    ];
    for (name, field, width) in names {
        let title = text.strip_prefix(name).map(|rest| (Case::Title, rest));
        if let Some((case, rest)) = title.or_else(|| strip(text, name)) {
            return Some((Item::Name { field, width, case }, rest));
        }
    }
    for name in ["AM", "PM", "A.M.", "P.M."] {
        if let Some((case, rest)) = strip(text, name) {
            return Some((Item::Meridiem { case, has_dots: name.contains('.') }, rest));
        }
    }
    let fractions = [("MS", 3), ("US", 6), ("FF1", 1), ("FF2", 2), ("FF3", 3), ("FF4", 4), ("FF5", 5), ("FF6", 6)];
    for (name, digits) in fractions {
        if let Some((_, rest)) = strip(text, name) {
            return Some((Item::Fraction(digits), rest));
        }
    }
    for (name, separator, has_minutes) in
        [("TZH:TZM", ":", true), ("TZHTZM", "", true), ("TZH", ":", false), ("OF", ":", false)]
    {
        if let Some((_, rest)) = strip(text, name) {
            return Some((Item::Offset(OffsetStyle { separator, has_minutes, has_z: false }), rest));
        }
    }
    if let Some((case, rest)) = strip(text, "TZ") {
        return Some((Item::ZoneName(case), rest));
    }
    for (name, field, width) in NUMBERS {
        if let Some((_, rest)) = strip(text, name) {
            return Some((Item::Number { field, width, is_padded }, rest));
        }
    }
    None
}
