//! What each kind of node does, as the compiler tells it to the operators. Columns go by position.

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DFSchemaRef, JoinType};
use datafusion::logical_expr::{Expr, LogicalPlan, TableSource};
use tidemill_sql::{Closure, EventWindow, Extent, Input, Passes};

#[derive(Debug)]
pub enum Op {
    Input(Input),
    /// The changes of a table or of a maintained result. Expired rows are told apart if the flag says so.
    ChangelogScan(Input, bool),
    Fragment(Fragment),
    /// Keeps its input's rows for as long as the extent says.
    Window(Extent),
    /// Keeps partial aggregates of its inputs' rows.
    Aggregate(Aggregation),
    /// Keeps aggregates of a relation whose rows leave in any order.
    RetractableAggregate(Aggregation),
    Groups(GroupsSpec),
    Join(JoinSpec),
    TopN(TopNSpec),
    WatermarkFilter(WatermarkFilterSpec),
    EventTimeWindow(EventTimeWindowSpec),
    Closure(Closure),
    /// Finds the changes of a recomputed relation.
    Difference,
    /// `CHANGES` by comparing the input's rows with those of its previous evaluation.
    Compare,
    /// `CHANGES` from the changes that the input reports, which may need equal rows cancelled.
    Changes {
        cancel: bool,
    },
}

/// A stateless plan that reads the node's inputs through [`InputSlot`]s.
#[derive(Debug)]
pub struct Fragment {
    pub plan: LogicalPlan,
    /// It mentions the batch time or is recursive, so its physical plan serves one batch only.
    pub single_use: bool,
    /// It gives no rows while its inputs have none, whatever the batch time.
    pub needs_rows: bool,
    /// The same input always gives the same rows. If not, a replay must reuse the first answer.
    pub repeatable: bool,
    /// It calls `random()` or its kin, so even whether it has rows can differ.
    pub is_random: bool,
    /// The order of its rows matters, and several threads would mix it up.
    pub is_serial: bool,
    /// The columns of its one input that it gives, if it does nothing else.
    pub picks: Option<Vec<usize>>,
}

/// Stands in a fragment for the rows of the node's input number `index`.
#[derive(Debug)]
pub struct InputSlot {
    pub index: usize,
    pub schema: SchemaRef,
}

impl TableSource for InputSlot {
    fn schema(&self) -> SchemaRef {
        SchemaRef::clone(&self.schema)
    }
}

/// Each input has the key columns first, then the columns that the folds read.
#[derive(Debug)]
pub struct Aggregation {
    pub keys: usize,
    /// The first fold counts rows, which tells when a key is gone.
    pub folds: Vec<Fold>,
    pub outputs: Vec<AggregateOutput>,
    /// One for each input, unless the aggregate reads changes.
    pub extents: Vec<Extent>,
    /// Whether the rows of a batch may come in another order when it is replayed.
    pub is_unordered: bool,
    pub description: String,
}

/// One column of state for each key.
#[derive(Clone, Debug, PartialEq)]
pub struct Fold {
    pub kind: FoldKind,
    /// The input column; none for a count of rows.
    pub column: Option<usize>,
    pub data_type: DataType,
    /// What is folded, in words that stay the same when other folds come or go.
    pub argument: String,
    /// Whether it takes each value of a key once.
    pub distinct: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FoldKind {
    Count,
    Sum,
    Min,
    Max,
}

/// How an aggregate's value follows from folds, which are named by position.
#[derive(Clone, Copy, Debug)]
pub enum AggregateOutput {
    Fold(usize),
    Sum { sum: usize, count: usize },
    Average { sum: usize, count: usize },
}

/// Keeps its inputs' rows by key, and runs a plan on those of the keys that changed. The inputs and
/// the plans have the key columns first.
#[derive(Debug)]
pub struct GroupsSpec {
    pub keys: usize,
    pub recompute: Fragment,
    /// Merges a key's rows into one, where they are partial aggregates that never leave.
    pub reduce: Option<Fragment>,
    pub has_partials: bool,
    pub description: String,
}

/// Each of the two inputs has the key columns first. The result has the other columns of the left
/// input, and then those of the right one, or a mark, or nothing, as its kind says.
#[derive(Debug)]
pub struct JoinSpec {
    /// Never one of the right-hand kinds.
    pub kind: JoinType,
    pub keys: usize,
    pub nulls_match: bool,
    /// It stands for `NOT IN`, where a NULL on either side is no proof of absence.
    pub is_null_aware: bool,
    /// What a pair must satisfy besides equal keys, and the names of a pair's columns.
    pub condition: Option<(Expr, DFSchemaRef)>,
    /// The left input is a batch that looks rows up, and is not kept.
    pub is_lookup: bool,
    /// If set, a row of that side can match nothing once the node's watermark for that side has
    /// passed the row's last column plus this many nanoseconds.
    pub deadlines: [Option<i64>; 2],
    pub description: String,
}

/// The first rows of each key. The input has the keys, then what is sorted by, then the columns of
/// the result, to which the row's number is added if `numbers` says so.
#[derive(Debug)]
pub struct TopNSpec {
    pub keys: usize,
    pub order: Vec<arrow::compute::SortOptions>,
    pub skip: usize,
    pub fetch: usize,
    pub numbers: bool,
    /// No row ever leaves the input, so only the first ones are kept.
    pub append_only: bool,
    pub description: String,
}

impl TopNSpec {
    /// Whether it keeps only the best rows, and reads its whole input again when they run out.
    pub fn refills(&self) -> bool {
        self.keys == 0 && !self.append_only
    }
}

/// Sorts a batch's rows into the late ones and the others, by the watermark of the batch before.
#[derive(Debug)]
pub struct WatermarkFilterSpec {
    pub column: usize,
    pub passes: Passes,
}

/// Keeps rows, or partial aggregates of them, until their windows close, and adds the windows' bounds.
#[derive(Debug)]
pub struct EventTimeWindowSpec {
    pub window: EventWindow,
    pub slice: usize,
    /// For sessions: the columns of the keys, and of the first and last event time that a row stands for.
    pub keys: Vec<usize>,
    pub span: [usize; 2],
    /// Merges the partial aggregates of one slice and group.
    pub reduce: Option<Fragment>,
}
