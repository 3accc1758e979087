//! The engine on several machines. The leader plans, logs and commits, and executors do the rest.
//!
//! An executor only ever adds files that nothing refers to until the leader has its reply. So one that is cut off, or
//! that works for a leader that was fenced, can do no harm.

mod executor;
mod failures;
mod leader;
mod protocol;
mod reading;
mod staging;

pub use executor::work_as_executor;
pub(crate) use leader::Leader;
pub(crate) use reading::{delegate_fetching, read_on_executors};
pub(crate) use staging::{RemoteStaging, RoundToStage, StagingOutcome};
