//! Admission control for blocking work, shared by both ports.
//!
//! Most of the engine's calls block, some for minutes, so they run on Tokio's blocking threads. Each [`Workload`] has a
//! fixed quota of those threads, and the quotas together fit in the pool. A request whose quota is used up waits in
//! arrival order without a thread, so one workload can delay only itself.
//!
//! This holds only if all blocking work goes through [`ThreadPermit::spawn`], and none of it waits for another permit.

use std::sync::Arc;

use tidemill_common::{Kind, Result};
use tidemill_sql::{Action, Alteration, Statement};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The size of the runtime's pool of blocking threads.
pub(crate) const BLOCKING_THREADS: usize = 512;

/// A class of blocking work that has its own quota of threads.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Workload {
    /// Statements that only read. A SELECT keeps its thread for as long as it runs.
    Read,
    /// Statements that change rows. They may run a SELECT, and so take as long as one.
    Write,
    /// Statements that change the catalog, other than those of `Control`.
    Definition,
    /// `DROP` and `PAUSE`, with which an operator relieves an overloaded server.
    Control,
    /// Decoding and logging the rows of a POST or a `COPY`.
    Ingest,
    /// Decompressing and parsing a request, before its workload is known.
    Parse,
    /// Loading and encoding rows that are already computed.
    Fetch,
    /// Cutting batches of the manual clock.
    Tick,
    /// An open preview, which keeps its thread until it is closed.
    Preview,
    /// Readiness, metrics and statuses.
    Status,
}

impl Workload {
    /// In the order of declaration, so that a workload's discriminant is its index.
    const ALL: [Self; 10] = [
        Self::Read,
        Self::Write,
        Self::Definition,
        Self::Control,
        Self::Ingest,
        Self::Parse,
        Self::Fetch,
        Self::Tick,
        Self::Preview,
        Self::Status,
    ];

    /// How many threads it may use at once. `docs/security.md` lists these.
    pub const fn quota(self) -> usize {
        match self {
            // The log syncs all waiting POSTs together, so more of them at once means fewer syncs.
            Self::Ingest => 128,
            Self::Read => 96,
            Self::Write | Self::Preview => 64,
            Self::Parse | Self::Fetch | Self::Status => 32,
            Self::Definition | Self::Control => 16,
            Self::Tick => 4,
        }
    }

    /// The workload of statements that run as one request. The slowest kind among them decides, so that a `DROP`
    /// cannot bring a SELECT into the quota of `Control`.
    pub fn of(statements: &[Statement]) -> Self {
        let evaluates_rows = |statement: &Statement| {
            statement.is_read() || matches!(statement.action, Action::Insert { .. } | Action::Edit { .. })
        };
        let is_control = |statement: &Statement| {
            matches!(statement.action, Action::Drop { .. } | Action::Alter { alteration: Alteration::Pause, .. })
        };
        if statements.iter().all(Statement::is_read) {
            Self::Read
        } else if statements.iter().any(evaluates_rows) {
            Self::Write
        } else if statements.iter().all(is_control) {
            Self::Control
        } else {
            Self::Definition
        }
    }
}

const _: () = {
    let mut total = 0;
    let mut index = 0;
    while index < Workload::ALL.len() {
        assert!(Workload::ALL[index] as usize == index, "the workloads must be listed in order");
        total += Workload::ALL[index].quota();
        index += 1;
    }
    assert!(total < BLOCKING_THREADS, "the quotas must fit in the pool of blocking threads");
};

/// The unused part of each workload's quota.
pub(crate) struct ThreadQuotas([Arc<Semaphore>; Workload::ALL.len()]);

impl ThreadQuotas {
    pub fn new() -> Self {
        Self(Workload::ALL.map(|workload| Arc::new(Semaphore::new(workload.quota()))))
    }

    /// Waits until `workload` may use one more thread. Dropping the future leaves the queue.
    pub async fn admit(&self, workload: Workload) -> Result<ThreadPermit> {
        let permit = Arc::clone(&self.0[workload as usize]).acquire_owned().await;
        permit
            .map(ThreadPermit)
            .map_err(|_| Kind::Internal.error("the semaphore of a thread quota must never be closed"))
    }
}

/// The right to use one blocking thread.
pub(crate) struct ThreadPermit(OwnedSemaphorePermit);

impl ThreadPermit {
    /// Starts `work` at once. It runs to its end even if the returned future is dropped, and counts against the quota
    /// until then.
    pub fn spawn<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> impl Future<Output = Result<T>> {
        let task = tokio::task::spawn_blocking(move || {
            let _permit = self.0;
            work()
        });
        async move {
            task.await.map_err(|error| Kind::Internal.error(format!("a request's thread must not panic: {error}")))?
        }
    }
}
