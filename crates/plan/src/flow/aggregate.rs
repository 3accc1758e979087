//! The rule that turns an aggregate over windows into partial aggregates.
//!
//! Row-wise operators between the aggregate and its windows move below the windows, so they see
//! each row once. Each window is a *lane*; a union has several.

use std::sync::Arc;

use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::DFSchema;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Projection, lit, when};
use xxhash_rust::xxh3::xxh3_64;

use super::compile::{Compiler, numbered, renamed, with_input};
use super::inspect::{fingerprint, is_row_wise, is_timeless};
use super::{NodeId, Op, Period};
use crate::Result;
use crate::sql::{Extent, Temporal, TemporalKind};

/// Each input has the key columns first, then the columns that the folds read.
#[derive(Debug)]
pub struct Aggregation {
    pub keys: usize,
    /// The first fold counts rows, which tells when a key is gone.
    pub folds: Vec<Fold>,
    pub outputs: Vec<Output>,
    /// One for each input.
    pub extents: Vec<Extent>,
    pub description: String,
}

/// One column of state for each key.
#[derive(Clone, Debug, PartialEq)]
pub struct Fold {
    pub kind: FoldKind,
    /// The input column; none for a count of rows.
    pub column: Option<usize>,
    pub data_type: DataType,
    /// What is folded, in words that stay the same when other folds come or go.
    pub argument: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FoldKind {
    Count,
    Sum,
    Min,
    Max,
}

/// How an aggregate's value follows from folds, which are named by position.
#[derive(Clone, Copy, Debug)]
pub enum Output {
    Fold(usize),
    Sum { sum: usize, count: usize },
    Average { sum: usize, count: usize },
}

struct Lane {
    plan: LogicalPlan,
    extent: Extent,
    period: Period,
}

impl Compiler {
    /// A node that maintains `plan`, if it is an aggregate that this rule covers.
    pub(super) fn aggregate(&mut self, plan: &LogicalPlan, period: Period) -> Result<Option<NodeId>> {
        let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(None) };
        let Some((folds, outputs)) = decompose(aggregate).filter(|_| is_timeless(plan)) else {
            return Ok(None);
        };
        let lanes = self.lanes(&aggregate.input, period)?;
        if lanes.iter().all(|lane| lane.extent == Extent::Batch) {
            return Ok(None);
        }
        let extents = lanes.iter().map(|lane| lane.extent).collect();
        let mut identity =
            format!("{:?} {period:?}", aggregate.group_expr.iter().map(Expr::to_string).collect::<Vec<_>>());
        let mut inputs = Vec::new();
        for lane in lanes {
            let columns = folds.columns.iter().enumerate();
            let columns = columns.map(|(index, expr)| expr.clone().unalias().alias(format!("#{index}")));
            identity += &format!("{} {}", lane.extent, fingerprint(&lane.plan));
            let projection = Projection::try_new(columns.collect(), Arc::new(lane.plan))?;
            inputs.push(self.fragment(LogicalPlan::Projection(projection), lane.period)?);
        }
        let keys = aggregate.schema.fields().len() - outputs.len();
        let description = plan.display().to_string();
        let op = Op::Aggregate(Aggregation { keys, folds: folds.folds, outputs, extents, description });
        let node = self.add(op, inputs, numbered(plan.schema()), period);
        self.nodes[node].identity = xxh3_64(identity.as_bytes());
        Ok(Some(node))
    }

    fn lanes(&self, plan: &LogicalPlan, period: Period) -> Result<Vec<Lane>> {
        if let Some(temporal) = Temporal::of(plan)
            && let TemporalKind::Window(extent) = temporal.kind
        {
            let (_, period) = self.periods(temporal, period)?;
            return Ok(vec![Lane { plan: temporal.input.clone(), extent, period }]);
        }
        let mut lanes = Vec::new();
        if is_row_wise(plan) {
            for lane in self.lanes(plan.inputs()[0], period)? {
                lanes.push(Lane { plan: with_input(plan, lane.plan)?, ..lane });
            }
        } else if let LogicalPlan::Union(union) = plan {
            for input in &union.inputs {
                for lane in self.lanes(input, period)? {
                    lanes.push(Lane { plan: renamed(lane.plan, &union.schema)?, ..lane });
                }
            }
        } else {
            lanes.push(Lane { plan: plan.clone(), extent: Extent::Batch, period });
        }
        Ok(lanes)
    }
}

