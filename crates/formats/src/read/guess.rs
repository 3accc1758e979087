//! A type that fits all the values seen so far. Merging two guesses gives one that fits the values of both.

use std::collections::HashMap;

use arrow::datatypes::{DataType, Field, TimeUnit};
use tidemill_common::{quote, type_name};

use super::retype::is_uuid;

/// An object with more fields than this is a map, and stays JSON text.
pub(super) const MOST_MEMBERS: usize = 1000;
pub(super) const TEXT: Guess = Guess::Plain(DataType::Utf8);
pub(super) const TIME: DataType = DataType::Timestamp(TimeUnit::Nanosecond, None);
const LONG_TIME: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

#[derive(Clone, Default)]
pub(super) enum Guess {
    #[default]
    Unknown,
    Plain(DataType),
    List(Box<Guess>),
    Struct(Vec<GuessedField>),
}

/// A field under one exact spelling of its name.
#[derive(Clone)]
pub(super) struct GuessedField {
    name: String,
    guess: Guess,
    /// Whether one record had it beside a name that differs only in case. Otherwise such names are one field.
    is_case_sensitive: bool,
}

impl Guess {
    /// The fields of one record.
    pub fn record(fields: impl IntoIterator<Item = (String, Self)>) -> Self {
        let members = fields.into_iter().map(|(name, guess)| GuessedField { name, guess, is_case_sensitive: false });
        let mut record = Self::Struct(Vec::new()).merge(Self::Struct(members.collect()));
        if let Self::Struct(members) = &mut record {
            let mut spellings: HashMap<String, usize> = HashMap::new();
            for member in members.iter() {
                *spellings.entry(member.name.to_ascii_lowercase()).or_default() += 1;
            }
            for member in members {
                member.is_case_sensitive = spellings[&member.name.to_ascii_lowercase()] > 1;
            }
        }
        record
    }

    /// For a field of a binary format, whose times get `unit`.
    pub fn of_field(field: &Field, unit: TimeUnit) -> Self {
        use DataType as T;
        match field.data_type() {
            T::Null => Self::Unknown,
            T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) => {
                Self::List(Box::new(Self::of_field(item, unit)))
            }
            T::Struct(fields) => {
                Self::record(fields.iter().map(|field| (field.name().trim().to_owned(), Self::of_field(field, unit))))
            }
            T::Union(branches, _) => {
                branches.iter().map(|(_, branch)| Self::of_field(branch, unit)).fold(Self::Unknown, Self::merge)
            }
            T::Dictionary(_, values) => Self::of_field(&field.clone().with_data_type(values.as_ref().clone()), unit),
            T::RunEndEncoded(_, values) => Self::of_field(values, unit),
            T::Timestamp(..) => Self::Plain(T::Timestamp(unit, None)),
            T::Decimal256(..) | T::Duration(_) => TEXT,
            other if other.is_nested() || other.is_string() || is_uuid(field) => TEXT,
            other if other.is_binary() => Self::Plain(T::Binary),
            other => Self::Plain(other.clone()),
        }
    }

    pub fn merge(self, other: Self) -> Self {
        use DataType::{Date32, Float64, Timestamp};
        match (self, other) {
            (Self::Unknown, known) | (known, Self::Unknown) => known,
            (Self::List(a), Self::List(b)) => Self::List(Box::new(a.merge(*b))),
            (Self::Struct(mut members), Self::Struct(more)) => {
                for member in more {
                    match members.iter_mut().find(|known| known.name == member.name) {
                        Some(known) => known.absorb(member),
                        None => members.push(member),
                    }
                }
                if members.len() > MOST_MEMBERS { TEXT } else { Self::Struct(members) }
            }
            (Self::Plain(a), Self::Plain(b)) => Self::Plain(match (&a, &b) {
                _ if a == b => a,
                _ if a.is_signed_integer() && b.is_signed_integer() => DataType::Int64,
                _ if a.is_numeric() && b.is_numeric() => Float64,
                (Date32 | Timestamp(..), Date32 | Timestamp(..)) if a == LONG_TIME || b == LONG_TIME => LONG_TIME,
                (Date32 | Timestamp(..), Date32 | Timestamp(..)) => TIME,
                _ => DataType::Utf8,
            }),
            _ => TEXT,
        }
    }

    pub fn without_members_of(self, other: &Self) -> Self {
        let Self::Struct(mut members) = self else { return self };
        members.retain(|member| !other.members().iter().any(|known| known.is_named_like(member)));
        Self::Struct(members)
    }

    /// Each field of a struct as `name TYPE`.
    pub fn declarations(&self) -> Vec<String> {
        let mut columns: Vec<GuessedField> = Vec::new();
        for member in self.members().iter().filter(|member| !member.name.is_empty()) {
            let is_case_sensitive =
                self.members().iter().any(|other| other.is_case_sensitive && other.is_named_like(member));
            match columns.iter_mut().find(|column| column.is_named_like(member)) {
                Some(column) if !is_case_sensitive => column.absorb(member.clone()),
                _ => columns.push(GuessedField { is_case_sensitive, ..member.clone() }),
            }
        }
        columns.iter().map(GuessedField::declaration).collect()
    }

    fn members(&self) -> &[GuessedField] {
        if let Self::Struct(members) = self { members } else { &[] }
    }

    fn sql(&self) -> String {
        match self {
            Self::Plain(data_type) if *data_type == LONG_TIME => "TIMESTAMP(6)".to_owned(),
            Self::Plain(data_type) => type_name(data_type),
            Self::List(item) => format!("{}[]", item.sql()),
            _ => match self.declarations() {
                fields if fields.is_empty() => "VARCHAR".to_owned(),
                fields => format!("STRUCT<{}>", fields.join(", ")),
            },
        }
    }
}

impl GuessedField {
    fn is_named_like(&self, other: &Self) -> bool {
        self.name.eq_ignore_ascii_case(&other.name)
    }

    fn absorb(&mut self, other: Self) {
        self.guess = std::mem::take(&mut self.guess).merge(other.guess);
        self.is_case_sensitive |= other.is_case_sensitive;
    }

    /// A name that needs no quotes gets none, so that a query can write it in any case.
    fn declaration(&self) -> String {
        let folded = self.name.to_ascii_lowercase();
        let is_plain = quote(&folded) == folded && !["watermark", "primary"].contains(&folded.as_str());
        if is_plain && (folded == self.name || !self.is_case_sensitive) {
            return format!("{} {}", self.name, self.guess.sql());
        }
        format!("\"{}\" {}", self.name.replace('"', "\"\""), self.guess.sql())
    }
}
