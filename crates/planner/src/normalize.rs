//! Puts the parts of a plan that read maintained relations into the forms that the rules know.
//!
//! These few rewrites are ours and not the optimiser's, as the shape of stored state follows from them.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, ScalarValue};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, DistinctOn, Expr, FetchType, Filter, Join, Limit, LogicalPlan, LogicalPlanBuilder,
    Operator, Projection, SkipType, Window,
};
use datafusion::optimizer::decorrelate_predicate_subquery::DecorrelatePredicateSubquery;
use datafusion::optimizer::eliminate_outer_join::EliminateOuterJoin;
use datafusion::optimizer::{OptimizerContext, OptimizerRule};
use tidemill_common::Result;
use tidemill_sql::walk::rewriter;
use tidemill_sql::{Ranking, Temporal, TemporalKind, passes};

use crate::columns::{all, column, columns, positions, renamed, with_input};
use crate::implied_keys::without_implied_keys;
use crate::inspect::{any_operator, is_constant, is_row_wise, is_timeless};
use crate::{Compiler, Rules};

/// Names that decorrelation gives here start above any that it gives later in a fragment.
const FIRST_ALIAS: usize = 1_000_000;

impl Compiler {
    pub(crate) fn normalize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.rules == Rules::Plain {
            return Ok(plan);
        }
        let plan = without_implied_keys(plan.clone(), &all(&plan))?.data;
        let context = OptimizerContext::new();
        datafusion::optimizer::OptimizerConfig::alias_generator(&context).update_min_id(FIRST_ALIAS);
        let joined = plan.transform_down(rewriter(|plan| match plan {
            LogicalPlan::Filter(_) if self.has_maintained_subquery(&plan) => {
                DecorrelatePredicateSubquery::new().rewrite(plan, &context)
            }
            _ => Ok(Transformed::no(plan)),
        }));
        let rewrite = |plan: LogicalPlan| Ok(self.rewrite(&plan)?.map_or(Transformed::no(plan), Transformed::yes));
        Ok(joined?.data.transform_up_with_subqueries(rewriter(rewrite)).data()?)
    }

    fn reads_maintained(&self, plan: &LogicalPlan) -> bool {
        any_operator(plan, |plan| {
            (plan.inputs().is_empty() || Temporal::of(plan).is_some()) && self.is_maintained(plan)
        })
    }

    fn has_maintained_subquery(&self, filter: &LogicalPlan) -> bool {
        filter.expressions().iter().any(tidemill_sql::has_subquery) && self.reads_maintained(filter)
    }

    fn rewrite(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        Ok(match plan {
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let keys = columns(input.schema(), &all(input));
                Some(LogicalPlan::Aggregate(Aggregate::try_new_with_schema(
                    Arc::clone(input),
                    keys,
                    Vec::new(),
                    Arc::clone(input.schema()),
                )?))
            }
            LogicalPlan::Distinct(Distinct::On(on)) if is_timeless(plan) && self.is_maintained(&on.input) => {
                Some(first_rows(on)?)
            }
            LogicalPlan::Limit(limit) => self.limited(limit)?,
            LogicalPlan::Filter(filter) if self.reads_maintained(&filter.input) => {
                let mut plan = filter.input.as_ref().clone();
                let mut left = Vec::new();
                for condition in split_conjunction(&filter.predicate) {
                    match self.lower(condition, &plan)? {
                        Some(lowered) => plan = lowered,
                        None => left.push(condition.clone()),
                    }
                }
                Some(filtered(plan, left)?)
            }
            LogicalPlan::Join(join) if self.reads_maintained(plan) => Some(self.with_conditions_lowered(join)?),
            _ => None,
        })
    }

    /// Moves `condition` into a join or a numbering that `plan` is, or only renames and filters.
    fn lower(&self, condition: &Expr, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, Right};
        match plan {
            _ if !is_constant(condition) => Ok(None),
            LogicalPlan::Window(window) => self.numbered_top(condition, window),
            LogicalPlan::Join(join) => {
                let mut join = join.clone();
                if self.dialect.has_corrections() && can_fail(&join) {
                    join = without_rejected_padding(condition, join)?;
                }
                match (side_of(condition, &join), join.join_type) {
                    (Some(0), Inner | Left | LeftSemi | LeftAnti | LeftMark) => {
                        join.left = self.push_down(condition, &join.left)?
                    }
                    (Some(1), Inner | Right) => join.right = self.push_down(condition, &join.right)?,
                    (_, Inner) => join.filter = conjunction(join.filter.into_iter().chain([condition.clone()])),
                    _ => return Ok(None),
                }
                Ok(Some(LogicalPlan::Join(join)))
            }
            _ if is_row_wise(plan) && !matches!(plan, LogicalPlan::Unnest(_)) => {
                let mut is_copied = true;
                let below = condition.clone().transform_up(rewriter(|expr| {
                    let Expr::Column(name) = &expr else { return Ok(Transformed::no(expr)) };
                    let copied = plan.schema().maybe_index_of_column(name).and_then(|index| passes(plan, index));
                    is_copied &= copied.is_some();
                    Ok(Transformed::yes(copied.map_or(expr, |(input, index)| column(input.schema(), index))))
                }));
                let lowered = if is_copied { self.lower(&below?.data, plan.inputs()[0])? } else { None };
                lowered.map(|input| with_input(plan, input)).transpose()
            }
            _ => Ok(None),
        }
    }

    /// `plan` filtered by `condition`, as far down as that can go.
    fn push_down(&self, condition: &Expr, plan: &LogicalPlan) -> Result<Arc<LogicalPlan>> {
        self.lower(condition, plan)?.map_or_else(|| filtered(plan.clone(), vec![condition.clone()]), Ok).map(Arc::new)
    }

    /// A condition on one side filters that side, unless the join keeps its unmatched rows.
    fn with_conditions_lowered(&self, original: &Join) -> Result<LogicalPlan> {
        use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, Right};
        let mut join = original.clone();
        let mut left = Vec::new();
        for condition in original.filter.iter().flat_map(split_conjunction) {
            let can_move = is_constant(condition) && !join.null_aware;
            let side = if can_move { side_of(condition, &join) } else { None };
            match (side, join.join_type) {
                (Some(0), Inner | Right | LeftSemi) => join.left = self.push_down(condition, &join.left)?,
                (Some(1), Inner | Left | LeftSemi | LeftAnti | LeftMark) => {
                    join.right = self.push_down(condition, &join.right)?
                }
                _ => left.push(condition.clone()),
            }
        }
        Ok(LogicalPlan::Join(Join { filter: conjunction(left), ..join }))
    }

    /// `row_number() OVER (...) <= n`.
    fn numbered_top(&self, condition: &Expr, window: &Window) -> Result<Option<LogicalPlan>> {
        let [call] = &window.window_expr[..] else { return Ok(None) };
        let Expr::WindowFunction(call) = call.clone().unalias_nested().data else { return Ok(None) };
        let (owner, field) = window.schema.qualified_field(window.schema.fields().len() - 1);
        let bound = upper_bound(condition, &Expr::Column((owner, field).into()));
        let is_fit = call.fun.name() == "row_number" && is_timeless(&LogicalPlan::Window(window.clone()));
        let Some((skip, last)) = bound else { return Ok(None) };
        if !is_fit || !self.is_maintained(&window.input) {
            return Ok(None);
        }
        let keys = call.params.partition_by;
        let order = call.params.order_by;
        let ranking = Ranking { keys, order, skip, fetch: last - skip, number: Some(field.name().clone()) };
        top(ranking, &window.input).map(Some)
    }

    /// `ORDER BY ... LIMIT`. The sort stays, for the few rows that are left.
    fn limited(&self, limit: &Limit) -> Result<Option<LogicalPlan>> {
        let literal = |expr: &Option<Box<Expr>>| expr.as_deref().map(|expr| Box::new(uncast(expr).clone()));
        let limit = Limit { skip: literal(&limit.skip), fetch: literal(&limit.fetch), input: Arc::clone(&limit.input) };
        let (Ok(SkipType::Literal(skip)), Ok(FetchType::Literal(Some(fetch @ 1..)))) =
            (limit.get_skip_type(), limit.get_fetch_type())
        else {
            return Ok(None);
        };
        let mut above = Vec::new();
        let mut plan = limit.input.as_ref();
        while let LogicalPlan::Projection(Projection { input, .. }) = plan {
            above.push(plan);
            plan = input;
        }
        let LogicalPlan::Sort(sort) = plan else { return Ok(None) };
        if sort.fetch.is_some() || !is_timeless(plan) || !self.is_maintained(&sort.input) {
            return Ok(None);
        }
        let ranking = Ranking { keys: Vec::new(), order: sort.expr.clone(), skip, fetch, number: None };
        let sorted = with_input(plan, top(ranking, &sort.input)?)?;
        above.into_iter().rev().try_fold(sorted, |input, operator| with_input(operator, input)).map(Some)
    }
}

