//! The one place where the stages meet. It holds what they have published: the durable metadata, the catalog, and
//! how far each task has got.
//!
//! These are under one lock because a checkpoint, a one-off SELECT and a statement each need all of them as of one
//! moment. The lock is held to read, to copy or to swap references, never for I/O, for planning or for work on
//! rows. All other state belongs to its stage.

mod control;
mod holds;
mod progress;
mod retention;
mod shared;
mod state;
mod waiters;

pub(crate) use control::{Health, RunningBatch};
pub(crate) use holds::TaskHolds;
pub(crate) use progress::{LEAD_BYTES, TaskProgress};
pub(crate) use shared::Coordinator;
pub(crate) use state::CoordinatorState;
pub(crate) use waiters::{Readiness, Topic, ready_if};
