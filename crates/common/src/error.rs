//! The one error type that users see.
//!
//! Its [`Kind`] decides the error code and the HTTP status, and its [`Place`] points into the user's SQL. Errors are
//! serialised, so the names of the fields and the kinds must not change.

use std::fmt;

use serde::{Deserialize, Serialize};

/// What went wrong, in the terms that a client can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// A mistake in a statement.
    Sql,
    /// A mistake in a request, an option or a flag.
    Request,
    /// A record that cannot be read.
    Data,
    /// A statement that was valid but failed on its data.
    Execution,
    Unsupported,
    NotFound,
    Conflict,
    /// A batch that is no longer remembered.
    Forgotten,
    Forbidden,
    TooLarge,
    /// A SELECT that ran for longer than it may.
    TooSlow,
    Backlog,
    Memory,
    DiskFull,
    Storage,
    Unavailable,
    Internal,
}

impl Kind {
    /// The stable name in an error's `code`.
    pub fn code(self) -> &'static str {
        match self {
            Self::Sql => "invalid_sql",
            Self::Request => "invalid_request",
            Self::Data => "invalid_data",
            Self::Execution => "execution_failed",
            Self::Unsupported => "unsupported",
            Self::NotFound => "not_found",
            Self::Conflict => "conflict",
            Self::Forgotten => "forgotten",
            Self::Forbidden => "forbidden",
            Self::TooLarge => "too_large",
            Self::TooSlow => "time_limit",
            Self::Backlog => "backlog",
            Self::Memory => "memory_limit",
            Self::DiskFull => "disk_full",
            Self::Storage => "storage",
            Self::Unavailable => "unavailable",
            Self::Internal => "internal",
        }
    }

    /// Starts an error of this kind.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error { kind: self, message: message.into(), hint: None, place: None }
    }
}

/// A line and a column in the user's text, both counted from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Place {
    pub line: u64,
    pub column: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Error {
    pub kind: Kind,
    pub message: String,
    pub hint: Option<String>,
    pub place: Option<Place>,
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// Says that `what` was left out of this build, and which Cargo feature brings it.
    pub fn missing_feature(what: impl fmt::Display, feature: &str) -> Self {
        Kind::Unsupported
            .error(format!("{what} needs the feature {feature}, which this build of Tidemill lacks"))
            .hint(format!("build it with its default features, or add --features {feature}"))
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Sets the place, unless a more exact one is known already.
    pub fn at(mut self, place: impl Into<Option<Place>>) -> Self {
        self.place = self.place.or(place.into());
        self
    }

    /// Puts what was being done in front of the message.
    pub fn context(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{context}: {}", self.message);
        self
    }

    /// Hints at the known name that `name` is most likely a misspelling of.
    pub fn suggest<S: AsRef<str>>(self, name: &str, known: impl IntoIterator<Item = S>) -> Self {
        match nearest(name, known) {
            Some(near) => self.hint(format!("did you mean {near}?")),
            None => self,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(Place { line, column }) = self.place {
            write!(f, "line {line}, column {column}: ")?;
        }
        f.write_str(&self.message)?;
        match &self.hint {
            Some(hint) => write!(f, " ({hint})"),
            None => Ok(()),
        }
    }
}

impl std::error::Error for Error {}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        match error.kind() {
            StorageFull | QuotaExceeded => Kind::DiskFull.error(error.to_string()),
            _ => Kind::Storage.error(error.to_string()),
        }
    }
}

/// The known name that `name` misspells. Failing that, a known name that starts with `name` or has it as a word.
pub fn nearest<S: AsRef<str>>(name: &str, known: impl IntoIterator<Item = S>) -> Option<String> {
    const LONGEST_COMPARED: usize = 128;
    let name: String = name.to_lowercase().chars().take(LONGEST_COMPARED).collect();
    let length = name.chars().count();
    let mut candidates = Vec::new();
    for other in known {
        let lower = other.as_ref().to_lowercase();
        let distance = strsim::damerau_levenshtein(&name, &lower);
        // A misspelling has at most one edit for every three letters, and never changes all of them.
        let is_misspelling = distance <= (length / 3).max(1) && distance < length.max(lower.chars().count());
        let is_part =
            length >= 3 && (lower.starts_with(&name) || lower.split(['_', '-', '.']).any(|word| word == name));
        if is_misspelling || is_part {
            candidates.push((!is_misspelling, distance, other.as_ref().to_owned()));
        }
    }
    candidates.into_iter().min().map(|(.., near)| near)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_near_name_is_suggested() {
        let known = ["pi", "var", "count", "ln", "split_part", "array_size", "user_id", "y"];
        let suggested = ["cuont", "userId", "split", "size", "Y"].map(|name| nearest(name, known).unwrap());
        assert_eq!(suggested, ["count", "user_id", "split_part", "array_size", "y"]);
        for name in ["year", "if", "x", "counted_by", "art", "splat"] {
            assert_eq!(nearest(name, known), None, "{name}");
        }
    }
}
