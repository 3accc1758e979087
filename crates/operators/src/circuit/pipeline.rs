//! The way from an operator to the next one, if changes can travel it in parts. A join can give far more rows than
//! fit in memory, of which the aggregate above it keeps almost nothing.

use tidemill_common::BatchTime;
use tidemill_planner::{Flow, NodeId, Op};

pub(super) struct Pipeline {
    /// The row-wise fragments on the way, in order.
    pub fragments: Vec<NodeId>,
    pub consumer: NodeId,
    pub input_index: usize,
}

impl Pipeline {
    /// `None` unless the changes of `producer` at `time` go only through row-wise fragments to a stateful node.
    pub fn from(flow: &Flow, producer: NodeId, time: BatchTime) -> Option<Self> {
        let mut fragments = Vec::new();
        let mut last = producer;
        loop {
            let reader = flow.reader_of(last)?;
            let node = &flow.nodes[reader];
            if !flow.nodes[last].emits_changelog || !node.period.is_due(time) {
                return None;
            }
            if node.is_stateful() {
                let input_index = node.inputs.iter().position(|input| *input == last)?;
                return Some(Self { fragments, consumer: reader, input_index });
            }
            if !matches!(node.op, Op::Fragment(_)) || node.inputs.len() != 1 {
                return None;
            }
            fragments.push(reader);
            last = reader;
        }
    }
}
