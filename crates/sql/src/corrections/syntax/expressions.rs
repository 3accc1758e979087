//! Operators, literals and calls whose meaning shows only in how they are written.

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, DataType, Expr, Function, Ident, ObjectName, TimezoneInfo, UnaryOperator, Value,
};

use super::lambdas::as_lambda;
use super::nodes::{arguments, built_in, call, cast, has_names, name_of, take, text, text_of};

/// Whether a name is that of one of the user's functions, whose calls are left as they are.
pub(crate) type IsUserFunction<'a> = &'a dyn Fn(&str) -> bool;

const TAKE_LAMBDAS: [&str; 11] = [
    "transform",
    "array_transform",
    "list_transform",
    "filter",
    "array_filter",
    "list_filter",
    "any_match",
    "array_any_match",
    "list_any_match",
    "array_first",
    "list_first",
];
const TAKE_UNITS: [&str; 6] = ["timestampadd", "timestampdiff", "dateadd", "date_add", "datediff", "date_diff"];

/// Rewrites one node, whose operands have been rewritten already.
pub(super) fn rewrite(expr: &mut Expr, is_user_function: IsUserFunction<'_>) {
    let replacement = match expr {
        Expr::AtTimeZone { timestamp, time_zone } => {
            Some(call("timezone", vec![take(time_zone), as_instant(take(timestamp))]))
        }
        Expr::Substring { expr: whole, substring_from: Some(pattern), substring_for: None, special: false, .. }
            if text_of(pattern).is_some_and(|pattern| pattern.parse::<i64>().is_err()) =>
        {
            Some(call("regexp_substring", vec![take(whole), take(pattern)]))
        }
        Expr::RLike { negated, expr: whole, pattern, .. } => {
            let matches = call("regexp_like", vec![take(whole), take(pattern)]);
            Some(if *negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: Box::new(matches) } } else { matches })
        }
        // DataFusion plans the items of `ARRAY[...]` without the outer query's columns.
        Expr::Array(list) if list.elem.iter().any(has_names) => {
            Some(call("make_array", std::mem::take(&mut list.elem)))
        }
        Expr::Interval(interval) if interval.leading_field.is_some() && has_names(&interval.value) => {
            let count = Box::new(std::mem::replace(interval.value.as_mut(), text("1")));
            Some(Expr::BinaryOp { left: count, op: BinaryOperator::Multiply, right: Box::new(take(expr)) })
        }
        // DataFusion puts the minus into the literal's text, where it negates only the first part.
        Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } if has_several_parts(operand) => {
            **operand = Expr::Nested(Box::new(take(operand)));
            None
        }
        Expr::Value(literal) => match &literal.value {
            Value::Number(digits, _) if is_too_long(digits) => Some(call("long_literal", vec![text(digits)])),
            _ => None,
        },
        Expr::Function(function) => {
            name_of(function).filter(|name| !is_user_function(name)).and_then(|name| rewrite_call(&name, function))
        }
        _ => None,
    };
    if let Some(replacement) = replacement {
        *expr = replacement;
    }
}

/// Rewrites a call in place, or gives what must replace it.
fn rewrite_call(name: &str, function: &mut Function) -> Option<Expr> {
    match (name, arguments(function).as_mut_slice()) {
        (_, [_, lambdas @ ..]) if TAKE_LAMBDAS.contains(&name) => {
            for lambda in lambdas {
                as_lambda(lambda);
            }
        }
        (_, [unit, _, _]) if TAKE_UNITS.contains(&name) => {
            if let Expr::Identifier(word) = unit {
                **unit = text(&word.value);
            }
        }
        ("timezone", [_, time]) => **time = as_instant(take(time)),
        ("unix_timestamp", []) => return Some(call("unix_timestamp", vec![call("now", Vec::new())])),
        // To DataFusion, `date_format` is another name for `to_char`.
        ("date_format", [_, format]) if !text_of(format).is_some_and(|format| format.contains('%')) => {
            function.name = built_in("date_format");
        }
        // DataFusion's second argument is a zone, and Spark's is a format.
        ("from_unixtime", [seconds, format]) if text_of(format).is_some_and(is_format) => {
            return Some(call("date_format", vec![call("from_unixtime", vec![take(seconds)]), take(format)]));
        }
        ("explode", [_]) => function.name = ObjectName::from(vec![Ident::new("unnest")]),
        _ => {}
    }
    None
}

/// Whether `expr` is an interval literal with more in it than one unsigned number and a unit.
fn has_several_parts(expr: &Expr) -> bool {
    let Expr::Interval(interval) = expr else { return false };
    let Some(text) = text_of(&interval.value) else { return false };
    let unit = text.trim_start().trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    unit.contains(|c: char| c.is_ascii_digit())
}

fn is_format(text: &str) -> bool {
    ["yy", "MM", "HH", "%"].iter().any(|field| text.contains(field))
}

/// `now()` and its kin are typed without a zone, yet they are instants, as they are in PostgreSQL.
fn as_instant(time: Expr) -> Expr {
    if is_instant(&mut time.clone()) { cast(time, DataType::Timestamp(None, TimezoneInfo::Tz)) } else { time }
}

fn is_instant(time: &mut Expr) -> bool {
    match time {
        Expr::Nested(inner) => is_instant(inner),
        Expr::BinaryOp { left, op: BinaryOperator::Plus | BinaryOperator::Minus, .. } => is_instant(left),
        Expr::Function(function) => match name_of(function).unwrap_or_default().as_str() {
            "now" | "current_timestamp" | "from_unixtime" => true,
            "date_trunc" | "date_bin" => arguments(function).into_iter().nth(1).is_some_and(is_instant),
            name => name.starts_with("to_timestamp"),
        },
        _ => false,
    }
}

/// Whether a number is read as a `DOUBLE` that does not print as the same digits.
fn is_too_long(number: &str) -> bool {
    /// Any number of no more digits prints as it was written.
    const SAFE_DIGITS: usize = 15;
    if number.len() <= SAFE_DIGITS || number.parse::<u64>().is_ok() || number.contains(['e', 'E']) {
        return false;
    }
    let significant = |digits: &str| digits.replace('.', "").trim_matches('0').to_owned();
    number.parse::<f64>().is_ok_and(|float| significant(&float.to_string()) != significant(number))
}
