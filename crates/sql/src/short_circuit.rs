//! `AND` and `OR` that do not fail on a row which one of their operands decides.
//!
//! DataFusion reorders operands, and may evaluate each on every row of a batch. So `n <> 0 AND total / n > 2` would
//! fail or not depending on the other rows. Here a row fails only if no operand decides it, in whatever order they
//! stand. DataFusion's own evaluation is tried first, so this costs nothing until an operand fails.

use std::cell::LazyCell;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use arrow::compute::{and_kleene, concat, not, or_kleene};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{ColumnarValue, Operator};
use datafusion::physical_expr::expressions::{
    BinaryExpr, Column, InListExpr, IsNotNullExpr, IsNullExpr, LikeExpr, Literal, NotExpr,
};
use datafusion::physical_expr::{PhysicalExpr, PhysicalExprRef};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::{AggregateExec, PhysicalGroupBy};
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;

use crate::cancellable_match::{slow_match, with_cancellable_matches, without_cancellation};

/// What an expression's value is needed for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Usage {
    Value,
    /// Only whether it is true, so NULL decides an `AND` as false does.
    Condition,
}

/// `expr` with each `AND` and `OR` that could fail made to short-circuit.
pub fn short_circuited(expr: PhysicalExprRef, usage: Usage) -> Result<PhysicalExprRef> {
    let Some(operator) = logic_operator(&expr) else {
        return expr.map_children(|part| short_circuited(part, Usage::Value).map(Transformed::yes)).data();
    };
    if !expr.exists(|part| Ok(can_fail(part)))? {
        return Ok(expr);
    }
    let mut operands = Vec::new();
    let mut pending = vec![&expr];
    while let Some(part) = pending.pop() {
        if logic_operator(part) == Some(operator) {
            pending.extend(part.children().into_iter().rev());
        } else {
            operands.push(short_circuited(Arc::clone(part), usage)?);
        }
    }
    Ok(Arc::new(ShortCircuit { operator, usage, operands, eager: expr }))
}

fn logic_operator(expr: &PhysicalExprRef) -> Option<Operator> {
    expr.downcast_ref::<BinaryExpr>().map(|binary| *binary.op()).filter(Operator::is_logic_operator)
}

/// Whether this one node could fail. DataFusion's optimiser learns more from logic that is left as it is.
fn can_fail(expr: &PhysicalExprRef) -> bool {
    use Operator::{And, Eq, Gt, GtEq, IsDistinctFrom, IsNotDistinctFrom, Lt, LtEq, NotEq, Or};
    let expr = without_cancellation(expr);
    if let Some(binary) = expr.downcast_ref::<BinaryExpr>() {
        return !matches!(
            binary.op(),
            And | Or | Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom
        );
    }
    let is_leaf = expr.is::<Column>() || expr.is::<Literal>();
    let tests_null = expr.is::<IsNullExpr>() || expr.is::<IsNotNullExpr>();
    !(is_leaf || tests_null || expr.is::<NotExpr>() || expr.is::<InListExpr>() || expr.is::<LikeExpr>())
}

#[derive(Debug)]
struct ShortCircuit {
    operator: Operator,
    usage: Usage,
    operands: Vec<PhysicalExprRef>,
    /// The same logic as DataFusion evaluates it, at every depth.
    eager: PhysicalExprRef,
}

impl ShortCircuit {
    /// The rows whose answer a further operand could change.
    fn undecided(&self, answers: &BooleanArray) -> Result<BooleanArray> {
        let is_open = if self.operator == Operator::And { answers.clone() } else { not(answers)? };
        let Some(nulls) = is_open.nulls() else { return Ok(is_open) };
        if self.operator == Operator::And && self.usage == Usage::Condition {
            return Ok((is_open.values() & nulls.inner()).into());
        }
        Ok((is_open.values() | &!nulls.inner()).into())
    }

    /// Evaluates each operand on the undecided rows. One that fails waits for the others to decide more of them.
    fn lazily(&self, batch: &RecordBatch) -> Result<BooleanArray> {
        let rows = batch.num_rows();
        let is_and = self.operator == Operator::And;
        let mut answers = BooleanArray::from(vec![is_and; rows]);
        let mut pending: Vec<&PhysicalExprRef> = self.operands.iter().collect();
        loop {
            let mut failed = Vec::new();
            let mut first_failure = None;
            for operand in &pending {
                let undecided = self.undecided(&answers)?;
                if !undecided.has_true() {
                    return Ok(answers);
                }
                match operand.evaluate_selection(batch, &undecided) {
                    Ok(values) => {
                        let values = values.into_array(rows)?;
                        let values = as_boolean_array(&values)?;
                        answers = if is_and { and_kleene(&answers, values)? } else { or_kleene(&answers, values)? };
                    }
                    Err(error) => {
                        failed.push(*operand);
                        first_failure.get_or_insert((error, undecided.true_count()));
                    }
                }
            }
            let Some((error, tried_rows)) = first_failure else { return Ok(answers) };
            if self.undecided(&answers)?.true_count() < tried_rows {
                pending = failed;
            } else if failed.len() == 1 || rows == 1 {
                return Err(error);
            } else {
                // Each of these operands may decide the rows on which another fails.
                let first = self.lazily(&batch.slice(0, rows / 2))?;
                let second = self.lazily(&batch.slice(rows / 2, rows - rows / 2))?;
                return Ok(concat(&[&first, &second])?.as_boolean().clone());
            }
        }
    }
}

fn as_eager(expr: &PhysicalExprRef) -> Result<PhysicalExprRef> {
    let unwrap = |part: PhysicalExprRef| match part.downcast_ref::<ShortCircuit>() {
        Some(logic) => Ok(Transformed::new(Arc::clone(&logic.eager), true, TreeNodeRecursion::Jump)),
        None => Ok(Transformed::no(part)),
    };
    Arc::clone(expr).transform_down(unwrap).data()
}

