//! The leaves of a flow, which read a stream, a table or another query: as rows, or as a changelog.

use tidemill_sql::{Input, InputKind};

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, Site, Verdict};

impl NodeKind for Input {
    fn source(&self) -> Option<&Input> {
        Some(self)
    }

    fn is_stateful(&self) -> bool {
        false
    }

    fn signature(&self) -> String {
        format!("{} {:?}", self.id, self.kind)
    }

    fn shape_word(&self) -> Option<String> {
        None
    }

    fn explain(&self, _: &NodeView<'_>, is_batch_sized: bool) -> Explanation<'_> {
        Explanation::stateless(self, is_batch_sized)
    }

    fn is_batch_sized(&self) -> Verdict {
        (!self.is_table()).into()
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        (self.is_table() || self.is_maintained).into()
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        self.is_table().into()
    }

    fn restates(&self, _: i64) -> Verdict {
        self.is_table().into()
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
        (self.kind == InputKind::Query).into()
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn keeps_order(&self) -> bool {
        self.kind == InputKind::Stream
    }

    fn site(&self) -> Site {
        Site::SharedStore
    }
}

/// Reads the changelog of a table or of an incrementally maintained query.
#[derive(Debug)]
pub struct ChangelogScanSpec {
    pub input: Input,
    /// Whether the rows that a `ttl` removed are kept apart from the other retractions.
    pub reports_expiry: bool,
}

impl NodeKind for ChangelogScanSpec {
    fn source(&self) -> Option<&Input> {
        Some(&self.input)
    }

    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("{} {:?} {}", self.input.id, self.input.kind, self.reports_expiry)
    }

    fn shape_word(&self) -> Option<String> {
        Some("follow".into())
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::incremental(&self.input, "")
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
        self.input.is_table().into()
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

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn site(&self) -> Site {
        Site::ChunkList
    }
}
