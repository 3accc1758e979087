//! Rows in the text format of `COPY`, and the types that a new table gets.

use std::borrow::Cow;

use arrow::array::{Array, ArrayRef, StringArray};
use arrow::datatypes::DataType;
use serde_json::value::RawValue;
use tidemill_common::Result;
use tidemill_formats::write::strings;

/// What of a column's type in the table changes how its values are written.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum TargetType {
    Array,
    Interval,
    Json,
    Other,
}

pub(super) fn type_name(data_type: &DataType) -> String {
    use DataType as T;
    let name = match data_type {
        T::Boolean => "boolean",
        T::Int8 | T::Int16 | T::UInt8 => "smallint",
        T::Int32 | T::UInt16 => "integer",
        T::Int64 | T::UInt32 => "bigint",
        T::UInt64 => "numeric(20)",
        T::Float16 | T::Float32 => "real",
        T::Float64 => "double precision",
        T::Decimal32(p, s) | T::Decimal64(p, s) | T::Decimal128(p, s) | T::Decimal256(p, s) if *s >= 0 => {
            return format!("numeric({p}, {s})");
        }
        T::Date32 | T::Date64 => "date",
        T::Time32(_) | T::Time64(_) => "time",
        T::Timestamp(..) => "timestamptz",
        T::Duration(_) | T::Interval(_) => "interval",
        T::Dictionary(_, values) => return type_name(values),
        T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _)
            if !item.data_type().is_nested() && !item.data_type().is_binary() =>
        {
            return type_name(item.data_type()) + "[]";
        }
        other if other.is_numeric() => "numeric",
        other if other.is_binary() => "bytea",
        other if other.is_nested() => "jsonb",
        _ => "text",
    };
    name.to_owned()
}

/// A JSON list as PostgreSQL writes an array.
fn array_literal(json: &str) -> Option<String> {
    let item = |item: &RawValue| {
        let text = item.get();
        let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
        match text.as_bytes() {
            [b'[', ..] => array_literal(text),
            [b'"', ..] => serde_json::from_str::<String>(text).ok().map(|text| quoted(&text)),
            b"null" => Some("NULL".to_owned()),
            _ => Some(quoted(text)),
        }
    };
    let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    Some(format!("{{{}}}", items.into_iter().map(item).collect::<Option<Vec<_>>>()?.join(",")))
}

/// PostgreSQL cannot store the character zero, as itself or escaped in JSON.
fn without_escaped_zeros(json: &str) -> Cow<'_, str> {
    if json.contains("\\u0000") {
        json.split("\\\\").map(|part| part.replace("\\u0000", "\\ufffd")).collect::<Vec<_>>().join("\\\\").into()
    } else {
        json.into()
    }
}

fn escape(text: &str, out: &mut Vec<u8>) {
    for byte in text.bytes() {
        match byte {
            b'\\' => out.extend(b"\\\\"),
            b'\n' => out.extend(b"\\n"),
            b'\r' => out.extend(b"\\r"),
            b'\t' => out.extend(b"\\t"),
            0 => out.extend("\u{fffd}".bytes()),
            other => out.push(other),
        }
    }
}

fn is_duration(data_type: &DataType) -> bool {
    match data_type {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            is_duration(item.data_type())
        }
        other => matches!(other, DataType::Duration(_)),
    }
}

fn texts(column: &ArrayRef, target: TargetType) -> Result<StringArray> {
    let texts = strings(column)?;
    let from = column.data_type();
    let changed = |change: &dyn Fn(&str) -> String| texts.iter().map(|text| text.map(change)).collect();
    Ok(match target {
        // PostgreSQL wants a duration's sign after the letters.
        TargetType::Array if is_duration(from) => {
            changed(&|json| array_literal(json).unwrap_or_default().replace("-PT", "PT-"))
        }
        TargetType::Interval if is_duration(from) => changed(&|text| text.replace("-PT", "PT-")),
        _ if from.is_binary() => changed(&|hex| format!("\\x{hex}")),
        TargetType::Array if from.is_nested() => {
            changed(&|json| array_literal(json).unwrap_or_else(|| json.to_owned()))
        }
        TargetType::Json => changed(&|json| without_escaped_zeros(json).into_owned()),
        _ => texts,
    })
}

pub(super) fn encode(columns: &[(ArrayRef, TargetType)]) -> Result<Vec<u8>> {
    let columns: Vec<StringArray> =
        columns.iter().map(|(column, target)| texts(column, *target)).collect::<Result<_>>()?;
    let mut out = Vec::new();
    for row in 0..columns.first().map_or(0, Array::len) {
        for (at, column) in columns.iter().enumerate() {
            if column.is_valid(row) {
                escape(column.value(row), &mut out)
            } else {
                out.extend(b"\\N")
            }
            out.push(if at + 1 == columns.len() { b'\n' } else { b'\t' });
        }
    }
    Ok(out)
}
