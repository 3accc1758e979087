//! An executor's work for one leader. It plans each query from the leader's own definitions, and holds
//! to the paths, hosts and secrets that the leader allows.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use tidemill_cluster::{Joining, Load, Worker, serve_as_executor};
use tidemill_common::{Kind, Result};
use tidemill_operators::remote::{Parcel, QueryHost};
use tidemill_storage::{ExchangeStore, Filing, Holds};
use tokio_util::sync::CancellationToken;

use super::protocol::{ExecutorRequest, JoinTerms, LiveAttempts, QueryPlanSource, TaskEnvelope};
use super::reading::ExecutorSources;
use super::staging::ExecutorSinks;
use crate::catalog::load_catalog;
use crate::config::{Clock, Config};
use crate::environment::{Environment, PlanRuntimes};
use crate::errors::catch_panic;
use crate::program::Program;
use crate::scheduler::STACK_BYTES;

/// The most of the chunks that it files which an executor keeps at hand.
const KEPT_BYTES: u64 = 128 << 20;

struct ExecutorService {
    environment: Environment,
    _runtimes: PlanRuntimes,
    exchange: Arc<ExchangeStore>,
    /// The queries that have shards here, by attempt.
    hosts: Mutex<BTreeMap<u64, Arc<QueryHost>>>,
    /// The shuffle blocks that were written here for a task that runs here too, by the attempt of their job.
    parcels: Mutex<BTreeMap<u64, Parcel>>,
    sources: ExecutorSources,
    sinks: ExecutorSinks,
    load: Mutex<Load>,
}

/// Works for the leaders that `joining` names until `stop`, and tells of each change.
pub fn work_as_executor(
    joining: &Joining,
    memory_limit: Option<u64>,
    program: &Arc<Program>,
    tell: &dyn Fn(String),
    stop: &CancellationToken,
) -> Result<()> {
    let hire = |terms: &[u8]| Ok(Arc::new(ExecutorService::hired(terms, joining.cores, memory_limit, program)?) as _);
    serve_as_executor(joining, &hire, STACK_BYTES, tell, stop)
}

impl ExecutorService {
    fn hired(terms: &[u8], cores: usize, memory_limit: Option<u64>, program: &Arc<Program>) -> Result<Self> {
        let terms =
            serde_json::from_slice(terms).ok().filter(|terms: &JoinTerms| terms.version == env!("CARGO_PKG_VERSION"));
        let terms = terms.ok_or_else(|| Kind::Conflict.error("it runs another version of Tidemill"))?;
        if terms.program != program.fingerprint() {
            let error = Kind::Conflict.error("it does not run the same program as this executor");
            return Err(
                error.hint("a Rust program needs executors that declare the same streams, and call run_executor()")
            );
        }
        let usual = Config::new(&terms.data, Clock::Manual);
        let memory_limit = memory_limit.unwrap_or(usual.memory_limit);
        let exchange = ExchangeStore::visit(&usual.disk, &terms.data, KEPT_BYTES.min(memory_limit / 16) as usize)?;
        let (mut environment, runtimes) = Environment::new(Config {
            working_folder: terms.working_folder,
            allow_paths: terms.allow_paths,
            allow_hosts: terms.allow_hosts,
            allow_env: terms.allow_env,
            allow_secrets: terms.allow_secrets,
            private_files: terms.private_files,
            batch_interval: terms.batch_interval,
            parallelism: cores,
            memory_limit,
            program: Arc::clone(program),
            ..usual
        })?;
        environment.epoch = terms.epoch;
        environment.is_executor = true;
        Ok(Self {
            environment,
            _runtimes: runtimes,
            exchange,
            hosts: Mutex::default(),
            parcels: Mutex::default(),
            sources: ExecutorSources::default(),
            sinks: ExecutorSinks::default(),
            load: Mutex::new(Load { cores, ..Load::default() }),
        })
    }

    fn host(&self, QueryPlanSource { attempt, query, definitions }: &QueryPlanSource) -> Result<Arc<QueryHost>> {
        if let Some(host) = self.hosts.lock().get(attempt) {
            return Ok(Arc::clone(host));
        }
        let config = &self.environment.config;
        let catalog = load_catalog(&self.environment, definitions, config.batch_interval, |_| Default::default())?;
        let Some(query) = catalog.query(*query).cloned() else {
            return Err(Kind::Internal.error("an executor's task names a query that is not among its definitions"));
        };
        let table = query.table().cloned().zip(query.writer().map(|writer| Arc::clone(&writer.merge)));
        let memory = self.environment.memory.continuous_share();
        let compute = self.environment.continuous_compute(config.parallelism, CancellationToken::new(), &memory);
        let host = QueryHost::new(query.flow, table, compute, STACK_BYTES);
        Ok(Arc::clone(self.hosts.lock().entry(*attempt).or_insert(Arc::new(host))))
    }

