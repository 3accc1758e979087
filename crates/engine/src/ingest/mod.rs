//! The stage by which pushed rows enter: those of a POST, an `INSERT`, a socket or Flume. They are durable before
//! they are acknowledged. Under backpressure they are refused or kept waiting, and never dropped.

mod post;
mod push;

pub(crate) use post::{Ingest, LARGEST_POST};
pub use post::{Post, Receipt};
pub(crate) use push::StreamIntake;
