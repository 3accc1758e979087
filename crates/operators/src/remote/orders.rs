//! What the leader asks of executors, and what they answer. None of it is stored.

use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Counts, EventTime, Result};
use tidemill_planner::NodeId;
use tidemill_storage::Chunk;

use crate::registry::OperatorState;

use crate::operator::{Frontier, StateSize};
use crate::{Delta, Rows};

/// A `MERGE`'s table counts as the node after the last of its source.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub(super) node: NodeId,
    pub(super) task: ExecutorTask,
}

#[derive(Serialize, Deserialize)]
pub(super) enum ExecutorTask {
    /// With no `feeds`, it takes those that the dealers had.
    Apply { work: Stateless, time: BatchTime, feeds: Vec<ShardInput> },
    /// Splits `feeds` among `count` shards, and gives each task those that it lists.
    Deal { feeds: Vec<ShardInput>, count: usize, tasks: Vec<Vec<usize>> },
    /// The feeds that were not dealt come with `work`.
    Step { work: Work, count: usize, shards: Vec<ShardTarget>, is_replay: bool },
    /// Splits each list of a snapshot among the `wanted` shards, out of `count`.
    Divide { lists: Vec<Rows>, keys: Vec<usize>, count: usize, wanted: Vec<usize> },
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Stateless {
    /// Gives the feed, which has been through its fragment.
    Pass,
    ByKey,
    /// The chunk has no rows, and the columns that count.
    Cancel(Chunk),
    Label,
    /// Takes the feed through a watermark filter that is in this state.
    Sort(OperatorState),
    Closure,
}

/// A fragment, or one of its stages.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Stage {
    Whole,
    Before(usize),
    ByKey,
    After,
}

/// What an operator or a task takes from one input.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ShardInput {
    pub(super) time: BatchTime,
    /// What `inputs` go through first, if there is not just the one.
    pub(super) through: Option<(NodeId, Stage)>,
    pub(super) inputs: Vec<Delta>,
    pub(super) keys: ShardKey,
}

/// What decides the shard of a feed's row.
#[derive(Clone, Serialize, Deserialize)]
pub(super) enum ShardKey {
    Columns(Vec<usize>),
    /// The key that the `MERGE` gives it.
    Merge,
}

/// Calls that every shard makes, in order.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Work {
    pub calls: Vec<ShardCall>,
    pub feeds: Vec<ShardInput>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum ShardCall {
    Begin {
        time: BatchTime,
        watermarks: Vec<[EventTime; 2]>,
        frontier: Option<Frontier>,
    },
    /// Takes the next feed.
    Accept {
        #[serde(rename = "lane")]
        input_index: usize,
        time: BatchTime,
        has_rows: bool,
    },
    /// If it does, the calls after this are not made.
    RunsDry,
    Advance {
        time: BatchTime,
        is_final: bool,
        #[serde(rename = "journal")]
        determinants: Option<Rows>,
        report: Report,
    },
    Rows,
    Save,
}

/// What a shard gives when it has advanced.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Report {
    Rows,
    /// Its changes after these nodes, less those that the top-N with this floor has no use for.
    Changes {
        tail: Vec<NodeId>,
        floor: Option<(NodeId, Vec<u8>)>,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) struct ShardTarget {
    pub index: usize,
    pub life: u64,
    /// How many orders it has carried out in this life.
    pub version: u64,
    /// What a new life starts from.
    pub base: Option<OperatorState>,
}

/// A dealer's rows for one task: for each feed, those of each of its shards.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parcel(pub(super) Vec<Vec<ShardShare>>);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ShardShare {
    pub delta: Delta,
    /// Inserted rows that an aggregate's dealer has folded already.
    pub summaries: Rows,
}

#[derive(Default, Serialize, Deserialize)]
pub struct TaskReply {
    pub(super) delta: Delta,
    #[serde(rename = "gate")]
    pub(super) filter: Option<OperatorState>,
    pub(super) counts: Counts,
    /// Whether a closure could give other rows another time.
    pub(super) is_unrepeatable: bool,
    /// `None` for a shard that is not there in the version asked for.
    pub(super) shards: Vec<Option<ShardOutcome>>,
    /// For each list, the rows of each shard.
    pub(super) divided: Vec<Vec<Rows>>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct ShardOutcome {
    /// An error in it counts only if the rows turn out to be needed.
    pub report: Option<Result<Delta>>,
    /// How many rows changed, even if they are not reported.
    pub changed: usize,
    pub is_dry: bool,
    pub depends_on_order: bool,
    #[serde(rename = "journal")]
    pub determinants: Option<Rows>,
    pub counts: Counts,
    pub saved: Option<OperatorState>,
    pub size: StateSize,
    pub watermarks: Option<[EventTime; 2]>,
    pub frontier: Option<Frontier>,
    pub windows: Vec<std::ops::Range<i64>>,
    pub floor: Option<Vec<u8>>,
}

impl TaskReply {
    /// Whether the executor goes on referring to the reply's chunks.
    pub fn is_snapshot(&self) -> bool {
        self.shards.iter().flatten().any(|outcome| outcome.saved.is_some())
    }
}

impl Order {
    /// If it is a dealer's, how many parcels it gives.
    pub fn parcels(&self) -> Option<usize> {
        if let ExecutorTask::Deal { tasks, .. } = &self.task { Some(tasks.len()) } else { None }
    }
}

impl ShardInput {
    pub(super) fn new(time: BatchTime, delta: Delta) -> Self {
        Self { time, through: None, inputs: vec![delta], keys: ShardKey::Columns(Vec::new()) }
    }

    pub(super) fn through(time: BatchTime, stage: (NodeId, Stage), inputs: Vec<Delta>) -> Self {
        Self { time, through: Some(stage), inputs, keys: ShardKey::Columns(Vec::new()) }
    }

    pub(super) fn by(self, columns: Vec<usize>) -> Self {
        Self { keys: ShardKey::Columns(columns), ..self }
    }

    pub(super) fn rows(&self) -> usize {
        self.inputs.iter().map(Delta::rows).sum()
    }
}

/// The shards' reports as one.
pub(super) fn reported(outcomes: Vec<ShardOutcome>) -> Result<Delta> {
    outcomes.into_iter().filter_map(|outcome| outcome.report).collect()
}
