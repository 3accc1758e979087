//! The rules for event-time windows: a watermark filter that drops late rows, then a node that keeps the others until
//! their windows close. Under an aggregate, partial aggregates are kept in place of the rows.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::functions_aggregate::expr_fn::{max, min};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, cast, col, lit, when};
use tidemill_common::Result;
use tidemill_sql::walk::{rewriter, visitor};
use tidemill_sql::{EventCall, EventWindow, Passes, Period, Temporal, TemporalKind, keys_of};

use crate::columns::{all, column, mark_read, pick, positions, renamed, scan};
use crate::compile::Built;
use crate::inspect::is_row_wise;
use crate::partial::{Partials, Plain};
use crate::{Compiler, EventTimeWindowSpec, Fragment, NodeId, Op, WatermarkFilterSpec};

/// Projections that reuse a column double an expression each, so past this many parts they stay.
const LARGEST_INLINED: usize = 2000;
/// The columns that a watermark filter adds.
const ADDED: [&str; 2] = ["#time", "#slice"];

fn extended(schema: &SchemaRef, types: [DataType; 2]) -> SchemaRef {
    let added = types
        .into_iter()
        .zip(schema.fields().len()..)
        .map(|(of, at)| Arc::new(Field::new(format!("#{at}"), of, false)));
    Arc::new(Schema::new(schema.fields().iter().cloned().chain(added).collect::<Vec<_>>()))
}

