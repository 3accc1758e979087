//! The corrections that DataFusion must be told of while it plans, as it would refuse the statement without them.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, FieldRef, TimeUnit};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannedRelation, PlannerResult, RawBinaryExpr, RelationPlanner, RelationPlannerContext,
    RelationPlanning, TypePlanner,
};
use datafusion::logical_expr::{Expr, ExprSchemable};
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, TableFactor, TimezoneInfo};
use parking_lot::Mutex;
use tidemill_functions::time::{INTERVAL, UTC, divide_interval, multiply_interval};

use super::columns::type_of;
use super::syntax::nodes::{RESOLVE_KEYS, call, cast, field_of, number};
use super::using::{with_keys_resolved, with_merged_keys};

#[derive(Debug, Default)]
pub(crate) struct PlannerHooks {
    /// The key columns of each `USING` join so far. DataFusion does not look for them in `WHERE` and `ON`.
    keys: Mutex<Vec<HashSet<Column>>>,
}

impl TypePlanner for PlannerHooks {
    /// A `TIMESTAMPTZ` is an instant.
    fn plan_type_field(&self, sql_type: &ast::DataType) -> Result<Option<FieldRef>> {
        let ast::DataType::Timestamp(digits, TimezoneInfo::Tz | TimezoneInfo::WithTimeZone) = sql_type else {
            return Ok(None);
        };
        let unit = match digits {
            Some(0) => TimeUnit::Second,
            Some(3) => TimeUnit::Millisecond,
            Some(6) => TimeUnit::Microsecond,
            Some(9) | None => TimeUnit::Nanosecond,
            Some(_) => return Ok(None),
        };
        Ok(Some(Arc::new(Field::new("", DataType::Timestamp(unit, Some(UTC.into())), true))))
    }
}

impl ExprPlanner for PlannerHooks {
    fn plan_binary_op(&self, mut raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        use BinaryOperator::{Custom, Divide, Eq, Gt, GtEq, Lt, LtEq, Multiply, NotEq};
        let is_length = |expr: &Expr| matches!(type_of(expr, schema), DataType::Interval(_) | DataType::Duration(_));
        let is_text = |expr: &Expr| expr.as_literal().is_some_and(|value| value.data_type().is_string());
        let planned = match &raw.op {
            Custom(name) if name == RESOLVE_KEYS => with_keys_resolved(raw.left, schema, &self.keys.lock())?,
            Multiply if is_length(&raw.right) => multiply_interval(raw.right, raw.left),
            Multiply if is_length(&raw.left) => multiply_interval(raw.left, raw.right),
            Divide if is_length(&raw.left) => divide_interval(raw.left, raw.right),
            Eq | NotEq | Lt | LtEq | Gt | GtEq if is_text(&raw.right) && is_length(&raw.left) => {
                raw.right = raw.right.cast_to(&INTERVAL, schema)?;
                return Ok(PlannerResult::Original(raw));
            }
            _ => return Ok(PlannerResult::Original(raw)),
        };
        Ok(PlannerResult::Planned(planned))
    }
}

impl RelationPlanner for PlannerHooks {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        match &mut relation {
            // The syntax pass puts two pairs of brackets around a `USING` join, so that it is seen here.
            TableFactor::NestedJoin { table_with_joins: outer, alias }
                if outer.joins.is_empty() && matches!(outer.relation, TableFactor::NestedJoin { .. }) =>
            {
                let plan = with_merged_keys(context.plan(outer.relation.clone())?)?;
                self.keys.lock().extend(plan.using_columns()?.into_iter().take(1));
                return Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))));
            }
            TableFactor::UNNEST { array_exprs: lists, with_ordinality, .. } => {
                for list in lists.iter_mut() {
                    resolve_fields(list, context);
                }
                if std::mem::take(with_ordinality) {
                    lists.push(positions(lists));
                }
            }
            _ => {}
        }
        Ok(RelationPlanning::Original(Box::new(relation)))
    }
}

/// DataFusion cannot read a field of another relation's column by its dotted name. This finds where the column ends.
fn resolve_fields(list: &mut ast::Expr, context: &mut dyn RelationPlannerContext) {
    let ast::Expr::CompoundIdentifier(parts) = &*list else { return };
    for length in (1..=parts.len()).rev() {
        let column = match &parts[..length] {
            [name] => ast::Expr::Identifier(name.clone()),
            names => ast::Expr::CompoundIdentifier(names.to_vec()),
        };
        if context.sql_to_expr(column.clone(), &DFSchema::empty()).is_ok() {
            *list = parts[length..].iter().fold(column, field_of);
            return;
        }
    }
}

/// The list from 1 to the length of the longest of `lists`.
fn positions(lists: &[ast::Expr]) -> ast::Expr {
    let lengths = lists.iter().map(|list| call("array_length", vec![list.clone()])).collect();
    call("generate_series", vec![number("1"), cast(call("greatest", lengths), ast::DataType::BigInt(None))])
}
