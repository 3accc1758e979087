//! The words for types and windows in a query's shape, which tells whether a Rust program's query still fits its stored
//! state. The shape is stored, so it uses only words of our own, and they never change.

use arrow::datatypes::DataType;
use tidemill_sql::Extent;

fn type_word(data_type: &DataType) -> String {
    use DataType as T;
    let width = data_type.primitive_width().unwrap_or(0);
    match data_type {
        T::Struct(fields) => {
            let named = fields.iter().map(|field| format!("{}:{}", field.name(), type_word(field.data_type())));
            format!("({})", named.collect::<Vec<_>>().join(" "))
        }
        T::List(item) | T::LargeList(item) | T::Map(item, _) => format!("[{}]", type_word(item.data_type())),
        T::Dictionary(_, values) => type_word(values),
        _ if data_type.is_string() => "text".into(),
        _ if data_type.is_unsigned_integer() => format!("uint{width}"),
        _ if data_type.is_integer() => format!("int{width}"),
        _ if data_type.is_floating() => format!("float{width}"),
        T::Date32 | T::Date64 => "date".into(),
        T::Timestamp(..) => "timestamp".into(),
        T::Time32(_) | T::Time64(_) => "time".into(),
        T::Duration(_) | T::Interval(_) => "interval".into(),
        T::Decimal128(digits, scale) | T::Decimal256(digits, scale) => format!("decimal{digits}.{scale}"),
        T::Boolean => "bool".into(),
        _ => "other".into(),
    }
}

/// Columns go by position, and the fields within them by name.
pub(crate) fn columns_word(schema: &arrow::datatypes::Schema) -> String {
    format!("({})", schema.fields().iter().map(|field| type_word(field.data_type())).collect::<Vec<_>>().join(" "))
}

pub(crate) fn extent_word(extent: &Extent) -> String {
    match extent {
        Extent::Batch => "batch".into(),
        Extent::Running => "running".into(),
        Extent::Sliding { width, slide } => format!("{width}/{}", slide.unwrap_or(0)),
    }
}
