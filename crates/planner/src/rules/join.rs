//! The rule for a join on equal keys of which at least one side is maintained.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, JoinType, NullEquality, ScalarValue};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Join, LogicalPlan, Operator, lit};
use tidemill_common::Result;
use tidemill_functions::time::UTC;
use tidemill_sql::{Dialect, Extent, Input, Period, Temporal, TemporalKind, passes};

use crate::columns::{all, columns, mark_read, positions, project};
use crate::compile::Built;
use crate::inspect::{any_operator, is_row_wise, is_self_contained};
use crate::normalize::side_of;
use crate::table_lookup::table_lookup;
use crate::{Compiler, Op, Watermark};

/// A join with its sides in the order that the operator wants them.
pub(super) struct Sides {
    kind: JoinType,
    /// For each of the operator's sides, which of the join's it is.
    order: [usize; 2],
    keys: Vec<[Expr; 2]>,
    nulls_match: bool,
    others: Vec<Expr>,
    pub is_lookup: bool,
}

/// The two halves of an equality between the sides of `join`.
pub(crate) fn key_pair(condition: &Expr, join: &Join, nulls_match: bool) -> Option<[Expr; 2]> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
    let equality = if nulls_match { Operator::IsNotDistinctFrom } else { Operator::Eq };
    if *op != equality {
        return None;
    }
    match (side_of(left, join)?, side_of(right, join)?) {
        (0, 1) => Some([*left.clone(), *right.clone()]),
        (1, 0) => Some([*right.clone(), *left.clone()]),
        _ => None,
    }
}

impl Compiler {
    pub(super) fn sides(&self, join: &Join) -> Option<Sides> {
        use JoinType::{Full, Inner, Right, RightAnti, RightMark, RightSemi};
        let inputs = [&join.left, &join.right];
        let is_maintained = inputs.map(|input| self.is_maintained(input));
        if is_maintained == [false; 2] || !inputs.iter().all(|input| is_self_contained(input)) {
            return None;
        }
        let mut keys: Vec<[Expr; 2]> = join.on.iter().map(|(left, right)| [left.clone(), right.clone()]).collect();
        let mut others = Vec::new();
        let conditions = || join.filter.iter().flat_map(split_conjunction);
        let has_equality = !keys.is_empty() || conditions().any(|condition| key_pair(condition, join, false).is_some());
        let nulls_match = join.null_equality == NullEquality::NullEqualsNull || !has_equality;
        for condition in conditions() {
            match key_pair(condition, join, nulls_match) {
                Some(pair) => keys.push(pair),
                None => others.push(condition.clone()),
            }
        }
        let is_typed_alike = |[left, right]: &[Expr; 2]| {
            left.get_type(join.left.schema()).ok() == right.get_type(join.right.schema()).ok()
        };
        // Constants are the same in each batch, so looking them up again would cost the whole result.
        let is_batch =
            [0, 1].map(|side| !is_maintained[side] && any_operator(inputs[side], |plan| Input::of(plan).is_some()));
        let swaps = matches!(join.join_type, Right | RightSemi | RightAnti | RightMark)
            || (join.join_type == Inner && is_batch[1]);
        let (kind, order) = if swaps { (join.join_type.swap(), [1, 0]) } else { (join.join_type, [0, 1]) };
        let is_lookup = is_batch[order[0]] && kind != Full;
        let is_covered = !join.null_aware || (is_lookup && keys.len() == 1 && others.is_empty());
        (!keys.is_empty() && is_covered && keys.iter().all(is_typed_alike)).then_some(Sides {
            kind,
            order,
            keys,
            nulls_match,
            others,
            is_lookup,
        })
    }

