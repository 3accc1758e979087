//! A relation's rows as of one batch, as a full snapshot plus the changes since. Taking a version from a changelog
//! copies only references, so it can be done under the coordinator's lock. The work comes when its rows are read.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Delta, Rows};
use tidemill_storage::Chunk;

/// Changes with their times, oldest first.
pub(crate) type TimedChanges = Vec<(BatchTime, Arc<Delta>)>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct RelationVersion {
    #[serde(rename = "copy")]
    pub snapshot: Rows,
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
    pub fn rows(&self) -> Result<Rows> {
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
    pub fn unconsolidated(&self) -> Delta {
        [Delta::inserting(self.snapshot.clone()), sum(&self.changes)].into_iter().collect()
    }

    /// At least what its rows take.
    pub fn bytes(&self) -> usize {
        let inserted: usize = self.changes.iter().map(|(_, change)| Chunk::total_bytes(&change.inserted)).sum();
        Chunk::total_bytes(&self.snapshot) + inserted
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
