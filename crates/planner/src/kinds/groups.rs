//! The fallback for keyed work that has no operator of its own, such as a median or a window function.

use super::contract::{Explanation, GROUPS_BY_TIME, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Verdict};
use super::fragment::Fragment;
use crate::inspect::fingerprint;

/// Keeps its inputs' rows by key, and runs a plan on those of the keys that changed. The inputs and
/// the plans have the key columns first.
#[derive(Debug)]
pub struct GroupsSpec {
    pub keys: usize,
    pub recompute: Fragment,
    /// Merges a key's rows into one, where they are partial aggregates that never leave.
    pub reduce: Option<Fragment>,
    pub has_partials: bool,
    pub description: String,
}

impl NodeKind for GroupsSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        fingerprint(&self.recompute.plan)
    }

    fn shape_word(&self) -> Option<String> {
        Some(format!("groups {}", self.keys))
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let kept = if self.has_partials { "partial aggregates" } else { "the rows" };
        Explanation::incremental(&self.description, format!("{kept} of each key, to recompute the keys that change"))
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::No
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::Yes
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
        Verdict::No
    }

    fn unbounded_state(&self, node: &NodeView<'_>, endless_inputs: &[bool]) -> Option<&'static str> {
        if self.reduce.is_none() && endless_inputs.contains(&true) {
            return Some(
                "one of its functions needs every row of a RUNNING relation; use SLIDING, or a function that keeps a \
                 summary, such as approx_percentile_cont, or a filter on row_number()",
            );
        }
        (endless_inputs[0] && node.has_time_key(self.keys)).then_some(GROUPS_BY_TIME)
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::leading(self.keys)
    }
}
