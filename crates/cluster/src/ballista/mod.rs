//! The cluster on Ballista: the leader's scheduler, and an executor's stay with one leader.

mod executor;
mod guard;
mod members;
mod peers;
mod placing;
mod scheduler;
mod shuffle_folder;
mod stage;

pub use executor::serve_as_executor;
pub use scheduler::{ClusterScheduler, SchedulerPort};

fn unreachable(error: impl std::fmt::Display) -> tidemill_common::Error {
    tidemill_common::Kind::Unavailable.error(error.to_string())
}
