//! Decides which of an object's batches may go. A batch stays while it is remembered, and after that while some
//! reader would replay it after a restart.

use tidemill_common::BatchTime;
use tidemill_sql::ObjectKind;

use crate::catalog::{Catalog, CatalogObject, ObjectBody};
use crate::id::Id;
use crate::metadata::Metadata;

/// Drops the batches of `object` that are no longer needed.
pub(super) fn trim(metadata: &mut Metadata, catalog: &Catalog, object: &CatalogObject) {
    let id = object.id;
    let is_table = object.kind() == ObjectKind::Table;
    let mut needed_after = BatchTime::AFTER_ALL;
    // A table's MERGE reads the table itself.
    for reader in catalog.readers(id).iter().chain(is_table.then_some(&id)) {
        if let Some(time) = restarts_after(metadata, catalog, *reader, is_table) {
            needed_after = needed_after.min(time);
        }
    }
    match &object.body {
        ObjectBody::Stream(stream) => {
            if stream.watermark.is_some()
                && let Some(stored) = metadata.stream(id)
            {
                needed_after = needed_after.min(stored.watermarked_through);
            }
            metadata.trim_stream(id, stream.remember, needed_after);
        }
        ObjectBody::Query(query) => metadata.trim_query(id, query.remember, needed_after),
        ObjectBody::Sink { .. } => metadata.trim_sink(id, needed_after),
        ObjectBody::External(_) => metadata.trim_external_table(id, needed_after),
        ObjectBody::View(_) | ObjectBody::Function(_) => {}
    }
}

/// The batch after which `reader` would go on reading, if the server restarted now.
fn restarts_after(metadata: &Metadata, catalog: &Catalog, reader: Id, reads_table: bool) -> Option<BatchTime> {
    let Some(stored) = metadata.query(reader) else {
        return metadata.sink(reader).map(|sink| sink.needs_after());
    };
    match catalog.query(reader) {
        // A new definition of the reader starts from the table as it was when the reader was last due.
        Some(query) if reads_table => Some(query.flow.result().period.last_due(stored.snapshot_time) - 1),
        _ => Some(stored.snapshot_time),
    }
}