fn top(ranking: Ranking, input: &LogicalPlan) -> Result<LogicalPlan> {
    Temporal::plan(TemporalKind::Top(Box::new(ranking)), input.clone(), None)
}

/// `DISTINCT ON`, whose rows come in the order of its keys.
fn first_rows(on: &DistinctOn) -> Result<LogicalPlan> {
    let order = on.sort_expr.clone().unwrap_or_default();
    let ranking = Ranking { keys: on.on_expr.clone(), order: order.clone(), skip: 0, fetch: 1, number: None };
    let mut plan = top(ranking, &on.input)?;
    if !order.is_empty() {
        plan = LogicalPlanBuilder::from(plan).sort(order)?.build()?;
    }
    let plan = super::columns::project(plan, on.select_expr.clone())?;
    renamed(plan, &positions(&vec![true; on.select_expr.len()], 0), &on.schema)
}

fn filtered(plan: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    let Some(condition) = conjunction(conditions) else { return Ok(plan) };
    Ok(LogicalPlan::Filter(Filter::try_new(condition, Arc::new(plan))?))
}

/// Whether the join's condition does more than compare columns, so that a row which a `WHERE` removes could fail it.
fn can_fail(join: &Join) -> bool {
    let is_risky = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => binary.op.is_numerical_operators(),
        _ => matches!(part, Expr::Cast(_) | Expr::ScalarFunction(_) | Expr::Negative(_)),
    };
    let keys = join.on.iter().flat_map(|(left, right)| [left, right]);
    keys.chain(&join.filter).any(|expr| expr.exists(|part| Ok(is_risky(part))).unwrap_or(true))
}

