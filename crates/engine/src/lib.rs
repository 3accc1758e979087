//! The clock, each query's batch loop, checkpoints and recovery.
//!
//! Everything durable is in one value, the *ledger*. It changes by records that are logged first,
//! and by results that follow from those records, so a checkpoint of it plus the log after it gives
//! it back. Each query and sink is a thread that follows the ledger at its own pace.
//!
//! The API blocks. Call it from threads that may.

mod backfill;
mod backpressure;
mod catalog;
mod cluster;
mod config;
mod convert;
mod core;
mod describe;
mod engine;
mod event_time;
mod features;
mod figures;
mod index;
mod ingest;
mod inputs;
mod ledger;
mod machine;
mod partitions;
mod preview;
mod program;
mod results;
mod shared;
mod sql;
mod status;
mod workers;

pub use backfill::Progress;
pub use catalog::dialect_of_program;
pub use cluster::work_as_executor;
pub use config::{Clock, ClusterPort, Config, Placement};
pub use describe::Relation;
pub use engine::Engine;
pub use ingest::{Post, Receipt};
pub use preview::Preview;
pub use program::{Happening, OWN_CONNECTOR, OpenSource, Program};
pub use results::{Batches, ResultBatch, Which};
pub use shared::STACK_BYTES;
pub use sql::{Origin, Reply};
pub use status::{Column, Dependent, QueryStats, QueryStatus, SinkStatus, StreamStatus, TableStatus, columns};
pub use tidemill_cluster::{ExecutorStatus, Joining};
pub use tokio_util::sync::CancellationToken;

/// Tells catalog objects apart. A number is never used twice.
type Id = u64;

const NO_WATERMARK: i64 = tidemill_common::EventTime::BEFORE_ALL.nanos();
