//! Turns rows into bytes and back. The bytes are a stored format, so they depend on no library and must never change.
//!
//! A row is its values, one after another. Each starts with a tag:
//!
//! | Tag | Value |
//! |---|---|
//! | `0x00` | NULL |
//! | `0x01` | The bytes of a float or of another type of fixed width follow, little-endian |
//! | `0x02` | A length and so many bytes follow: a string, a binary value, or the encoded parts of a nested value |
//! | `0x40 + n` | An integer, boolean, decimal or time that is not negative follows, in `n` big-endian bytes |
//! | `0x3f - n` | The same for a negative one, in two's complement |
//!
//! So equal values have equal bytes however Arrow holds them, and integers and times sort as their bytes do.

mod decode;
mod encode;
pub(crate) mod numbers;

use arrow::datatypes::DataType;

pub(crate) use decode::decode_columns;
pub(crate) use encode::RowEncoder;

const NULL: u8 = 0x00;
const FIXED: u8 = 0x01;
const BYTES: u8 = 0x02;

/// The width of a type whose values are encoded as signed or unsigned integers.
fn integer_width(data_type: &DataType) -> Option<usize> {
    let is_integer = !matches!(data_type, DataType::Interval(_) | DataType::Decimal256(..)) && !data_type.is_floating();
    if is_integer { data_type.primitive_width() } else { None }
}

/// The simpler type whose encoding a type shares, if there is one.
fn stand_in(data_type: &DataType) -> Option<DataType> {
    use DataType as T;
    match data_type {
        T::Boolean => Some(T::UInt8),
        T::Utf8 | T::LargeUtf8 => Some(T::Utf8View),
        T::Binary | T::LargeBinary => Some(T::BinaryView),
        T::Dictionary(_, values) => Some(values.as_ref().clone()),
        T::RunEndEncoded(_, values) => Some(values.data_type().clone()),
        T::LargeList(item) | T::ListView(item) | T::LargeListView(item) => Some(T::List(item.clone())),
        _ => None,
    }
}

#[cfg(test)]
mod tests;
