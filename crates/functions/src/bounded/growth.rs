//! How many bytes the result of a call adds to its arguments. An estimate may be high only where that is harmless.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::compute::kernels::length::length;
use arrow::datatypes::{DataType, Float64Type, IntervalMonthDayNanoType};
use datafusion::common::Result;
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use regex::Regex;

use crate::cancel::PeriodicCheck;
use crate::scalar::Parsed;
use crate::slow::{rows_to_compute, sizes};

const DAY_NANOS: f64 = 86_400e9;
/// Counting the matches of a pattern doubles the work, so it is done only if the worst case passes this.
const UNCOUNTED_BYTES: f64 = (128 << 20) as f64;

pub(super) fn of_call(name: &str, call: &ScalarFunctionArgs) -> Result<f64> {
    let rows = rows_to_compute(&call.args, call.number_rows);
    Ok(match (name, call.args.as_slice()) {
        ("concat" | "array_concat", parts) => concatenated(parts, rows)?,
        ("concat_ws", [separator, parts @ ..]) => {
            concatenated(parts, rows)? + total_bytes(separator, rows)? * parts.len() as f64
        }
        ("array_to_string", [lists, separators @ ..]) => {
            let items = sizes(lists, rows)?;
            let mut bytes = 0.0;
            for separator in separators {
                bytes += sum_of_products(&items, &sizes(separator, rows)?);
            }
            bytes
        }
        ("replace", [texts, patterns, replacements]) => replaced(texts, patterns, replacements, rows)?,
        ("regexp_replace", [texts, _, replacements, flags @ ..]) => {
            let once = if flags.is_empty() { once_by_regex(texts, replacements, rows)? } else { None };
            let worst = match once {
                Some(bytes) => bytes,
                None => sum_of_products(&sizes(texts, rows)?, &sizes(replacements, rows)?),
            };
            if worst <= UNCOUNTED_BYTES { 0.0 } else { replaced_by_regex(call, rows)? }
        }
        _ => generated(name, &ColumnarValue::values_to_arrays(&call.args)?),
    })
}

/// What all of `parts` add to the largest of them.
pub(super) fn concatenated(parts: &[ColumnarValue], rows: usize) -> Result<f64> {
    let mut all = 0.0;
    let mut largest: f64 = 0.0;
    for part in parts {
        let bytes = total_bytes(part, rows)?;
        all += bytes;
        // A constant is there once, and is copied into each row.
        let stored = if matches!(part, ColumnarValue::Scalar(_)) { bytes / rows.max(1) as f64 } else { bytes };
        largest = largest.max(stored);
    }
    Ok(all - largest)
}

/// The bytes of `rows` values, once each is written out.
fn total_bytes(values: &ColumnarValue, rows: usize) -> Result<f64> {
    let array = match values {
        ColumnarValue::Array(array) => array,
        ColumnarValue::Scalar(value) => {
            let bytes = match value.try_as_str() {
                Some(text) => text.map_or(0, str::len),
                None => value.to_array()?.to_data().get_slice_memory_size()?,
            };
            return Ok(bytes as f64 * rows as f64);
        }
    };
    Ok(match array.data_type() {
        DataType::Utf8View => array.as_string_view().lengths().map(u64::from).sum::<u64>() as f64,
        DataType::BinaryView => array.as_binary_view().lengths().map(u64::from).sum::<u64>() as f64,
        // A slice of a list shares all the items with the other slices.
        DataType::List(_) => {
            let lists = array.as_list::<i32>();
            lists.offsets().lengths().sum::<usize>() as f64 * bytes_per_value(lists.values())
        }
        _ => array.to_data().get_slice_memory_size()? as f64,
    })
}

fn sum_of_products(first: &[u64], second: &[u64]) -> f64 {
    first.iter().zip(second).map(|(first, second)| *first as f64 * *second as f64).sum()
}

/// The texts of an argument. A constant is not written out for each row.
struct TextArgument(ArrayRef);

impl TextArgument {
    fn new(argument: &ColumnarValue) -> Result<Self> {
        Ok(Self(cast(&argument.to_array(1)?, &DataType::Utf8View)?))
    }

    fn get(&self, row: usize) -> Option<&str> {
        let texts = self.0.as_string_view();
        let row = if texts.len() == 1 { 0 } else { row };
        texts.is_valid(row).then(|| texts.value(row))
    }
}

