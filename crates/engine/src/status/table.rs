//! The status of a state table or an external one.

use serde::Serialize;
use tidemill_common::BatchTime;
use utoipa::ToSchema;

use super::common::Common;
use super::view::StatusView;
use crate::catalog::CatalogObject;

#[derive(Serialize, ToSchema)]
pub struct TableStatus {
    #[serde(flatten)]
    common: Common,
    rows: usize,
    #[serde(flatten)]
    keyed: Option<Keyed>,
}

/// What a state table has, and an external one does not.
#[derive(Serialize, ToSchema)]
struct Keyed {
    bytes: usize,
    /// What it takes in the keyed store's files. It is zero for a table that is small enough to be copied.
    stored_bytes: usize,
    key: Vec<String>,
    ttl_ms: Option<i64>,
    writer: Option<String>,
}

impl TableStatus {
    pub(super) fn of(view: &StatusView<'_>, object: &CatalogObject) -> Option<Self> {
        let changelog = view.metadata.changelog(object.id)?;
        let rows = changelog.row_count(BatchTime::AFTER_ALL);
        let writer = view.catalog.owner(object.id).filter(|owner| owner.id != object.id);
        let keyed = object.table().map(|shape| Keyed {
            bytes: view.nodes(object.id).last().map_or(0, |table| table.bytes),
            stored_bytes: changelog.stored_bytes(),
            key: shape.key.iter().map(|column| shape.schema.field(*column).name().clone()).collect(),
            ttl_ms: shape.ttl,
            writer: writer.map(|writer| writer.name().to_owned()),
        });
        Some(Self { common: Common::of(view, object), rows, keyed })
    }
}
