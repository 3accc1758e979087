//! The leader's hold on its executors, and which queries run on them.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use tidemill_cluster::{ClusterJob as Job, ClusterScheduler as Scheduler, ClusterTask as Task, SchedulerPort as Port};
use tidemill_common::{Kind, Result};
use tidemill_operators::Compute;
use tidemill_operators::remote::{Fleet, Life, Orders, Reply, in_turn};
use tidemill_storage::{Depot, Filing, Holds};
use tokio_util::sync::CancellationToken;

use super::failures::Failures;
use super::{Assignment, Blueprint, Errand, Living, Terms};
use crate::catalog::Query;
use crate::core::{Core, Health};
use crate::figures::BatchFigures;
use crate::shared::{Environment, Shared, stopped};
use crate::{Id, Placement};

/// With `auto`, a query moves to the cluster after a batch with this much input or state.
const LARGE_ROWS: usize = 1_000_000;
const LARGE_BYTES: usize = 256 << 20;
/// Executors take a moment to find a leader that has just started, which is not worth a warning.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(20);

pub(crate) fn is_large(batch: &BatchFigures) -> bool {
    batch.input_rows >= LARGE_ROWS || batch.state_bytes >= LARGE_BYTES
}

fn unstaffed() -> tidemill_common::Error {
    Kind::Storage.error("it waits for an executor, as the cluster has none").hint("start one with tidemill executor")
}

#[derive(Default)]
struct Lives {
    next: u64,
    given: Vec<Weak<u64>>,
}

impl Lives {
    fn another(&mut self) -> Life {
        let life = Arc::new(self.next);
        self.next += 1;
        self.given.retain(|life| life.strong_count() > 0);
        self.given.push(Arc::downgrade(&life));
        life
    }
}

pub(crate) struct Leader {
    pub scheduler: Scheduler,
    depot: Arc<Depot>,
    lives: Arc<Mutex<Lives>>,
    pub(super) failures: Failures,
}

impl Leader {
    pub fn start(port: Port, environment: &Environment, depot: Arc<Depot>) -> Result<Arc<Self>> {
        let (config, lives) = (&environment.config, Arc::<Mutex<Lives>>::default());
        let terms = Terms {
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
            tenure: environment.tenure,
        };
        let known = Arc::clone(&lives);
        let notice = move || {
            let known = known.lock();
            let lives = known.given.iter().filter_map(|life| Some(*life.upgrade()?)).collect();
            serde_json::to_vec(&Living { next: known.next, lives }).unwrap_or_default()
        };
        let terms = serde_json::to_vec(&terms).map_err(std::io::Error::from)?;
        Ok(Arc::new(Self {
            scheduler: Scheduler::start(port, terms, Arc::new(notice))?,
            depot,
            lives,
            failures: Failures::default(),
        }))
    }

    pub(super) fn life(&self) -> Life {
        self.lives.lock().another()
    }

    pub(super) fn executors(&self) -> Vec<String> {
        self.scheduler.executors().into_iter().map(|executor| executor.id).collect()
    }

    /// Which of `executors` do so many tasks.
    pub(super) fn turns(&self, executors: &[String], tasks: usize) -> Vec<String> {
        in_turn(executors.to_vec(), tasks, || *self.life())
    }

    /// Runs the errands that `errands` gives the executors, until none is lost meanwhile. `None` if there are none of either.
    pub(super) fn spread<T: DeserializeOwned>(
        &self,
        errands: impl Fn(&[String]) -> Result<Vec<(String, Errand)>>,
        halt: &CancellationToken,
    ) -> Result<Option<Vec<T>>> {
        while !halt.is_cancelled() {
            let executors = self.executors();
            let errands = if executors.is_empty() { Vec::new() } else { errands(&executors)? };
            if errands.is_empty() {
                return Ok(None);
            }
            if let Some(replies) = self.run([Vec::new(), errands], &mut Holds::default(), halt)? {
                return Ok(Some(replies));
            }
        }
        Err(stopped())
    }

    /// The replies of the second list, or `None` if an executor was lost or `cancel` came first.
    pub(super) fn run<T: DeserializeOwned>(
        &self,
        stages: [Vec<(String, Errand)>; 2],
        holds: &mut Holds,
        cancel: &CancellationToken,
    ) -> Result<Option<Vec<T>>> {
        let (trip, life) = (self.depot.trip()?, self.life());
        let homes: Vec<String> = stages[1].iter().map(|(executor, _)| executor.clone()).collect();
        let [dealers, tasks] = stages.map(|errands| {
            let task = |(executor, errand): (String, Errand)| {
                let own_task = homes.iter().position(|home| *home == executor);
                let assignment = Assignment { trip: trip.1, life: *life, own_task, errand };
                Ok(Task { executor, payload: self.depot.send(&assignment, Filing::Lasting, trip.1, holds)?.into() })
            };
            errands.into_iter().map(task).collect::<Result<Vec<_>>>()
        });
        let replies = self.scheduler.run(&Job { shuffle_writers: dealers?, tasks: tasks? }, cancel)?;
        let read = |replies: Vec<bytes::Bytes>| {
            replies.iter().map(|reply| self.depot.receive::<Result<T>>(reply, holds)?).collect()
        };
        replies.map(read).transpose()
    }
}

