//! The crate's API in a build without Ballista. Both ways into a cluster name the missing feature.
//! No port or scheduler can exist, so the engine needs no conditional code.

use bytes::Bytes;
use tidemill_common::{Error, Result};
use tokio_util::sync::CancellationToken;

use crate::{ClusterJob, ExecutorStatus, Hire, Joining, Notice};

pub enum AbsentPort {}

impl AbsentPort {
    pub fn bind(_address: &str, _token: Option<&str>) -> Result<Self> {
        Err(Error::missing_feature("--cluster-listen", "cluster"))
    }
}

pub enum AbsentScheduler {}

impl AbsentScheduler {
    pub fn start(port: AbsentPort, _terms: Vec<u8>, _notice: Notice) -> Result<Self> {
        match port {}
    }

    pub fn address(&self) -> &str {
        match *self {}
    }

    pub fn executors(&self) -> Vec<ExecutorStatus> {
        match *self {}
    }

    pub fn run(&self, _job: &ClusterJob, _cancel: &CancellationToken) -> Result<Option<Vec<Bytes>>> {
        match *self {}
    }
}

pub fn serve_as_executor(
    _joining: &Joining,
    _hire: &Hire<'_>,
    _stack_bytes: usize,
    _tell: &dyn Fn(String),
    _stop: &CancellationToken,
) -> Result<()> {
    Err(Error::missing_feature("an executor", "cluster"))
}
