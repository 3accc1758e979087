//! Keeps its input's rows by key, and runs a DataFusion plan again for just the keys that changed. The plan's rows for
//! a key must depend only on that key's input. The result is kept too, so that the old rows can be retracted.

use arrow::array::RecordBatch;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::{GroupsSpec, NodeId};
use tidemill_state::Wanted;
use tidemill_storage::Chunk;

use crate::cache::{Cache, SavedStores, all_rows};
use crate::columns::{batch_of, keep};
use crate::fragment::{Compute, FragmentRunner};
use crate::history::StartedHistory;
use crate::keys::{KeyCodec, KeyIndex};
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::reject::Evaluation;
use crate::rows::{Reported, StoredRows};
use crate::{Delta, Rows};

const INPUT: usize = 0;
const OUTPUT: usize = 1;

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
    /// The input rows, then the result.
    tables: [StoredRows; 2],
    started: bool,
}

impl Groups {
    pub fn new(setup: NodeSetup<'_>, spec: &GroupsSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let input = &setup.input(0).schema;
        let table = |schema| StoredRows::new(&compute.state, schema, spec.keys, &[], 0, Reported::Keys);
        let tables = [table(input)?, table(&setup.node().schema)?];
        Ok(Self {
            id,
            compute: compute.clone(),
            recompute: FragmentRunner::new(&spec.recompute, 1)?,
            repeatable: spec.recompute.repeatable,
            reduce: spec.reduce.as_ref().map(|reduce| FragmentRunner::new(reduce, 1)).transpose()?,
            codec: KeyCodec::of(&input.fields()[..spec.keys])?,
            touched: KeyIndex::default(),
            entered: Vec::new(),
            tables,
            started: false,
        })
    }

    fn apply(&mut self, collection: usize, delta: &Delta) -> Result<()> {
        let table = &mut self.tables[collection];
        for (chunk, is_new) in delta.deleted.iter().map(|c| (c, false)).chain(delta.inserted.iter().map(|c| (c, true)))
        {
            let rows = table.cached().prepare(&chunk.load()?)?;
            if is_new { table.insert(&rows) } else { table.delete(&rows) }?;
            if collection == INPUT {
                self.touched.intern_all(&rows.keys);
            }
        }
        Ok(())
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
        let table = self.tables[collection].cached();
        let slots = table.find(&self.codec.encode(keys.columns(), keys.num_rows())?);
        table.chunks(&slots.into_iter().flat_map(|key| table.rows_of(key)).collect::<Vec<_>>())
    }
}

impl Operator for Groups {
    fn accept(&mut self, _: usize, _: BatchTime, delta: Delta) -> Result<()> {
        if self.compute.on_error.rejects() {
            self.entered.extend(delta.inserted.iter().cloned());
        }
        let input = self.tables[INPUT].cached();
        let schema = input.schema.clone();
        let keys = input.keys;
        let compute = self.compute.clone();
        self.load_keys_of(&delta.clone().concat(), &schema, keys, &compute)?;
        self.apply(INPUT, &delta)
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        // An aggregate with no keys has its one row even when it has no input.
        if !self.started && self.tables[INPUT].cached().keys == 0 {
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
            self.apply(INPUT, &Delta::new(rows, reduced.clone()))?;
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
        let delta = Delta::new(self.rows_of(OUTPUT, &keys)?, new).cancel(&self.tables[OUTPUT].cached().schema)?;
        self.apply(OUTPUT, &delta)?;
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        let compute = self.compute.clone();
        all_rows(self, &compute, |groups| {
            let output = groups.tables[OUTPUT].cached();
            output.chunks(&output.all())
        })
    }

    fn size(&self) -> StateSize {
        let memory = self.tables.iter().map(StoredRows::memory).sum();
        StateSize::cached(self.tables[INPUT].count(), memory, self.stored_bytes())
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

impl Cache for Groups {
    fn is_complete(&self) -> bool {
        self.tables.iter().all(|table| table.store.is_complete())
    }

    fn stored_bytes(&self) -> usize {
        self.tables.iter().map(|table| table.store.stored_bytes()).sum()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        self.tables.iter_mut().try_for_each(|table| table.fetch(wanted).map(drop))
    }

    fn flush(&mut self) -> Result<()> {
        self.tables.iter_mut().try_for_each(|table| table.flush(|_| Vec::new()).map(drop))
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        self.tables.iter_mut().try_for_each(StoredRows::clear_cache)
    }
}

impl Persistent for Groups {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        self.flush()?;
        Ok(SavedStores::new(self.started, self.tables.iter_mut().map(StoredRows::save).collect::<Result<_>>()?))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        self.started = saved.started;
        self.tables.iter_mut().zip(saved.stores::<2>()?).try_for_each(|(table, store)| table.store.open(store))
    }
}

impl Upgradable for Groups {
    type EarlierState = StartedHistory;

    fn upgrade(&mut self, StartedHistory { started, rows }: &StartedHistory) -> Result<()> {
        let schemas = self.tables.each_ref().map(|table| &table.cached().schema);
        let collections = rows.collections(&schemas, self.tables[INPUT].cached().keys)?;
        for (collection, (copy, since)) in collections.into_iter().enumerate() {
            self.apply(collection, &Delta::inserting(copy))?;
            self.apply(collection, &since)?;
        }
        self.started = *started;
        self.touched = KeyIndex::default();
        Ok(())
    }
}
