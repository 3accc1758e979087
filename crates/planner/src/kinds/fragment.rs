//! The stateless parts of a query, each of which is an ordinary DataFusion plan.

use datafusion::logical_expr::{Expr, LogicalPlan};

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, Verdict};
use crate::branches::below_row_wise;
use crate::columns::{picks, slot_of};
use crate::inspect::{any_operator, fingerprint, is_random, is_repeatable, is_single_use, mixes_rows};

/// A stateless plan that reads the node's inputs through [`InputSlot`]s.
#[derive(Debug)]
pub struct Fragment {
    pub plan: LogicalPlan,
    /// It mentions the batch time or is recursive, so its physical plan serves one batch only.
    pub single_use: bool,
    /// It gives no rows while its inputs have none, whatever the batch time.
    pub needs_rows: bool,
    /// The same input always gives the same rows. If not, a replay must reuse the first answer.
    pub repeatable: bool,
    /// It calls `random()` or its kin, so even whether it has rows can differ.
    pub is_random: bool,
    /// The order of its rows matters, and several threads would mix it up.
    pub is_serial: bool,
    /// It treats each row of its one input on its own, so it can take them in parts.
    pub is_row_wise: bool,
    /// The columns of its one input that it gives, if it does nothing else.
    pub picks: Option<Vec<usize>>,
}

impl Fragment {
    pub fn new(plan: LogicalPlan) -> Self {
        let is_random = is_random(&plan);
        Self {
            single_use: is_single_use(&plan),
            needs_rows: needs_rows(&plan),
            repeatable: !is_random && is_repeatable(&plan),
            is_random,
            is_serial: false,
            is_row_wise: slot_of(below_row_wise(&plan)).is_some(),
            picks: picks(&plan),
            plan,
        }
    }
}

/// Whether `plan` has no rows while all its slots are empty.
fn needs_rows(plan: &LogicalPlan) -> bool {
    use LogicalPlan::{
        Aggregate, Distinct, Filter, Join, Limit, Projection, Sort, SubqueryAlias, Union, Unnest, Window,
    };
    let makes_no_rows = match plan {
        Projection(_) | Filter(_) | SubqueryAlias(_) | Unnest(_) | Union(_) | Join(_) => true,
        Sort(_) | Limit(_) | Window(_) | Distinct(_) => true,
        // With no key, and in a grouping set with none, there is a row even for no input.
        Aggregate(aggregate) => !matches!(aggregate.group_expr[..], [] | [Expr::GroupingSet(_), ..]),
        _ => slot_of(plan).is_some(),
    };
    makes_no_rows && plan.inputs().into_iter().all(needs_rows)
}

impl NodeKind for Fragment {
    fn is_stateful(&self) -> bool {
        false
    }

    fn signature(&self) -> String {
        fingerprint(&self.plan)
    }

    fn shape_word(&self) -> Option<String> {
        None
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::Plan(&self.plan)
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::IfAllInputs
    }

    fn restates(&self, _: i64) -> Verdict {
        Verdict::IfAllInputs
    }

    fn reach_ms(&self, _: &InputEdge) -> i64 {
        0
    }

    fn lookback(&self) -> Lookback {
        Lookback::SameBatch
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        let sorts = any_operator(&self.plan, |operator| matches!(operator, LogicalPlan::Sort(_)));
        if sorts { Verdict::Yes } else { Verdict::IfAnyInput }
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn is_endless(&self, node: &NodeView<'_>) -> Verdict {
        if node.emits_changelog { Verdict::IfAnyInput } else { Verdict::No }
    }

    fn is_append_only(&self, inputs_are_append_only: bool) -> bool {
        inputs_are_append_only
    }

    /// It keeps nothing, so it computes its rows from those of its inputs.
    fn rereads_inputs(&self, emits_rows: bool) -> bool {
        emits_rows
    }

    fn keeps_order(&self) -> bool {
        !any_operator(&self.plan, mixes_rows)
    }
}
