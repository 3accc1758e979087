//! Formats of times. A format with `%` is strftime's. Any other is PostgreSQL's or Java's, as the function says, and
//! both are parsed into the same items. Every format has at least one field.

mod item;
mod java;
mod postgres;
mod read;
mod write;

use chrono::format::{Item as StrftimeItem, StrftimeItems};
use datafusion::common::{Result, exec_err};

use item::Item;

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
