//! What the readers of Parquet, Arrow and Avro share.

use arrow::datatypes::Schema;
use tidemill_common::{Error, Kind, Result, without_jargon};

use super::matcher::Matcher;
use crate::Format;

pub(super) const BATCH_ROWS: usize = 16_384;

pub(super) fn corrupt(format: Format, why: impl std::fmt::Display) -> Error {
    Kind::Data.error(format!("the {} data cannot be read: {}", format.extension(), without_jargon(&why.to_string())))
}

/// For each column of the stream, the one in `found` that feeds it.
pub(super) fn positions(found: &Schema, schema: &Schema) -> Result<Vec<Option<usize>>> {
    let positions = Matcher::new(schema.fields()).positions(found.fields().iter().map(|field| field.name()));
    if positions.iter().all(Option::is_none) {
        let names: Vec<&str> = found.fields().iter().map(|field| field.name().as_str()).collect();
        return Err(
            Kind::Data.error(format!("none of the data's columns is a column of the stream: {}", names.join(", ")))
        );
    }
    Ok(positions)
}
