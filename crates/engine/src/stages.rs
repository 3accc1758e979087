//! Recovers a data folder, and builds the stages on it. Each is given the ones before it that it works with, so this
//! file is also the map of who depends on whom.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tidemill_cluster::SchedulerPort;
use tidemill_common::{Error, Result};
use tidemill_connectors::features;
use tidemill_sql::ObjectKind;
use tidemill_storage::{CacheSizes, Checkpoints, ExchangeStore, Folder, LeaseRole, Log, peek};

use crate::catalog::load_catalog;
use crate::checkpoint::{Checkpointer, WrittenCheckpoints};
use crate::clock::{Batcher, WallClock};
use crate::cluster::Leader;
use crate::config::Config;
use crate::coordinator::Coordinator;
use crate::decode::Decoder;
use crate::environment::Environment;
use crate::id::Id;
use crate::ingest::Ingest;
use crate::locks::StatementLocks;
use crate::metadata::{Metadata, apply};
use crate::metrics::Metrics;
use crate::query::QueryContext;
use crate::sink::SinkServices;
use crate::supervisor::Supervisor;
use crate::wal::{Wal, WalWriter};

/// What requests work with. No stage knows of this type.
///
/// Locks are taken in this order: those in `locks`, a query's loaded state, its index, a stream's decoding, the
/// checkpointer, the batcher, the coordinator, the metrics. Any other lock guards one type's own fields, and
/// is not held while one of these is taken.
pub(crate) struct Stages {
    pub environment: Arc<Environment>,
    pub coordinator: Arc<Coordinator>,
    pub metrics: Arc<Metrics>,
    pub wal: Arc<Wal>,
    pub leader: Option<Arc<Leader>>,
    pub ingest: Arc<Ingest>,
    pub batcher: Arc<Mutex<Batcher>>,
    pub wall_clock: WallClock,
    pub decoder: Arc<Decoder>,
    pub queries: Arc<QueryContext>,
    pub sinks: Arc<SinkServices>,
    pub checkpointer: Checkpointer,
    pub supervisor: Supervisor,
    pub locks: StatementLocks,
    /// The highest id that a request has taken, whether or not it has committed.
    last_id: AtomicU64,
}

/// The metadata as the newest checkpoint and the log after it leave it.
struct Recovered {
    metadata: Metadata,
    written: WrittenCheckpoints,
    log: Log,
}

impl Stages {
    /// Nothing can be logged until the writer runs, and no task exists until the supervisor reconciles.
    pub fn open(mut environment: Environment) -> Result<(Self, WalWriter)> {
        let (folder, port) = open_folder(&environment)?;
        environment.epoch = folder.epoch();
        let environment = Arc::new(environment);
        let config = &environment.config;
        let Recovered { metadata, written, log } = recover(&folder)?;
        config.program.count(metadata.counts());
        let position_of = |id| metadata.stream(id).map(|stream| stream.position.entries().clone()).unwrap_or_default();
        let catalog = load_catalog(&environment, metadata.definitions(), metadata.interval_ms(), position_of)?;
        folder.upgrade()?;
        environment.state.set_files(Arc::clone(&folder.files));

        let coordinator = Arc::new(Coordinator::new(metadata, Arc::new(catalog), Arc::clone(&config.program)));
        let metrics = Arc::<Metrics>::default();
        let (wal, writer) = Wal::new(environment.clone(), coordinator.clone(), metrics.clone(), folder.clone(), log);
        let leader = match port {
            Some(port) => {
                Some(Leader::start(port, &environment, coordinator.clone(), ExchangeStore::new(folder.files.clone()))?)
            }
            None => None,
        };
        let ingest =
            Arc::new(Ingest { environment: environment.clone(), coordinator: coordinator.clone(), wal: wal.clone() });
        let batcher =
            Batcher::new(environment.clone(), coordinator.clone(), wal.clone(), metrics.clone(), leader.clone());
        let batcher = Arc::new(Mutex::new(batcher));
        let wall_clock = WallClock::new(environment.clone(), coordinator.clone(), batcher.clone());
        let decoder =
            Decoder::new(environment.clone(), coordinator.clone(), wal.clone(), metrics.clone(), leader.clone());
        let decoder = Arc::new(decoder);
        let queries = Arc::new(QueryContext {
            environment: environment.clone(),
            coordinator: coordinator.clone(),
            decoder: decoder.clone(),
            wal: wal.clone(),
            metrics: metrics.clone(),
            leader: leader.clone(),
            indexes: Arc::default(),
        });
        let sinks = Arc::new(SinkServices {
            environment: environment.clone(),
            coordinator: coordinator.clone(),
            wal: wal.clone(),
            metrics: metrics.clone(),
            leader: leader.clone(),
        });
        let checkpointer = Checkpointer {
            environment: environment.clone(),
            coordinator: coordinator.clone(),
            wal: wal.clone(),
            batcher: batcher.clone(),
            metrics: metrics.clone(),
            folder,
            written: Mutex::new(written),
        };
        let supervisor = Supervisor::start(queries.clone(), sinks.clone(), ingest.clone())?;
        let last_id = AtomicU64::new(coordinator.lock().metadata.last_id());
        let stages = Self {
            environment,
            coordinator,
            metrics,
            wal,
            leader,
            ingest,
            batcher,
            wall_clock,
            decoder,
            queries,
            sinks,
            checkpointer,
            supervisor,
            locks: StatementLocks::default(),
            last_id,
        };
        Ok((stages, writer))
    }

