//! The functions whose result can be any size, however small their arguments. The memory pool does
//! not see a result while it is built, so its size is worked out first, and an absurd one refused.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::compute::kernels::length::length;
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNanoType};
use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};
use tidemill_common::Kind;
use tidemill_common::units::format_size;
use tidemill_functions::wrap;

/// The most that one call may give for one batch of rows.
const MOST_BYTES: u64 = 1 << 30;
const DAY_NANOS: f64 = 86_400e9;

pub(crate) fn register(session: &mut SessionState) -> Result<()> {
    for name in ["repeat", "lpad", "rpad", "range", "generate_series", "array_repeat", "array_resize"] {
        session.register_udf(wrap(session.udf(name)?, invoke))?;
    }
    Ok(())
}

/// Each value as a number, with times and intervals in nanoseconds. NULL, and a value that is no number, count as zero.
fn numbers(values: &ArrayRef) -> Vec<f64> {
    if let Some(intervals) = values.as_primitive_opt::<IntervalMonthDayNanoType>() {
        let nanos = intervals.values().iter();
        return nanos
            .map(|step| (f64::from(step.months) * 28.0 + f64::from(step.days)) * DAY_NANOS + step.nanoseconds as f64)
            .collect();
    }
    let unit = match values.data_type() {
        DataType::Date32 => DAY_NANOS,
        DataType::Date64 => 1e6,
        DataType::Timestamp(unit, _) => 1e9 / 1000_f64.powi(*unit as i32),
        _ => 1.0,
    };
    let floats = cast(values, &DataType::Int64).and_then(|whole| cast(&whole, &DataType::Float64));
    floats.map_or_else(
        |_| vec![0.0; values.len()],
        |floats| floats.as_primitive::<Float64Type>().iter().map(|value| value.unwrap_or(0.0) * unit).collect(),
    )
}

fn bytes_per_value(values: &dyn Array) -> f64 {
    (values.to_data().get_slice_memory_size().unwrap_or(0) / values.len().max(1)).max(8) as f64
}

fn result_bytes(name: &str, arguments: &[ArrayRef]) -> f64 {
    let positive = |values: &ArrayRef| numbers(values).into_iter().map(|value| value.max(0.0));
    match (name, arguments) {
        ("repeat", [text, count]) => {
            let lengths = length(text).map_or_else(|_| vec![1.0; text.len()], |lengths| numbers(&lengths));
            positive(count).zip(lengths).map(|(count, length)| count * length).sum()
        }
        ("lpad" | "rpad", [_, width, ..]) => positive(width).sum(),
        ("array_repeat", [value, count]) => positive(count).sum::<f64>() * bytes_per_value(value).min(1024.0),
        ("array_resize", [_, count, ..]) => positive(count).sum::<f64>() * 8.0,
        (_, [stop]) => positive(stop).sum::<f64>() * 8.0,
        (_, [start, stop, step @ ..]) => {
            let steps = step.first().map_or_else(|| vec![1.0; start.len()], numbers);
            let spans = numbers(start).into_iter().zip(numbers(stop)).zip(steps).enumerate();
            let known = spans.filter(|(row, (_, step))| *step != 0.0 && start.is_valid(*row) && stop.is_valid(*row));
            known.map(|(_, ((start, stop), step))| ((stop - start) / step).max(0.0) * 8.0).sum()
        }
        _ => 0.0,
    }
}

fn invoke(original: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    let bytes = result_bytes(original.name(), &ColumnarValue::values_to_arrays(&call.args)?);
    if bytes > MOST_BYTES as f64 {
        let message = format!("{}() would give more than {} at once", original.name(), format_size(MOST_BYTES));
        return Err(Kind::TooLarge.error(message).into());
    }
    original.invoke_with_args(call)
}
