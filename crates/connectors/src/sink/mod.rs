//! Sinks deliver a query's results to another system. [`Sink`] is the contract, and [`open`] makes one from a
//! statement's options.
//!
//! | Sink | Guarantee | How |
//! |---|---|---|
//! | `files` | Exactly once | Two-phase commit: hidden files, then renames |
//! | `kafka`, `postgres` | Exactly once | The batch time is committed in the transaction of the rows |
//! | `http` | At least once | A repeated request has the same idempotency key |
//! | `console` | At least once | |

mod buffers;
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
pub use buffers::SinkBuffers;
pub use contract::{ResultHistory, ResultVisitor, Sink, SinkContext, Staged, Staging};
pub use refused::{Refusals, is_refusal};
pub use registry::{connector_name, open};
