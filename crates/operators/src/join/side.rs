//! One input of a join: its rows by key, how many partners each has, and when each can be forgotten.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{SchemaRef, UInt32Type};
use tidemill_common::{EventTime, Result};
use tidemill_storage::Chunk;

use crate::Rows;
use crate::columns::{BATCH_ROWS, batch_of};
use crate::event::nanos;
use crate::invariant::broken;
use crate::rows::{KeyedBatch, RowsByKey};

/// A row's match status as last emitted. Outer, semi and anti joins emit a row by itself depending on that.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Shown {
    Nothing,
    Unmatched,
    Matched,
}

pub(super) struct Side {
    pub rows: RowsByKey,
    /// Whether the result depends on which of its rows have partners. If not, the lists are empty.
    pub counts: bool,
    partners: Vec<u32>,
    shown: Vec<Shown>,
    /// Rows that may no longer be as they are shown.
    touched: Vec<u32>,
    deadline_offset_nanos: Option<i64>,
    deadlines: BinaryHeap<Reverse<(i64, u32)>>,
}

impl Side {
    pub fn new(schema: &SchemaRef, keys: usize, counts: bool, deadline_offset_nanos: Option<i64>) -> Result<Self> {
        let rows = RowsByKey::new(schema, keys)?;
        let deadlines = BinaryHeap::new();
        Ok(Self {
            rows,
            counts,
            partners: Vec::new(),
            shown: Vec::new(),
            touched: Vec::new(),
            deadline_offset_nanos,
            deadlines,
        })
    }

    /// `partners` has an entry for each row, if this side counts them.
    pub fn insert(&mut self, batch: &KeyedBatch, partners: &[u32]) -> Result<()> {
        let numbers = self.rows.insert(batch)?;
        if self.counts {
            self.partners.resize(self.rows.numbers(), 0);
            self.shown.resize(self.rows.numbers(), Shown::Nothing);
            numbers.iter().zip(partners).for_each(|(row, count)| self.partners[*row as usize] = *count);
            self.touched.extend(&numbers);
        }
        if let Some((offset, last)) = self.deadline_offset_nanos.zip(batch.batch.columns().last()) {
            let deadlines = nanos(last)?;
            // A comparison with NULL never holds.
            let deadlines = deadlines.iter().map(|time| time.map_or(i64::MIN, |time| time.saturating_add(offset)));
            self.deadlines.extend(deadlines.zip(numbers).map(Reverse));
        }
        Ok(())
    }

    /// Returns how each row was shown.
    pub fn delete(&mut self, batch: &KeyedBatch) -> Result<Vec<Shown>> {
        let numbers = self.rows.delete(batch)?;
        Ok(if self.counts { numbers.into_iter().map(|row| self.unshow(row)).collect() } else { Vec::new() })
    }

    fn unshow(&mut self, row: u32) -> Shown {
        self.partners[row as usize] = u32::MAX;
        std::mem::replace(&mut self.shown[row as usize], Shown::Nothing)
    }

    pub fn count(&mut self, rows: &[u32], is_new: bool) {
        if !self.counts {
            return;
        }
        for row in rows {
            let partners = &mut self.partners[*row as usize];
            *partners = if is_new { *partners + 1 } else { *partners - 1 };
            if *partners == u32::from(is_new) {
                self.touched.push(*row);
            }
        }
    }

    /// The rows that are to be shown otherwise, each with how it was and how it is.
    pub fn reshow(&mut self) -> Vec<(u32, Shown, Shown)> {
        let change = |row: u32| {
            let now = match self.partners[row as usize] {
                u32::MAX => Shown::Nothing,
                0 => Shown::Unmatched,
                _ => Shown::Matched,
            };
            let before = std::mem::replace(&mut self.shown[row as usize], now);
            (before != now).then_some((row, before, now))
        };
        std::mem::take(&mut self.touched).into_iter().filter_map(change).collect()
    }

    pub fn shown(&self, row: u32) -> Shown {
        self.shown[row as usize]
    }

    /// Drops the rows that nothing at or after `watermark` can match. The result keeps them.
    pub fn forget(&mut self, watermark: EventTime) {
        while let Some(Reverse((_, row))) = self.deadlines.peek().copied().filter(|next| next.0.0 < watermark.nanos()) {
            self.deadlines.pop();
            self.rows.remove(row);
            if self.counts {
                self.unshow(row);
            }
        }
    }

    /// All rows, with their number of partners after them, since a forgotten partner still counts.
    pub fn copy(&self) -> Result<Rows> {
        let copy = |rows: &[u32]| {
            let partners = self
                .counts
                .then(|| Arc::new(rows.iter().map(|row| self.partners[*row as usize]).collect::<UInt32Array>()) as _);
            let columns = self.rows.batch(rows)?.columns().iter().cloned().chain(partners).collect();
            batch_of(columns, rows.len()).map(Chunk::passing)
        };
        self.rows.all().chunks(BATCH_ROWS).map(copy).collect()
    }

    pub fn load(&mut self, copy: &RecordBatch) -> Result<()> {
        let partners = copy
            .columns()
            .get(self.rows.schema.fields().len())
            .and_then(|column| column.as_primitive_opt::<UInt32Type>());
        if partners.is_some() != self.counts {
            return Err(broken("a join's saved rows have match counts exactly if their side keeps them"));
        }
        self.insert(&self.rows.prepare(copy)?, partners.map_or(&[], |partners| partners.values()))
    }

    pub fn memory(&self) -> usize {
        self.rows.memory() + size_of_val(&*self.partners) + self.shown.len() + size_of_val(self.deadlines.as_slice())
    }
}
