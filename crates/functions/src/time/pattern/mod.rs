//! Formats of times. A format with `%` is strftime's. Any other is PostgreSQL's or Java's, as the function says, and
//! both are parsed into the same items. Every format has at least one field.

mod java;
mod postgres;
mod read;
mod write;

use chrono::format::{Item as StrftimeItem, StrftimeItems};
use datafusion::common::{Result, exec_err};

const MONTHS: [&str; 12] = [
    "January",
    "February",
    "March",
    "April",
    "May",
    "June",
    "July",
    "August",
    "September",
    "October",
    "November",
    "December",
];
const WEEKDAYS: [&str; 7] = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"];

pub(super) enum Pattern {
    Strftime(Vec<StrftimeItem<'static>>),
    /// It reads text loosely: any separator stands for any other, and the end of the text may be missing or extra.
    Postgres(Vec<Item>),
    Java(Vec<Item>),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Item {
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
pub(super) enum Field {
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
    const COUNT: usize = Self::SecondOfDay as usize + 1;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Case {
    Upper,
    Title,
    Lower,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct OffsetStyle {
    separator: &'static str,
    /// Whether minutes are written when they are zero.
    has_minutes: bool,
    /// Whether UTC is written as `Z`.
    has_z: bool,
}

impl Pattern {
    pub fn postgres(format: &str) -> Result<Self> {
        Self::parse(format, |format| Ok(Self::Postgres(postgres::items(format))))
    }

    pub fn java(format: &str) -> Result<Self> {
        Self::parse(format, |format| java::items(format).map(Self::Java))
    }

    fn parse(format: &str, without_percent: fn(&str) -> Result<Self>) -> Result<Self> {
        if format.contains('%') {
            return match StrftimeItems::new(format).parse_to_owned() {
                Ok(items) => Ok(Self::Strftime(items)),
                Err(_) => exec_err!("the format '{format}' has a % that strftime does not know"),
            };
        }
        let pattern = without_percent(format)?;
        if pattern.items().iter().all(|item| matches!(item, Item::Literal(_))) {
            return exec_err!("the format '{format}' has no field of a date or time in it");
        }
        Ok(pattern)
    }

    fn items(&self) -> &[Item] {
        match self {
            Self::Strftime(_) => &[],
            Self::Postgres(items) | Self::Java(items) => items,
        }
    }
}

fn push_literal(items: &mut Vec<Item>, letter: char) {
    match items.last_mut() {
        Some(Item::Literal(text)) => text.push(letter),
        _ => items.push(Item::Literal(letter.into())),
    }
}
