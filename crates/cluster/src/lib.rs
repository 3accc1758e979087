//! Runs jobs on executors, with Ballista's scheduler, tasks and shuffle. Orders and replies are bytes
//! here, and a [`Worker`] gives them their meaning. A task may run more than once.

mod executor;
mod guard;
mod members;
mod peers;
mod placing;
mod scheduler;
mod shuffle_folder;
mod stage;

use bytes::Bytes;

pub use executor::{Joining, serve_as_executor};
pub use members::{ExecutorStatus, Load};
pub use scheduler::{Port, Scheduler};

/// A task runs on the executor that it names.
pub struct Task {
    pub executor: String,
    pub order: Bytes,
}

/// Each of `dealers`, if there are any, gives a parcel to each of `tasks`, and each of those gives a reply.
pub struct Job {
    pub dealers: Vec<Task>,
    pub tasks: Vec<Task>,
}

/// What an executor does, for as long as it is with one leader.
pub trait Worker: Send + Sync {
    /// A dealer gives its parcels, in the order of the tasks. A task gets its own, in the order of the dealers, and gives one reply.
    fn run(&self, order: &[u8], parcels: Vec<Bytes>) -> Vec<Bytes>;

    fn load(&self) -> Load;

    /// Takes what the leader tells all executors, several times a second.
    fn hear(&self, notice: &[u8]);
}

fn unreachable(error: impl std::fmt::Display) -> tidemill_plan::Error {
    tidemill_plan::Kind::Unavailable.error(error.to_string())
}
