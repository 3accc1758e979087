//! Spark's functions for JSON text.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, StringBuilder, new_null_array};
use arrow::compute::{cast, concat, partition};
use arrow::datatypes::{DataType, Field};
use arrow::json::writer::{EncoderOptions, make_encoder};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs};
use datafusion_functions_json::udfs::json_as_text_udf;

use super::text;
use crate::scalar::Parameter::Text;
use crate::scalar::{Scalar, ScalarKernel, fit};

pub(crate) static JSON: [Scalar; 2] = [
    Scalar {
        names: &["get_json_object", "json_value"],
        syntax: "get_json_object(json, path)",
        description: "The value at a path such as '$.items[0].name', as text. NULL if there is none.",
        coerce: |given| fit(given, &[Text, Text], 0),
        returns: |_| DataType::Utf8,
        kernel: ScalarKernel::Linear(get_json_object),
    },
    Scalar {
        names: &["to_json"],
        syntax: "to_json(value)",
        description: "The value as JSON text. A struct's NULL fields are left out.",
        coerce: |given| (given.len() == 1).then(|| given.to_vec()),
        returns: |_| DataType::Utf8,
        kernel: ScalarKernel::Linear(to_json),
    },
];

/// The keys and indexes of a path.
fn steps(path: &str) -> Option<Vec<ScalarValue>> {
    let mut rest = path.strip_prefix('$')?;
    let mut steps = Vec::new();
    while !rest.is_empty() {
        if let Some(quoted) = rest.strip_prefix("['") {
            let (key, after) = quoted.split_once("']")?;
            steps.push(key.into());
            rest = after;
        } else if let Some(bracketed) = rest.strip_prefix('[') {
            let (index, after) = bracketed.split_once(']')?;
            steps.push(i64::from(index.parse::<u32>().ok()?).into());
            rest = after;
        } else {
            let dotted = rest.strip_prefix('.')?;
            let (key, after) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
            if key.is_empty() || key == "*" {
                return None;
            }
            steps.push(key.into());
            rest = after;
        }
    }
    Some(steps)
}

fn values_at(documents: ArrayRef, path: &str) -> Result<ArrayRef> {
    let steps = steps(path).ok_or_else(|| {
        exec_datafusion_err!("'{path}' is no path; write one such as '$.items[0].name', without wildcards")
    })?;
    let number_rows = documents.len();
    let mut args = vec![ColumnarValue::Array(documents)];
    args.extend(steps.into_iter().map(ColumnarValue::Scalar));
    let field = |data_type| Arc::new(Field::new("value", data_type, true));
    let values = json_as_text_udf().invoke_with_args(ScalarFunctionArgs {
        arg_fields: args.iter().map(|argument| field(argument.data_type())).collect(),
        args,
        number_rows,
        return_field: field(DataType::Utf8),
        config_options: Arc::default(),
    })?;
    Ok(cast(&values.into_array(number_rows)?, &DataType::Utf8)?)
}

fn get_json_object(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut runs = vec![new_null_array(&DataType::Utf8, 0)];
    for run in partition(&arguments[1..])?.ranges() {
        runs.push(match text(&arguments[1], run.start) {
            Some(path) => values_at(arguments[0].slice(run.start, run.len()), path)?,
            None => new_null_array(&DataType::Utf8, run.len()),
        });
    }
    Ok(concat(&runs.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}

fn to_json(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let values = &arguments[0];
    let field = Arc::new(Field::new("value", values.data_type().clone(), true));
    let options = EncoderOptions::default();
    let mut encoder = make_encoder(&field, values, &options)?;
    let mut texts = StringBuilder::new();
    let mut bytes = Vec::new();
    for row in 0..values.len() {
        if encoder.is_null(row) {
            texts.append_null();
            continue;
        }
        bytes.clear();
        encoder.encode(row, &mut bytes);
        texts.append_value(String::from_utf8_lossy(&bytes));
    }
    Ok(Arc::new(texts.finish()))
}
