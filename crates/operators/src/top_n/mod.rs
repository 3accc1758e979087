//! Top-N: the first rows of each key. The order has no ties. It goes by the sort columns, then by batch time if the
//! input is append-only, so that a tie does not push out the earlier row, and then by all other columns.
//!
//! With no key it keeps only the rows up to a cut-off, the *floor*. If retractions leave too few of those, it
//! *refills*: it reads its whole input again.

mod filter;
mod ranked;

use std::sync::Arc;

use arrow::array::{Int64Array, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema};
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};

use tidemill_storage::Chunk;

pub(crate) use filter::above;
use filter::{CandidateFilter, Candidates};
use ranked::{Ranked, RankedRow};

use crate::columns::{BATCH_ROWS, batch_of, rounds};
use crate::history::{History, HistoryState};
use crate::keys::KeyIndex;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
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
    history: History,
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
            history: History::new(vec![schema]),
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

    fn change(&mut self, Candidates { keys, packed, .. }: &Candidates, is_new: bool) {
        let slots = self.index.intern_all(keys);
        self.ranked.resize_with(self.index.slots(), Ranked::default);
        self.is_touched.resize(self.index.slots(), false);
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

    /// Returns the part of `delta` that could matter.
    fn apply(&mut self, delta: &Delta) -> Result<Delta> {
        let threads = self.compute.threads_for(delta.rows());
        let mut applied = Delta::default();
        for (rows, kept, is_new) in
            [(&delta.deleted, &mut applied.deleted, false), (&delta.inserted, &mut applied.inserted, true)]
        {
            for round in rounds(rows, threads) {
                let sift = |piece: Chunk| self.filter.candidates(&piece.load()?, self.floor.as_deref(), self.capacity);
                for candidates in map_on(threads, round, sift)? {
                    self.change(&candidates, is_new);
                    kept.push(Chunk::passing(candidates.batch));
                }
            }
        }
        Ok(applied)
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

    fn copy(&self) -> Result<Rows> {
        let most = if self.refills() { self.shown.end } else { usize::MAX };
        let rows: Vec<(u32, &RankedRow)> =
            (0..).zip(&self.ranked).flat_map(|(key, rows)| rows.iter().take(most).map(move |row| (key, row))).collect();
        let copy = |rows: &[(u32, &RankedRow)]| {
            let keys = self.filter.codec.decode(&self.index, &rows.iter().map(|(key, _)| *key).collect::<Vec<_>>())?;
            batch_of([keys, self.filter.packer.unpack(rows.iter().map(|(_, row)| &row[..]))?].concat(), rows.len())
                .map(Chunk::passing)
        };
        map_on(self.compute.threads_for(rows.len()), rows.chunks(BATCH_ROWS).collect(), copy)
    }

    /// Frees the keys that have no rows left, and takes what is shown now as reported.
    fn settle(&mut self, touched: &[(u32, Vec<RankedRow>)]) {
        for (key, _) in touched {
            self.is_touched[*key as usize] = false;
            if self.keys > 0 && self.ranked[*key as usize].len() == 0 {
                self.ranked[*key as usize] = Ranked::default();
                self.index.remove(*key);
            }
        }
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
        let applied = self.apply(&delta)?;
        // What lies past the floor is not kept, so neither are the changes to it.
        if self.refills() && delta.rows() > 0 {
            self.history.give_up();
        }
        self.history.record(0, &applied, self.rows)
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
        self.settle(&touched);
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.unpack(&(0..self.ranked.len() as u32).flat_map(|key| self.showing(key).enumerate()).collect::<Vec<_>>())
    }

    fn floor(&self) -> Option<Vec<u8>> {
        if self.refills() { self.floor.as_deref().map(<[u8]>::to_vec) } else { None }
    }

    fn size(&self) -> StateSize {
        let pinned = self.index.memory() + size_of_val(&*self.ranked) + self.bytes + self.rows * OVERHEAD;
        StateSize { keys: self.rows, pinned, ..StateSize::default() }
    }
}

impl Persistent for TopN {
    type State = HistoryState;

    fn save(&mut self) -> Result<HistoryState> {
        let mut history = std::mem::replace(&mut self.history, History::new(Vec::new()));
        let saved = history.save(|| Ok(vec![self.copy()?]));
        self.history = history;
        saved
    }

    fn restore(&mut self, saved: &HistoryState) -> Result<()> {
        for (copy, since) in self.history.restore(saved)? {
            self.apply(&Delta::inserting(copy))?;
            self.apply(&since)?;
        }
        if self.refills() && self.rows >= self.shown.end {
            self.floor = self.ranked[0].last().cloned();
        }
        let touched = std::mem::take(&mut self.before);
        self.settle(&touched);
        Ok(())
    }
}
