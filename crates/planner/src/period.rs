//! The rules that make the periods within a query agree.

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;
use tidemill_common::units::format_duration;
use tidemill_common::{Kind, Result};
use tidemill_sql::walk::visitor;
use tidemill_sql::{Extent, Input, Period, Temporal, TemporalKind};

/// The period that the inputs of `plan` agree on, with the name of one that has it. `None` means
/// that it reads only tables and constants.
pub(crate) fn period_of(plan: &LogicalPlan, interval_ms: i64) -> Result<Option<(Period, String)>> {
    let mut agreed: Option<(Period, String)> = None;
    plan.apply_with_subqueries(visitor(|plan| {
        let found = match (Input::of(plan), Temporal::of(plan)) {
            (Some(input), _) => input.period.map(|period| (period, input.name.clone())),
            (_, Some(temporal)) => temporal_period(temporal, interval_ms)?,
            _ => return Ok(TreeNodeRecursion::Continue),
        };
        match (&agreed, found) {
            (Some((first, first_name)), Some((other, name))) if first.ms(interval_ms) != other.ms(interval_ms) => {
                let [first, other] = [*first, other].map(|period| format_duration(period.ms(interval_ms)));
                return Err(Kind::Sql
                    .error(format!(
                        "inputs must have the same period, but {first_name} is due every {first} \
                         and {name} every {other}"
                    ))
                    .hint("give both the same slide with SLIDING(relation, width, slide)")
                    .at(Temporal::of(plan).and_then(|temporal| temporal.place))
                    .into());
            }
            (None, found) => agreed = found,
            _ => {}
        }
        Ok(TreeNodeRecursion::Jump)
    }))?;
    Ok(agreed)
}

pub(crate) fn temporal_period(temporal: &Temporal, interval_ms: i64) -> Result<Option<(Period, String)>> {
    let inner = period_of(&temporal.input, interval_ms)?;
    let TemporalKind::Window(Extent::Sliding { width, slide }) = temporal.kind else {
        return Ok(inner);
    };
    let (period, name) = inner.unwrap_or((Period::Batch, "its input".to_owned()));
    let step = period.ms(interval_ms);
    for (what, length) in [("width", width), ("slide", slide.unwrap_or(step))] {
        if length % step != 0 {
            let [length, step] = [length, step].map(format_duration);
            return Err(Kind::Sql
                .error(format!(
                    "a window's {what} must be a multiple of its input's period, but it is \
                     {length} and {name} is due every {step}"
                ))
                .at(temporal.place));
        }
    }
    Ok(Some((slide.map_or(period, Period::Every), format!("SLIDING({name})"))))
}
