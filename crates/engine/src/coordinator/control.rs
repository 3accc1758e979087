//! What is known of a stream, query or sink in this process only, and what other stages ask of its task.

use std::task::Waker;
use std::time::Instant;

use tidemill_common::{BatchTime, Error};
use tokio::sync::watch;

#[derive(Clone, Default)]
pub(crate) enum Health {
    #[default]
    Healthy,
    /// It will try again by itself.
    Retrying(Error),
    /// It waits for a user, or for other queries to free memory. The time is that of the batch that failed, if any.
    Failed(Error, Option<BatchTime>),
}

impl Health {
    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::Healthy => None,
            Self::Retrying(error) | Self::Failed(error, _) => Some(error),
        }
    }

    pub fn is_failed(&self) -> bool {
        matches!(self, Self::Failed(..))
    }

    pub fn failed_batch(&self) -> Option<BatchTime> {
        match self {
            Self::Failed(_, time) => *time,
            Self::Healthy | Self::Retrying(_) => None,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct RunningBatch {
    pub time: BatchTime,
    pub started: Instant,
}

#[derive(Default)]
pub(crate) struct TaskControl {
    pub(super) health: Health,
    /// Gives its task a turn. A stream that is only POSTed to has no task.
    pub(super) waker: Option<Waker>,
    /// Asks a query for a snapshot, or a sink to finish its open files. The task clears it when that is done.
    pub wants_flush: bool,
    pub query: QueryControl,
    pub sink: SinkControl,
}

#[derive(Default)]
pub(crate) struct QueryControl {
    /// The latest batch that it has begun.
    pub last_begun: Option<BatchTime>,
    pub running: Option<RunningBatch>,
    /// Tells the clients that follow it of each new result.
    pub published: watch::Sender<()>,
}

#[derive(Default)]
pub(crate) struct SinkControl {
    /// The last result that it has written, committed or not. `None` while it is not open.
    pub written: Option<BatchTime>,
    /// The last result that the request which holds it lets it write.
    pub held_after: Option<BatchTime>,
    /// The result that it has failed to write.
    pub failed_at: Option<BatchTime>,
    /// A result that its target has in part, and the options that must not change until that is delivered.
    pub pinned_options: Option<(BatchTime, Vec<&'static str>)>,
    /// How many statements have changed it. It is opened again after each.
    pub alterations: u64,
}
