//! Which executors there are. One that falls silent is given up for good, and must join anew under
//! another name, so a name that is gone never comes back with state from before.

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use crate::{ExecutorStatus, Load};

pub(crate) const BEAT: Duration = Duration::from_millis(250);
pub(crate) const SILENCE: Duration = Duration::from_millis(1500);

#[derive(Serialize, Deserialize)]
pub(crate) struct Beat {
    pub id: String,
    pub load: Load,
    pub has_tasks: bool,
}

pub(crate) struct JoinedExecutor {
    pub status: ExecutorStatus,
    pub heard: Instant,
    /// When it last had no task.
    pub idled: Instant,
    /// For fetching its replies.
    pub client: Option<ballista_core::client::BallistaClient>,
}
