//! The work that DataFusion's SQL planner would do on a syntax tree.
//!
//! It copies the operands of some forms, and walks those of others several times. Each expression counts once for every
//! time that it is copied or walked.

use std::collections::HashSet;
use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, TableFactor, Visit, Visitor,
};

/// An expression that is copied no more often than this does not count, so a long statement passes however long it is.
const FREE_COPIES: u64 = 64;

/// What `syntax` counts towards the limit on nodes. Its lambdas must have been recognised.
pub(super) fn excess(syntax: &impl Visit) -> u64 {
    let mut counter = CopyCounter::default();
    let ControlFlow::Continue(()) = syntax.visit(&mut counter);
    counter.excess
}

#[derive(Default)]
struct CopyCounter {
    /// For each node that the walk is within, how many copies there are of its operands.
    open: Vec<u64>,
    /// The addresses of the conditions of each `CASE` that has been reached, until the walk reaches them.
    conditions: HashSet<*const Expr>,
    excess: u64,
}

impl CopyCounter {
    fn copies(&self) -> u64 {
        self.open.last().copied().unwrap_or(1)
    }
}

impl Visitor for CopyCounter {
    type Break = Infallible;

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Infallible> {
        let mut copies = self.copies();
        if self.conditions.remove(&std::ptr::from_ref(expr)) {
            copies = copies.saturating_mul(2);
        }
        if let Expr::Case { operand: None, conditions, .. } = expr {
            // DataFusion walks a condition twice to learn whether its result can be NULL, unless that is a literal.
            let branches = conditions.iter().filter(|branch| !matches!(branch.result, Expr::Value(_)));
            self.conditions.extend(branches.map(|branch| &raw const branch.condition));
        }
        self.excess = self.excess.saturating_add(copies.saturating_sub(FREE_COPIES));
        self.open.push(copies.saturating_mul(operand_copies(expr)));
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<Infallible> {
        self.open.pop();
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, relation: &TableFactor) -> ControlFlow<Infallible> {
        // The positions are computed from a copy of the list.
        let factor = if matches!(relation, TableFactor::UNNEST { with_ordinality: true, .. }) { 2 } else { 1 };
        self.open.push(self.copies().saturating_mul(factor));
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, _: &TableFactor) -> ControlFlow<Infallible> {
        self.open.pop();
        ControlFlow::Continue(())
    }
}

/// How many times each operand of `expr` is copied or walked.
fn operand_copies(expr: &Expr) -> u64 {
    match expr {
        Expr::AnyOp { right, .. } | Expr::AllOp { right, .. } if matches!(**right, Expr::Subquery(_)) => 1,
        Expr::AnyOp { compare_op: BinaryOperator::Eq, .. } => 1,
        Expr::AnyOp { .. } | Expr::AllOp { .. } => 5,
        Expr::Subquery(_) | Expr::InSubquery { .. } | Expr::Exists { .. } | Expr::Lambda(_) => 2,
        Expr::Function(call) if has_lambda(call) => 3,
        // DataFusion lists every subset before it checks how many there are. An eighth of that leaves the sets that it
        // can run within the limit.
        Expr::Cube(keys) => 2_u64.saturating_pow(keys.len() as u32).div_ceil(8),
        _ => 1,
    }
}

fn has_lambda(call: &Function) -> bool {
    let FunctionArguments::List(list) = &call.args else { return false };
    list.args.iter().any(|argument| matches!(argument, FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::Lambda(_)))))
}
