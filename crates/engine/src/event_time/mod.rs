//! How a stream's watermark follows from its rows. These are pure functions of the batches and their times, so
//! every reader and every replay gets the same watermark. The `decode` stage applies them.

mod advance;
mod batch;
mod outliers;
mod partitions;
mod spec;

pub(crate) use advance::{WatermarkState, advance};
pub(crate) use batch::BatchEventTimes;
pub(crate) use outliers::reject_outliers;
pub(crate) use spec::WatermarkSpec;
