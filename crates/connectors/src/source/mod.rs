//! Sources bring rows into a stream. [`open`] makes one from a statement's options.
//!
//! A [`Pull`] source (files, Kafka, Kinesis, the generator) is replayable, so the engine logs only which range each
//! batch takes. A [`Push`] source (socket, Flume) is not, so it hands over rows, and the engine logs those.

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
