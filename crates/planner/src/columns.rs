//! Columns across the cuts of a plan. Between nodes they go by position, and a node carries only
//! those that something above it reads.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, ScalarValue, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection, TableSource, lit};
use tidemill_common::Result;
use tidemill_sql::walk::rewriter;
use tidemill_sql::{has_subquery, passes};

/// Stands in a fragment's plan for the rows of the node's input number `index`.
#[derive(Debug)]
pub struct InputSlot {
    pub index: usize,
    pub schema: SchemaRef,
}

impl TableSource for InputSlot {
    fn schema(&self) -> SchemaRef {
        SchemaRef::clone(&self.schema)
    }
}

pub(crate) fn all(plan: &LogicalPlan) -> Vec<bool> {
    vec![true; plan.schema().fields().len()]
}

/// Where each needed column is, when they stand side by side from `first` on.
pub(crate) fn positions(needed: &[bool], first: usize) -> Vec<Option<usize>> {
    let mut next = first..;
    needed.iter().map(|is_needed| if *is_needed { next.next() } else { None }).collect()
}

pub(crate) fn column(schema: &DFSchema, index: usize) -> Expr {
    Expr::Column(Column::from(schema.qualified_field(index)))
}

pub(crate) fn columns(schema: &DFSchema, needed: &[bool]) -> Vec<Expr> {
    needed.iter().enumerate().filter(|(_, is_needed)| **is_needed).map(|(index, _)| column(schema, index)).collect()
}

/// Marks the columns of `schema` that `expr` reads.
pub(crate) fn mark_read(needed: &mut [bool], schema: &DFSchema, expr: &Expr) {
    if has_subquery(expr) {
        needed.fill(true);
    }
    for index in expr.column_refs().into_iter().filter_map(|column| schema.maybe_index_of_column(column)) {
        needed[index] = true;
    }
}

/// The columns of `input` that `operator` reads to give its `needed` ones.
pub(crate) fn needs(operator: &LogicalPlan, needed: &[bool], input: &LogicalPlan) -> Vec<bool> {
    use LogicalPlan::{Aggregate, Filter, Limit, Projection, Sort, SubqueryAlias, Union};
    let mut below = vec![false; input.schema().fields().len()];
    let mut exprs = operator.expressions();
    match operator {
        Filter(_) | SubqueryAlias(_) | Sort(_) | Limit(_) | Union(_) => below = needed.to_vec(),
        Projection(_) => exprs = exprs.into_iter().zip(needed).filter(|pair| *pair.1).map(|pair| pair.0).collect(),
        Aggregate(_) => {}
        _ => return all(input),
    }
    exprs.iter().for_each(|expr| mark_read(&mut below, input.schema(), expr));
    below
}

/// `operator` over another input that has the same columns.
pub(crate) fn with_input(operator: &LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
    Ok(operator.clone().map_children(rewriter(|_| Ok(Transformed::yes(input.clone()))))?.data)
}

/// Two columns of a join may share a name, so a node's columns are named by their position.
pub(crate) fn numbered(schema: &DFSchema) -> SchemaRef {
    let fields = schema.fields().iter().enumerate();
    let fields = fields.map(|(index, field)| field.as_ref().clone().with_name(format!("#{index}")));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

/// `exprs` under numbered names. A relation with no columns could not be compared or stored, so it gets one.
pub(crate) fn project(plan: LogicalPlan, mut exprs: Vec<Expr>) -> Result<LogicalPlan> {
    if exprs.is_empty() {
        exprs.push(lit(true));
    }
    let exprs = exprs.into_iter().enumerate().map(|(index, expr)| expr.unalias().alias(format!("#{index}")));
    Ok(LogicalPlan::Projection(Projection::try_new(exprs.collect(), Arc::new(plan))?))
}

pub(crate) fn pick(plan: LogicalPlan, needed: &[bool]) -> Result<LogicalPlan> {
    // A union's branch is given the union's names, which it loses when it is analysed again.
    let plan = plan.recompute_schema()?;
    let exprs = columns(plan.schema(), needed);
    project(plan, exprs)
}

/// `plan` under the names in `schema`. A column that `columns` gives no place is NULL.
pub(crate) fn renamed(plan: LogicalPlan, columns: &[Option<usize>], schema: &DFSchema) -> Result<LogicalPlan> {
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
pub(crate) fn scan(index: usize, schema: &SchemaRef) -> Result<LogicalPlan> {
    let source = Arc::new(InputSlot { index, schema: Arc::clone(schema) });
    Ok(LogicalPlanBuilder::scan(TableReference::bare(format!("input {index}")), source, None)?.build()?)
}

pub(crate) fn slot_of(plan: &LogicalPlan) -> Option<&InputSlot> {
    let LogicalPlan::TableScan(scan) = plan else { return None };
    (scan.source.as_ref() as &dyn std::any::Any).downcast_ref()
}

/// The columns of its slot that `plan` gives, if it does nothing but choose and rename them.
pub(crate) fn picks(plan: &LogicalPlan) -> Option<Vec<usize>> {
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
