//! `SLIDING` and `RUNNING`: windows in batch time. The rows are kept as they came, in chunks, until they expire.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};

use tidemill_sql::Extent;
use tidemill_storage::Chunk;

use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::{Delta, Rows};

/// When the rows of batch `time` leave a relation; `None` if they fall between two windows.
pub(crate) fn expiry(extent: Extent, time: BatchTime) -> Option<BatchTime> {
    match extent {
        Extent::Batch => Some(time + 1),
        Extent::Running => Some(BatchTime::AFTER_ALL),
        Extent::Sliding { width, slide: None } => Some(time + width),
        Extent::Sliding { width, slide: Some(slide) } => {
            let expiry = (time + width).round_up(slide);
            (expiry > time.round_up(slide)).then_some(expiry)
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct WindowState {
    /// Each chunk with its expiry, oldest first.
    chunks: VecDeque<(BatchTime, Chunk)>,
    /// How many of them had come by the last due time.
    visible: usize,
}

pub(crate) struct Window {
    extent: Extent,
    /// Its reader takes each row once, and none ever leaves, so none is kept.
    forgets: bool,
    state: WindowState,
    size: StateSize,
}

impl Window {
    pub fn new(setup: NodeSetup<'_>, extent: Extent) -> Self {
        Self { extent, forgets: setup.node().forgets(), state: WindowState::default(), size: StateSize::default() }
    }

    fn push(&mut self, expiry: BatchTime, chunk: Chunk) {
        self.size.keys += chunk.rows();
        self.size.spillable += chunk.bytes();
        self.state.chunks.push_back((expiry, chunk));
    }
}

impl Operator for Window {
    fn wants(&self, _: usize, time: BatchTime) -> bool {
        expiry(self.extent, time).is_some()
    }

    fn accept(&mut self, _: usize, time: BatchTime, rows: Delta) -> Result<()> {
        let Some(expiry) = expiry(self.extent, time) else { return Ok(()) };
        for chunk in rows.inserted {
            self.push(expiry, if self.forgets { chunk } else { chunk.keep()? });
        }
        Ok(())
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let entering = self.state.chunks.iter().skip(self.state.visible).map(|(_, chunk)| chunk.clone());
        let mut delta = Delta::inserting(entering.collect());
        while let Some((_, chunk)) = self.state.chunks.pop_front_if(|(expiry, _)| *expiry <= step.time || self.forgets)
        {
            self.size.keys -= chunk.rows();
            self.size.spillable -= chunk.bytes();
            if !self.forgets {
                delta.deleted.push(chunk);
            }
        }
        self.state.visible = self.state.chunks.len();
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.state.chunks.iter().take(self.state.visible).map(|(_, chunk)| chunk.clone()).collect())
    }

    fn size(&self) -> StateSize {
        self.size
    }
}

impl Persistent for Window {
    type State = WindowState;

    fn save(&mut self) -> Result<WindowState> {
        Ok(self.state.clone())
    }

    fn restore(&mut self, saved: &WindowState) -> Result<()> {
        saved.chunks.iter().for_each(|(expiry, chunk)| self.push(*expiry, chunk.clone()));
        self.state.visible = saved.visible;
        Ok(())
    }
}
