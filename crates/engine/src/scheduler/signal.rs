//! Wakes a thread that runs on a timer, ahead of its time.

use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// A signal that is raised before the wait is not lost.
#[derive(Default)]
pub(crate) struct Signal {
    is_raised: Mutex<bool>,
    condvar: Condvar,
}

impl Signal {
    pub fn raise(&self) {
        *self.is_raised.lock() = true;
        self.condvar.notify_one();
    }

    pub fn wait(&self, timeout: Duration) {
        let mut is_raised = self.is_raised.lock();
        self.condvar.wait_while_for(&mut is_raised, |is_raised| !*is_raised, timeout);
        *is_raised = false;
    }
}
