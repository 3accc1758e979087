//! Finds the expression that an error is about, as DataFusion gives most type errors no place.
//!
//! The statement is planned again with one expression changed at a time. An expression is at fault if
//! putting NULL in its place ends the error. The search then narrows to any part that gives the error by itself.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use datafusion::sql::sqlparser::ast::{Expr, Query, Spanned, Statement, Value, Visit, VisitMut, Visitor, VisitorMut};
use tidemill_common::{Error, Kind, Place};

/// After this long, the search settles for what it has.
const TIME_LIMIT: Duration = Duration::from_secs(1);

/// An expression of the statement. Its number is its position in a walk that takes parents first.
struct OutlineNode {
    /// The number after that of its last part.
    end: usize,
    /// How many queries it is within.
    depth: usize,
    /// Whether it stands directly in a clause, and not within another expression of its query.
    is_whole: bool,
    has_subquery: bool,
}

#[derive(Default)]
struct ExprOutline {
    nodes: Vec<OutlineNode>,
    /// The expressions that the walk is within, the innermost last.
    open: Vec<usize>,
    depth: usize,
}

impl Visitor for ExprOutline {
    type Break = ();

    fn pre_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth += 1;
        for number in &self.open {
            self.nodes[*number].has_subquery = true;
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<()> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        let is_whole = self.open.last().is_none_or(|parent| self.nodes[*parent].depth < self.depth);
        self.open.push(self.nodes.len());
        self.nodes.push(OutlineNode { end: 0, depth: self.depth, is_whole, has_subquery: false });
        ControlFlow::Continue(())
    }

    fn post_visit_expr(&mut self, _: &Expr) -> ControlFlow<()> {
        if let Some(number) = self.open.pop() {
            self.nodes[number].end = self.nodes.len();
        }
        ControlFlow::Continue(())
    }
}

/// Takes one expression out, and puts another in its place.
struct Swap {
    skipped: usize,
    new: Expr,
}

impl VisitorMut for Swap {
    type Break = Expr;

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> ControlFlow<Expr> {
        if self.skipped == 0 {
            return ControlFlow::Break(std::mem::replace(expr, self.new.clone()));
        }
        self.skipped -= 1;
        ControlFlow::Continue(())
    }
}

/// `statement` with `new` for its expression `number`, and that expression.
fn swap(statement: &Statement, number: usize, new: Expr) -> Option<(Statement, Expr)> {
    let mut changed = statement.clone();
    let old = VisitMut::visit(&mut changed, &mut Swap { skipped: number, new }).break_value()?;
    Some((changed, old))
}

fn null() -> Expr {
    Expr::value(Value::Null)
}

struct FaultSearch<'a> {
    statement: &'a Statement,
    error: &'a Error,
    error_of: &'a dyn Fn(Statement) -> Option<Error>,
    nodes: Vec<OutlineNode>,
    deadline: Instant,
}

impl FaultSearch<'_> {
    fn has_parts(&self, number: usize) -> bool {
        self.nodes[number].end > number + 1
    }

    /// The faulty expression of a clause.
    fn find_whole(&self) -> Option<usize> {
        let mut wholes: Vec<usize> = (0..self.nodes.len()).filter(|number| self.nodes[*number].is_whole).collect();
        // The error also goes away with the expression that gave a column its type, and with one that is around
        // a faulty subquery. So a query comes before those that it reads, and after its subquery expressions.
        wholes.sort_by_key(|number| {
            (self.nodes[*number].has_subquery, self.nodes[*number].depth, std::cmp::Reverse(*number))
        });
        // In a statement with two mistakes, removing the faulty expression only changes the error.
        let mut changes_error = None;
        for number in wholes.into_iter().take_while(|_| Instant::now() < self.deadline) {
            match (self.error_of)(swap(self.statement, number, null())?.0) {
                None => return Some(number),
                Some(other) if other.kind == Kind::Unavailable => return None,
                Some(other) if other.message != self.error.message && self.has_parts(number) => {
                    changes_error = Some(number);
                }
                Some(_) => {}
            }
        }
        changes_error
    }

    /// The smallest part of `whole` that has the error by itself.
    fn narrow(&self, whole: usize) -> Option<usize> {
        let mut faulty = whole;
        let mut part = whole + 1;
        while part < self.nodes[faulty].end && Instant::now() < self.deadline {
            if self.has_parts(part) {
                let (_, alone) = swap(self.statement, part, null())?;
                let (changed, _) = swap(self.statement, whole, alone)?;
                if (self.error_of)(changed).is_some_and(|other| other.message == self.error.message) {
                    faulty = part;
                    part += 1;
                    continue;
                }
            }
            part = self.nodes[part].end;
        }
        Some(faulty)
    }
}

/// Where the expression starts that gives `statement` its `error`. `error_of` plans a statement.
pub(crate) fn place(
    statement: &Statement,
    error: &Error,
    error_of: &dyn Fn(Statement) -> Option<Error>,
) -> Option<Place> {
    let mut outline = ExprOutline::default();
    let _ = Visit::visit(statement, &mut outline);
    let search =
        FaultSearch { statement, error, error_of, nodes: outline.nodes, deadline: Instant::now() + TIME_LIMIT };
    let faulty = search.narrow(search.find_whole()?)?;
    Place::of(swap(statement, faulty, null())?.1.span().start)
}
