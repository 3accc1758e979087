//! `SESSION`. A key's open sessions are apart by the gap or more; a row that brings two closer merges them.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::Int64Array;
use arrow::datatypes::{Schema, SchemaRef};
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_planner::EventTimeWindowSpec;
use tidemill_storage::Chunk;

use super::{NO_WATERMARK, nanos, with_bounds};
use crate::columns::{BATCH_ROWS, batch_of, nullable, pieces};
use crate::fragment::{Compute, FragmentRunner};
use crate::history::{History, HistoryState};
use crate::invariant::broken;
use crate::operator::{BatchContext, Frontier, NodeSetup, Operator, Persistent, StateSize};
use crate::rows::RowsByKey;
use crate::{Delta, Rows};

/// A session's partial aggregates are merged once it has this many more than twice what the last merge left.
const LOOSE_ROWS: usize = 8;
/// What a session takes besides its rows.
const SESSION_BYTES: usize = 128;

struct OpenSession {
    first: i64,
    last: i64,
    rows: Vec<u32>,
    merged: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SessionsState {
    /// Sessions that end by this time are closed.
    pub closed: i64,
    /// The rows of the open sessions.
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
    rows: RowsByKey,
    /// For each key, in order of time.
    sessions: Vec<Vec<OpenSession>>,
    /// The first and the last time of each session, with its key.
    firsts: BTreeSet<(i64, u32)>,
    lasts: BTreeSet<(i64, u32)>,
    closed: i64,
    /// The input's watermark after the batch in progress, and the result's before it.
    next: i64,
    reported: i64,
    emitted: Rows,
    history: History,
}

impl Sessions {
    pub fn new(setup: NodeSetup<'_>, spec: &EventTimeWindowSpec, gap: i64) -> Result<Self> {
        let input = &setup.input(0).schema;
        let fields = spec.keys.iter().map(|key| &input.fields()[*key]).chain(input.fields());
        let rows = RowsByKey::new(&Arc::new(Schema::new(fields.cloned().collect::<Vec<_>>())), spec.keys.len())?;
        Ok(Self {
            gap,
            keys: spec.keys.clone(),
            slice: spec.slice,
            span: spec.span,
            schema: nullable(&setup.node().schema),
            reduce: spec.reduce.as_ref().map(|reduce| FragmentRunner::new(reduce, 1)).transpose()?,
            compute: setup.compute.clone(),
            history: History::new(vec![Arc::clone(&rows.schema)]),
            rows,
            sessions: Vec::new(),
            firsts: BTreeSet::new(),
            lasts: BTreeSet::new(),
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
        let mut added = Vec::new();
        for piece in pieces(rows) {
            let batch = self.rows.prepare(&piece.load()?)?;
            let [firsts, lasts] = self.span.map(|column| nanos(batch.batch.column(self.keys.len() + column)));
            let firsts = firsts?;
            let lasts = lasts?;
            let numbers = self.rows.insert(&batch)?;
            added.extend(
                numbers
                    .into_iter()
                    .enumerate()
                    .map(|(at, row)| (self.rows.key_of(row), firsts.value(at), lasts.value(at), row)),
            );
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

    fn record(&mut self, delta: Delta) -> Result<()> {
        self.history.record(0, &delta, self.rows.len())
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
            let mut columns = self.rows.values(rows)?;
            columns[self.slice] = Arc::new(Int64Array::from(firsts.to_vec()));
            batch_of(columns, rows.len()).map(Chunk::passing)
        };
        let loose = rows.chunks(BATCH_ROWS).zip(firsts.chunks(BATCH_ROWS)).map(relabel).collect::<Result<_>>()?;
        let reduced = reduce.run(&self.compute, time, vec![loose])?;
        let delta = Delta::new(self.rows.chunks(&rows)?, self.with_keys(&reduced)?);
        // The new rows go in first, so that no key is ever without one.
        self.insert(&delta.inserted)?;
        rows.into_iter().for_each(|row| self.rows.remove(row));
        merged.into_iter().for_each(|(key, at)| self.sessions[key][at].merged = self.sessions[key][at].rows.len());
        self.record(delta)
    }

    fn result_watermark(&self) -> i64 {
        self.firsts.first().map_or(self.closed, |(first, _)| self.closed.min(*first))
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
        let touched = self.insert(&rows)?;
        self.record(Delta::inserting(rows))?;
        self.merge(&touched, time)
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let watermark = if step.inputs.is_final(step.time) { i64::MAX } else { self.next };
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
        let removed = self.rows.chunks(&rows)?;
        for (chunk, (starts, ends)) in removed.iter().zip(starts.chunks(BATCH_ROWS).zip(ends.chunks(BATCH_ROWS))) {
            let bounds = [starts, ends].map(|bounds| Int64Array::from(bounds.to_vec()));
            self.emitted.push(Chunk::passing(with_bounds(
                &chunk.load()?.columns()[self.keys.len()..],
                bounds,
                &self.schema,
            )?));
        }
        rows.into_iter().for_each(|row| self.rows.remove(row));
        self.record(Delta::new(removed, Vec::new()))?;
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.emitted.clone())
    }

    fn frontier(&self) -> Option<Frontier> {
        Some(Frontier { closed: self.closed, has_rows: !self.lasts.is_empty() })
    }

    fn agree(&mut self, frontier: Frontier) {
        self.closed = frontier.closed;
    }

    fn size(&self) -> StateSize {
        StateSize {
            keys: self.rows.len(),
            pinned: self.rows.memory() + size_of::<u32>() * self.rows.len() + SESSION_BYTES * self.lasts.len(),
            open_windows: self.lasts.len(),
            next_close: self.lasts.first().map(|(last, _)| EventTime::from_nanos(last.saturating_add(self.gap))),
            ..StateSize::default()
        }
    }

    fn watermarks(&self) -> Option<[EventTime; 2]> {
        Some([self.reported, self.result_watermark()].map(EventTime::from_nanos))
    }
}

impl Persistent for Sessions {
    type State = SessionsState;

    fn save(&mut self) -> Result<SessionsState> {
        Ok(SessionsState {
            closed: self.closed,
            rows: self.history.save(|| Ok(vec![self.rows.chunks(&self.rows.all())?]))?,
        })
    }

    fn restore(&mut self, SessionsState { closed, rows }: &SessionsState) -> Result<()> {
        for (copy, since) in self.history.restore_keyed(rows, self.rows.keys)? {
            self.insert(&since.apply(copy, &self.rows.schema)?)?;
        }
        self.closed = *closed;
        Ok(())
    }
}
