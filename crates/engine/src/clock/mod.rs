//! The stage that cuts streams into micro-batches. It decides each batch's input, and logs that before any query
//! sees it, so that a replay has the same batches.

mod batcher;
mod gaps;
mod wall;

pub(crate) use batcher::{Batcher, Sources};
pub(crate) use wall::{READY_LAG_MS, WallClock};