fn replaced(texts: &ColumnarValue, patterns: &ColumnarValue, replacements: &ColumnarValue, rows: usize) -> Result<f64> {
    let mut worst = 0.0;
    let pairs = sizes(patterns, rows)?.into_iter().zip(sizes(replacements, rows)?);
    for (text, (pattern, replacement)) in sizes(texts, rows)?.into_iter().zip(pairs) {
        worst += (text / pattern.max(1) + 1) as f64 * replacement.saturating_sub(pattern) as f64;
    }
    if worst <= UNCOUNTED_BYTES {
        return Ok(0.0);
    }
    let texts = TextArgument::new(texts)?;
    let patterns = TextArgument::new(patterns)?;
    let replacements = TextArgument::new(replacements)?;
    let mut bytes = 0.0;
    for row in 0..rows {
        if let (Some(text), Some(pattern), Some(replacement)) =
            (texts.get(row), patterns.get(row), replacements.get(row))
        {
            let matches = text.matches(pattern).count();
            bytes += matches as f64 * replacement.len().saturating_sub(pattern.len()) as f64;
        }
    }
    Ok(bytes)
}

/// The most that one replacement in each row can add, if the replacement is a constant.
fn once_by_regex(texts: &ColumnarValue, replacements: &ColumnarValue, rows: usize) -> Result<Option<f64>> {
    let ColumnarValue::Scalar(replacement) = replacements else { return Ok(None) };
    let replacement = replacement.try_as_str().flatten().unwrap_or_default();
    Ok(Some((rows * replacement.len()) as f64 + references(replacement) as f64 * total_bytes(texts, rows)?))
}

/// At least the number of references to groups.
fn references(replacement: &str) -> usize {
    replacement.matches(['\\', '$']).count()
}

/// It counts each reference to a group as the whole match. A row that the function refuses counts as nothing.
fn replaced_by_regex(call: &ScalarFunctionArgs, rows: usize) -> Result<f64> {
    let arguments: Vec<TextArgument> = call.args.iter().map(TextArgument::new).collect::<Result<_>>()?;
    let [texts, patterns, replacements, flags @ ..] = arguments.as_slice() else { return Ok(0.0) };
    let flags_of = |row: usize| flags.first().and_then(|flags| flags.get(row)).unwrap_or_default();
    let mut sources = Vec::new();
    for row in 0..if patterns.0.len() == 1 && flags.iter().all(|flags| flags.0.len() == 1) { 1 } else { rows } {
        let modes = flags_of(row).replace('g', "");
        let prefix = if modes.is_empty() { String::new() } else { format!("(?{modes})") };
        sources.push(patterns.get(row).map(|pattern| prefix + pattern));
    }
    let mut regexes = Parsed::new(|source| Ok(Regex::new(source).ok()));
    let mut check = PeriodicCheck::new(&call.config_options);
    let mut bytes = 0.0;
    for row in 0..rows {
        let (Some(text), Some(replacement)) = (texts.get(row), replacements.get(row)) else { continue };
        let source = sources.get(row).unwrap_or(&sources[0]);
        let Some(Some(regex)) = regexes.get(source.as_deref())? else { continue };
        let references = references(replacement);
        let most_matches = if flags_of(row).contains('g') { usize::MAX } else { 1 };
        for found in regex.find_iter(text).take(most_matches) {
            check.advance(text.len())?;
            bytes += (replacement.len() + references * found.len()).saturating_sub(found.len()) as f64;
        }
    }
    Ok(bytes)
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

fn generated(name: &str, arguments: &[ArrayRef]) -> f64 {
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::StringViewArray;
    use arrow::datatypes::Field;
    use datafusion::common::ScalarValue;

    use super::*;

    fn column(texts: &[&str]) -> ColumnarValue {
        ColumnarValue::Array(Arc::new(StringViewArray::from_iter_values(texts)))
    }

    fn constant(text: &str) -> ColumnarValue {
        ColumnarValue::Scalar(ScalarValue::from(text))
    }

    fn growth(name: &str, args: Vec<ColumnarValue>, number_rows: usize) -> f64 {
        let return_field = Arc::new(Field::new("", DataType::Utf8View, true));
        let call = ScalarFunctionArgs {
            args,
            arg_fields: Vec::new(),
            number_rows,
            return_field,
            config_options: Arc::default(),
        };
        of_call(name, &call).unwrap()
    }

    #[test]
    fn a_replacement_counts_once_for_each_match_and_not_for_each_byte() {
        let text = format!("{}{{}}{{}}", "a".repeat(100_000));
        let long = "x".repeat(10_002);
        let texts = || column(&[&text, "none", "{}"]);
        assert_eq!(growth("replace", vec![texts(), constant("{}"), constant(&long)], 3), 30_000.0);
        let regex =
            |flags| growth("regexp_replace", vec![texts(), constant("[{]}"), constant(&long), constant(flags)], 3);
        assert_eq!([regex("g"), regex("i")], [30_000.0, 20_000.0]);
    }

    #[test]
    fn a_concatenation_adds_all_but_its_largest_part() {
        assert_eq!(growth("concat", vec![column(&["abcdef", "ghijkl"]), constant("xy")], 2), 4.0);
        assert_eq!(growth("concat", vec![column(&["a", "b"]), constant("0123456789")], 2), 12.0);
        assert_eq!(growth("concat", vec![constant("abc"), constant("abc")], 1000), 3.0);
    }
}
