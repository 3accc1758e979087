//! A relation's rows as of one batch, as a snapshot plus the changes since. Taking a version from a changelog copies
//! only references, so it can be done under the coordinator's lock. The work comes when its rows are read.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Delta, Rows, StoredRelation};
use tidemill_storage::Chunk;

/// Changes with their times, oldest first.
pub(crate) type TimedChanges = Vec<(BatchTime, Arc<Delta>)>;

/// Rows take about this many times as much in Arrow's columns as in a run.
const ARROW_EXPANSION: usize = 2;

/// All the rows of a relation after one batch.
pub(crate) enum RelationSnapshot {
    /// For a relation that is small beside the memory limit, where a copy is the cheapest.
    Copy(Rows),
    Stored(Arc<StoredRelation>),
}

/// About what the rows of a stored snapshot take when they are loaded.
pub(super) fn loaded_bytes(stored: &StoredRelation) -> usize {
    ARROW_EXPANSION * stored.stored_bytes()
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RelationVersion {
    #[serde(rename = "copy")]
    pub snapshot: Rows,
    /// Set in place of `snapshot`, if that is on the keyed store.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stored: Option<Arc<StoredRelation>>,
    #[serde(rename = "copied_at")]
    pub snapshot_time: BatchTime,
    #[serde(rename = "steps")]
    pub changes: TimedChanges,
    /// How many rows it has.
    pub count: usize,
    /// How many entries its changelog has had, up to the one that it is from.
    pub number: u64,
}

/// How a relation changed between two batches.
pub(crate) enum VersionDifference {
    Changes(TimedChanges),
    /// The changes were not recorded, so all of the first version is retracted and all of the second inserted.
    Between(RelationVersion, RelationVersion),
}

fn sum(changes: &TimedChanges) -> Delta {
    let mut sum = Delta::default();
    for (_, change) in changes {
        sum.extend(change.as_ref().clone());
    }
    sum
}

impl RelationVersion {
    /// The chunks may have to read files, and be more than fit in memory.
    pub fn rows(&self) -> Result<Rows> {
        self.first_rows(usize::MAX)
    }

    /// At least the first `count` of `rows`.
    pub fn first_rows(&self, count: usize) -> Result<Rows> {
        if let Some(stored) = &self.stored {
            return stored.rows(&self.changes, count);
        }
        let sum = sum(&self.changes);
        match sum.deleted.first().or(sum.expired.first()) {
            Some(retracted) => {
                let schema = retracted.load()?.schema();
                sum.apply(self.snapshot.clone(), &schema)
            }
            None => Ok([self.snapshot.clone(), sum.inserted].concat()),
        }
    }

    /// Every row that it has had as an insertion, and those that have left as retractions.
    pub fn unconsolidated(&self) -> Result<Delta> {
        if self.stored.is_some() {
            return self.rows().map(Delta::inserting);
        }
        Ok([Delta::inserting(self.snapshot.clone()), sum(&self.changes)].into_iter().collect())
    }

    /// The columns that its rows have. `None` if it has never had a row.
    pub fn schema(&self) -> Result<Option<SchemaRef>> {
        match &self.stored {
            Some(stored) => stored.schema().map(Some),
            None => Ok(self.unconsolidated()?.inserted.last().map(Chunk::load).transpose()?.map(|rows| rows.schema())),
        }
    }

    /// At least what its rows take.
    pub fn bytes(&self) -> usize {
        let inserted: usize = self.changes.iter().map(|(_, change)| Chunk::total_bytes(&change.inserted)).sum();
        Chunk::total_bytes(&self.snapshot) + self.stored.as_deref().map_or(0, loaded_bytes) + inserted
    }
}

impl VersionDifference {
    pub fn delta(&self) -> Result<Delta> {
        match self {
            Self::Changes(changes) => Ok(sum(changes)),
            Self::Between(before, after) => Ok(Delta::new(before.rows()?, after.rows()?)),
        }
    }
}
