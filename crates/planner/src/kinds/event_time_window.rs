//! `TUMBLE`, `HOP` and `SESSION`. Each window is emitted once, when the watermark passes its end.

use datafusion::logical_expr::LogicalPlan;
use tidemill_sql::EventWindow;

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Verdict};
use super::fragment::Fragment;

/// Keeps rows, or partial aggregates of them, until their windows close, and adds the windows' bounds.
#[derive(Debug)]
pub struct EventTimeWindowSpec {
    pub window: EventWindow,
    /// The column with the start of the row's slice, which is a stretch of time whose rows are all in the same windows.
    pub slice: usize,
    /// For sessions: the columns of the keys, and of the first and last event time that a row stands for.
    pub keys: Vec<usize>,
    pub span: [usize; 2],
    /// Merges the partial aggregates of one slice and group.
    pub reduce: Option<Fragment>,
}

impl EventTimeWindowSpec {
    fn is_session(&self) -> bool {
        matches!(self.window, EventWindow::Session { .. })
    }
}

impl NodeKind for EventTimeWindowSpec {
    fn is_stateful(&self) -> bool {
        true
    }

    fn signature(&self) -> String {
        format!("{:?}", (self.window, &self.keys))
    }

    fn shape_word(&self) -> Option<String> {
        Some(match self.window {
            EventWindow::Hop { slide, size } => format!("hop {slide} {size}"),
            EventWindow::Session { gap } => format!("session {gap}"),
        })
    }

    fn explain(&self, _: &NodeView<'_>, _: bool) -> Explanation<'_> {
        let kept = if self.reduce.is_some() { "partial aggregates" } else { "the rows" };
        Explanation::incremental(self.window, format!("{kept} of the open windows"))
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
        edge.event_window_ms
    }

    fn lookback(&self) -> Lookback {
        Lookback::OpenWindows
    }

    fn accumulates_batches(&self) -> bool {
        true
    }

    fn is_sorted(&self) -> Verdict {
        Verdict::No
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn shard_columns(&self, _: &NodeView<'_>) -> ShardColumns {
        if self.is_session() {
            return ShardColumns::These(self.keys.clone());
        }
        match self.reduce.as_ref().map(|reduce| &reduce.plan) {
            // The slice comes first, and is left out, so that a group stays in one shard.
            Some(LogicalPlan::Aggregate(aggregate)) => ShardColumns::These((1..aggregate.group_expr.len()).collect()),
            Some(_) => ShardColumns::None,
            None => ShardColumns::WholeRow,
        }
    }

    /// A session's rows are stored with their keys in front.
    fn stored_shard_columns(&self) -> Option<Vec<usize>> {
        self.is_session().then(|| (0..self.keys.len()).collect())
    }
}
