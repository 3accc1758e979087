//! Runs jobs on executors, with Ballista's scheduler, tasks and shuffle. Payloads and replies are bytes
//! here, and a [`Worker`] gives them their meaning. A task may run more than once.

#[cfg(feature = "ballista")]
mod ballista;
#[cfg(not(feature = "ballista"))]
mod left_out;

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

#[cfg(feature = "ballista")]
pub use ballista::{ClusterScheduler, SchedulerPort, serve_as_executor};
#[cfg(not(feature = "ballista"))]
pub use left_out::{AbsentPort as SchedulerPort, AbsentScheduler as ClusterScheduler, serve_as_executor};

/// Makes a worker from a leader's terms. This and `Notice` are dynamic, or each caller would compile gRPC anew.
pub type Hire<'a> = dyn Fn(&[u8]) -> tidemill_common::Result<Arc<dyn Worker>> + 'a;

/// Gives what the leader tells an executor with each heartbeat.
pub type Notice = Arc<dyn Fn() -> Vec<u8> + Send + Sync>;

pub struct Joining {
    /// The leader and its standbys, which are tried in turn.
    pub schedulers: Vec<String>,
    pub listen: String,
    pub token: Option<String>,
    pub cores: usize,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, ToSchema)]
pub struct Load {
    pub cores: usize,
    pub shards: usize,
    pub state_bytes: usize,
    /// Since it joined, as is `busy_seconds`.
    pub tasks: u64,
    /// The time that its tasks took, summed.
    pub busy_seconds: f64,
}

#[derive(Clone, Debug, Serialize, ToSchema)]
pub struct ExecutorStatus {
    /// It changes when the executor joins again.
    pub id: String,
    pub address: String,
    #[serde(flatten)]
    pub load: Load,
}

/// A task runs on the executor that it names.
pub struct ClusterTask {
    pub executor: String,
    pub payload: Bytes,
}

/// Each of `shuffle_writers`, if there are any, gives a block to each of `tasks`, and each of those gives a reply.
pub struct ClusterJob {
    pub shuffle_writers: Vec<ClusterTask>,
    pub tasks: Vec<ClusterTask>,
}

/// What an executor does, for as long as it is with one leader.
pub trait Worker: Send + Sync {
    /// A shuffle writer gives its blocks, in the order of the tasks. A task gets its own, in the order of
    /// the shuffle writers, and gives one reply.
    fn run(&self, payload: &[u8], blocks: Vec<Bytes>) -> Vec<Bytes>;

    fn load(&self) -> Load;

    /// Takes what the leader tells all executors, several times a second.
    fn hear(&self, notice: &[u8]);
}
