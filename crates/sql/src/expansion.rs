//! Limits the number of operators in a plan.
//!
//! Each use of a view or a CTE is a copy of it, so a short statement can double its plan again and again. The size is
//! worked out from the syntax, since planning would make the copies. The size of expressions is limited in `limits`.

use std::collections::HashMap;
use std::ops::ControlFlow;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement as Parsed;
use datafusion::sql::sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Query, TableFactor, Visit, Visitor,
};
use tidemill_common::{Kind, Result};

use crate::walk::visitor;
use crate::{Name, PlanningCatalog, Resolved};

const MOST_STEPS: usize = 10_000;

struct StepCounter<'a> {
    catalog: &'a dyn PlanningCatalog,
    /// The steps so far of each query that is being visited, and of what is around them all.
    open: Vec<usize>,
    ctes: HashMap<*const Query, String>,
    known: HashMap<String, usize>,
}

impl StepCounter<'_> {
    fn add(&mut self, steps: usize) -> ControlFlow<()> {
        let Some(total) = self.open.last_mut() else { return ControlFlow::Continue(()) };
        *total += steps;
        if *total > MOST_STEPS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    fn add_named(&mut self, name: Name) -> ControlFlow<()> {
        let steps = *self.known.entry(name.text).or_insert_with_key(|name| {
            let mut steps = 1;
            if let Some((_, Resolved::View(plan))) = self.catalog.relation(name) {
                steps += steps_of(&plan);
            }
            steps
        });
        self.add(steps)
    }

    /// The first argument of a function in `FROM` may name a relation.
    fn add_argument(&mut self, arguments: &[FunctionArg]) -> ControlFlow<()> {
        let Some(FunctionArg::Unnamed(FunctionArgExpr::Expr(first))) = arguments.first() else { return self.add(1) };
        let mut inner = first;
        while let Expr::Nested(nested) = inner {
            inner = nested;
        }
        match inner {
            Expr::Identifier(name) => self.add_named(Name::of(name)),
            Expr::CompoundIdentifier(parts) => self.add_named(Name::last_of(&parts.clone().into())),
            Expr::Function(call) => match &call.args {
                FunctionArguments::List(list) => self.add_argument(&list.args),
                _ => self.add_named(Name::last_of(&call.name)),
            },
            _ => self.add(1),
        }
    }
}

impl Visitor for StepCounter<'_> {
    type Break = ();

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let ctes = query.with.iter().flat_map(|with| &with.cte_tables);
        self.ctes.extend(ctes.map(|cte| (&raw const *cte.query, Name::of(&cte.alias.name).text)));
        self.open.push(1);
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, query: &Query) -> ControlFlow<()> {
        let steps = self.open.pop().unwrap_or(1);
        let Some(name) = self.ctes.remove(&std::ptr::from_ref(query)) else { return self.add(steps) };
        // Scopes are not followed, so of two CTEs with one name the larger counts.
        self.known.entry(name).and_modify(|other| *other = steps.max(*other)).or_insert(steps);
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<()> {
        match factor {
            TableFactor::Table { args: Some(call), .. } => self.add_argument(&call.args),
            TableFactor::Table { name, .. } => self.add_named(Name::last_of(name)),
            _ => self.add(1),
        }
    }
}

pub(crate) fn check_expansion(statement: &Parsed, catalog: &dyn PlanningCatalog) -> Result<()> {
    let mut sizes = StepCounter { catalog, open: vec![0], ctes: HashMap::new(), known: HashMap::new() };
    match statement {
        Parsed::Explain(explain) => check_expansion(&explain.statement, catalog),
        Parsed::CopyTo(_) => Err(Kind::Unsupported.error("COPY is not supported")),
        Parsed::Statement(statement) if statement.visit(&mut sizes).is_break() => Err(Kind::TooLarge
            .error(format!("with its views and CTEs written out, the statement has more than {MOST_STEPS} steps"))
            .hint("make a query of the part that is used again and again")),
        _ => Ok(()),
    }
}

/// How many operators `plan` has, with those of its subqueries. Counting stops once there are too many.
fn steps_of(plan: &LogicalPlan) -> usize {
    let mut steps = 0;
    let count = visitor(|_| {
        steps += 1;
        Ok(if steps > MOST_STEPS { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    plan.apply_with_subqueries(count).ok();
    steps
}

/// Refuses a plan that has grown too large through copies of the outer rows of correlated subqueries.
pub(crate) fn check_copies(plan: &LogicalPlan) -> datafusion::common::Result<()> {
    if steps_of(plan) <= MOST_STEPS {
        return Ok(());
    }
    Err(Kind::TooLarge
        .error(format!(
            "with its correlated subqueries written as joins, the statement has more than {MOST_STEPS} steps"
        ))
        .hint("make a query of the first few, and read that")
        .into())
}
