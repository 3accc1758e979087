//! The coordinator's lock, and waiting on what it guards. A wait is a future, so it holds neither the lock nor a
//! thread. Callers that have a thread of their own can block on it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tidemill_common::{BatchTime, Result};
use tidemill_formats::write::printable;
use tokio_util::sync::CancellationToken;

use super::control::Health;
use super::state::CoordinatorState;
use super::waiters::{Readiness, Topic, WaiterKey, ready_if};
use crate::catalog::Catalog;
use crate::errors::shutting_down;
use crate::events::EngineEvent;
use crate::id::Id;
use crate::metadata::Metadata;
use crate::program::Program;
use crate::scheduler::{block_on, blocking};

/// How long a read waits for a restart's replay before it answers with what there is.
pub(super) const REPLAY_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct Coordinator {
    state: Mutex<CoordinatorState>,
    program: Arc<Program>,
    /// The last batch that may have been published before this start.
    pub recovered: BatchTime,
    /// Ends every task and every wait, wherever it is.
    pub halted: CancellationToken,
}

/// A waiter's place among the waiters, which it gives up when its future is dropped.
struct Registration<'a> {
    coordinator: &'a Coordinator,
    key: Option<WaiterKey>,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.coordinator.lock().waiters.remove(key);
        }
    }
}

impl Coordinator {
    pub fn new(metadata: Metadata, catalog: Arc<Catalog>, program: Arc<Program>) -> Self {
        let recovered = metadata.time();
        let state = Mutex::new(CoordinatorState::new(metadata, catalog));
        Self { state, program, recovered, halted: CancellationToken::new() }
    }

    pub fn lock(&self) -> MutexGuard<'_, CoordinatorState> {
        self.state.lock()
    }

    pub fn catalog(&self) -> Arc<Catalog> {
        Arc::clone(&self.lock().catalog)
    }

    /// The time of the latest batch.
    pub fn time(&self) -> BatchTime {
        self.lock().metadata.time()
    }

    /// Waits until `check` is ready. It fails if the engine halts first.
    pub async fn wait<T>(&self, mut check: impl FnMut(&CoordinatorState) -> Readiness<T>) -> Result<T> {
        let mut registration = Registration { coordinator: self, key: None };
        poll_fn(|context| {
            let mut state = self.lock();
            if let Some(key) = registration.key.take() {
                state.waiters.remove(key);
            }
            match check(&state) {
                Ok(value) => Poll::Ready(Ok(value)),
                Err(_) if self.halted.is_cancelled() => Poll::Ready(Err(shutting_down())),
                Err(topic) => {
                    registration.key = Some(state.waiters.add(topic, context.waker()));
                    Poll::Pending
                }
            }
        })
        .await
    }

    /// The same on the caller's thread. `None` means that `timeout` passed first.
    pub fn block_for<T>(
        &self,
        timeout: Duration,
        check: impl FnMut(&CoordinatorState) -> Readiness<T>,
    ) -> Result<Option<T>> {
        blocking(|| block_on(Some(timeout), self.wait(check))).transpose()
    }

    pub fn block_until(&self, check: impl FnMut(&CoordinatorState) -> Readiness) -> Result<()> {
        blocking(|| block_on(None, self.wait(check))).unwrap_or(Ok(()))
    }

    /// Waits a while for a query to be back where it was before this start.
    pub async fn await_replay(&self, id: Id) {
        // A read that has waited in vain answers with what there is.
        tokio::time::timeout(REPLAY_TIMEOUT, self.wait(|state| self.replayed(state, id))).await.ok();
    }

    pub fn block_for_replay(&self, id: Id) -> Result<()> {
        self.block_for(REPLAY_TIMEOUT, |state| self.replayed(state, id))?;
        Ok(())
    }

    /// Has the sinks finish their open files, and waits for those that can.
    pub fn flush_sinks(&self, sinks: &[Id]) -> Result<()> {
        let mut state = self.lock();
        for id in sinks {
            state.request_flush(*id);
        }
        drop(state);
        self.block_until(|state| state.progress().flushed(sinks))
    }

    pub fn set_health(&self, id: Id, health: Health) {
        self.set_health_in(&mut self.lock(), id, health);
    }

    /// The same for a caller that holds the lock. A new error, or the end of one, is logged.
    pub fn set_health_in(&self, state: &mut CoordinatorState, id: Id, health: Health) {
        let error = health.error().cloned();
        let Some(before) = state.replace_health(id, health) else { return };
        let message = error.as_ref().map(ToString::to_string);
        if message == before.error().map(ToString::to_string) {
            return;
        }
        let Some(object) = state.catalog.owner(id) else { return };
        let kind = object.kind();
        let name = object.name();
        self.program.tell(|| Some(EngineEvent::Health { kind, name: name.to_owned(), error }));
        match message {
            Some(message) => tracing::warn!(%kind, name, "{object}: {}", printable(&message)),
            None => tracing::info!(%kind, name, "{object} goes on"),
        }
    }

    /// Makes the engine refuse input from now on.
    pub fn begin_stopping(&self) {
        let mut state = self.lock();
        state.is_stopping = true;
        state.wake_all();
    }

    pub fn halt(&self) {
        self.halted.cancel();
        self.begin_stopping();
    }

    fn replayed(&self, state: &CoordinatorState, id: Id) -> Readiness {
        ready_if(state.progress().is_current(id, self.recovered), Topic::Task(id))
    }
}
