//! Top-N: the first rows of each key. The order has no ties. It goes by the sort columns, then by batch time if the
//! input is append-only, so that a tie does not push out the earlier row, and then by all other columns.
//!
//! With no key it keeps only the rows up to a cut-off, the *floor*. If retractions leave too few of those, it
//! *refills*: it reads its whole input again.

mod filter;
mod ranked;
mod stored;

use std::sync::Arc;

use arrow::array::{Int64Array, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema};
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};

use tidemill_state::Wanted;
use tidemill_storage::Chunk;

pub(crate) use filter::above;
use filter::{CandidateFilter, Candidates};
use ranked::{Ranked, RankedRow};
use stored::RankedStore;

use crate::cache::{Cache, SavedStores, all_rows};
use crate::columns::{BATCH_ROWS, batch_of, rounds, stored_integers};
use crate::history::HistoryState;
use crate::keys::{EncodedKeys, KeyIndex};
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::{Compute, Delta, Rows};

/// How many rows above those shown a floor leaves room for at first.
const SPARE: usize = 512;
/// What a row takes besides its bytes.
const OVERHEAD: usize = 40;

pub(crate) struct TopN {
    keys: usize,
    /// Where rows never leave: the column that is added for the batch time.
    arrival: Option<usize>,
    /// How many packed columns are only there for the order.
    hidden: usize,
    shown: std::ops::Range<usize>,
    numbers: bool,
    filter: CandidateFilter,
    index: KeyIndex,
    ranked: Vec<Ranked>,
    /// The most rows that a key keeps.
    capacity: usize,
    /// Every row before this is kept, and none after it.
    floor: Option<RankedRow>,
    /// The keys that changed since the last due time, with the rows that they showed then.
    before: Vec<(u32, Vec<RankedRow>)>,
    is_touched: Vec<bool>,
    rows: usize,
    bytes: usize,
    stored: RankedStore,
    compute: Compute,
}

impl TopN {
    pub fn new(setup: NodeSetup<'_>, spec: &tidemill_planner::TopNSpec) -> Result<Self> {
        let mut fields = crate::columns::nullable(&setup.input(0).schema).fields().to_vec();
        let arrival = spec.append_only.then_some(spec.keys + spec.order.len());
        if let Some(at) = arrival {
            fields.insert(at, Arc::new(Field::new("arrival", DataType::Int64, true)));
        }
        let schema = Arc::new(Schema::new(fields));
        let last = spec.skip.saturating_add(spec.fetch);
        Ok(Self {
            keys: spec.keys,
            arrival,
            hidden: spec.order.len() + usize::from(spec.append_only),
            shown: spec.skip..last,
            numbers: spec.numbers,
            filter: CandidateFilter::new(spec, Arc::clone(&schema))?,
            index: KeyIndex::default(),
            ranked: Vec::new(),
            capacity: if spec.append_only {
                last
            } else if spec.refills() {
                last.saturating_add(SPARE)
            } else {
                usize::MAX
            },
            floor: None,
            before: Vec::new(),
            is_touched: Vec::new(),
            rows: 0,
            bytes: 0,
            // What lies past the rows that are shown can be read again, and is not worth storing.
            stored: RankedStore::new(
                &setup.compute.state,
                &schema,
                spec.keys,
                if spec.refills() { last } else { usize::MAX },
            ),
            compute: setup.compute.clone(),
        })
    }

    fn refills(&self) -> bool {
        self.keys == 0 && self.arrival.is_none()
    }

    fn showing(&self, key: u32) -> impl Iterator<Item = &RankedRow> {
        self.ranked[key as usize].iter().take(self.shown.end).skip(self.shown.start)
    }

    fn touch(&mut self, key: u32) {
        if !std::mem::replace(&mut self.is_touched[key as usize], true) {
            self.before.push((key, self.showing(key).cloned().collect()));
            self.stored.will_change(key, &self.ranked[key as usize]);
        }
    }

    fn remove(&mut self, key: u32, row: &[u8]) {
        self.touch(key);
        if self.ranked[key as usize].remove(row) {
            self.rows -= 1;
            self.bytes -= row.len();
        }
    }

