//! What a query's task shares with statements: its loaded state, its index, and a way to end its batch.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tidemill_common::Result;
use tokio_util::sync::CancellationToken;

use super::context::QueryContext;
use super::loaded::LoadedQuery;
use crate::id::Id;
use crate::index::LookupIndex;
use crate::memory::MemoryShare;

pub(crate) struct QueryHandle {
    pub id: Id,
    /// Cancelled when the query is dropped or the engine halts.
    pub ended: CancellationToken,
    pub index: Arc<LookupIndex>,
    /// What its state and its index hold.
    pub(super) memory: Arc<MemoryShare>,
    /// Locked for the length of a batch, and by a statement that works on the state. `None` until it is loaded.
    pub loaded: Mutex<Option<LoadedQuery>>,
    /// Cancels the work of the state that was loaded last.
    attempt: Mutex<CancellationToken>,
    is_restarted: AtomicBool,
}

impl QueryHandle {
    pub fn new(context: &QueryContext, id: Id) -> Self {
        let ended = context.coordinator.halted.child_token();
        let memory = context.environment.memory.continuous_share();
        let index = LookupIndex::new(id, Arc::clone(&context.coordinator), memory.clone(), &context.environment.state);
        Self {
            id,
            index: context.indexes.add(index),
            memory,
            loaded: Mutex::new(None),
            attempt: Mutex::new(ended.child_token()),
            is_restarted: AtomicBool::new(false),
            ended,
        }
    }

    /// Loads the query's latest snapshot, as a new attempt.
    pub fn load(&self, context: &Arc<QueryContext>) -> Result<LoadedQuery> {
        let attempt = self.ended.child_token();
        *self.attempt.lock() = attempt.clone();
        LoadedQuery::load(context, self.id, &self.index, &self.memory, attempt)
    }

    /// Ends the batch in progress. It has no effect, and runs again if the query goes on.
    pub fn interrupt(&self) {
        self.attempt.lock().cancel();
    }

    /// Says that a statement has resumed or changed the query, so that it need not wait for its next retry.
    pub fn note_restart(&self) {
        self.is_restarted.store(true, Ordering::Relaxed);
    }

    pub(super) fn take_restart(&self) -> bool {
        self.is_restarted.swap(false, Ordering::Relaxed)
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.attempt.lock().is_cancelled()
    }
}