    pub(super) fn join(&mut self, join: &Join, needed: &[bool], period: Period) -> Result<Option<Built>> {
        let Some(Sides { kind, order, keys, nulls_match, others, is_lookup }) = self.sides(join) else {
            return Ok(None);
        };
        let inputs = [join.left.as_ref(), join.right.as_ref()];
        let has_pairs = matches!(kind, JoinType::Inner | JoinType::Left | JoinType::Full);
        let mut read = inputs.map(|input| vec![false; all(input).len()]);
        for (side, start) in if has_pairs { vec![(0, 0), (1, read[0].len())] } else { vec![(order[0], 0)] } {
            let width = read[side].len();
            read[side].copy_from_slice(&needed[start..start + width]);
        }
        let mut conditions = others.clone();
        if !nulls_match {
            conditions.extend(keys.iter().map(|[a, b]| a.clone().eq(b.clone())));
        }
        let mut nodes = Vec::new();
        let mut pair = Vec::new();
        let mut places = [Vec::new(), Vec::new()];
        let mut bounds = Vec::new();
        for side in order {
            let input = inputs[side];
            let other = inputs[1 - side];
            others.iter().for_each(|condition| mark_read(&mut read[side], input.schema(), condition));
            let is_never_late = |column: usize| {
                running_input(other, column).is_some_and(|(rows, column)| may_filter_late_rows(rows, column))
            };
            let bound = conditions.iter().flat_map(upper_bounds).find_map(|(lesser, greater)| {
                let (column, offset) = shifted_column(&lesser, other.schema(), self.dialect)?;
                let is_time = matches!(greater.get_type(input.schema()), Ok(DataType::Timestamp(..)));
                (is_time && side_of(&greater, join) == Some(side) && is_never_late(column))
                    .then_some((column, offset, greater))
            });
            let mut kept = columns(input.schema(), &read[side]);
            places[side] = positions(&read[side], pair.len());
            let named = input.schema().iter().zip(&read[side]).filter(|(_, is_read)| **is_read);
            pair.extend(
                named.map(|((owner, field), _)| (owner.cloned(), Arc::new(field.as_ref().clone().with_nullable(true)))),
            );
            if let Some(last) = bound.as_ref().map(|bound| bound.2.clone()).or(kept.is_empty().then(|| lit(true))) {
                pair.push((None, Arc::new(Field::new(format!("#side {side}"), last.get_type(input.schema())?, true))));
                kept.push(last);
            }
            let plan = project(input.clone(), keys.iter().map(|key| key[side].clone()).chain(kept).collect())?;
            nodes.push(if is_lookup && side == order[0] {
                self.fragment(plan, period)?
            } else {
                self.changes(plan, period)?
            });
            bounds.push(bound.map(|(column, offset, _)| (other, column, offset)));
        }
        let left_width = self.nodes[nodes[0]].schema.fields().len() - keys.len();
        let mut types: Vec<DataType> = pair.iter().map(|(_, field)| field.data_type().clone()).collect();
        let mut columns = if has_pairs { places.concat() } else { places[order[0]].clone() };
        if !has_pairs {
            types.truncate(left_width);
        }
        if kind == JoinType::LeftMark {
            columns.push(Some(left_width));
            types.push(DataType::Boolean);
        }
        let append_only = !is_lookup && nodes.iter().all(|node| self.nodes[*node].append_only);
        let bound = |side: usize| {
            // A row that may still be retracted must be kept, whatever the watermark.
            if !append_only {
                return None;
            }
            let (other, column, offset) = bounds[side]?;
            let (rows, column) = running_input(other, column)?;
            Some((-offset, self.event_time(rows, column).filter(|time| time.is_never_late)?.watermark))
        };
        let bounds: [Option<(i64, Watermark)>; 2] = [bound(0), bound(1)];
        let schema = DFSchema::new_with_metadata(pair, Default::default())?;
        // `NOT IN` also depends on whether the table has any row at all.
        let can_read_table = is_lookup && !join.null_aware;
        let spec = crate::JoinSpec {
            kind,
            keys: keys.len(),
            nulls_match,
            is_null_aware: join.null_aware,
            condition: conjunction(others).map(|condition| (condition, Arc::new(schema))),
            is_lookup,
            table_lookup: if can_read_table { table_lookup(&self.nodes, nodes[1], keys.len()) } else { None },
            deadline_offsets_nanos: [0, 1].map(|side| bounds[side].as_ref().map(|bound| bound.0)),
            description: LogicalPlan::Join(join.clone()).display().to_string(),
        };
        let fields =
            types.into_iter().enumerate().map(|(index, data_type)| Field::new(format!("#{index}"), data_type, true));
        let node = self.add(Op::Join(spec), nodes, Arc::new(Schema::new(fields.collect::<Vec<_>>())), period);
        self.nodes[node].watermarks =
            bounds.into_iter().map(|bound| bound.map(|bound| bound.1).unwrap_or_default()).collect();
        Ok(Some(Built { node, columns }))
    }
}

