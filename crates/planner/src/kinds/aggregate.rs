//! Aggregates that keep a few values for each key, called folds, in place of the rows. `avg` is a sum and a count.
//!
//! The `Debug` text of [`Aggregation`] and of its parts is in the node's signature, so renaming any of them changes
//! that.

use arrow::datatypes::DataType;
use tidemill_sql::Extent;

use super::contract::{Explanation, GROUPS_BY_TIME, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Verdict};
use super::window::overlaps;
use crate::shape::extent_word;

/// Each input has the key columns first, then the columns that the folds read.
#[derive(Debug)]
pub struct Aggregation {
    pub keys: usize,
    /// The first fold counts rows, which tells when a key is gone.
    pub folds: Vec<Fold>,
    pub outputs: Vec<AggregateOutput>,
    /// One for each input, unless the aggregate reads changes.
    pub extents: Vec<Extent>,
    /// Whether the rows of a batch may come in another order when it is replayed.
    pub is_unordered: bool,
    pub description: String,
}

/// One column of state for each key.
#[derive(Clone, Debug, PartialEq)]
pub struct Fold {
    pub kind: FoldKind,
    /// The input column; none for a count of rows.
    pub column: Option<usize>,
    pub data_type: DataType,
    /// What is folded, in words that stay the same when other folds come or go.
    pub argument: String,
    /// Whether it takes each value of a key once.
    pub distinct: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FoldKind {
    Count,
    Sum,
    Min,
    Max,
}

/// How an aggregate's value follows from folds, which are named by position.
#[derive(Clone, Copy, Debug)]
pub enum AggregateOutput {
    Fold(usize),
    Sum { sum: usize, count: usize },
    Average { sum: usize, count: usize },
}

impl Aggregation {
    fn shape_word(&self) -> String {
        let fold_word = |fold: &Fold| match fold.kind {
            FoldKind::Count => "count",
            FoldKind::Sum => "sum",
            FoldKind::Min => "min",
            FoldKind::Max => "max",
        };
        let folds: Vec<&str> = self.folds.iter().map(fold_word).collect();
        let extents: Vec<String> = self.extents.iter().map(extent_word).collect();
        format!("aggregate {} {} {}", self.keys, folds.join(" "), extents.join(" "))
    }

    fn is_all_running(&self) -> bool {
        self.extents.iter().all(|extent| *extent == Extent::Running)
    }
}

/// An aggregate over windows, one for each input. Rows that enter and leave together are pre-aggregated into a pane.
#[derive(Debug)]
pub struct PaneAggregateSpec(pub Aggregation);

impl NodeKind for PaneAggregateSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("Aggregate({:?})", self.0)
    }

    fn shape_word(&self) -> Option<String> {
        Some(self.0.shape_word())
    }

    fn explain(&self, node: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let mut operator = self.0.description.clone();
        if !node.reads_changelog {
            let windows: Vec<String> = self.0.extents.iter().map(Extent::to_string).collect();
            operator += &format!(" over {}", windows.join(" and "));
        }
        let state = if self.0.is_all_running() { "totals per key" } else { "partial aggregates per key and slide" };
        Explanation::incremental(operator, state)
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

    fn restates(&self, period_ms: i64) -> Verdict {
        if self.0.extents.iter().any(|extent| overlaps(*extent, period_ms)) {
            Verdict::Yes
        } else {
            Verdict::IfAllInputs
        }
    }

    fn reach_ms(&self, edge: &InputEdge) -> i64 {
        if edge.is_changelog { 0 } else { edge.reach_of(self.0.extents[edge.input_index]) }
    }

    fn lookback(&self) -> Lookback {
        Lookback::Window(Extent::Running)
    }

    fn accumulates_batches(&self) -> bool {
        true
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, node: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        (self.0.extents.contains(&Extent::Running) && node.has_time_key(self.0.keys)).then_some(GROUPS_BY_TIME)
    }

    /// With no aggregate function it is a `DISTINCT`, whose rows never change.
    fn is_append_only(&self, _: bool) -> bool {
        self.0.outputs.is_empty() && self.0.is_all_running()
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::leading(self.0.keys)
    }
}

/// An aggregate of a changelog, whose rows can be retracted in any order.
#[derive(Debug)]
pub struct RetractableAggregateSpec(pub Aggregation);

impl NodeKind for RetractableAggregateSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("Tally({:?})", self.0)
    }

    fn shape_word(&self) -> Option<String> {
        Some(self.0.shape_word())
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let keeps_values =
            self.0.folds.iter().any(|fold| fold.distinct || matches!(fold.kind, FoldKind::Min | FoldKind::Max));
        let state = if keeps_values { "totals and distinct values per key" } else { "totals per key" };
        Explanation::incremental(&self.0.description, state)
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
        Lookback::SameBatch
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, node: &NodeView<'_>, endless_inputs: &[bool]) -> Option<&'static str> {
        (endless_inputs[0] && node.has_time_key(self.0.keys)).then_some(GROUPS_BY_TIME)
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::leading(self.0.keys)
    }
}
