//! The settings of a server and of an executor, as the command line and a Rust program both give them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use clap::{Args, ValueEnum};
use tidemill_common::units::{parse_duration, parse_size};
use tidemill_common::{Kind, Result};
use tidemill_connectors::{AllowedHosts, HostRule};
use tidemill_engine::{CancellationToken, Clock, ClusterPort, Config, Joining, Placement, Program, work_as_executor};

#[derive(Args)]
pub struct Listen {
    /// The address of the HTTP API
    #[arg(long, env = "TIDEMILL_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7070")]
    pub listen: String,
    /// Also speak the Postgres protocol, at this address
    #[arg(long, env = "TIDEMILL_PG_LISTEN", value_name = "ADDR")]
    pub pg_listen: Option<String>,
    /// Require this bearer token
    #[arg(long, env = "TIDEMILL_TOKEN", hide_env_values = true, value_parser = NonEmptyStringValueParser::new())]
    pub token: Option<String>,
    /// Also accept this token, which can only read
    #[arg(long, env = "TIDEMILL_READ_TOKEN", value_name = "TOKEN", hide_env_values = true, value_parser = NonEmptyStringValueParser::new())]
    pub read_token: Option<String>,
    /// Also accept this token, which can only POST rows
    #[arg(long, env = "TIDEMILL_INGEST_TOKEN", value_name = "TOKEN", hide_env_values = true, value_parser = NonEmptyStringValueParser::new())]
    pub ingest_token: Option<String>,
    /// Listen beyond this machine with no token
    #[arg(long, env = "TIDEMILL_NO_AUTH", conflicts_with_all = ["token", "read_token", "ingest_token"], value_parser = BoolishValueParser::new())]
    pub no_auth: bool,
    /// Serve HTTPS with this PEM file of a certificate and its chain
    #[arg(long, env = "TIDEMILL_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM file of its private key
    #[arg(long, env = "TIDEMILL_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// The most connections that are open at once
    #[arg(long, env = "TIDEMILL_MAX_CONNECTIONS", value_name = "N", default_value = "4096", value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,
    /// How long a client may stall or idle
    #[arg(long, env = "TIDEMILL_CLIENT_TIMEOUT", value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub client_timeout: Duration,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ClockKind {
    Wall,
    /// Moves only on POST /v1/clock/tick
    Manual,
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    pub listen: Listen,
    /// The data folder: local, or an s3:// or hdfs:// URL
    #[arg(long, env = "TIDEMILL_DATA", value_name = "DIR", default_value = "tidemill-data")]
    pub data: PathBuf,
    /// What cuts the batches
    #[arg(long, env = "TIDEMILL_CLOCK", default_value = "wall")]
    pub clock: ClockKind,
    /// A script to apply at every start
    #[arg(long, env = "TIDEMILL_FILE", value_name = "SCRIPT")]
    pub file: Option<PathBuf>,
    /// The most rows that a one-off SELECT gives
    #[arg(long, env = "TIDEMILL_MAX_SELECT_ROWS", value_name = "N", default_value = "10000000")]
    pub max_select_rows: usize,
    /// How long a one-off SELECT may run
    #[arg(long, env = "TIDEMILL_SELECT_TIMEOUT", value_name = "TIME", default_value = "10m", value_parser = duration)]
    pub select_timeout: Duration,
    #[command(flatten)]
    pub engine: EngineFlags,
    #[command(flatten)]
    cluster: ClusterFlags,
}

#[derive(Args, Clone)]
pub struct EngineFlags {
    /// The time between batches, from 10ms up
    #[arg(long, env = "TIDEMILL_BATCH_INTERVAL", value_name = "TIME", default_value = "1s", value_parser = interval)]
    batch_interval: i64,
    /// A folder, or an s3:// or hdfs:// URL, that SQL may read and write; may be repeated [default: the working directory]
    #[arg(long, env = "TIDEMILL_ALLOW_PATH", value_name = "DIR", value_delimiter = ',')]
    allow_path: Vec<PathBuf>,
    /// A name, *.domain, address or network that connectors may connect to, with or without :port; may be repeated [default: any]
    #[arg(long, env = "TIDEMILL_ALLOW_HOST", value_name = "HOST", value_delimiter = ',')]
    allow_host: Vec<HostRule>,
    /// An address beyond loopback that a flume stream may listen on, with or without :port; may be repeated
    #[arg(long, env = "TIDEMILL_ALLOW_LISTEN", value_name = "ADDR", value_delimiter = ',')]
    allow_listen: Vec<HostRule>,
    /// A variable, or PREFIX*, that options may name with env('...'); may be repeated
    #[arg(long, env = "TIDEMILL_ALLOW_ENV", value_name = "NAME", value_delimiter = ',')]
    allow_env: Vec<String>,
    /// A file or folder that options may name with file('...'), and SQL cannot read; may be repeated
    #[arg(long, env = "TIDEMILL_ALLOW_SECRET", value_name = "PATH", value_delimiter = ',')]
    allow_secret: Vec<PathBuf>,
    /// Such as 8GB [default: 70% of the machine's or container's memory]
    #[arg(long, env = "TIDEMILL_MEMORY_LIMIT", value_name = "SIZE", value_parser = memory)]
    memory_limit: Option<u64>,
    /// The space in TMPDIR for state that is read from a data folder in S3 or HDFS [default: 10GB]
    #[arg(long, env = "TIDEMILL_DISK_CACHE", value_name = "SIZE", value_parser = parse_size)]
    disk_cache: Option<u64>,
    /// The time between checkpoints
    #[arg(long, env = "TIDEMILL_CHECKPOINT_INTERVAL", value_name = "TIME", default_value = "10s", value_parser = duration)]
    checkpoint_interval: Duration,
    /// How many cores to use [default: all]
    #[arg(long, env = "TIDEMILL_PARALLELISM", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    parallelism: Option<u16>,
    /// Evaluate new queries from scratch in every batch
    #[arg(long, env = "TIDEMILL_NO_INCREMENTAL", value_parser = BoolishValueParser::new())]
    no_incremental: bool,
}

