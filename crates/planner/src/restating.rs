//! Tells a result that repeats its rows from batch to batch from one that is append-only.
//!
//! The answer guides warnings and charts, and never evaluation. A relation that mixes both kinds counts as
//! append-only, because the usual mix is a stream that is joined with a table.

use tidemill_sql::{Extent, Input, InputKind};

use crate::{Flow, Op};

impl Flow {
    /// Whether an input row goes on counting in later results, so that those do not add up.
    /// `query_restates` answers the same question for a query that this one reads.
    pub fn restates(&self, interval: i64, mut query_restates: impl FnMut(&Input) -> bool) -> bool {
        let mut restating: Vec<bool> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let overlaps = |extent: &Extent| match *extent {
                Extent::Batch => false,
                Extent::Sliding { width, slide } => width > slide.unwrap_or(node.period.ms(interval)),
                Extent::Running => true,
            };
            let inputs_restate = node.inputs.iter().all(|input| restating[*input]);
            restating.push(match &node.op {
                Op::Input(input) | Op::ChangelogScan(input, _) => {
                    input.is_table() || (input.kind == InputKind::Query && query_restates(input))
                }
                Op::Window(extent) => overlaps(extent) || inputs_restate,
                Op::Aggregate(aggregation) => aggregation.extents.iter().any(overlaps) || inputs_restate,
                Op::Compare | Op::Changes { .. } | Op::WatermarkFilter(_) | Op::EventTimeWindow(_) => false,
                Op::Fragment(_)
                | Op::RetractableAggregate(_)
                | Op::Groups(_)
                | Op::Join(_)
                | Op::TopN(_)
                | Op::Closure(_)
                | Op::Difference => inputs_restate,
            });
        }
        restating[self.root()]
    }
}
