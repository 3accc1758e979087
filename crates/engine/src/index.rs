//! The latest rows of a table or a keyed result, by key. It is a cache of the feed: whoever needs it
//! brings it up to date, and it only ever holds a version that was published.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard, RwLockWriteGuard};
use tidemill_common::units::format_size;
use tidemill_common::{Kind, Result};
use tidemill_operators::Table;
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

use crate::Id;
use crate::shared::{Shared, stopped};

/// About what a row takes in an index besides its values.
const ROW_OVERHEAD: usize = 32;

pub(crate) struct Indexed {
    pub table: Table,
    /// That of the feed's version.
    pub number: u64,
    memory: MemoryReservation,
}

#[derive(Default)]
pub(crate) struct Index {
    slot: RwLock<Option<Indexed>>,
    is_wanted: AtomicBool,
}

pub(crate) type Guard<'a> = MappedRwLockReadGuard<'a, Indexed>;

impl Indexed {
    /// Fails unless the memory limit leaves room for this many more rows and bytes.
    pub fn check_room(&self, rows: usize, bytes: usize) -> Result<()> {
        self.memory.new_empty().try_grow(bytes + rows * ROW_OVERHEAD).map_err(|_| {
            let (name, size) = (&self.table.shape().name, format_size((self.table.memory() + bytes) as u64));
            Kind::Memory
                .error(format!("{name}, at {size}, no longer fits the memory limit"))
                .hint("raise --memory-limit, or give it a shorter ttl")
        })
    }
}

impl Index {
    /// The index, if it has this version and no one is changing it.
    pub fn try_get(&self, shape: &Arc<TableShape>, number: u64) -> Option<Guard<'_>> {
        let is_current = |indexed: &&Indexed| indexed.number >= number && Arc::ptr_eq(indexed.table.shape(), shape);
        RwLockReadGuard::try_map(self.slot.try_read()?, |indexed| indexed.as_ref().filter(is_current)).ok()
    }

    /// Says that a request needs it.
    pub fn want(&self) -> &Self {
        self.is_wanted.store(true, Ordering::Relaxed);
        self
    }

    /// Frees it, unless it was wanted since the last call.
    pub fn release_if_unwanted(&self) {
        if !self.is_wanted.swap(false, Ordering::Relaxed) {
            *self.slot.write() = None;
        }
    }

    pub fn is_built(&self) -> bool {
        self.slot.read().is_some()
    }

    /// The index of the latest version of `id`. A query's is not built if that would crowd out state.
    pub fn latest(&self, shared: &Shared, id: Id, shape: &Arc<TableShape>) -> Result<Guard<'_>> {
        let number = shared.core.lock().ledger.feed(id).map_or(0, |feed| feed.number());
        if let Some(current) = self.try_get(shape, number) {
            return Ok(current);
        }
        let mut slot = self.slot.write();
        let old = slot.take().filter(|old| Arc::ptr_eq(old.table.shape(), shape));
        let core = shared.core.lock();
        let (feed, query) = core.ledger.feed(id).zip(core.catalog.query(id)).ok_or_else(stopped)?;
        // After a replacement, the feed and the shape may not belong together.
        let is_keyed = query.table().is_some() || core.ledger.queries.get(&id).is_some_and(|query| query.follows_on);
        if !is_keyed || !query.shape.as_ref().is_some_and(|current| Arc::ptr_eq(current, shape)) {
            return Err(Kind::Unavailable.error(format!("{} has no index yet", shape.name)));
        }
        let (number, is_optional) = (feed.number(), query.table().is_none());
        let is_remote = core.live.get(&id).is_some_and(|live| live.is_remote);
        let (mut indexed, steps) = match old.and_then(|old| Some((feed.steps_since(old.number)?, old))) {
            Some((steps, old)) => {
                drop(core);
                (old, steps)
            }
            None => {
                let version = feed.version(i64::MAX);
                drop(core);
                let memory =
                    MemoryConsumer::new("an index").register(&shared.environment.session.runtime_env().memory_pool);
                if is_optional {
                    memory.try_grow(2 * (version.bytes() + version.count * ROW_OVERHEAD))?;
                } else if is_remote {
                    memory.try_grow(Chunk::total_bytes(&version.copy) + version.count * ROW_OVERHEAD).map_err(
                        |_| {
                            let error =
                                Kind::Memory.error(format!("{} does not fit the leader's memory limit", shape.name));
                            error.hint("raise its --memory-limit, or make the change through the table's MERGE")
                        },
                    )?;
                }
                (
                    Indexed {
                        table: Table::new(
                            Arc::clone(shape),
                            &version.copy,
                            tidemill_common::BatchTime::from_ms(version.copied_at),
                        )?,
                        number,
                        memory,
                    },
                    version.steps,
                )
            }
        };
        steps
            .iter()
            .try_for_each(|(time, step)| indexed.table.apply(step, tidemill_common::BatchTime::from_ms(*time)))?;
        indexed.memory.resize(indexed.table.memory());
        *slot = Some(Indexed { number, ..indexed });
        RwLockReadGuard::try_map(RwLockWriteGuard::downgrade(slot), Option::as_ref).map_err(|_| stopped())
    }
}

impl Shared {
    pub(crate) fn index(&self, id: Id) -> Option<Arc<Index>> {
        self.core.lock().live.get(&id).map(|live| Arc::clone(&live.index))
    }
}
