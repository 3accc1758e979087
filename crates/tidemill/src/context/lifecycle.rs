//! The phases that a context goes through, which all its clones share.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};
use tempfile::TempDir;
use tidemill_engine::{CancellationToken, Engine};
use tidemill_server::RunningServer;

use crate::error::EngineResult;

/// What a started context holds. The fields drop in this order, so the temporary folder outlives the engine.
pub(super) struct Running {
    pub server: Option<(RunningServer, String)>,
    pub engine: Arc<Engine>,
    pub _temporary: Option<TempDir>,
}

#[derive(Default)]
pub(super) enum Phase {
    #[default]
    New,
    Running(Running),
    /// It works as an executor until the token is cancelled.
    Executor(CancellationToken),
    Stopping,
    Ended(EngineResult<()>),
}

#[derive(Default)]
pub(super) struct Lifecycle {
    pub phase: Mutex<Phase>,
    pub changed: Condvar,
}
