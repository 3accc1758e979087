//! A table as it is sent to the executors of a cluster.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;
use tidemill_state::SavedStore;

use crate::relation::StoredRelation;
use crate::{Delta, Rows};

/// A snapshot of a table, and its changes since, each with its time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TableContents {
    pub copy: Rows,
    /// Set in place of `copy`, if the snapshot is on the keyed store.
    pub stored: Option<StoredRelation>,
    pub copied_at: BatchTime,
    pub steps: Vec<(BatchTime, Arc<Delta>)>,
}

impl TableContents {
    /// Its store if it has one, and its lists of chunks.
    pub fn parts(&mut self) -> (&mut [SavedStore], Vec<&mut Rows>) {
        let steps = self.steps.iter_mut().map(|(_, step)| Arc::make_mut(step));
        let sides = steps.flat_map(|step| [&mut step.deleted, &mut step.expired, &mut step.inserted]);
        let stores = self.stored.as_mut().map(|stored| std::slice::from_mut(&mut stored.store)).unwrap_or_default();
        (stores, std::iter::once(&mut self.copy).chain(sides).collect())
    }
}