impl PartialEq for ShortCircuit {
    fn eq(&self, other: &Self) -> bool {
        (self.operator, self.usage) == (other.operator, other.usage) && self.operands == other.operands
    }
}

impl Eq for ShortCircuit {}

impl Hash for ShortCircuit {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.operands.hash(state);
    }
}

impl fmt::Display for ShortCircuit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "({})", self.eager)
    }
}

impl PhysicalExpr for ShortCircuit {
    fn data_type(&self, _: &Schema) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, schema: &Schema) -> Result<bool> {
        self.eager.nullable(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> Result<ColumnarValue> {
        self.eager.evaluate(batch).or_else(|_| Ok(ColumnarValue::Array(Arc::new(self.lazily(batch)?))))
    }

    fn children(&self) -> Vec<&PhysicalExprRef> {
        self.operands.iter().collect()
    }

    fn with_new_children(self: Arc<Self>, operands: Vec<PhysicalExprRef>) -> Result<PhysicalExprRef> {
        let parts: Vec<PhysicalExprRef> = operands.iter().map(as_eager).collect::<Result<_>>()?;
        let joined = parts.into_iter().reduce(|left, right| Arc::new(BinaryExpr::new(left, self.operator, right)));
        let eager = joined.unwrap_or_else(|| Arc::clone(&self.eager));
        Ok(Arc::new(Self { operator: self.operator, usage: self.usage, operands, eager }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.eager.fmt_sql(f)
    }
}

/// Applies [`with_cancellable_matches`] and [`short_circuited`] to filters, projections, joins and aggregates. It must
/// be the first rule, since the others rely on what they have learned from an operator's expressions.
#[derive(Debug)]
pub(crate) struct ShortCircuitLogic;

impl PhysicalOptimizerRule for ShortCircuitLogic {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, options: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let options = LazyCell::new(|| Arc::new(options.clone()));
        let in_expr = |expr, usage| short_circuited(with_cancellable_matches(expr, &options)?, usage);
        let rewrite = |operator: Arc<dyn ExecutionPlan>| {
            let mut needs_rewrite = false;
            operator.apply_expressions(&mut |expr| {
                needs_rewrite |=
                    expr.exists(|part| Ok(logic_operator(part).is_some() || slow_match(part).is_some()))?;
                Ok(TreeNodeRecursion::Continue)
            })?;
            if needs_rewrite {
                in_operator(operator, &in_expr).map(Transformed::yes)
            } else {
                Ok(Transformed::no(operator))
            }
        };
        plan.transform_up(rewrite).data()
    }

    fn name(&self) -> &str {
        "short_circuit_logic"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

type ExprRewrite<'a> = &'a dyn Fn(PhysicalExprRef, Usage) -> Result<PhysicalExprRef>;

fn in_operator(plan: Arc<dyn ExecutionPlan>, rewrite: ExprRewrite<'_>) -> Result<Arc<dyn ExecutionPlan>> {
    if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        let predicate = rewrite(Arc::clone(filter.predicate()), Usage::Condition)?;
        return Ok(Arc::new(FilterExecBuilder::from(filter).with_predicate(predicate).build()?));
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let exprs = projection.projection_expr().clone().try_map_exprs(|expr| rewrite(expr, Usage::Value))?;
        let input = Arc::clone(projection.input());
        return Ok(Arc::new(ProjectionExec::try_new_with_schema_metadata(
            exprs.iter().cloned(),
            input,
            &plan.schema(),
        )?));
    }
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        return join
            .builder()
            .with_filter(join.filter().map(|filter| in_join(filter, rewrite)).transpose()?)
            .build_exec();
    }
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() {
        let filter = join.filter().map(|filter| in_join(filter, rewrite)).transpose()?;
        return Ok(Arc::new(NestedLoopJoinExecBuilder::from(join).with_filter(filter).build()?));
    }
    match plan.downcast_ref::<AggregateExec>() {
        Some(aggregate) => in_aggregate(aggregate, rewrite),
        None => Ok(plan),
    }
}

fn in_join(filter: &JoinFilter, rewrite: ExprRewrite<'_>) -> Result<JoinFilter> {
    let condition = rewrite(Arc::clone(filter.expression()), Usage::Condition)?;
    Ok(JoinFilter::new(condition, filter.column_indices().to_vec(), Arc::clone(filter.schema())))
}

fn in_aggregate(aggregate: &AggregateExec, rewrite: ExprRewrite<'_>) -> Result<Arc<dyn ExecutionPlan>> {
    let old = aggregate.group_expr();
    let mut keys = Vec::new();
    for (key, name) in old.expr() {
        keys.push((rewrite(Arc::clone(key), Usage::Value)?, name.clone()));
    }
    let groups = PhysicalGroupBy::new(keys, old.null_expr().to_vec(), old.groups().to_vec(), old.has_grouping_set());
    let mut calls = Vec::new();
    for call in aggregate.aggr_expr() {
        let exprs = call.all_expressions();
        let arguments = exprs.args.into_iter().map(|argument| rewrite(argument, Usage::Value));
        let changed = call.with_new_expressions(arguments.collect::<Result<_>>()?, exprs.order_by_exprs);
        calls.push(changed.map_or_else(|| Arc::clone(call), Arc::new));
    }
    let mut filters = Vec::new();
    for filter in aggregate.filter_expr() {
        filters.push(filter.clone().map(|filter| rewrite(filter, Usage::Condition)).transpose()?);
    }
    let input = Arc::clone(aggregate.input());
    Ok(Arc::new(AggregateExec::try_new(*aggregate.mode(), groups, calls, filters, input, aggregate.input_schema())?))
}
