//! Turns a lateral subquery that DataFusion cannot run into ordinary joins.
//!
//! The outer rows are pushed down to the subquery's leaves, and each operator on the way carries their columns along: a
//! group or a window is split by them, and a limit becomes a numbering. Where the subquery treats each row on its own,
//! these are the outer rows themselves. Otherwise they are the distinct values that the subquery reads from them, and
//! the result is joined back on those.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::Sort;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, ExprFunctionExt, Filter, Join, Limit, LogicalPlan, LogicalPlanBuilder, Operator, Window,
    lit,
};
use tidemill_common::Kind;

use super::columns::{columns, named_as, numbered, project};
use crate::expansion::check_copies;
use crate::walk::{rewriter, visitor};

/// `join` without a lateral subquery on its right, unless it has none or DataFusion can run it.
pub(super) fn decorrelated(join: Join, count: &mut usize) -> Result<LogicalPlan> {
    let subquery = match join.right.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => alias.input.as_ref(),
        other => other,
    };
    let LogicalPlan::Subquery(subquery) = subquery else { return Ok(LogicalPlan::Join(join)) };
    if suits_datafusion(&subquery.subquery) || !matches!(join.join_type, JoinType::Inner | JoinType::Left) {
        return Ok(LogicalPlan::Join(join));
    }
    let lateral =
        Lateral { left: &join.left, source: &join.left, subquery: &subquery.subquery, names: join.right.schema() };
    let keys = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
    let condition = keys.chain(join.filter.clone()).filter(|condition| *condition != lit(true)).reduce(Expr::and);
    lateral.join(join.join_type, condition, count)
}

/// DataFusion only moves correlated filters up, and past an aggregate only equalities.
pub(super) fn suits_datafusion(subquery: &LogicalPlan) -> bool {
    let mut has_aggregate = false;
    let mut suits = true;
    let walk = subquery.apply(visitor(|operator: &LogicalPlan| {
        let is_correlated = !operator.all_out_ref_exprs().is_empty();
        match operator {
            _ if !is_correlated => return Ok(TreeNodeRecursion::Jump),
            LogicalPlan::Filter(filter) => {
                let is_equality = |part: &&Expr| matches!(part, Expr::BinaryExpr(binary) if binary.op == Operator::Eq);
                let mut correlated =
                    split_conjunction(&filter.predicate).into_iter().filter(|part| part.contains_outer());
                suits &= !has_aggregate || correlated.all(|part| is_equality(&part));
            }
            LogicalPlan::Limit(_) | LogicalPlan::Unnest(_) | LogicalPlan::Window(_) | LogicalPlan::Union(_) => {
                suits = false
            }
            _ => suits &= !operator.contains_outer_reference(),
        }
        has_aggregate |= matches!(operator, LogicalPlan::Aggregate(_));
        Ok(TreeNodeRecursion::Continue)
    }));
    suits && walk.is_ok()
}

pub(super) struct Lateral<'a> {
    pub left: &'a LogicalPlan,
    /// The part of `left` that has the columns which the subquery reads. The join has several copies of it.
    pub source: &'a LogicalPlan,
    pub subquery: &'a LogicalPlan,
    /// The names that the subquery's columns have in the join.
    pub names: &'a DFSchema,
}

impl Lateral<'_> {
    /// The columns of the left rows, and then those of the subquery.
    pub fn join(&self, kind: JoinType, condition: Option<Expr>, count: &mut usize) -> Result<LogicalPlan> {
        *count += 1;
        let prefix = format!("#outer {count}");
        if kind == JoinType::Inner && treats_rows_alone(self.subquery) {
            let outer = Outer::new(self.left, self.left.schema().columns(), &prefix)?;
            let joined = outer.push(self.subquery, None)?;
            let names = self.left.schema().join(self.names)?;
            let joined = project(joined.clone(), named_as(columns(&joined), &names))?;
            return filtered(joined, condition);
        }
        let mut outer = Outer::new(self.source, outer_columns(self.subquery, self.source.schema()), &prefix)?;
        outer.rows = LogicalPlanBuilder::from(outer.rows).distinct()?.build()?;
        let pushed = outer.push(self.subquery, None)?;
        let own = columns(&pushed).split_off(outer.read.len());
        let right = project(pushed, [outer.columns(), named_as(own, self.names)].concat())?;
        let keys = outer.read.iter().cloned().map(Expr::Column).zip(outer.columns()).collect();
        let joined = join(self.left.clone(), right, kind, keys, condition)?;
        check_copies(&joined)?;
        project(joined, self.left.schema().join(self.names)?.columns().into_iter().map(Expr::Column).collect())
    }
}

/// The columns of `schema` that `subquery` reads.
pub(super) fn outer_columns(subquery: &LogicalPlan, schema: &DFSchema) -> Vec<Column> {
    let mut read = Vec::new();
    for reference in subquery.all_out_ref_exprs() {
        if let Expr::OuterReferenceColumn(_, column) = reference
            && schema.has_column(&column)
            && !read.contains(&column)
        {
            read.push(column);
        }
    }
    read
}

