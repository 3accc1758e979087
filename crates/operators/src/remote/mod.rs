//! A circuit on a cluster. It is still stepped in one place, but its stateless work runs as tasks, and each
//! stateful operator is a set of shards on executors. Rows pass between them as chunks in the shared store.
//!
//! A shard's state follows from its last snapshot and the work since, so any executor can rebuild it.

mod circuit;
mod dealing;
mod filter;
mod host;
mod orders;
mod sharded;
mod shards;
mod shares;
mod stateless;
mod stepping;
mod table;

use std::sync::Arc;

use tidemill_common::Result;
use tidemill_storage::Holds;

pub(crate) use circuit::ClusterDriver;
pub use host::QueryHost;
pub(crate) use orders::Report;
pub use orders::{Order, Parcel, TaskReply};
pub(crate) use sharded::Sharded;
pub use table::FarTable;

use crate::Compute;

/// Fewer rows than this are not worth a task of their own, or a shuffle.
const LEAST_SHARE: usize = 8192;

/// A name for something on an executor, which lets go of that once this is dropped.
pub type Life = Arc<u64>;

/// Each order, with its executor.
pub type Orders = Vec<(String, Order)>;

/// The executors, as one query sees them.
pub trait Fleet: Send + Sync {
    /// Their names. It waits until there is one.
    fn executors(&self, compute: &Compute) -> Result<Vec<String>>;

    fn life(&self) -> Life;

    /// Gives the replies of `tasks`, or `None` if an executor was lost. The files that either side refers to are added to `holds`.
    fn run(
        &self,
        dealers: Orders,
        tasks: Orders,
        holds: &mut Holds,
        compute: &Compute,
    ) -> Result<Option<Vec<TaskReply>>>;
}

/// A query's executors, and what ends its wait for them.
#[derive(Clone)]
pub struct Far {
    fleet: Arc<dyn Fleet>,
    compute: Compute,
}

impl Far {
    pub fn new(fleet: Arc<dyn Fleet>, compute: Compute) -> Self {
        Self { fleet, compute }
    }

    fn executors(&self) -> Result<Vec<String>> {
        self.fleet.executors(&self.compute)
    }

    fn run(&self, dealers: Orders, tasks: Orders, holds: &mut Holds) -> Result<Option<Vec<TaskReply>>> {
        self.fleet.run(dealers, tasks, holds, &self.compute)
    }

    fn chosen(&self, executors: Vec<String>, tasks: usize) -> Vec<String> {
        in_turn(executors, tasks, || *self.fleet.life())
    }
}

/// Which executors do up to so many tasks. If all do, each has the same part of the rows from job to job,
/// and so may have those at hand. Otherwise they take turns.
pub fn in_turn(mut executors: Vec<String>, tasks: usize, turn: impl FnOnce() -> u64) -> Vec<String> {
    if tasks < executors.len() {
        let first = turn() as usize % executors.len();
        executors.rotate_left(first);
        executors.truncate(tasks.max(1));
    }
    executors
}
