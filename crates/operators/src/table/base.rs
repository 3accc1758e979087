//! The stored snapshot under a table that is not all in memory. A stored row counts unless the table has written or
//! removed its key since.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use tidemill_common::{BatchTime, Result};
use tidemill_state::{Positions, StateContext, StoreReader, TimerQueue, key_positions};

use super::cached::CachedRows;
use crate::columns::stored_integers;
use crate::keys::{ABSENT, KeyIndex};
use crate::relation::{RelationLayout, StoredRelation, WRITES};

/// The rows that it gives are in the form that `CachedRows::load` takes.
pub(super) struct TableBase {
    layout: RelationLayout,
    reader: StoreReader,
    writes: TimerQueue,
    /// No row that counts was written before this time. Looking for expired rows changes nothing else.
    oldest_write_ms: AtomicI64,
    /// The keys that were deleted since the snapshot.
    pub removed: KeyIndex,
}

impl TableBase {
    pub fn new(context: &Arc<StateContext>, stored: &StoredRelation) -> Result<Self> {
        let (layout, reader) = stored.open(context)?;
        let writes = stored.store.timers(context, WRITES);
        Ok(Self { layout, reader, writes, oldest_write_ms: AtomicI64::new(i64::MIN), removed: KeyIndex::default() })
    }

    pub fn stored_bytes(&self) -> usize {
        self.reader.bytes()
    }

    /// Those of a batch from the store that count.
    fn current(&self, stored: &RecordBatch, cached: &CachedRows) -> Result<RecordBatch> {
        let rows = self.layout.timed_rows(stored)?;
        let keys = cached.keys_of(&rows)?;
        let slots = cached.index.find(&keys).into_iter().zip(self.removed.find(&keys));
        let counts: BooleanArray = slots.map(|slots| Some(slots == (ABSENT, ABSENT))).collect();
        Ok(filter_record_batch(&rows, &counts)?)
    }

    fn rows_at(&self, mut positions: Vec<u64>, cached: &CachedRows) -> Result<Vec<RecordBatch>> {
        positions.sort_unstable();
        positions.dedup();
        self.reader.get(&positions)?.iter().map(|stored| self.current(stored, cached)).collect()
    }

    /// The rows that have one of `keys`, each once. Rows with other keys may be among them.
    pub fn rows_with(&self, keys: &[ArrayRef], count: usize, cached: &CachedRows) -> Result<Vec<RecordBatch>> {
        self.rows_at(key_positions(keys, count)?, cached)
    }

    pub fn scan(
        &self,
        range: &Positions,
        cached: &CachedRows,
        visit: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        self.reader.scan(range, &|_| true, &mut |stored| visit(self.current(&stored, cached)?))
    }

    pub fn written_before(&self, time: BatchTime, cached: &CachedRows) -> Result<Vec<RecordBatch>> {
        let first = self.oldest_write_ms.load(Ordering::Relaxed);
        let mut old = Vec::new();
        if let Some(due) = self.writes.due_in_runs(first, (time - 1).ms(), usize::MAX)? {
            for rows in self.rows_at(due.positions, cached)? {
                let times = stored_integers(rows.column(rows.num_columns() - 1))?;
                let is_old: BooleanArray = times.iter().map(|written| Some(*written < time.ms())).collect();
                if is_old.true_count() > 0 {
                    old.push(filter_record_batch(&rows, &is_old)?);
                }
            }
        }
        if old.is_empty() {
            self.note_none_before(time);
        }
        Ok(old)
    }

    /// Notes that no row that counts was written before `time`.
    pub fn note_none_before(&self, time: BatchTime) {
        self.oldest_write_ms.fetch_max(time.ms(), Ordering::Relaxed);
    }
}
