//! Reads an operator's rows as formats 1 and 2 saved them: a full copy, and the changelog since. An operator may have
//! several *collections* of rows, as a join has two sides. Nothing writes this any more.

use arrow::datatypes::SchemaRef;
use datafusion::common::utils::normalize_float_zero;
use serde::{Deserialize, Serialize};
use tidemill_common::Result;
use tidemill_storage::Chunk;

use crate::columns::batch_of;
use crate::invariant::broken;
use crate::{Delta, Rows};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct StoredCollection {
    copy: Rows,
    since: Delta,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct HistoryState(Vec<StoredCollection>);

/// The state of an operator that also says whether it has been due yet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StartedHistory {
    pub started: bool,
    pub rows: HistoryState,
}

impl HistoryState {
    pub fn lists(&mut self) -> Vec<&mut Rows> {
        let collections = self.0.iter_mut();
        collections
            .flat_map(|StoredCollection { copy, since }| {
                [copy, &mut since.deleted, &mut since.expired, &mut since.inserted]
            })
            .collect()
    }

    /// For each collection, its copy and what to apply to that. `schemas` has the columns of their changes.
    ///
    /// Some operators recorded deletions as they read them from their own index, of the first `keys` columns. A row
    /// that came with the key `-0.0` left with `0.0`, and the two must still cancel.
    pub fn collections(&self, schemas: &[&SchemaRef], keys: usize) -> Result<Vec<(Rows, Delta)>> {
        if self.0.len() != schemas.len() {
            return Err(broken("saved state has as many collections of rows as its operator"));
        }
        let mut collections = Vec::new();
        for (collection, schema) in self.0.iter().zip(schemas) {
            let mut since = collection.since.clone();
            if keys > 0 {
                since = since.try_map(|rows| with_plain_zeros(rows, keys))?;
            }
            collections.push((collection.copy.clone(), since.cancel(schema)?));
        }
        Ok(collections)
    }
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
