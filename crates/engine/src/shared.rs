//! What all of an engine's threads share, and how they wait for one another.
//!
//! Locks are taken in this order: `requests`, a query's runner, its index, a stream's decoding, `checkpointer`, `clock`, `core`.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use datafusion::execution::SessionState;
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use parking_lot::{Condvar, Mutex};
use tidemill_common::{Kind, Result};
use tidemill_connectors::{Access, AllowedPaths, AllowedSecrets};
use tidemill_formats::write::json_objects;
use tidemill_operators::{Compute, OnError};
use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::cluster::Leader;
use crate::core::Core;
use crate::workers::{Checkpointer, Cutter, Job, Signal};
use crate::{Clock, Config, Id};

/// The stack of any thread that plans or runs SQL, which recurses. Only what is touched takes memory.
pub const STACK_BYTES: usize = 128 << 20;

/// How long a read waits for a restart's replay before it answers with what there is.
pub(crate) const REPLAY_PATIENCE: Duration = Duration::from_secs(30);

/// What never changes while an engine runs.
pub(crate) struct Environment {
    pub config: Config,
    pub access: Access,
    /// In a bucket or with leases, a number above that of every earlier server; else zero.
    pub tenure: u64,
    pub session: Arc<SessionState>,
    pub runtime: Handle,
    /// An executor plans queries, but runs no source of its own accord.
    pub is_executor: bool,
}

impl Environment {
    /// It comes with the runtime that its plans run on.
    pub fn new(config: Config) -> Result<(Self, Runtime)> {
        let private = config.private_paths();
        let access = Access {
            paths: Arc::new(AllowedPaths::new(&config.working_folder, &config.allow_paths, &config.data, &private)?),
            secrets: Arc::new(AllowedSecrets::new(&config.working_folder, &config.allow_env, &config.allow_secrets)?),
            formats: config.program.formats.clone(),
            hosts: config.allow_hosts.clone(),
            listening: config.allow_listen.clone(),
        };
        tidemill_common::parallel::set_threads(config.parallelism);
        let pool = Arc::new(GreedyMemoryPool::new(config.pool_bytes()));
        let mut session = tidemill_sql::session(RuntimeEnvBuilder::new().with_memory_pool(pool).build_arc()?)?;
        config.program.register(&mut session)?;
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime
            .worker_threads(config.parallelism)
            .thread_name("plans")
            .thread_stack_size(STACK_BYTES)
            .enable_all()
            .build()?;
        let (session, handle) = (Arc::new(session), runtime.handle().clone());
        Ok((Self { config, access, tenure: 0, session, runtime: handle, is_executor: false }, runtime))
    }

    pub fn compute(&self, parallelism: usize, cancel: CancellationToken) -> Compute {
        let (session, runtime) = (Arc::clone(&self.session), self.runtime.clone());
        Compute {
            resources: Arc::clone(self.session.runtime_env()),
            session,
            runtime,
            parallelism,
            cancel,
            most_rows: usize::MAX,
            on_error: OnError::Explain(json_objects),
        }
    }
}

pub(crate) struct Shared {
    pub environment: Environment,
    pub folder: Arc<tidemill_storage::Folder>,
    pub leader: Option<Arc<Leader>>,
    pub core: Mutex<Core>,
    /// Notified whenever something in `core` moves on.
    pub changed: Condvar,
    /// Held by the one request that may change the catalog.
    pub requests: Mutex<()>,
    pub clock: Mutex<Cutter>,
    pub clock_signal: Signal,
    pub checkpointer: Mutex<Checkpointer>,
    pub checkpoint_signal: Signal,
    pub log: mpsc::Sender<Job>,
    /// The last batch that may have been published before this start.
    pub recovered: i64,
    /// Ends every thread, wherever it is.
    pub halt: CancellationToken,
    /// Cancelled once another server has taken the data folder over.
    pub deposed: CancellationToken,
    /// The threads of streams, queries and sinks.
    pub workers: Mutex<BTreeMap<Id, JoinHandle<()>>>,
}

pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    let started = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES).spawn(work);
    started.map_err(|error| Kind::Unavailable.error(format!("cannot start a thread: {error}")))
}

/// Runs `work`, and turns a panic in it into an error.
pub(crate) fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(Kind::Execution.error(format!("an operator gave up: {}", message.unwrap_or("no reason given"))))
    })
}

pub(crate) fn stopped() -> tidemill_common::Error {
    Kind::Unavailable.error("Tidemill is shutting down")
}

impl Shared {
    pub fn config(&self) -> &Config {
        &self.environment.config
    }

    /// The wall clock's time, if batches follow it.
    pub fn now(&self) -> Option<i64> {
        if let Clock::Wall(now) = &self.config().clock { Some(now()) } else { None }
    }

    pub fn compute(&self, parallelism: usize, cancel: CancellationToken) -> Compute {
        self.environment.compute(parallelism, cancel)
    }

    pub fn catalog(&self) -> Arc<crate::catalog::Catalog> {
        Arc::clone(&self.core.lock().catalog)
    }

    /// Changes `core`, and tells whoever waits.
    pub fn update<T>(&self, change: impl FnOnce(&mut Core) -> T) -> T {
        let result = change(&mut self.core.lock());
        self.changed.notify_all();
        result
    }

    /// Waits until `ready` gives a value. `None` means that `patience` ran out first.
    pub fn wait_for<T>(
        &self,
        patience: Option<Duration>,
        mut ready: impl FnMut(&Core) -> Option<T>,
    ) -> Result<Option<T>> {
        let deadline = patience.map(|patience| Instant::now() + patience);
        let mut core = self.core.lock();
        loop {
            if let Some(value) = ready(&core) {
                return Ok(Some(value));
            }
            match deadline {
                _ if self.halt.is_cancelled() => return Err(stopped()),
                Some(deadline) if Instant::now() >= deadline => return Ok(None),
                Some(deadline) => _ = self.changed.wait_until(&mut core, deadline),
                None => self.changed.wait(&mut core),
            }
        }
    }

    pub async fn poll_until<T>(&self, mut ready: impl FnMut(&Core) -> Option<T>) -> Result<T> {
        loop {
            if let Some(value) = self.wait_for(Some(Duration::ZERO), &mut ready)? {
                return Ok(value);
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    pub fn wait_until(&self, mut ready: impl FnMut(&Core) -> bool) -> Result<()> {
        self.wait_for(None, |core| ready(core).then_some(())).map(drop)
    }

    /// Waits a while for a query to be back where it was before this start.
    pub fn await_replay(&self, id: Id) -> Result<()> {
        self.wait_for(Some(REPLAY_PATIENCE), |core| core.is_current(id, self.recovered).then_some(())).map(drop)
    }
}
