//! The names of objects and columns. One that is written without quotes is folded to lower case.

use std::fmt;

use datafusion::sql::sqlparser::ast;

use crate::Place;

/// Writes `name` so that it is read back as the same name.
pub fn quote(name: &str) -> String {
    use datafusion::sql::sqlparser::keywords::{ALL_KEYWORDS, Keyword, RESERVED_FOR_TABLE_ALIAS};
    let upper = name.to_uppercase();
    let reserved = ALL_KEYWORDS.binary_search(&upper.as_str()).is_ok_and(|index| {
        let keyword = datafusion::sql::sqlparser::keywords::ALL_KEYWORDS_INDEX[index];
        keyword == Keyword::IF || RESERVED_FOR_TABLE_ALIAS.contains(&keyword)
    });
    match reserved {
        true => format!("\"{name}\""),
        false => datafusion::common::utils::quote_identifier(name).into_owned(),
    }
}

#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub place: Option<Place>,
}

impl Name {
    /// A name that comes from somewhere other than SQL text.
    pub fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), place: None }
    }

    pub(super) fn of(word: &ast::Ident) -> Self {
        let text = if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() };
        Self { text, place: Place::of(word.span.start) }
    }

    /// What follows the last dot of `name`.
    pub(super) fn last_of(name: &ast::ObjectName) -> Self {
        name.0.last().and_then(|part| part.as_ident()).map_or_else(|| Self::new(name.to_string()), Self::of)
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&quote(&self.text))
    }
}
