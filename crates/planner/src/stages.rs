//! A fragment that groups or joins its rows, cut at that operator so that executors can share it.
//!
//! The stages in turn give the fragment's rows. They have no state, so nothing stored depends on them.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::DFSchema;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Distinct, Expr, ExprSchemable, Join, LogicalPlan};
use datafusion::optimizer::eliminate_outer_join::EliminateOuterJoin;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::replace_distinct_aggregate::ReplaceDistinctWithAggregate;
use datafusion::optimizer::{Optimizer, OptimizerContext, OptimizerRule};
use tidemill_common::Result;
use tidemill_sql::{has_subquery, keys_of};

use crate::Fragment;
use crate::columns::{all, column, columns, numbered, pick, positions, project, renamed, scan, with_input};
use crate::inspect::{any_operator, is_divisible, is_random, is_timeless};
use crate::partial::{Partials, phase_of};
use crate::rules::{common_partition, key_pair};

pub struct FragmentStages {
    /// Each runs on any share of the fragment's inputs, and gives its keys first.
    pub before: Vec<Fragment>,
    pub keys: usize,
    /// Runs on the rows of some keys, and has an input for each of `before`.
    pub by_key: Fragment,
    /// Runs on all the rows of `by_key`.
    pub after: Option<Fragment>,
}

/// What comes before the shuffle, how many keys that gives, and what stands for the operator after it.
type StageCut = (Vec<LogicalPlan>, usize, LogicalPlan);

fn is_shared(plan: &LogicalPlan) -> bool {
    !any_operator(plan, |operator| !is_divisible(operator) || matches!(operator, LogicalPlan::Aggregate(_)))
}

/// Reads the rows of the stage before. A column that nothing needs may be NULL there, whatever its plan says.
fn read_back(input_index: usize, stage: &LogicalPlan) -> Result<LogicalPlan> {
    let schema = numbered(stage.schema());
    let fields: Vec<_> = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
    scan(input_index, &Arc::new(Schema::new(fields)))
}

/// Filters come first and unused columns go, as they would in one task. What those spare could fail.
fn narrowed(plan: &LogicalPlan) -> Option<LogicalPlan> {
    let rules: Vec<Arc<dyn OptimizerRule + Send + Sync>> = vec![
        Arc::new(ReplaceDistinctWithAggregate::new()),
        Arc::new(EliminateOuterJoin::new()),
        Arc::new(PushDownFilter::new()),
        Arc::new(OptimizeProjections::new()),
    ];
    Optimizer::with_rules(rules).optimize(plan.clone(), &OptimizerContext::new(), |_, _| {}).ok()
}

/// `input` with `keys` in front, and the same rows as they are read back from branch `input_index`.
fn keyed(input: &LogicalPlan, keys: &[Expr], input_index: usize) -> Result<(LogicalPlan, LogicalPlan)> {
    let before = project(input.clone(), [keys, &columns(input.schema(), &all(input))].concat())?;
    let read = renamed(read_back(input_index, &before)?, &positions(&all(input), keys.len()), input.schema())?;
    Ok((before, read))
}

fn are_hashable(keys: &[Expr], schema: &DFSchema) -> bool {
    keys.iter().all(|key| key.get_type(schema).is_ok_and(|of| !of.is_nested()))
}

fn whole_rows(operator: &LogicalPlan, keys: &[Expr]) -> Option<StageCut> {
    let input = *operator.inputs().first().filter(|input| !keys.is_empty() && are_hashable(keys, input.schema()))?;
    let (before, read) = keyed(input, keys, 0).ok()?;
    Some((vec![before], keys.len(), with_input(operator, read).ok()?))
}

