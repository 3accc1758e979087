//! How a relation changed.

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_storage::Chunk;

use crate::Rows;
use crate::cancel::cancel;

/// One step of a changelog: the retractions and the insertions of a batch.
///
/// Every deleted or expired row was there before, and every inserted one is there now. A row may be both.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Delta {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deleted: Rows,
    /// Removed by a table's `ttl`. Only a table and `CHANGES` of one have these.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expired: Rows,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inserted: Rows,
}

impl Delta {
    pub fn new(deleted: Rows, inserted: Rows) -> Self {
        Self { deleted, expired: Vec::new(), inserted }
    }

    pub fn inserting(rows: Rows) -> Self {
        Self::new(Vec::new(), rows)
    }

    pub fn sides(&self) -> [&Rows; 3] {
        [&self.deleted, &self.expired, &self.inserted]
    }

    pub fn rows(&self) -> usize {
        self.sides().into_iter().map(|side| Chunk::total_rows(side)).sum()
    }

    pub fn bytes(&self) -> usize {
        self.sides().into_iter().map(|side| Chunk::total_bytes(side)).sum()
    }

    /// Adds what happened next. The sum is a delta again only once it is cancelled.
    pub fn extend(&mut self, later: Self) {
        self.deleted.extend(later.deleted);
        self.expired.extend(later.expired);
        self.inserted.extend(later.inserted);
    }

    /// The rows of all sides, in turn.
    pub(crate) fn concat(mut self) -> Rows {
        self.deleted.extend(self.expired.into_iter().chain(self.inserted));
        self.deleted
    }

    /// Runs something row-wise on each side of `inputs` that has rows. It is told whether those are inserted.
    pub(crate) fn side_by_side(inputs: &[Self], mut run: impl FnMut(Vec<Rows>, bool) -> Result<Rows>) -> Result<Self> {
        let mut side = |side: usize| {
            let inputs: Vec<Rows> = inputs.iter().map(|delta| delta.sides()[side].clone()).collect();
            if inputs.iter().all(Vec::is_empty) { Ok(Vec::new()) } else { run(inputs, side == 2) }
        };
        Ok(Self { deleted: side(0)?, expired: side(1)?, inserted: side(2)? })
    }

    pub fn try_map(self, mut change: impl FnMut(Rows) -> Result<Rows>) -> Result<Self> {
        Ok(Self { deleted: change(self.deleted)?, expired: change(self.expired)?, inserted: change(self.inserted)? })
    }

    /// Without the rows that are both removed and inserted, as often as they are both.
    pub fn cancel(self, schema: &SchemaRef) -> Result<Self> {
        let (deleted, inserted) = cancel(self.deleted, self.inserted, schema)?;
        let (expired, inserted) = cancel(self.expired, inserted, schema)?;
        Ok(Self { deleted, expired, inserted })
    }

    /// What `rows` become.
    pub fn apply(mut self, mut rows: Rows, schema: &SchemaRef) -> Result<Rows> {
        rows.append(&mut self.inserted);
        Ok(cancel([self.deleted, self.expired].concat(), rows, schema)?.1)
    }
}

impl FromIterator<Self> for Delta {
    fn from_iter<T: IntoIterator<Item = Self>>(parts: T) -> Self {
        let mut sum = Self::default();
        parts.into_iter().for_each(|part| sum.extend(part));
        sum
    }
}