/// An outer join without the unmatched rows that `condition` would remove, so that the condition can move below it.
fn without_rejected_padding(condition: &Expr, join: Join) -> Result<Join> {
    let filter = filtered(LogicalPlan::Join(join.clone()), vec![condition.clone()])?;
    let rewritten = EliminateOuterJoin::new().rewrite(filter, &OptimizerContext::new())?.data;
    Ok(match rewritten.inputs().as_slice() {
        [LogicalPlan::Join(stricter)] => stricter.clone(),
        _ => join,
    })
}

/// The one side of a join whose columns `expr` reads.
pub(crate) fn side_of(expr: &Expr, join: &Join) -> Option<usize> {
    let columns = expr.column_refs();
    let has_all = |side: &LogicalPlan| columns.iter().all(|column| side.schema().is_column_from_schema(column));
    // A lateral subquery must stay right below its join.
    let is_lateral = any_operator(&join.right, |plan| matches!(plan, LogicalPlan::Subquery(_)));
    match (has_all(&join.left), has_all(&join.right)) {
        (true, false) => Some(0),
        (false, true) if !is_lateral => Some(1),
        _ => None,
    }
}

/// Without the casts that make whole numbers of different types comparable.
fn uncast(expr: &Expr) -> &Expr {
    match expr {
        Expr::Cast(cast) if cast.field.data_type().primitive_width() >= Some(8) => uncast(&cast.expr),
        other => other,
    }
}

/// If `condition` lets `number` be only in `(after, last]`, and that is not empty, those two.
fn upper_bound(condition: &Expr, number: &Expr) -> Option<(usize, usize)> {
    let whole = |expr: &Expr| match uncast(expr) {
        Expr::Literal(ScalarValue::Int64(Some(value)), _) => usize::try_from(*value).ok(),
        _ => None,
    };
    let range = match condition {
        Expr::Between(between) if !between.negated && uncast(&between.expr) == number => {
            (whole(&between.low)?.saturating_sub(1), whole(&between.high)?)
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let (op, value) = match (uncast(left) == number, uncast(right) == number) {
                (true, _) => (*op, whole(right)?),
                (_, true) => (op.swap()?, whole(left)?),
                _ => return None,
            };
            match op {
                Operator::LtEq => (0, value),
                Operator::Lt => (0, value.checked_sub(1)?),
                Operator::Eq => (value.checked_sub(1)?, value),
                _ => return None,
            }
        }
        _ => return None,
    };
    Some(range).filter(|(after, last)| after < last)
}
