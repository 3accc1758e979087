//! What never changes while an engine runs: its configuration, what SQL may touch, and where plans run.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use tidemill_common::{Options, Result};
use tidemill_connectors::sink::{self, FolderNames, Sink, SinkBuffers, SinkContext};
use tidemill_connectors::source::{self, Position, Source, SourceContext};
use tidemill_connectors::{Access, AllowedPaths, AllowedSecrets};
use tidemill_formats::read::Reader;
use tidemill_formats::write::json_objects;
use tidemill_operators::{Compute, OnError, ResultLimit};
use tidemill_sql::Create;
use tidemill_state::StateContext;
use tokio::runtime::{Handle, Runtime};
use tokio_util::sync::CancellationToken;

use crate::config::{Clock, Config};
use crate::memory::{MemoryBudget, MemoryShare};
use crate::program::is_programs_connector;
use crate::scheduler::STACK_BYTES;

pub(crate) struct Environment {
    pub config: Config,
    pub access: Access,
    /// In a bucket or with leases, a number above that of every earlier server on the data folder. Otherwise zero.
    pub epoch: u64,
    pub session: Arc<SessionState>,
    pub memory: Arc<MemoryBudget>,
    /// It has files once the data folder is open, and never on an executor.
    pub state: Arc<StateContext>,
    sink_buffers: Arc<SinkBuffers>,
    /// An executor plans queries, but runs no source of its own accord.
    pub is_executor: bool,
    continuous_runtime: Handle,
    one_off_runtime: Handle,
}

/// The threads on which large plans run. One-off work has its own, so it never queues ahead of a continuous query.
pub(crate) struct PlanRuntimes(Vec<Runtime>);

impl Drop for PlanRuntimes {
    fn drop(&mut self) {
        for runtime in self.0.drain(..) {
            runtime.shutdown_background();
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SourcePurpose {
    Create,
    /// For a statement that is only checked. The source does not connect.
    Check,
    Restore,
    /// A preview's own copy, which must leave no trace.
    Preview,
}

/// What it takes to open a sink, on the leader or on an executor.
pub(crate) struct SinkOpening<'a> {
    pub options: &'a Options,
    pub folder_names: FolderNames,
    /// Tells its staged files and transactions from those of every other sink.
    pub id: &'a str,
    pub query: &'a str,
    pub schema: &'a SchemaRef,
    pub is_new: bool,
}

impl Environment {
    /// Plans can run for as long as the runtimes are kept.
    pub fn new(config: Config) -> Result<(Self, PlanRuntimes)> {
        let private = config.private_paths();
        let access = Access {
            paths: Arc::new(AllowedPaths::new(&config.working_folder, &config.allow_paths, &config.data, &private)?),
            secrets: Arc::new(AllowedSecrets::new(&config.working_folder, &config.allow_env, &config.allow_secrets)?),
            formats: config.program.formats.clone(),
            hosts: config.allow_hosts.clone(),
            listening: config.allow_listen.clone(),
        };
        tidemill_common::parallel::set_threads(config.parallelism);
        let memory = MemoryBudget::new(config.pool_bytes());
        let resources = RuntimeEnvBuilder::new().with_memory_pool(memory.continuous_share()).build_arc()?;
        let mut session = tidemill_sql::session(resources)?;
        config.program.register(&mut session)?;
        let mut runtimes = PlanRuntimes(Vec::new());
        let mut start = |name: &str| -> Result<Handle> {
            let runtime = tokio::runtime::Builder::new_multi_thread()
                .worker_threads(config.parallelism)
                .thread_name(name)
                .thread_stack_size(STACK_BYTES)
                .enable_all()
                .build()?;
            let handle = runtime.handle().clone();
            runtimes.0.push(runtime);
            Ok(handle)
        };
        let continuous_runtime = start("plans")?;
        let one_off_runtime = start("one-off-plans")?;
        let session = Arc::new(session);
        let sink_buffers = Arc::new(SinkBuffers::new(config.sink_buffer_bytes()));
        let environment = Self {
            state: StateContext::new(config.cache_budget()),
            config,
            access,
            epoch: 0,
            session,
            memory,
            sink_buffers,
            is_executor: false,
            continuous_runtime,
            one_off_runtime,
        };
        Ok((environment, runtimes))
    }

    /// The wall clock's time, if batches follow it.
    pub fn now_ms(&self) -> Option<i64> {
        match &self.config.clock {
            Clock::Wall(now) => Some(now()),
            Clock::Manual | Clock::Backfill { .. } => None,
        }
    }

    pub fn is_backfill(&self) -> bool {
        matches!(self.config.clock, Clock::Backfill { .. })
    }

    pub fn continuous_compute(
        &self,
        parallelism: usize,
        cancel: CancellationToken,
        share: &Arc<MemoryShare>,
    ) -> Compute {
        self.compute(&self.continuous_runtime, parallelism, cancel, share)
    }

    /// For SELECTs, statements and previews. It is cancelled by `cancel`, and when it must give up its memory.
    pub fn one_off_compute(&self, cancel: &CancellationToken) -> (Compute, Arc<MemoryShare>) {
        let cancel = cancel.child_token();
        let share = self.memory.one_off_share(cancel.clone());
        (self.compute(&self.one_off_runtime, self.config.parallelism, cancel, &share), share)
    }

    /// A runtime for timers, which is not the one that one-off work can keep busy.
    pub fn timers(&self) -> &Handle {
        &self.continuous_runtime
    }

    pub fn open_source(
        &self,
        create: &Create,
        schema: &SchemaRef,
        reader: &Reader,
        position: &Position,
        purpose: SourcePurpose,
    ) -> Result<Source> {
        if is_programs_connector(&create.options) {
            return self.config.program.source(&create.name.text, position);
        }
        let context = SourceContext {
            schema,
            reader,
            position,
            access: &self.access,
            name: (purpose != SourcePurpose::Preview).then_some(&create.name.text),
            is_new: matches!(purpose, SourcePurpose::Create | SourcePurpose::Check),
            connects: purpose == SourcePurpose::Create,
            once: self.is_backfill(),
        };
        source::open(&create.options, &context)
    }

    pub fn open_sink(&self, opening: &SinkOpening<'_>) -> Result<Box<dyn Sink>> {
        let context = SinkContext {
            query: opening.query,
            schema: opening.schema,
            id: opening.id,
            disk: &self.config.disk,
            access: &self.access,
            buffers: &self.sink_buffers,
            epoch: self.epoch,
            is_new: opening.is_new,
            folder_names: opening.folder_names,
        };
        sink::open(opening.options, &context)
    }

    fn compute(
        &self,
        runtime: &Handle,
        parallelism: usize,
        cancel: CancellationToken,
        share: &Arc<MemoryShare>,
    ) -> Compute {
        let resources =
            RuntimeEnv { memory_pool: Arc::clone(share) as _, ..RuntimeEnv::clone(self.session.runtime_env()) };
        Compute {
            session: Arc::clone(&self.session),
            resources: Arc::new(resources),
            runtime: runtime.clone(),
            parallelism,
            cancel,
            limit: ResultLimit::NONE,
            on_error: OnError::Explain(json_objects),
            state: Arc::clone(&self.state),
            shard_count: 1,
            reads_tables: false,
        }
    }
}
