//! The size that an expression reaches when the optimiser inlines its functions and simplifies it.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator};

use crate::sql_function::{InlinedSize, SqlFunction};

/// The most nodes that copies may add to a statement. Optimising that many takes some seconds.
pub(super) const MOST_NODES: u64 = 250_000;
/// An expression may grow to this size, or by this factor, without counting towards the limit. A long statement, such
/// as an `INSERT` with a call in each of its rows, then passes however long it is.
const FREE_NODES: u64 = 1_000;
const FREE_FACTOR: u64 = 4;

/// DataFusion writes a match with up to this many alternatives as comparisons.
const REGEX_ALTERNATIVES: u64 = 4;
/// DataFusion writes an `IN` list of up to this many items as comparisons.
const SHORT_LIST: usize = 3;
/// What a `coalesce` counts as. The CASE that it becomes is slow to simplify, since its type is worked out many times.
const COALESCE_NODES: u64 = 8;
/// `ANY` and `ALL` become several tests of the subquery.
const SET_COMPARISON_COPIES: u64 = 4;

/// Gives the columns that an expression reads. It is a function since they are seldom needed, and slow to gather.
pub(super) type LazySchema<'a> = &'a dyn Fn() -> &'a DFSchema;

#[derive(Default)]
pub(super) struct ExprSize<'a> {
    /// The nodes that it has now.
    pub written: u64,
    /// The nodes that it will have.
    pub expanded: u64,
    /// Each reference to a column, with the number of copies that there will be of it.
    pub columns: Vec<(&'a Column, u64)>,
    /// Each subquery, with the number of copies that there will be of it.
    pub subqueries: Vec<(&'a LogicalPlan, u64)>,
}

impl<'a> ExprSize<'a> {
    pub fn of(expr: &'a Expr, schema: LazySchema<'_>) -> Self {
        let mut size = Self::default();
        let mut pending = vec![(expr, 1)];
        while let Some((part, copies)) = pending.pop() {
            size.add(part, copies);
            let mut factors = operand_copies(part, schema).into_iter();
            // The visit cannot fail.
            let _ = part.apply_children(|operand| {
                pending.push((operand, copies.saturating_mul(factors.next().unwrap_or(1))));
                Ok(TreeNodeRecursion::Continue)
            });
        }
        size
    }

    /// Counts one node, without its operands.
    fn add(&mut self, node: &'a Expr, copies: u64) {
        let mut nodes = 1;
        match node {
            Expr::Column(column) => self.columns.push((column, copies)),
            Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl") => nodes = COALESCE_NODES,
            Expr::ScalarFunction(call) => nodes = inlined(call).map_or(1, |inlined| inlined.nodes),
            Expr::ScalarSubquery(scalar) => self.subqueries.push((&scalar.subquery, copies)),
            Expr::Exists(test) => self.subqueries.push((&test.subquery.subquery, copies)),
            Expr::InSubquery(test) => self.subqueries.push((&test.subquery.subquery, copies)),
            Expr::SetComparison(test) => {
                self.subqueries.push((&test.subquery.subquery, copies.saturating_mul(SET_COMPARISON_COPIES)));
            }
            _ => {}
        }
        self.written += 1;
        self.expanded = self.expanded.saturating_add(copies.saturating_mul(nodes));
    }

    /// What `copies` copies of the expression count towards [`MOST_NODES`].
    pub fn excess(&self, copies: u64) -> u64 {
        self.expanded.saturating_mul(copies).saturating_sub(FREE_NODES.max(FREE_FACTOR * self.written))
    }
}

/// The size of a call of the function that has `body`. Its parameters are the columns of `parameters`.
pub(crate) fn inlined_size(body: &Expr, parameters: &DFSchema) -> InlinedSize {
    let size = ExprSize::of(body, &|| parameters);
    let mut copies = vec![0_u64; parameters.fields().len()];
    for (column, count) in size.columns {
        if let Some(index) = parameters.maybe_index_of_column(column) {
            copies[index] = copies[index].saturating_add(count);
        }
    }
    // An argument that the body ignores is still simplified before the call is inlined.
    InlinedSize { nodes: size.expanded, copies: copies.into_iter().map(|count| count.max(1)).collect() }
}

fn inlined(call: &ScalarFunction) -> Option<&InlinedSize> {
    call.func.inner().downcast_ref::<SqlFunction>().map(|function| &function.inlined)
}

/// How many copies the optimiser may make of each of the first operands of `expr`. It makes one of the others.
fn operand_copies(expr: &Expr, schema: LazySchema<'_>) -> Vec<u64> {
    use Operator::{RegexIMatch, RegexMatch, RegexNotIMatch, RegexNotMatch};
    match expr {
        Expr::Between(_) => vec![2],
        Expr::InList(list) if list.list.len() <= SHORT_LIST && list.expr.try_as_col().is_some() => {
            vec![list.list.len() as u64]
        }
        Expr::InList(list) if list.list.len() <= SHORT_LIST => vec![range_copies(&list.expr).pow(2)],
        Expr::BinaryExpr(BinaryExpr { op: RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch, .. }) => {
            vec![REGEX_ALTERNATIVES]
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
            vec![range_copies(left), range_copies(right)]
        }
        Expr::SetComparison(_) => vec![SET_COMPARISON_COPIES],
        Expr::Case(case) => case_copies(case, schema),
        Expr::ScalarFunction(call) => argument_copies(call, schema),
        _ => Vec::new(),
    }
}

/// A comparison such as `floor(x) = 1` becomes a test of whether `x` is in a range, and perhaps whether it is NULL.
fn range_copies(compared: &Expr) -> u64 {
    match compared {
        Expr::Cast(cast) => range_copies(&cast.expr),
        Expr::ScalarFunction(call) if matches!(call.name(), "floor" | "date_part") => 3,
        _ => 1,
    }
}

fn is_boolean(expr: Option<&Expr>, schema: LazySchema<'_>) -> bool {
    expr.is_some_and(|expr| matches!(expr.get_type(schema()), Ok(DataType::Boolean)))
}

fn case_copies(case: &Case, schema: LazySchema<'_>) -> Vec<u64> {
    if case.expr.is_some() {
        return Vec::new();
    }
    let branches = &case.when_then_expr;
    // A short CASE that gives a boolean becomes AND and OR, in which each branch repeats the conditions before it.
    let becomes_logic = branches.len() <= 2 && is_boolean(branches.first().map(|(_, then)| then.as_ref()), schema);
    let mut copies = Vec::new();
    for (_, then) in branches {
        let condition_copies = if becomes_logic {
            branches.len() as u64 + 1
        } else if then.as_literal().is_none() {
            // No copy is made, but DataFusion walks the condition twice to learn whether the result can be NULL.
            2
        } else {
            1
        };
        copies.extend([condition_copies, 1]);
    }
    copies
}

fn argument_copies(call: &ScalarFunction, schema: LazySchema<'_>) -> Vec<u64> {
    if let Some(inlined) = inlined(call) {
        return inlined.copies.clone();
    }
    match call.name() {
        // These become a CASE that tests each argument but the last, and then gives it.
        "coalesce" | "nvl" => {
            let tested = call.args.len().saturating_sub(1);
            let becomes_logic = tested <= 2 && is_boolean(call.args.last(), schema);
            vec![if becomes_logic { tested as u64 + 2 } else { 2 }; tested]
        }
        // These become a CASE whose condition is the first argument.
        "if" | "nvl2" => vec![2],
        "regexp_like" => vec![REGEX_ALTERNATIVES],
        _ => Vec::new(),
    }
}