/// Collects the folds of an aggregate and the columns they read, sharing equal ones.
struct Folds<'a> {
    schema: &'a DFSchema,
    columns: Vec<Expr>,
    folds: Vec<Fold>,
}

impl Folds<'_> {
    fn add(&mut self, kind: FoldKind, argument: Option<&Expr>, data_type: &DataType) -> usize {
        let column = argument.map(|expr| position_or_push(&mut self.columns, expr.clone()));
        let argument = argument.map(Expr::to_string).unwrap_or_default();
        position_or_push(&mut self.folds, Fold { kind, column, data_type: data_type.clone(), argument })
    }

    fn count(&mut self, argument: Option<&Expr>) -> usize {
        self.add(FoldKind::Count, argument, &DataType::Int64)
    }

    fn call(&mut self, expr: &Expr, result: &DataType) -> Option<Output> {
        use DataType::{Decimal128, Float64, Int64, UInt64};
        let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else { return None };
        let [argument] = call.params.args.as_slice() else { return None };
        let name = call.func.name();
        if call.params.distinct && !matches!(name, "min" | "max") {
            return None;
        }
        let data_type = argument.get_type(self.schema).ok()?;
        // These aggregates ignore NULL, so a FILTER is the same as a NULL argument.
        let argument = match &call.params.filter {
            Some(filter) => when(filter.as_ref().clone(), argument.clone()).end().ok()?,
            None => argument.clone(),
        };
        let is_constant = matches!(&argument, Expr::Literal(value, _) if !value.is_null());
        let counted = (!is_constant).then_some(&argument);
        let argument = Some(&argument);
        match (name, &data_type, result) {
            ("count", ..) => Some(Output::Fold(self.count(counted))),
            ("sum", Int64 | UInt64 | Float64 | Decimal128(..), _) => {
                let sum = self.add(FoldKind::Sum, argument, &data_type);
                Some(Output::Sum { sum, count: self.count(counted) })
            }
            ("avg", Float64, Float64) | ("avg", Decimal128(..), Decimal128(..)) => {
                let sum = self.add(FoldKind::Sum, argument, &data_type);
                Some(Output::Average { sum, count: self.count(counted) })
            }
            ("min" | "bool_and", ..) if is_ordered(&data_type) => {
                Some(Output::Fold(self.add(FoldKind::Min, argument, &data_type)))
            }
            ("max" | "bool_or", ..) if is_ordered(&data_type) => {
                Some(Output::Fold(self.add(FoldKind::Max, argument, &data_type)))
            }
            _ => None,
        }
    }
}

fn position_or_push<T: PartialEq>(items: &mut Vec<T>, item: T) -> usize {
    items.iter().position(|known| *known == item).unwrap_or_else(|| {
        items.push(item);
        items.len() - 1
    })
}

fn is_ordered(data_type: &DataType) -> bool {
    use DataType::{Boolean, Interval};
    (data_type.is_primitive() && !matches!(data_type, Interval(_))) || data_type.is_string() || *data_type == Boolean
}

fn decompose(aggregate: &Aggregate) -> Option<(Folds<'_>, Vec<Output>)> {
    // A key that is repeated has one column.
    let mut keys = Vec::new();
    aggregate.group_expr.iter().for_each(|key| _ = position_or_push(&mut keys, key.clone()));
    let fits_schema = keys.len() + aggregate.aggr_expr.len() == aggregate.schema.fields().len();
    if !fits_schema || keys.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
        return None;
    }
    let (key_fields, results) = aggregate.schema.fields().split_at_checked(keys.len())?;
    let sorted: Vec<_> = key_fields.iter().map(|key| SortField::new(key.data_type().clone())).collect();
    if !RowConverter::supports_fields(&sorted) {
        return None;
    }
    let mut folds = Folds { schema: aggregate.input.schema(), columns: keys, folds: Vec::new() };
    folds.count(None);
    let calls = aggregate.aggr_expr.iter().zip(results);
    let outputs = calls.map(|(call, result)| folds.call(call, result.data_type())).collect::<Option<_>>()?;
    if folds.columns.is_empty() {
        folds.columns.push(lit(true));
    }
    Some((folds, outputs))
}
