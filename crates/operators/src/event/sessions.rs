//! `SESSION`. A key's open sessions are apart by the gap or more; a row that brings two closer merges them.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::datatypes::{Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_planner::EventTimeWindowSpec;
use tidemill_state::Wanted;
use tidemill_storage::Chunk;

use super::{NO_WATERMARK, nanos, with_bounds};
use crate::cache::{Cache, SavedStores};
use crate::columns::{BATCH_ROWS, batch_of, nullable, pieces};
use crate::fragment::{Compute, FragmentRunner};
use crate::history::HistoryState;
use crate::invariant::broken;
use crate::operator::{BatchContext, Frontier, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::rows::{KeyedBatch, Reported, StoredRows};
use crate::{Delta, Rows};

/// A session's partial aggregates are merged once it has this many more than twice what the last merge left.
const LOOSE_ROWS: usize = 8;
/// What a session takes besides its rows.
const SESSION_BYTES: usize = 128;
/// The timer queues, which have the first and the last time of each session.
const FIRSTS: usize = 0;
const LASTS: usize = 1;
/// The search for the earliest session fetches the keys of about this many timers at a time.
const TIMERS_AT_ONCE: usize = 256;
/// Sessions that are only in the store are fetched to be closed about this many at a time.
const CLOSED_AT_ONCE: usize = 4 * BATCH_ROWS;

struct OpenSession {
    first: i64,
    last: i64,
    rows: Vec<u32>,
    merged: usize,
}

/// Some open sessions, in short.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct SessionSummary {
    count: usize,
    least_first: Option<i64>,
    least_last: Option<i64>,
}