    fn insert(&mut self, key: u32, row: &[u8]) {
        let ranked = &self.ranked[key as usize];
        let last = if ranked.len() >= self.capacity { ranked.last().cloned() } else { None };
        if last.as_ref().is_none_or(|last| row < &last[..]) {
            self.touch(key);
            self.ranked[key as usize].insert(row.into());
            self.rows += 1;
            self.bytes += row.len();
            if let Some(last) = &last {
                self.remove(key, last);
            }
        }
        if self.keys == 0 && last.is_some() {
            self.floor = self.ranked[key as usize].last().cloned();
        }
    }

    fn slots_for(&mut self, keys: &EncodedKeys) -> Vec<u32> {
        let slots = self.index.intern_all(keys);
        self.ranked.resize_with(self.index.slots(), Ranked::default);
        self.is_touched.resize(self.index.slots(), false);
        slots
    }

    fn change(&mut self, Candidates { keys, packed, .. }: &Candidates, is_new: bool) {
        let slots = self.slots_for(keys);
        let mut rows: Vec<usize> = (0..slots.len()).collect();
        if self.keys == 0 && is_new && rows.len() > self.capacity {
            // One more than fits, which sets the floor.
            rows.select_nth_unstable_by_key(self.capacity, |row| packed.row(*row));
            rows.truncate(self.capacity + 1);
        }
        for (key, row) in rows.into_iter().map(|row| (slots[row], packed.row(row))) {
            if self.floor.as_ref().is_some_and(|floor| row > &floor[..]) {
                continue;
            }
            if is_new {
                self.insert(key, row);
            } else {
                self.remove(key, row);
            }
        }
    }

    fn apply(&mut self, delta: &Delta) -> Result<()> {
        let compute = self.compute.clone();
        let schema = Arc::clone(&self.filter.schema);
        let threads = compute.threads_for(delta.rows());
        let bytes_before = self.size().pinned;
        for (rows, is_new) in [(&delta.deleted, false), (&delta.inserted, true)] {
            for round in rounds(rows, threads) {
                self.load_keys_of(&round, &schema, self.keys, &compute)?;
                let sift = |piece: Chunk| self.filter.candidates(&piece.load()?, self.floor.as_deref(), self.capacity);
                for candidates in map_on(threads, round, sift)? {
                    self.change(&candidates, is_new);
                }
                compute.check_room(
                    "the keys that a top-N takes in one batch",
                    self.size().pinned.saturating_sub(bytes_before),
                )?;
            }
        }
        Ok(())
    }

    /// The result's columns for rows that stand at the given places among those shown.
    fn unpack(&self, rows: &[(usize, &RankedRow)]) -> Result<Rows> {
        let unpack = |rows: &[(usize, &RankedRow)]| {
            let mut columns = self.filter.packer.unpack(rows.iter().map(|(_, row)| &row[..]))?.split_off(self.hidden);
            let numbers = rows.iter().map(|(place, _)| (self.shown.start + place + 1) as u64);
            if self.numbers {
                columns.push(Arc::new(UInt64Array::from_iter_values(numbers)));
            }
            batch_of(columns, rows.len()).map(Chunk::passing)
        };
        map_on(self.compute.threads_for(rows.len()), rows.chunks(BATCH_ROWS).collect(), unpack)
    }

    /// Frees the keys that have no rows left, and takes what is shown now as reported.
    fn settle(&mut self, touched: &[(u32, Vec<RankedRow>)]) -> Result<()> {
        let mut empty = Vec::new();
        for (key, _) in touched {
            self.is_touched[*key as usize] = false;
            if self.keys > 0 && self.ranked[*key as usize].len() == 0 {
                empty.push(*key);
            }
        }
        self.stored.remove(&empty, &self.filter, &self.index)?;
        for key in empty {
            self.ranked[key as usize] = Ranked::default();
            self.index.remove(key);
        }
        Ok(())
    }

    /// With no key, all its rows stay in the cache. Those past the ones that it has stored count as below the floor.
    fn load_if_keyless(&mut self) -> Result<()> {
        if self.keys > 0 {
            return Ok(());
        }
        self.load_all()?;
        self.floor = None;
        if self.refills() && self.rows >= self.shown.end {
            self.floor = self.ranked.first().and_then(Ranked::last).cloned();
        }
        Ok(())
    }
}

impl Operator for TopN {
    fn accept(&mut self, _: usize, time: BatchTime, mut delta: Delta) -> Result<()> {
        if let Some(at) = self.arrival {
            for chunk in &mut delta.inserted {
                let mut columns = chunk.load()?.columns().to_vec();
                columns.insert(at, Arc::new(Int64Array::from_value(time.ms(), chunk.rows())));
                *chunk = Chunk::passing(batch_of(columns, chunk.rows())?);
            }
        }
        self.apply(&delta)
    }

