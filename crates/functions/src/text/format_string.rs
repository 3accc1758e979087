//! Spark's `format_string`, which refuses widths and precisions that would take an absurd amount of memory.

use std::sync::Arc;

use arrow::array::AsArray;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF};

use crate::wrapper::wrap;

/// The most that the widths and precisions of one format may add up to.
const MOST_WIDTH: u64 = 10_000;

pub(crate) fn function() -> Arc<ScalarUDF> {
    wrap(datafusion_spark::function::string::format_string(), invoke)
}

/// The sum of the numbers in the format's specifiers.
fn total_width(format: &str) -> u64 {
    let mut total: u64 = 0;
    let mut rest = format;
    while let Some((_, after)) = rest.split_once('%') {
        let end = after.find(|letter: char| letter.is_ascii_alphabetic() || letter == '%').unwrap_or(after.len());
        for digits in after[..end].split(|letter: char| !letter.is_ascii_digit()).filter(|digits| !digits.is_empty()) {
            total = total.saturating_add(digits.parse().unwrap_or(u64::MAX));
        }
        rest = after.get(end + 1..).unwrap_or_default();
    }
    total
}

fn invoke(original: &ScalarUDF, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
    if let Some(formats) = call.args.first() {
        let formats = cast(&formats.to_array(1)?, &DataType::Utf8View)?;
        if formats.as_string_view().iter().flatten().any(|format| total_width(format) > MOST_WIDTH) {
            return exec_err!(
                "the widths and precisions in the format of format_string() add up to more than {MOST_WIDTH}"
            );
        }
    }
    original.invoke_with_args(call).map_err(without_dump)
}

/// The original quotes the cause of a bad specifier as a Rust debug dump, which would be cut from the message.
fn without_dump(error: DataFusionError) -> DataFusionError {
    let message = error.to_string();
    match message.split_once("(\"").and_then(|(_, rest)| rest.split_once("\"), format string: ")) {
        Some((cause, format)) => exec_datafusion_err!("{cause}, in the format {format}"),
        None => error,
    }
}