fn interval(text: &str) -> Result<i64> {
    let ms = parse_duration(text)?;
    if ms < 10 {
        return Err(Kind::Request.error("it must be at least 10ms"));
    }
    Ok(ms)
}

pub fn duration(text: &str) -> Result<Duration> {
    Ok(Duration::from_millis(interval(text)? as u64))
}

pub fn memory(text: &str) -> Result<u64> {
    let bytes = parse_size(text)?;
    if bytes < 1 << 20 {
        return Err(Kind::Request.error("it must be at least 1MB"));
    }
    Ok(bytes)
}

impl EngineFlags {
    pub fn config(self, data: PathBuf, clock: Clock) -> Config {
        let defaults = Config::new(data, clock);
        Config {
            batch_interval: self.batch_interval,
            allow_paths: self.allow_path,
            allow_hosts: AllowedHosts(self.allow_host),
            allow_listen: AllowedHosts(self.allow_listen),
            allow_env: self.allow_env,
            allow_secrets: self.allow_secret,
            memory_limit: self.memory_limit.unwrap_or(defaults.memory_limit),
            disk_cache_bytes: self.disk_cache.unwrap_or(defaults.disk_cache_bytes),
            checkpoint_interval: self.checkpoint_interval,
            parallelism: self.parallelism.map_or(defaults.parallelism, usize::from),
            incremental: !self.no_incremental,
            ..defaults
        }
    }
}

impl Serve {
    pub fn config(&self) -> Result<Config> {
        let clock = match self.clock {
            ClockKind::Wall => Clock::system(),
            ClockKind::Manual => Clock::Manual,
        };
        let private_files = self.listen.tls_key.iter().cloned().collect();
        let config = self.engine.clone().config(self.data.clone(), clock);
        let config =
            Config { select_rows: self.max_select_rows, select_time: self.select_timeout, private_files, ..config };
        self.cluster.configure(config, &self.listen)
    }
}

#[derive(Args)]
pub struct ClusterFlags {
    /// Let executors join, at this address
    #[arg(long, env = "TIDEMILL_CLUSTER_LISTEN", value_name = "ADDR")]
    cluster_listen: Option<String>,
    /// Where queries run: auto, local or cluster
    #[arg(long, env = "TIDEMILL_PLACEMENT", value_name = "PLACE", default_value = "auto", value_parser = placement)]
    placement: Placement,
    /// Wait until no other server leads the data folder, and then take it over
    #[arg(long, env = "TIDEMILL_STANDBY", value_parser = BoolishValueParser::new())]
    standby: bool,
}

#[derive(Args)]
pub struct ExecutorFlags {
    /// The server's --cluster-listen, and that of any standby; may be repeated
    #[arg(long, env = "TIDEMILL_SCHEDULER", value_name = "ADDR", value_delimiter = ',', required = true)]
    scheduler: Vec<String>,
    /// The address at which the server and the other executors reach this one
    #[arg(long, env = "TIDEMILL_EXECUTOR_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:0")]
    executor_listen: String,
    /// The server's token
    #[arg(long, env = "TIDEMILL_TOKEN", hide_env_values = true, value_parser = NonEmptyStringValueParser::new())]
    token: Option<String>,
    /// Such as 8GB [default: 70% of the machine's or container's memory]
    #[arg(long, env = "TIDEMILL_MEMORY_LIMIT", value_name = "SIZE", value_parser = memory)]
    pub memory_limit: Option<u64>,
    /// How many cores to use [default: all]
    #[arg(long, env = "TIDEMILL_PARALLELISM", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    parallelism: Option<u16>,
}

fn placement(text: &str) -> Result<Placement> {
    let named = Placement::NAMES.into_iter().find(|(name, _)| *name == text);
    named.map(|(_, placement)| placement).ok_or_else(|| Kind::Request.error("it must be auto, local or cluster"))
}

impl ClusterFlags {
    fn configure(&self, config: Config, listen: &Listen) -> Result<Config> {
        let cluster =
            self.cluster_listen.clone().map(|address| ClusterPort { listen: address, token: listen.token.clone() });
        if self.placement == Placement::Cluster && cluster.is_none() {
            return Err(Kind::Request.error("--placement cluster needs --cluster-listen"));
        }
        Ok(Config { cluster, placement: self.placement, is_standby: self.standby, ..config })
    }
}

impl ExecutorFlags {
    /// Works as an executor until `stop` is cancelled. `tell` gets a message for the user at each change of leader.
    pub fn run(self, program: Program, tell: impl Fn(String), stop: &CancellationToken) -> Result<()> {
        let Self { scheduler, executor_listen, token, memory_limit, parallelism } = self;
        let cores =
            parallelism.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from);
        let joining = Joining { schedulers: scheduler, listen: executor_listen, token, cores };
        work_as_executor(&joining, memory_limit, &Arc::new(program), &tell, stop)
    }
}
