//! Opening, ticking and stopping an engine.

use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use tidemill_cluster::{ExecutorStatus, SchedulerPort as Port};
use tidemill_common::units::round_down;
use tidemill_common::{Kind, Result};
use tidemill_planner::Rules;
use tidemill_sql::ObjectKind;
use tidemill_storage::{Checkpoints, Folder, Log, Tenancy, random_id};
use tokio::runtime::Runtime;

use crate::catalog::Catalog;
use crate::cluster::Leader;
use crate::core::Core;
use crate::features;
use crate::figures::BATCHES;
use crate::ledger::{Change, Ledger, Record, StreamLedger};
use crate::shared::{Environment, Shared, spawn, stopped};
use crate::workers::{Checkpointer, Job, Pulls, READY_LAG_MS, write_log};
use crate::{CancellationToken, Clock, Config};

const TICKS_PER_WRITE: u64 = 1024;

/// Dropping an engine ends it where it stands, as a crash would. [`Engine::stop`] ends it in order.
pub struct Engine {
    pub(crate) shared: Arc<Shared>,
    threads: Mutex<Vec<JoinHandle<()>>>,
    runtime: Option<Runtime>,
}

impl Engine {
    /// Recovers the data folder. The wall clock stands still until [`Engine::start`].
    pub fn open(config: Config) -> Result<Self> {
        let (mut environment, runtime) = Environment::new(config)?;
        let config = &environment.config;
        let bind = || config.cluster.as_ref().map(|port| Port::bind(&port.listen, port.token.as_deref())).transpose();
        // A standby only tries its port, so that executors are refused there until it leads.
        let port = bind()?.filter(|_| !config.is_standby);
        let tenancy = match port {
            _ if config.is_standby => Tenancy::Standby,
            Some(_) => Tenancy::Leader,
            None => Tenancy::Sole,
        };
        let root = environment.access.paths.data_folder();
        features::check_folder(config, root)?;
        let folder = Arc::new(Folder::open(Arc::clone(&config.disk), root, tenancy)?);
        let port = if config.is_standby { bind()? } else { port };
        environment.tenure = folder.tenure();
        let (checkpoints, restored) = Checkpoints::open::<Ledger>(Arc::clone(&folder), config.spill_bytes() / 2)?;
        let mut ledger = restored.document.unwrap_or_default();
        ledger.streams.entry(BATCHES).or_insert(StreamLedger { created: ledger.time, ..Default::default() });
        let saved = ledger.streams.iter().map(|(id, stream)| (*id, stream.saved)).collect();
        let log = Log::open(Arc::clone(&folder), restored.log_position, |record| {
            ledger.apply(record);
            Ok(())
        })?;
        // The leader may have added a connector while this server stood by.
        features::check_definitions(&ledger)?;

        config.program.count(&ledger.counts);
        let leader = port.map(|port| Leader::start(port, &environment, Arc::clone(&checkpoints.depot))).transpose()?;
        let catalog = Arc::new(Catalog::load(&environment, &ledger)?);
        let clock = clock_record(&environment.config, &ledger)?;

        let outdated = ledger.definitions.keys().filter(|id| catalog.get(**id).is_none());
        let drops: Vec<Change> = outdated.map(|id| Change::Drop { id: *id }).collect();

        let (jobs, received) = mpsc::channel();
        let recovered = ledger.time;
        let core = Core {
            ledger,
            catalog,
            live: Default::default(),
            held: Default::default(),
            pinned: false,
            log_is_long: false,
            is_disk_full: false,
            clock: Default::default(),
            made_up: recovered,
            stopping: false,
            sampled: 0,
            unreported: Vec::new(),
        };
        let shared = Arc::new(Shared {
            environment,
            folder,
            leader,
            core: Mutex::new(core),
            changed: Default::default(),
            requests: Default::default(),
            clock: Default::default(),
            clock_signal: Default::default(),
            checkpointer: Mutex::new(Checkpointer::new(checkpoints, saved)),
            checkpoint_signal: Default::default(),
            log: jobs,
            recovered,
            halt: Default::default(),
            deposed: Default::default(),
            workers: Default::default(),
        });
        let engine = Self { shared, threads: Mutex::default(), runtime: Some(runtime) };
        engine.launch("log", move |shared| write_log(&shared, log, &received))?;
        if let Some(record) = clock {
            engine.shared.commit(vec![record], None)?;
        }
        if !drops.is_empty() {
            engine.shared.commit(vec![Record::Changes(drops)], None)?;
        }
        engine.launch("checkpoints", Shared::keep_checkpointing)?;
        engine.shared.staff()?;
        if let Clock::Backfill { start, .. } = engine.shared.config().clock {
            engine.move_clock_to(start)?;
        }
        engine.warn_of_kept_rules();
        Ok(engine)
    }

    fn launch(&self, name: &str, work: impl FnOnce(Arc<Shared>) + Send + 'static) -> Result<()> {
        let shared = Arc::clone(&self.shared);
        self.threads.lock().push(spawn(name, move || work(shared))?);
        Ok(())
    }

    fn warn_of_kept_rules(&self) {
        for query in self.shared.catalog().of_kind(ObjectKind::Query) {
            if !self.shared.config().incremental && query.stored.rules != Rules::Plain {
                tracing::warn!("{query} stays incremental, as its state was kept that way; replace it to change that");
            }
        }
    }

    /// Starts the wall clock, which first makes up the batches that were missed.
    pub fn start(&self) -> Result<()> {
        if let Some(ahead) = self
            .shared
            .now()
            .map(|now| self.time() - now)
            .filter(|ahead| *ahead > 2 * self.shared.config().batch_interval)
        {
            tracing::warn!(
                "the data folder's last batch is {} seconds ahead of the clock; no batch runs until then",
                ahead / 1000
            );
        }
        self.launch("clock", Shared::follow_clock)
    }