    fn streams_input(&self, _: usize) -> bool {
        true
    }

    fn needs_refill(&mut self) -> Result<bool> {
        let is_short = self.floor.is_some() && self.rows < self.shown.end;
        if is_short {
            self.touch(0);
            self.ranked[0] = Ranked::default();
            self.floor = None;
            self.rows = 0;
            self.bytes = 0;
            // So that an input that keeps losing its best rows is read whole ever more rarely.
            self.capacity = self.capacity.saturating_mul(2);
        }
        Ok(is_short)
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        let touched = std::mem::take(&mut self.before);
        let mut deleted = Vec::new();
        let mut inserted = Vec::new();
        for (key, before) in &touched {
            let mut old = before.iter().enumerate().peekable();
            let mut new = self.showing(*key).enumerate().peekable();
            loop {
                let rank = |place: usize| if self.numbers { place } else { 0 };
                match (old.peek().map(|old| (rank(old.0), old.1)), new.peek().map(|new| (rank(new.0), new.1))) {
                    (None, None) => break,
                    (was, is) if was == is => {
                        old.next();
                        new.next();
                    }
                    (Some(was), is) if is.as_ref().is_none_or(|is| was < *is) => deleted.extend(old.next()),
                    _ => inserted.extend(new.next()),
                }
            }
        }
        let delta = Delta::new(self.unpack(&deleted)?, self.unpack(&inserted)?);
        self.settle(&touched)?;
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        let compute = self.compute.clone();
        all_rows(self, &compute, |top| {
            top.unpack(&(0..top.ranked.len() as u32).flat_map(|key| top.showing(key).enumerate()).collect::<Vec<_>>())
        })
    }

    fn floor(&self) -> Option<Vec<u8>> {
        if self.refills() { self.floor.as_deref().map(<[u8]>::to_vec) } else { None }
    }

    fn size(&self) -> StateSize {
        let rows = self.bytes + self.rows * OVERHEAD;
        let memory = self.index.memory() + size_of_val(&*self.ranked) + rows + self.stored.memory();
        let size = StateSize::cached(self.stored.store.count(self.rows), memory, self.stored_bytes());
        if self.keys == 0 { StateSize { keys: self.rows, evictable: 0, ..size } } else { size }
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }
}

impl Cache for TopN {
    fn is_complete(&self) -> bool {
        self.stored.store.is_complete()
    }

    fn stored_bytes(&self) -> usize {
        self.stored.store.stored_bytes()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let before = self.rows;
        for batch in self.stored.store.fetch(wanted)? {
            let Candidates { keys, packed, .. } = self.filter.candidates(&batch, None, usize::MAX)?;
            let counts = stored_integers(batch.column(batch.num_columns() - 1))?;
            for (row, key) in self.slots_for(&keys).into_iter().enumerate() {
                for _ in 0..counts[row] {
                    self.ranked[key as usize].insert(packed.row(row).into());
                    self.rows += 1;
                    self.bytes += packed.row(row).len();
                }
            }
        }
        self.stored.store.note_loaded(self.rows - before);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.stored.flush(&self.ranked, &self.filter, &self.index)
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        self.stored.evicted(if self.keys == 0 { 0 } else { self.rows })?;
        self.index = KeyIndex::default();
        self.ranked = Vec::new();
        self.is_touched = Vec::new();
        self.rows = 0;
        self.bytes = 0;
        self.load_if_keyless()
    }
}

impl Persistent for TopN {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        self.flush()?;
        Ok(SavedStores::new(false, vec![self.stored.store.save(self.rows)?]))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        let [rows] = saved.stores()?;
        self.stored.store.open(rows)?;
        self.load_if_keyless()
    }
}

impl Upgradable for TopN {
    type EarlierState = HistoryState;

    fn upgrade(&mut self, saved: &HistoryState) -> Result<()> {
        for (copy, since) in saved.collections(&[&self.filter.schema], 0)? {
            self.apply(&Delta::inserting(copy))?;
            self.apply(&since)?;
        }
        let touched = std::mem::take(&mut self.before);
        self.settle(&touched)?;
        self.load_if_keyless()
    }
}