fn partial(operator: &LogicalPlan, aggregate: &Aggregate, keys: &[Expr]) -> Option<StageCut> {
    let input = aggregate.input.as_ref();
    let calls = &aggregate.aggr_expr;
    (calls.iter().all(|call| phase_of(call).is_none()) && are_hashable(keys, input.schema())).then_some(())?;
    let partials = Partials::new(keys.to_vec(), calls, input.schema(), false)?;
    let before = partials.start(input.clone(), &[]).ok()?;
    let read = read_back(0, &before).ok()?;
    let groups = (0..keys.len()).map(|key| column(read.schema(), key)).collect();
    let finished = renamed(partials.finish(read, groups).ok()?, &positions(&all(operator), 0), operator.schema());
    Some((vec![before], keys.len(), finished.ok()?))
}

fn joined(join: &Join) -> Option<StageCut> {
    let left = join.left.schema();
    let right = join.right.schema();
    let written =
        join.filter.iter().flat_map(split_conjunction).filter_map(|condition| key_pair(condition, join, false));
    let is_alike =
        |(a, b): &(Expr, Expr)| a.get_type(left).is_ok_and(|of| !of.is_nested() && b.get_type(right).ok() == Some(of));
    let pairs = join.on.iter().cloned().chain(written.map(Into::into));
    let (left_keys, right_keys): (Vec<_>, Vec<_>) = pairs.filter(is_alike).unzip();
    (!left_keys.is_empty() && !join.null_aware).then_some(())?;
    let left = keyed(&join.left, &left_keys, 0).ok()?;
    let right = keyed(&join.right, &right_keys, 1).ok()?;
    let read = LogicalPlan::Join(Join { left: Arc::new(left.1), right: Arc::new(right.1), ..join.clone() });
    Some((vec![left.0, right.0], left_keys.len(), read))
}

fn cut(operator: &LogicalPlan) -> Option<StageCut> {
    match operator {
        _ if !is_timeless(operator) => None,
        LogicalPlan::Aggregate(aggregate) => {
            let keys = keys_of(aggregate)?;
            partial(operator, aggregate, &keys).or_else(|| whole_rows(operator, &keys))
        }
        LogicalPlan::Window(window) => whole_rows(operator, &common_partition(window)?),
        LogicalPlan::Join(join) => joined(join),
        _ => None,
    }
}

fn stacked(operators: &[&LogicalPlan], input: LogicalPlan) -> Result<LogicalPlan> {
    operators.iter().rev().try_fold(input, |plan, operator| with_input(operator, plan))
}

impl Fragment {
    /// `None` if one task must see all its rows.
    pub fn stages(&self) -> Option<FragmentStages> {
        // DataFusion's rules count on a `DISTINCT ON` having been rewritten, which takes a session.
        let is_unfit = |operator: &LogicalPlan| {
            matches!(operator, LogicalPlan::Distinct(Distinct::On(_)))
                || operator.expressions().iter().any(has_subquery)
        };
        (!self.is_serial && !is_random(&self.plan) && !any_operator(&self.plan, is_unfit)).then_some(())?;
        let plan = narrowed(&self.plan)?;
        let mut above = Vec::new();
        let mut operator = &plan;
        while !operator.inputs().into_iter().all(is_shared) {
            let [input] = operator.inputs()[..] else { return None };
            above.push(std::mem::replace(&mut operator, input));
        }
        let (before, keys, read) = cut(operator)?;
        let whole = above.iter().rposition(|operator| !is_divisible(operator)).map_or(0, |last| last + 1);
        let by_key = stacked(&above[whole..], read).ok()?;
        let after = |by_key: &LogicalPlan| {
            let read = read_back(0, by_key)?;
            stacked(&above[..whole], renamed(read, &positions(&all(by_key), 0), by_key.schema())?)
        };
        let after = (whole > 0).then(|| after(&by_key)).transpose().ok()?.map(Self::new);
        let by_key = Self::new(pick(by_key.clone(), &all(&by_key)).ok()?);
        Some(FragmentStages { before: before.into_iter().map(Self::new).collect(), keys, by_key, after })
    }
}
