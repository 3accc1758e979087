//! The packed rows of one key in order, equal ones as often as they are there.

use std::collections::BTreeMap;
use std::sync::Arc;

pub(super) type RankedRow = Arc<[u8]>;

/// Past this many rows, moving them to make room costs more than a tree does.
const MOST_IN_LIST: usize = 256;

pub(super) enum Ranked {
    List(Vec<RankedRow>),
    /// With the number of rows.
    Tree(Box<(BTreeMap<RankedRow, usize>, usize)>),
}

impl Default for Ranked {
    fn default() -> Self {
        Self::List(Vec::new())
    }
}

impl Ranked {
    pub fn len(&self) -> usize {
        match self {
            Self::List(rows) => rows.len(),
            Self::Tree(tree) => tree.1,
        }
    }

    pub fn insert(&mut self, row: RankedRow) {
        match self {
            Self::List(rows) if rows.len() < MOST_IN_LIST => {
                // Most keys only ever have one row.
                rows.reserve_exact(usize::from(rows.is_empty()));
                rows.insert(rows.partition_point(|other| *other <= row), row);
            }
            Self::List(rows) => {
                let rows = std::mem::take(rows);
                *self = Self::Tree(Box::default());
                rows.into_iter().chain([row]).for_each(|row| self.insert(row));
            }
            Self::Tree(tree) => {
                *tree.0.entry(row).or_default() += 1;
                tree.1 += 1;
            }
        }
    }

    /// Returns whether the row was there.
    pub fn remove(&mut self, row: &[u8]) -> bool {
        match self {
            Self::List(rows) => rows.binary_search_by(|other| other[..].cmp(row)).map(|at| rows.remove(at)).is_ok(),
            Self::Tree(tree) => {
                let Some(count) = tree.0.get_mut(row) else { return false };
                *count -= 1;
                if *count == 0 {
                    tree.0.remove(row);
                }
                tree.1 -= 1;
                true
            }
        }
    }

    pub fn last(&self) -> Option<&RankedRow> {
        match self {
            Self::List(rows) => rows.last(),
            Self::Tree(tree) => tree.0.keys().next_back(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &RankedRow> {
        let (list, tree) = match self {
            Self::List(rows) => (&rows[..], None),
            Self::Tree(tree) => (&[][..], Some(&tree.0)),
        };
        list.iter().chain(tree.into_iter().flatten().flat_map(|(row, count)| std::iter::repeat_n(row, *count)))
    }
}
