//! Columns as Postgres types. What Postgres has no type for is sent as JSON, or else as text.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int64Type, IntervalUnit, Schema, TimeUnit};
use arrow_pg::datatypes::{encode_recordbatch, field_into_pg_type};
use pgwire::api::Type;
use pgwire::api::results::{FieldFormat, FieldInfo};
use pgwire::messages::data::{DataRow, RowDescription};
use tidemill_common::{Kind, Result};
use tidemill_formats::write::as_text;

/// About 260,000 years.
const MOST_DAYS: i64 = 95_000_000;

/// The type that a column is encoded from, unless it is sent as text.
pub(super) fn wire_type(data_type: &DataType) -> Option<DataType> {
    use DataType as T;
    Some(match data_type {
        T::Int8 | T::UInt8 => T::Int16,
        T::UInt16 => T::Int32,
        T::UInt32 => T::Int64,
        T::UInt64 => T::Decimal128(20, 0),
        T::Boolean | T::Int16 | T::Int32 | T::Int64 | T::Float32 | T::Float64 | T::Decimal128(_, 0..) => {
            data_type.clone()
        }
        T::Date32 | T::Date64 => T::Date32,
        T::Time32(_) | T::Time64(_) => T::Time64(TimeUnit::Microsecond),
        T::Timestamp(_, zone) => T::Timestamp(TimeUnit::Microsecond, zone.as_ref().map(|_| "+00:00".into())),
        T::Duration(_) | T::Interval(_) => T::Interval(IntervalUnit::MonthDayNano),
        T::Utf8 | T::LargeUtf8 | T::Utf8View => T::Utf8,
        T::Binary | T::LargeBinary | T::BinaryView | T::FixedSizeBinary(_) => T::Binary,
        T::Dictionary(_, values) => return wire_type(values),
        T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) if !item.data_type().is_nested() => {
            T::new_list(wire_type(item.data_type()).filter(|item| !is_too_precise(item))?, true)
        }
        _ => return None,
    })
}

/// The encoder's own decimals have only 28 digits.
fn is_too_precise(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Decimal128(29.., _))
}

/// Refuses dates that are out of the encoder's range, which it would send as NULL.
fn check_years(array: &ArrayRef) -> Result<()> {
    let most = match array.data_type() {
        DataType::Date32 => MOST_DAYS,
        DataType::Timestamp(..) => MOST_DAYS * 86_400_000_000,
        _ => return Ok(()),
    };
    let numbers = cast(array, &DataType::Int64)?;
    if numbers.as_primitive::<Int64Type>().iter().flatten().any(|at| !(-most..most).contains(&at)) {
        return Err(Kind::Data.error("a date is too far from now to be sent").hint("cast it to BIGINT"));
    }
    Ok(())
}

fn spell_infinity(text: &ArrayRef) -> ArrayRef {
    let spelled = text.as_string::<i32>().iter().map(|number| Some(number?.replace("inf", "Infinity")));
    Arc::new(spelled.collect::<StringArray>())
}

pub(super) fn postgres_type(field: &Field) -> Type {
    let carried = wire_type(field.data_type())
        .and_then(|wire_type| field_into_pg_type(&Arc::new(field.clone().with_data_type(wire_type))).ok());
    carried.unwrap_or(if field.data_type().is_nested() { Type::JSON } else { Type::TEXT })
}

/// Whether the value at `position` is in binary. A single format code applies to all values, and none means text.
pub(super) fn is_binary(formats: &[i16], position: usize) -> bool {
    formats.get(if formats.len() == 1 { 0 } else { position }) == Some(&1)
}

/// The columns of a result as the client is told of them, and the encoder of its rows.
pub(super) struct PgColumns {
    fields: Vec<Field>,
    described: Arc<Vec<FieldInfo>>,
}

impl PgColumns {
    pub fn new(schema: &Schema, formats: &[i16]) -> Result<Self> {
        if schema.fields().len() > i16::MAX as usize {
            return Err(Kind::TooLarge.error(format!("the protocol allows at most {} columns", i16::MAX)));
        }
        let describe = |(position, field): (usize, &Field)| {
            let format = if is_binary(formats, position) { FieldFormat::Binary } else { FieldFormat::Text };
            FieldInfo::new(field.name().replace('\0', " "), None, None, postgres_type(field), format)
        };
        let fields: Vec<Field> =
            schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        Ok(Self { described: Arc::new(fields.iter().enumerate().map(describe).collect()), fields })
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.described.iter().map(FieldInfo::name)
    }

    pub fn description(&self) -> RowDescription {
        RowDescription::new(self.described.iter().map(Into::into).collect())
    }

    pub fn encode(&self, batch: &RecordBatch) -> Result<Vec<DataRow>> {
        let carry = |((column, field), described): ((&ArrayRef, &Field), &FieldInfo)| {
            let is_text = described.format() == FieldFormat::Text;
            let is_digits = *described.datatype() == Type::NUMERIC && is_text;
            let encoded_as = if is_digits { None } else { wire_type(field.data_type()) };
            let array = match encoded_as {
                Some(wire_type) if is_text && wire_type.is_floating() => {
                    spell_infinity(&cast(column, &DataType::Utf8)?)
                }
                Some(wire_type) => arrow::compute::cast_with_options(
                    column,
                    &wire_type,
                    &datafusion::common::format::DEFAULT_CAST_OPTIONS,
                )?,
                None => cast(&as_text(column)?, &DataType::Utf8)?,
            };
            check_years(&array)?;
            Ok((field.clone().with_data_type(array.data_type().clone()), array))
        };
        let columns = batch.columns().iter().zip(&self.fields).zip(self.described.iter()).map(carry);
        let (fields, arrays): (Vec<Field>, Vec<ArrayRef>) = columns.collect::<Result<_>>()?;
        if fields.len() != self.fields.len() || fields.len() != batch.num_columns() {
            return Err(Kind::Conflict
                .error("the result no longer has the columns that were described")
                .hint("run the statement anew"));
        }
        let rows = encode_recordbatch(
            Arc::clone(&self.described),
            RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?,
        );
        rows.collect::<Result<_, _>>()
            .map_err(|error| Kind::Execution.error(format!("a value cannot be sent: {error}")))
    }
}
