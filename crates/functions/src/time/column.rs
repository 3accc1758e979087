//! Reads and builds columns of timestamps of any unit and zone. A time that its type cannot hold is an error.

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Int64Array};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type, TimeUnit};
use chrono::{DateTime, FixedOffset, NaiveDateTime, TimeZone};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};

const NANOS_PER_SECOND: i64 = 1_000_000_000;

pub(super) fn out_of_range() -> DataFusionError {
    exec_datafusion_err!("the time is out of range: a TIMESTAMP holds the years 1677 to 2262")
}

fn per_second(unit: TimeUnit) -> i64 {
    1000_i64.pow(unit as u32)
}

pub(super) struct TimestampColumn {
    values: Int64Array,
    per_second: i64,
    zone: Option<Tz>,
}

impl TimestampColumn {
    pub fn new(column: &ArrayRef) -> Result<Self> {
        let DataType::Timestamp(unit, zone) = column.data_type() else {
            return internal_err!(
                "a time argument must have been coerced to a timestamp, but it is {}",
                column.data_type()
            );
        };
        let values = cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().clone();
        let zone = zone.as_deref().filter(|zone| *zone != super::UTC).map(str::parse).transpose()?;
        Ok(Self { values, per_second: per_second(*unit), zone })
    }

    pub fn utc(&self, row: usize) -> Result<Option<NaiveDateTime>> {
        if self.values.is_null(row) {
            return Ok(None);
        }
        let value = self.values.value(row);
        let nanos = value.rem_euclid(self.per_second) * (NANOS_PER_SECOND / self.per_second);
        let time = DateTime::from_timestamp(value.div_euclid(self.per_second), nanos as u32);
        Ok(Some(time.ok_or_else(out_of_range)?.naive_utc()))
    }

    /// The time in the column's own zone.
    pub fn local(&self, row: usize) -> Result<Option<DateTime<FixedOffset>>> {
        Ok(self.utc(row)?.map(|utc| match &self.zone {
            Some(zone) => zone.from_utc_datetime(&utc).fixed_offset(),
            None => utc.and_utc().fixed_offset(),
        }))
    }
}

/// A column of timestamps of `data_type`, with the UTC time that `time_of` gives for each row.
pub(super) fn timestamps(
    rows: usize,
    data_type: &DataType,
    mut time_of: impl FnMut(usize) -> Result<Option<NaiveDateTime>>,
) -> Result<ArrayRef> {
    let DataType::Timestamp(unit, _) = data_type else {
        return internal_err!("a column of times must have a timestamp type, but it has {data_type}");
    };
    let per_second = per_second(*unit);
    let mut values = Int64Array::builder(rows);
    for row in 0..rows {
        let Some(time) = time_of(row)?.map(|time| time.and_utc()) else {
            values.append_null();
            continue;
        };
        let fraction = i64::from(time.timestamp_subsec_nanos()) / (NANOS_PER_SECOND / per_second);
        let value = time.timestamp().checked_mul(per_second).and_then(|whole| whole.checked_add(fraction));
        values.append_value(value.ok_or_else(out_of_range)?);
    }
    // A cast would shift the values into the zone.
    Ok(arrow::array::make_array(values.finish().into_data().into_builder().data_type(data_type.clone()).build()?))
}

/// The value of an optional or nullable integer argument.
pub(super) fn integer(column: &ArrayRef, row: usize) -> Option<i64> {
    column.is_valid(row).then(|| column.as_primitive::<Int64Type>().value(row))
}
