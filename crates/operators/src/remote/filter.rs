//! A watermark filter on a cluster. Its few numbers stay with the leader, and executors sort its rows by them.

use tidemill_common::Result;
use tidemill_planner::NodeId;

use super::Far;
use super::orders::{ShardInput, Stateless};
use super::stateless::Together;
use crate::event::WatermarkFilter;
use crate::operator::{BatchContext, Operator, OperatorState, StateSize, mismatch};
use crate::{Delta, Rows};

pub(super) struct FarWatermarkFilter {
    pub filter: WatermarkFilter,
    pub node: NodeId,
    pub far: Far,
}

impl Operator for FarWatermarkFilter {
    fn begin(&mut self, step: &mut BatchContext<'_>, watermarks: &[[i64; 2]]) -> Result<()> {
        self.filter.begin(step, watermarks)
    }

    fn accept(&mut self, input_index: usize, time: i64, delta: Delta) -> Result<()> {
        self.feed(input_index, ShardInput::new(time, delta))
    }

    fn feed(&mut self, _: usize, feed: ShardInput) -> Result<()> {
        if feed.rows() > 0 {
            for reply in self.far.apply(self.node, Stateless::Sort(self.filter.lend()), &[feed], Together::None)? {
                self.filter.absorb(&reply.filter.ok_or_else(mismatch)?, reply.delta.inserted)?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        self.filter.advance(step)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.filter.rows()
    }

    fn save(&mut self) -> Result<OperatorState> {
        self.filter.save()
    }

    fn restore(&mut self, saved: &OperatorState) -> Result<()> {
        self.filter.restore(saved)
    }

    fn size(&self) -> StateSize {
        self.filter.size()
    }
}
