//! Finds the lambdas among a call's arguments.
//!
//! The parser takes the arrow of `x -> x + 1` for JSON's operator, and a dialect that knows lambdas would lose that
//! operator. So the arrow is found at the left edge of the argument, and taken out.

use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Ident, LambdaFunction, LambdaFunctionParameter, LambdaSyntax, OneOrManyWithParens,
    visit_expressions_mut,
};

use super::nodes::{field_of, normalized, take};

pub(super) fn as_lambda(argument: &mut Expr) {
    let Some(names) = take_parameters(argument) else { return };
    let mut body = take(argument);
    _ = visit_expressions_mut(&mut body, |part| {
        // DataFusion would take `x.price` for a column of a relation.
        if let Expr::CompoundIdentifier(parts) = part
            && let [first, fields @ ..] = parts.as_slice()
            && names.iter().any(|name| normalized(name) == normalized(first))
        {
            *part = fields.iter().fold(Expr::Identifier(first.clone()), field_of);
        }
        ControlFlow::<()>::Continue(())
    });
    let parameters = names.into_iter().map(|name| LambdaFunctionParameter { name, data_type: None });
    let params = OneOrManyWithParens::Many(parameters.collect());
    *argument = Expr::Lambda(LambdaFunction { params, body: Box::new(body), syntax: LambdaSyntax::Arrow });
}

/// Leaves only the body in `expr`, if it starts with parameters and an arrow.
fn take_parameters(expr: &mut Expr) -> Option<Vec<Ident>> {
    match expr {
        Expr::BinaryOp { left, op, right } => {
            if *op == BinaryOperator::Arrow
                && let Some(names) = names(left)
            {
                *expr = take(right);
                return Some(names);
            }
            take_parameters(left)
        }
        Expr::Nested(first)
        | Expr::Cast { expr: first, .. }
        | Expr::Between { expr: first, .. }
        | Expr::InList { expr: first, .. } => take_parameters(first),
        _ => None,
    }
}

fn names(parameters: &Expr) -> Option<Vec<Ident>> {
    match parameters {
        Expr::Identifier(name) => Some(vec![name.clone()]),
        Expr::Nested(one) => names(one),
        Expr::Tuple(several) => Some(several.iter().map(names).collect::<Option<Vec<_>>>()?.concat()),
        _ => None,
    }
}
