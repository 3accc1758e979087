//! Any of DataFusion's aggregates in steps that can run in different batches. A partial aggregate
//! is one column: a struct of the function's own intermediate state.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, Schema};
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Aggregate, AggregateUDF, Expr, ExprSchemable, LogicalPlan, Signature, Volatility};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr::{PhysicalExpr, PhysicalSortExpr};
use tidemill_common::Result;
use tidemill_functions::exact::corrected;
use tidemill_sql::exact;

use crate::columns::{column, project};

mod accumulate;

/// The state of these is all their input, so rows serve as well.
const HOLISTIC: [&str; 7] =
    ["median", "percentile_cont", "array_agg", "string_agg", "nth_value", "collect_list", "collect_set"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Phase {
    /// From rows to a partial aggregate.
    Start,
    /// From partial aggregates to one.
    Reduce,
    /// From partial aggregates to the value.
    Finish,
}

/// One step of a call, as an aggregate function.
#[derive(Clone, Debug)]
pub(crate) struct Phased {
    pub phase: Phase,
    pub call: Arc<AggregateFunctionExpr>,
    name: String,
    /// The state as it is stored. A sum is wider than this while it is added up.
    state: Fields,
    signature: Signature,
}

/// Which step `call` is, if it is one.
pub(crate) fn phase_of(call: &Expr) -> Option<Phase> {
    let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return None };
    call.func.inner().downcast_ref::<Phased>().map(|phased| phased.phase)
}

impl PartialEq for Phased {
    fn eq(&self, other: &Self) -> bool {
        (self.phase, self.call.name()) == (other.phase, other.call.name())
    }
}

impl Eq for Phased {}

impl Hash for Phased {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.phase, self.call.name()).hash(state);
    }
}

/// An aggregate that is its own partial form, and its operand.
pub(crate) type Plain = (fn(Expr) -> Expr, Expr);

struct PartialCall {
    function: Phased,
    arguments: Vec<Expr>,
    filter: Option<Expr>,
}

/// An aggregate whose partial form has its keys, and then a column for each call.
pub(crate) struct Partials {
    keys: Vec<Expr>,
    calls: Vec<PartialCall>,
}

impl PartialCall {
    fn new(expr: &Expr, schema: &DFSchema, counts_distinct: bool) -> Option<Self> {
        let expr = expr.clone().unalias_nested().data;
        let Expr::AggregateFunction(AggregateFunction { func, params }) = &expr else { return None };
        let is_sorted =
            !params.order_by.is_empty() && func.order_sensitivity() == AggregateOrderSensitivity::HardRequirement;
        let is_distinct = params.distinct && !(counts_distinct && func.name() == "count");
        if HOLISTIC.contains(&func.name()) || is_distinct || (is_sorted && !func.name().starts_with("approx_")) {
            return None;
        }
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        let mut arguments: Vec<Expr> =
            params.args.iter().chain(params.order_by.iter().map(|sort| &sort.expr)).cloned().collect();
        // What FILTER leaves out must not fail in an argument.
        if let Some(filter) = params.filter.as_deref() {
            for argument in &mut arguments {
                if argument.try_as_col().is_none() && !argument.column_refs().is_empty() {
                    *argument = datafusion::logical_expr::when(filter.clone(), argument.clone()).end().ok()?;
                }
            }
        }
        let mut fields = Vec::new();
        let mut inputs = Vec::<Arc<dyn PhysicalExpr>>::new();
        for (index, argument) in arguments.iter().enumerate() {
            fields.push(Field::new(format!("#{index}"), argument.get_type(schema).ok()?, true));
            // Some functions read a constant argument when they are made.
            let constant = || simplifier.simplify(exact(argument.clone(), schema)?);
            inputs.push(match argument.column_refs().is_empty().then(constant) {
                Some(Ok(Expr::Literal(value, _))) => Arc::new(Literal::new(value)),
                _ => Arc::new(Column::new(&format!("#{index}"), index)),
            });
        }
        let order = inputs.split_off(params.args.len()).into_iter().zip(&params.order_by);
        let order = order.map(|(input, sort)| {
            PhysicalSortExpr::new(input, arrow::compute::SortOptions::new(!sort.asc, sort.nulls_first))
        });
        let order: Vec<PhysicalSortExpr> = order.collect();
        let exact_function = fields.first().and_then(|argument| corrected(func, argument.data_type()));
        let schema = Arc::new(Schema::new(fields));
        let build = |function: &Arc<AggregateUDF>| {
            AggregateExprBuilder::new(Arc::clone(function), inputs.clone())
                .order_by(order.clone())
                .schema(Arc::clone(&schema))
                .alias(expr.to_string())
                .with_distinct(params.distinct)
                .with_ignore_nulls(params.null_treatment == Some(NullTreatment::IgnoreNulls))
                .build()
                .ok()
        };
        let call = build(exact_function.as_ref().unwrap_or(func))?;
        call.create_accumulator().ok()?;
        arguments.truncate(params.args.len() + call.order_bys().len());
        let state = build(func)?.state_fields().ok()?.into_iter().enumerate();
        let state =
            state.map(|(index, field)| Field::new(format!("#{index}"), field.data_type().clone(), true)).collect();
        let signature = Signature::variadic_any(Volatility::Immutable);
        let function = Phased { phase: Phase::Start, call: Arc::new(call), name: String::new(), state, signature };
        Some(Self { function, arguments, filter: params.filter.as_deref().cloned() })
    }

