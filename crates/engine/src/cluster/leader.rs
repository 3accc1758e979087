//! The leader's hold on its executors, and which queries run on them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tidemill_cluster::{ClusterJob, ClusterScheduler, ClusterTask, SchedulerPort};
use tidemill_common::{Kind, Result};
use tidemill_operators::Compute;
use tidemill_operators::remote::{Fleet, Life, Orders, TaskReply, in_turn};
use tidemill_storage::{ExchangeStore, Filing, Holds};
use tokio_util::sync::CancellationToken;

use super::failures::ExecutorFailures;
use super::protocol::{ExecutorRequest, JoinTerms, LiveAttempts, QueryPlanSource, TaskEnvelope};
use crate::catalog::QueryDefinition;
use crate::config::Placement;
use crate::coordinator::{Coordinator, CoordinatorState, Health};
use crate::environment::Environment;
use crate::errors::{cancelled, shutting_down};
use crate::events::BatchMetrics;
use crate::id::{Id, SYSTEM_BATCHES};
use crate::scheduler::blocking;

/// With `auto`, a query moves to the cluster after a batch with this much input or state.
const LARGE_ROWS: usize = 1_000_000;
const LARGE_BYTES: usize = 256 << 20;
/// Executors take a moment to find a leader that has just started, which is not worth a warning.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

fn no_executor() -> tidemill_common::Error {
    Kind::Storage.error("it waits for an executor, as the cluster has none").hint("start one with tidemill executor")
}

#[derive(Default)]
struct Attempts {
    next: u64,
    given: Vec<Weak<u64>>,
}

impl Attempts {
    fn another(&mut self) -> Life {
        let attempt = Arc::new(self.next);
        self.next += 1;
        self.given.retain(|attempt| attempt.strong_count() > 0);
        self.given.push(Arc::downgrade(&attempt));
        attempt
    }
}

pub(crate) struct Leader {
    pub scheduler: ClusterScheduler,
    exchange: Arc<ExchangeStore>,
    attempts: Arc<Mutex<Attempts>>,
    pub(super) failures: ExecutorFailures,
    pub(super) coordinator: Arc<Coordinator>,
    /// The queries that have outgrown the leader, and those whose state was last loaded on the cluster.
    large: Mutex<BTreeSet<Id>>,
    remote: Mutex<BTreeSet<Id>>,
}

impl Leader {
    pub fn start(
        port: SchedulerPort,
        environment: &Environment,
        coordinator: Arc<Coordinator>,
        exchange: Arc<ExchangeStore>,
    ) -> Result<Arc<Self>> {
        let config = &environment.config;
        let attempts = Arc::<Mutex<Attempts>>::default();
        let terms = JoinTerms {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            program: config.program.fingerprint(),
            data: environment.access.paths.data_folder().to_owned(),
            working_folder: config.working_folder.canonicalize()?,
            allow_paths: config.allow_paths.clone(),
            allow_hosts: config.allow_hosts.clone(),
            allow_env: config.allow_env.clone(),
            allow_secrets: config.allow_secrets.clone(),
            private_files: config.private_files.clone(),
            batch_interval: config.batch_interval,
            epoch: environment.epoch,
        };
        let known = Arc::clone(&attempts);
        let notice = move || {
            let known = known.lock();
            let attempts = known.given.iter().filter_map(|attempt| Some(*attempt.upgrade()?)).collect();
            serde_json::to_vec(&LiveAttempts { next: known.next, attempts }).unwrap_or_default()
        };
        let terms = serde_json::to_vec(&terms).map_err(std::io::Error::from)?;
        Ok(Arc::new(Self {
            scheduler: ClusterScheduler::start(port, terms, Arc::new(notice))?,
            exchange,
            attempts,
            failures: ExecutorFailures::default(),
            coordinator,
            large: Mutex::default(),
            remote: Mutex::default(),
        }))
    }

    pub fn is_remote(&self, id: Id) -> bool {
        self.remote.lock().contains(&id)
    }

    pub fn note_size(&self, id: Id, batch: &BatchMetrics) {
        if batch.input_rows >= LARGE_ROWS || batch.state_bytes >= LARGE_BYTES {
            self.large.lock().insert(id);
        }
    }

    /// Whether the query is on the cluster, or is about to be.
    pub fn wants(&self, state: &CoordinatorState, id: Id, query: &QueryDefinition) -> bool {
        // A table with no MERGE does nothing, and executors cannot report the rows that they would reject.
        if (query.table().is_some() && query.writer().is_none()) || state.may_reject(id, query) {
            return false;
        }
        let is_large = self.large.lock().contains(&id);
        match query.placement {
            Placement::Local => false,
            Placement::Cluster => true,
            Placement::Auto => is_large && (self.is_remote(id) || !self.executors().is_empty()),
        }
    }

