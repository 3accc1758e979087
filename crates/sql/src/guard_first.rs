//! Keeps a cast or a division behind the condition that guards it.
//!
//! DataFusion counts both as cheap, and moves them to the front of a filter. If an expression in that first condition
//! occurs again, as the operand of a `BETWEEN` does, common subexpression elimination computes it for every row before
//! the filter runs. No short circuit can help then, so this rule puts another condition first.

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, LogicalPlan, Operator};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

#[derive(Debug)]
pub(crate) struct GuardFirst;

impl OptimizerRule for GuardFirst {
    fn name(&self) -> &str {
        "guard_first"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(mut filter) = plan else { return Ok(Transformed::no(plan)) };
        let mut conditions = split_conjunction(&filter.predicate);
        let first_safe = (0..conditions.len()).find(|place| !repeats_fallible(&conditions, *place));
        let Some(place @ 1..) = first_safe else { return Ok(Transformed::no(LogicalPlan::Filter(filter))) };
        conditions[..=place].rotate_right(1);
        filter.predicate = conjunction(conditions.into_iter().cloned()).unwrap_or_default();
        Ok(Transformed::yes(LogicalPlan::Filter(filter)))
    }
}

/// Whether the condition at `place` has a cast or a division that another of `conditions` has too.
fn repeats_fallible(conditions: &[&Expr], place: usize) -> bool {
    let is_repeated = |part: &Expr| {
        let mut others = conditions[..place].iter().chain(&conditions[place + 1..]);
        others.any(|other| other.exists(|own| Ok(own == part)).unwrap_or(false))
    };
    let can_fail = |part: &Expr| match part {
        Expr::BinaryExpr(binary) => matches!(binary.op, Operator::Divide | Operator::Modulo),
        other => matches!(other, Expr::Cast(_)),
    };
    conditions[place].exists(|part| Ok(can_fail(part) && is_repeated(part))).unwrap_or(false)
}
