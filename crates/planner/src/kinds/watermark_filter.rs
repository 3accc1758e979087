//! `LATE` and `ON_TIME`, and the step before every event-time window that drops the rows which came too late for it.

use tidemill_sql::Passes;

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, Site, Verdict};

/// Separates a batch's late rows from the others, by the watermark of the batch before.
#[derive(Debug)]
pub struct WatermarkFilterSpec {
    pub column: usize,
    pub passes: Passes,
}

impl NodeKind for WatermarkFilterSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("Gate(Gate {{ column: {}, passes: {:?} }})", self.column, self.passes)
    }

    fn shape_word(&self) -> Option<String> {
        Some("gate".into())
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        Explanation::stateless(if self.passes == Passes::Late { "LATE" } else { "ON_TIME" }, true)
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
        Site::AnyExecutor
    }
}
