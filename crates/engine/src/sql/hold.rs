//! Keeps a query or table between two batches for the rest of a request.

use std::sync::Arc;
use std::time::Duration;

use tidemill_common::{Error, Kind, Result};

use super::Request;
use crate::Id;
use crate::ledger::Change;
use crate::workers::Runner;

const CATCH_UP: Duration = Duration::from_secs(10);
const BATCH_PATIENCE: Duration = Duration::from_secs(60);

impl Request<'_> {
    /// `None` if this request has created it.
    pub(super) fn runner(&self, id: Id) -> Option<Arc<Runner>> {
        self.shared.core.lock().live.get(&id)?.runner.clone()
    }

    fn busy(&self, id: Id) -> Error {
        let owner = self.shared.catalog().owner(id).map(ToString::to_string).unwrap_or_default();
        Kind::Unavailable.error(format!("{owner} is still busy with a batch")).hint("try again, or drop the query")
    }

    /// Waits a while for it to finish the batch at `time`, if it can.
    pub(super) fn catch_up(&self, id: Id, time: i64) -> Result<()> {
        self.shared.wait_for(Some(CATCH_UP), |core| core.has_finished_or_is_held(id, time).then_some(())).map(drop)
    }

    /// Returns the last batch that it has finished, unless this request has created it.
    pub(super) fn hold(&self, id: Id) -> Result<Option<i64>> {
        self.stop_at_boundary(id, |_| {})
    }

    fn stop_at_boundary(&self, id: Id, hurry: impl FnOnce(&Runner)) -> Result<Option<i64>> {
        let Some(runner) = self.runner(id) else { return Ok(None) };
        // Until its replay is over, results that it published before a restart are still to be made again.
        self.shared.await_replay(id)?;
        if !self.shared.update(|core| core.has_replayed(id, self.shared.recovered)) {
            return Err(self.busy(id));
        }
        self.shared.update(|core| core.held.insert(id));
        hurry(&runner);
        let _between_batches = runner.working.try_lock_for(BATCH_PATIENCE).ok_or_else(|| self.busy(id))?;
        Ok(Some(self.shared.core.lock().progress(id)))
    }

    /// Leaves a table as its writer's last finished batch left it, and lets it go on by itself.
    pub(super) fn detach_writer(&mut self, table: Id) -> Result<()> {
        if let Some(time) = self.stop_at_boundary(table, Runner::interrupt)? {
            self.changes.push(Change::SetState { id: table, time, snapshot: Arc::default(), resets: true });
            self.replaced.insert(table);
        }
        self.changes.push(Change::Resume { id: table, skip: None });
        self.restarted.insert(table);
        Ok(())
    }
}
