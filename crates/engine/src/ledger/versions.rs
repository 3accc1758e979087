//! A table or a maintained result in its feed: a whole copy now and then, and the changes in between.
//!
//! A copy is due when the changes since the last one outnumber the rows, so keeping the relation
//! costs what changed. The entries from a needed one back to its copy are never dropped.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_operators::{Delta, Rows};
use tidemill_storage::Chunk;

use super::feed::{Content, Entry, Feed};

/// What an entry costs besides its rows, in rows.
const ENTRY_ROWS: usize = 16;
const MOST_STEPS: usize = 2048;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Standing {
    /// How the rows differ from those of the entry before, if that is known.
    step: Option<Arc<Delta>>,
    rows: usize,
    /// How many entries back the last copy is, and how many rows have changed since.
    depth: usize,
    churn: usize,
}

impl Standing {
    pub fn bytes(&self) -> u64 {
        self.step.as_ref().map_or(0, |step| step.bytes() as u64)
    }
}

/// Changes with their times, oldest first.
pub(crate) type Steps = Vec<(i64, Arc<Delta>)>;

/// A relation's rows in one batch. Taking it is quick; the work is in `rows`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Version {
    pub copy: Rows,
    pub copied_at: i64,
    pub steps: Steps,
    pub count: usize,
    /// How many entries the feed has had, up to the one that this is from.
    pub number: u64,
}

/// How a relation changed between two batches.
pub(crate) enum Difference {
    Steps(Steps),
    Between(Version, Version),
}

fn sum(steps: &Steps) -> Delta {
    let mut sum = Delta::default();
    steps.iter().for_each(|(_, step)| sum.extend(step.as_ref().clone()));
    sum
}

impl Version {
    pub fn rows(&self) -> Result<Rows> {
        let sum = sum(&self.steps);
        match sum.deleted.first().or(sum.expired.first()).map(Chunk::load).transpose()? {
            Some(removed) => sum.apply(self.copy.clone(), removed.schema_ref()),
            None => Ok([self.copy.clone(), sum.inserted].concat()),
        }
    }

    /// Every row that it has had, and those of them that have left.
    pub fn unsummed(&self) -> Delta {
        [Delta::inserting(self.copy.clone()), sum(&self.steps)].into_iter().collect()
    }

    /// At least what the rows take.
    pub fn bytes(&self) -> usize {
        Chunk::total_bytes(&self.copy)
            + self.steps.iter().map(|(_, step)| Chunk::total_bytes(&step.inserted)).sum::<usize>()
    }
}

impl Difference {
    /// A row may be on both sides of it.
    pub fn delta(&self) -> Result<Delta> {
        match self {
            Self::Steps(steps) => Ok(sum(steps)),
            Self::Between(before, after) => Ok(Delta::new(before.rows()?, after.rows()?)),
        }
    }
}

impl Entry {
    fn step(&self) -> Option<(i64, Arc<Delta>)> {
        Some((self.time, self.standing.as_ref()?.step.clone()?))
    }

    fn rows(&self) -> &[Chunk] {
        self.content.as_ref().map_or(&[], |content| &content.rows)
    }

    fn count(&self) -> usize {
        self.standing.as_ref().map_or_else(|| Chunk::total_rows(self.rows()), |standing| standing.rows)
    }
}

impl Feed {
    /// The position of the entry that gives the rows at `time`.
    fn current(&self, time: i64) -> Option<usize> {
        let position = self.position(time).checked_sub(1)?;
        Some(position).filter(|_| self.entries[position].time == time || self.entries[position].standing.is_some())
    }

    fn last_standing(&self) -> Option<&Standing> {
        self.entries.back()?.standing.as_ref()
    }

    pub(super) fn first_needed(&self, after: i64) -> usize {
        let position = self.position(after);
        let standing = position.checked_sub(1).and_then(|last| self.entries[last].standing.as_ref());
        position - standing.map_or(0, |standing| standing.depth + 1)
    }

    pub fn stands(&self) -> bool {
        self.last_standing().is_some()
    }

    pub fn count(&self, time: i64) -> usize {
        self.current(time).map_or(0, |position| self.entries[position].count())
    }

    pub fn version(&self, time: i64) -> Version {
        let number = self.dropped + self.position(time) as u64;
        let Some(position) = self.current(time) else { return Version { number, ..Version::default() } };
        let entry = &self.entries[position];
        let start = position - entry.standing.as_ref().map_or(0, |standing| standing.depth);
        let steps = self.entries.range(start + 1..=position).filter_map(Entry::step).collect();
        let (copy, copied_at) = (self.entries[start].rows().to_vec(), self.entries[start].time);
        Version { copy, copied_at, steps, count: entry.count(), number }
    }

    /// `time`, or for a table that no longer has that version, the time of the oldest that it has.
    pub fn available(&self, time: i64) -> i64 {
        self.entries.front().filter(|_| self.dropped > 0).map_or(time, |oldest| time.max(oldest.time))
    }

    pub fn difference(&self, after: i64, time: i64) -> Difference {
        let entries = self.entries.range(self.position(after)..self.position(time));
        let stays = self.current(after).is_none_or(|position| self.entries[position].standing.is_some());
        match entries.map(Entry::step).collect::<Option<Steps>>().filter(|_| stays) {
            Some(steps) => Difference::Steps(steps),
            None => Difference::Between(self.version(after), self.version(time)),
        }
    }

    pub fn number(&self) -> u64 {
        self.dropped + self.entries.len() as u64
    }

    /// What leads from the version with this number to the latest, if that is known.
    pub fn steps_since(&self, number: u64) -> Option<Steps> {
        self.entries.range(number.checked_sub(self.dropped)? as usize..).map(Entry::step).collect()
    }

    /// Whether an entry for `step` should come with a whole copy.
    pub fn wants_copy(&self, step: &Delta) -> bool {
        self.last_standing().is_some_and(|last| {
            last.depth + step.rows() > 0
                && (last.depth >= MOST_STEPS || last.churn + step.rows() + ENTRY_ROWS > last.rows)
        })
    }

    /// The rows from `time` on, by how they changed, or whole, or both. Only what a batch brought
    /// counts as a reader's backlog, as no reader can get to an edit before the next batch.
    pub fn push_standing(&mut self, time: i64, step: Option<Delta>, copy: Option<Rows>, is_batch: bool) {
        let last = self.last_standing();
        let copy = copy.or_else(|| step.as_ref().filter(|_| last.is_none()).map(|first| first.inserted.clone()));
        let (rows, depth, churn) = match (&copy, &step, last) {
            (None, Some(step), Some(last)) => {
                let rows = (last.rows + 2 * Chunk::total_rows(&step.inserted)).saturating_sub(step.rows());
                (rows, last.depth + 1, last.churn + step.rows() + ENTRY_ROWS)
            }
            _ => (copy.as_deref().map_or(0, Chunk::total_rows), 0, 0),
        };
        let standing = Standing { step: step.map(Arc::new), rows, depth, churn };
        let content = copy.map(|rows| Content { rows, ..Content::default() });
        let volume = standing.bytes() + content.as_ref().map_or(0, Content::bytes);
        self.push_entry(time, content, Some(standing), if is_batch { volume } else { 0 });
    }
}
