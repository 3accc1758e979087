//! A store as an operator uses it: its rows, its timers, and which keys the operator's cache has.
//!
//! The cache is the truth for the keys that it has fetched, and the store for all others. So the operator must fetch a
//! key before it reads or changes that key in its cache, and write what has changed before it evicts or saves.
//! After an error the two may disagree, so both must be discarded.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::cast;
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::parallel::{map, threads};
use tidemill_common::{Kind, Result};
use tidemill_storage::Chunk;

use crate::buffer::WrittenEntries;
use crate::context::StateContext;
use crate::encoding::numbers::write_integer;
use crate::fetched::FetchedKeys;
use crate::layout::{ALL_POSITIONS, KeyGroups, Positions, StoreLayout, key_positions};
use crate::merge::{RunRules, merge_runs};
use crate::reader::StoreReader;
use crate::run::{RunBuilder, SortedRun};
use crate::timers::TimerQueue;
use crate::tree::MergeTree;

/// The keys to fetch.
#[derive(Clone)]
pub enum Wanted<'a> {
    /// These positions, in any order.
    Keys(&'a [u64]),
    /// Between two evictions, each range must overlap or adjoin those before it.
    Range(Positions),
}

/// A store in a checkpoint. Its serde form is a stored format.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SavedStore {
    /// It has no rows, and gives the types that the runs were written with.
    #[serde(skip_serializing_if = "Option::is_none")]
    columns: Option<Chunk>,
    runs: Vec<SortedRun>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    timers: Vec<Vec<SortedRun>>,
    /// The keys or rows that its operator reports.
    count: usize,
    next_serial: i64,
    /// Set while it travels to a shard that is to take only these keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    share: Option<KeyGroups>,
}

impl SavedStore {
    /// What its runs take in their files.
    pub fn bytes(&self) -> usize {
        self.runs.iter().map(SortedRun::bytes).sum()
    }

    /// The keys or rows that its operator reports.
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn with_count(self, count: usize) -> Self {
        Self { count, ..self }
    }

    /// Leaves out the keys of other shards. That takes effect when the store is opened.
    pub fn restrict(&mut self, share: KeyGroups) {
        self.share = Some(share);
    }

    /// Adds the store of another shard. The two have no key in common, so the order of their runs does not matter.
    pub fn absorb(&mut self, other: &mut Self) {
        self.columns = self.columns.take().or(other.columns.take());
        self.runs.append(&mut other.runs);
        self.timers.resize(self.timers.len().max(other.timers.len()), Vec::new());
        for (own, other) in self.timers.iter_mut().zip(&mut other.timers) {
            own.append(other);
        }
        self.count += other.count;
        self.next_serial = self.next_serial.max(other.next_serial);
    }

    /// The positions that count.
    pub fn positions(&self) -> Positions {
        self.share.map_or(ALL_POSITIONS, KeyGroups::positions)
    }

    /// Reads the rows, which were written with `layout`.
    pub fn reader(&self, context: &Arc<StateContext>, layout: StoreLayout) -> StoreReader {
        StoreReader { context: Arc::clone(context), rules: rules_for(&layout), layout, runs: self.runs.clone() }
    }

    pub fn timers(&self, context: &Arc<StateContext>, queue: usize) -> TimerQueue {
        TimerQueue::new(context, self.timers.get(queue).cloned().unwrap_or_default())
    }

    /// The types of its columns, unless it has no rows.
    fn schema(&self) -> Result<Option<SchemaRef>> {
        Ok(self.columns.as_ref().map(Chunk::load).transpose()?.map(|empty| empty.schema()))
    }
}

pub struct KeyedStore {
    layout: StoreLayout,
    /// What `SavedStore::columns` holds. It is kept, so that checkpoints store it once.
    columns: Option<Chunk>,
    rows: MergeTree,
    timers: Vec<TimerQueue>,
    fetched: FetchedKeys,
    /// The part of the operator's count that is not in its cache.
    uncached: usize,
    next_serial: i64,
}

impl KeyedStore {
    /// An empty store with so many timer queues.
    pub fn new(context: &Arc<StateContext>, layout: StoreLayout, queues: usize) -> Self {
        Self {
            rows: MergeTree::new(context, rules_for(&layout), Vec::new()),
            layout,
            columns: None,
            timers: (0..queues).map(|_| TimerQueue::new(context, Vec::new())).collect(),
            fetched: FetchedKeys::all(),
            uncached: 0,
            next_serial: 0,
        }
    }

    /// Gives an empty store what was saved. No row is read, unless the store is a shard's or its types have changed.
    pub fn open(&mut self, saved: &SavedStore) -> Result<()> {
        self.open_converting(saved, &|batch| Ok(batch))
    }