/// The executors, for one loading of one query.
struct Crew {
    shared: Weak<Shared>,
    blueprint: Arc<Blueprint>,
    _life: Life,
    lives: Arc<Mutex<Lives>>,
}

impl Fleet for Crew {
    fn executors(&self, compute: &Compute) -> Result<Vec<String>> {
        let (shared, start, mut has_said) = (self.shared.upgrade().ok_or_else(stopped)?, Instant::now(), false);
        let found = loop {
            match shared.leader.as_deref().map(Leader::executors).unwrap_or_default() {
                _ if compute.cancel.is_cancelled() => break Err(stopped()),
                executors if !executors.is_empty() => break Ok(executors),
                // A statement that waits for this query would keep all others out.
                _ if start.elapsed() > GRACE && shared.core.lock().held.contains(&self.blueprint.query) => {
                    break Err(unstaffed());
                }
                _ if start.elapsed() > GRACE && !std::mem::replace(&mut has_said, true) => {
                    shared.set_health(self.blueprint.query, Health::Retrying(unstaffed()));
                }
                _ => std::thread::sleep(POLL),
            }
        };
        has_said.then(|| shared.set_health(self.blueprint.query, Health::Sound));
        found
    }

    fn life(&self) -> Life {
        self.lives.lock().another()
    }

    fn run(&self, dealers: Orders, tasks: Orders, holds: &mut Holds, compute: &Compute) -> Result<Option<Vec<Reply>>> {
        let errands = |orders: Orders| {
            orders
                .into_iter()
                .map(|(executor, order)| (executor, Errand::Flow(Arc::clone(&self.blueprint), order)))
                .collect()
        };
        let shared = self.shared.upgrade().ok_or_else(stopped)?;
        shared.leader.as_ref().ok_or_else(stopped)?.run([dealers, tasks].map(errands), holds, &compute.cancel)
    }
}

impl Shared {
    /// The leader, if one of `queries` is on its executors.
    pub(super) fn leader_for(&self, queries: &[Id]) -> Option<&Arc<Leader>> {
        let is_remote = |core: &Core, id: &Id| core.live.get(id).is_some_and(|live| live.is_remote);
        self.leader.as_ref().filter(|_| queries.iter().any(|id| is_remote(&self.core.lock(), id)))
    }

    /// Whether the query is on the cluster, or is about to be.
    pub fn runs_remotely(&self, core: &Core, id: Id, query: &Query) -> bool {
        let (Some(leader), live) = (&self.leader, core.live.get(&id)) else { return false };
        // An idle table does nothing, and executors cannot report the rows that they would reject.
        (query.table().is_none() || query.writer().is_some())
            && !core.may_reject(id, query)
            && match query.placement {
                Placement::Local => false,
                Placement::Cluster => true,
                Placement::Auto => {
                    live.is_some_and(|live| live.is_large && (live.is_remote || !leader.executors().is_empty()))
                }
            }
    }

    /// Decides where a query's state is loaded, and gives the executors if it is on them.
    pub fn place(self: &Arc<Self>, core: &mut Core, id: Id, query: &Query) -> Option<Arc<dyn Fleet>> {
        let is_remote = self.runs_remotely(core, id, query);
        core.live.entry(id).and_modify(|live| live.is_remote = is_remote);
        let leader = self.leader.as_ref().filter(|_| is_remote)?;
        let (mut definitions, mut next) = (BTreeMap::new(), vec![id]);
        while let Some(object) = next.pop().and_then(|id| core.catalog.get(id)) {
            if object.id != crate::figures::BATCHES && definitions.insert(object.id, object.stored.clone()).is_none() {
                next.extend(object.stored.uses.iter().chain(query.writer().map(|writer| &writer.query)));
            }
        }
        let (life, lives) = (leader.life(), Arc::clone(&leader.lives));
        let blueprint = Arc::new(Blueprint { life: *life, query: id, definitions });
        Some(Arc::new(Crew { shared: Arc::downgrade(self), blueprint, _life: life, lives }))
    }
}
