//! Rewrites the arrays inside a column of lists, structs, maps or unions. Lengths, offsets and
//! NULLs stay as they are, so a replacement must be as long as the array that it replaces.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, make_array};
use arrow::datatypes::{DataType, Field, FieldRef, UnionFields};
use tidemill_common::Result;

/// Gives an array's replacement, or `None` to go on to its children. It may add to the field's metadata.
pub(crate) type Rewrite<'a> = dyn FnMut(&mut Field, &ArrayRef) -> Result<Option<ArrayRef>> + 'a;

/// Offers `rewrite` the column and then its children, in the order in which a schema lists them.
pub(crate) fn rewrite_nested(field: &Field, array: &ArrayRef, rewrite: &mut Rewrite<'_>) -> Result<(Field, ArrayRef)> {
    let mut field = field.clone();
    if let Some(replacement) = rewrite(&mut field, array)? {
        return Ok((field.with_data_type(replacement.data_type().clone()), replacement));
    }
    let old_fields = child_fields(array.data_type());
    if old_fields.is_empty() {
        return Ok((field, Arc::clone(array)));
    }
    let data = array.to_data();
    let mut fields = Vec::new();
    let mut children = Vec::new();
    for (old_field, child) in old_fields.iter().zip(data.child_data()) {
        let (child_field, child) = rewrite_nested(old_field, &make_array(child.clone()), rewrite)?;
        fields.push(Arc::new(child_field));
        children.push(child.to_data());
    }
    let data_type = with_child_fields(array.data_type(), fields)?;
    let data = data.into_builder().data_type(data_type.clone()).child_data(children).build()?;
    Ok((field.with_data_type(data_type), make_array(data)))
}

/// Whether `test` holds for the type, or for any type inside it.
pub fn contains(data_type: &DataType, test: fn(&DataType) -> bool) -> bool {
    test(data_type) || child_fields(data_type).iter().any(|child| contains(child.data_type(), test))
}

fn child_fields(data_type: &DataType) -> Vec<FieldRef> {
    match data_type {
        DataType::List(child)
        | DataType::LargeList(child)
        | DataType::ListView(child)
        | DataType::LargeListView(child)
        | DataType::FixedSizeList(child, _)
        | DataType::Map(child, _) => vec![Arc::clone(child)],
        DataType::Struct(fields) => fields.to_vec(),
        DataType::Union(fields, _) => fields.iter().map(|(_, field)| Arc::clone(field)).collect(),
        _ => Vec::new(),
    }
}

fn with_child_fields(data_type: &DataType, mut fields: Vec<FieldRef>) -> Result<DataType> {
    Ok(match data_type {
        DataType::List(_) => DataType::List(fields.remove(0)),
        DataType::LargeList(_) => DataType::LargeList(fields.remove(0)),
        DataType::ListView(_) => DataType::ListView(fields.remove(0)),
        DataType::LargeListView(_) => DataType::LargeListView(fields.remove(0)),
        DataType::FixedSizeList(_, length) => DataType::FixedSizeList(fields.remove(0), *length),
        DataType::Map(_, is_sorted) => DataType::Map(fields.remove(0), *is_sorted),
        DataType::Struct(_) => DataType::Struct(fields.into()),
        DataType::Union(old, mode) => {
            DataType::Union(UnionFields::try_new(old.iter().map(|(id, _)| id), fields)?, *mode)
        }
        other => other.clone(),
    })
}