    /// The same for rows that were saved with other values. `convert` gives each batch this store's columns.
    pub fn open_converting(
        &mut self,
        saved: &SavedStore,
        convert: &dyn Fn(RecordBatch) -> Result<RecordBatch>,
    ) -> Result<()> {
        let context = Arc::clone(&self.rows.context);
        let range = saved.positions();
        for (index, queue) in self.timers.iter_mut().enumerate() {
            *queue = saved.timers(&context, index);
            if saved.share.is_some() {
                *queue = queue.share(&range)?;
            }
        }
        self.next_serial = saved.next_serial;
        self.uncached = if saved.share.is_some() { 0 } else { saved.count };
        let Some(schema) = saved.schema()? else { return Ok(()) };

        let stored = saved.reader(&context, self.layout.with_schema(Arc::clone(&schema)));
        let empty = convert(RecordBatch::new_empty(Arc::clone(&schema)))?;
        let keeps_form = empty.schema() == schema && schema == *self.layout.schema();
        if keeps_form {
            let runs = if saved.share.is_some() { vec![copy_range(&stored, &range)?] } else { stored.runs };
            self.rows = MergeTree::new(&context, stored.rules, runs);
            self.columns.clone_from(&saved.columns);
        } else {
            self.rewrite(&stored, &range, convert)?;
        }
        if !self.rows.is_empty() {
            self.fetched = FetchedKeys::none();
        }
        Ok(())
    }

    fn rewrite(
        &mut self,
        stored: &StoreReader,
        range: &Positions,
        convert: &dyn Fn(RecordBatch) -> Result<RecordBatch>,
    ) -> Result<()> {
        let schema = Arc::clone(self.layout.schema());
        let keys = self.layout.keys();
        // Timers and shards go by the positions of the keys, so those must not change.
        if stored.layout.schema().fields().get(..keys) != schema.fields().get(..keys) {
            return Err(Kind::Internal.error("state was saved with keys of other types than its operator has"));
        }
        stored.scan(range, &|_| true, &mut |batch| {
            let batch = convert(batch)?;
            let mut columns = Vec::new();
            for (column, field) in batch.columns().iter().zip(schema.fields()) {
                columns.push(cast(column, field.data_type())?);
            }
            self.put(&[RecordBatch::try_new(Arc::clone(&schema), columns)?])
        })?;
        self.rows.seal()?;
        Ok(())
    }

    /// `cached` is the part of the operator's count that is in its cache.
    pub fn save(&mut self, cached: usize) -> Result<SavedStore> {
        let mut saved =
            SavedStore { count: self.count(cached), next_serial: self.next_serial, ..SavedStore::default() };
        saved.runs = self.rows.seal()?.to_vec();
        if !self.rows.is_empty() {
            let empty = || Chunk::kept(RecordBatch::new_empty(Arc::clone(self.layout.schema())));
            saved.columns = Some(self.columns.get_or_insert_with(empty).clone());
        }
        for queue in &mut self.timers {
            saved.timers.push(queue.seal()?.to_vec());
        }
        Ok(saved)
    }

    pub fn layout(&self) -> &StoreLayout {
        &self.layout
    }

