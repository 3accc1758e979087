//! Counts a batch's late rows, and passes on those that its reader wants.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::compute::filter_record_batch;
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, EventTime, Result};

use tidemill_sql::{EventWindow, Passes};
use tidemill_storage::Chunk;

use super::{Hop, NO_WATERMARK, floor, nanos, slice_length};
use crate::columns::batch_of;
use crate::invariant::broken;
use crate::operator::{BatchContext, Operator, Persistent, StateSize};
use crate::{Delta, Rows};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WatermarkFilterState {
    late_rows: u64,
    /// The watermark so far. The end of a run's input can put it ahead of the input's own.
    watermark: i64,
    /// The greatest event time so far.
    greatest: i64,
}

pub(crate) struct WatermarkFilter {
    column: usize,
    passes: Passes,
    state: WatermarkFilterState,
    /// The input's watermark after the batch in progress.
    next: i64,
    passed: Rows,
}

impl WatermarkFilter {
    pub fn new(spec: &tidemill_planner::WatermarkFilterSpec) -> Self {
        let state = WatermarkFilterState { late_rows: 0, watermark: NO_WATERMARK, greatest: NO_WATERMARK };
        Self { column: spec.column, passes: spec.passes, state, next: NO_WATERMARK, passed: Vec::new() }
    }

    /// The state for a copy that filters some of the batch's rows.
    pub fn lend(&self) -> WatermarkFilterState {
        WatermarkFilterState { late_rows: 0, ..self.state }
    }

    /// Takes over what such a copy has counted and passed.
    pub fn absorb(&mut self, copy: &WatermarkFilterState, passed: Rows) {
        self.state.late_rows += copy.late_rows;
        self.state.greatest = self.state.greatest.max(copy.greatest);
        self.passed.extend(passed);
    }

    /// A row is late before the first of these, and of use to no window before the second.
    fn limits(&self) -> (i64, i64) {
        let watermark = self.state.watermark;
        let Passes::Open(EventWindow::Hop { slide, size }) = self.passes else { return (watermark, watermark) };
        let open = Hop { slide, size }.first_after(watermark);
        if open == i64::MIN { (open, open) } else { (open.saturating_sub(slide).saturating_add(size), open) }
    }

    /// Counts the late rows, and returns those that pass. For a window, it adds their event time and slice.
    fn filter(&mut self, batch: RecordBatch) -> Result<RecordBatch> {
        let times = nanos(batch.column(self.column))?;
        let (late, useless) = self.limits();
        self.state.greatest = self.state.greatest.max(arrow::compute::max(&times).unwrap_or(NO_WATERMARK));
        // An outer join can leave a row without its event time.
        let on_time = BooleanArray::from_unary(&times, |time| time >= late);
        self.state.late_rows += (times.len() - on_time.true_count()) as u64;
        let Passes::Open(window) = self.passes else {
            return Ok(filter_record_batch(
                &batch,
                &if self.passes == Passes::Late { arrow::compute::not(&on_time)? } else { on_time },
            )?);
        };
        let is_taken = match window {
            EventWindow::Hop { slide, size } if slide > size => {
                BooleanArray::from_unary(&times, |time| time >= useless && time.rem_euclid(slide) < size)
            }
            _ => BooleanArray::from_unary(&times, |time| time >= useless),
        };
        let length = slice_length(window);
        let mut last = i64::MAX;
        // Neighbours are mostly in one slice, which spares the division.
        let slices = times.values().iter().map(|time| {
            if !(last..last.saturating_add(length)).contains(time) {
                last = floor(*time, length);
            }
            last
        });
        let slices = Arc::new(arrow::array::Int64Array::from_iter_values(slices));
        let columns = batch.columns().iter().cloned().chain([Arc::new(times) as _, slices as _]).collect();
        Ok(filter_record_batch(&batch_of(columns, batch.num_rows())?, &is_taken)?)
    }
}

impl Operator for WatermarkFilter {
    fn begin(&mut self, _: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        let [watermark] = watermarks else { return Err(broken("a watermark filter has exactly one watermark")) };
        let [before, after] = watermark.map(EventTime::nanos);
        self.state.watermark = self.state.watermark.max(before);
        self.next = after;
        self.passed.clear();
        Ok(())
    }

    fn accept(&mut self, _: usize, _: BatchTime, rows: Delta) -> Result<()> {
        for chunk in rows.inserted {
            let batch = self.filter(chunk.load()?)?;
            if batch.num_rows() > 0 {
                self.passed.push(Chunk::passing(batch));
            }
        }
        Ok(())
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        // The end of the input closes every window, so later rows are late for all the windows that had any.
        let greatest = self.state.greatest;
        let flushed = if greatest != NO_WATERMARK && step.inputs.is_final(step.time) {
            match self.passes {
                Passes::Open(EventWindow::Hop { slide, size }) => floor(greatest, slide).saturating_add(size),
                Passes::Open(EventWindow::Session { gap }) => greatest.saturating_add(gap),
                Passes::Late | Passes::OnTime => NO_WATERMARK,
            }
        } else {
            NO_WATERMARK
        };
        self.state.watermark = self.state.watermark.max(self.next).max(flushed);
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.passed.clone())
    }

    fn size(&self) -> StateSize {
        StateSize {
            late_rows: self.state.late_rows,
            watermark: Some(EventTime::from_nanos(self.state.watermark)),
            ..StateSize::default()
        }
    }
}

impl Persistent for WatermarkFilter {
    type State = WatermarkFilterState;

    fn save(&mut self) -> Result<WatermarkFilterState> {
        Ok(self.state.clone())
    }

    fn restore(&mut self, state: &WatermarkFilterState) -> Result<()> {
        self.state = state.clone();
        Ok(())
    }
}