    /// Decides where a query's state is loaded, and returns the executors if it is on them.
    pub fn place(
        self: &Arc<Self>,
        state: &CoordinatorState,
        id: Id,
        query: &QueryDefinition,
    ) -> Option<Arc<dyn Fleet>> {
        if !self.wants(state, id, query) {
            self.remote.lock().remove(&id);
            return None;
        }
        self.remote.lock().insert(id);
        let mut definitions = BTreeMap::new();
        let mut pending = vec![id];
        pending.extend(query.writer().map(|writer| writer.query));
        while let Some(object) = pending.pop().and_then(|id| state.catalog.get(id)) {
            if object.id != SYSTEM_BATCHES && definitions.insert(object.id, object.stored.clone()).is_none() {
                pending.extend(&object.stored.uses);
            }
        }
        let attempt = self.attempt();
        let plan_source = Arc::new(QueryPlanSource { attempt: *attempt, query: id, definitions });
        Some(Arc::new(QueryExecutors { leader: Arc::clone(self), plan_source, _attempt: attempt }))
    }

    pub(super) fn attempt(&self) -> Life {
        self.attempts.lock().another()
    }

    pub(super) fn executors(&self) -> Vec<String> {
        self.scheduler.executors().into_iter().map(|executor| executor.id).collect()
    }

    /// Which of `executors` do so many tasks.
    pub(super) fn turns(&self, executors: &[String], tasks: usize) -> Vec<String> {
        in_turn(executors.to_vec(), tasks, || *self.attempt())
    }

    /// Runs the tasks that `tasks` gives the executors, again if one is lost. `None` if there is no executor or no task.
    pub(super) fn spread<T: DeserializeOwned>(
        &self,
        tasks: impl Fn(&[String]) -> Result<Vec<(String, ExecutorRequest)>>,
    ) -> Result<Option<Vec<T>>> {
        let halt = &self.coordinator.halted;
        while !halt.is_cancelled() {
            let executors = self.executors();
            let tasks = if executors.is_empty() { Vec::new() } else { tasks(&executors)? };
            if tasks.is_empty() {
                return Ok(None);
            }
            if let Some(replies) = self.run([Vec::new(), tasks], &mut Holds::default(), halt)? {
                return Ok(Some(replies));
            }
        }
        Err(shutting_down())
    }

    /// The replies of the second list, or `None` if an executor was lost or `cancel` came first.
    pub(super) fn run<T: DeserializeOwned>(
        &self,
        stages: [Vec<(String, ExecutorRequest)>; 2],
        holds: &mut Holds,
        cancel: &CancellationToken,
    ) -> Result<Option<Vec<T>>> {
        let exchange_job = self.exchange.job()?;
        let attempt = self.attempt();
        let homes: Vec<String> = stages[1].iter().map(|(executor, _)| executor.clone()).collect();
        let [shuffle_writers, tasks] = stages.map(|tasks| {
            let send = |(executor, task): (String, ExecutorRequest)| {
                let own_task = homes.iter().position(|home| *home == executor);
                let assignment = TaskEnvelope { job: exchange_job.1, attempt: *attempt, own_task, task };
                Ok(ClusterTask {
                    executor,
                    payload: self.exchange.send(&assignment, Filing::Lasting, exchange_job.1, holds)?.into(),
                })
            };
            tasks.into_iter().map(send).collect::<Result<Vec<_>>>()
        });
        let job = ClusterJob { shuffle_writers: shuffle_writers?, tasks: tasks? };
        let replies = blocking(|| self.scheduler.run(&job, cancel))?;
        let read = |replies: Vec<bytes::Bytes>| {
            replies.iter().map(|reply| self.exchange.receive::<Result<T>>(reply, holds)?).collect()
        };
        replies.map(read).transpose()
    }
}

/// The executors, for one loading of one query.
struct QueryExecutors {
    leader: Arc<Leader>,
    plan_source: Arc<QueryPlanSource>,
    _attempt: Life,
}

impl Fleet for QueryExecutors {
    fn executors(&self, compute: &Compute) -> Result<Vec<String>> {
        let coordinator = &self.leader.coordinator;
        let query = self.plan_source.query;
        let start = Instant::now();
        let mut has_warned = false;
        let found = loop {
            let executors = self.leader.executors();
            if compute.cancel.is_cancelled() {
                break Err(cancelled());
            } else if !executors.is_empty() {
                break Ok(executors);
            } else if start.elapsed() > GRACE && coordinator.lock().is_held(query) {
                // A statement that waits for this query would keep all others out.
                break Err(no_executor());
            } else if start.elapsed() > GRACE && !has_warned {
                has_warned = true;
                coordinator.set_health(query, Health::Retrying(no_executor()));
            }
            blocking(|| std::thread::sleep(POLL));
        };
        if has_warned {
            coordinator.set_health(query, Health::Healthy);
        }
        found
    }

    fn life(&self) -> Life {
        self.leader.attempt()
    }

    fn run(
        &self,
        shuffle_writers: Orders,
        tasks: Orders,
        holds: &mut Holds,
        compute: &Compute,
    ) -> Result<Option<Vec<TaskReply>>> {
        let stage = |orders: Orders| {
            let task = |(executor, order)| (executor, ExecutorRequest::Flow(Arc::clone(&self.plan_source), order));
            orders.into_iter().map(task).collect()
        };
        self.leader.run([shuffle_writers, tasks].map(stage), holds, &compute.cancel)
    }
}
