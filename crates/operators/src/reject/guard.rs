//! Rewrites a physical plan so that no operator gets a row on which its expressions fail.
//!
//! Filters and projections form chains, each of which starts at a scan, a join or an aggregate. A guard
//! at the start of a chain tries the chain on each batch, so it can show a failing row whole, as it was
//! before any column was dropped. The plan is rewritten after it is optimised, so a guard tries exactly
//! what the plan would evaluate.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::Result as DfResult;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, replace_children_if_necessary,
};
use futures::{StreamExt, TryStreamExt};
use tidemill_common::Result;

use super::chain::{ChainStep, StepChain, StepOutput};
use super::condition::GuardedCondition;
use super::names::{ExecutionPlanRef, names_of, pair_names};
use super::{OnError, PlanRejects, PlanSink};
use crate::scan::SlotScan;

/// `plan` with its guards, which put what they reject into `sink`.
pub(crate) fn guard_plan(plan: ExecutionPlanRef, on_error: &OnError, sink: &PlanSink) -> Result<ExecutionPlanRef> {
    GuardRewriter { on_error, sink }.rewrite(plan, Vec::new())
}

struct GuardRewriter<'a> {
    on_error: &'a OnError,
    sink: &'a PlanSink,
}

fn expressions(plan: &ExecutionPlanRef) -> Result<Vec<PhysicalExprRef>> {
    let mut all = Vec::new();
    plan.apply_expressions(&mut |expr| {
        all.push(Arc::clone(expr));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(all)
}

fn slots_below(plan: &ExecutionPlanRef) -> Result<Vec<usize>> {
    let mut slots = Vec::new();
    plan.apply(|operator| {
        slots.extend(operator.downcast_ref::<SlotScan>().map(|scan| scan.table.index));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(slots)
}

/// What `plan` does to each row of its one input, if it is a link of a chain.
fn link(plan: &ExecutionPlanRef) -> Result<Option<ChainStep>> {
    let [input] = plan.children()[..] else { return Ok(None) };
    let output = if plan.is::<ProjectionExec>() {
        StepOutput::Values(plan.schema())
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        StepOutput::Passing(filter.projection().as_deref().map(<[usize]>::to_vec))
    } else if plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() || plan.is::<CooperativeExec>() {
        StepOutput::Same
    } else {
        return Ok(None);
    };
    Ok(Some(ChainStep { exprs: expressions(plan)?, names: names_of(input), output }))
}

/// What an operator that ends a chain evaluates on the rows of its input number `side`.
fn last_steps(plan: &ExecutionPlanRef, side: usize) -> Result<Vec<ChainStep>> {
    let names = names_of(plan.children()[side]);
    let evaluating = |exprs: Vec<PhysicalExprRef>| ChainStep { exprs, names: names.clone(), output: StepOutput::Same };
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        let keys = join.on().iter().map(|(left, right)| Arc::clone([left, right][side]));
        return Ok(vec![evaluating(keys.collect())]);
    }
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else {
        let evaluates = plan.is::<SortExec>() || plan.is::<WindowAggExec>() || plan.is::<BoundedWindowAggExec>();
        return Ok(if evaluates { vec![evaluating(expressions(plan)?)] } else { Vec::new() });
    };
    if aggregate.mode().input_mode() != AggregateInputMode::Raw {
        return Ok(Vec::new());
    }
    if !aggregate.group_expr().is_true_no_grouping() {
        return Ok(vec![evaluating(expressions(plan)?)]);
    }
    // With no groups, DataFusion evaluates a call's arguments only on the rows that pass its FILTER.
    let mut steps = vec![evaluating(aggregate.filter_expr().iter().flatten().cloned().collect())];
    for (call, filter) in aggregate.aggr_expr().iter().zip(aggregate.filter_expr()) {
        let all = call.all_expressions();
        for expr in all.args.into_iter().chain(all.order_by_exprs) {
            let filtered = match filter {
                Some(filter) if !expr.children().is_empty() => {
                    datafusion::physical_expr::expressions::case(None, vec![(Arc::clone(filter), expr)], None)?
                }
                _ => expr,
            };
            steps.push(evaluating(vec![filtered]));
        }
    }
    Ok(steps)
}

impl GuardRewriter<'_> {
    /// `steps` is what the operators above do to the rows of `plan`, in order.
    fn rewrite(&self, plan: ExecutionPlanRef, mut steps: Vec<ChainStep>) -> Result<ExecutionPlanRef> {
        if let Some(step) = link(&plan)? {
            steps.insert(0, step);
            let input = self.rewrite(Arc::clone(plan.children()[0]), steps)?;
            return Ok(replace_children_if_necessary(plan, vec![input])?);
        }
        let mut inputs = Vec::new();
        for (side, input) in plan.children().into_iter().enumerate() {
            inputs.push(self.rewrite(Arc::clone(input), last_steps(&plan, side)?)?);
        }
        let start = replace_children_if_necessary(self.with_condition(&plan)?, inputs)?;
        let (input, names, projection) = match plan.downcast_ref::<SlotScan>() {
            Some(scan) => (scan.with_all_columns()?, scan.table.names.clone(), Some(scan.projection.clone())),
            None => (Arc::clone(&start), names_of(&plan), None),
        };
        let are_inputs = projection.is_some();
        let Some(chain) = StepChain::new(names, projection, steps, self.on_error.clone()) else { return Ok(start) };
        Ok(Arc::new(GuardExec {
            input,
            chain: Arc::new(chain),
            slots: slots_below(&plan)?,
            are_inputs,
            sink: Arc::clone(self.sink),
            properties: Arc::clone(start.properties()),
        }))
    }

    /// `plan`, and if it is a join, with a condition that does not fail.
    fn with_condition(&self, plan: &ExecutionPlanRef) -> Result<ExecutionPlanRef> {
        let guarded = |filter: &JoinFilter| -> Result<Option<JoinFilter>> {
            let condition = GuardedCondition {
                condition: Arc::clone(filter.expression()),
                names: pair_names(plan, filter.column_indices()),
                slots: slots_below(plan)?,
                on_error: self.on_error.clone(),
                sink: Arc::clone(self.sink),
            };
            let schema: SchemaRef = Arc::clone(filter.schema());
            Ok(Some(JoinFilter::new(Arc::new(condition), filter.column_indices().to_vec(), schema)))
        };
        if let Some(join) = plan.downcast_ref::<HashJoinExec>()
            && let Some(filter) = join.filter()
        {
            return Ok(join.builder().with_filter(guarded(filter)?).build_exec()?);
        }
        if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
            && let Some(filter) = join.filter()
        {
            return Ok(Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(guarded(filter)?).build()?));
        }
        Ok(Arc::clone(plan))
    }
}

/// Passes on the rows of its input that get through a chain.
#[derive(Clone, Debug)]
struct GuardExec {
    input: ExecutionPlanRef,
    chain: Arc<StepChain>,
    slots: Vec<usize>,
    are_inputs: bool,
    sink: PlanSink,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for GuardExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Guard")
    }
}

impl ExecutionPlan for GuardExec {
    fn name(&self) -> &str {
        "Guard"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&ExecutionPlanRef> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> DfResult<TreeNodeRecursion>,
    ) -> DfResult<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<ExecutionPlanRef>) -> DfResult<ExecutionPlanRef> {
        let input = children.pop().unwrap_or_else(|| Arc::clone(&self.input));
        Ok(Arc::new(Self { input, ..Self::clone(&self) }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> DfResult<SendableRecordBatchStream> {
        let guard = self.clone();
        let sound = self.input.execute(partition, context)?.map(move |batch| -> DfResult<_> {
            let mut passing = Vec::new();
            let mut rows = Vec::new();
            guard.chain.screen(batch?, &mut passing, &mut rows)?;
            if !rows.is_empty() {
                guard.sink.lock().push(PlanRejects { rows, slots: guard.slots.clone(), are_inputs: guard.are_inputs });
            }
            Ok(futures::stream::iter(passing.into_iter().map(DfResult::Ok)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), sound.try_flatten())))
    }
}
