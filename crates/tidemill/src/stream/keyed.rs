//! Grouping and joining by the first column. As in Spark, a NULL key equals a NULL key.

use datafusion::common::{Column, JoinType, NullEquality, ScalarValue};
use datafusion::functions::core::expr_fn::{coalesce, named_struct};
use datafusion::functions_aggregate::expr_fn::array_agg;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};

use super::reduce::aggregated;
use super::{DStream, Step, column, columns, fields, project};
use crate::error::EngineResult;

/// One column as it is, or several as a struct named `name`.
pub(super) fn packed(mut columns: Vec<Expr>, name: &str) -> Expr {
    if columns.len() == 1 {
        return columns.remove(0);
    }
    named_struct(columns.into_iter().flat_map(|column| [lit(column.qualified_name().1), column]).collect()).alias(name)
}

fn grouped(step: &Step<'_>) -> EngineResult<LogicalPlan> {
    let (key, values) = step.pair()?;
    let value = packed(values, "value");
    let name = value.qualified_name().1;
    aggregated(step.input.clone(), vec![key], vec![array_agg(value.unalias()).alias(name)])
}

fn joined(step: &Step<'_>, other: LogicalPlan, kind: JoinType) -> EngineResult<LogicalPlan> {
    let side = |plan: LogicalPlan, name: &str| {
        let (key, values) = step.on(plan.clone()).pair()?;
        let pairs = project(plan, vec![key, packed(values, name)])?;
        Ok::<_, tidemill_common::Error>(LogicalPlanBuilder::from(pairs).alias(name)?.build()?)
    };
    let left = side(step.input.clone(), "left")?;
    let right = side(other, "right")?;
    let [ours, theirs]: [Vec<Column>; 2] = [&left, &right].map(|side| side.schema().columns());
    let keys = (vec![ours[0].clone()], vec![theirs[0].clone()]);
    let pairs =
        LogicalPlanBuilder::from(left).join_detailed(right, kind, keys, None, NullEquality::NullEqualsNull)?.build()?;
    let [our_key, ours, their_key, theirs] =
        [&ours[0], &ours[1], &theirs[0], &theirs[1]].map(|found| Expr::Column(found.clone()));
    let name = our_key.qualified_name().1;
    let key = match kind {
        JoinType::Right => their_key,
        JoinType::Full => coalesce(vec![our_key, their_key]),
        _ => our_key,
    };
    project(pairs, vec![key.alias(name), ours, theirs])
}

impl DStream {
    /// The first column.
    #[track_caller]
    pub fn keys(&self) -> Self {
        self.step("keys", |step| project(step.input.clone(), vec![step.pair()?.0]))
    }

    /// The other columns.
    #[track_caller]
    pub fn values(&self) -> Self {
        self.step("values", |step| project(step.input.clone(), step.pair()?.1))
    }

    /// Each key, with a list of its values.
    #[track_caller]
    pub fn group_by_key(&self) -> Self {
        self.step("group_by_key", |step| grouped(&step))
    }

    /// Each key of either stream, with a list of its values in each.
    #[track_caller]
    pub fn cogroup(&self, other: &Self) -> Self {
        self.step("cogroup", |step| {
            let lists = joined(&step.on(grouped(&step)?), grouped(&step.on(self.beside(other)?))?, JoinType::Full)?;
            let mut exprs = columns(&lists);
            for (expr, field) in exprs.iter_mut().zip(fields(&lists)).skip(1) {
                let empty = lit(ScalarValue::new_default(field.data_type())?);
                *expr = coalesce(vec![column(field.name()), empty]).alias(field.name());
            }
            project(lists, exprs)
        })
    }

    /// A row for each pair of rows with one key: the key, this stream's value, and the other's.
    /// A value of several columns becomes a struct, named `left` or `right`. Read a row as `(K, (V, W))` or `(K, V, W)`.
    #[track_caller]
    pub fn join(&self, other: &Self) -> Self {
        self.step("join", |step| joined(&step, self.beside(other)?, JoinType::Inner))
    }

    /// The same, and this stream's rows that have no partner. Read the other's value as an `Option`.
    #[track_caller]
    pub fn left_outer_join(&self, other: &Self) -> Self {
        self.step("left_outer_join", |step| joined(&step, self.beside(other)?, JoinType::Left))
    }

    /// The same the other way round.
    #[track_caller]
    pub fn right_outer_join(&self, other: &Self) -> Self {
        self.step("right_outer_join", |step| joined(&step, self.beside(other)?, JoinType::Right))
    }

    /// The same for both.
    #[track_caller]
    pub fn full_outer_join(&self, other: &Self) -> Self {
        self.step("full_outer_join", |step| joined(&step, self.beside(other)?, JoinType::Full))
    }
}
