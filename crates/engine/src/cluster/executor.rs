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
use tidemill_operators::remote::{Host, Parcel};
use tidemill_storage::{ExchangeStore, Filing, Holds};
use tokio::runtime::Runtime;
use tokio_util::sync::CancellationToken;

use super::reading::Sources;
use super::staging::Sinks;
use super::{Assignment, Blueprint, Errand, Living, Terms};
use crate::catalog::Catalog;
use crate::ledger::Ledger;
use crate::shared::{Environment, STACK_BYTES, guarded};
use crate::{Clock, Config, Program};

/// The most of the chunks that it files which an executor keeps at hand.
const KEPT_BYTES: u64 = 128 << 20;

struct Executor {
    environment: Environment,
    runtime: Option<Runtime>,
    depot: Arc<ExchangeStore>,
    /// By the life of their blueprint.
    hosts: Mutex<BTreeMap<u64, Arc<Host>>>,
    /// By the life of their job, the parcels that a dealer here has for the task here.
    parcels: Mutex<BTreeMap<u64, Parcel>>,
    sources: Sources,
    sinks: Sinks,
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
    let hire = |terms: &[u8]| Ok(Arc::new(Executor::hired(terms, joining.cores, memory_limit, program)?) as _);
    serve_as_executor(joining, &hire, STACK_BYTES, tell, stop)
}

pub(super) fn misfit() -> tidemill_common::Error {
    Kind::Internal.error("an executor's order does not fit its definitions")
}

impl Executor {
    fn hired(terms: &[u8], cores: usize, memory_limit: Option<u64>, program: &Arc<Program>) -> Result<Self> {
        let terms =
            serde_json::from_slice(terms).ok().filter(|terms: &Terms| terms.version == env!("CARGO_PKG_VERSION"));
        let terms = terms.ok_or_else(|| Kind::Conflict.error("it runs another version of Tidemill"))?;
        if terms.program != program.fingerprint() {
            let error = Kind::Conflict.error("it does not run the same program as this executor");
            return Err(
                error.hint("a Rust program needs executors that declare the same streams, and call run_executor()")
            );
        }
        let usual = Config::new(&terms.data, Clock::Manual);
        let memory_limit = memory_limit.unwrap_or(usual.memory_limit);
        let depot = ExchangeStore::visit(&usual.disk, &terms.data, KEPT_BYTES.min(memory_limit / 16) as usize)?;
        let (environment, runtime) = Environment::new(Config {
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
        let environment = Environment { tenure: terms.tenure, is_executor: true, ..environment };
        let (load, (hosts, parcels, sources, sinks)) =
            (Mutex::new(Load { cores, ..Load::default() }), Default::default());
        Ok(Self { environment, runtime: Some(runtime), depot, hosts, parcels, sources, sinks, load })
    }

    fn host(&self, Blueprint { life, query, definitions }: &Blueprint) -> Result<Arc<Host>> {
        if let Some(host) = self.hosts.lock().get(life) {
            return Ok(Arc::clone(host));
        }
        let config = &self.environment.config;
        let ledger = Ledger { definitions: definitions.clone(), interval: config.batch_interval, ..Ledger::default() };
        let query = Catalog::load(&self.environment, &ledger)?.query(*query).cloned().ok_or_else(misfit)?;
        let table = query.table().cloned().zip(query.writer().map(|writer| Arc::clone(&writer.merge)));
        let compute = self.environment.compute(config.parallelism, CancellationToken::new());
        let host = Host::new(query.flow, table, compute, STACK_BYTES);
        Ok(Arc::clone(self.hosts.lock().entry(*life).or_insert(Arc::new(host))))
    }

    fn answer(&self, reply: Result<impl Serialize>, filing: Filing, trip: u64) -> Result<Bytes> {
        Ok(self.depot.send(&reply, filing, trip, &mut Holds::default())?.into())
    }

    fn carry_out(
        &self,
        Assignment { trip, life, own_task, errand }: Assignment,
        parcels: &[Bytes],
    ) -> Result<Vec<Bytes>> {
        let environment = &self.environment;
        let reply = match errand {
            Errand::Flow(blueprint, order) if order.parcels().is_some() => {
                let send = |(task, parcel): (usize, Parcel)| {
                    let mut parcel = Some(parcel);
                    self.parcels.lock().extend(parcel.take_if(|_| Some(task) == own_task).map(|own| (life, own)));
                    self.answer(Ok(parcel), Filing::Inline, trip)
                };
                return self.host(&blueprint)?.deal(order)?.into_iter().enumerate().map(send).collect();
            }
            Errand::Flow(blueprint, order) => {
                let parcels = parcels.iter().map(|parcel| {
                    let sent = self.depot.receive::<Result<Option<Parcel>>>(parcel, &mut Holds::default())??;
                    sent.or_else(|| self.parcels.lock().get(&life).cloned())
                        .ok_or_else(|| Kind::Storage.error("a task has lost its rows"))
                });
                let reply = self.host(&blueprint)?.carry_out(order, parcels.collect::<Result<_>>()?)?;
                let filing = if reply.is_snapshot() { Filing::Compacting } else { Filing::Once };
                self.answer(Ok(reply), filing, trip)
            }
            Errand::Read { stream, range, event_time } => {
                self.answer(self.sources.read(environment, &stream, &range, event_time), Filing::Once, trip)
            }
            Errand::Scout { stream, questions } => {
                let (numbers, questions): (Vec<usize>, Vec<_>) = questions.into_iter().unzip();
                let answers = self.sources.open(environment, &stream)?.fetch_for_leader(&questions)?;
                self.answer(Ok(numbers.into_iter().zip(answers).collect::<Vec<_>>()), Filing::Inline, trip)
            }
            Errand::Stage(delivery) => self.answer(self.sinks.stage(environment, delivery), Filing::Inline, trip),
        };
        Ok(vec![reply?])
    }
}

impl Worker for Executor {
    fn run(&self, order: &[u8], parcels: Vec<Bytes>) -> Vec<Bytes> {
        let (start, mut count) = (Instant::now(), 1);
        let given = guarded(|| {
            let assignment: Assignment = self.depot.receive(order, &mut Holds::default())?;
            if let Errand::Flow(_, order) = &assignment.errand {
                count = order.parcels().unwrap_or(1);
            }
            self.carry_out(assignment, &parcels)
        });
        let mut load = self.load.lock();
        (load.tasks, load.busy_seconds) = (load.tasks + 1, load.busy_seconds + start.elapsed().as_secs_f64());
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
        let Ok(Living { next, lives }) = serde_json::from_slice(notice) else { return };
        let goes_on = |life: u64| life >= next || lives.contains(&life);
        let mut hosts = self.hosts.lock();
        hosts.extract_if(.., |life, _| !goes_on(*life)).for_each(|(_, host)| host.cancel());
        hosts.values().for_each(|host| host.retain(goes_on));
        self.parcels.lock().retain(|life, _| goes_on(*life));
        self.sinks.retain(goes_on);
        self.sources.close_unused();
        self.depot.tidy();
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
