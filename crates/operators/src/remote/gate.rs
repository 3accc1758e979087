//! A gate on a cluster. Its few numbers stay with the leader, and executors sort its rows by them.

use tidemill_common::Result;
use tidemill_planner::NodeId;

use super::Far;
use super::orders::{Feed, Stateless};
use super::stateless::Together;
use crate::event::Gate;
use crate::operator::{Operator, Saved, Size, Step, mismatch};
use crate::{Delta, Rows};

pub(super) struct FarGate {
    pub gate: Gate,
    pub node: NodeId,
    pub far: Far,
}

impl Operator for FarGate {
    fn begin(&mut self, step: &mut Step<'_>, watermarks: &[[i64; 2]]) -> Result<()> {
        self.gate.begin(step, watermarks)
    }

    fn accept(&mut self, lane: usize, time: i64, delta: Delta) -> Result<()> {
        self.feed(lane, Feed::new(time, delta))
    }

    fn feed(&mut self, _: usize, feed: Feed) -> Result<()> {
        if feed.rows() > 0 {
            for reply in self.far.apply(self.node, Stateless::Sort(self.gate.lend()), &[feed], Together::None)? {
                self.gate.absorb(&reply.gate.ok_or_else(mismatch)?, reply.delta.inserted)?;
            }
        }
        Ok(())
    }

    fn advance(&mut self, step: &mut Step<'_>) -> Result<Delta> {
        self.gate.advance(step)
    }

    fn rows(&mut self) -> Result<Rows> {
        self.gate.rows()
    }

    fn save(&mut self) -> Result<Saved> {
        self.gate.save()
    }

    fn restore(&mut self, saved: &Saved) -> Result<()> {
        self.gate.restore(saved)
    }

    fn size(&self) -> Size {
        self.gate.size()
    }
}
