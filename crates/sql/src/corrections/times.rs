//! Corrects dates, times and intervals: intervals compare by length, a difference of times has the fields of an
//! interval, seconds keep their fraction, and a format without `%` is PostgreSQL's.

use arrow::datatypes::{DataType, TimeUnit};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::datetime::expr_fn::date_part;
use datafusion::logical_expr::expr::{ScalarFunction, Sort};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, LogicalPlan, Operator, cast, lit};
use tidemill_functions::check_constants;
use tidemill_functions::exact::wide_average;
use tidemill_functions::time::{
    INTERVAL, UTC, format_time, justify_hours, justify_interval, parse_time, seconds_with_fraction,
};

use super::aggregates::first_by_key;
use super::columns::type_of;

const DAY_NANOS: i64 = 86_400_000_000_000;

pub(super) fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    use Operator::{Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, Minus, NotEq, Plus};
    match &mut expr {
        Expr::BinaryExpr(binary) => match binary.op {
            Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom => {
                by_length(vec![&mut binary.left, &mut binary.right], schema);
            }
            Plus | Minus => {
                with_time_of_day(binary, schema);
                with_days_as_hours(binary, schema);
            }
            _ => {}
        },
        Expr::Between(between) => by_length(vec![&mut between.expr, &mut between.low, &mut between.high], schema),
        Expr::InList(list) => by_length(list.list.iter_mut().chain([list.expr.as_mut()]).collect(), schema),
        Expr::AggregateFunction(call) => {
            if let (name @ ("min" | "max"), [value]) = (call.func.name(), call.params.args.as_slice())
                && is_interval(&type_of(value, schema))
            {
                let key = value.clone();
                let is_min = name == "min";
                first_by_key(call, key, is_min);
            }
            if let ("avg", [value]) = (call.func.name(), call.params.args.as_slice())
                && matches!(type_of(value, schema), DataType::Duration(_))
            {
                call.func = wide_average(&call.func);
            }
            order_by_length(&mut call.params.order_by, schema);
        }
        Expr::WindowFunction(call) => {
            if matches!(call.fun.name(), "min" | "max") {
                by_length(call.params.args.iter_mut().collect(), schema);
            }
            // DataFusion cannot find the peers of an interval.
            for sort in &mut call.params.order_by {
                if is_interval(&type_of(&sort.expr, schema)) {
                    sort.expr = date_part(lit("epoch"), std::mem::take(&mut sort.expr));
                }
            }
        }
        Expr::ScalarFunction(call) => {
            if let Some(replacement) = function(call, schema)? {
                return Ok(replacement);
            }
        }
        _ => {}
    }
    Ok(expr)
}

pub(super) fn sorted_by_length(mut plan: LogicalPlan) -> LogicalPlan {
    if let LogicalPlan::Sort(sort) = &mut plan {
        order_by_length(&mut sort.expr, sort.input.schema());
    }
    plan
}

fn order_by_length(order: &mut [Sort], schema: &DFSchema) {
    for sort in order {
        by_length(vec![&mut sort.expr], schema);
    }
}

fn is_interval(of: &DataType) -> bool {
    matches!(of, DataType::Interval(_))
}

/// Arrow compares intervals field by field, which is by length once each is justified.
fn by_length(values: Vec<&mut Expr>, schema: &DFSchema) {
    let types: Vec<DataType> = values.iter().map(|value| type_of(value, schema)).collect();
    let is_duration = |of: &DataType| matches!(of, DataType::Duration(_));
    let has_text_for_duration = types.iter().any(is_duration) && types.iter().any(DataType::is_string);
    if !types.iter().any(is_interval) && !has_text_for_duration {
        return;
    }
    for (value, of) in values.into_iter().zip(&types) {
        if is_duration(of) || is_interval(of) {
            *value = justify_interval(std::mem::take(value));
        } else if of.is_string() {
            *value = justify_interval(cast(std::mem::take(value), INTERVAL));
        }
    }
}

