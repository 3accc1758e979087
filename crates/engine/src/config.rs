//! How an engine is set up, and the limits that follow from that.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tidemill_store::{Disk, LocalDisk};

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

#[derive(Clone)]
pub struct Config {
    pub data: PathBuf,
    /// Where relative paths start.
    pub working_folder: PathBuf,
    /// If empty, the working folder.
    pub allow_paths: Vec<PathBuf>,
    pub clock: Clock,
    /// In milliseconds.
    pub batch_interval: i64,
    pub checkpoint_interval: Duration,
    pub memory_limit: u64,
    pub parallelism: usize,
    /// Whether new queries may be evaluated incrementally.
    pub incremental: bool,
    pub disk: Arc<dyn Disk>,
}

impl Config {
    pub fn new(data: impl Into<PathBuf>, clock: Clock) -> Self {
        Self {
            data: data.into(),
            working_folder: ".".into(),
            allow_paths: Vec::new(),
            clock,
            batch_interval: 1000,
            checkpoint_interval: Duration::from_secs(10),
            memory_limit: machine_memory() / 10 * 7,
            parallelism: std::thread::available_parallelism().map_or(1, usize::from),
            incremental: true,
            disk: Arc::new(LocalDisk),
        }
    }

    /// For keyed state and DataFusion's operators.
    pub(crate) fn pool_bytes(&self) -> usize {
        (self.memory_limit / 4 * 3) as usize
    }

    /// Past this, rows that wait or are remembered go to disk. At twice this, input is refused.
    pub(crate) fn spill_bytes(&self) -> usize {
        (self.memory_limit / 8) as usize
    }

    /// The largest file that a stream reads.
    pub(crate) fn file_bytes(&self) -> u64 {
        self.memory_limit / 4
    }

    /// About the most input that one stream puts into one batch.
    pub(crate) fn batch_bytes(&self) -> u64 {
        (self.memory_limit / 16).min(128 << 20)
    }
}

fn machine_memory() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let container = system.cgroup_limits().map_or(u64::MAX, |limits| limits.total_memory);
    Some(system.total_memory().min(container)).filter(|bytes| *bytes > 0).unwrap_or(4 << 30)
}
