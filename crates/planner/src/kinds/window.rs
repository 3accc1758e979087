//! `SLIDING` and `RUNNING`: windows in batch time, which keep their input's rows. The spec is the window's [`Extent`].

use tidemill_sql::Extent;

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, Site, Verdict};
use crate::shape::extent_word;

/// Whether a row can be in two evaluations of a window that is due every `period_ms`.
pub(super) fn overlaps(extent: Extent, period_ms: i64) -> bool {
    match extent {
        Extent::Batch => false,
        Extent::Sliding { width, slide } => width > slide.unwrap_or(period_ms),
        Extent::Running => true,
    }
}

impl NodeKind for Extent {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("Window({self:?})")
    }

    fn shape_word(&self) -> Option<String> {
        Some(format!("window {}", extent_word(self)))
    }

    fn explain(&self, node: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let state = if node.forgets {
            ""
        } else if *self == Self::Running {
            "the rows since the query started"
        } else {
            "the rows of the window"
        };
        if node.emits_changelog { Explanation::incremental(self, state) } else { Explanation::recomputed(self, state) }
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::No
    }

    fn has_lasting_rows(&self, node: &NodeView<'_>) -> Verdict {
        match self {
            Self::Sliding { width, slide: Some(slide) } if !node.emits_changelog => (width > slide).into(),
            Self::Batch | Self::Sliding { .. } | Self::Running => Verdict::Yes,
        }
    }

    fn has_rows_between_batches(&self, node: &NodeView<'_>) -> Verdict {
        (!node.forgets).into()
    }

    fn restates(&self, period_ms: i64) -> Verdict {
        if overlaps(*self, period_ms) { Verdict::Yes } else { Verdict::IfAllInputs }
    }

    fn reach_ms(&self, edge: &InputEdge) -> i64 {
        edge.reach_of(*self)
    }

    fn lookback(&self) -> Lookback {
        Lookback::Window(*self)
    }

    fn accumulates_batches(&self) -> bool {
        true
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, node: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        (*self == Self::Running && node.emits_rows)
            .then_some("it keeps every row of a RUNNING relation; SLIDING would bound that")
    }

    fn is_endless(&self, _: &NodeView<'_>) -> Verdict {
        (*self == Self::Running).into()
    }

    fn is_append_only(&self, _: bool) -> bool {
        *self == Self::Running
    }

    fn can_forget(&self) -> bool {
        *self == Self::Running
    }

    fn site(&self) -> Site {
        Site::ChunkList
    }
}
