//! Keeps decimals exact. A literal with a point is a `DOUBLE`, but where it meets a `DECIMAL` it is the decimal that
//! was written. Where any other float meets one, the decimal becomes a `DOUBLE`.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit, try_cast};
use tidemill_functions::exact::{float_to_decimal, long_literal, round_double};

use super::columns::type_of;

/// The arguments of these, from the given position on, get one type.
const CHOICES: [(&str, usize); 10] = [
    ("make_array", 0),
    ("coalesce", 0),
    ("nvl", 0),
    ("nullif", 0),
    ("greatest", 0),
    ("least", 0),
    ("mod", 0),
    ("try_divide", 0),
    ("nvl2", 1),
    ("if", 1),
];

/// Arrow gives a quotient four more places than the dividend. With this many, it is about as fine as a `DOUBLE`.
const DIVIDEND_SCALE: i8 = 8;
/// With more places, fewer than 12 digits are left for the whole part.
const MOST_SCALE: i8 = 26;

pub(super) fn correct(mut expr: Expr, schema: &DFSchema) -> Result<Expr> {
    match &mut expr {
        Expr::BinaryExpr(binary) if !binary.op.is_logic_operator() => return Ok(operator(binary.clone(), schema)),
        Expr::Between(between) => harmonize(vec![&mut between.expr, &mut between.low, &mut between.high], schema),
        Expr::InList(list) => harmonize(list.list.iter_mut().chain([list.expr.as_mut()]).collect(), schema),
        Expr::Case(case) => {
            let (tests, results): (Vec<_>, Vec<_>) =
                case.when_then_expr.iter_mut().map(|(when, then)| (when.as_mut(), then.as_mut())).unzip();
            harmonize(tests.into_iter().chain(case.expr.as_deref_mut()).collect(), schema);
            harmonize(results.into_iter().chain(case.else_expr.as_deref_mut()).collect(), schema);
        }
        Expr::ScalarFunction(call) if call.name() == "round" => {
            // After a cast, the places would no longer be a constant that decides the result's scale.
            if let [value, Expr::Literal(places @ ScalarValue::Int64(_), _)] = call.args.as_mut_slice()
                && type_of(value, schema).is_decimal()
            {
                *places = places.cast_to(&DataType::Int32)?;
            }
            if let [value, places] = call.args.as_slice()
                && type_of(value, schema) == DataType::Float64
                && type_of(places, schema).is_integer()
            {
                return Ok(round_double(value.clone(), places.clone()));
            }
        }
        Expr::ScalarFunction(call) if matches!(call.name(), "ceil" | "floor") => {
            // The result has its argument's type, in which 999.5 could not become 1000.
            if let [value] = call.args.as_mut_slice()
                && let DataType::Decimal128(precision @ ..DECIMAL128_MAX_PRECISION, scale @ 1..) =
                    type_of(value, schema)
            {
                *value = cast(std::mem::take(value), DataType::Decimal128(precision + 1, scale));
            }
        }
        Expr::ScalarFunction(call) => {
            if let Some((_, first)) = CHOICES.iter().find(|(name, _)| *name == call.name()) {
                harmonize(call.args.iter_mut().skip(*first).collect(), schema);
            }
        }
        Expr::Cast(cast) if is_float_to_decimal(&cast.expr, cast.field.data_type(), schema) => {
            return Ok(to_decimal(std::mem::take(&mut cast.expr), cast.field.data_type(), false, schema));
        }
        Expr::TryCast(cast) if is_float_to_decimal(&cast.expr, cast.field.data_type(), schema) => {
            return Ok(to_decimal(std::mem::take(&mut cast.expr), cast.field.data_type(), true, schema));
        }
        _ => {}
    }
    Ok(expr)
}

/// `value` as the value of a column of the type `target`.
pub(crate) fn assigned(value: Expr, target: &DataType, schema: &DFSchema) -> Result<Expr> {
    if is_float_to_decimal(&value, target, schema) {
        return Ok(to_decimal(value, target, false, schema));
    }
    value.cast_to(target, schema)
}

/// The literal that a column of `plan` is, if it has more digits than the column's `DOUBLE` keeps.
pub(crate) fn constant_of(plan: &LogicalPlan, column: usize) -> Option<Expr> {
    let LogicalPlan::Projection(projection) = plan else { return None };
    let expr = projection.expr.get(column)?.clone().unalias_nested().data;
    let number = if let Expr::Negative(number) = &expr { number } else { &expr };
    long_literal(number).is_some().then_some(expr)
}

fn is_float_to_decimal(value: &Expr, target: &DataType, schema: &DFSchema) -> bool {
    target.is_decimal() && type_of(value, schema).is_floating()
}

fn to_decimal(float: Expr, target: &DataType, is_safe: bool, schema: &DFSchema) -> Expr {
    // Text is rounded to any scale, however many digits it has.
    let digits = long_literal(&float).filter(|text| !text.contains(['e', 'E'])).map(lit);
    match digits.or_else(|| exactly(&float, schema)) {
        Some(exact) if is_safe => try_cast(exact, target.clone()),
        Some(exact) => cast(exact, target.clone()),
        None => float_to_decimal(float, target.clone(), is_safe),
    }
}

