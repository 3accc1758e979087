//! Makes `EXCEPT ALL` and `INTERSECT ALL` count equal rows. DataFusion plans them as joins that only ask whether the
//! other side has the row at all.

use datafusion::common::{JoinType, NullEquality, Result, UnnestOptions};
use datafusion::functions::core::expr_fn::least;
use datafusion::functions_aggregate::expr_fn::sum;
use datafusion::functions_nested::range::range_udf;
use datafusion::logical_expr::{Distinct, Expr, Join, LogicalPlan, LogicalPlanBuilder, lit};

use super::columns::{columns, named_as, numbered, project, refreshed};

const COPIES: &str = "#copies";

/// Only a set operation makes such a join. Where the left rows are distinct, it is right as it is.
pub(super) fn counts_rows(join: &Join) -> bool {
    matches!(join.join_type, JoinType::LeftAnti | JoinType::LeftSemi)
        && join.null_equality == NullEquality::NullEqualsNull
        && !matches!(join.left.as_ref(), LogicalPlan::Distinct(Distinct::All(_)))
}

pub(super) fn with_counts(join: &Join) -> Result<LogicalPlan> {
    let width = join.schema.fields().len();
    let tagged = |side: &LogicalPlan, is_left: bool| {
        let tags = [lit(i64::from(is_left)), lit(i64::from(!is_left))];
        project(side.clone(), numbered(columns(side).into_iter().chain(tags), "#column"))
    };
    let both = LogicalPlanBuilder::from(tagged(&join.left, true)?).union(tagged(&join.right, false)?)?.build()?;
    let both = refreshed(both)?;
    let mut keys = columns(&both);
    let counts: Vec<Expr> = keys.split_off(width).into_iter().map(sum).collect();
    let counted = LogicalPlanBuilder::from(both).aggregate(keys.clone(), counts)?.build()?;

    let counts = columns(&counted).split_off(width);
    let copies = match (join.join_type, counts.as_slice()) {
        (JoinType::LeftAnti, [left, right]) => left.clone() - right.clone(),
        _ => least(counts),
    };
    let list = range_udf().call(vec![lit(0_i64), copies]).alias(COPIES);
    let listed = project(counted, keys.iter().cloned().chain([list]).collect())?;
    let options = UnnestOptions::new().with_preserve_nulls(false);
    let copied = LogicalPlanBuilder::from(listed).unnest_column_with_options(COPIES, options)?.build()?;
    project(copied, named_as(keys, &join.schema))
}
