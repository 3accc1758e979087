//! Finds the lookup joins that can read a table's own index, and so need no copy of its rows.
//!
//! Such a join evaluates the expressions over the table only on the rows that it finds. That gives the same result only
//! if none of them can fail, since a row that nothing matches would otherwise stop the query or be rejected.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use tidemill_sql::walk::rewriter;

use crate::columns::slot_of;
use crate::{Node, NodeId, Op, TableLookup};

/// A plan of projections and filters, as expressions over the columns of its slot.
struct InlinedPlan {
    outputs: Vec<Expr>,
    conditions: Vec<Expr>,
}

/// `input` is the second input of a lookup join, and starts with its `keys` key columns.
pub(crate) fn table_lookup(nodes: &[Node], input: NodeId, keys: usize) -> Option<TableLookup> {
    let (Op::Fragment(fragment), [scan]) = (&nodes[input].op, &nodes[input].inputs[..]) else { return None };
    let Op::ChangelogScan(spec) = &nodes[*scan].op else { return None };
    let primary_key = spec.input.key.as_ref()?;
    if !spec.input.is_table() || primary_key.len() != keys {
        return None;
    }
    let table_schema = &nodes[*scan].schema;
    let InlinedPlan { mut outputs, conditions } = inline(&fragment.plan)?;
    let values = outputs.split_off(keys);
    let mut key_places = Vec::new();
    for column in primary_key {
        let column = Expr::Column(Column::from_name(table_schema.field(*column).name()));
        key_places.push(outputs.iter().position(|key| *key == column)?);
    }

    let mut columns = BTreeSet::new();
    for column in values.iter().chain(&conditions).flat_map(Expr::column_refs) {
        columns.insert(table_schema.index_of(&column.name).ok()?);
    }
    let columns: Vec<usize> = columns.into_iter().collect();
    let schema = DFSchema::try_from(table_schema.project(&columns).ok()?).ok()?;
    if !values.iter().chain(&conditions).all(|expr| cannot_fail(expr, &schema)) {
        return None;
    }
    Some(TableLookup {
        table: spec.input.clone(),
        scan: *scan,
        keys: key_places,
        columns,
        schema: Arc::new(schema),
        filter: conjunction(conditions),
        values,
    })
}

fn inline(plan: &LogicalPlan) -> Option<InlinedPlan> {
    if let Some(slot) = slot_of(plan) {
        let outputs = slot.schema.fields().iter().map(|field| Expr::Column(Column::from_name(field.name())));
        return Some(InlinedPlan { outputs: outputs.collect(), conditions: Vec::new() });
    }
    match plan {
        LogicalPlan::SubqueryAlias(alias) => inline(&alias.input),
        LogicalPlan::Filter(filter) => {
            let mut below = inline(&filter.input)?;
            below.conditions.push(substitute(&filter.predicate, filter.input.schema(), &below.outputs)?);
            Some(below)
        }
        LogicalPlan::Projection(projection) => {
            let below = inline(&projection.input)?;
            let mut outputs = Vec::new();
            for expr in &projection.expr {
                // Only columns and constants are inlined, so that nested views cannot multiply an expression's size.
                let expr = expr.clone().unalias_nested().data;
                if !matches!(expr, Expr::Column(_) | Expr::Literal(..)) {
                    return None;
                }
                outputs.push(substitute(&expr, projection.input.schema(), &below.outputs)?);
            }
            Some(InlinedPlan { outputs, conditions: below.conditions })
        }
        _ => None,
    }
}

/// `expr` with each column of `schema` replaced by its entry of `outputs`.
fn substitute(expr: &Expr, schema: &DFSchema, outputs: &[Expr]) -> Option<Expr> {
    let replaced = expr.clone().transform_up(rewriter(|expr| match &expr {
        Expr::Column(column) => Ok(Transformed::yes(outputs[schema.index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(expr)),
    }));
    Some(replaced.ok()?.data)
}

/// Whether `expr` only compares and combines columns and constants.
fn cannot_fail(expr: &Expr, schema: &DFSchema) -> bool {
    let is_safe = |expr: &Expr| cannot_fail(expr, schema);
    // Values of other types are cast to be compared, which can fail.
    let are_comparable = |left: &Expr, right: &Expr| match (left.get_type(schema), right.get_type(schema)) {
        (Ok(left_type), Ok(right_type)) => is_safe(left) && is_safe(right) && are_alike(&left_type, &right_type),
        _ => false,
    };
    match expr {
        Expr::Column(_) | Expr::Literal(..) => true,
        Expr::Not(inner)
        | Expr::IsNull(inner)
        | Expr::IsNotNull(inner)
        | Expr::IsTrue(inner)
        | Expr::IsNotTrue(inner)
        | Expr::IsFalse(inner)
        | Expr::IsNotFalse(inner) => is_safe(inner),
        Expr::Cast(cast) => match (cast.expr.as_ref(), cast.expr.get_type(schema)) {
            (Expr::Literal(value, _), _) => value.cast_to(cast.field.data_type()).is_ok(),
            (inner, Ok(from)) => is_safe(inner) && always_casts(&from, cast.field.data_type()),
            _ => false,
        },
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And | Operator::Or => is_safe(left) && is_safe(right),
            Operator::Eq
            | Operator::NotEq
            | Operator::Lt
            | Operator::LtEq
            | Operator::Gt
            | Operator::GtEq
            | Operator::IsDistinctFrom
            | Operator::IsNotDistinctFrom => are_comparable(left, right),
            _ => false,
        },
        Expr::Between(between) => {
            are_comparable(&between.expr, &between.low) && are_comparable(&between.expr, &between.high)
        }
        Expr::InList(list) => list.list.iter().all(|item| are_comparable(&list.expr, item)),
        _ => false,
    }
}

fn are_alike(left: &DataType, right: &DataType) -> bool {
    always_casts(left, right) || always_casts(right, left)
}

fn always_casts(from: &DataType, to: &DataType) -> bool {
    let widens = from.is_signed_integer() && matches!(to, DataType::Int64 | DataType::Float64);
    from == to || widens || (from.is_string() && to.is_string())
}
