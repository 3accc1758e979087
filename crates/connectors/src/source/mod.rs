//! What the engine asks of a source, and the list of sources.
//!
//! A pulled source can read a range of its input again, so only ranges are logged. A pushed source
//! cannot, so it hands over rows, and those are logged.

mod contract;
mod files;
#[cfg(feature = "flume")]
mod flume;
mod generator;
#[cfg(feature = "kafka")]
mod kafka;
#[cfg(feature = "kinesis")]
mod kinesis;
#[cfg(any(feature = "flume", feature = "kafka", feature = "kinesis"))]
mod messages;
mod options;
#[cfg(any(feature = "kafka", feature = "kinesis"))]
mod partitioned;
mod registry;
mod socket;

pub use contract::{
    BatchPartition, Lag, OffsetRange, Position, Pull, Push, ReadLimit, Source, SourceBatch, SourceContext,
    SourceOutput, SplitReaders,
};
pub use options::rows_allowed;
pub use registry::{connector_name, infer, open};
