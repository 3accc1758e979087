//! What the engine asks of a sink, and the list of sinks.
//!
//! Delivery has two phases. A sink stages batches where no reader sees them, the engine logs what
//! was staged, and the sink then publishes it. Publishing is repeated after a crash, and staging is
//! redone, so each batch shows once. Kafka and PostgreSQL instead commit a batch's time with its rows,
//! and pass over the batches that they have.

mod console;
mod contract;
mod files;
mod http;
#[cfg(feature = "kafka")]
mod kafka;
mod options;
#[cfg(feature = "postgres")]
mod postgres;
mod progress;
mod refused;
mod registry;

pub use crate::folder_names::FolderNames;
pub use contract::{ResultHistory, ResultVisitor, Sink, SinkContext, Staged, Staging};
pub use refused::{Refusals, is_refusal};
pub use registry::{connector_name, open};
