//! The steps over the batches of a sliding window. Each is SQL's `SLIDING` under a step on one batch.

use std::time::Duration;

use tidemill_sql::{Extent, windowed};

use super::batchwise::counted;
use super::reduce::Over;
use super::{DStream, Reducer, columns};
use crate::duration::whole_milliseconds;
use crate::error::EngineResult;

fn extent(width: Duration, slide: Duration) -> EngineResult<Extent> {
    Ok(Extent::Sliding { width: whole_milliseconds(width)?, slide: Some(whole_milliseconds(slide)?) })
}

impl DStream {
    /// Every `slide`, the rows of the batches in the last `width`. Both are multiples of this stream's period.
    /// A window is due when the batch time is a multiple of `slide`.
    #[track_caller]
    pub fn window(&self, width: Duration, slide: Duration) -> Self {
        self.step("window", |step| windowed(step.input, extent(width, slide)?))
    }

    /// The [`count`](Self::count) of a window.
    #[track_caller]
    pub fn count_by_window(&self, width: Duration, slide: Duration) -> Self {
        self.window(width, slide).count()
    }

    /// The [`count_by_value`](Self::count_by_value) of a window.
    #[track_caller]
    pub fn count_by_value_and_window(&self, width: Duration, slide: Duration) -> Self {
        self.window(width, slide).count_by_value()
    }

    /// Each key in a window, and its `count`.
    #[track_caller]
    pub fn count_by_key_and_window(&self, width: Duration, slide: Duration) -> Self {
        self.window(width, slide)
            .step("count_by_key_and_window", |step| counted(step.input.clone(), columns(&step.input)[..1].to_vec()))
    }

    /// The [`group_by_key`](Self::group_by_key) of a window.
    #[track_caller]
    pub fn group_by_key_and_window(&self, width: Duration, slide: Duration) -> Self {
        self.window(width, slide).group_by_key()
    }

    /// The [`reduce`](Self::reduce) of a window.
    #[track_caller]
    pub fn reduce_by_window<Form>(&self, reducer: impl Reducer<Form>, width: Duration, slide: Duration) -> Self {
        self.step("reduce_by_window", |step| {
            reducer.plan(step, Over { has_key: false, extent: extent(width, slide)? }).0
        })
    }

    /// The [`reduce_by_key`](Self::reduce_by_key) of a window. An aggregate needs no inverse to be incremental.
    /// A closure does: see [`Invertible`](crate::Invertible).
    #[track_caller]
    pub fn reduce_by_key_and_window<Form>(
        &self,
        reducer: impl Reducer<Form>,
        width: Duration,
        slide: Duration,
    ) -> Self {
        self.step("reduce_by_key_and_window", |step| {
            reducer.plan(step, Over { has_key: true, extent: extent(width, slide)? }).0
        })
    }
}
