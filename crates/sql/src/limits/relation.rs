//! Checks the columns of each relation in `FROM` while DataFusion plans a statement.
//!
//! A struct of two copies of a column doubles the size of its type, and so does each further CTE or subquery that does
//! the same. Planning walks those types, so it would never get to the checks on the finished plan.

use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::sql::sqlparser::ast::TableFactor;
use tidemill_common::Kind;

use super::expression::MOST_NODES;
use super::plan::has_huge_type;
use crate::walk::visitor;

/// It must come before all other relation planners.
#[derive(Debug, Default)]
pub(crate) struct RelationTypeLimit {
    /// Set when it has handed a relation back to DataFusion, which offers it here first.
    is_delegating: AtomicBool,
}

impl RelationPlanner for RelationTypeLimit {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let may_be_query = matches!(relation, TableFactor::Table { args: None, .. } | TableFactor::Derived { .. });
        if self.is_delegating.swap(false, Ordering::Relaxed) || !may_be_query {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        }
        self.is_delegating.store(true, Ordering::Relaxed);
        let plan = context.plan(relation.clone())?;
        if has_huge_type(plan.schema()) {
            let message = format!("the columns of a relation have more than {MOST_NODES} nested fields in all");
            return Err(Kind::TooLarge.error(message).hint("put fewer copies of a struct into another").into());
        }
        if context.context_provider().options().sql_parser.enable_subquery_sort_elimination && has_leading_sort(&plan)?
        {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}

/// Whether DataFusion would take one more `ORDER BY` out of `plan` if it were returned as planned. A stored definition
/// is planned without this check, and must get the same plan.
fn has_leading_sort(plan: &LogicalPlan) -> Result<bool> {
    let mut is_found = false;
    plan.apply(visitor(|operator| {
        is_found = matches!(operator, LogicalPlan::Sort(_));
        let is_decided = is_found || matches!(operator, LogicalPlan::Limit(_));
        Ok(if is_decided { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    }))?;
    Ok(is_found)
}
