//! A table as it is sent to the executors of a cluster.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Delta, Rows};

/// A whole copy of a table, and its changes since, each with its time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TableContents {
    pub copy: Rows,
    pub copied_at: i64,
    pub steps: Vec<(i64, Arc<Delta>)>,
}

impl TableContents {
    pub fn lists(&mut self) -> Vec<&mut Rows> {
        let steps = self.steps.iter_mut().map(|(_, step)| Arc::make_mut(step));
        let sides = steps.flat_map(|step| [&mut step.deleted, &mut step.expired, &mut step.inserted]);
        std::iter::once(&mut self.copy).chain(sides).collect()
    }
}
