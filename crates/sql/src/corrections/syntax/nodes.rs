//! Builds and takes apart the few kinds of syntax that the corrections need.

use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{
    BinaryOperator, CastKind, DataType, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList,
    FunctionArguments, Ident, ObjectName, Value,
};

/// An operator that no statement can spell. It gives its left operand, with the bare names of join keys resolved.
pub(in crate::corrections) const RESOLVE_KEYS: &str = "resolve keys";

pub(super) fn resolve_keys(condition: &mut Expr) {
    let op = BinaryOperator::Custom(RESOLVE_KEYS.to_owned());
    *condition = Expr::BinaryOp { left: Box::new(take(condition)), op, right: Box::new(Expr::value(Value::Null)) };
}

/// A call of a built-in function. Its name is quoted in upper case, so that no function of the user's can take its
/// place.
pub(in crate::corrections) fn call(name: &str, arguments: Vec<Expr>) -> Expr {
    let args = arguments.into_iter().map(|argument| FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))).collect();
    Expr::Function(Function {
        name: built_in(name),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(FunctionArgumentList { duplicate_treatment: None, args, clauses: Vec::new() }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

pub(super) fn built_in(name: &str) -> ObjectName {
    ObjectName::from(vec![Ident::with_quote('"', name.to_uppercase())])
}

pub(in crate::corrections) fn cast(value: Expr, data_type: DataType) -> Expr {
    Expr::Cast { kind: CastKind::Cast, expr: Box::new(value), data_type, array: false, format: None }
}

pub(in crate::corrections) fn number(digits: &str) -> Expr {
    Expr::value(Value::Number(digits.to_owned(), false))
}

pub(super) fn text(text: &str) -> Expr {
    Expr::value(Value::SingleQuotedString(text.to_owned()))
}

pub(in crate::corrections) fn field_of(value: Expr, name: &Ident) -> Expr {
    call("get_field", vec![value, text(&normalized(name))])
}

pub(super) fn normalized(name: &Ident) -> String {
    IdentNormalizer::default().normalize(name.clone())
}

/// Leaves NULL in the place of `expr`.
pub(super) fn take(expr: &mut Expr) -> Expr {
    std::mem::replace(expr, Expr::value(Value::Null))
}

pub(super) fn text_of(expr: &Expr) -> Option<&str> {
    match expr {
        Expr::Value(literal) => match &literal.value {
            Value::SingleQuotedString(text) | Value::EscapedStringLiteral(text) => Some(text),
            _ => None,
        },
        _ => None,
    }
}

pub(super) fn name_of(function: &Function) -> Option<String> {
    let [name] = function.name.0.as_slice() else { return None };
    name.as_ident().map(normalized)
}

/// The arguments of a call that are plain expressions.
pub(super) fn arguments(function: &mut Function) -> Vec<&mut Expr> {
    let FunctionArguments::List(list) = &mut function.args else { return Vec::new() };
    let mut arguments = Vec::new();
    for argument in &mut list.args {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(expr)) = argument {
            arguments.push(expr);
        }
    }
    arguments
}

/// Whether `expr` names a column.
pub(super) fn has_names(expr: &Expr) -> bool {
    use std::ops::ControlFlow;
    let visit = |part: &Expr| match part {
        Expr::Identifier(_) | Expr::CompoundIdentifier(_) => ControlFlow::Break(()),
        _ => ControlFlow::Continue(()),
    };
    datafusion::sql::sqlparser::ast::visit_expressions(expr, visit).is_break()
}
