//! How an engine is set up, and the limits that follow from that.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tidemill_connectors::AllowedHosts;
use tidemill_planner::Rules;
use tidemill_storage::{Disk, LocalDisk};

use crate::machine;
use crate::program::Program;

#[derive(Clone)]
pub enum Clock {
    /// Follows a clock that gives milliseconds since the epoch.
    Wall(Arc<dyn Fn() -> i64 + Send + Sync>),
    /// Moves only when it is ticked.
    Manual,
    /// Moves as fast as the sources' present input can be processed, from `start` on. If that
    /// input is final, its end closes every event-time window.
    Backfill { start: i64, is_final: bool },
}

impl Clock {
    pub fn system() -> Self {
        Self::Wall(Arc::new(Self::system_now))
    }

    pub fn system_now() -> i64 {
        SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
    }
}

/// Where a query runs, on a server that has a cluster.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Placement {
    /// On the leader, until its batches or its state are large.
    Auto,
    Local,
    Cluster,
}

impl Placement {
    pub const NAMES: [(&str, Self); 3] = [("auto", Self::Auto), ("local", Self::Local), ("cluster", Self::Cluster)];
}

#[derive(Clone)]
pub struct ClusterPort {
    pub listen: String,
    pub token: Option<String>,
}

#[derive(Clone)]
pub struct Config {
    pub data: PathBuf,
    /// Where relative paths start.
    pub working_folder: PathBuf,
    /// If empty, the working folder.
    pub allow_paths: Vec<PathBuf>,
    pub allow_hosts: AllowedHosts,
    /// Where sources may listen, besides loopback.
    pub allow_listen: AllowedHosts,
    /// The variables, and the files and folders, that secrets may come from.
    pub allow_env: Vec<String>,
    pub allow_secrets: Vec<PathBuf>,
    /// Other files that SQL must not touch, such as a private key.
    pub private_files: Vec<PathBuf>,
    pub clock: Clock,
    /// In milliseconds.
    pub batch_interval: i64,
    pub checkpoint_interval: Duration,
    pub memory_limit: u64,
    /// The memory for cached state, in place of the usual part of the limit. Tests set it to zero.
    pub state_cache_bytes: Option<usize>,
    /// The local disk space for state that is read from a data folder in a bucket.
    pub disk_cache_bytes: u64,
    pub parallelism: usize,
    /// Whether new queries may be evaluated incrementally.
    pub incremental: bool,
    /// The bounds of a one-off SELECT in a request.
    pub select_rows: usize,
    pub select_time: Duration,
    pub cluster: Option<ClusterPort>,
    pub placement: Placement,
    /// Whether opening waits until no other server leads the data folder.
    pub is_standby: bool,
    pub disk: Arc<dyn Disk>,
    pub program: Arc<Program>,
}

impl Config {
    pub fn new(data: impl Into<PathBuf>, clock: Clock) -> Self {
        Self {
            data: data.into(),
            working_folder: ".".into(),
            allow_paths: Vec::new(),
            allow_hosts: AllowedHosts::default(),
            allow_listen: AllowedHosts::default(),
            allow_env: Vec::new(),
            allow_secrets: Vec::new(),
            private_files: Vec::new(),
            clock,
            batch_interval: 1000,
            checkpoint_interval: Duration::from_secs(10),
            memory_limit: machine::memory_bytes() / 10 * 7,
            state_cache_bytes: None,
            disk_cache_bytes: 10 << 30,
            parallelism: std::thread::available_parallelism().map_or(1, usize::from),
            incremental: true,
            select_rows: 10_000_000,
            select_time: Duration::from_secs(600),
            cluster: None,
            placement: Placement::Auto,
            is_standby: false,
            disk: Arc::new(LocalDisk),
            program: Arc::default(),
        }
    }

    /// All that SQL must not touch, even within an allowed path.
    pub(crate) fn private_paths(&self) -> Vec<PathBuf> {
        [&self.allow_secrets[..], &self.private_files].concat()
    }

    /// How new queries are compiled.
    pub(crate) fn rules(&self) -> Rules {
        if self.incremental { Rules::Incremental1 } else { Rules::Plain }
    }

    /// For keyed state and DataFusion's operators.
    pub(crate) fn pool_bytes(&self) -> usize {
        (self.memory_limit / 4 * 3) as usize
    }

    /// The part of the pool past which keyed state is evicted. The rest is left for the work of a batch. The program
    /// itself and the store's buffers weigh more under a small limit.
    pub(crate) fn cache_budget(&self) -> usize {
        let overhead = (self.memory_limit / 6).min(128 << 20);
        self.state_cache_bytes.unwrap_or((self.memory_limit / 2 - overhead) as usize)
    }

    /// Past this, rows that wait or are remembered go to disk. At twice this, input is refused.
    pub(crate) fn spill_bytes(&self) -> usize {
        (self.memory_limit / 8) as usize
    }

    /// The largest file that a stream reads.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.memory_limit / 4
    }

    /// The most that one statement writes. Its rows are in memory a few times over until they are logged.
    pub(crate) fn written_bytes(&self) -> usize {
        (self.memory_limit / 4).max(64 << 20) as usize
    }

    /// For the rows that the open files of all sinks have yet to write.
    pub(crate) fn sink_buffer_bytes(&self) -> usize {
        (self.memory_limit / 8) as usize
    }

    /// About the most pushed input that one stream puts into one batch. It is decoded already, so a
    /// smaller bound would save no memory.
    pub(crate) fn pushed_bytes(&self) -> u64 {
        (self.memory_limit / 16).min(1 << 30)
    }

    /// The same for input that is pulled.
    pub(crate) fn batch_bytes(&self) -> u64 {
        self.pushed_bytes().min(128 << 20)
    }

    /// How far a running query may fall behind by default. It is also how long the log gets before
    /// a checkpoint is due, since one that came sooner would store the waiting rows a second time.
    pub(crate) fn backlog_bytes(&self) -> u64 {
        self.pushed_bytes().max(256 << 20)
    }
}
