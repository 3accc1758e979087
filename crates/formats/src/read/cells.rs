//! Collects a block of text records as cells, column by column, and converts it to a batch without the rows that fail.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::filter;
use arrow::datatypes::{Field, SchemaRef};
use tidemill_common::{Error, Kind, Result};

use super::convert::{Syntax, convert};
use super::decoded::{Converted, Flaw, RowFailure, excerpt};
use super::limits::LONGEST_RECORD;
use super::reader::Reader;

/// No block of lines has more, so only a very long line can.
const MOST_FLAWS: usize = 1 << 20;
/// About what a rejected record takes besides its text.
pub(super) const FLAW_BYTES: usize = 256;

/// One block of records, cut into cells.
pub(super) struct Cells<'a> {
    records: Vec<&'a str>,
    columns: Vec<Vec<Option<&'a str>>>,
    flaws: Vec<Flaw<'a>>,
    most_rows: usize,
    /// Set once a record had no room, which makes the whole input an error.
    is_over: bool,
}

impl<'a> Cells<'a> {
    pub fn new(columns: usize, reader: &Reader) -> Self {
        let most_rows = reader.budget.most_rows(columns);
        let columns = vec![Vec::new(); columns];
        Self { records: Vec::new(), columns, flaws: Vec::new(), most_rows, is_over: false }
    }

    pub fn reject(&mut self, flaw: Flaw<'a>) {
        self.is_over |= self.flaws.len() >= MOST_FLAWS;
        if !self.is_over {
            self.flaws.push(flaw);
        }
    }

    pub fn len(&self) -> usize {
        self.records.len() + self.flaws.len()
    }

    pub fn reserve(&mut self, records: usize) {
        let records = records.min(self.most_rows);
        self.records.reserve(records);
        self.columns.iter_mut().for_each(|column| column.reserve(records));
    }

    /// Adds a record. Columns past its last cell are NULL.
    #[inline]
    pub fn push(&mut self, record: &'a str, cells: impl IntoIterator<Item = Option<&'a str>>) {
        self.is_over |= self.records.len() >= self.most_rows;
        if record.len() > LONGEST_RECORD || self.is_over {
            return self.reject(Flaw::too_long(record));
        }
        self.records.push(record);
        let mut cells = cells.into_iter();
        self.columns.iter_mut().for_each(|column| column.push(cells.next().flatten()));
    }

    pub fn convert(mut self, schema: &SchemaRef, syntax: Syntax, reader: &Reader) -> Result<Converted<'a>> {
        if self.is_over {
            return Err(reader.budget.exceeded());
        }
        let mut is_valid_row = vec![true; self.records.len()];
        let mut arrays = Vec::new();
        for (column, (field, cells)) in schema.fields().iter().zip(&self.columns).enumerate() {
            let mut failures = Vec::new();
            let array = convert(cells, field.data_type(), syntax, reader, &mut failures)?;
            let array = reader.defaults.fill(column, array, &mut failures)?;
            failures.extend(forbidden_nulls(field, &array));
            for (row, why) in failures {
                // A row is rejected once, for its first failure.
                if !is_valid_row[row] {
                    continue;
                }
                is_valid_row[row] = false;

                let record = self.records[row];
                let cell = cells[row];
                self.flaws.push(Flaw { record, at: cell.unwrap_or(record), error: cell_error(field, cell, &why) });
            }
            arrays.push(array);
        }
        if reader.is_strict {
            self.flaws = self.flaws.into_iter().min_by_key(|flaw| flaw.at.as_ptr()).into_iter().collect();
        }
        reader.budget.spend(self.flaws.iter().map(|flaw| FLAW_BYTES + flaw.record.len()).sum())?;
        Ok((reader.budget.keep(valid_rows(schema, arrays, is_valid_row)?)?, self.flaws))
    }
}

pub(super) fn forbidden_nulls(field: &Field, array: &dyn Array) -> Vec<RowFailure> {
    if field.is_nullable() {
        return Vec::new();
    }
    let nulls = array.logical_nulls();
    let rows = nulls.iter().flatten().enumerate().filter(|(_, is_valid)| !is_valid);
    rows.map(|(row, _)| (row, "not allowed, since the column is NOT NULL".into())).collect()
}

pub(super) fn cell_error(field: &Field, cell: Option<&str>, why: &str) -> Error {
    let (why, hint) = why.split_once("; ").map_or((why, None), |(why, hint)| (why, Some(hint.to_owned())));
    let value = cell.map_or("a missing value".to_owned(), excerpt);
    Error { hint, ..Kind::Data.error(format!("column {}: {value} is {why}", field.name())) }
}

pub(super) fn valid_rows(
    schema: &SchemaRef,
    mut arrays: Vec<ArrayRef>,
    is_valid_row: Vec<bool>,
) -> Result<RecordBatch> {
    if is_valid_row.contains(&false) {
        let is_valid_row = BooleanArray::from(is_valid_row);
        arrays = arrays.iter().map(|array| filter(array, &is_valid_row)).collect::<Result<_, _>>()?;
    }
    Ok(RecordBatch::try_new(Arc::clone(schema), arrays)?)
}
