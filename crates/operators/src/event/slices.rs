//! `TUMBLE` and `HOP`, by stream slicing. A *slice* is a stretch of event time whose rows are all in the same windows.
//! A row, or a partial aggregate of rows, is kept once, in its slice, however many windows it is in.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Int64Array, RecordBatch};
use arrow::compute::{sort_to_indices, take_record_batch};
use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_planner::EventTimeWindowSpec;
use tidemill_storage::Chunk;

use super::{Hop, NO_WATERMARK, nanos, united, with_bounds};
use crate::columns::{coalesce, keep, nullable};
use crate::fragment::{Compute, FragmentRunner};
use crate::invariant::broken;
use crate::operator::{BatchContext, Frontier, NodeSetup, Operator, Persistent, StateSize};
use crate::output::OutputBuffer;
use crate::{Delta, Rows};

/// A slice's chunks are merged once there are this many more than the last merge left.
const LOOSE_CHUNKS: usize = 16;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Slice {
    merged: Rows,
    loose: Rows,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SlicesState {
    /// Windows that end by this time are closed.
    closed: i64,
    /// By their start.
    slices: BTreeMap<i64, Slice>,
}

impl SlicesState {
    pub fn frontier(&self) -> Frontier {
        Frontier { closed: self.closed, has_rows: !self.slices.is_empty() }
    }

    pub fn lists(&mut self) -> Vec<&mut Rows> {
        self.slices.values_mut().flat_map(|slice| [&mut slice.merged, &mut slice.loose]).collect()
    }

    /// Gives the states of two shards the same slices.
    pub fn align(&mut self, other: &mut Self) {
        self.closed = self.closed.max(other.closed);
        for start in other.slices.keys() {
            self.slices.entry(*start).or_default();
        }
        for start in self.slices.keys() {
            other.slices.entry(*start).or_default();
        }
    }
}

pub(crate) struct Slices {
    hop: Hop,
    column: usize,
    input: SchemaRef,
    schema: SchemaRef,
    reduce: Option<FragmentRunner>,
    compute: Compute,
    state: SlicesState,
    /// The watermark before the batch in progress, and the input's after it.
    watermarks: [i64; 2],
    emitted: Rows,
    /// Whether any shard has rows, if it is one.
    has_rows: bool,
}

impl Slices {
    pub fn new(setup: NodeSetup<'_>, spec: &EventTimeWindowSpec, slide: i64, size: i64) -> Result<Self> {
        Ok(Self {
            hop: Hop { slide, size },
            column: spec.slice,
            input: nullable(&setup.input(0).schema),
            schema: nullable(&setup.node().schema),
            reduce: spec.reduce.as_ref().map(|reduce| FragmentRunner::new(reduce, 1)).transpose()?,
            compute: setup.compute.clone(),
            state: SlicesState { closed: NO_WATERMARK, slices: BTreeMap::new() },
            watermarks: [NO_WATERMARK; 2],
            emitted: Vec::new(),
            has_rows: false,
        })
    }

    /// Adds each row to its slice, and returns the slices that got rows.
    fn insert(&mut self, mut batch: RecordBatch) -> Result<Vec<i64>> {
        let mut starts = nanos(batch.column(self.column))?;
        if !starts.values().is_sorted() {
            batch = take_record_batch(&batch, &sort_to_indices(&starts, None, None)?)?;
            starts = nanos(batch.column(self.column))?;
        }
        let chunk = Chunk::kept(batch);
        let mut offset = 0;
        let mut touched = Vec::new();
        for run in starts.values().chunk_by(|a, b| a == b) {
            self.state.slices.entry(run[0]).or_default().loose.push(chunk.slice(offset, run.len()));
            offset += run.len();
            touched.push(run[0]);
        }
        Ok(touched)
    }

    fn merge(&mut self, start: i64, time: BatchTime) -> Result<()> {
        let Some(slice) = self.state.slices.get_mut(&start).filter(|slice| slice.loose.len() >= LOOSE_CHUNKS) else {
            return Ok(());
        };
        match &mut self.reduce {
            // Waiting for as many rows as were merged keeps the cost in step with the input.
            Some(reduce) if Chunk::total_rows(&slice.loose) >= Chunk::total_rows(&slice.merged) => {
                let rows = [std::mem::take(&mut slice.merged), std::mem::take(&mut slice.loose)].concat();
                slice.merged = keep(&reduce.run(&self.compute, time, vec![rows])?)?;
            }
            Some(_) => slice.loose = keep(&coalesce(std::mem::take(&mut slice.loose), &self.input)?)?,
            None => slice.merged.extend(keep(&coalesce(std::mem::take(&mut slice.loose), &self.input)?)?),
        }
        Ok(())
    }

    /// The start of the first window that has rows and ends after `time`.
    fn next_window(&self, time: i64) -> Option<i64> {
        let open = self.hop.first_after(time);
        let (slice, _) = self.state.slices.range(open..).next()?;
        (time < i64::MAX).then_some(open.max(self.hop.first_after(*slice)))
    }

    /// The open windows that have rows, numbered by their start, in runs.
    fn open_runs(&self) -> impl Iterator<Item = Range<i64>> {
        let Hop { slide, .. } = self.hop;
        let mut next = self.hop.first_after(self.state.closed);
        self.state.slices.keys().map(move |slice| {
            let first = next.max(self.hop.first_after(*slice));
            let count = if first <= *slice { slice.saturating_sub(first) / slide + 1 } else { 0 };
            next = first.saturating_add(count * slide);
            first / slide..(first / slide).saturating_add(count)
        })
    }
}

impl Operator for Slices {
    fn begin(&mut self, _: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        let [watermark] = watermarks else {
            return Err(broken("a tumbling or hopping window has exactly one watermark"));
        };
        let [before, after] = watermark.map(EventTime::nanos);
        // A window that has rows is closed only by giving them.
        if self.state.slices.is_empty() && !self.has_rows {
            self.state.closed = self.state.closed.max(before);
        }
        self.watermarks = [self.state.closed, after];
        self.emitted = Vec::new();
        Ok(())
    }

    fn accept(&mut self, _: usize, time: BatchTime, rows: Delta) -> Result<()> {
        let mut starts = Vec::new();
        for chunk in coalesce(rows.inserted, &self.input)? {
            starts.extend(self.insert(chunk.load()?)?);
        }
        starts.sort_unstable();
        starts.dedup();
        starts.into_iter().try_for_each(|start| self.merge(start, time))
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let watermark = if step.inputs.is_final(step.time) { i64::MAX } else { self.watermarks[1] };
        let size = self.hop.size;
        let mut output = OutputBuffer::new(&self.compute);
        while let Some(start) =
            self.next_window(self.state.closed).filter(|start| start.saturating_add(size) <= watermark)
        {
            self.compute.check_cancelled()?;
            let end = start.saturating_add(size).max(self.state.closed + 1);
            for chunk in
                self.state.slices.range(start..end).flat_map(|(_, slice)| slice.merged.iter().chain(&slice.loose))
            {
                let bounds = [start, end].map(|bound| Int64Array::from_value(bound, chunk.rows()));
                output.push(
                    with_bounds(chunk.load()?.columns(), bounds, &self.schema)?
                        .columns()
                        .iter()
                        .map(Arc::clone)
                        .collect(),
                )?;
            }
            self.state.closed = end;
        }
        self.state.closed = self.state.closed.max(self.watermarks[1]);
        self.state.slices = self.state.slices.split_off(&self.hop.first_after(self.state.closed));
        self.emitted = coalesce(output.rows, &self.schema)?;
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.emitted.clone())
    }

    fn frontier(&self) -> Option<Frontier> {
        Some(self.state.frontier())
    }

    fn shared_windows(&self) -> Vec<Range<i64>> {
        united(self.open_runs().collect())
    }

    fn agree(&mut self, frontier: Frontier) {
        self.state.closed = frontier.closed;
        self.has_rows = frontier.has_rows;
    }

    fn size(&self) -> StateSize {
        let chunks = || self.state.slices.values().flat_map(|slice| slice.merged.iter().chain(&slice.loose));
        StateSize {
            keys: chunks().map(Chunk::rows).sum(),
            spillable: chunks().map(Chunk::bytes).sum(),
            open_windows: self.open_runs().map(Iterator::count).sum(),
            next_close: self
                .next_window(self.state.closed)
                .map(|start| EventTime::from_nanos(start.saturating_add(self.hop.size))),
            ..StateSize::default()
        }
    }

    fn watermarks(&self) -> Option<[EventTime; 2]> {
        Some([self.watermarks[0], self.state.closed].map(|closed| EventTime::from_nanos(self.hop.first_after(closed))))
    }
}

impl Persistent for Slices {
    type State = SlicesState;

    fn save(&mut self) -> Result<SlicesState> {
        Ok(self.state.clone())
    }

    fn restore(&mut self, state: &SlicesState) -> Result<()> {
        self.state = state.clone();
        self.watermarks = [state.closed; 2];
        Ok(())
    }
}
