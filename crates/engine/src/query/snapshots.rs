//! Decides when a table or a materialized result gets a snapshot, and writes those that go to the keyed store.
//!
//! Either kind costs what changed. A small relation is copied once its changes outnumber its rows. A large one has only
//! its changes added to the snapshot before, and often enough that those always fit in memory.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Delta, RelationWriter, StoredRelation};
use tidemill_sql::TableShape;
use tidemill_state::StateContext;
use tidemill_storage::Chunk;

use crate::coordinator::Coordinator;
use crate::errors::dropped;
use crate::id::Id;
use crate::index::LookupIndex;
use crate::metadata::{RelationSnapshot, RelationVersion, SinceSnapshot};

/// A checkpoint lists each change since a snapshot, and a reader applies each.
const MOST_CHANGES: usize = 2048;
/// Up to this size, a copy is cheap even if little has changed.
const TINY_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum SnapshotKind {
    Copy,
    Stored,
}

pub(super) struct SnapshotWriter {
    id: Id,
    coordinator: Arc<Coordinator>,
    context: Arc<StateContext>,
    index: Arc<LookupIndex>,
    schema: SchemaRef,
    /// Set if the relation has a key.
    shape: Option<Arc<TableShape>>,
    /// The snapshot that it wrote last, and its store, whose compactions go on meanwhile.
    open: Option<(Arc<StoredRelation>, RelationWriter)>,
}

impl SnapshotWriter {
    pub fn new(
        id: Id,
        coordinator: Arc<Coordinator>,
        context: Arc<StateContext>,
        index: Arc<LookupIndex>,
        schema: SchemaRef,
        shape: Option<Arc<TableShape>>,
    ) -> Self {
        Self { id, coordinator, context, index, schema, shape, open: None }
    }

    /// Whether a relation of this size may be copied.
    pub fn is_small(&self, bytes: usize) -> bool {
        bytes <= self.context.small_state_bytes()
    }

    /// The snapshot that should come with an entry for `change`, if any should.
    pub fn due(&mut self, change: &Delta) -> Option<SnapshotKind> {
        let since = self.coordinator.lock().metadata.changelog(self.id)?.since_snapshot(change)?;
        let SinceSnapshot { stored, snapshot_bytes, entries, changed_bytes, is_outnumbered } = since;
        if stored.is_none() {
            self.open = None;
        }
        let bytes = snapshot_bytes + changed_bytes;
        // The index can be evicted only down to a snapshot on the keyed store.
        if self.index.must_evict() && (entries > 0 || stored.is_none()) {
            Some(SnapshotKind::Stored)
        } else if entries == 0 {
            None
        } else if !self.is_small(bytes) {
            let is_due = is_outnumbered || entries >= MOST_CHANGES || changed_bytes >= self.context.part_bytes();
            is_due.then_some(SnapshotKind::Stored)
        } else if is_outnumbered || (entries >= MOST_CHANGES && bytes <= TINY_BYTES) {
            Some(SnapshotKind::Copy)
        } else {
            (entries >= MOST_CHANGES).then_some(SnapshotKind::Stored)
        }
    }

    /// The same on a cluster, where the rows are on executors and are always copied.
    pub fn is_copy_due(&self, change: &Delta) -> bool {
        let since = self.coordinator.lock().metadata.changelog(self.id).and_then(|log| log.since_snapshot(change));
        since.is_some_and(|since| since.entries > 0 && (since.is_outnumbered || since.entries >= MOST_CHANGES))
    }

    /// The latest published version, and then `change`, which the batch at `time` makes.
    pub fn version_after(&self, change: &Delta, time: BatchTime) -> Result<RelationVersion> {
        let state = self.coordinator.lock();
        let mut version = state.metadata.changelog(self.id).ok_or_else(|| dropped("the query"))?.latest_version();
        let inserted = Chunk::total_rows(&change.inserted);
        version.count = (version.count + inserted).saturating_sub(change.rows() - inserted);
        version.changes.push((time, Arc::new(change.clone())));
        Ok(version)
    }

    /// Puts `version`, which is that of the batch at `time`, on the keyed store.
    pub fn store(&mut self, version: &RelationVersion, time: BatchTime) -> Result<RelationSnapshot> {
        let mut writer = match (self.open.take(), &version.stored) {
            (Some((last, writer)), Some(stored)) if Arc::ptr_eq(&last, stored) => writer,
            (_, stored) => {
                let key = self.shape.as_ref().map(|shape| shape.key.clone());
                let ttl = self.shape.as_ref().and_then(|shape| shape.ttl);
                let mut writer = RelationWriter::new(&self.context, &self.schema, key, ttl);
                if let Some(stored) = stored {
                    writer.open(stored)?;
                }
                writer.write(&Delta::inserting(version.snapshot.clone()), version.snapshot_time)?;
                writer
            }
        };
        for (time, change) in &version.changes {
            writer.write(change, *time)?;
        }
        let stored = Arc::new(writer.save(time, version.count)?);
        self.open = Some((Arc::clone(&stored), writer));
        Ok(RelationSnapshot::Stored(stored))
    }
}
