//! Columns across the cuts of a plan. Between nodes they go by position, and a node carries only
//! those that something above it reads.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, ScalarValue, TableReference};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, LogicalPlanBuilder, Projection, lit};

use super::inspect::has_subquery;
use super::{NodeId, Slot};
use crate::Result;
use crate::walk::rewriter;

/// A node that stands for a relation.
pub(super) struct Built {
    pub node: NodeId,
    /// For each column of the relation, the node's column, if it has one.
    pub columns: Vec<Option<usize>>,
}

impl Built {
    pub fn whole(node: NodeId, width: usize) -> Self {
        Self { node, columns: (0..width).map(Some).collect() }
    }
}

pub(super) fn all(plan: &LogicalPlan) -> Vec<bool> {
    vec![true; plan.schema().fields().len()]
}

/// Where each needed column is, when they stand side by side from `first` on.
pub(super) fn positions(needed: &[bool], first: usize) -> Vec<Option<usize>> {
    let mut next = first..;
    needed.iter().map(|is_needed| if *is_needed { next.next() } else { None }).collect()
}

pub(super) fn column(schema: &DFSchema, index: usize) -> Expr {
    Expr::Column(Column::from(schema.qualified_field(index)))
}

pub(super) fn columns(schema: &DFSchema, needed: &[bool]) -> Vec<Expr> {
    needed.iter().enumerate().filter(|(_, is_needed)| **is_needed).map(|(index, _)| column(schema, index)).collect()
}

/// Marks the columns of `schema` that `expr` reads.
pub(super) fn mark(needed: &mut [bool], schema: &DFSchema, expr: &Expr) {
    if has_subquery(expr) {
        needed.fill(true);
    }
    for index in expr.column_refs().into_iter().filter_map(|column| schema.maybe_index_of_column(column)) {
        needed[index] = true;
    }
}

/// The columns of `input` that `operator` reads to give its `needed` ones.
pub(super) fn needs(operator: &LogicalPlan, needed: &[bool], input: &LogicalPlan) -> Vec<bool> {
    use LogicalPlan::{Aggregate, Filter, Limit, Projection, Sort, SubqueryAlias, Union};
    let (mut below, mut exprs) = (vec![false; input.schema().fields().len()], operator.expressions());
    match operator {
        Filter(_) | SubqueryAlias(_) | Sort(_) | Limit(_) | Union(_) => below = needed.to_vec(),
        Projection(_) => exprs = exprs.into_iter().zip(needed).filter(|pair| *pair.1).map(|pair| pair.0).collect(),
        Aggregate(_) => {}
        _ => return all(input),
    }
    exprs.iter().for_each(|expr| mark(&mut below, input.schema(), expr));
    below
}

/// The input and its column that an operator's column is a copy of.
pub(crate) fn passes(operator: &LogicalPlan, index: usize) -> Option<(&LogicalPlan, usize)> {
    use LogicalPlan::{Aggregate, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Unnest, Window};
    let input = *operator.inputs().first()?;
    let width = input.schema().fields().len();
    let named = |expr: &Expr| match expr.clone().unalias_nested().data {
        Expr::Column(column) => input.schema().maybe_index_of_column(&column),
        _ => None,
    };
    let below = match operator {
        Filter(_) | SubqueryAlias(_) | Sort(_) | Limit(_) | LogicalPlan::Distinct(Distinct::All(_)) => Some(index),
        LogicalPlan::Distinct(Distinct::On(on)) => named(on.select_expr.get(index)?),
        Projection(projection) => named(projection.expr.get(index)?),
        Aggregate(aggregate) => named(super::rules::keys_of(aggregate)?.get(index)?),
        Window(_) => (index < width).then_some(index),
        Unnest(unnest) => {
            let below = *unnest.dependency_indices.get(index)?;
            (input.schema().field(below).data_type() == operator.schema().field(index).data_type()).then_some(below)
        }
        Join(join) => {
            return match join.join_type {
                JoinType::RightSemi | JoinType::RightAnti => Some((&join.right, index)),
                JoinType::RightMark => None,
                _ if index < width => Some((input, index)),
                JoinType::LeftMark => None,
                _ => Some((&join.right, index - width)),
            };
        }
        _ => None,
    };
    Some((input, below?))
}

/// `operator` over another input that has the same columns.
pub(super) fn with_input(operator: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    Ok(operator.clone().map_children(rewriter(|_| Ok(Transformed::yes(input.clone()))))?.data)
}

/// Two columns of a join may share a name, so a node's columns are named by their position.
pub(super) fn numbered(schema: &DFSchema) -> SchemaRef {
    let fields = schema.fields().iter().enumerate();
    let fields = fields.map(|(index, field)| field.as_ref().clone().with_name(format!("#{index}")));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// `exprs` under numbered names. A relation with no columns could not be compared or stored, so it gets one.
pub(super) fn project(plan: LogicalPlan, mut exprs: Vec<Expr>) -> Result<LogicalPlan> {
    exprs.extend(exprs.is_empty().then(|| lit(true)));
    let exprs = exprs.into_iter().enumerate().map(|(index, expr)| expr.unalias().alias(format!("#{index}")));
    Ok(LogicalPlan::Projection(Projection::try_new(exprs.collect(), Arc::new(plan))?))
}

pub(super) fn pick(plan: LogicalPlan, needed: &[bool]) -> Result<LogicalPlan> {
    // A union's branch is given the union's names, which it loses when it is analysed again.
    let plan = plan.recompute_schema()?;
    let exprs = columns(plan.schema(), needed);
    project(plan, exprs)
}

/// `plan` under the names in `schema`. A column that `columns` gives no place is NULL.
pub(super) fn renamed(plan: LogicalPlan, columns: &[Option<usize>], schema: &DFSchema) -> Result<LogicalPlan> {
    let plan = plan.recompute_schema()?;
    let mut exprs = Vec::new();
    for (place, (owner, field)) in columns.iter().zip(schema.iter()) {
        let value = match place {
            Some(index) => column(plan.schema(), *index),
            None => lit(ScalarValue::try_from(field.data_type())?),
        };
        exprs.push(value.alias_qualified(owner.cloned(), field.name()));
    }
    Ok(LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(plan))?))
}

/// Reads a fragment's input number `index`.
pub(super) fn scan(index: usize, schema: &SchemaRef) -> Result<LogicalPlan> {
    let source = Arc::new(Slot { index, schema: Arc::clone(schema) });
    Ok(LogicalPlanBuilder::scan(TableReference::bare(format!("input {index}")), source, None)?.build()?)
}

pub(super) fn slot_of(plan: &LogicalPlan) -> Option<&Slot> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
}

/// The columns of its slot that `plan` gives, if it does nothing but choose and rename them.
pub(super) fn picks(plan: &LogicalPlan) -> Option<Vec<usize>> {
    let trace = |mut index: usize| {
        let mut plan = plan;
        while matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_)) {
            (plan, index) = passes(plan, index)?;
        }
        let LogicalPlan::TableScan(scan) = plan else { return None };
        slot_of(plan).filter(|slot| slot.index == 0)?;
        scan.projection.as_ref().map_or(Some(index), |columns| columns.get(index).copied())
    };
    (0..plan.schema().fields().len()).map(trace).collect::<Option<Vec<_>>>().filter(|picks| !picks.is_empty())
}
