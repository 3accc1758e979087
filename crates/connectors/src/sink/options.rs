//! Options that several sinks share.

use arrow::datatypes::SchemaRef;
use tidemill_common::{Kind, Result};

/// The options of every sink, which the engine reads.
pub(super) const COMMON_OPTIONS: &[&str] = &["connector", "start", "on_error"];

/// The query's column that an option names, as written or in lower case.
pub(super) fn find_column(schema: &SchemaRef, name: &str) -> Result<String> {
    let found = [name.to_owned(), name.to_lowercase()].into_iter().find(|name| schema.index_of(name).is_ok());
    let known = schema.fields().iter().map(|field| field.name());
    found.ok_or_else(|| Kind::Sql.error(format!("the query has no column {name}")).suggest(name, known))
}
