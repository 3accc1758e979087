//! The tasks that one request keeps between two batches. A request holds a task only while it has that object's lock,
//! so no two requests hold the same one.

use std::collections::BTreeSet;

use tidemill_common::BatchTime;

use super::shared::Coordinator;
use super::state::CoordinatorState;
use crate::id::Id;

/// Dropping it lets every held task go on.
pub(crate) struct TaskHolds<'a> {
    coordinator: &'a Coordinator,
    tasks: BTreeSet<Id>,
    pauses_retention: bool,
}

impl<'a> TaskHolds<'a> {
    pub fn new(coordinator: &'a Coordinator) -> Self {
        Self { coordinator, tasks: BTreeSet::new(), pauses_retention: false }
    }

    pub fn tasks(&self) -> &BTreeSet<Id> {
        &self.tasks
    }

    pub fn is_empty(&self) -> bool {
        self.tasks.is_empty() && !self.pauses_retention
    }

    /// Keeps a query from starting a batch.
    pub fn hold_query(&mut self, state: &mut CoordinatorState, id: Id) {
        self.tasks.insert(id);
        state.held.insert(id);
        state.waiters.wake_all();
    }

    /// Keeps a sink from writing the results after `time`.
    pub fn hold_sink(&mut self, state: &mut CoordinatorState, id: Id, time: BatchTime) {
        self.tasks.insert(id);
        if let Some(control) = state.control_mut(id) {
            control.sink.held_after = Some(time);
        }
        state.waiters.wake_all();
    }

    /// Keeps every remembered batch, so that what the request finds is still there when it commits.
    pub fn pause_retention(&mut self) {
        if !self.pauses_retention {
            self.pauses_retention = true;
            self.coordinator.lock().retention_pauses += 1;
        }
    }

    pub fn release(&mut self) {
        if self.is_empty() {
            return;
        }
        let mut state = self.coordinator.lock();
        if std::mem::take(&mut self.pauses_retention) {
            state.retention_pauses -= 1;
        }
        for id in std::mem::take(&mut self.tasks) {
            state.held.remove(&id);
            if let Some(control) = state.control_mut(id) {
                control.sink.held_after = None;
            }
            state.wake_task(id);
        }
    }
}

impl Drop for TaskHolds<'_> {
    fn drop(&mut self) {
        self.release();
    }
}
