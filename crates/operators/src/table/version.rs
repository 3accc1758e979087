//! A table as of one batch, for a reader that may be behind it. The changes that the table has had since are undone for
//! the keys that they touch, and every other key is read from the table itself.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::kernels::zip::zip;
use tidemill_common::{BatchTime, Result};

use super::{FoundRows, Table};
use crate::Delta;
use crate::columns::pieces;
use crate::keys::{ABSENT, KeyIndex};

pub struct TableVersion<'a> {
    table: &'a Table,
    /// The keys that have changed since this version.
    changed: KeyIndex,
    /// The rows that those keys had in this version. `None` if there are no such keys.
    earlier: Option<Table>,
}

impl<'a> TableVersion<'a> {
    /// The version that `table` had before the changes `later`, which are in their order.
    pub fn before(table: &'a Table, later: &[(BatchTime, Arc<Delta>)]) -> Result<Self> {
        let mut changed = KeyIndex::default();
        if later.is_empty() {
            return Ok(Self { table, changed, earlier: None });
        }
        let mut earlier = Table::new(Arc::clone(table.shape()), &[], BatchTime::default())?;
        for (_, change) in later {
            // A key's first change retracts the row that it had, if it had one.
            for piece in pieces(&change.deleted).chain(pieces(&change.expired)) {
                if let Some(first) = table.select(&piece.load()?, &changed, false)? {
                    changed.intern_all(&table.cached.keys_of(&first)?);
                    earlier.cached.load(&first, BatchTime::default())?;
                }
            }
            for piece in pieces(&change.inserted) {
                changed.intern_all(&table.cached.keys_of(&piece.load()?)?);
            }
        }
        Ok(Self { table, changed, earlier: Some(earlier) })
    }

    /// The `columns` of the row that each of `keys` has.
    pub(crate) fn find(&self, keys: &[ArrayRef], columns: &[usize]) -> Result<FoundRows> {
        let encoded = self.table.encode(keys, keys.first().map_or(0, |key| key.len()))?;
        let find_in = |table: &Table| table.row_for_each(keys, &table.cached.index.find(&encoded), columns);
        let mut found = find_in(self.table)?;
        let Some(earlier) = &self.earlier else { return Ok(found) };

        let earlier = find_in(earlier)?;
        let is_changed: BooleanArray = self.changed.find(&encoded).iter().map(|slot| Some(*slot != ABSENT)).collect();
        for (column, earlier) in found.columns.iter_mut().zip(&earlier.columns) {
            *column = zip(&is_changed, earlier, column)?;
        }
        found.is_present = &(&found.is_present & &!is_changed.values()) | &earlier.is_present;
        Ok(found)
    }
}
