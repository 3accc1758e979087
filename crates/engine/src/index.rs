//! The latest rows of a table or a keyed result, by key. An index is a cache of the changelog: whoever needs it
//! brings it up to date, and it only ever holds a version that was published. If its snapshot is on the keyed store, it
//! needs memory only for the rows that were written since.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};
use tidemill_operators::{Delta, Occupancy, StoredRelation, Table, WarmUp};
use tidemill_sql::TableShape;
use tidemill_state::{CacheShare, StateContext};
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
    /// The snapshot under the table, unless it has all its rows in memory.
    base: Option<Arc<StoredRelation>>,
    memory: MemoryReservation,
}

pub(crate) type IndexGuard<'a> = MappedRwLockReadGuard<'a, IndexedRows>;

/// What decides how much of an index is in memory.
struct IndexPolicy {
    share: CacheShare,
    occupancy: Occupancy,
    /// `None` once the rows have proved too many for memory.
    warm_up: Option<WarmUp>,
}

pub(crate) struct LookupIndex {
    id: Id,
    coordinator: Arc<Coordinator>,
    memory: Arc<dyn MemoryPool>,
    rows: RwLock<Option<IndexedRows>>,
    context: Arc<StateContext>,
    policy: Mutex<IndexPolicy>,
    is_wanted: AtomicBool,
    /// Whether the table's own rows are on executors, so that this would be a second copy.
    is_copy_of_remote: AtomicBool,
}

/// The indexes of the tables and queries that have a task.
#[derive(Default)]
pub(crate) struct IndexRegistry(Mutex<BTreeMap<Id, Weak<LookupIndex>>>);

impl IndexRegistry {
    pub fn add(&self, index: LookupIndex) -> Arc<LookupIndex> {
        let index = Arc::new(index);
        let mut indexes = self.0.lock();
        indexes.retain(|_, known| known.strong_count() > 0);
        indexes.insert(index.id, Arc::downgrade(&index));
        index
    }

    pub fn get(&self, id: Id) -> Option<Arc<LookupIndex>> {
        self.0.lock().get(&id)?.upgrade()
    }
}

impl IndexedRows {
    /// Fails unless the memory limit leaves room for this many more rows, until the next batch can evict them.
    pub fn check_room(&self, rows: usize) -> Result<()> {
        if self.memory.new_empty().try_grow(rows * ROW_OVERHEAD).is_ok() {
            return Ok(());
        }
        let size = format_size(self.table.memory() as u64);
        Err(Kind::Memory
            .error(format!("{} has {size} in memory, and the limit leaves no room for more", self.table.shape().name))
            .hint("try again after its next batch, or raise --memory-limit"))
    }
}

impl LookupIndex {
    pub fn new(
        id: Id,
        coordinator: Arc<Coordinator>,
        memory: Arc<dyn MemoryPool>,
        context: &Arc<StateContext>,
    ) -> Self {
        let policy = IndexPolicy {
            share: CacheShare::new(context),
            occupancy: Occupancy::default(),
            warm_up: Some(WarmUp::default()),
        };
        Self {
            id,
            coordinator,
            memory,
            rows: RwLock::new(None),
            context: Arc::clone(context),
            policy: Mutex::new(policy),
            is_wanted: AtomicBool::new(false),
            is_copy_of_remote: AtomicBool::new(false),
        }
    }

