//! The names of objects and columns. One that is written without quotes is folded to lower case.

use std::fmt;

use datafusion::sql::sqlparser::ast;
use tidemill_common::{Place, quote};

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

    pub(crate) fn of(word: &ast::Ident) -> Self {
        let text = if word.quote_style.is_some() { word.value.clone() } else { word.value.to_ascii_lowercase() };
        Self { text, place: Place::of(word.span.start) }
    }

    /// What follows the last dot of `name`.
    pub(crate) fn last_of(name: &ast::ObjectName) -> Self {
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
