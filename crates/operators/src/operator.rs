//! What every stateful operator does. A new operator implements [`Operator`] and [`Persistent`], and is listed in
//! `registry`.

use std::any::Any;
use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Counts, EventTime, Result};
use tidemill_planner::{Flow, Node, NodeId};
use tidemill_sql::Input;
use tidemill_storage::Chunk;

use crate::cache::Cache;
use crate::invariant::broken;
use crate::{Compute, Delta, Inputs, Rows};

/// One batch's entry in the determinant log: the output of each node that could have answered otherwise, such as a plan
/// with `random()` or `LIMIT`. A replay of the batch uses these rows, and so comes out the same.
pub type Determinants = BTreeMap<NodeId, Rows>;

/// Takes a part of one batch's changes.
pub(crate) type EmitPart<'a> = dyn FnMut(Delta) -> Result<()> + 'a;

/// What an operator is built from, besides its spec.
#[derive(Clone, Copy)]
pub(crate) struct NodeSetup<'a> {
    pub flow: &'a Flow,
    pub id: NodeId,
    pub compute: &'a Compute,
}

impl<'a> NodeSetup<'a> {
    pub fn node(self) -> &'a Node {
        &self.flow.nodes[self.id]
    }

    pub fn input(self, index: usize) -> &'a Node {
        &self.flow.nodes[self.node().inputs[index]]
    }
}

/// One batch in progress.
pub(crate) struct BatchContext<'a> {
    pub time: BatchTime,
    pub inputs: &'a mut dyn Inputs,
    pub determinants: &'a mut Determinants,
    pub counts: Counts,
}

impl<'a> BatchContext<'a> {
    pub fn new(time: BatchTime, inputs: &'a mut dyn Inputs, determinants: &'a mut Determinants) -> Self {
        Self { time, inputs, determinants, counts: Counts::new() }
    }
}

/// The state of one node, and the work that brings it from one batch to the next.
///
/// In each batch the circuit calls `begin`, then `accept` for each input that is due, then `advance` if the node itself
/// is due. The operator's rows change only in `advance`, so between due times they are those of the last one.
///
/// The same calls on the same state must give the same rows, or else the operator must put its output in the batch's
/// [`Determinants`]. After an error its state may be half updated, and it is not called again.
pub(crate) trait Operator: Any + Send {
    /// Whether the rows that an input has at `time` can matter. If not, they are not computed.
    fn wants(&self, _input_index: usize, _time: BatchTime) -> bool {
        true
    }

    /// Starts a batch, with each of the node's watermarks before and after it. A node that has watermarks gets this
    /// call only when it is due.
    fn begin(&mut self, _step: &mut BatchContext<'_>, _watermarks: &[[EventTime; 2]]) -> Result<()> {
        Ok(())
    }

    /// Takes an input that is due at `time`: its changelog if it emits one, or else its rows as insertions.
    fn accept(&mut self, input_index: usize, time: BatchTime, delta: Delta) -> Result<()>;

    /// Whether one batch's changes of an input may come in several calls of `accept`, before `begin`. It must then
    /// keep little of each, and its rows must not depend on how the changes are cut or ordered.
    fn accepts_parts(&self) -> bool {
        false
    }

    /// Whether it works through an input a few rows at a time, and watches its own memory meanwhile. It can then take
    /// more rows than fit in memory, such as all those of a large table.
    fn streams_input(&self, _input_index: usize) -> bool {
        false
    }