/// A date stays one when a constant of whole days or months is added. Arrow would drop the hours of any other interval.
fn with_time_of_day(sum: &mut BinaryExpr, schema: &DFSchema) {
    let has_hours = |length: &Expr| match length {
        Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(length)), _) => length.nanoseconds != 0,
        _ => is_interval(&type_of(length, schema)),
    };
    let is_date = |date: &Expr| matches!(type_of(date, schema), DataType::Date32 | DataType::Date64);
    let date = match (is_date(&sum.left), is_date(&sum.right)) {
        (true, _) if has_hours(&sum.right) => sum.left.as_mut(),
        (_, true) if has_hours(&sum.left) => sum.right.as_mut(),
        _ => return,
    };
    *date = cast(std::mem::take(date), DataType::Timestamp(TimeUnit::Microsecond, None));
}

/// A day in UTC always has 24 hours. In that form, the rule for joins knows how long a `TIMESTAMPTZ` can still match.
fn with_days_as_hours(sum: &mut BinaryExpr, schema: &DFSchema) {
    let Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(length)), _) = sum.right.as_mut() else { return };
    let is_utc = matches!(type_of(&sum.left, schema), DataType::Timestamp(_, Some(zone)) if zone.as_ref() == UTC);
    let nanos = i64::from(length.days).checked_mul(DAY_NANOS).and_then(|days| days.checked_add(length.nanoseconds));
    if is_utc
        && length.months == 0
        && let Some(nanos) = nanos
    {
        length.days = 0;
        length.nanoseconds = nanos;
    }
}

fn text_of(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

fn is_strftime(format: &Expr) -> bool {
    text_of(format).is_some_and(|format| format.contains('%'))
}

/// Corrects `call` in place, or gives what must replace it.
fn function(call: &mut ScalarFunction, schema: &DFSchema) -> Result<Option<Expr>> {
    let name = call.func.name();
    let reads_text = name.starts_with("to_timestamp") || matches!(name, "to_date" | "to_unixtime");
    match (name, call.args.as_mut_slice()) {
        ("greatest" | "least", values) if values.iter().any(|value| is_interval(&type_of(value, schema))) => {
            // The answer is one of the intervals as it was given, since a month is not always 30 days in a sum.
            let given = values.to_vec();
            by_length(values.iter_mut().collect(), schema);
            let choices = values.iter().cloned().map(Box::new).zip(given.into_iter().map(Box::new)).collect();
            return Ok(Some(Expr::Case(Case::new(Some(Box::new(Expr::ScalarFunction(call.clone()))), choices, None))));
        }
        ("date_part", [field, value]) => {
            let field = text_of(field).unwrap_or_default().trim_matches('\'').to_lowercase();
            if matches!(field.as_str(), "second" | "seconds") {
                return Ok(Some(seconds_with_fraction(value.clone())));
            }
            if matches!(type_of(value, schema), DataType::Duration(_)) {
                *value = justify_hours(std::mem::take(value));
            }
        }
        ("to_char", [value, format]) => {
            let is_length = matches!(type_of(value, schema), DataType::Duration(_) | DataType::Interval(_));
            let is_style = is_length && matches!(text_of(format), Some("pretty" | "ISO8601"));
            if !is_style && !is_strftime(format) {
                return Ok(Some(format_time(value.clone(), format.clone())));
            }
        }
        (_, [text, formats @ ..])
            if reads_text && type_of(text, schema).is_string() && !formats.iter().all(is_strftime) =>
        {
            let types = vec![DataType::Utf8; call.args.len()];
            let parsed = parse_time(std::mem::take(&mut call.args), name == "to_date");
            if let Expr::ScalarFunction(parsing) = &parsed {
                check_constants(&parsing.func, &parsing.args, &types)?;
            }
            call.args = vec![parsed];
        }
        _ => {}
    }
    Ok(None)
}
