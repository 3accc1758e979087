//! `/openapi.json`, and the shapes of the bodies that are not built from a type of their own.

use serde_json::{Value, json};
use tidemill_engine::Column;
use utoipa::openapi::OpenApi;
use utoipa::{OpenApi as _, ToSchema};

use crate::error::ErrorReply;

/// Rows are encoded straight from their columns, so these types only describe.
#[expect(dead_code)]
pub(crate) mod shapes {
    use std::collections::BTreeMap;

    use super::{Column, ToSchema, Value};

    /// Every column is present. NULL is null, and a timestamp is RFC 3339 in UTC.
    #[derive(ToSchema)]
    pub struct Row(BTreeMap<String, Value>);

    #[derive(ToSchema)]
    pub struct Rows {
        columns: Vec<Column>,
        rows: Vec<Row>,
        warnings: Option<Vec<String>>,
    }

    #[derive(ToSchema)]
    pub struct BatchResult {
        time_ms: Option<i64>,
        columns: Vec<Column>,
        total_rows: usize,
        rows: Vec<Row>,
    }

    #[derive(ToSchema)]
    pub struct Batch {
        time_ms: i64,
        /// Present with columns=original.
        columns: Option<Vec<Column>>,
        rows: Vec<Row>,
    }

    /// A stretch of batches that was skipped.
    #[derive(ToSchema)]
    pub struct Gap {
        after_ms: i64,
        before_ms: i64,
    }

    #[derive(ToSchema)]
    pub struct Batches {
        columns: Vec<Column>,
        gaps: Vec<Gap>,
        /// Whether later batches did not fit.
        more: bool,
        batches: Vec<Batch>,
    }

    #[derive(ToSchema)]
    pub struct Statements {
        sql: String,
    }

    #[derive(ToSchema)]
    pub struct NewQuery {
        name: String,
        /// A SELECT or a MERGE.
        sql: String,
        options: Option<BTreeMap<String, Value>>,
        /// The options of a sink, which gets the query's name.
        sink: Option<BTreeMap<String, Value>>,
    }

    #[derive(ToSchema)]
    #[schema(value_type = String, format = Binary)]
    pub struct File(Vec<u8>);
}

#[derive(utoipa::OpenApi)]
#[openapi(info(title = "Tidemill", description = "Continuous SQL over streams"), components(schemas(ErrorReply)))]
struct DocumentBase;

/// Every route can give an error of the one form, and the `guarded` ones can ask for a token.
pub(crate) fn describe(open: OpenApi, guarded: OpenApi) -> Value {
    let open_paths: Vec<String> = open.paths.paths.keys().cloned().collect();
    let mut whole = json!(DocumentBase::openapi().merge_from(open).merge_from(guarded));
    whole["components"]["securitySchemes"] = json!({"token": {"type": "http", "scheme": "bearer"}});
    let error = json!({"application/json": {"schema": {"$ref": "#/components/schemas/ErrorReply"}}});
    for (path, methods) in whole["paths"].as_object_mut().into_iter().flatten() {
        for operation in methods.as_object_mut().into_iter().flat_map(|methods| methods.values_mut()) {
            operation["responses"]["default"] = json!({"description": "An error", "content": error});
            operation["security"] = if open_paths.contains(path) { json!([]) } else { json!([{"token": []}, {}]) };
        }
    }
    whole
}
