//! What the planner must know about a kind of node. The passes over a flow ask these questions, and know no kind.

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use tidemill_sql::{Extent, Input};

/// One kind of node, implemented by its spec: the parameters that the compiler gives to its operator.
///
/// Every answer depends only on the spec and the arguments, so each process that plans a query agrees on it. A
/// method has a default only where that is correct for any operator, if slower or less informative.
pub(crate) trait NodeKind {
    /// The stream, table or query that it reads. Only a leaf of the flow has one.
    fn source(&self) -> Option<&Input> {
        None
    }

    /// Whether it has an operator, which the circuit steps in every batch and saves in checkpoints.
    fn is_stateful(&self) -> bool;

    /// Text that differs between two specs whose output can differ. Its hash decides whether state survives when a
    /// query is replaced or planned in a newer dialect. Some kinds spell it with a former name, so that the hash stays.
    fn signature(&self) -> String;

    /// Describes the layout of its state, if it has any. The text is stored, so it must never change.
    fn shape_word(&self) -> Option<String>;

    /// How `EXPLAIN QUERY` shows it.
    fn explain(&self, node: &NodeView<'_>, is_batch_sized: bool) -> Explanation<'_>;

    /// Whether its rows are only those that the batch brought or changed, so that reading them all is cheap.
    fn is_batch_sized(&self) -> Verdict;

    /// Whether one of its rows can still be there in the next batch. If such a row is rejected, that is reported
    /// once, and not in every batch.
    fn has_lasting_rows(&self, node: &NodeView<'_>) -> Verdict;

    /// Whether its rows can be read from state alone. A state migration can then fill its reader without a replay.
    fn has_rows_between_batches(&self, node: &NodeView<'_>) -> Verdict;

    /// Whether an input row goes on counting in later results, so that those do not add up. For a node that reads a
    /// query, that query can make the answer yes.
    fn restates(&self, period_ms: i64) -> Verdict;

    /// How long before an evaluation a batch of one input can still affect it. Too short an answer makes a rebuild of
    /// its state replay too few batches.
    fn reach_ms(&self, edge: &InputEdge) -> i64;

    /// Which batches of its inputs a one-off SELECT must step through to get the node's rows at one time.
    fn lookback(&self) -> Lookback;

    /// Whether it collects the rows that an input had in earlier batches, unless that input emits a changelog.
    fn accumulates_batches(&self) -> bool;

    /// Whether its rows may be in an order that the user asked for, which a shuffle would lose.
    fn is_sorted(&self) -> Verdict;

    /// A warning, if its state must grow for as long as the query runs. It says why, and what would bound the state.
    /// `endless_inputs` has the answer of [`Self::is_endless`] for each input.
    fn unbounded_state(&self, node: &NodeView<'_>, endless_inputs: &[bool]) -> Option<&'static str>;

    /// Whether it has a row for every row that ever arrived. This only guides warnings.
    fn is_endless(&self, _node: &NodeView<'_>) -> Verdict {
        Verdict::No
    }

    /// Whether it never retracts a row, which lets its reader keep less.
    fn is_append_only(&self, _inputs_are_append_only: bool) -> bool {
        false
    }

    /// Whether it drops rows that are still in its relation, provided that nothing reads that relation whole.
    fn can_forget(&self) -> bool {
        false
    }

    /// Whether it may ask for all the rows of an input that emits a changelog. That input must then keep them.
    fn rereads_inputs(&self, _emits_rows: bool) -> bool {
        false
    }

    /// Whether the order of its rows follows only from the order in which a stream's rows arrived.
    fn keeps_order(&self) -> bool {
        false
    }

    /// The first input that its state depends on. Those before it are only passed through, a batch at a time.
    fn first_kept_input(&self) -> usize {
        0
    }

    /// Whether an idle input still holds its watermarks back.
    fn waits_for_idle_inputs(&self) -> bool {
        false
    }

    /// Where it runs on a cluster.
    fn site(&self) -> Site {
        Site::Shards
    }

    /// The input columns by which its work can be partitioned. Rows that affect each other must agree in them.
    fn shard_columns(&self, _node: &NodeView<'_>) -> ShardColumns {
        ShardColumns::None
    }

    /// Where those columns are in the rows that it stores, if not where they are in its input.
    fn stored_shard_columns(&self) -> Option<Vec<usize>> {
        None
    }
}

/// An answer about a node, which may depend on the same question about its inputs.
#[derive(Clone, Copy)]
pub(crate) enum Verdict {
    Yes,
    No,
    IfAllInputs,
    IfAnyInput,
}

impl Verdict {
    /// `inputs` gives the answer for each input, and is consumed only as far as needed.
    pub fn resolve(self, mut inputs: impl Iterator<Item = bool>) -> bool {
        match self {
            Self::Yes => true,
            Self::No => false,
            Self::IfAllInputs => inputs.all(|holds| holds),
            Self::IfAnyInput => inputs.any(|holds| holds),
        }
    }
}

impl From<bool> for Verdict {
    fn from(holds: bool) -> Self {
        if holds { Self::Yes } else { Self::No }
    }
}

/// What a kind may know about the place of its node in a finished flow.
pub(crate) struct NodeView<'a> {
    pub schema: &'a SchemaRef,
    pub input_count: usize,
    /// Whether its first input emits a changelog.
    pub reads_changelog: bool,
    pub emits_changelog: bool,
    pub emits_rows: bool,
    /// Whether it can forget rows, and nothing prevents that.
    pub forgets: bool,
}

impl NodeView<'_> {
    /// Whether one of its first `keys` columns is a timestamp, so that new keys never stop arriving.
    pub fn has_time_key(&self, keys: usize) -> bool {
        self.schema.fields()[..keys].iter().any(|key| matches!(key.data_type(), DataType::Timestamp(..)))
    }
}

pub(super) const GROUPS_BY_TIME: &str =
    "it groups a RUNNING relation by a time, and keeps every group; TUMBLE lets go of those that are over";

/// One input of a node, as [`NodeKind::reach_ms`] sees it.
pub(crate) struct InputEdge {
    pub input_index: usize,
    pub is_changelog: bool,
    pub input_period_ms: i64,
    pub node_period_ms: i64,
    /// The reach that the caller assumes for state that never expires.
    pub running_ms: i64,
    /// The reach that the caller assumes for an event-time window, which has none in batch time.
    pub event_window_ms: i64,
}

impl InputEdge {
    /// The reach of a node that keeps this input's rows for `extent`.
    pub fn reach_of(&self, extent: Extent) -> i64 {
        match extent {
            Extent::Batch => 0,
            Extent::Sliding { width, .. } => width - self.input_period_ms,
            Extent::Running => self.running_ms,
        }
    }
}

/// The batches of a node's inputs on which its rows at one time depend.
pub(crate) enum Lookback {
    SameBatch,
    PreviousEvaluation,
    Window(Extent),
    /// Those since its oldest open event-time window began.
    OpenWindows,
}

/// How `EXPLAIN QUERY` shows a node.
pub(crate) enum Explanation<'a> {
    Line {
        operator: String,
        evaluation: &'static str,
        state: String,
    },
    /// Each operator of the plan gets a line.
    Plan(&'a LogicalPlan),
}

impl Explanation<'_> {
    /// For a node whose cost follows what changed.
    pub fn incremental(operator: impl ToString, state: impl ToString) -> Self {
        Self::Line { operator: operator.to_string(), evaluation: "incremental", state: state.to_string() }
    }

    /// For a node whose cost follows the size of a window or a table.
    pub fn recomputed(operator: impl ToString, state: impl ToString) -> Self {
        Self::Line { operator: operator.to_string(), evaluation: "recomputed", state: state.to_string() }
    }

    /// For a node that keeps no rows, and costs what it reads.
    pub fn stateless(operator: impl ToString, is_batch_sized: bool) -> Self {
        let evaluation = if is_batch_sized { "per batch" } else { "recomputed" };
        Self::Line { operator: operator.to_string(), evaluation, state: String::new() }
    }
}

/// Where a node runs on a cluster.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Site {
    /// Its rows are already in the shared store.
    SharedStore,
    /// Its state is only a list of chunks in the shared store, which stays with the leader.
    ChunkList,
    /// Any executor can take any of its rows.
    AnyExecutor,
    /// It is partitioned by its [`ShardColumns`]. With none, one executor has it all.
    Shards,
}

/// The input columns by which a node's rows are partitioned on a cluster.
pub(crate) enum ShardColumns {
    None,
    These(Vec<usize>),
    /// Only equal rows need to meet.
    WholeRow,
    /// The same, but a sorted input is not partitioned.
    WholeRowUnlessSorted,
}

impl ShardColumns {
    pub fn leading(count: usize) -> Self {
        Self::These((0..count).collect())
    }
}
