//! Questions about a logical plan. Where an answer is in doubt, it is the one that costs time and
//! not the one that risks a wrong result.

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, Volatility};
use tidemill_sql::walk::visitor;
use tidemill_sql::{Applied, Input, InputKind, Needs, TimedCall, any_part, has_subquery, volatility};

use crate::columns::slot_of;
use crate::partial::{Phase, Phased, phase_of};

/// Whether `test` holds for any operator of `plan`, those in subqueries included.
pub(crate) fn any_operator(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let walk = plan.apply_with_subqueries(visitor(|operator| {
        Ok(if test(operator) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    }));
    !matches!(walk, Ok(TreeNodeRecursion::Continue))
}

/// Text that differs for plans with different rows. DataFusion's own leaves out what a scan reads,
/// and all but the first rows of `VALUES`.
pub(crate) fn fingerprint(plan: &LogicalPlan) -> String {
    let mut text = plan.display_indent().to_string();
    any_operator(plan, |operator| {
        text += &match (operator, Input::of(operator)) {
            (_, Some(input)) => format!(" {} {:?}", input.id, input.kind),
            (LogicalPlan::TableScan(scan), _) => format!(" {:?}", source_as_provider(&scan.source).ok()),
            (LogicalPlan::Values(values), _) => format!(" {:?}", values.values),
            _ => String::new(),
        };
        false
    });
    text
}

fn calls(operator: &LogicalPlan, wanted: Volatility) -> bool {
    let is_wanted = |part: &Expr| matches!(part, Expr::ScalarFunction(_)) && volatility(part) == wanted;
    operator.expressions().iter().any(|expr| any_part(expr, is_wanted))
}

/// Whether `expr` gives the same value for a row in any batch.
pub(crate) fn is_constant(expr: &Expr) -> bool {
    volatility(expr) == Volatility::Immutable && !has_subquery(expr)
}

pub(crate) fn is_timeless(operator: &LogicalPlan) -> bool {
    operator.expressions().iter().all(is_constant)
}

/// Whether `plan` has the same rows for every outer row and in every round of a recursion.
pub(crate) fn is_self_contained(plan: &LogicalPlan) -> bool {
    let reads_work_table = |plan: &LogicalPlan| match plan {
        LogicalPlan::TableScan(scan) => {
            source_as_provider(&scan.source).is_ok_and(|provider| provider.is::<CteWorkTable>())
        }
        _ => false,
    };
    let mut escapes = false;
    let walk = plan.apply_with_subqueries(visitor(|operator| {
        escapes |= reads_work_table(operator);
        Ok(if matches!(operator, LogicalPlan::RecursiveQuery(_)) {
            TreeNodeRecursion::Jump
        } else {
            TreeNodeRecursion::Continue
        })
    }));
    walk.is_ok() && !escapes && plan.all_out_ref_exprs().is_empty()
}

/// Whether the order of the operator's rows can differ from run to run.
pub(crate) fn mixes_rows(operator: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, TableScan, Unnest};
    !matches!(operator, Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_) | TableScan(_))
        || operator.expressions().iter().any(has_subquery)
}

/// Whether the rows of `plan` are in an order that only the order of their arrival decides.
pub(crate) fn has_lasting_order(plan: &LogicalPlan) -> bool {
    !any_operator(plan, |operator| match Input::of(operator) {
        Some(input) => input.kind != InputKind::Stream,
        None => mixes_rows(operator) && Applied::of(operator).is_none_or(|step| step.closure.needs != Needs::OneRow),
    })
}

/// Whether the operator treats each row on its own, and the same in any batch. Such an operator can
/// run on the rows that enter a relation instead of on the whole of it.
pub(crate) fn is_row_wise(operator: &LogicalPlan) -> bool {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, Unnest};
    matches!(operator, Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_)) && is_timeless(operator)
}

/// Whether a row-wise operator never turns two different rows into the same one.
pub(crate) fn keeps_rows_apart(operator: &LogicalPlan) -> bool {
    match operator {
        LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => true,
        LogicalPlan::Projection(projection) => {
            let kept: Vec<Expr> = projection.expr.iter().map(|e| e.clone().unalias_nested().data).collect();
            projection.input.schema().columns().into_iter().all(|c| kept.contains(&Expr::Column(c)))
        }
        _ => false,
    }
}

/// Whether a physical plan of `plan` would hold on to something of the batch it was made for.
pub(crate) fn is_single_use(plan: &LogicalPlan) -> bool {
    any_operator(plan, |operator| match operator {
        LogicalPlan::RecursiveQuery(_) => true,
        LogicalPlan::TableScan(scan) => {
            source_as_provider(&scan.source).is_ok_and(|provider| provider.is::<TimedCall>())
        }
        // DataFusion evaluates VALUES while it plans.
        LogicalPlan::Values(_) => !is_timeless(operator),
        // A function of the user's that is volatile may have `now()` in it too.
        _ => calls(operator, Volatility::Stable) || calls(operator, Volatility::Volatile),
    })
}

/// Whether SQL allows only one answer, whatever the order of rows and threads.
pub(crate) fn is_repeatable(plan: &LogicalPlan) -> bool {
    !any_operator(plan, |operator| match operator {
        LogicalPlan::Limit(_) | LogicalPlan::Window(_) | LogicalPlan::Distinct(Distinct::On(_)) => true,
        LogicalPlan::Aggregate(aggregate) => {
            let results = aggregate.schema.fields().iter().rev();
            let exact = aggregate.aggr_expr.iter().rev().zip(results).all(|(expr, result)| {
                let Expr::AggregateFunction(call) = expr.clone().unalias_nested().data else { return false };
                let phased = call.func.inner().downcast_ref::<Phased>();
                // Only the value that partial aggregates end in is ever published.
                phased.is_some_and(|phased| phased.phase != Phase::Finish)
                    || match phased.map_or(call.func.name(), |phased| phased.call.fun().name()) {
                        "count" | "min" | "max" | "bool_and" | "bool_or" | "grouping" => true,
                        "sum" | "avg" => !result.data_type().is_floating(),
                        _ => false,
                    }
            });
            !exact
        }
        _ => false,
    })
}

pub(crate) fn is_random(plan: &LogicalPlan) -> bool {
    any_operator(plan, |operator| calls(operator, Volatility::Volatile))
}

/// Whether the operator gives the same rows, within one batch, if its input is partitioned in any way.
pub(crate) fn is_divisible(operator: &LogicalPlan) -> bool {
    use LogicalPlan::{Aggregate, Filter, Projection, SubqueryAlias, Union, Unnest};
    let is_start = |call: &Expr| phase_of(call) == Some(Phase::Start);
    let fits = match operator {
        Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_) | Union(_) => true,
        // Whatever takes partial aggregates merges those of one key.
        Aggregate(aggregate) => aggregate.aggr_expr.iter().any(is_start),
        _ => slot_of(operator).is_some(),
    };
    fits && !operator.expressions().iter().any(has_subquery)
}
