//! Rewrites the syntax that DataFusion refuses or misreads into syntax that it plans as it was meant.

mod expressions;
mod lambdas;
pub(super) mod nodes;
mod queries;

use std::convert::Infallible;
use std::ops::ControlFlow;

use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{Expr, Query, Select, TableFactor, VisitMut, VisitorMut};

use expressions::IsUserFunction;

pub(crate) fn rewrite_statement(statement: &mut Statement, is_user_function: IsUserFunction<'_>) {
    match statement {
        Statement::Statement(statement) => {
            _ = statement.visit(&mut SyntaxRewriter { is_user_function, has_using: false })
        }
        Statement::Explain(explain) => rewrite_statement(&mut explain.statement, is_user_function),
        _ => {}
    }
}

pub(crate) fn rewrite_expr(expr: &mut Expr, is_user_function: IsUserFunction<'_>) {
    _ = expr.visit(&mut SyntaxRewriter { is_user_function, has_using: false });
}

struct SyntaxRewriter<'a> {
    is_user_function: IsUserFunction<'a>,
    /// Whether there has been a `USING` join, whose keys a condition may name.
    has_using: bool,
}

impl VisitorMut for SyntaxRewriter<'_> {
    type Break = Infallible;

    fn post_visit_query(&mut self, query: &mut Query) -> ControlFlow<Infallible> {
        queries::fetch_as_limit(query);
        ControlFlow::Continue(())
    }

    /// A lateral view is rewritten first, since its `explode` would otherwise be rewritten as an ordinary call.
    fn pre_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        queries::lateral_views_as_joins(select);
        ControlFlow::Continue(())
    }

    fn post_visit_select(&mut self, select: &mut Select) -> ControlFlow<Infallible> {
        queries::modifiers_as_grouping_sets(&mut select.group_by);
        for from in &mut select.from {
            queries::bracket_using_joins(from, &mut self.has_using);
        }
        if self.has_using
            && let Some(condition) = &mut select.selection
        {
            nodes::resolve_keys(condition);
        }
        ControlFlow::Continue(())
    }

    fn post_visit_table_factor(&mut self, relation: &mut TableFactor) -> ControlFlow<Infallible> {
        match relation {
            TableFactor::NestedJoin { table_with_joins, .. } => {
                queries::bracket_using_joins(table_with_joins, &mut self.has_using)
            }
            _ => queries::name_unnested_column(relation),
        }
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Infallible> {
        expressions::rewrite(expr, self.is_user_function);
        ControlFlow::Continue(())
    }
}
