//! Quotes a name for SQL text and for messages, only where it has to be.

use sqlparser::keywords::{ALL_KEYWORDS, ALL_KEYWORDS_INDEX, Keyword, RESERVED_FOR_TABLE_ALIAS};

/// Writes `name` so that it is read back as the same name.
pub fn quote(name: &str) -> String {
    if let Ok(index) = ALL_KEYWORDS.binary_search(&name.to_uppercase().as_str()) {
        let keyword = ALL_KEYWORDS_INDEX[index];
        if keyword == Keyword::IF || RESERVED_FOR_TABLE_ALIAS.contains(&keyword) {
            return format!("\"{name}\"");
        }
    }
    datafusion_common::utils::quote_identifier(name).into_owned()
}