/// `expr` with each column of `schema` that `value` has something for replaced by that.
fn substituted(expr: Expr, schema: &DFSchema, value: impl Fn(usize) -> Option<Expr>) -> Option<Expr> {
    let replace = |expr: Expr| {
        let found = expr.try_as_col().and_then(|name| value(schema.maybe_index_of_column(name)?));
        Ok(found.map_or(Transformed::no(expr), Transformed::yes))
    };
    let expr = expr.transform_up(rewriter(replace)).data().ok()?;
    let mut parts = 0;
    expr.apply(visitor(|_| {
        parts += 1;
        Ok(if parts > LARGEST_INLINED { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    }))
    .ok()?;
    (parts <= LARGEST_INLINED).then_some(expr)
}

/// An aggregate's keys and calls, and the conditions below it, in terms of the window's columns.
fn inlined(aggregate: &Aggregate) -> Option<(&LogicalPlan, [Vec<Expr>; 3])> {
    let mut plan = aggregate.input.as_ref();
    let mut parts = [keys_of(aggregate)?, aggregate.aggr_expr.clone(), Vec::new()];
    while is_row_wise(plan) {
        let input = plan.inputs()[0];
        let value = |index: usize| match plan {
            LogicalPlan::Projection(projection) => Some(projection.expr[index].clone().unalias_nested().data),
            _ => Some(column(input.schema(), index)),
        };
        for part in &mut parts {
            *part = part.drain(..).map(|expr| substituted(expr, plan.schema(), value)).collect::<Option<_>>()?;
        }
        match plan {
            LogicalPlan::Filter(filter) => {
                parts[2].splice(..0, split_conjunction_owned(filter.predicate.clone()));
            }
            LogicalPlan::Unnest(_) => return None,
            _ => {}
        }
        plan = input;
    }
    Some((plan, parts))
}

impl Compiler {
    fn watermark_filter(
        &mut self,
        temporal: &Temporal,
        time: Option<usize>,
        passes: Passes,
        needed: &[bool],
        period: Period,
    ) -> Result<NodeId> {
        let input = self.fragment(pick(temporal.input.clone(), needed)?, period)?;
        let (time, watermark) = self.required_watermark(temporal, time)?;
        let mut schema = Arc::clone(&self.nodes[input].schema);
        if matches!(passes, Passes::Open(_)) {
            schema = extended(&schema, [DataType::Int64, DataType::Int64]);
        }
        let column = needed[..time].iter().filter(|is_needed| **is_needed).count();
        let node = self.add(Op::WatermarkFilter(WatermarkFilterSpec { column, passes }), vec![input], schema, period);
        self.nodes[node].watermarks = vec![watermark];
        Ok(node)
    }

    /// `LATE` or `ON_TIME`.
    pub(crate) fn lateness(&mut self, temporal: &Temporal, passes: Passes, period: Period) -> Result<Built> {
        let needed = all(&temporal.input);
        Ok(Built::whole(self.watermark_filter(temporal, None, passes, &needed, period)?, needed.len()))
    }

    fn event_time_window(
        &mut self,
        temporal: &Temporal,
        watermark_filter: NodeId,
        input: NodeId,
        spec: EventTimeWindowSpec,
    ) -> NodeId {
        let bound = temporal.bound_type();
        let schema = extended(&self.nodes[input].schema, [bound.clone(), bound]);
        let node = self.add(Op::EventTimeWindow(spec), vec![input], schema, self.nodes[watermark_filter].period);
        self.nodes[node].watermarks = self.nodes[watermark_filter].watermarks.clone();
        self.event_time_windows.push((temporal.clone(), node));
        node
    }

    pub(crate) fn event_rows(
        &mut self,
        temporal: &Temporal,
        call: &EventCall,
        needed: &[bool],
        period: Period,
    ) -> Result<Built> {
        let mut needed = needed[..needed.len() - 2].to_vec();
        call.keys.iter().chain([&call.time]).for_each(|index| needed[*index] = true);
        let watermark_filter =
            self.watermark_filter(temporal, Some(call.time), Passes::Open(call.window), &needed, period)?;
        let mut columns = positions(&needed, 0);
        let width = self.nodes[watermark_filter].schema.fields().len();
        let keys = call.keys.iter().filter_map(|key| columns[*key]).collect();
        let spec =
            EventTimeWindowSpec { window: call.window, slice: width - 1, keys, span: [width - 2; 2], reduce: None };
        columns.extend([Some(width), Some(width + 1)]);
        Ok(Built { node: self.event_time_window(temporal, watermark_filter, watermark_filter, spec), columns })
    }

    pub(super) fn event_aggregate(&mut self, aggregate: &Aggregate, period: Period) -> Result<Option<NodeId>> {
        let Some((window, [keys, calls, conditions])) = inlined(aggregate) else { return Ok(None) };
        let Some(temporal @ Temporal { kind: TemporalKind::Event(call), .. }) = Temporal::of(window) else {
            return Ok(None);
        };
        let schema = window.schema();
        let width = all(&temporal.input).len();
        let reads = |expr: &Expr| {
            let mut read = vec![false; width + 2];
            mark_read(&mut read, schema, expr);
            (read[..width].contains(&true), read[width..].contains(&true))
        };
        // What reads only a window's bounds waits until it closes. All else must not depend on them.
        let waits = |expr: &Expr| reads(expr) == (false, true);
        let [time, slice] = ADDED.map(|name| col(Column::new_unqualified(name)));
        let of_row = |expr: &Expr| match call.window {
            EventWindow::Hop { slide, size } if slide == size => {
                let bound = |end: i64| cast(slice.clone() + lit(end * size), temporal.bound_type());
                substituted(expr.clone(), schema, |index| Some(bound(index.checked_sub(width)? as i64)))
            }
            _ => (!reads(expr).1).then(|| expr.clone()),
        };
        let row_keys: Option<Vec<Expr>> = keys.iter().filter(|key| !waits(key)).map(of_row).collect();
        // Where a row has one window, one that is filtered out must not be computed for it.
        let is_postponed = |condition: &Expr| waits(condition) && of_row(condition).is_none();
        let row_conditions: Option<Vec<Expr>> =
            conditions.iter().filter(|condition| !is_postponed(condition)).map(of_row).collect();
        let calls: Option<Vec<Expr>> = calls.iter().map(of_row).collect();
        let (Some(mut row_keys), Some(mut calls), Some(row_conditions)) = (row_keys, calls, row_conditions) else {
            return Ok(None);
        };
        let mut needed = vec![false; width + 2];
        let mut filter = conjunction(row_conditions);
        row_keys.iter().chain(&calls).chain(&filter).for_each(|expr| mark_read(&mut needed, schema, expr));
        call.keys.iter().chain([&call.time]).for_each(|index| needed[*index] = true);
        needed.truncate(width);
        let mut leading: Vec<Expr> =
            [slice.clone()].into_iter().chain(call.keys.iter().map(|key| column(schema, *key))).collect();
        let is_session = matches!(call.window, EventWindow::Session { .. });
        // A row that the filter drops still holds its session open.
        let flag = if is_session { filter.take() } else { None };
        if let Some(flag) = &flag {
            row_keys = row_keys.into_iter().map(|key| when(flag.clone(), key).end()).collect::<Result<_, _>>()?;
            calls = calls.into_iter().map(|call| guarded(call, flag)).collect::<Result<_>>()?;
            leading.push(flag.clone());
        }
        let added = ADDED.map(|name| (None, Arc::new(Field::new(name, DataType::Int64, false))));
        let fields = schema.iter().take(width).map(|(owner, field)| (owner.cloned(), Arc::clone(field)));
        let filtered_schema = DFSchema::new_with_metadata(fields.chain(added).collect(), Default::default())?;
        let first_key = leading.len();
        let Some(partials) = Partials::new([leading, row_keys].concat(), &calls, &filtered_schema, true) else {
            return Ok(None);
        };

        let period = self.periods(temporal, period)?.0;
        let watermark_filter =
            self.watermark_filter(temporal, Some(call.time), Passes::Open(call.window), &needed, period)?;
        needed.extend([true, true]);
        let rows = renamed(scan(0, &self.nodes[watermark_filter].schema)?, &positions(&needed, 0), &filtered_schema)?;
        let span: &[Plain] = if is_session { &[(min, time.clone()), (max, time)] } else { &[] };
        let entering =
            self.add_fragment(partials.start(filtered(rows, filter)?, span)?, vec![watermark_filter], period);
        let reduce = Some(Fragment::new(partials.reduce(scan(0, &self.nodes[entering].schema)?, span)?));
        let session_keys = (1..=call.keys.len()).collect();
        let span = [partials.width(), partials.width() + 1];
        let event_time_window = self.event_time_window(
            temporal,
            watermark_filter,
            entering,
            EventTimeWindowSpec { window: call.window, slice: 0, keys: session_keys, span, reduce },
        );

        let closed = scan(0, &self.nodes[event_time_window].schema)?;
        let names = Arc::clone(closed.schema());
        let mut next_key = first_key..;
        let bounds = names.fields().len() - 2;
        let late = |expr: &Expr| {
            substituted(expr.clone(), schema, |index| Some(column(&names, bounds + index.checked_sub(width)?)))
        };
        let keys =
            keys.iter().filter_map(|key| if waits(key) { late(key) } else { Some(column(&names, next_key.next()?)) });
        let conditions = conditions.iter().filter(|condition| is_postponed(condition)).filter_map(late);
        let conditions = conjunction(conditions.chain(flag.map(|_| column(&names, first_key - 1))));
        let plan = partials.finish(filtered(closed, conditions)?, keys.collect())?;
        Ok(Some(self.add_fragment(plan, vec![event_time_window], period)))
    }
}

fn filtered(plan: LogicalPlan, condition: Option<Expr>) -> Result<LogicalPlan> {
    let Some(condition) = condition else { return Ok(plan) };
    Ok(LogicalPlanBuilder::from(plan).filter(condition)?.build()?)
}

/// `call` with operands that are not computed for the rows where `flag` fails.
fn guarded(call: Expr, flag: &Expr) -> Result<Expr> {
    let guard = |operand: Expr| {
        if operand.column_refs().is_empty() {
            Ok(Transformed::no(operand))
        } else {
            when(flag.clone(), operand).end().map(Transformed::yes)
        }
    };
    Ok(call.unalias_nested().data.map_children(rewriter(guard))?.data)
}
