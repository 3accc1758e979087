//! A table as it is sent to the executors of a cluster.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::BatchTime;

use crate::{Delta, Rows};

/// A whole copy of a table, and its changes since, each with its time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TableContents {
    pub copy: Rows,
    pub copied_at: BatchTime,
    pub steps: Vec<(BatchTime, Arc<Delta>)>,
}

impl TableContents {
    pub fn lists(&mut self) -> Vec<&mut Rows> {
        let steps = self.steps.iter_mut().map(|(_, step)| Arc::make_mut(step));
        let sides = steps.flat_map(|step| [&mut step.deleted, &mut step.expired, &mut step.inserted]);
        std::iter::once(&mut self.copy).chain(sides).collect()
    }
}