fn treats_rows_alone(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, Unnest};
    match plan {
        _ if plan.all_out_ref_exprs().is_empty() => true,
        Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_) => plan.inputs().into_iter().all(treats_rows_alone),
        _ => false,
    }
}

fn filtered(plan: LogicalPlan, condition: Option<Expr>) -> Result<LogicalPlan> {
    match condition {
        Some(condition) => Ok(LogicalPlan::Filter(Filter::try_new(condition, Arc::new(plan))?)),
        None => Ok(plan),
    }
}

/// A join whose keys match where both are NULL.
fn join(
    left: LogicalPlan,
    right: LogicalPlan,
    kind: JoinType,
    keys: Vec<(Expr, Expr)>,
    filter: Option<Expr>,
) -> Result<LogicalPlan> {
    let nulls = if keys.is_empty() { NullEquality::NullEqualsNothing } else { NullEquality::NullEqualsNull };
    // DataFusion would make a key of an equality in the filter, and NULLs would match in that too.
    let filter = if keys.is_empty() { filter } else { filter.map(Expr::is_true) };
    Join::try_new(left.into(), right.into(), keys, filter, kind, JoinConstraint::On, nulls, false)
        .map(LogicalPlan::Join)
}

/// The rows that are pushed into a subquery.
struct Outer {
    rows: LogicalPlan,
    /// For each of their columns, the name by which the subquery refers to it.
    read: Vec<Column>,
}

impl Outer {
    fn new(left: &LogicalPlan, read: Vec<Column>, prefix: &str) -> Result<Self> {
        Ok(Self { rows: project(left.clone(), numbered(read.iter().cloned().map(Expr::Column), prefix))?, read })
    }

    fn columns(&self) -> Vec<Expr> {
        columns(&self.rows)
    }

    fn is_read_by(&self, plan: &LogicalPlan) -> bool {
        let is_ours =
            |reference: &Expr| matches!(reference, Expr::OuterReferenceColumn(_, name) if self.read.contains(name));
        plan.all_out_ref_exprs().iter().any(is_ours)
    }

    /// `expr` with our columns in place of the references to them.
    fn bound(&self, expr: &Expr) -> Result<Expr> {
        let columns = self.columns();
        let bind = |part: Expr| {
            let inner = match &part {
                Expr::OuterReferenceColumn(_, name) => {
                    let position = self.read.iter().position(|read| read == name);
                    return Ok(position.map_or(Transformed::no(part), |at| Transformed::yes(columns[at].clone())));
                }
                Expr::ScalarSubquery(scalar) => &scalar.subquery,
                Expr::Exists(exists) => &exists.subquery.subquery,
                Expr::InSubquery(test) => &test.subquery.subquery,
                _ => return Ok(Transformed::no(part)),
            };
            if self.is_read_by(inner) { Err(unsupported("a subquery")) } else { Ok(Transformed::no(part)) }
        };
        expr.clone().transform_up(rewriter(bind)).data()
    }

    fn all_bound(&self, exprs: &[Expr]) -> Result<Vec<Expr>> {
        exprs.iter().map(|expr| self.bound(expr)).collect()
    }

    /// Our columns and then `own`, which have the names of `names`.
    fn select(&self, input: LogicalPlan, own: Vec<Expr>, names: &DFSchema) -> Result<LogicalPlan> {
        project(input, [self.columns(), named_as(own, names)].concat())
    }

    /// `pushed` with the columns after ours under the names of `names`. Any further ones are dropped.
    fn renamed(&self, pushed: LogicalPlan, names: &DFSchema) -> Result<LogicalPlan> {
        let own = columns(&pushed).split_off(self.read.len());
        self.select(pushed, own, names)
    }

    /// For each of our rows, the rows of `plan` within `limit`. Our columns come first.
    fn push(&self, plan: &LogicalPlan, limit: Option<&Limit>) -> Result<LogicalPlan> {
        match (plan, limit) {
            (LogicalPlan::EmptyRelation(one), None) if one.produce_one_row && one.schema.fields().is_empty() => {
                Ok(self.rows.clone())
            }
            (_, None) if !self.is_read_by(plan) => {
                join(self.rows.clone(), plan.clone(), JoinType::Inner, Vec::new(), None)
            }
            (LogicalPlan::Projection(projection), _) => {
                self.select(self.push(&projection.input, limit)?, self.all_bound(&projection.expr)?, plan.schema())
            }
            (LogicalPlan::Sort(sort), Some(limit)) => self.limited(&sort.input, &sort.expr, limit),
            (_, Some(limit)) => self.limited(plan, &[], limit),
            (LogicalPlan::Limit(limit), _) => self.push(&limit.input, Some(limit)),
            (LogicalPlan::Sort(sort), _) => self.push(&sort.input, None),
            (LogicalPlan::SubqueryAlias(alias), _) => self.renamed(self.push(&alias.input, None)?, plan.schema()),
            (LogicalPlan::Filter(filter), _) => {
                filtered(self.push(&filter.input, None)?, Some(self.bound(&filter.predicate)?))
            }
            (LogicalPlan::Distinct(Distinct::All(input)), _) => {
                LogicalPlanBuilder::from(self.push(input, None)?).distinct()?.build()
            }
            (LogicalPlan::Unnest(unnest), _) => LogicalPlanBuilder::from(self.push(&unnest.input, None)?)
                .unnest_columns_with_options(unnest.exec_columns.clone(), unnest.options.clone())?
                .build(),
            (LogicalPlan::Aggregate(aggregate), _) => self.aggregated(aggregate),
            (LogicalPlan::Window(window), _) => self.windowed(window),
            (LogicalPlan::Join(inner), _) => self.joined(inner),
            (LogicalPlan::Union(union), _) => {
                let mut branches = Vec::new();
                for branch in &union.inputs {
                    branches.push(Arc::new(self.renamed(self.push(branch, None)?, plan.schema())?));
                }
                let union = datafusion::logical_expr::Union::try_new_with_loose_types(branches)?;
                self.renamed(LogicalPlan::Union(union), plan.schema())
            }
            _ => Err(unsupported("this kind of relation")),
        }
    }

