//! `SLIDING` and `RUNNING`: windows in batch time. The rows are kept as they came, in chunks, until they expire.

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Result};

use tidemill_sql::Extent;
use tidemill_storage::Chunk;

use crate::chunk_list::{ChunkList, Expiries, Expiry};
use crate::columns::keep;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WindowState {
    rows: Rows,
    expiries: Rows,
    visible_rows: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct EarlierWindowState {
    /// Each chunk with its expiry, oldest first.
    chunks: Vec<(BatchTime, Chunk)>,
    /// How many of them had come by the last due time.
    visible: usize,
}

pub(crate) struct Window {
    extent: Extent,
    /// Its reader takes each row once, and none ever leaves, so none is kept.
    forgets: bool,
    rows: ChunkList,
    expiries: Expiries,
    /// How many of the rows had come by the last due time.
    visible_rows: usize,
}

impl Window {
    pub fn new(setup: NodeSetup<'_>, extent: Extent) -> Self {
        let forgets = setup.node().forgets();
        Self { extent, forgets, rows: ChunkList::default(), expiries: Expiries::default(), visible_rows: 0 }
    }

    fn push(&mut self, expiry: BatchTime, rows: Rows) {
        let count = Chunk::total_rows(&rows);
        // Rows that stay for good need no expiry, and would have one for each batch.
        if count > 0 && expiry != BatchTime::AFTER_ALL {
            self.expiries.push(Expiry { time: expiry, rows: count });
        }
        for chunk in rows {
            self.rows.push(chunk);
        }
    }
}

impl Operator for Window {
    fn wants(&self, _: usize, time: BatchTime) -> bool {
        expiry(self.extent, time).is_some()
    }

    fn accept(&mut self, _: usize, time: BatchTime, rows: Delta) -> Result<()> {
        let Some(expiry) = expiry(self.extent, time) else { return Ok(()) };
        self.push(expiry, if self.forgets { rows.inserted } else { keep(&rows.inserted)? });
        Ok(())
    }

    fn streams_input(&self, _: usize) -> bool {
        true
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        let mut delta = Delta::inserting(self.rows.last(self.rows.rows() - self.visible_rows));
        if self.forgets {
            self.rows = ChunkList::default();
            self.expiries = Expiries::default();
        } else {
            let leaving = self.expiries.drop_front(self.expiries.due(step.time));
            delta.deleted = self.rows.take_front(leaving);
        }
        self.visible_rows = self.rows.rows();
        Ok(delta)
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.rows.first(self.visible_rows))
    }

    fn size(&self) -> StateSize {
        StateSize { keys: self.rows.rows(), spillable: self.rows.bytes(), ..StateSize::default() }
    }
}

impl Persistent for Window {
    type State = WindowState;

    fn save(&mut self) -> Result<WindowState> {
        Ok(WindowState { rows: self.rows.save()?, expiries: self.expiries.save()?, visible_rows: self.visible_rows })
    }

    fn restore(&mut self, saved: &WindowState) -> Result<()> {
        self.rows = ChunkList::of(saved.rows.iter().cloned());
        self.expiries = Expiries::restored(&saved.expiries)?;
        self.visible_rows = saved.visible_rows;
        Ok(())
    }
}

impl Upgradable for Window {
    type EarlierState = EarlierWindowState;

    fn upgrade(&mut self, saved: &EarlierWindowState) -> Result<()> {
        for (expiry, chunk) in &saved.chunks {
            self.push(*expiry, vec![chunk.clone()]);
        }
        self.visible_rows = saved.chunks.iter().take(saved.visible).map(|(_, chunk)| chunk.rows()).sum();
        Ok(())
    }
}
