//! Top-N, for `ORDER BY ... LIMIT`, `DISTINCT ON` and a filter on `row_number()`.

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Verdict};

/// The first rows of each key. The input has the keys, then what is sorted by, then the columns of
/// the result, to which the row's number is added if `numbers` says so.
#[derive(Debug)]
pub struct TopNSpec {
    pub keys: usize,
    pub order: Vec<arrow::compute::SortOptions>,
    pub skip: usize,
    pub fetch: usize,
    pub numbers: bool,
    /// Whether the input never retracts a row, so that only the first rows need be kept.
    pub append_only: bool,
    pub description: String,
}

impl TopNSpec {
    /// Whether it keeps only the best rows, and reads its whole input again when they run out.
    pub fn refills(&self) -> bool {
        self.keys == 0 && !self.append_only
    }
}

impl NodeKind for TopNSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        let Self { keys, order, skip, fetch, numbers, append_only, description } = self;
        format!(
            "Top(Top {{ keys: {keys}, order: {order:?}, skip: {skip}, fetch: {fetch}, numbers: {numbers}, \
             grows_only: {append_only}, description: {description:?} }})"
        )
    }

    fn shape_word(&self) -> Option<String> {
        Some(format!("top {} {} {}", self.keys, self.skip, self.fetch))
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let state =
            if self.append_only || self.refills() { "the first rows" } else { "the rows of each key, in order" };
        Explanation::incremental(&self.description, state)
    }

    fn is_batch_sized(&self) -> Verdict {
        (self.keys == 0).into()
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
        (self.keys == 0).into()
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn rereads_inputs(&self, _: bool) -> bool {
        self.refills()
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        ShardColumns::leading(self.keys)
    }
}