    fn limited(&self, input: &LogicalPlan, order: &[Sort], limit: &Limit) -> Result<LogicalPlan> {
        let mut bound_order = Vec::new();
        for sort in order {
            bound_order.push(sort.with_expr(self.bound(&sort.expr)?));
        }
        let number = row_number().partition_by(self.columns()).order_by(bound_order).build()?;
        let numbered = LogicalPlan::Window(Window::try_new(vec![number], Arc::new(self.push(input, None)?))?);
        let number = columns(&numbered).pop().unwrap_or_default();
        let count = |expr: &Option<Box<Expr>>| match expr.as_deref().map(Expr::as_literal) {
            None => Ok(None),
            Some(Some(datafusion::common::ScalarValue::Int64(Some(count @ 0..)))) => Ok(Some(*count)),
            Some(_) => Err(unsupported("a LIMIT that is not a whole number")),
        };
        let skip = count(&limit.skip)?.unwrap_or(0);
        let last = count(&limit.fetch)?.map_or(i64::MAX, |fetch| fetch.saturating_add(skip));
        let kept = filtered(numbered, Some(number.between(lit(skip.saturating_add(1)), lit(last))))?;
        self.renamed(kept, input.schema())
    }

    fn aggregated(&self, aggregate: &Aggregate) -> Result<LogicalPlan> {
        if aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return Err(unsupported("grouping sets"));
        }
        let keys = [self.columns(), self.all_bound(&aggregate.group_expr)?].concat();
        let input = Arc::new(self.push(&aggregate.input, None)?);
        let groups = LogicalPlan::Aggregate(Aggregate::try_new(input, keys, self.all_bound(&aggregate.aggr_expr)?)?);
        if !aggregate.group_expr.is_empty() {
            return self.renamed(groups, &aggregate.schema);
        }
        // Without GROUP BY, there is a row even for an outer row that matches nothing.
        let groups = project(groups.clone(), numbered(columns(&groups), "#group"))?;
        let mut keys = columns(&groups);
        let mut values = keys.split_off(self.read.len());
        for ((value, call), field) in values.iter_mut().zip(&aggregate.aggr_expr).zip(aggregate.schema.fields()) {
            let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { continue };
            let of_nothing = call.func.default_value(field.data_type())?;
            if !of_nothing.is_null() {
                *value = coalesce(vec![value.clone(), lit(of_nothing)]);
            }
        }
        let keys = self.columns().into_iter().zip(keys).collect();
        self.select(join(self.rows.clone(), groups, JoinType::Left, keys, None)?, values, &aggregate.schema)
    }

    fn windowed(&self, window: &Window) -> Result<LogicalPlan> {
        let mut calls = Vec::new();
        for call in self.all_bound(&window.window_expr)? {
            let Expr::WindowFunction(mut call) = call.unalias_nested().data else {
                return Err(unsupported("this window"));
            };
            call.params.partition_by.splice(0..0, self.columns());
            calls.push(Expr::WindowFunction(call));
        }
        let windowed = Window::try_new(calls, Arc::new(self.push(&window.input, None)?))?;
        self.renamed(LogicalPlan::Window(windowed), &window.schema)
    }

    fn joined(&self, inner: &Join) -> Result<LogicalPlan> {
        let keeps_left =
            matches!(inner.join_type, JoinType::Inner | JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti);
        if !keeps_left || self.is_read_by(&inner.right) {
            return Err(unsupported("the right side of a join"));
        }
        let left = Arc::new(self.push(&inner.left, None)?);
        let filter = inner.filter.as_ref().map(|filter| self.bound(filter)).transpose()?;
        LogicalPlan::Join(Join { left, filter, ..inner.clone() }).recompute_schema()
    }
}

fn unsupported(what: &str) -> datafusion::common::DataFusionError {
    Kind::Unsupported
        .error(format!("this subquery cannot refer to the outer query from within {what}"))
        .hint("write it as a join")
        .into()
}
