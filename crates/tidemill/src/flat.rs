//! A fast path for the commonest rows: a string, an `i64`, an `f64`, or a tuple of those, with no NULL.
//! It gives what `serde_arrow` would, in far fewer calls for each value.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, StringArray, StringBuilder, StringViewArray};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};
use serde::de::value::{Error, SeqDeserializer};
use serde::de::{DeserializeOwned, IntoDeserializer, Visitor};
use serde::ser::{Error as _, Impossible, SerializeTuple};
use serde::{Deserializer, Serialize, Serializer};

#[derive(Clone, Copy)]
enum Column<'a> {
    Text(&'a StringArray),
    View(&'a StringViewArray),
    Whole(&'a [i64]),
    Real(&'a [f64]),
}

struct Cell<'a>(Column<'a>, usize);

impl<'de> Deserializer<'de> for Cell<'de> {
    type Error = Error;

    #[inline]
    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.0 {
            Column::Text(column) => visitor.visit_borrowed_str(column.value(self.1)),
            Column::View(column) => visitor.visit_borrowed_str(column.value(self.1)),
            Column::Whole(column) => visitor.visit_i64(column[self.1]),
            Column::Real(column) => visitor.visit_f64(column[self.1]),
        }
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option unit unit_struct
        newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}

impl<'de> IntoDeserializer<'de> for Cell<'de> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

/// One column as values, or several as tuples. `None` leaves them to `serde_arrow`, which also words the errors.
pub(crate) fn read<T: DeserializeOwned>(columns: &[ArrayRef]) -> Option<Vec<T>> {
    fn flat(column: &ArrayRef) -> Option<Column<'_>> {
        Some(match column.data_type() {
            _ if column.null_count() > 0 => return None,
            DataType::Utf8 => Column::Text(column.as_string()),
            DataType::Utf8View => Column::View(column.as_string_view()),
            DataType::Int64 => Column::Whole(column.as_primitive::<Int64Type>().values()),
            DataType::Float64 => Column::Real(column.as_primitive::<Float64Type>().values()),
            _ => return None,
        })
    }
    let length = columns.first()?.len();
    let columns = columns.iter().map(flat).collect::<Option<Vec<_>>>()?;
    let mut rows = Vec::with_capacity(length);
    for at in 0..length {
        let row = match columns[..] {
            [only] => T::deserialize(Cell(only, at)),
            _ => T::deserialize(SeqDeserializer::new(columns.iter().map(|column| Cell(*column, at)))),
        };
        rows.push(row.ok()?);
    }
    Some(rows)
}

enum Builder {
    Text(StringBuilder),
    Whole(Vec<i64>),
    Real(Vec<f64>),
}

/// The columns that a value has yet to fill.
struct Rest<'a>(std::slice::IterMut<'a, Builder>);

pub(crate) struct Builders(Vec<Builder>);

impl Builders {
    pub fn of<'a>(fields: impl IntoIterator<Item = &'a Field>) -> Option<Self> {
        let builder = |field: &Field| match field.data_type() {
            _ if field.is_nullable() => None,
            DataType::Utf8 => Some(Builder::Text(StringBuilder::new())),
            DataType::Int64 => Some(Builder::Whole(Vec::new())),
            DataType::Float64 => Some(Builder::Real(Vec::new())),
            _ => None,
        };
        fields.into_iter().map(builder).collect::<Option<_>>().map(Self)
    }

    #[inline]
    pub fn push(&mut self, value: &impl Serialize) -> Result<(), Error> {
        let mut rest = Rest(self.0.iter_mut());
        value.serialize(&mut rest)?;
        if rest.0.len() == 0 { Ok(()) } else { Err(unlike()) }
    }

    pub fn finish(self) -> Vec<ArrayRef> {
        let column = |builder: Builder| match builder {
            Builder::Text(mut text) => Arc::new(text.finish()) as ArrayRef,
            Builder::Whole(numbers) => Arc::new(Int64Array::from(numbers)),
            Builder::Real(numbers) => Arc::new(Float64Array::from(numbers)),
        };
        self.0.into_iter().map(column).collect()
    }
}

fn unlike() -> Error {
    Error::custom("it is not serialized as it is deserialized")
}

macro_rules! refuse {
    ($($name:ident($($argument:ty),*) -> $result:ty;)*) => {$(
        fn $name(self, $(_: $argument),*) -> Result<$result, Error> {
            Err(unlike())
        }
    )*};
}

type Never = Impossible<(), Error>;
type Name = &'static str;

impl Serializer for &mut Rest<'_> {
    type Ok = ();
    type Error = Error;
    type SerializeTuple = Self;
    type SerializeSeq = Never;
    type SerializeTupleStruct = Never;
    type SerializeTupleVariant = Never;
    type SerializeMap = Never;
    type SerializeStruct = Never;
    type SerializeStructVariant = Never;

    #[inline]
    fn serialize_str(self, text: &str) -> Result<(), Error> {
        let Some(Builder::Text(column)) = self.0.next() else { return Err(unlike()) };
        if column.values_slice().len() + text.len() > i32::MAX as usize {
            return Err(Error::custom("a batch has over 2 GB of text in one column"));
        }
        column.append_value(text);
        Ok(())
    }

    #[inline]
    fn serialize_i64(self, number: i64) -> Result<(), Error> {
        let Some(Builder::Whole(column)) = self.0.next() else { return Err(unlike()) };
        column.push(number);
        Ok(())
    }

    #[inline]
    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        let Some(Builder::Real(column)) = self.0.next() else { return Err(unlike()) };
        column.push(number);
        Ok(())
    }

    fn serialize_tuple(self, _: usize) -> Result<Self, Error> {
        Ok(self)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(self, _: Name, _: u32, _: Name, _: &T) -> Result<(), Error> {
        Err(unlike())
    }

    refuse! {
        serialize_bool(bool) -> (); serialize_char(char) -> (); serialize_f32(f32) -> (); serialize_bytes(&[u8]) -> ();
        serialize_i8(i8) -> (); serialize_i16(i16) -> (); serialize_i32(i32) -> ();
        serialize_u8(u8) -> (); serialize_u16(u16) -> (); serialize_u32(u32) -> (); serialize_u64(u64) -> ();
        serialize_none() -> (); serialize_unit() -> (); serialize_unit_struct(Name) -> ();
        serialize_unit_variant(Name, u32, Name) -> (); serialize_seq(Option<usize>) -> Never;
        serialize_tuple_struct(Name, usize) -> Never; serialize_tuple_variant(Name, u32, Name, usize) -> Never;
        serialize_map(Option<usize>) -> Never; serialize_struct(Name, usize) -> Never;
        serialize_struct_variant(Name, u32, Name, usize) -> Never;
    }
}

impl SerializeTuple for &mut Rest<'_> {
    type Ok = ();
    type Error = Error;

    #[inline]
    fn serialize_element<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        value.serialize(&mut **self)
    }

    fn end(self) -> Result<(), Error> {
        Ok(())
    }
}