    pub fn config(&self) -> &Config {
        self.shared.config()
    }

    /// Is cancelled once another server has taken the data folder over. Nothing can be logged after that.
    pub fn deposed(&self) -> &CancellationToken {
        &self.shared.deposed
    }

    /// The address of the scheduler, if there is a cluster.
    pub fn cluster_address(&self) -> Option<&str> {
        self.shared.leader.as_ref().map(|leader| leader.scheduler.address())
    }

    pub fn executors(&self) -> Vec<ExecutorStatus> {
        self.shared.leader.iter().flat_map(|leader| leader.scheduler.executors()).collect()
    }

    /// Says why the engine is not ready for requests, if it is not.
    pub fn check_ready(&self) -> Result<()> {
        let core = self.shared.core.lock();
        let short_of = |time: i64| core.catalog.queries().filter(|(id, _)| !core.is_current(*id, time)).count();
        let replaying = short_of(self.shared.recovered);
        let catching_up = short_of(core.made_up);
        let behind = self.shared.now().map_or(0, |now| now - core.ledger.time - self.shared.config().batch_interval);
        match core.clock.error() {
            _ if core.stopping => Err(stopped()),
            Some(_) => Err(Kind::Unavailable.error("the log cannot be written")),
            None if replaying > 0 => {
                Err(Kind::Unavailable.error(format!("{replaying} queries are replaying their batches")))
            }
            None if behind > READY_LAG_MS => Err(Kind::Unavailable
                .error(format!("the server is catching up on the batches of the last {} seconds", behind / 1000))),
            None if catching_up > 0 => {
                Err(Kind::Unavailable.error(format!("{catching_up} queries are working through missed batches")))
            }
            None => Ok(()),
        }
    }

    /// The time of the latest batch.
    pub fn time(&self) -> i64 {
        self.shared.core.lock().ledger.time
    }

    /// Runs `count` batches of the manual clock, and waits for every query and sink that is running.
    pub fn tick(&self, count: u64) -> Result<i64> {
        self.cut_batches(count)?;
        self.settle()
    }

    /// Cuts `count` batches of the manual clock, and does not wait for the queries.
    pub fn cut_batches(&self, count: u64) -> Result<()> {
        let shared = &self.shared;
        if !matches!(shared.config().clock, Clock::Manual) {
            return Err(Kind::Conflict.error("the clock is not manual").hint("start the server with --clock manual"));
        }
        for first in (0..count).step_by(TICKS_PER_WRITE as usize) {
            let mut cutter = shared.clock.lock();
            if shared.core.lock().stopping {
                return Err(stopped());
            }
            // A tick that could not be logged is the first of these.
            while (cutter.unlogged() as u64) < (count - first).min(TICKS_PER_WRITE) {
                let time = cutter.next_time(shared);
                cutter.plan(shared, time, Pulls::Yes);
            }
            cutter.log(shared)?;
        }
        Ok(())
    }

    /// The async form of [`Self::settle`].
    pub async fn settled(&self) -> Result<i64> {
        let time = self.time();
        self.shared.poll_until(|core| core.is_settled(time).then_some(time)).await
    }

    /// Stops on a signal.
    pub fn stop_promptly(&self) -> Result<()> {
        self.stop()
    }

    /// Waits until every running query and sink has finished the latest batch, and returns its time.
    pub fn settle(&self) -> Result<i64> {
        let time = self.time();
        self.shared.wait_until(|core| core.is_settled(time)).map(|()| time)
    }

    /// Stops the sources, finishes what was received, flushes the sinks and checkpoints.
    pub fn stop(&self) -> Result<()> {
        let shared = &self.shared;
        let _requests = shared.requests.lock();
        shared.update(|core| {
            core.stopping = true;
            core.wake_all();
        });
        let catalog = shared.catalog();
        for (id, _) in catalog.streams() {
            let source = shared.workers.lock().remove(&id);
            source.map(JoinHandle::join);
        }
        if shared.now().is_some() {
            let mut cutter = shared.clock.lock();
            cutter.log(shared)?;
            if shared.core.lock().has_waiting_rows() {
                let time = cutter.next_time(shared);
                cutter.plan(shared, time, Pulls::No);
                cutter.log(shared)?;
            }
        }
        self.settle()?;
        shared.flush_sinks(&catalog.of_kind(ObjectKind::Sink).map(|sink| sink.id).collect::<Vec<_>>())?;
        shared.checkpoint_fully()
    }

    /// Ends every thread and every wait, without saving anything.
    pub fn halt(&self) {
        let shared = &self.shared;
        shared.halt.cancel();
        shared.update(|core| {
            core.stopping = true;
            core.wake_all();
        });
        shared.clock_signal.raise();
        shared.checkpoint_signal.raise();
        shared.log.send(Job::Stop).ok();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.halt();
        let workers = std::mem::take(&mut *self.shared.workers.lock());
        for thread in workers.into_values().chain(self.threads.get_mut().drain(..)) {
            thread.join().ok();
        }
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// The record that brings the ledger's clock in line with the configuration, if it is not.
fn clock_record(config: &Config, ledger: &Ledger) -> Result<Option<Record>> {
    let (interval, is_new) = (config.batch_interval, ledger.interval == 0);
    let time = match &config.clock {
        Clock::Wall(now) if is_new => round_down(now(), interval),
        _ => 0,
    };
    let folder_id = if is_new { random_id()? } else { ledger.folder_id };
    Ok((interval != ledger.interval).then_some(Record::Clock { folder_id, interval, time }))
}
