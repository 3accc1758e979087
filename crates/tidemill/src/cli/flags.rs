//! The command line. Each flag is also a `TIDEMILL_*` variable.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand};
use tidemill_formats::read::parse_instant;
use tidemill_server::flags::{EngineFlags, ExecutorFlags, Listen, Serve};

use crate::client::{SendFlags, ServerFlags, SqlFlags};
use crate::log::LogFormat;

/// Streaming SQL in one binary.
#[derive(Parser)]
#[command(name = "tidemill", version)]
pub struct Cli {
    #[command(subcommand)]
    pub command: CliCommand,
    /// How the log is written; TIDEMILL_LOG sets its level
    #[arg(long, env = "TIDEMILL_LOG_FORMAT", global = true, value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
}

#[derive(Subcommand)]
pub enum CliCommand {
    /// Run the server
    #[group(skip)]
    Serve(Box<Serve>),
    /// Work for a server that has --cluster-listen
    Executor(ExecutorFlags),
    /// Run a script over what its sources hold now, then exit
    Run(RunFlags),
    /// Generate clicks, rank them in a window, and write the results as Parquet
    Demo(Listen),
    /// Run statements on a server, in a shell or from a script
    Sql(SqlFlags),
    /// Send files or a pipe to a stream
    Send(SendFlags),
    /// Exit with 0 if a server is ready
    Ready(ServerFlags),
    /// Print the completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct RunFlags {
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
