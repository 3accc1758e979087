//! Gives smaller batches to a plan that does much for each row. DataFusion may copy a large constant into every row
//! of a batch, and it makes the keys of all grouping sets at once. The memory pool sees neither.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;

/// About what one key of one grouping set takes.
const KEY_BYTES: usize = 16;
/// The most that such copies may take in a batch.
const BATCH_BYTES: usize = 16 << 20;
/// Batches are made smaller only if they must have fewer rows than this.
pub(crate) const REDUCED_ROWS: usize = 4096;

/// How many rows a batch of `plan` may have, if that is fewer than usual.
pub(crate) fn reduced_batch_rows(plan: &Arc<dyn ExecutionPlan>) -> Result<Option<usize>> {
    let mut row_bytes = 1;
    plan.apply(|operator| {
        if let Some(aggregate) = operator.downcast_ref::<AggregateExec>() {
            let keys = aggregate.group_expr();
            row_bytes = row_bytes.max(keys.groups().len() * keys.expr().len() * KEY_BYTES);
        }
        operator.apply_expressions(&mut |expr| {
            expr.apply(|part| {
                if let Some(literal) = part.downcast_ref::<Literal>() {
                    row_bytes = row_bytes.max(literal.value().size());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    let rows = (BATCH_BYTES / row_bytes).max(1);
    Ok(if rows < REDUCED_ROWS { Some(rows) } else { None })
}
