//! Turns a pattern of `SIMILAR TO` into a regular expression. It must match the whole text, `%` and `_` are wildcards,
//! and a dot is a dot.

use std::sync::Arc;

use arrow::array::{ArrayRef, StringBuilder};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::Expr;

use super::text;
use crate::scalar::Parameter::Text;
use crate::scalar::{Scalar, ScalarKernel, fit};

static SIMILAR_TO_ESCAPE: Scalar = Scalar {
    names: &["similar_to_escape"],
    syntax: "text SIMILAR TO pattern",
    description: "",
    coerce: |given| fit(given, &[Text, Text], 0),
    returns: |_| DataType::Utf8,
    kernel: ScalarKernel::Linear(kernel),
};

pub fn similar_to_escape(pattern: Expr, escape: Expr) -> Expr {
    SIMILAR_TO_ESCAPE.call(vec![pattern, escape])
}

fn kernel(arguments: &[ArrayRef]) -> Result<ArrayRef> {
    let mut regexes = StringBuilder::new();
    for row in 0..arguments[0].len() {
        match (text(&arguments[0], row), text(&arguments[1], row)) {
            (Some(pattern), Some(escape)) => regexes.append_value(translate(pattern, escape.chars().next())?),
            _ => regexes.append_null(),
        }
    }
    Ok(Arc::new(regexes.finish()))
}

fn translate(pattern: &str, escape: Option<char>) -> Result<String> {
    let mut regex = String::from("^(?s:");
    let mut brackets = 0_usize;
    let mut letters = pattern.chars();
    while let Some(letter) = letters.next() {
        match letter {
            _ if Some(letter) == escape => match letters.next() {
                // PostgreSQL passes classes such as `\d` on to its regular expressions.
                Some(class @ ('d' | 'D' | 's' | 'S' | 'w' | 'W')) => regex.extend(['\\', class]),
                Some(escaped) => regex.push_str(&regex::escape(&escaped.to_string())),
                None => return exec_err!("the pattern '{pattern}' ends with its escape character"),
            },
            '[' => {
                brackets += 1;
                regex.push(letter);
            }
            ']' if brackets > 0 => {
                brackets -= 1;
                regex.push(letter);
            }
            '\\' => regex.push_str("\\\\"),
            _ if brackets > 0 => regex.push(letter),
            '%' => regex.push_str(".*"),
            '_' => regex.push('.'),
            '.' | '^' | '$' => regex.extend(['\\', letter]),
            _ => regex.push(letter),
        }
    }
    Ok(regex + ")$")
}
