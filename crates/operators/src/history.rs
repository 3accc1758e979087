//! Saves an operator's rows as a full copy and the changelog since. A new copy is made only once the changes outnumber
//! the rows, so saving costs what changed. An operator may have several *collections* of rows, as a join has two sides.

use arrow::datatypes::SchemaRef;
use datafusion::common::utils::normalize_float_zero;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_storage::Chunk;

use crate::columns::{BATCH_ROWS, batch_of, coalesce};
use crate::invariant::broken;
use crate::{Delta, Rows};

/// So few rows or chunks are never worth a new copy.
const SLACK: usize = 256;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct StoredCollection {
    copy: Rows,
    since: Delta,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HistoryState(Vec<StoredCollection>);

impl HistoryState {
    pub fn lists(&mut self) -> Vec<&mut Rows> {
        let collections = self.0.iter_mut();
        collections
            .flat_map(|StoredCollection { copy, since }| {
                [copy, &mut since.deleted, &mut since.expired, &mut since.inserted]
            })
            .collect()
    }
}

pub(crate) struct History {
    /// The columns of each collection's changes. Its copy may have more.
    schemas: Vec<SchemaRef>,
    saved: HistoryState,
    unsaved: Vec<Delta>,
    /// In both, or `None` if they are given up for a new copy.
    rows: Option<usize>,
}

fn cold(rows: &[Chunk]) -> Result<Rows> {
    rows.iter().map(|chunk| Ok(Chunk::cold(chunk.load()?))).collect()
}

/// `rows` with `0.0` for `-0.0` in their first `keys` columns.
fn with_plain_zeros(rows: Rows, keys: usize) -> Result<Rows> {
    let mut plain = Vec::new();
    for chunk in rows {
        let mut columns = chunk.load()?.columns().to_vec();
        for column in columns.iter_mut().take(keys) {
            *column = normalize_float_zero(column);
        }
        plain.push(Chunk::passing(batch_of(columns, chunk.rows())?));
    }
    Ok(plain)
}

impl History {
    pub fn new(schemas: Vec<SchemaRef>) -> Self {
        let saved = HistoryState(vec![StoredCollection::default(); schemas.len()]);
        let unsaved = vec![Delta::default(); schemas.len()];
        Self { schemas, saved, unsaved, rows: Some(0) }
    }

    /// `live` is how many rows a copy would have, over all collections.
    pub fn record(&mut self, collection: usize, delta: &Delta, live: usize) -> Result<()> {
        self.rows = self.rows.map(|rows| rows + delta.rows());
        if self.rows.is_none_or(|rows| rows > 2 * live + SLACK) {
            self.give_up();
        } else {
            self.unsaved[collection].extend(delta.clone().try_map(|rows| cold(&rows))?);
        }
        Ok(())
    }

    pub fn give_up(&mut self) {
        *self = Self { rows: None, ..Self::new(std::mem::take(&mut self.schemas)) };
    }

    /// `copy` gives each collection's rows as they are now.
    pub fn save(&mut self, copy: impl FnOnce() -> Result<Vec<Rows>>) -> Result<HistoryState> {
        let chunks: usize = self.saved.0.iter().flat_map(|collection| collection.since.sides()).map(Vec::len).sum();
        if self.rows.is_none_or(|rows| chunks > 2 * rows / BATCH_ROWS + SLACK) {
            self.give_up();
            for (collection, rows) in self.saved.0.iter_mut().zip(copy()?) {
                collection.copy = cold(&rows)?;
            }
            self.rows = Some(self.saved.0.iter().map(|collection| Chunk::total_rows(&collection.copy)).sum());
        }
        for ((collection, unsaved), schema) in self.saved.0.iter_mut().zip(&mut self.unsaved).zip(&self.schemas) {
            collection.since.extend(std::mem::take(unsaved).try_map(|rows| cold(&coalesce(rows, schema)?))?);
        }
        Ok(self.saved.clone())
    }

    /// For each collection, its copy and what to apply to that.
    pub fn restore(&mut self, saved: &HistoryState) -> Result<Vec<(Rows, Delta)>> {
        self.restore_keyed(saved, 0)
    }

    /// The same for an operator that records deletions as it reads them from its own index, of the first `keys`
    /// columns. A row that came with the key `-0.0` leaves with `0.0`, and the two must still cancel.
    pub fn restore_keyed(&mut self, saved: &HistoryState, keys: usize) -> Result<Vec<(Rows, Delta)>> {
        if saved.0.len() != self.schemas.len() {
            return Err(broken("saved state has as many collections of rows as its operator"));
        }
        self.saved = saved.clone();
        self.rows =
            Some(saved.0.iter().map(|collection| Chunk::total_rows(&collection.copy) + collection.since.rows()).sum());
        let mut collections = Vec::new();
        for (collection, schema) in saved.0.iter().zip(&self.schemas) {
            let mut since = collection.since.clone();
            if keys > 0 {
                since = since.try_map(|rows| with_plain_zeros(rows, keys))?;
            }
            collections.push((collection.copy.clone(), since.cancel(schema)?));
        }
        Ok(collections)
    }
}
