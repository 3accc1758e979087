//! Columns of lists, structs and maps, whose cells are JSON in any format.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field};
use serde_json::value::RawValue;
use tidemill_common::{Kind, Result};

use super::Reader;
use super::cells::{Failure, Syntax, convert, means_null, unquote};
use super::items::{Items, Values};
use super::matcher::Matcher;

/// The failure of a struct's field, as that of the struct.
pub(super) fn in_field(field: &Field, (row, why): Failure) -> Failure {
    (row, format!("an object whose {} is {why}", field.name()).into())
}

pub(super) fn nested(
    cells: &[Option<&str>],
    to: &DataType,
    syntax: Syntax,
    reader: &Reader,
    failures: &mut Vec<Failure>,
) -> Result<ArrayRef> {
    let texts: Vec<_> =
        cells.iter().map(|cell| cell.map(|cell| unquote(cell, syntax).unwrap_or(cell.into()))).collect();
    let texts: Vec<Option<&str>> = texts.iter().map(|text| text.as_deref().filter(|text| !means_null(text))).collect();
    let nulls = Some(texts.iter().map(Option::is_some).collect::<NullBuffer>());
    let converted = |cells: &[Option<&str>], field: &Field, syntax: Syntax| -> Result<Values> {
        let mut failed = Vec::new();
        Ok((convert(cells, field.data_type(), syntax, reader, &mut failed)?, failed))
    };
    match to {
        DataType::Struct(fields) => {
            let mut matcher = Matcher::new(fields);
            let mut members = vec![Vec::new(); fields.len()];
            for (row, text) in texts.iter().enumerate() {
                let mut values = vec![None; fields.len()];
                if text.is_some_and(|text| matcher.read(text, &mut values).is_err()) {
                    failures.push((row, "not an object".into()));
                }
                members.iter_mut().zip(values).for_each(|(member, value)| member.push(value));
            }
            let mut arrays = Vec::new();
            for (field, member) in fields.iter().zip(&members) {
                let (array, failed) = converted(member, field, Syntax::Json)?;
                arrays.push(array);
                failures.extend(failed.into_iter().map(|failure| in_field(field, failure)));
            }
            Ok(Arc::new(StructArray::try_new_with_length(fields.clone(), arrays, nulls, texts.len())?))
        }
        DataType::List(item) => {
            let (mut items, mut lengths) = (Vec::new(), Vec::new());
            for (row, text) in texts.iter().enumerate() {
                let list = text.map(serde_json::from_str::<Vec<Option<&RawValue>>>).transpose();
                let list =
                    list.map_err(|_| failures.push((row, "not a list".into()))).ok().flatten().unwrap_or_default();
                lengths.push(list.len());
                items.extend(list.into_iter().map(|item| item.map(RawValue::get)));
            }
            let offsets = OffsetBuffer::<i32>::from_lengths(lengths);
            Items { offsets, nulls }.into_list(item, converted(&items, item, Syntax::Json)?, failures)
        }
        DataType::Map(entry, _) if let DataType::Struct(fields) = entry.data_type() => {
            let mut objects: Vec<BTreeMap<String, Option<&RawValue>>> = Vec::new();
            for (row, text) in texts.iter().enumerate() {
                let parsed = text.map(serde_json::from_str).transpose();
                objects.push(
                    parsed.map_err(|_| failures.push((row, "not an object".into()))).ok().flatten().unwrap_or_default(),
                );
            }
            let keys: Vec<_> = objects.iter().flat_map(BTreeMap::keys).map(|key| Some(key.as_str())).collect();
            let values: Vec<_> =
                objects.iter().flat_map(BTreeMap::values).map(|value| value.map(RawValue::get)).collect();
            let offsets = OffsetBuffer::<i32>::from_lengths(objects.iter().map(BTreeMap::len));
            let keys = converted(&keys, &fields[0], Syntax::Plain)?;
            let values = converted(&values, &fields[1], Syntax::Json)?;
            Items { offsets, nulls }.into_map(entry, keys, values, failures)
        }
        other => Err(Kind::Internal.error(format!("{other} is not nested"))),
    }
}
