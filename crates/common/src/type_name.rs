//! The names of types, as users write them and as statuses and errors show them.

use arrow::datatypes::{DataType, FieldRef};

use crate::quote;

/// A type as SQL writes it.
pub fn type_name(data_type: &DataType) -> String {
    use DataType as T;
    let name = match data_type {
        T::Null => "NULL",
        T::Boolean => "BOOLEAN",
        T::Int8 => "TINYINT",
        T::Int16 => "SMALLINT",
        T::Int32 => "INTEGER",
        T::Int64 => "BIGINT",
        T::UInt8 => "TINYINT UNSIGNED",
        T::UInt16 => "SMALLINT UNSIGNED",
        T::UInt32 => "INTEGER UNSIGNED",
        T::UInt64 => "BIGINT UNSIGNED",
        T::Float16 | T::Float32 => "REAL",
        T::Float64 => "DOUBLE",
        T::Utf8 | T::LargeUtf8 | T::Utf8View => "VARCHAR",
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => "BYTEA",
        T::Date32 | T::Date64 => "DATE",
        T::Time32(_) | T::Time64(_) => "TIME",
        T::Timestamp(_, None) => "TIMESTAMP",
        T::Timestamp(_, Some(_)) => "TIMESTAMP WITH TIME ZONE",
        T::Duration(_) | T::Interval(_) => "INTERVAL",
        T::Decimal32(p, s) | T::Decimal64(p, s) | T::Decimal128(p, s) | T::Decimal256(p, s) => {
            return format!("DECIMAL({p}, {s})");
        }
        T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) | T::ListView(item) | T::LargeListView(item) => {
            return format!("{}[]", type_name(item.data_type()));
        }
        T::Struct(fields) => {
            let field = |field: &FieldRef| format!("{} {}", quote(field.name()), type_name(field.data_type()));
            return format!("STRUCT<{}>", fields.iter().map(field).collect::<Vec<_>>().join(", "));
        }
        T::Dictionary(_, values) => return type_name(values),
        T::RunEndEncoded(_, values) => return type_name(values.data_type()),
        T::Map(..) => "MAP",
        T::Union(..) => "UNION",
    };
    name.to_owned()
}
