//! How a circuit on a cluster advances an operator whose state is on executors.

use std::sync::Arc;

use tidemill_common::Result;
use tidemill_planner::{NodeId, Op};

use super::Circuit;
use crate::Delta;
use crate::invariant::broken;
use crate::operator::BatchContext;
use crate::remote::{ClusterDriver, Report, Sharded};

impl Circuit {
    fn sharded(&mut self, id: NodeId) -> Result<&mut Sharded> {
        Sharded::of(self.operator(id)?).ok_or_else(|| broken("only a sharded operator is advanced on executors"))
    }

    fn driver(&mut self) -> Result<&mut ClusterDriver> {
        self.remote.as_mut().ok_or_else(|| broken("a circuit with a sharded operator is on a cluster"))
    }

    /// Ends a batch for an operator with shards. Returns how many rows changed, if it is due.
    pub(super) fn finish_shards(&mut self, id: NodeId, step: &mut BatchContext<'_>) -> Result<Option<usize>> {
        let flow = Arc::clone(&self.flow);
        let time = step.time;
        if !flow.nodes[id].period.is_due(time) {
            return self.sharded(id)?.settle().map(|()| None);
        }
        let mut tail = self.driver()?.tail(id).to_vec();
        // After a replacement, a `CHANGES` has an operator for a batch.
        tail.truncate(tail.iter().take_while(|node| self.operator(**node).is_err()).count());
        let last = tail.last().copied().unwrap_or(id);
        let top = if flow.nodes[last].emits_changelog { flow.reader_of(last) } else { None };
        let floor = top.and_then(|top| Some((top, self.sharded(top).ok()?.floor.clone()?)));
        let emits_changelog = flow.nodes[id].emits_changelog;
        let report = if emits_changelog { Report::Changes { tail, floor } } else { Report::Rows };
        let mut may_refill = matches!(&flow.nodes[id].op, Op::TopN(top) if top.refills());
        let (reported, changed) = loop {
            let sharded = self.sharded(id)?;
            if let Some(reported) = sharded.advance_with(step, report.clone(), may_refill)? {
                break (reported, sharded.changed);
            }
            may_refill = false;
            let rows = self.rows(flow.nodes[id].inputs[0], step)?;
            self.operator(id)?.accept(0, time, Delta::inserting(rows))?;
        };
        if emits_changelog {
            self.driver()?.set_ready(last, reported);
        }
        Ok(Some(changed))
    }
}
