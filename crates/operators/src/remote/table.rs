//! A state table in shards. Its stored changes say what it holds, so a shard is rebuilt from those,
//! and no `MERGE` runs twice.

use std::sync::Arc;

use tidemill_common::{BatchTime, Result};
use tidemill_planner::Flow;
use tidemill_sql::{Merge, TableShape};
use tidemill_storage::Chunk;

use super::Far;
use super::orders::{Report, ShardCall, ShardInput, ShardKey, reported};
use super::shards::{Shards, snapshot_of};
use crate::invariant::broken;
use crate::operator::{BatchContext, Operator, StateSize};
use crate::registry::{OperatorState, StoredOperator};
use crate::table::TableContents;
use crate::{Compute, Delta, Merged, Merger, Rows, StoredRelation, Table};

const SOURCE: usize = 0;
const EDITS: usize = 1;

pub struct FarTable {
    key: Vec<usize>,
    shards: Shards,
}

impl FarTable {
    pub fn new(far: Far, source: &Flow, shape: &TableShape, merge: &Merge) -> Self {
        // A random key would be one thing for the dealer, and another for the shard.
        let key = if merge.is_random() { Vec::new() } else { shape.key.clone() };
        Self { shards: Shards::new(source.nodes.len(), key.clone(), false, far), key }
    }

    /// Says what the table holds, once the changes that it has been given are made.
    pub fn holds(
        &mut self,
        copy: Rows,
        stored: Option<&StoredRelation>,
        copied_at: BatchTime,
        steps: Vec<(BatchTime, Arc<Delta>)>,
    ) {
        let stored = stored.cloned();
        self.shards.start_from(OperatorState::Table(TableContents { copy, stored, copied_at, steps }));
    }

    /// Makes a change that is not its own. It does no harm to a shard that is rebuilt with it.
    pub fn apply(&mut self, delta: Delta, time: BatchTime) {
        self.shards.feed(EDITS, ShardInput::new(time, delta).by(self.key.clone()));
    }

    /// Merges `source`, if there is one, and lets rows expire.
    pub fn write(&mut self, source: Option<Rows>, time: BatchTime) -> Result<Merged> {
        let feed = |rows: Rows| ShardInput { keys: ShardKey::Merge, ..ShardInput::new(time, Delta::inserting(rows)) };
        source.into_iter().for_each(|rows| self.shards.feed(SOURCE, feed(rows)));
        let report = Report::Changes { tail: Vec::new(), floor: None };
        let outcomes =
            self.shards.perform(Some(ShardCall::Advance { time, is_final: false, determinants: None, report }))?;
        let has_repeats = outcomes.iter().any(|outcome| outcome.depends_on_order);
        Ok(Merged { delta: reported(outcomes)?, count: 0, has_repeats, rejected: Vec::new() })
    }

    /// All its rows, in the form that `Table::new` takes.
    pub fn copy(&mut self) -> Result<Rows> {
        let OperatorState::Table(contents) = snapshot_of(self.shards.perform(Some(ShardCall::Save))?)? else {
            return Err(broken("a table's shards save a table"));
        };
        Ok(contents.copy)
    }

    pub fn memory(&self) -> usize {
        self.shards.sizes().map(|size| size.pinned).sum()
    }
}

pub(super) struct TableShard {
    table: Table,
    merge: Arc<Merge>,
    /// Kept unless its clauses mention the batch time.
    merger: Option<Merger>,
    compute: Compute,
    merged: Delta,
    has_repeats: bool,
    time: BatchTime,
}

impl TableShard {
    pub fn new(shape: &Arc<TableShape>, merge: &Arc<Merge>, compute: Compute) -> Result<Self> {
        let (table, merge) = (Table::new(Arc::clone(shape), &[], BatchTime::default())?, Arc::clone(merge));
        Ok(Self {
            table,
            merge,
            merger: None,
            compute,
            merged: Delta::default(),
            has_repeats: false,
            time: BatchTime::default(),
        })
    }
}

impl Operator for TableShard {
    fn accept(&mut self, input_index: usize, time: BatchTime, delta: Delta) -> Result<()> {
        if input_index == EDITS {
            return self.table.apply(&delta, time);
        }
        let merger = self.merger.take().map_or_else(|| Merger::new(&self.merge, &self.compute, time), Ok)?;
        Merged { delta: self.merged, has_repeats: self.has_repeats, .. } = merger.run(&self.table, &delta.inserted)?;
        self.merger = Some(merger).filter(|_| self.merge.is_timeless());
        Ok(())
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let mut delta = std::mem::take(&mut self.merged);
        (delta.expired, self.time) = (self.table.expiring(&delta, step.time)?, step.time);
        self.table.apply(&delta, step.time)?;
        let cold = |chunk: &Chunk| Ok(Chunk::cold(crate::conform(&chunk.load()?, &self.table.shape().schema)?));
        delta.try_map(|rows| rows.iter().map(cold).collect())
    }

    fn depends_on_order(&mut self) -> bool {
        std::mem::take(&mut self.has_repeats)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.table.all()
    }

    fn size(&self) -> StateSize {
        StateSize { keys: self.table.len(), pinned: self.table.memory(), ..StateSize::default() }
    }
}

impl StoredOperator for TableShard {
    fn save_state(&mut self) -> Result<OperatorState> {
        Ok(OperatorState::Table(TableContents {
            copy: self.table.copy(&Delta::default())?,
            stored: None,
            copied_at: self.time,
            steps: Vec::new(),
        }))
    }

    fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
        let OperatorState::Table(TableContents { copy, stored, copied_at, steps }) = saved else {
            return Err(broken("the state for a table's shard is a table"));
        };
        let shape = Arc::clone(self.table.shape());
        match stored {
            Some(stored) => {
                self.table = Table::on_store(shape, stored, &self.compute.state)?;
                self.table.load(&stored.store.positions(), true)?;
            }
            None => self.table = Table::new(shape, copy, *copied_at)?,
        }
        steps.iter().try_for_each(|(time, step)| self.table.apply(step, *time))
    }
}