fn operator(mut binary: BinaryExpr, schema: &DFSchema) -> Expr {
    let types = [type_of(&binary.left, schema), type_of(&binary.right, schema)];
    if binary.op == Operator::Minus && types.iter().all(DataType::is_unsigned_integer) {
        // Row numbers and lengths are unsigned here and signed elsewhere, so their difference may be negative.
        let signed = |operand: Box<Expr>| cast(*operand, DataType::Decimal128(20, 0));
        return cast(signed(binary.left) - signed(binary.right), DataType::Int64);
    }
    if !binary.op.is_numerical_operators() {
        harmonize(vec![&mut binary.left, &mut binary.right], schema);
        return Expr::BinaryExpr(binary);
    }
    arithmetic(binary, schema)
}

/// Makes float literals exact beside a decimal, unless the result would then have too little room.
fn arithmetic(mut binary: BinaryExpr, schema: &DFSchema) -> Expr {
    let written = binary.clone();
    make_exact(&mut [&mut binary.left, &mut binary.right], schema);
    let has_literal = has_exact_literal(&binary.left) || has_exact_literal(&binary.right);
    if binary.op == Operator::Divide
        && has_literal
        && let DataType::Decimal128(precision, scale @ ..DIVIDEND_SCALE) = type_of(&binary.left, schema)
    {
        let precision = precision.saturating_add_signed(DIVIDEND_SCALE.saturating_sub(scale));
        let wider = DataType::Decimal128(precision.min(DECIMAL128_MAX_PRECISION), DIVIDEND_SCALE);
        binary.left = Box::new(cast(*binary.left, wider));
    }
    let operator = binary.op;
    let result = Expr::BinaryExpr(binary);
    let has_room = match result.get_type(schema) {
        Ok(DataType::Decimal128(DECIMAL128_MAX_PRECISION, scale)) => scale <= MOST_SCALE,
        other => other.is_ok(),
    };
    if has_literal && !has_room && matches!(operator, Operator::Multiply | Operator::Divide) {
        let BinaryExpr { mut left, op, mut right } = written;
        make_doubles(vec![&mut left, &mut right], schema);
        return Expr::BinaryExpr(BinaryExpr { left, op, right });
    }
    if operator == Operator::Divide && type_of(&result, schema).is_decimal() && !is_decimal(&result, schema) {
        // The operands are integers, so their quotient is an integer too.
        return cast(result, DataType::Int64);
    }
    result
}

fn has_exact_literal(expr: &Expr) -> bool {
    match expr {
        Expr::Literal(ScalarValue::Decimal128(..), _) => true,
        Expr::BinaryExpr(binary) => has_exact_literal(&binary.left) || has_exact_literal(&binary.right),
        _ => false,
    }
}

/// Leaves `values` with decimals or with floats, but not both. DataFusion would cast a float to a decimal, by a
/// product that makes 16.99 into 16.989999999999998.
pub(super) fn harmonize(mut values: Vec<&mut Expr>, schema: &DFSchema) {
    make_exact(&mut values, schema);
    if values.iter().any(|value| type_of(value, schema).is_floating()) {
        make_doubles(values, schema);
    }
}

fn make_doubles(values: Vec<&mut Expr>, schema: &DFSchema) {
    for value in values {
        if type_of(value, schema).is_decimal() {
            *value = cast(std::mem::take(value), DataType::Float64);
        }
    }
}

/// If one of `values` is a decimal and only literals make others floats, makes those exact.
fn make_exact(values: &mut [&mut Expr], schema: &DFSchema) {
    if !values.iter().any(|value| is_decimal(value, schema)) {
        return;
    }
    let mut replaced = Vec::new();
    for value in values {
        if type_of(value, schema).is_floating() {
            let Some(exact) = exactly(value, schema) else { return };
            replaced.push((value, exact));
        }
    }
    for (value, exact) in replaced {
        **value = exact;
    }
}

/// DataFusion also makes a decimal of a signed and an unsigned integer, which the user never asked for.
fn is_decimal(expr: &Expr, schema: &DFSchema) -> bool {
    let has_decimal_operand = match expr {
        Expr::BinaryExpr(binary) => is_decimal(&binary.left, schema) || is_decimal(&binary.right, schema),
        _ => true,
    };
    has_decimal_operand && type_of(expr, schema).is_decimal()
}

/// `expr` without floats, if it has none but literals that are added, subtracted, multiplied or chosen.
pub(super) fn exactly(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    if let Some(text) = long_literal(expr) {
        return decimal_literal(text);
    }
    let exact = match expr {
        Expr::Literal(ScalarValue::Float64(Some(value)), _) => decimal_literal(&value.to_string())?,
        Expr::Negative(operand) => -exactly(operand, schema)?,
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: op @ (Operator::Plus | Operator::Minus | Operator::Multiply),
            right,
        }) => Expr::BinaryExpr(BinaryExpr::new(exactly(left, schema)?.into(), *op, exactly(right, schema)?.into())),
        Expr::Case(case) => {
            let mut case = case.clone();
            for result in case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr) {
                **result = exactly(result, schema)?;
            }
            Expr::Case(case)
        }
        other => other.clone(),
    };
    exact.get_type(schema).ok().filter(|of| of.is_integer() || of.is_decimal() || of.is_null()).map(|_| exact)
}

/// The decimal that has just the digits of `text`.
fn decimal_literal(text: &str) -> Option<Expr> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
    let unscaled: i128 = format!("{whole}{fraction}").parse().ok()?;
    let digits = unscaled.unsigned_abs().to_string().len().max(fraction.len());
    let precision = u8::try_from(digits).ok().filter(|digits| *digits <= DECIMAL128_MAX_PRECISION)?;
    Some(lit(ScalarValue::Decimal128(Some(unscaled), precision, fraction.len() as i8)))
}
