//! Between Rust values and columns, by serde. A value is always one column inside; a struct or a
//! tuple is spread over several at the edges.

use std::any::type_name;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use serde::de::{DeserializeOwned, Visitor};
use serde::{Deserializer, Serialize};
use serde_arrow::ArrayBuilder;
use serde_arrow::schema::{SchemaLike, TracingOptions};
use serde_arrow::utils::Item;

use crate::error::{EngineResult, failed, mistake};
use crate::{Error, Result, flat};

/// A Rust type that stands for a row, or for some of its columns.
///
/// - A struct's fields are columns, by name.
/// - A tuple's parts are columns, by position. Its last part takes all the columns that are left.
///   A pair makes the columns `key` and `value`, and another tuple `_1`, `_2` and so on.
/// - Any other type is one column, which is named `value`.
///
/// A closure's result must have one layout that its type alone tells, which rules out `serde_json::Value`,
/// recursive types, and types that parse a string, such as `chrono`'s. Those can still be read.
pub trait Row: Serialize + DeserializeOwned + Send + Sync + 'static {}

impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Row for T {}

/// The rows of `batches`, as [`Row`] describes.
pub fn from_batches<T: DeserializeOwned>(batches: &[RecordBatch]) -> Result<Vec<T>> {
    read_all(batches, 0).map_err(Error)
}

#[derive(Clone, Copy, Debug)]
enum SerdeShape {
    Struct(&'static [&'static str]),
    Tuple(usize),
    Other,
}

/// A deserializer that fails at once, with what it was asked for.
struct Probe;

impl std::fmt::Display for SerdeShape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}

impl std::error::Error for SerdeShape {}

impl serde::de::Error for SerdeShape {
    fn custom<T>(_: T) -> Self {
        Self::Other
    }
}

impl<'de> Deserializer<'de> for Probe {
    type Error = SerdeShape;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, SerdeShape> {
        Err(SerdeShape::Other)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        names: &'static [&'static str],
        _: V,
    ) -> Result<V::Value, SerdeShape> {
        Err(SerdeShape::Struct(names))
    }

    fn deserialize_tuple<V: Visitor<'de>>(self, parts: usize, _: V) -> Result<V::Value, SerdeShape> {
        Err(SerdeShape::Tuple(parts))
    }

    fn deserialize_tuple_struct<V: Visitor<'de>>(self, _: &str, parts: usize, _: V) -> Result<V::Value, SerdeShape> {
        Err(SerdeShape::Tuple(parts))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq map enum identifier ignored_any
    }
}

fn shape_of<T: DeserializeOwned>() -> SerdeShape {
    T::deserialize(Probe).err().unwrap_or(SerdeShape::Other)
}

fn packed(names: &[&str], columns: &[ArrayRef]) -> EngineResult<ArrayRef> {
    let fields = names.iter().zip(columns).map(|(name, column)| Field::new(*name, column.data_type().clone(), true));
    Ok(Arc::new(StructArray::try_new(fields.collect(), columns.to_vec(), None)?))
}

/// One value for each row, from the columns after the first `skipped`.
pub(crate) fn read<T: DeserializeOwned>(batch: &RecordBatch, skipped: usize) -> EngineResult<Vec<T>> {
    let names: Vec<&str> =
        batch.schema_ref().fields().iter().skip(skipped).map(|field| field.name().as_str()).collect();
    let unfit = |why: &dyn std::fmt::Display| {
        failed(format_args!("cannot read ({}) as {}: {why}", names.join(", "), type_name::<T>()))
    };
    let column = match (shape_of::<T>(), batch.columns().get(skipped..).unwrap_or_default()) {
        (_, []) => return Err(unfit(&"there is no column")),
        (SerdeShape::Struct(known), columns @ [_]) if known.contains(&names[0]) && !holds(&columns[0], known) => {
            packed(&names, columns)?
        }
        (_, [only]) => Arc::clone(only),
        (SerdeShape::Tuple(parts), columns)
            if parts == columns.len()
                && let Some(rows) = flat::read(columns) =>
        {
            return Ok(rows);
        }
        (SerdeShape::Tuple(parts @ 1..), columns) if parts < columns.len() => {
            let rest = packed(&names[parts - 1..], &columns[parts - 1..])?;
            packed(&names[..parts], &[&columns[..parts - 1], &[rest]].concat())?
        }
        (_, columns) => packed(&names, columns)?,
    };
    read_column(&column).map_err(|error| unfit(&error))
}

/// What [`Writer::whole`] has written.
pub(crate) fn read_column<T: DeserializeOwned>(column: &ArrayRef) -> EngineResult<Vec<T>> {
    if let Some(values) = flat::read(std::slice::from_ref(column)) {
        return Ok(values);
    }
    let field = Arc::new(Field::new("item", column.data_type().clone(), true));
    let items: Vec<Item<T>> = serde_arrow::from_arrow(&[field], std::slice::from_ref(column)).map_err(failed)?;
    Ok(items.into_iter().map(|item| item.0).collect())
}

/// Whether `column` is itself a struct with those fields.
fn holds(column: &ArrayRef, names: &[&str]) -> bool {
    column.as_struct_opt().is_some_and(|column| names.iter().all(|name| column.column_by_name(name).is_some()))
}

