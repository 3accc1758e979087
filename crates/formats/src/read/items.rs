//! Puts a column of lists or maps together from its converted items. An item that fails makes its row fail.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ListArray, MapArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::compute::{filter, is_not_null};
use arrow::datatypes::{DataType, FieldRef};
use tidemill_common::{Kind, Result};

use super::decoded::RowFailure;

/// Converted values, with those of them that failed.
pub(super) type ConvertedValues = (ArrayRef, Vec<RowFailure>);

/// Which items belong to which row. The offsets start at zero.
pub(super) struct Items {
    pub offsets: OffsetBuffer<i32>,
    pub nulls: Option<NullBuffer>,
}

impl Items {
    pub fn into_list(
        self,
        item: &FieldRef,
        (values, failed): ConvertedValues,
        failures: &mut Vec<RowFailure>,
    ) -> Result<ArrayRef> {
        self.fail_rows(failed, "a list with an item", failures);
        Ok(Arc::new(ListArray::try_new(Arc::clone(item), self.offsets, values, self.nulls)?))
    }

    pub fn into_map(
        mut self,
        entry: &FieldRef,
        (mut keys, mut failed_keys): ConvertedValues,
        (mut values, failed_values): ConvertedValues,
        failures: &mut Vec<RowFailure>,
    ) -> Result<ArrayRef> {
        let DataType::Struct(fields) = entry.data_type() else {
            return Err(Kind::Internal.error("a map's entries must be structs of a key and a value"));
        };
        failed_keys.extend((0..keys.len()).filter(|key| keys.is_null(*key)).map(|key| (key, "NULL".into())));
        self.fail_rows(failed_keys, "an object with a key", failures);
        self.fail_rows(failed_values, "an object with a value", failures);
        // No map can hold a NULL key, not even in a row that is about to be rejected.
        if keys.null_count() > 0 {
            let has_key = is_not_null(&keys)?;
            let count = |ends: &[i32]| has_key.slice(ends[0] as usize, (ends[1] - ends[0]) as usize).true_count();
            self.offsets = OffsetBuffer::from_lengths(self.offsets.windows(2).map(count));
            keys = filter(&keys, &has_key)?;
            values = filter(&values, &has_key)?;
        }
        let entries = StructArray::try_new(fields.clone(), vec![keys, values], None)?;
        Ok(Arc::new(MapArray::try_new(Arc::clone(entry), self.offsets, entries, self.nulls, false)?))
    }

    fn fail_rows(&self, failed: Vec<RowFailure>, what: &str, failures: &mut Vec<RowFailure>) {
        for (item, why) in failed {
            let row = self.offsets.partition_point(|offset| *offset as usize <= item) - 1;
            // Whatever lies under a NULL is no part of the value.
            if self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                failures.push((row, format!("{what} that is {why}").into()));
            }
        }
    }
}
