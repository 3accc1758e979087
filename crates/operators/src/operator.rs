//! What every stateful operator does, and the forms in which their state is stored.
//!
//! An operator's rows change only in `advance`, so between due times they are those of the last one.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_common::{Counts, Error, Kind, Result};
use tidemill_planner::NodeId;
use tidemill_sql::Input;
use tidemill_storage::Chunk;

use crate::event::Frontier;
use crate::remote::{ShardInput, Sharded, TableContents};
use crate::{Delta, Rows, aggregate, changelog_scan, event, history, window};

pub trait Inputs {
    /// The rows of `input` in the batch at `time`.
    fn read(&mut self, input: &Input, time: i64) -> Result<Rows>;

    /// How a table or a maintained result changed from the batch at `after` to that at `time`.
    fn changes(&mut self, input: &Input, after: i64, time: i64) -> Result<Delta>;

    /// Does what `Delta::cancel` does, wherever the query runs.
    fn cancel(&mut self, delta: Delta, schema: &SchemaRef) -> Result<Delta> {
        delta.cancel(schema)
    }

    /// The watermarks of a column before and after the batch at `time`. There are none for a stream
    /// that has been silent from its start for longer than its timeout, which holds nothing back.
    fn watermarks(&mut self, input: &Input, column: usize, time: i64) -> Result<[Option<i64>; 2]>;

    /// Whether `input` is set aside as idle, before and after the batch at `time`. Its watermarks then
    /// count only if all the other inputs are idle too.
    fn is_idle(&self, input: &Input, time: i64) -> [bool; 2];

    /// Whether the input ends with the batch at `time`, which closes every event-time window.
    fn is_final(&self, time: i64) -> bool;
}

/// What the plans that could have answered otherwise gave in one batch, by node. Given to a replay
/// of that batch, it makes the replay come out the same.
pub type Determinants = BTreeMap<NodeId, Rows>;

/// One batch in progress.
pub(crate) struct BatchContext<'a> {
    pub time: i64,
    pub inputs: &'a mut dyn Inputs,
    pub determinants: &'a mut Determinants,
    pub counts: Counts,
}

impl<'a> BatchContext<'a> {
    pub fn new(time: i64, inputs: &'a mut dyn Inputs, determinants: &'a mut Determinants) -> Self {
        Self { time, inputs, determinants, counts: Counts::new() }
    }
}

pub(crate) trait Operator: Send {
    /// Whether the rows of input `input_index` at `time` can matter. If not, they are not computed.
    fn wants(&self, _lane: usize, _time: i64) -> bool {
        true
    }

    /// Is called in every batch before the inputs, with the node's watermarks before and after it.
    fn begin(&mut self, _step: &mut BatchContext<'_>, _watermarks: &[[i64; 2]]) -> Result<()> {
        Ok(())
    }

    /// Takes an input that is due at `time`: its changes if it gives them, or else its rows as inserted.
    fn accept(&mut self, input_index: usize, time: i64, delta: Delta) -> Result<()>;

    /// The same on a cluster, where the input may have a fragment to go through first.
    fn feed(&mut self, _lane: usize, _feed: ShardInput) -> Result<()> {
        Err(mismatch())
    }

    /// For an aggregate that is new: `rows`, folded by key.
    fn summarize(&mut self, _rows: &[Chunk]) -> Result<Rows> {
        Err(mismatch())
    }

    /// Adds what `summarize` gave to the rows that were accepted last.
    fn accept_summaries(&mut self, _lane: usize, _summaries: &[Chunk]) -> Result<()> {
        Err(mismatch())
    }

    /// Whether it cannot advance until it has accepted all the rows of its first input anew.
    fn needs_refill(&mut self) -> Result<bool> {
        Ok(false)
    }

    /// Moves to a due time. The changes need be reported only if the node says it gives them.
    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta>;

    fn rows(&mut self) -> Result<Rows>;

    /// The same in three parts. Of several shards, the parts of one kind go together.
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

    /// The input whose rows are its own, if they are to be read from there.
    fn stands_for(&self) -> Option<&Input> {
        None
    }

    /// The state, in chunks that are new only where it changed since the last call.
    fn save(&mut self) -> Result<OperatorState>;

    /// Fills a new operator.
    fn restore(&mut self, saved: &OperatorState) -> Result<()>;

    fn size(&self) -> StateSize;

    /// Itself, if it stands for shards on executors.
    fn sharded(&mut self) -> Option<&mut Sharded> {
        None
    }

    /// For an event-time window, the watermarks of its result before and after the last batch.
    fn watermarks(&self) -> Option<[i64; 2]> {
        None
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct StateSize {
    /// Keys, or for an operator that keeps rows, rows.
    pub keys: usize,
    /// Memory that cannot be spilled.
    pub pinned: usize,
    /// Bytes in chunks, which can.
    pub spillable: usize,
    pub late_rows: u64,
    pub watermark: Option<i64>,
    pub open_windows: usize,
    /// The earliest end of an open window.
    pub next_close: Option<i64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum OperatorState {
    Window(window::WindowState),
    Aggregate(aggregate::AggregateState),
    /// The rows of the previous evaluation.
    Compare(Rows),
    #[serde(rename = "follow")]
    ChangelogScan(changelog_scan::ChangelogScanState),
    #[serde(rename = "tally")]
    RetractableAggregate(aggregate::retractable::RetractableAggregateState),
    Join(history::HistoryState),
    Groups {
        started: bool,
        rows: history::HistoryState,
    },
    Closure {
        started: bool,
        rows: history::HistoryState,
    },
    #[serde(rename = "top")]
    TopN(history::HistoryState),
    #[serde(rename = "gate")]
    WatermarkFilter(event::WatermarkFilterState),
    Slices(event::SlicesState),
    Sessions {
        closed: i64,
        rows: history::HistoryState,
    },
    /// It only travels to executors, and is in no checkpoint.
    Table(TableContents),
}

pub(crate) fn mismatch() -> Error {
    Kind::Internal.error("the stored state does not fit the query's plan")
}
