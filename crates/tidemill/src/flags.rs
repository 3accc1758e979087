//! The command line. Each flag is also a `TIDEMILL_*` variable.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use clap::{Args, Parser, Subcommand, ValueEnum};
use tidemill_connectors::read::parse_instant;
use tidemill_engine::{Clock, Config};
use tidemill_plan::units::{parse_duration, parse_size};
use tidemill_plan::{Kind, Result};

/// Streaming SQL in one binary.
#[derive(Parser)]
#[command(name = "tidemill", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the server
    Serve(Serve),
    /// Run a script over what its sources hold now, then exit
    Run(Run),
    /// Generate clicks, rank them in a window, and write the results as Parquet
    Demo(Listen),
}

#[derive(Args)]
pub struct Listen {
    /// The address of the HTTP API
    #[arg(long, env = "TIDEMILL_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:7070")]
    pub listen: String,
    /// Require this bearer token
    #[arg(long, env = "TIDEMILL_TOKEN", hide_env_values = true, value_parser = NonEmptyStringValueParser::new())]
    pub token: Option<String>,
    /// Listen beyond this machine with no token
    #[arg(long, env = "TIDEMILL_NO_AUTH", conflicts_with = "token", value_parser = BoolishValueParser::new())]
    pub no_auth: bool,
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
    /// The data folder
    #[arg(long, env = "TIDEMILL_DATA", value_name = "DIR", default_value = "tidemill-data")]
    pub data: PathBuf,
    /// What cuts the batches
    #[arg(long, env = "TIDEMILL_CLOCK", default_value = "wall")]
    pub clock: ClockKind,
    /// A script to apply at every start
    #[arg(long, env = "TIDEMILL_FILE", value_name = "SCRIPT")]
    pub file: Option<PathBuf>,
    #[command(flatten)]
    pub engine: EngineFlags,
}

#[derive(Args)]
pub struct Run {
    pub script: PathBuf,
    /// Keep state here, and go on from it next time [default: a temporary folder]
    #[arg(long, env = "TIDEMILL_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// Say that no more input will follow this run, which closes every event-time window
    #[arg(long = "final", env = "TIDEMILL_FINAL", value_parser = BoolishValueParser::new())]
    pub is_final: bool,
    /// Where the clock starts, such as 2026-01-01T00:00:00Z [default: now]
    #[arg(long, env = "TIDEMILL_START", value_name = "TIME", value_parser = parse_instant)]
    pub start: Option<i64>,
    #[command(flatten)]
    pub engine: EngineFlags,
}

#[derive(Args)]
pub struct EngineFlags {
    /// The time between batches, from 10ms up
    #[arg(long, env = "TIDEMILL_BATCH_INTERVAL", value_name = "TIME", default_value = "1s", value_parser = interval)]
    batch_interval: i64,
    /// A folder that SQL may read and write; may be repeated [default: the working directory]
    #[arg(long, env = "TIDEMILL_ALLOW_PATH", value_name = "DIR", value_delimiter = ',')]
    allow_path: Vec<PathBuf>,
    /// Such as 8GB [default: 70% of the machine's or container's memory]
    #[arg(long, env = "TIDEMILL_MEMORY_LIMIT", value_name = "SIZE", value_parser = memory)]
    memory_limit: Option<u64>,
    /// The time between checkpoints
    #[arg(long, env = "TIDEMILL_CHECKPOINT_INTERVAL", value_name = "TIME", default_value = "10s", value_parser = interval)]
    checkpoint_interval: i64,
    /// How many cores to use [default: all]
    #[arg(long, env = "TIDEMILL_PARALLELISM", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    parallelism: Option<u16>,
    /// Evaluate new queries from scratch in every batch
    #[arg(long, env = "TIDEMILL_NO_INCREMENTAL", value_parser = BoolishValueParser::new())]
    no_incremental: bool,
}

fn interval(text: &str) -> Result<i64> {
    Some(parse_duration(text)?).filter(|ms| *ms >= 10).ok_or_else(|| Kind::Request.error("it must be at least 10ms"))
}

fn memory(text: &str) -> Result<u64> {
    Some(parse_size(text)?)
        .filter(|bytes| *bytes >= 1 << 20)
        .ok_or_else(|| Kind::Request.error("it must be at least 1MB"))
}

impl EngineFlags {
    pub fn config(self, data: PathBuf, clock: Clock) -> Result<Config> {
        if data.to_string_lossy().contains("://") {
            return Err(Kind::Unsupported
                .error(format!("--data {} is not a local folder, and only those are supported", data.display())));
        }
        let defaults = Config::new(data, clock);
        Ok(Config {
            batch_interval: self.batch_interval,
            allow_paths: self.allow_path,
            memory_limit: self.memory_limit.unwrap_or(defaults.memory_limit),
            checkpoint_interval: Duration::from_millis(self.checkpoint_interval as u64),
            parallelism: self.parallelism.map_or(defaults.parallelism, usize::from),
            incremental: !self.no_incremental,
            ..defaults
        })
    }
}
