//! The items of a format, into which PostgreSQL's and Java's notations are both parsed.

#[derive(Clone, Debug, PartialEq)]
pub(in crate::time) enum Item {
    Literal(String),
    /// It is written with zeros in front, up to `width` digits if it `is_padded`.
    Number {
        field: Field,
        width: usize,
        is_padded: bool,
    },
    /// The `st`, `nd`, `rd` or `th` of the number before it.
    Ordinal(Case),
    /// The name of a `Month` or an `IsoWeekday`, which is cut or padded with spaces to `width`.
    Name {
        field: Field,
        width: Option<usize>,
        case: Case,
    },
    Meridiem {
        case: Case,
        has_dots: bool,
    },
    /// This many digits of the second's fraction.
    Fraction(usize),
    Offset(OffsetStyle),
    ZoneName(Case),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::time) enum Field {
    Century,
    Year,
    /// The last digits of the year, as many as the item is wide.
    ShortYear,
    IsoYear,
    Quarter,
    Month,
    IsoWeek,
    /// Weeks that start on the first day of the year or month.
    WeekOfYear,
    WeekOfMonth,
    JulianDay,
    DayOfYear,
    Day,
    /// From 1 for Sunday.
    Weekday,
    /// From 1 for Monday.
    IsoWeekday,
    Hour,
    /// From 1 to 12.
    ClockHour,
    Minute,
    Second,
    SecondOfDay,
}

impl Field {
    pub const COUNT: usize = Self::SecondOfDay as usize + 1;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::time) enum Case {
    Upper,
    Title,
    Lower,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::time) struct OffsetStyle {
    pub separator: &'static str,
    /// Whether minutes are written when they are zero.
    pub has_minutes: bool,
    /// Whether UTC is written as `Z`.
    pub has_z: bool,
}

pub(super) fn push_literal(items: &mut Vec<Item>, letter: char) {
    match items.last_mut() {
        Some(Item::Literal(text)) => text.push(letter),
        _ => items.push(Item::Literal(letter.into())),
    }
}
