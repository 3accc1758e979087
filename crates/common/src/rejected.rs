//! The columns of `REJECTED`, which sources, queries and sinks all fill.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};

pub fn rejected_schema() -> SchemaRef {
    let text = |name| Field::new(name, DataType::Utf8View, true);
    Arc::new(Schema::new(vec![text("raw"), text("error"), text("origin")]))
}