    /// Whether the cache has every key, so that nothing need be fetched.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.fetched.is_complete()
    }

    #[inline]
    pub fn has_fetched(&self, position: u64) -> bool {
        self.fetched.contains(position)
    }

    /// The rows of those of the wanted keys that the cache lacks, which must take them. A batch has all the rows of its
    /// keys, in the order of their sub-keys.
    pub fn fetch(&mut self, wanted: &Wanted<'_>) -> Result<Vec<RecordBatch>> {
        if self.is_complete() {
            return Ok(Vec::new());
        }
        match wanted {
            Wanted::Keys(positions) => {
                let lacking = self.fetched.add_positions(positions)?;
                if lacking.is_empty() { Ok(Vec::new()) } else { self.reader()?.get(&lacking) }
            }
            Wanted::Range(range) => {
                let mut batches = Vec::new();
                let unknown = self.fetched.past_known_start(range);
                self.reader()?.scan(&unknown, &|position| !self.fetched.contains(position), &mut |batch| {
                    batches.push(batch);
                    Ok(())
                })?;
                self.fetched.add_range(range)?;
                Ok(batches)
            }
        }
    }

    /// The rows as they are in the store now.
    fn reader(&mut self) -> Result<StoreReader> {
        let runs = self.rows.seal()?.to_vec();
        let context = Arc::clone(&self.rows.context);
        Ok(StoreReader { context, layout: self.layout.clone(), rules: self.rows.rules.clone(), runs })
    }

    /// Notes that the cache has been emptied. `cached` is the part of the operator's count that was in it.
    pub fn evicted(&mut self, cached: usize) -> Result<()> {
        self.rows.seal()?;
        for queue in &mut self.timers {
            queue.seal()?;
        }
        self.uncached += cached;
        self.fetched = if self.rows.is_empty() { FetchedKeys::all() } else { FetchedKeys::none() };
        Ok(())
    }

    /// The operator's count, of which `cached` is in its cache.
    pub fn count(&self, cached: usize) -> usize {
        cached + self.uncached
    }

    /// Moves a part of the operator's count into its cache.
    pub fn note_loaded(&mut self, count: usize) {
        self.uncached = self.uncached.saturating_sub(count);
    }

    /// Adds to the operator's count, for rows that were written past its cache.
    pub fn note_bypassed(&mut self, count: usize) {
        self.uncached += count;
    }

    /// The first of `count` numbers, which are higher than all that this store has given out before.
    pub fn take_serials(&mut self, count: usize) -> i64 {
        self.next_serial += count as i64;
        self.next_serial - count as i64
    }

    /// Writes rows that have the columns of the layout.
    pub fn put(&mut self, batches: &[RecordBatch]) -> Result<()> {
        self.write_from(batches.iter().collect(), |batch| Ok(batch.clone()))
    }

    /// Writes the rows that `export` gives for each of `items`. It works on all cores, and holds few rows at once.
    pub fn write_from<T: Send>(
        &mut self,
        items: Vec<T>,
        export: impl Fn(T) -> Result<RecordBatch> + Sync,
    ) -> Result<()> {
        let mut items = items.into_iter().peekable();
        while items.peek().is_some() {
            let round = items.by_ref().take(2 * threads()).collect();
            for entries in map(round, |item| WrittenEntries::of(&self.layout, &export(item)?, false))? {
                self.rows.write(entries)?;
            }
        }
        Ok(())
    }

    /// Removes the rows that have the keys and sub-keys with which the columns of `batch` start.
    pub fn delete(&mut self, batch: &RecordBatch) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        self.rows.write(WrittenEntries::of(&self.layout, batch, true)?)
    }

    /// Removes every row whose sub-key starts with an integer below `first`, at no cost. It is not saved.
    pub fn drop_sub_keys_below(&mut self, first: i64) {
        self.rows.rules.first_sub_key.clear();
        write_integer(first, &mut self.rows.rules.first_sub_key);
    }

    /// Removes all rows and timers. The cache is then the truth for every key.
    pub fn clear(&mut self) {
        self.rows.clear();
        for queue in &mut self.timers {
            queue.clear();
        }
        self.fetched = FetchedKeys::all();
    }

    /// Gives each row a timer in `queue`, if that is empty because the rows were written by an operator that had no use
    /// for it. `times_of` gives the times for a batch of rows.
    pub fn add_missing_timers(
        &mut self,
        queue: usize,
        times_of: &dyn Fn(&RecordBatch) -> Result<Vec<i64>>,
    ) -> Result<()> {
        if !self.timers[queue].is_empty() {
            return Ok(());
        }
        let keys = self.layout.keys();
        self.reader()?.scan(&ALL_POSITIONS, &|_| true, &mut |rows| {
            let positions = key_positions(&rows.columns()[..keys], rows.num_rows())?;
            self.timers[queue].add(times_of(&rows)?.into_iter().zip(positions))
        })
    }

    pub fn timers(&mut self, queue: usize) -> &mut TimerQueue {
        &mut self.timers[queue]
    }

    /// What it holds in memory beside the cache. An eviction frees that too.
    pub fn memory(&self) -> usize {
        let timers: usize = self.timers.iter().map(TimerQueue::buffered_bytes).sum();
        self.fetched.memory() + self.rows.buffered_bytes() + timers
    }

    /// What its runs take in their files.
    pub fn stored_bytes(&self) -> usize {
        self.rows.stored_bytes()
    }
}

fn rules_for(layout: &StoreLayout) -> RunRules {
    RunRules { combine: layout.combine, has_filters: true, first_sub_key: Vec::new() }
}

fn copy_range(stored: &StoreReader, range: &Positions) -> Result<SortedRun> {
    let mut builder = RunBuilder::new(&stored.context, true, 0);
    merge_runs(stored.runs.iter().map(|run| run.scan(range)).collect(), &stored.rules, |entry| {
        if entry.value.is_some() {
            builder.push(entry)?;
        }
        Ok(ControlFlow::Continue(()))
    })?;
    builder.finish()
}
