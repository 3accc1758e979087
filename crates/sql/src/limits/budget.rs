//! The checks that the planner makes as it goes.

use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast;
use tidemill_common::Kind;
use tidemill_functions::cancel::check_cancelled;

use super::expression::{ExprSize, MOST_NODES};
use super::{plan, syntax};

/// The default has no limits, and is never cancelled.
#[derive(Clone, Default)]
pub(crate) struct PlanningLimits {
    /// A request's configuration, which has its cancellation token.
    request: Option<Arc<ConfigOptions>>,
}

impl PlanningLimits {
    pub fn for_request(options: Arc<ConfigOptions>) -> Self {
        Self { request: Some(options) }
    }

    pub fn are_set(&self) -> bool {
        self.request.is_some()
    }

    pub fn check_cancelled(&self) -> Result<()> {
        self.request.as_deref().map_or(Ok(()), check_cancelled)
    }

    /// Checks a statement before DataFusion plans it.
    pub fn check_statement(&self, statement: &Statement) -> Result<()> {
        match statement {
            Statement::Explain(explain) => self.check_statement(&explain.statement),
            Statement::Statement(statement) => self.check(|| syntax::excess(statement.as_ref())),
            _ => Ok(()),
        }
    }

    /// Checks an expression before DataFusion plans it.
    pub fn check_syntax(&self, expr: &ast::Expr) -> Result<()> {
        self.check(|| syntax::excess(expr))
    }

    /// Checks a plan before it is optimised.
    pub fn check_plan(&self, plan: &LogicalPlan) -> Result<()> {
        self.check(|| plan::excess(plan, 1))
    }

    /// Checks expressions that are simplified outside a plan.
    pub fn check_exprs<'a>(&self, exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<()> {
        let excess = |expr| ExprSize::of(expr, &|| schema).excess(1);
        self.check(|| exprs.into_iter().map(excess).fold(0, u64::saturating_add))
    }

    /// Checks an expression in which a correction has just made copies, before another makes copies of those.
    pub fn check_copied_expr(&self, expr: &Expr, schema: &DFSchema) -> Result<()> {
        self.check(|| ExprSize::of(expr, &|| schema).written)
    }

    /// The same for a subquery.
    pub fn check_copied_plan(&self, plan: &LogicalPlan) -> Result<()> {
        self.check(|| plan::operator_nodes(plan))
    }

    fn check(&self, nodes: impl FnOnce() -> u64) -> Result<()> {
        self.check_cancelled()?;
        if self.request.is_none() || nodes() <= MOST_NODES {
            return Ok(());
        }
        Err(Kind::TooLarge
            .error(format!(
                "with its functions and nested expressions written out, the statement has more than {MOST_NODES} terms"
            ))
            .hint("nest fewer of them, or make a query of the inner part and read that")
            .into())
    }
}
