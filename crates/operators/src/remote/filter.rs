//! A watermark filter on a cluster. Its few numbers stay with the leader, and executors sort its rows by them.

use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_planner::NodeId;

use super::Far;
use super::orders::{ShardInput, Stateless};
use super::stateless::Together;
use crate::event::WatermarkFilter;
use crate::invariant::broken;
use crate::operator::{BatchContext, Operator, StateSize};
use crate::registry::{OperatorState, StoredOperator};
use crate::{Delta, Rows};

pub(super) struct FarWatermarkFilter {
    pub filter: WatermarkFilter,
    pub node: NodeId,
    pub far: Far,
}

impl FarWatermarkFilter {
    pub(super) fn feed(&mut self, _: usize, feed: ShardInput) -> Result<()> {
        if feed.rows() > 0 {
            let work = Stateless::Sort(OperatorState::WatermarkFilter(self.filter.lend()));
            for reply in self.far.apply(self.node, work, &[feed], Together::None)? {
                let Some(OperatorState::WatermarkFilter(copy)) = reply.filter else {
                    return Err(broken("a watermark filter's task replies with its state"));
                };
                self.filter.absorb(&copy, reply.delta.inserted);
            }
        }
        Ok(())
    }
}

impl Operator for FarWatermarkFilter {
    fn begin(&mut self, step: &mut BatchContext<'_>, watermarks: &[[EventTime; 2]]) -> Result<()> {
        self.filter.begin(step, watermarks)
    }

    fn accept(&mut self, input_index: usize, time: BatchTime, delta: Delta) -> Result<()> {
        self.feed(input_index, ShardInput::new(time, delta))
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        self.filter.advance(step)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.filter.rows()
    }

    fn size(&self) -> StateSize {
        self.filter.size()
    }
}

impl StoredOperator for FarWatermarkFilter {
    fn save_state(&mut self) -> Result<OperatorState> {
        self.filter.save_state()
    }

    fn restore_state(&mut self, saved: &OperatorState) -> Result<()> {
        self.filter.restore_state(saved)
    }
}