pub(crate) fn read_all<T: DeserializeOwned>(batches: &[RecordBatch], skipped: usize) -> EngineResult<Vec<T>> {
    let mut rows = Vec::new();
    for batch in batches {
        rows.extend(read(batch, skipped)?);
    }
    Ok(rows)
}

/// Writes values of one type.
pub(crate) struct Writer<T> {
    field: FieldRef,
    /// The columns that a value is spread over, if it is.
    parts: Option<Fields>,
    /// A plain tuple, and not a struct with numbered fields.
    is_tuple: bool,
    written: PhantomData<fn(T)>,
}

fn unwritable<T>(why: impl std::fmt::Display) -> tidemill_common::Error {
    failed(format_args!("cannot write {}: {why}", type_name::<T>()))
}

impl<T: Row> Writer<T> {
    /// Writes one column, whatever the type.
    pub fn whole() -> EngineResult<Self> {
        let options =
            TracingOptions::default().allow_null_fields(true).map_as_struct(false).enums_without_data_as_strings(true);
        let options = options.sequence_as_large_list(false).strings_as_large_utf8(false).bytes_as_large_binary(false);
        let unfit = |why| mistake(format!("{} cannot be columns: {why}", type_name::<T>()));
        let field = Vec::<FieldRef>::from_type::<Item<T>>(options).map_err(unfit)?.swap_remove(0);
        Ok(Self { field, parts: None, is_tuple: type_name::<T>().starts_with('('), written: PhantomData })
    }

    /// Writes a struct or a tuple as one column for each of its parts.
    pub fn spread() -> EngineResult<Self> {
        let whole = Self::whole()?;
        let parts = match (shape_of::<T>(), whole.field.data_type()) {
            (SerdeShape::Struct([_, ..]), DataType::Struct(fields)) => Some(fields.clone()),
            (SerdeShape::Tuple(parts), DataType::Struct(fields)) => {
                let name =
                    |at: usize| if parts == 2 { ["key", "value"][at].to_owned() } else { format!("_{}", at + 1) };
                Some(fields.iter().enumerate().map(|(at, field)| field.as_ref().clone().with_name(name(at))).collect())
            }
            _ => None,
        };
        Ok(Self { parts, ..whole })
    }

    pub fn fields(&self) -> Vec<Field> {
        let whole = || vec![self.field.as_ref().clone().with_name("value")];
        self.parts.as_ref().map_or_else(whole, |parts| parts.iter().map(|field| field.as_ref().clone()).collect())
    }

    pub fn columns<V: std::borrow::Borrow<T>>(
        &self,
        values: impl IntoIterator<Item = V>,
    ) -> EngineResult<Vec<ArrayRef>> {
        let fields = match &self.parts {
            Some(parts) => self.is_tuple.then(|| parts.iter().map(AsRef::as_ref).collect()),
            None => Some(vec![self.field.as_ref()]),
        };
        if let Some(mut columns) = fields.and_then(flat::Builders::of) {
            values.into_iter().try_for_each(|value| columns.push(value.borrow())).map_err(unwritable::<T>)?;
            return Ok(columns.finish());
        }
        let unfit = |why| unwritable::<T>(why);
        let mut builder = ArrayBuilder::from_arrow(std::slice::from_ref(&self.field)).map_err(unfit)?;
        values.into_iter().try_for_each(|value| builder.push(Item(value.borrow()))).map_err(unfit)?;
        let whole = builder.into_arrow().map_err(unfit)?;
        Ok(if self.parts.is_some() { whole[0].as_struct().columns().to_vec() } else { whole })
    }

    pub fn batch<V: std::borrow::Borrow<T>>(&self, values: impl IntoIterator<Item = V>) -> EngineResult<RecordBatch> {
        batch(self.columns(values)?)
    }
}

/// Columns that go by position.
pub(crate) fn batch(columns: Vec<ArrayRef>) -> EngineResult<RecordBatch> {
    let named = columns.into_iter().enumerate().map(|(at, column)| (format!("#{at}"), column, true));
    Ok(RecordBatch::try_from_iter_with_nullable(named)?)
}

/// A name that is taken gets a number, as in the result of SQL.
pub(crate) fn distinct<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    let mut taken: Vec<String> = Vec::new();
    for name in names {
        let mut candidates = std::iter::once(name.to_owned()).chain((1..).map(|number| format!("{name}_{number}")));
        taken.extend(candidates.find(|name| !taken.contains(name)));
    }
    taken
}

/// The columns of a step: all nullable, and with distinct names.
pub(crate) fn schema(fields: impl IntoIterator<Item = Field>) -> SchemaRef {
    let fields: Vec<Field> = fields.into_iter().collect();
    let names = distinct(fields.iter().map(|field| field.name().as_str()));
    // A variant of an enum is written with a dictionary, which SQL has no use for.
    let plain = |field: &Field| {
        if let DataType::Dictionary(_, values) = field.data_type() {
            (**values).clone()
        } else {
            field.data_type().clone()
        }
    };
    Arc::new(Schema::new(
        names.iter().zip(&fields).map(|(name, field)| Field::new(name, plain(field), true)).collect::<Vec<_>>(),
    ))
}
