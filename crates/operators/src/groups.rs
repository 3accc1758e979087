//! Keeps its input's rows by key, and runs a DataFusion plan again for just the keys that changed. The plan's rows for
//! a key must depend only on that key's input. The result is kept too, so that the old rows can be retracted.

use arrow::array::RecordBatch;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};

use tidemill_planner::{GroupsSpec, NodeId};
use tidemill_storage::Chunk;

use crate::columns::{batch_of, keep};
use crate::fragment::{Compute, FragmentRunner};
use crate::history::{History, HistoryState};
use crate::keys::{KeyCodec, KeyIndex};
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::reject::Evaluation;
use crate::rows::RowsByKey;
use crate::{Delta, Rows};

const INPUT: usize = 0;
const OUTPUT: usize = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct GroupsState {
    /// Whether it has been due yet.
    started: bool,
    /// The input rows, then the result.
    pub rows: HistoryState,
}

pub(crate) struct Groups {
    id: NodeId,
    compute: Compute,
    recompute: FragmentRunner,
    repeatable: bool,
    reduce: Option<FragmentRunner>,
    codec: KeyCodec,
    /// The keys that changed since the last due time.
    touched: KeyIndex,
    /// If rows are rejected, those that came since the last due time.
    entered: Rows,
    tables: [RowsByKey; 2],
    history: History,
    started: bool,
}

impl Groups {
    pub fn new(setup: NodeSetup<'_>, spec: &GroupsSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let input = &setup.input(0).schema;
        let tables = [RowsByKey::new(input, spec.keys)?, RowsByKey::new(&setup.node().schema, spec.keys)?];
        Ok(Self {
            id,
            compute: compute.clone(),
            recompute: FragmentRunner::new(&spec.recompute, 1)?,
            repeatable: spec.recompute.repeatable,
            reduce: spec.reduce.as_ref().map(|reduce| FragmentRunner::new(reduce, 1)).transpose()?,
            codec: KeyCodec::of(&input.fields()[..spec.keys])?,
            touched: KeyIndex::default(),
            entered: Vec::new(),
            history: History::new(tables.iter().map(|table| table.schema.clone()).collect()),
            tables,
            started: false,
        })
    }

    fn apply(&mut self, collection: usize, delta: &Delta) -> Result<()> {
        let table = &mut self.tables[collection];
        for (chunk, is_new) in delta.deleted.iter().map(|c| (c, false)).chain(delta.inserted.iter().map(|c| (c, true)))
        {
            let rows = table.prepare(&chunk.load()?)?;
            if is_new { table.insert(&rows) } else { table.delete(&rows) }?;
            if collection == INPUT {
                self.touched.intern_all(&rows.keys);
            }
        }
        Ok(())
    }

    fn change(&mut self, collection: usize, delta: &Delta) -> Result<()> {
        self.apply(collection, delta)?;
        self.history.record(collection, delta, self.tables.iter().map(RowsByKey::len).sum())
    }

    /// Runs the plan on `rows`, which are all those of some keys. A row that fails is reported when it is new,
    /// and not each time that its key changes.
    fn recompute(&mut self, time: BatchTime, rows: Rows) -> Result<Rows> {
        let entered = std::mem::take(&mut self.entered);
        let (result, rejects) = self.recompute.run_or_reject(&self.compute, time, vec![rows])?;
        let (of_inputs, mut reported): (Vec<_>, Vec<_>) = rejects.into_iter().partition(|rejects| rejects.are_inputs);
        if !of_inputs.is_empty() && !entered.is_empty() {
            let (_, rejects) = self.recompute.run_or_reject(&self.compute, time, vec![entered])?;
            reported.extend(rejects.into_iter().filter(|rejects| rejects.are_inputs));
        }
        let rejected = reported.into_iter().flat_map(|rejects| rejects.rows).collect();
        self.compute.on_error.report(self.id, Evaluation::Once, rejected);
        Ok(result)
    }

    fn rows_of(&self, collection: usize, keys: &RecordBatch) -> Result<Rows> {
        let table = &self.tables[collection];
        let slots = table.find(&self.codec.encode(keys.columns(), keys.num_rows())?);
        table.chunks(&slots.into_iter().flat_map(|key| table.rows_of(key)).collect::<Vec<_>>())
    }
}

impl Operator for Groups {
    fn accept(&mut self, _: usize, _: BatchTime, delta: Delta) -> Result<()> {
        if self.compute.on_error.rejects() {
            self.entered.extend(delta.inserted.iter().cloned());
        }
        self.change(INPUT, &delta)
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        // An aggregate with no keys has its one row even when it has no input.
        if !self.started && self.tables[INPUT].keys == 0 {
            self.touched.intern_null();
        }
        self.started = true;
        let slots: Vec<u32> = (0..self.touched.slots() as u32).collect();
        if slots.is_empty() {
            return Ok(Delta::default());
        }
        let keys = batch_of(self.codec.decode(&self.touched, &slots)?, slots.len())?;
        let mut rows = self.rows_of(INPUT, &keys)?;
        if let Some(reduce) = &mut self.reduce
            && Chunk::total_rows(&rows) > slots.len()
        {
            let reduced = reduce.run(&self.compute, step.time, vec![rows.clone()])?;
            self.change(INPUT, &Delta::new(rows, reduced.clone()))?;
            rows = reduced;
        }
        self.touched = KeyIndex::default();
        let new = match step.determinants.get(&self.id) {
            Some(rows) => {
                self.entered.clear();
                rows.clone()
            }
            None => self.recompute(step.time, rows)?,
        };
        if !self.repeatable {
            step.determinants.insert(self.id, keep(&new)?);
        }
        let delta = Delta::new(self.rows_of(OUTPUT, &keys)?, new).cancel(&self.tables[OUTPUT].schema)?;
        self.change(OUTPUT, &delta)?;
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.tables[OUTPUT].chunks(&self.tables[OUTPUT].all())
    }

    fn size(&self) -> StateSize {
        StateSize {
            keys: self.tables[INPUT].key_count(),
            pinned: self.tables.iter().map(RowsByKey::memory).sum(),
            ..StateSize::default()
        }
    }
}

impl Persistent for Groups {
    type State = GroupsState;

    fn save(&mut self) -> Result<GroupsState> {
        let rows = self.history.save(|| self.tables.iter().map(|table| table.chunks(&table.all())).collect())?;
        Ok(GroupsState { started: self.started, rows })
    }

    fn restore(&mut self, GroupsState { started, rows }: &GroupsState) -> Result<()> {
        for (collection, (copy, since)) in
            self.history.restore_keyed(rows, self.tables[INPUT].keys)?.into_iter().enumerate()
        {
            self.apply(collection, &Delta::inserting(copy))?;
            self.apply(collection, &since)?;
        }
        self.started = *started;
        self.touched = KeyIndex::default();
        Ok(())
    }
}