    /// The rows, if the index has this version and no one is changing it.
    pub fn try_get(&self, shape: &Arc<TableShape>, version_number: u64) -> Option<IndexGuard<'_>> {
        if_current(self.rows.try_read()?, shape, version_number)
    }

    /// Notes that a request needs it.
    pub fn mark_wanted(&self) {
        self.is_wanted.store(true, Ordering::Relaxed);
    }

    /// Frees it, unless it was wanted since the last call.
    pub fn release_if_unwanted(&self) {
        if !self.is_wanted.swap(false, Ordering::Relaxed) {
            self.release();
        }
    }

    pub fn set_remote(&self, is_remote: bool) {
        self.is_copy_of_remote.store(is_remote, Ordering::Relaxed);
    }

    pub fn is_built(&self) -> bool {
        self.rows.read().is_some()
    }

    /// Whether some of its rows are only on the keyed store.
    pub fn is_partial(&self) -> bool {
        self.rows.read().as_ref().is_some_and(|rows| !rows.table.is_complete())
    }

    pub fn release(&self) {
        *self.rows.write() = None;
        self.policy.lock().share.resize(0);
    }

    /// Whether memory is short, and this index is to give way once its rows are on the keyed store.
    pub fn must_evict(&self) -> bool {
        self.policy.lock().share.must_evict()
    }

    /// Brings it up to date, and evicts or loads rows as memory allows. Returns what it then takes.
    pub fn after_batch(&self, shape: &Arc<TableShape>) -> Result<usize> {
        let indexed = self.latest(shape)?;
        let bytes = indexed.table.memory();
        let is_complete = indexed.table.is_complete();
        let keys = indexed.table.len();
        drop(indexed);

        let since =
            self.coordinator.lock().metadata.changelog(self.id).and_then(|log| log.since_snapshot(&Delta::default()));
        let since = since.unwrap_or_default();
        let mut policy = self.policy.lock();
        policy.occupancy.note(keys, bytes);
        let is_sparse = policy.occupancy.take_rebuild();
        let is_evicted = since.stored.is_some() && since.entries == 0 && policy.share.must_evict();
        if is_sparse || is_evicted {
            policy.warm_up = if is_evicted { None } else { Some(WarmUp::default()) };
        }
        drop(policy);

        if is_sparse || is_evicted {
            self.release();
        } else if is_complete {
            return Ok(bytes);
        } else if let Some(rows) = self.rows.write().as_mut() {
            self.follow_snapshot(rows, since.stored)?;
        }
        Ok(self.latest(shape)?.table.memory())
    }

    /// Moves a table onto the `newest` snapshot, so that older runs can go, and loads more of its rows if all fit.
    fn follow_snapshot(&self, rows: &mut IndexedRows, newest: Option<Arc<StoredRelation>>) -> Result<()> {
        if let (Some(base), Some(newest)) = (&mut rows.base, newest)
            && !Arc::ptr_eq(base, &newest)
        {
            rows.table.rebase(&newest, &self.context)?;
            *base = newest;
        }
        let mut policy = self.policy.lock();
        if let Some(warm_up) = &mut policy.warm_up
            && let Some(next) = warm_up.next(&self.context, rows.table.stored_bytes(), rows.table.memory())
        {
            let loaded = rows.table.load(&next.positions(), next.index + 1 == next.count);
            if loaded.is_err() {
                *warm_up = WarmUp::default();
            }
            loaded?;
        }
        if rows.table.is_complete() {
            rows.base = None;
        }
        rows.memory.resize(rows.table.memory());
        policy.share.resize(rows.table.memory());
        Ok(())
    }

    /// The rows of the latest version. A query's index is not built if that would crowd out state.
    pub fn latest(&self, shape: &Arc<TableShape>) -> Result<IndexGuard<'_>> {
        let number = self.coordinator.lock().metadata.changelog(self.id).map_or(0, |log| log.latest_version_number());
        if let Some(current) = if_current(self.rows.read(), shape, number) {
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
        self.policy.lock().share.resize(rows.table.memory());
        rows.version_number = number;
        *slot = Some(rows);
        RwLockReadGuard::try_map(RwLockWriteGuard::downgrade(slot), Option::as_ref)
            .map_err(|_| Kind::Internal.error("an index that was just built is empty"))
    }

    /// An index of the snapshot that `version` starts from.
    fn build(&self, shape: &Arc<TableShape>, version: &RelationVersion, is_table: bool) -> Result<IndexedRows> {
        let memory = MemoryConsumer::new("an index").register(&self.memory);
        if let Some(warm_up) = &mut self.policy.lock().warm_up {
            *warm_up = WarmUp::default();
        }
        if let Some(stored) = &version.stored {
            let table = Table::on_store(Arc::clone(shape), stored, &self.context)?;
            return Ok(IndexedRows { table, version_number: version.number, base: Some(Arc::clone(stored)), memory });
        }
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
        Ok(IndexedRows { table, version_number: version.number, base: None, memory })
    }
}

/// The rows, if they have `shape`, and the version with this number or a later one.
fn if_current<'a>(
    rows: RwLockReadGuard<'a, Option<IndexedRows>>,
    shape: &Arc<TableShape>,
    version_number: u64,
) -> Option<IndexGuard<'a>> {
    let is_current =
        |rows: &&IndexedRows| rows.version_number >= version_number && Arc::ptr_eq(rows.table.shape(), shape);
    RwLockReadGuard::try_map(rows, |rows| rows.as_ref().filter(is_current)).ok()
}
