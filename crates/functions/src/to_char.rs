//! `to_char` with a fast path for a constant format: neighbouring times that the format cannot tell
//! apart are formatted once. All formatting is DataFusion's.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array};
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Int64Type};
use chrono::format::{Fixed, Item, Numeric, StrftimeItems};
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

use crate::wrapper::wrap;

const DAY: i64 = 86_400;

pub(crate) fn function() -> Arc<ScalarUDF> {
    wrap(datafusion::functions::datetime::to_char(), invoke)
}

fn invoke(original: &ScalarUDF, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    if let [ColumnarValue::Array(times), ColumnarValue::Scalar(format)] = &mut call.args[..]
        && let Some(grain) = format.try_as_str().flatten().and_then(|format| grain(times.data_type(), format))
    {
        let (firsts, runs) = runs(times, grain)?;
        *times = take(times, &firsts, None)?;
        call.number_rows = firsts.len();
        let texts = original.invoke_with_args(call)?.into_array(firsts.len())?;
        return Ok(ColumnarValue::Array(take(&texts, &runs, None)?));
    }
    original.invoke_with_args(call)
}

/// The seconds for which a part of a format stays the same, if that is known to be one or more.
fn seconds(item: Item<'_>) -> Option<i64> {
    use Fixed::{LongMonthName, LongWeekdayName, LowerAmPm, ShortMonthName, ShortWeekdayName, UpperAmPm};
    use Numeric::{Day, Hour, Hour12, Minute, Month, Nanosecond, Ordinal, Year, YearMod100};
    match item {
        Item::Literal(_) | Item::Space(_) => Some(DAY),
        Item::Numeric(Year | YearMod100 | Month | Day | Ordinal, _) => Some(DAY),
        Item::Fixed(ShortMonthName | LongMonthName | ShortWeekdayName | LongWeekdayName) => Some(DAY),
        Item::Numeric(Hour | Hour12, _) | Item::Fixed(LowerAmPm | UpperAmPm) => Some(3600),
        Item::Numeric(Minute, _) => Some(60),
        Item::Numeric(Nanosecond, _) => None,
        Item::Numeric(..) => Some(1),
        _ => None,
    }
}

/// How many units of a column of this type `format` shows alike.
fn grain(of: &DataType, format: &str) -> Option<i64> {
    match of {
        DataType::Date32 => Some(1),
        DataType::Timestamp(unit, zone) => {
            let seconds = StrftimeItems::new(format).try_fold(DAY, |least, item| Some(least.min(seconds(item)?)))?;
            // A zone's minutes and days need not start when those of UTC do.
            Some(if zone.is_some() { 1 } else { seconds } * 1000_i64.pow(*unit as u32))
        }
        _ => None,
    }
}

/// The first row of each run of times in one grain, and each row's run.
fn runs(times: &ArrayRef, grain: i64) -> Result<(UInt32Array, UInt32Array)> {
    let numbers = cast(times, &DataType::Int64)?;
    let mut firsts = Vec::new();
    let mut last = None;
    let run = |(row, time): (u32, Option<i64>)| {
        let this = Some(time?.div_euclid(grain));
        if std::mem::replace(&mut last, this) != this {
            firsts.push(row);
        }
        Some(firsts.len() as u32 - 1)
    };
    let runs = (0..).zip(numbers.as_primitive::<Int64Type>()).map(run).collect();
    Ok((firsts.into(), runs))
}
