//! `min` and `max` of structs for groups, in memory that follows the size of the values.
//!
//! DataFusion keeps a copy of each group's struct. A copy of a string view refers to the text of all the other rows, so
//! the memory would grow with the square of the groups. Its accumulator therefore gets plain strings.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};

/// `field` with plain strings and bytes in place of views, at any depth.
pub(super) fn without_views(field: &FieldRef) -> FieldRef {
    let data_type = match field.data_type() {
        DataType::Utf8View => DataType::LargeUtf8,
        DataType::BinaryView => DataType::LargeBinary,
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(without_views).collect()),
        DataType::List(item) => DataType::List(without_views(item)),
        DataType::LargeList(item) => DataType::LargeList(without_views(item)),
        DataType::FixedSizeList(item, size) => DataType::FixedSizeList(without_views(item), *size),
        DataType::Map(entry, is_sorted) => DataType::Map(without_views(entry), *is_sorted),
        other => other.clone(),
    };
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// An accumulator whose input, state and result all have one type.
pub(super) struct Unviewed {
    pub inner: Box<dyn GroupsAccumulator>,
    pub inner_type: DataType,
    pub outer_type: DataType,
}

fn cast_all(columns: &[ArrayRef], to: &DataType) -> Result<Vec<ArrayRef>> {
    columns.iter().map(|column| Ok(cast(column, to)?)).collect()
}

impl GroupsAccumulator for Unviewed {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.inner.update_batch(&cast_all(values, &self.inner_type)?, groups, filter, total)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        Ok(cast(&self.inner.evaluate(emit)?, &self.outer_type)?)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        cast_all(&self.inner.state(emit)?, &self.outer_type)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.inner.merge_batch(&cast_all(states, &self.inner_type)?, groups, total)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(values, filter)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}
