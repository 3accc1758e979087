//! Gives one query's joins a table as of their batch, from the table's own index.
//!
//! The index has the table's latest version. For a query that is a little behind, the later changes are undone. Doing
//! that in every batch of a long backlog would take quadratic time, so such a query gets an index of its own, until it
//! has caught up. That index shares the table's runs, if the table is on the keyed store.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;
use tidemill_common::{BatchTime, Kind, Result};
use tidemill_operators::{Compute, StoredRelation, Table, TableVersion, TableVisitor};
use tidemill_sql::{Input, TableShape};

use super::view::InputView;
use crate::coordinator::Coordinator;
use crate::errors::dropped;
use crate::id::Id;
use crate::index::IndexRegistry;
use crate::metadata::{RelationVersion, TimedChanges};

/// Undoing this many rows for each key that is looked up costs about as much as the rest of a join.
const UNDONE_ROWS_PER_KEY: usize = 4;
/// Undoing changes takes up to this many times their memory.
const UNDO_EXPANSION: usize = 4;
/// A query that has its own index goes back to the table's only within this many versions of the latest.
const CAUGHT_UP_VERSIONS: u64 = 4;

pub(crate) struct TableReader {
    coordinator: Arc<Coordinator>,
    indexes: Arc<IndexRegistry>,
    backlogs: Mutex<BTreeMap<Id, TableBacklog>>,
}

/// What a query keeps while it is far behind a table.
#[derive(Default)]
struct TableBacklog {
    /// The changed rows that it has undone in this backlog. Past the table's size, its own index would have been cheaper.
    undone_rows: usize,
    own_index: Option<EarlierIndex>,
}

struct EarlierIndex {
    table: Table,
    version_number: u64,
    base: Option<Arc<StoredRelation>>,
    memory: MemoryReservation,
}

impl TableReader {
    pub fn new(coordinator: Arc<Coordinator>, indexes: Arc<IndexRegistry>) -> Self {
        Self { coordinator, indexes, backlogs: Mutex::default() }
    }

    /// Gives `visit` the table as `input` sees it in the batch at `time`, to look up about `keys` keys.
    pub fn read(
        &self,
        input: &Input,
        time: BatchTime,
        keys: usize,
        compute: &Compute,
        visit: &mut TableVisitor<'_>,
    ) -> Result<()> {
        let state = self.coordinator.lock();
        let shape = state.catalog.query(input.id).and_then(|table| table.shape.clone());
        let (shape, changelog) = shape.zip(state.metadata.changelog(input.id)).ok_or_else(|| dropped(&input.name))?;
        let number = InputView::of(&state).version_number(input, time);
        let is_far_behind = changelog.latest_version_number() - number > CAUGHT_UP_VERSIONS;
        drop(state);

        let mut backlogs = self.backlogs.lock();
        let backlog = backlogs.entry(input.id).or_default();
        let keeps_own_index = is_far_behind && backlog.own_index.is_some();
        // An error of the table's index is not reported here. The query then builds its own index, which may fail too.
        if !keeps_own_index
            && let Some(index) = self.indexes.get(input.id)
            && let Ok(indexed) = index.latest(&shape)
            && let Some(later) = self.changes_between(input.id, number, indexed.version_number)
            && backlog.chooses_to_undo(&later, keys, indexed.table.len(), compute)
        {
            return visit(&TableVersion::before(&indexed.table, &later)?);
        }

        let version = InputView::of(&self.coordinator.lock()).version(input, time);
        let index = self.bring_to(backlog.own_index.take(), input.id, &shape, &version, compute)?;
        let visited = visit(&TableVersion::before(&index.table, &[])?);
        backlog.own_index = Some(index);
        visited
    }

    /// Frees what it keeps of the tables that have not changed since the batch at `time`.
    pub fn release_if_caught_up(&self, time: BatchTime) {
        self.backlogs.lock().retain(|id, _| {
            let state = self.coordinator.lock();
            state.metadata.changelog(*id).is_some_and(|changelog| changelog.after(time).next().is_some())
        });
    }

    fn changes_between(&self, id: Id, first: u64, last: u64) -> Option<TimedChanges> {
        self.coordinator.lock().metadata.changelog(id)?.changes_between(first, last)
    }

    /// An index of `version`. It starts again from each stored snapshot, so that it never holds more than the changes
    /// since one.
    fn bring_to(
        &self,
        older: Option<EarlierIndex>,
        id: Id,
        shape: &Arc<TableShape>,
        version: &RelationVersion,
        compute: &Compute,
    ) -> Result<EarlierIndex> {
        let has_base = |older: &EarlierIndex| match &version.stored {
            Some(stored) => older.base.as_ref().is_some_and(|base| Arc::ptr_eq(base, stored)),
            None => true,
        };
        let older = older.filter(has_base);
        let missed = older.as_ref().and_then(|older| self.changes_between(id, older.version_number, version.number));
        let (mut index, changes) = match older.zip(missed) {
            Some(behind) => behind,
            None => (EarlierIndex::of_snapshot(shape, version, compute)?, version.changes.clone()),
        };
        for (time, change) in &changes {
            index.table.apply(change, *time)?;
        }
        index.version_number = version.number;
        index.memory.try_resize(index.table.memory()).map_err(|_| {
            let message = format!("the query is far behind {}, whose rows as of then do not fit in memory", shape.name);
            Kind::Memory.error(message).hint("raise --memory-limit until it has caught up")
        })?;
        Ok(index)
    }
}

impl TableBacklog {
    /// Whether to undo the changes `later` to look so many `keys` up, and not to use an index of its own. It also
    /// records the cost of undoing, and forgets the backlog once that cost is small.
    fn chooses_to_undo(&mut self, later: &TimedChanges, keys: usize, table_rows: usize, compute: &Compute) -> bool {
        let rows: usize = later.iter().map(|(_, change)| change.rows()).sum();
        let bytes: usize = later.iter().map(|(_, change)| change.bytes()).sum();
        if compute.state.needs_parts(UNDO_EXPANSION * bytes) {
            return false;
        }
        if rows <= UNDONE_ROWS_PER_KEY * keys {
            *self = Self::default();
            return true;
        }
        self.undone_rows += rows;
        self.own_index.is_none() && self.undone_rows <= table_rows
    }
}

impl EarlierIndex {
    fn of_snapshot(shape: &Arc<TableShape>, version: &RelationVersion, compute: &Compute) -> Result<Self> {
        let table = match &version.stored {
            Some(stored) => Table::on_store(Arc::clone(shape), stored, &compute.state)?,
            None => Table::new(Arc::clone(shape), &version.snapshot, version.snapshot_time)?,
        };
        let memory = compute.reserve("an earlier version of a table");
        Ok(Self { table, version_number: version.number, base: version.stored.clone(), memory })
    }
}
