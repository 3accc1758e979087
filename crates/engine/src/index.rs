//! The latest rows of a table or a keyed result, by key. An index is a cache of the changelog: whoever needs it
//! brings it up to date, and it only ever holds a version that was published.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};
use tidemill_operators::{Occupancy, Table};
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

use crate::coordinator::Coordinator;
use crate::errors::dropped;
use crate::id::Id;
use crate::metadata::RelationVersion;

/// About what a row takes in an index besides its values.
const ROW_OVERHEAD: usize = 32;

pub(crate) struct IndexedRows {
    pub table: Table,
    /// The number of the changelog's version that it holds.
    pub version_number: u64,
    memory: MemoryReservation,
}

pub(crate) type IndexGuard<'a> = MappedRwLockReadGuard<'a, IndexedRows>;

pub(crate) struct LookupIndex {
    id: Id,
    coordinator: Arc<Coordinator>,
    memory: Arc<dyn MemoryPool>,
    rows: RwLock<Option<IndexedRows>>,
    occupancy: Mutex<Occupancy>,
    is_wanted: AtomicBool,
    /// Whether the table's own rows are on executors, so that this would be a second copy.
    is_copy_of_remote: AtomicBool,
}

impl IndexedRows {
    /// Fails unless the memory limit leaves room for this many more rows and bytes.
    pub fn check_room(&self, rows: usize, bytes: usize) -> Result<()> {
        if self.memory.new_empty().try_grow(bytes + rows * ROW_OVERHEAD).is_ok() {
            return Ok(());
        }
        let size = format_size((self.table.memory() + bytes) as u64);
        Err(Kind::Memory
            .error(format!("{}, at {size}, no longer fits the memory limit", self.table.shape().name))
            .hint("raise --memory-limit, or give it a shorter ttl"))
    }
}

impl LookupIndex {
    pub fn new(id: Id, coordinator: Arc<Coordinator>, memory: Arc<dyn MemoryPool>) -> Self {
        Self {
            id,
            coordinator,
            memory,
            rows: RwLock::new(None),
            occupancy: Mutex::default(),
            is_wanted: AtomicBool::new(false),
            is_copy_of_remote: AtomicBool::new(false),
        }
    }

    /// The rows, if the index has this version and no one is changing it.
    pub fn try_get(&self, shape: &Arc<TableShape>, version_number: u64) -> Option<IndexGuard<'_>> {
        let is_current =
            |rows: &&IndexedRows| rows.version_number >= version_number && Arc::ptr_eq(rows.table.shape(), shape);
        RwLockReadGuard::try_map(self.rows.try_read()?, |rows| rows.as_ref().filter(is_current)).ok()
    }

    /// Notes that a request needs it.
    pub fn mark_wanted(&self) {
        self.is_wanted.store(true, Ordering::Relaxed);
    }

    /// Frees it, unless it was wanted since the last call.
    pub fn release_if_unwanted(&self) {
        if !self.is_wanted.swap(false, Ordering::Relaxed) {
            *self.rows.write() = None;
        }
    }

    pub fn set_remote(&self, is_remote: bool) {
        self.is_copy_of_remote.store(is_remote, Ordering::Relaxed);
    }

    pub fn is_built(&self) -> bool {
        self.rows.read().is_some()
    }

    /// Call it after each batch. It gives back the memory of a burst of keys that have since left.
    pub fn shrink_if_sparse(&self, keys: usize, bytes: usize) -> Result<()> {
        let mut occupancy = self.occupancy.lock();
        occupancy.note(keys, bytes);
        if !occupancy.take_rebuild() {
            return Ok(());
        }
        drop(occupancy);
        if let Some(rows) = self.rows.write().as_mut() {
            rows.table = rows.table.rebuilt()?;
            rows.memory.resize(rows.table.memory());
        }
        Ok(())
    }

    /// The rows of the latest version. A query's index is not built if that would crowd out state.
    pub fn latest(&self, shape: &Arc<TableShape>) -> Result<IndexGuard<'_>> {
        let number = self.coordinator.lock().metadata.changelog(self.id).map_or(0, |log| log.latest_version_number());
        if let Some(current) = self.try_get(shape, number) {
            return Ok(current);
        }
        let mut slot = self.rows.write();
        let old = slot.take().filter(|old| Arc::ptr_eq(old.table.shape(), shape));

        let state = self.coordinator.lock();
        let Some((stored, query)) = state.metadata.query(self.id).zip(state.catalog.query(self.id)) else {
            return Err(dropped(&shape.name));
        };
        let is_table = query.table().is_some();
        // After a replacement, the changelog and the shape may not belong together.
        let has_shape = query.shape.as_ref().is_some_and(|current| Arc::ptr_eq(current, shape));
        if !has_shape || !(is_table || stored.result_matches_state) {
            return Err(Kind::Unavailable.error(format!("{} has no index yet", shape.name)));
        }
        let number = stored.changelog.latest_version_number();
        let missed = old.as_ref().and_then(|old| stored.changelog.changes_since(old.version_number));
        let (mut rows, changes) = match old.zip(missed) {
            Some(behind) => {
                drop(state);
                behind
            }
            None => {
                let version = stored.changelog.latest_version();
                drop(state);
                (self.build(shape, &version, is_table)?, version.changes)
            }
        };

        for (time, change) in &changes {
            rows.table.apply(change, *time)?;
        }
        rows.memory.resize(rows.table.memory());
        rows.version_number = number;
        *slot = Some(rows);
        RwLockReadGuard::try_map(RwLockWriteGuard::downgrade(slot), Option::as_ref)
            .map_err(|_| Kind::Internal.error("an index that was just built is empty"))
    }

    /// An index of the snapshot that `version` starts from.
    fn build(&self, shape: &Arc<TableShape>, version: &RelationVersion, is_table: bool) -> Result<IndexedRows> {
        let memory = MemoryConsumer::new("an index").register(&self.memory);
        if !is_table {
            memory.try_grow(2 * (version.bytes() + version.count * ROW_OVERHEAD))?;
        } else if self.is_copy_of_remote.load(Ordering::Relaxed)
            && memory.try_grow(Chunk::total_bytes(&version.snapshot) + version.count * ROW_OVERHEAD).is_err()
        {
            return Err(Kind::Memory
                .error(format!("{} does not fit the leader's memory limit", shape.name))
                .hint("raise its --memory-limit, or make the change through the table's MERGE"));
        }
        let table = Table::new(Arc::clone(shape), &version.snapshot, version.snapshot_time)?;
        Ok(IndexedRows { table, version_number: version.number, memory })
    }
}