    /// Whether it must accept all the rows of its first input again before it can advance. If so, it has cleared its
    /// state to receive them.
    fn needs_refill(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Moves to a due time, and returns how its rows changed. That may be empty unless the node emits a changelog.
    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta>;

    /// The same, but it may hand some of the changes to `emit` as it goes, and return only the rest.
    fn advance_in_parts(&mut self, step: &mut BatchContext<'_>, _emit: &mut EmitPart<'_>) -> Result<Delta> {
        self.advance(step)
    }

    /// All its rows, as of the last `advance`.
    fn rows(&mut self) -> Result<Rows>;

    /// The input whose rows are its own, if they are to be read from there instead.
    fn stands_for(&self) -> Option<&Input> {
        None
    }

    /// For an event-time window, the watermarks of its result before and after the last batch.
    fn watermarks(&self) -> Option<[EventTime; 2]> {
        None
    }

    /// It is called after every batch, so it should be cheap.
    fn size(&self) -> StateSize;

    /// Its hash tables, if its state is on the keyed store.
    fn cache(&mut self) -> Option<&mut dyn Cache> {
        None
    }

    // Only a cluster calls the remaining methods.

    /// For an aggregate with no state yet: `rows`, pre-aggregated by key.
    fn summarize(&mut self, _rows: &[Chunk]) -> Result<Rows> {
        Err(broken("only a pane aggregate pre-aggregates rows for a shuffle"))
    }

    /// Adds what `summarize` gave to the rows that were accepted last.
    fn accept_summaries(&mut self, _input_index: usize, _summaries: &[Chunk]) -> Result<()> {
        Err(broken("only a pane aggregate receives pre-aggregated rows"))
    }

    /// Its rows in three parts, so that the retractions of all shards can be put before their insertions.
    fn rows_by_side(&mut self) -> Result<Delta> {
        self.rows().map(Delta::inserting)
    }

    /// Whether its last changes could have been others, had its input come in another order.
    fn depends_on_order(&mut self) -> bool {
        false
    }

    /// For an event-time window, how far it has got.
    fn frontier(&self) -> Option<Frontier> {
        None
    }

    /// The numbers of its open windows, if other shards may have rows of the same.
    fn shared_windows(&self) -> Vec<Range<i64>> {
        Vec::new()
    }

    /// Tells a shard how far they all have got.
    fn agree(&mut self, _frontier: Frontier) {}

    /// For a top-N, a packed row past which no change matters.
    fn floor(&self) -> Option<Vec<u8>> {
        None
    }
}

/// How an operator's state goes into a checkpoint and comes back. A restored operator must give the same rows as the
/// one that was saved, whatever the number of threads of either.
pub(crate) trait Persistent {
    /// Its serde form is the stored format, so a field keeps its stored name and a new field needs a default.
    type State;

    /// The state, in chunks and runs that are new only where it changed since the last call.
    fn save(&mut self) -> Result<Self::State>;

    /// Fills an operator that has had no other call. What is on the keyed store may stay there until it is needed.
    fn restore(&mut self, saved: &Self::State) -> Result<()>;
}

/// An operator whose state had another form in formats 1 and 2.
pub(crate) trait Upgradable {
    type EarlierState;

    /// Fills an operator that has had no other call. All its state is then unsaved, so the next save converts it.
    fn upgrade(&mut self, saved: &Self::EarlierState) -> Result<()>;
}

/// What an operator holds, for memory accounting and for metrics.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct StateSize {
    /// Keys, or for an operator that keeps rows, rows.
    pub keys: usize,
    /// Memory that counts against the pool.
    pub pinned: usize,
    /// The part of that which an eviction frees.
    pub evictable: usize,
    /// Bytes in chunks, which a checkpoint can spill.
    pub spillable: usize,
    /// What its keyed stores take in their files.
    pub stored: usize,
    pub late_rows: u64,
    pub watermark: Option<EventTime>,
    pub open_windows: usize,
    /// The earliest end of an open window.
    pub next_close: Option<EventTime>,
}

impl StateSize {
    /// For an operator whose memory is all cache.
    pub fn cached(keys: usize, memory: usize, stored: usize) -> Self {
        Self { keys, pinned: memory, evictable: memory, stored, ..Self::default() }
    }
}

/// What the shards of an event-time window must agree on, to close windows as one operator would.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Frontier {
    /// Windows that end by this time, in nanoseconds, are closed.
    pub closed: i64,
    pub has_rows: bool,
}

impl Frontier {
    pub fn joined(self, other: Self) -> Self {
        Self { closed: self.closed.max(other.closed), has_rows: self.has_rows || other.has_rows }
    }
}