/// If `plan` is a `RUNNING` relation, the rows that enter it and their column for `index`.
fn running_input(mut plan: &LogicalPlan, mut index: usize) -> Option<(&LogicalPlan, usize)> {
    while is_row_wise(plan) {
        (plan, index) = passes(plan, index)?;
    }
    Temporal::of(plan)
        .filter(|window| window.kind == TemporalKind::Window(Extent::Running))
        .map(|window| (&window.input, index))
}

/// Whether `plan` might have no late rows. That is known for sure only once it is compiled.
fn may_filter_late_rows(plan: &LogicalPlan, index: usize) -> bool {
    let filters_late_rows = |plan: &LogicalPlan| {
        Temporal::of(plan).is_some_and(|t| matches!(t.kind, TemporalKind::Lateness(_) | TemporalKind::Event(_)))
    };
    matches!(plan.schema().field(index).data_type(), DataType::Timestamp(..)) && any_operator(plan, filters_late_rows)
}

/// The pairs in which `condition` lets the first be no greater than the second.
fn upper_bounds(condition: &Expr) -> Vec<(Expr, Expr)> {
    let pair = |lesser: &Expr, greater: &Expr| (lesser.clone(), greater.clone());
    match condition {
        Expr::Between(between) if !between.negated => {
            vec![pair(&between.low, &between.expr), pair(&between.expr, &between.high)]
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt | Operator::LtEq => vec![pair(left, right)],
            Operator::Gt | Operator::GtEq => vec![pair(right, left)],
            Operator::Eq => vec![pair(left, right), pair(right, left)],
            _ => Vec::new(),
        },
        _ => Vec::new(),
    }
}

/// If `expr` is a time column of `schema` plus a fixed length, the column and that length in nanoseconds.
fn shifted_column(expr: &Expr, schema: &DFSchema, dialect: Dialect) -> Option<(usize, i64)> {
    use arrow::datatypes::TimeUnit::Nanosecond;
    match expr {
        Expr::Column(column) => Some((schema.maybe_index_of_column(column)?, 0)),
        Expr::Cast(cast) => match (cast.expr.get_type(schema).ok()?, cast.field.data_type()) {
            (DataType::Timestamp(_, from), DataType::Timestamp(Nanosecond, to)) => {
                // A time with no zone counts as UTC, so that cast keeps its value.
                let adds_utc = dialect.has_corrections() && from.is_none() && to.as_deref() == Some(UTC);
                if from == *to || adds_utc { shifted_column(&cast.expr, schema, dialect) } else { None }
            }
            _ => None,
        },
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Minus), right }) => {
            let Expr::Literal(ScalarValue::IntervalMonthDayNano(Some(length)), _) = right.as_ref() else { return None };
            // Months differ in length, and so do days where clocks change.
            let has_zone = matches!(left.get_type(schema).ok()?, DataType::Timestamp(_, Some(_)));
            if length.months != 0 || (length.days != 0 && has_zone) {
                return None;
            }
            let length = i64::from(length.days).checked_mul(86_400_000_000_000)?.checked_add(length.nanoseconds)?;
            // A sum is rounded to its unit.
            let DataType::Timestamp(unit, _) = left.get_type(schema).ok()? else { return None };
            let nanos_per_unit = 1000_i64.pow(Nanosecond as u32 - unit as u32);
            if length % nanos_per_unit != 0 {
                return None;
            }
            let (column, offset) = shifted_column(left, schema, dialect)?;
            let offset = if *op == Operator::Plus { offset.checked_add(length) } else { offset.checked_sub(length) };
            Some((column, offset.filter(|offset| *offset > i64::MIN)?))
        }
        _ => None,
    }
}
