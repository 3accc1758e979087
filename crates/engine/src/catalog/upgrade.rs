//! Decides which rules a definition from an earlier release goes by.
//!
//! It is planned in both dialects. It takes the latest rules only if nothing that is stored depends on the difference:
//! no column's type, and nothing that went into its state. The answer follows from the definitions alone, so it is the
//! same at every start and on every executor.

use std::path::Path;
use std::sync::Arc;

use tidemill_planner::{Flow, Node};
use tidemill_sql::Dialect;
use tidemill_storage::{Disk, LocalDisk, peek};

use super::object::{ObjectBody, QueryDefinition};
use crate::metadata::{Metadata, apply};

/// Whether `latest` can take the place of `stored`.
pub(super) fn can_upgrade(stored: &ObjectBody, latest: &ObjectBody) -> bool {
    match (stored, latest) {
        (ObjectBody::Query(stored), ObjectBody::Query(latest)) => fits_query(stored, latest),
        // Their users' state may hold what they gave.
        (ObjectBody::View(stored), ObjectBody::View(latest)) => {
            stored.display_indent_schema().to_string() == latest.display_indent_schema().to_string()
        }
        (ObjectBody::Function(stored), ObjectBody::Function(latest)) => stored == latest,
        _ => true,
    }
}

fn fits_query(stored: &QueryDefinition, latest: &QueryDefinition) -> bool {
    let columns = |query: &QueryDefinition| query.shape.as_ref().map(|shape| (shape.schema.clone(), shape.key.clone()));
    let has_same_source = match (stored.writes(), latest.writes()) {
        (Some(stored), Some(latest)) => {
            fits_flow(&stored.source, &latest.source) && stored.merge.keys == latest.merge.keys
        }
        _ => true,
    };
    has_same_source && columns(stored) == columns(latest) && fits_flow(&stored.flow, &latest.flow)
}

fn fits_flow(stored: &Flow, latest: &Flow) -> bool {
    let types = |node: &Node| node.schema.fields().iter().map(|field| field.data_type().clone()).collect::<Vec<_>>();
    let fits = |(stored, latest): (&Node, &Node)| {
        let is_remembered = |node: &Node| node.is_stateful() || node.emits_changelog;
        let is_free = !is_remembered(stored) && !is_remembered(latest);
        types(stored) == types(latest) && (is_free || stored.signature == latest.signature)
    };
    stored.nodes.len() == latest.nodes.len()
        && stored.result().schema == latest.result().schema
        && stored.nodes.iter().zip(&latest.nodes).all(fits)
}

/// The dialect of the Rust program that made `folder`. A program plans its SQL before the folder is opened, and builds
/// typed steps on the result, so all of its SQL stays in that dialect.
pub fn dialect_of_program(folder: &Path) -> Dialect {
    /// A leader that trims its log meanwhile can fail one reading.
    const ATTEMPTS: usize = 3;
    let disk: Arc<dyn Disk> = Arc::new(LocalDisk);
    let read = |_| {
        peek(&disk, folder, |metadata: &mut Metadata, record| {
            apply(metadata, record, 0);
        })
        .ok()
    };
    // Opening a folder that cannot be read reports why.
    let metadata = (0..ATTEMPTS).find_map(read).unwrap_or_default();
    let of_program = metadata.definitions().values().filter(|stored| stored.is_from_program());
    of_program.map(|stored| stored.dialect).min().unwrap_or(Dialect::LATEST)
}
