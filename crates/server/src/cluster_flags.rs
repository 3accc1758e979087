//! The settings of a cluster's leader and of an executor, as the command line and a Rust program both give them.

use std::sync::Arc;

use clap::Args;
use clap::builder::{BoolishValueParser, NonEmptyStringValueParser};
use tidemill_common::{Kind, Result};
use tidemill_engine::{CancellationToken, ClusterPort, Config, Joining, Placement, Program, work_as_executor};

use crate::flags::{Listen, memory};

#[derive(Args)]
pub struct Cluster {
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
pub struct Executor {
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
    memory_limit: Option<u64>,
    /// How many cores to use [default: all]
    #[arg(long, env = "TIDEMILL_PARALLELISM", value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    parallelism: Option<u16>,
}

fn placement(text: &str) -> Result<Placement> {
    let named = Placement::NAMES.into_iter().find(|(name, _)| *name == text);
    named.map(|(_, placement)| placement).ok_or_else(|| Kind::Request.error("it must be auto, local or cluster"))
}

impl Cluster {
    pub(crate) fn configure(&self, config: Config, listen: &Listen) -> Result<Config> {
        let cluster =
            self.cluster_listen.clone().map(|address| ClusterPort { listen: address, token: listen.token.clone() });
        if self.placement == Placement::Cluster && cluster.is_none() {
            return Err(Kind::Request.error("--placement cluster needs --cluster-listen"));
        }
        Ok(Config { cluster, placement: self.placement, is_standby: self.standby, ..config })
    }
}

impl Executor {
    /// Works until `stop`, and tells of each change of leader.
    pub fn run(self, program: Program, tell: impl Fn(String), stop: &CancellationToken) -> Result<()> {
        let Self { scheduler, executor_listen, token, memory_limit, parallelism } = self;
        let cores =
            parallelism.map_or_else(|| std::thread::available_parallelism().map_or(1, usize::from), usize::from);
        let joining = Joining { schedulers: scheduler, listen: executor_listen, token, cores };
        work_as_executor(&joining, memory_limit, &Arc::new(program), &tell, stop)
    }
}