    fn step(&self, phase: Phase, arguments: Vec<Expr>, filter: Option<Expr>, number: usize) -> Expr {
        let name = format!("{phase:?} {}", self.function.call.name()).to_lowercase();
        let function = Arc::new(AggregateUDF::new_from_impl(Phased { phase, name, ..self.function.clone() }));
        let call = AggregateFunction::new_udf(function, arguments, false, filter.map(Box::new), Vec::new(), None);
        Expr::AggregateFunction(call).alias(format!("value {number}"))
    }
}

impl Phased {
    fn result_type(&self) -> DataType {
        match self.phase {
            Phase::Finish => self.call.field().data_type().clone(),
            Phase::Start | Phase::Reduce => DataType::Struct(self.state.clone()),
        }
    }
}

fn grouped(input: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
    Ok(LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys, calls)?))
}

impl Partials {
    pub fn new(keys: Vec<Expr>, calls: &[Expr], schema: &DFSchema, counts_distinct: bool) -> Option<Self> {
        let calls = calls.iter().map(|call| PartialCall::new(call, schema, counts_distinct)).collect::<Option<_>>()?;
        Some(Self { keys, calls })
    }

    /// The partial aggregates of `rows`, followed by an ordinary aggregate of each of `more`.
    pub fn start(&self, rows: LogicalPlan, more: &[Plain]) -> Result<LogicalPlan> {
        // Keys may repeat one another, which is allowed only once each has a name of its own.
        let operands = self.calls.iter().flat_map(|call| call.arguments.iter().chain(&call.filter));
        let rows =
            project(rows, self.keys.iter().chain(operands).chain(more.iter().map(|more| &more.1)).cloned().collect())?;
        let schema = Arc::clone(rows.schema());
        let mut next = (0..schema.fields().len()).map(|index| column(&schema, index));
        let keys = next.by_ref().take(self.keys.len()).collect();
        let mut calls = Vec::new();
        for call in &self.calls {
            let arguments = next.by_ref().take(call.arguments.len()).collect();
            let filter = if call.filter.is_some() { next.next() } else { None };
            calls.push(call.step(Phase::Start, arguments, filter, calls.len()));
        }
        calls.extend(more.iter().zip(next).map(|((function, _), operand)| function(operand)));
        grouped(rows, keys, calls)
    }

    /// One row for each key of what `start` gave.
    pub fn reduce(&self, partials: LogicalPlan, more: &[Plain]) -> Result<LogicalPlan> {
        let schema = Arc::clone(partials.schema());
        let first = self.keys.len();
        let last = self.keys.len() + self.calls.len();
        let calls = self
            .calls
            .iter()
            .zip(first..)
            .map(|(call, at)| call.step(Phase::Reduce, vec![column(&schema, at)], None, at));
        let more = more.iter().zip(last..).map(|((function, _), at)| function(column(&schema, at)));
        grouped(partials, (0..first).map(|key| column(&schema, key)).collect(), calls.chain(more).collect())
    }

    /// The values of the calls, for each of `keys`.
    pub fn finish(&self, partials: LogicalPlan, keys: Vec<Expr>) -> Result<LogicalPlan> {
        let states = (self.keys.len()..self.width()).map(|state| column(partials.schema(), state));
        let count = keys.len();
        let exprs = keys.into_iter().chain(states).collect();
        let partials = project(partials, exprs)?;
        let schema = Arc::clone(partials.schema());
        let finish = |(call, at): (&PartialCall, usize)| call.step(Phase::Finish, vec![column(&schema, at)], None, at);
        grouped(
            partials,
            (0..count).map(|key| column(&schema, key)).collect(),
            self.calls.iter().zip(count..).map(finish).collect(),
        )
    }

    pub fn width(&self) -> usize {
        self.keys.len() + self.calls.len()
    }
}
