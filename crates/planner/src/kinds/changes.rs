//! The nodes that convert between a relation and its changelog.

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Site, Verdict};

const PREVIOUS_ROWS: &str = "the rows of the previous evaluation";

/// `CHANGES` of an input that emits a changelog. It only labels each change with its `_op`.
#[derive(Debug)]
pub struct ChangesSpec {
    /// Whether the input may retract and insert equal rows, which must cancel out.
    pub cancel: bool,
}

impl NodeKind for ChangesSpec {
    fn is_stateful(&self) -> bool {
        false
    }

    fn signature(&self) -> String {
        format!("Changes {{ cancel: {} }}", self.cancel)
    }

    fn shape_word(&self) -> Option<String> {
        None
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::incremental("CHANGES", "")
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::Yes
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    fn restates(&self, _: i64) -> Verdict {
        Verdict::No
    }

    fn reach_ms(&self, edge: &InputEdge) -> i64 {
        edge.node_period_ms
    }

    fn lookback(&self) -> Lookback {
        Lookback::PreviousEvaluation
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn site(&self) -> Site {
        if self.cancel { Site::Shards } else { Site::AnyExecutor }
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::WholeRowUnlessSorted
    }
}

/// `CHANGES` of a recomputed relation, found by comparing its rows with those of the previous evaluation.
pub(super) struct CompareSpec;

impl NodeKind for CompareSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        "Compare".into()
    }

    fn shape_word(&self) -> Option<String> {
        Some("compare".into())
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::recomputed("CHANGES", PREVIOUS_ROWS)
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::Yes
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    fn restates(&self, _: i64) -> Verdict {
        Verdict::No
    }

    fn reach_ms(&self, edge: &InputEdge) -> i64 {
        edge.node_period_ms
    }

    fn lookback(&self) -> Lookback {
        Lookback::PreviousEvaluation
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::WholeRowUnlessSorted
    }
}

/// Gives a recomputed relation a changelog by the same comparison, for a reader that needs one.
pub(super) struct DifferenceSpec;

impl NodeKind for DifferenceSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        "Difference".into()
    }

    fn shape_word(&self) -> Option<String> {
        Some("compare".into())
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::recomputed("Difference", PREVIOUS_ROWS)
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::No
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::Yes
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
        Lookback::PreviousEvaluation
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::IfAnyInput
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::WholeRowUnlessSorted
    }
}