    pub fn config(&self) -> &Config {
        &self.environment.config
    }

    /// An id that no other object has, or will have. A new sink shows its id to its target before it commits.
    pub fn next_id(&self) -> Id {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }
}

/// Takes the data folder, which a standby waits for, and the cluster's port if there is to be one.
fn open_folder(environment: &Environment) -> Result<(Arc<Folder>, Option<SchedulerPort>)> {
    let config = &environment.config;
    let bind =
        || config.cluster.as_ref().map(|port| SchedulerPort::bind(&port.listen, port.token.as_deref())).transpose();
    let mut port = bind()?;
    let role = if config.is_standby {
        // A standby only tries its port, so that executors are refused there until it leads.
        port = None;
        LeaseRole::Standby
    } else if port.is_some() {
        LeaseRole::Leader
    } else {
        LeaseRole::Sole
    };
    let root = environment.access.paths.data_folder();
    check_features_of_folder(config, root)?;
    let caches = CacheSizes { memory: config.spill_bytes() / 2, local_disk: config.disk_cache_bytes };
    let folder = Arc::new(Folder::open(Arc::clone(&config.disk), root, role, caches)?);
    if config.is_standby {
        port = bind()?;
    }
    Ok((folder, port))
}

fn recover(folder: &Arc<Folder>) -> Result<Recovered> {
    let (checkpoints, restored) = Checkpoints::open::<Metadata>(Arc::clone(folder))?;
    let mut metadata = restored.document.unwrap_or_default();
    metadata.add_built_in_stream();
    let written = WrittenCheckpoints::new(checkpoints, &metadata);
    let log = Log::open(Arc::clone(folder), restored.log_position, |record| {
        apply(&mut metadata, record, 0);
        Ok(())
    })?;
    // The leader may have added a connector while this server stood by.
    check_features(&metadata)?;
    Ok(Recovered { metadata, written, log })
}

/// Refuses a data folder that needs a Cargo feature which this build lacks. It comes before the folder is opened,
/// since opening rolls the log and fences any other server. The folder must stay as it is for a build that can run it.
fn check_features_of_folder(config: &Config, folder: &Path) -> Result<()> {
    if features::are_all_built() {
        return Ok(());
    }
    features::check_path(folder).map_err(|error| error.context("cannot open the data folder"))?;
    let peeked = peek(&config.disk, folder, |metadata: &mut Metadata, record| {
        apply(metadata, record, 0);
    });
    match peeked {
        Ok(metadata) => check_features(&metadata),
        // Recovery reports any damage, and checks the definitions again.
        Err(_) => Ok(()),
    }
}

/// An external table needs no feature, as the data folder holds a copy of its rows.
fn check_features(metadata: &Metadata) -> Result<()> {
    for stored in metadata.definitions().values() {
        if !matches!(stored.kind, ObjectKind::Stream | ObjectKind::Sink) {
            continue;
        }
        let create = stored.statement()?;
        if let Err(error) = features::check_options(&create.options) {
            let context = format!("cannot restore the {} {}", stored.kind, create.name);
            return Err(Error { place: None, ..error }.context(context));
        }
    }
    Ok(())
}