    fn answer(&self, reply: Result<impl Serialize>, filing: Filing, job: u64) -> Result<Bytes> {
        Ok(self.exchange.send(&reply, filing, job, &mut Holds::default())?.into())
    }

    fn carry_out(
        &self,
        TaskEnvelope { job, attempt, own_task, task }: TaskEnvelope,
        parcels: &[Bytes],
    ) -> Result<Vec<Bytes>> {
        let environment = &self.environment;
        let reply = match task {
            ExecutorRequest::Flow(plan_source, order) if order.parcels().is_some() => {
                let send = |(task, parcel): (usize, Parcel)| {
                    if Some(task) == own_task {
                        self.parcels.lock().insert(attempt, parcel);
                        return self.answer(Ok(None::<Parcel>), Filing::Inline, job);
                    }
                    self.answer(Ok(Some(parcel)), Filing::Inline, job)
                };
                return self.host(&plan_source)?.deal(order)?.into_iter().enumerate().map(send).collect();
            }
            ExecutorRequest::Flow(plan_source, order) => {
                let parcels = parcels.iter().map(|parcel| {
                    let sent = self.exchange.receive::<Result<Option<Parcel>>>(parcel, &mut Holds::default())??;
                    sent.or_else(|| self.parcels.lock().get(&attempt).cloned())
                        .ok_or_else(|| Kind::Storage.error("a task has lost its rows"))
                });
                let reply = self.host(&plan_source)?.carry_out(order, parcels.collect::<Result<_>>()?)?;
                let filing = if reply.is_snapshot() { Filing::Compacting } else { Filing::Once };
                self.answer(Ok(reply), filing, job)
            }
            ExecutorRequest::Read { stream, range, event_time } => {
                self.answer(self.sources.read(environment, &stream, &range, event_time), Filing::Once, job)
            }
            ExecutorRequest::Scout { stream, questions } => {
                let (numbers, questions): (Vec<usize>, Vec<_>) = questions.into_iter().unzip();
                let answers = self.sources.open(environment, &stream)?.fetch_for_leader(&questions)?;
                self.answer(Ok(numbers.into_iter().zip(answers).collect::<Vec<_>>()), Filing::Inline, job)
            }
            ExecutorRequest::Stage(delivery) => {
                self.answer(self.sinks.stage(environment, delivery), Filing::Inline, job)
            }
        };
        Ok(vec![reply?])
    }
}

impl Worker for ExecutorService {
    fn run(&self, order: &[u8], parcels: Vec<Bytes>) -> Vec<Bytes> {
        let start = Instant::now();
        let mut count = 1;
        let given = catch_panic(|| {
            let assignment: TaskEnvelope = self.exchange.receive(order, &mut Holds::default())?;
            if let ExecutorRequest::Flow(_, order) = &assignment.task {
                count = order.parcels().unwrap_or(1);
            }
            self.carry_out(assignment, &parcels)
        });
        let mut load = self.load.lock();
        load.tasks += 1;
        load.busy_seconds += start.elapsed().as_secs_f64();
        // A dealer's error reaches the leader by way of the tasks.
        given.unwrap_or_else(|error| {
            vec![self.answer(Err::<(), _>(error), Filing::Inline, 0).unwrap_or_default(); count]
        })
    }

    fn load(&self) -> Load {
        let sizes: Vec<usize> = self.hosts.lock().values().flat_map(|host| host.sizes()).collect();
        Load { shards: sizes.len(), state_bytes: sizes.iter().sum(), ..*self.load.lock() }
    }

    fn hear(&self, notice: &[u8]) {
        let Ok(LiveAttempts { next, attempts }) = serde_json::from_slice(notice) else { return };
        let goes_on = |attempt: u64| attempt >= next || attempts.contains(&attempt);
        let mut hosts = self.hosts.lock();
        hosts.extract_if(.., |attempt, _| !goes_on(*attempt)).for_each(|(_, host)| host.cancel());
        hosts.values().for_each(|host| host.retain(goes_on));
        self.parcels.lock().retain(|attempt, _| goes_on(*attempt));
        self.sinks.retain(goes_on);
        self.sources.close_unused();
        self.exchange.tidy();
    }
}
