//! A Rust program's closure, which is called on each batch and may have a state table. The spec is the [`Closure`].

use tidemill_sql::{Closure, Needs};

use super::contract::{Explanation, InputEdge, Lookback, NodeKind, NodeView, ShardColumns, Site, Verdict};
use crate::shape::columns_word;

impl NodeKind for Closure {
    fn is_stateful(&self) -> bool {
        self.state.is_some()
    }

    fn signature(&self) -> String {
        format!("Closure({self:?})")
    }

    fn shape_word(&self) -> Option<String> {
        self.state.as_ref().map(|state| format!("closure {}", columns_word(&state.schema)))
    }

    fn explain(&self, _: &NodeView<'_>, is_batch_sized: bool) -> Explanation<'_> {
        let operator = format!("{self:?}");
        if self.state.is_some() {
            Explanation::incremental(operator, "one row per key")
        } else {
            Explanation::stateless(operator, is_batch_sized)
        }
    }

    fn is_batch_sized(&self) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_lasting_rows(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::IfAllInputs
    }

    fn has_rows_between_batches(&self, _: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    fn restates(&self, _: i64) -> Verdict {
        Verdict::IfAllInputs
    }

    fn reach_ms(&self, edge: &InputEdge) -> i64 {
        let Some(state) = &self.state else { return 0 };
        edge.running_ms.max(state.timeout.map_or(0, |timeout| timeout + edge.node_period_ms))
    }

    fn lookback(&self) -> Lookback {
        Lookback::SameBatch
    }

    fn accumulates_batches(&self) -> bool {
        false
    }

    fn is_sorted(&self) -> Verdict {
        (self.needs == Needs::AllRows).into()
    }

    fn unbounded_state(&self, _: &NodeView<'_>, _: &[bool]) -> Option<&'static str> {
        None
    }

    fn site(&self) -> Site {
        if self.needs == Needs::OneRow { Site::AnyExecutor } else { Site::Shards }
    }

    fn shard_columns(&self, node: &NodeView<'_>) -> ShardColumns {
        if self.needs == Needs::OneKey && node.input_count == 1 { ShardColumns::leading(1) } else { ShardColumns::None }
    }
}