impl SessionSummary {
    fn joined(self, other: Self) -> Self {
        Self {
            count: self.count + other.count,
            least_first: self.least_first.into_iter().chain(other.least_first).min(),
            least_last: self.least_last.into_iter().chain(other.least_last).min(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SessionsState {
    /// Sessions that end by this time are closed.
    closed: i64,
    open: SessionSummary,
    /// The rows of the open sessions.
    pub keyed: SavedStores,
}

impl SessionsState {
    /// Takes in all of another shard but its stores.
    pub fn align(&mut self, other: &Self) {
        self.closed = self.closed.max(other.closed);
        self.open = self.open.joined(other.open);
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EarlierSessionsState {
    closed: i64,
    pub rows: HistoryState,
}

pub(crate) struct Sessions {
    gap: i64,
    /// These are columns of the input.
    keys: Vec<usize>,
    slice: usize,
    span: [usize; 2],
    schema: SchemaRef,
    reduce: Option<FragmentRunner>,
    compute: Compute,
    /// The keys, then all the input's columns.
    rows: StoredRows,
    /// For each key, in order of time.
    sessions: Vec<Vec<OpenSession>>,
    /// The first and the last time of each session, with its key.
    firsts: BTreeSet<(i64, u32)>,
    lasts: BTreeSet<(i64, u32)>,
    /// Joined with the summary of the cache, it gives that of all open sessions.
    evicted: SessionSummary,
    closed: i64,
    /// The input's watermark after the batch in progress, and the result's before it.
    next: i64,
    reported: i64,
    emitted: Rows,
}

impl Sessions {
    pub fn new(setup: NodeSetup<'_>, spec: &EventTimeWindowSpec, gap: i64) -> Result<Self> {
        let input = &setup.input(0).schema;
        let fields = spec.keys.iter().map(|key| &input.fields()[*key]).chain(input.fields());
        let stored = Arc::new(Schema::new(fields.cloned().collect::<Vec<_>>()));
        let rows = StoredRows::new(&setup.compute.state, &stored, spec.keys.len(), &[], 2, Reported::Rows)?;
        Ok(Self {
            gap,
            keys: spec.keys.clone(),
            slice: spec.slice,
            span: spec.span,
            schema: nullable(&setup.node().schema),
            reduce: spec.reduce.as_ref().map(|reduce| FragmentRunner::new(reduce, 1)).transpose()?,
            compute: setup.compute.clone(),
            rows,
            sessions: Vec::new(),
            firsts: BTreeSet::new(),
            lasts: BTreeSet::new(),
            evicted: SessionSummary::default(),
            closed: NO_WATERMARK,
            next: NO_WATERMARK,
            reported: NO_WATERMARK,
            emitted: Vec::new(),
        })
    }

    fn with_keys(&self, rows: &Rows) -> Result<Rows> {
        let keyed = |chunk: &Chunk| {
            let batch = chunk.load()?;
            let columns = self.keys.iter().map(|key| batch.column(*key)).chain(batch.columns());
            batch_of(columns.cloned().collect(), batch.num_rows()).map(Chunk::passing)
        };
        rows.iter().map(keyed).collect()
    }

    /// Adds rows that have their keys in front, and returns the keys that got some.
    fn insert(&mut self, rows: &Rows) -> Result<Vec<u32>> {
        let mut inserted = Vec::new();
        for piece in pieces(rows) {
            let batch = self.rows.cached().prepare(&piece.load()?)?;
            let numbers = self.rows.insert(&batch)?;
            inserted.push((batch, numbers));
        }
        self.place(inserted)
    }

    /// Puts rows that have entered the cache into their sessions, and returns their keys.
    fn place(&mut self, rows: Vec<(KeyedBatch, Vec<u32>)>) -> Result<Vec<u32>> {
        let mut added = Vec::new();
        for (batch, numbers) in rows {
            let [firsts, lasts] = self.span.map(|column| nanos(batch.batch.column(self.keys.len() + column)));
            let firsts = firsts?;
            let lasts = lasts?;
            for (at, row) in numbers.into_iter().enumerate() {
                added.push((self.rows.cached().key_of(row), firsts.value(at), lasts.value(at), row));
            }
        }
        added.sort_unstable();
        let mut touched = Vec::new();
        for rows in added.chunk_by(|a, b| a.0 == b.0 && b.1 < a.2.saturating_add(self.gap)).collect::<Vec<_>>() {
            let key = rows[0].0;
            let first = rows[0].1;
            let last = rows.iter().map(|row| row.2).max().unwrap_or_default();
            self.join(key, OpenSession { first, last, rows: rows.iter().map(|row| row.3).collect(), merged: 0 });
            touched.push(key);
        }
        touched.dedup();
        Ok(touched)
    }

    fn join(&mut self, key: u32, mut new: OpenSession) {
        self.sessions.resize_with(self.sessions.len().max(key as usize + 1), Vec::new);
        let sessions = &mut self.sessions[key as usize];
        let start = sessions.partition_point(|other| other.last.saturating_add(self.gap) <= new.first);
        let end = sessions.partition_point(|other| other.first < new.last.saturating_add(self.gap)).max(start);
        for mut other in sessions.drain(start..end) {
            self.firsts.remove(&(other.first, key));
            self.lasts.remove(&(other.last, key));
            other.rows.append(&mut new.rows);
            new = OpenSession {
                first: other.first.min(new.first),
                last: other.last.max(new.last),
                merged: other.merged + new.merged,
                rows: other.rows,
            };
        }
        self.firsts.insert((new.first, key));
        self.lasts.insert((new.last, key));
        sessions.reserve_exact(1);
        sessions.insert(start, new);
    }

    /// Merges the partial aggregates of the long sessions of `keys`.
    fn merge(&mut self, keys: &[u32], time: BatchTime) -> Result<()> {
        let Some(reduce) = &mut self.reduce else { return Ok(()) };
        let mut rows = Vec::new();
        let mut firsts = Vec::new();
        let mut merged = Vec::new();
        for key in keys {
            let sessions = self.sessions[*key as usize].iter_mut().enumerate();
            for (at, session) in sessions.filter(|(_, session)| session.rows.len() >= 2 * session.merged + LOOSE_ROWS) {
                rows.append(&mut session.rows);
                firsts.resize(rows.len(), session.first);
                merged.push((*key as usize, at));
            }
        }
        if rows.is_empty() {
            return Ok(());
        }
        // One slice for a whole session makes one group of it.
        let relabel = |(rows, firsts): (&[u32], &[i64])| {
            let mut columns = self.rows.cached().values(rows)?;
            columns[self.slice] = Arc::new(Int64Array::from(firsts.to_vec()));
            batch_of(columns, rows.len()).map(Chunk::passing)
        };
        let loose = rows.chunks(BATCH_ROWS).zip(firsts.chunks(BATCH_ROWS)).map(relabel).collect::<Result<_>>()?;
        let reduced = reduce.run(&self.compute, time, vec![loose])?;
        // The new rows go in first, so that no key is ever without one.
        self.insert(&self.with_keys(&reduced)?)?;
        self.rows.remove(&rows)?;
        merged.into_iter().for_each(|(key, at)| self.sessions[key][at].merged = self.sessions[key][at].rows.len());
        Ok(())
    }

    /// All the open sessions, in the cache or not.
    fn open(&self) -> SessionSummary {
        let cached = SessionSummary {
            count: self.lasts.len(),
            least_first: self.firsts.first().map(|(time, _)| *time),
            least_last: self.lasts.first().map(|(time, _)| *time),
        };
        if self.is_complete() { cached } else { cached.joined(self.evicted) }
    }

    fn result_watermark(&self) -> i64 {
        self.open().least_first.map_or(self.closed, |first| self.closed.min(first))
    }

    /// Emits and removes the sessions in the cache that close at `watermark`.
    fn close_cached(&mut self, watermark: i64) -> Result<()> {
        let mut rows = Vec::new();
        let mut starts = Vec::new();
        let mut ends = Vec::new();
        let mut closing: Vec<u32> = Vec::new();
        while let Some((_, key)) =
            self.lasts.first().copied().filter(|(last, _)| last.saturating_add(self.gap) <= watermark)
        {
            closing.push(key);
            self.lasts.pop_first();
        }
        closing.sort_unstable();
        for same in closing.chunk_by(|a, b| a == b) {
            for session in self.sessions[same[0] as usize].drain(..same.len()) {
                self.firsts.remove(&(session.first, same[0]));
                rows.extend(session.rows);
                starts.resize(rows.len(), session.first);
                ends.resize(rows.len(), session.last.saturating_add(self.gap));
            }
        }
        self.closed = ends.iter().fold(self.closed.max(self.next), |closed, end| closed.max(*end));
        let removed = self.rows.cached().chunks(&rows)?;
        for (chunk, (starts, ends)) in removed.iter().zip(starts.chunks(BATCH_ROWS).zip(ends.chunks(BATCH_ROWS))) {
            let bounds = [starts, ends].map(|bounds| Int64Array::from(bounds.to_vec()));
            self.emitted.push(Chunk::passing(with_bounds(
                &chunk.load()?.columns()[self.keys.len()..],
                bounds,
                &self.schema,
            )?));
        }
        self.rows.remove(&rows)
    }

    /// The same for those that are only in the store. A watermark that leaps can close more than fit in memory.
    fn close_stored(&mut self, watermark: i64) -> Result<()> {
        let last_due = if watermark == i64::MAX { watermark } else { watermark.saturating_sub(self.gap) };
        let mut spilled_chunks = 0;
        while !self.is_complete()
            && let Some(due) = self.rows.store.timers(LASTS).due(i64::MIN, last_due, CLOSED_AT_ONCE)?
        {
            self.compute.check_cancelled()?;
            self.load(&Wanted::Keys(&due.positions))?;
            self.close_cached(watermark)?;
            self.rows.store.timers(LASTS).discard_through(due.through);
            if due.through < last_due && self.is_over_budget() {
                let unspilled = self.emitted.split_off(spilled_chunks);
                self.emitted.extend(self.compute.state.spill(&unspilled)?);
                spilled_chunks = self.emitted.len();
                self.evict()?;
            }
        }
        Ok(())
    }

    fn is_over_budget(&self) -> bool {
        self.compute.is_over_budget(self.size().pinned)
    }

    /// Fetches a session that has the least first or last time of all, and drops the timers before that.
    fn fetch_earliest(&mut self, queue: usize) -> Result<()> {
        let mut checked = None;
        loop {
            let cached = if queue == FIRSTS { self.firsts.first() } else { self.lasts.first() };
            let Some(before_cached) = cached.map_or(Some(i64::MAX), |(time, _)| time.checked_sub(1)) else {
                return Ok(());
            };
            let is_complete = self.is_complete();
            let timers = self.rows.store.timers(queue);
            // The timers that have been followed, and have led to no earlier session, are out of date.
            if let Some(checked) = checked {
                timers.discard_through(before_cached.min(checked));
            }
            let due = if is_complete { None } else { timers.due(i64::MIN, before_cached, TIMERS_AT_ONCE)? };
            let Some(due) = due else {
                timers.discard_through(before_cached);
                return Ok(());
            };
            // One long session keeps the first times of all that have closed since it began.
            if queue == FIRSTS && checked.is_some() && self.is_over_budget() {
                self.evict()?;
            }
            self.load(&Wanted::Keys(&due.positions))?;
            checked = Some(due.through);
        }
    }
}

impl Operator for Sessions {
    fn begin(&mut self, _: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        let [watermark] = watermarks else { return Err(broken("a session window has exactly one watermark")) };
        let [before, after] = watermark.map(EventTime::nanos);
        self.closed = self.closed.max(before);
        self.next = after;
        self.reported = self.result_watermark();
        self.emitted = Vec::new();
        Ok(())
    }

    fn accept(&mut self, _: usize, time: BatchTime, rows: Delta) -> Result<()> {
        let rows = self.with_keys(&rows.inserted)?;
        let schema = Arc::clone(&self.rows.cached().schema);
        let compute = self.compute.clone();
        self.load_keys_of(&rows, &schema, self.keys.len(), &compute)?;
        let touched = self.insert(&rows)?;
        self.merge(&touched, time)
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let watermark = if step.inputs.is_final(step.time) { i64::MAX } else { self.next };
        self.close_cached(watermark)?;
        self.close_stored(watermark)?;
        self.fetch_earliest(FIRSTS)?;
        self.fetch_earliest(LASTS)?;
        // The earliest sessions are now in the cache, so it has the least times.
        self.evicted = SessionSummary { count: self.evicted.count, ..SessionSummary::default() };
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.emitted.clone())
    }

    fn frontier(&self) -> Option<Frontier> {
        Some(Frontier { closed: self.closed, has_rows: self.open().count > 0 })
    }

    fn agree(&mut self, frontier: Frontier) {
        self.closed = frontier.closed;
    }

    fn size(&self) -> StateSize {
        let open = self.open();
        let memory = self.rows.memory()
            + size_of::<u32>() * self.rows.cached().len()
            + size_of_val(&*self.sessions)
            + SESSION_BYTES * self.lasts.len();
        StateSize {
            open_windows: open.count,
            next_close: open.least_last.map(|last| EventTime::from_nanos(last.saturating_add(self.gap))),
            ..StateSize::cached(self.rows.count(), memory, self.stored_bytes())
        }
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(self)
    }

    fn watermarks(&self) -> Option<[EventTime; 2]> {
        Some([self.reported, self.result_watermark()].map(EventTime::from_nanos))
    }
}

impl Cache for Sessions {
    fn is_complete(&self) -> bool {
        self.rows.store.is_complete()
    }

    fn stored_bytes(&self) -> usize {
        self.rows.store.stored_bytes()
    }

    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let before = self.lasts.len();
        let fetched = self.rows.fetch(wanted)?;
        self.place(fetched.into_iter().map(|fetched| (fetched.rows, fetched.numbers)).collect())?;
        self.evicted.count = self.evicted.count.saturating_sub(self.lasts.len() - before);
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        let mut written = self.rows.flush(|_| Vec::new())?;
        let cached = self.rows.cached();
        written.sort_unstable_by_key(|row| cached.key_of(*row));
        written.dedup_by_key(|row| cached.key_of(*row));
        for rows in written.chunks(BATCH_ROWS) {
            let mut firsts = Vec::new();
            let mut lasts = Vec::new();
            for (row, position) in rows.iter().zip(self.rows.positions(rows)?) {
                for session in &self.sessions[self.rows.cached().key_of(*row) as usize] {
                    firsts.push((session.first, position));
                    lasts.push((session.last, position));
                }
            }
            self.rows.store.timers(FIRSTS).add(firsts.into_iter())?;
            self.rows.store.timers(LASTS).add(lasts.into_iter())?;
        }
        Ok(())
    }

    fn evict(&mut self) -> Result<()> {
        self.flush()?;
        self.evicted = self.open();
        self.sessions = Vec::new();
        self.firsts.clear();
        self.lasts.clear();
        self.rows.clear_cache()
    }
}

impl Persistent for Sessions {
    type State = SessionsState;

    fn save(&mut self) -> Result<SessionsState> {
        self.flush()?;
        let keyed = SavedStores::new(false, vec![self.rows.save()?]);
        Ok(SessionsState { closed: self.closed, open: self.open(), keyed })
    }

    fn restore(&mut self, saved: &SessionsState) -> Result<()> {
        let [rows] = saved.keyed.stores()?;
        self.closed = saved.closed;
        self.evicted = saved.open;
        self.rows.store.open(rows)
    }
}

impl Upgradable for Sessions {
    type EarlierState = EarlierSessionsState;

    fn upgrade(&mut self, EarlierSessionsState { closed, rows }: &EarlierSessionsState) -> Result<()> {
        let schema = Arc::clone(&self.rows.cached().schema);
        for (copy, since) in rows.collections(&[&schema], self.keys.len())? {
            self.insert(&since.apply(copy, &schema)?)?;
        }
        self.closed = *closed;
        Ok(())
    }
}
