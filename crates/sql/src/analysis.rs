//! Questions about expressions and logical plans that both the dialect and the planner ask.

use datafusion::common::JoinType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::{Aggregate, Distinct, Expr, LogicalPlan, Volatility};

use crate::walk::visitor;

/// The volatility of the most volatile function in `expr`.
pub fn volatility(expr: &Expr) -> Volatility {
    let mut most = Volatility::Immutable;
    // The visit cannot fail.
    let _ = expr.apply(visitor(|part| {
        if let Expr::ScalarFunction(call) = part {
            most = most.max(call.func.signature().volatility);
        }
        Ok(TreeNodeRecursion::Continue)
    }));
    most
}

/// Whether `test` holds for `expr` or for any expression within it.
pub fn any_part(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    let walk =
        expr.apply(visitor(|part| Ok(if test(part) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })));
    !matches!(walk, Ok(TreeNodeRecursion::Continue))
}

/// Whether `expr` has a subquery, or refers to an outer query's column.
pub fn has_subquery(expr: &Expr) -> bool {
    use Expr::{Exists, InSubquery, OuterReferenceColumn, ScalarSubquery, SetComparison};
    any_part(expr, |part| {
        matches!(part, ScalarSubquery(_) | InSubquery(_) | Exists(_) | SetComparison(_) | OuterReferenceColumn(..))
    })
}

/// The input and its column that an operator's column is a copy of.
pub fn passes(operator: &LogicalPlan, index: usize) -> Option<(&LogicalPlan, usize)> {
    use LogicalPlan::{Aggregate, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Unnest, Window};
    let input = *operator.inputs().first()?;
    let width = input.schema().fields().len();
    let named = |expr: &Expr| match expr.clone().unalias_nested().data {
        Expr::Column(column) => input.schema().maybe_index_of_column(&column),
        _ => None,
    };
    let below = match operator {
        Filter(_) | SubqueryAlias(_) | Sort(_) | Limit(_) | LogicalPlan::Distinct(Distinct::All(_)) => Some(index),
        LogicalPlan::Distinct(Distinct::On(on)) => named(on.select_expr.get(index)?),
        Projection(projection) => named(projection.expr.get(index)?),
        Aggregate(aggregate) => named(keys_of(aggregate)?.get(index)?),
        Window(_) => (index < width).then_some(index),
        Unnest(unnest) => {
            let below = *unnest.dependency_indices.get(index)?;
            (input.schema().field(below).data_type() == operator.schema().field(index).data_type()).then_some(below)
        }
        Join(join) => {
            return match join.join_type {
                JoinType::RightSemi | JoinType::RightAnti => Some((&join.right, index)),
                JoinType::RightMark => None,
                _ if index < width => Some((input, index)),
                JoinType::LeftMark => None,
                _ => Some((&join.right, index - width)),
            };
        }
        _ => None,
    };
    Some((input, below?))
}

/// An aggregate's keys, each once, unless it has grouping sets.
pub fn keys_of(aggregate: &Aggregate) -> Option<Vec<Expr>> {
    let mut keys = Vec::new();
    for key in &aggregate.group_expr {
        if matches!(key, Expr::GroupingSet(_)) {
            return None;
        }
        if !keys.contains(key) {
            keys.push(key.clone());
        }
    }
    let fits_schema = keys.len() + aggregate.aggr_expr.len() == aggregate.schema.fields().len();
    fits_schema.then_some(keys)
}
