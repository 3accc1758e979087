//! The engine: it takes rows in, cuts them into micro-batches, runs the queries on each, and delivers their results.
//!
//! A row goes one way, through one stage after another:
//!
//! | Stage | Module | Hands on |
//! |---|---|---|
//! | Pushed rows enter | `ingest` | A log record |
//! | They become durable | `wal` | The record, applied to the `metadata` |
//! | The clock cuts a batch | `clock` | A log record that says what the batch takes |
//! | Offset ranges become rows, and watermarks move | `decode` | The batch, in its stream's changelog |
//! | A query runs the batch | `query` | A result, in the query's changelog |
//! | A sink commits the result | `sink` | Files, messages or rows in its target |
//!
//! The stages meet in the `coordinator`, and take their turns on the pools of the `scheduler`. In the background,
//! `checkpoint` saves the metadata so that the log can be trimmed. Requests are served by `statements`, `results`,
//! `preview` and `status`. `stages` wires it all together, and [`Engine`] is its public face.

mod backfill;
mod catalog;
mod checkpoint;
mod clock;
mod cluster;
mod config;
mod convert;
mod coordinator;
mod decode;
mod describe;
mod engine;
mod environment;
mod errors;
mod event_time;
mod events;
mod id;
mod index;
mod ingest;
mod inputs;
mod lifecycle;
mod locks;
mod machine;
mod memory;
mod metadata;
mod metrics;
mod preview;
mod program;
mod query;
mod reply;
mod results;
mod scheduler;
mod sink;
mod stages;
mod statements;
mod status;
mod supervisor;
mod wal;

pub use backfill::Progress;
pub use catalog::dialect_of_program;
pub use cluster::work_as_executor;
pub use config::{Clock, ClusterPort, Config, Placement};
pub use describe::Relation;
pub use engine::Engine;
pub use events::EngineEvent;
pub use ingest::{Post, Receipt};
pub use memory::RequestMemory;
pub use preview::Preview;
pub use program::{OWN_CONNECTOR, OpenSource, Program};
pub use reply::{Column, Reply, ReplyMemory, columns};
pub use results::{Batches, ResultBatch, ResultRows, Which};
pub use scheduler::STACK_BYTES;
pub use statements::Origin;
pub use status::{Dependent, QueryStats, QueryStatus, SinkStatus, StreamStatus, TableStatus};
pub use tidemill_cluster::{ExecutorStatus, Joining};
pub use tokio_util::sync::CancellationToken;
