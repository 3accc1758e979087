//! A query as a list of nodes: stateless DataFusion plans, and the stateful operators between them.
//!
//! A node's inputs come before it, and the last node is the query's result. The list depends only
//! on the query's text and its [`Rules`], so stored state can be matched to it by position.

mod aggregate;
mod compile;
mod explain;
mod inspect;
mod period;

use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{LogicalPlan, TableSource};
use serde::{Deserialize, Serialize};

pub use aggregate::{Aggregation, Fold, FoldKind, Output};
pub use compile::Compiler;
pub use explain::Explained;
pub(crate) use inspect::volatility;
pub use period::Period;

use crate::sql::{Extent, Input};

/// Which rewrites compile a query. It is stored with the query and never changes, since the shape
/// of its state follows from it. New rules are a new variant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Rules {
    /// Keep the rows of every window, and recompute.
    Plain,
    Incremental1,
}

pub type NodeId = usize;

#[derive(Debug)]
pub struct Flow {
    pub nodes: Vec<Node>,
}

#[derive(Debug)]
pub struct Node {
    pub op: Op,
    pub inputs: Vec<NodeId>,
    pub schema: SchemaRef,
    pub period: Period,
    /// Equal for two nodes of one build that have the same rows.
    pub signature: u64,
    /// Equal for two nodes of one build whose state is about the same thing. Two aggregates with
    /// one identity may still differ in their folds.
    pub identity: u64,
    /// Whether a later node reads this one's changes rather than its rows.
    pub gives_changes: bool,
}

#[derive(Debug)]
pub enum Op {
    Input(Input),
    Fragment(Fragment),
    /// Keeps its input's rows for as long as the extent says.
    Window(Extent),
    /// Keeps partial aggregates of its inputs' rows.
    Aggregate(Aggregation),
    /// `CHANGES` by comparing the input's rows with those of its previous evaluation.
    Compare,
    /// `CHANGES` from the changes that the input reports, which may need equal rows cancelled.
    Changes {
        cancel: bool,
    },
}

/// A stateless plan that reads the node's inputs through [`Slot`]s.
#[derive(Debug)]
pub struct Fragment {
    pub plan: LogicalPlan,
    /// It mentions the batch time or is recursive, so its physical plan serves one batch only.
    pub single_use: bool,
    /// The same input always gives the same rows. If not, a replay must reuse the first answer.
    pub repeatable: bool,
    /// It calls `random()` or its kin, so even whether it has rows can differ.
    pub is_random: bool,
}

/// Stands in a fragment for the rows of the node's input number `index`.
#[derive(Debug)]
pub struct Slot {
    pub index: usize,
    pub schema: SchemaRef,
}

impl TableSource for Slot {
    fn schema(&self) -> SchemaRef {
        SchemaRef::clone(&self.schema)
    }
}

impl Node {
    pub fn is_stateful(&self) -> bool {
        matches!(self.op, Op::Window(_) | Op::Aggregate(_) | Op::Compare)
    }
}

impl Flow {
    pub fn root(&self) -> NodeId {
        self.nodes.len() - 1
    }

    pub fn result(&self) -> &Node {
        &self.nodes[self.root()]
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Input> {
        self.nodes.iter().filter_map(|node| match &node.op {
            Op::Input(input) => Some(input),
            _ => None,
        })
    }

    /// For each node, how far before its evaluation the batches that it depends on can lie: it
    /// reads `[t - reach, t]`. A `RUNNING` counts as `running`.
    pub fn reaches(&self, interval: i64, running: i64) -> Vec<i64> {
        let mut reaches: Vec<i64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let through = |(lane, input): (usize, &NodeId)| {
                let extent = match &node.op {
                    Op::Window(extent) => *extent,
                    Op::Aggregate(aggregation) => aggregation.extents[lane],
                    _ => Extent::Batch,
                };
                let own = match (extent, &node.op) {
                    (Extent::Sliding { width, .. }, _) => width - self.nodes[*input].period.ms(interval),
                    (Extent::Running, _) => running,
                    (_, Op::Compare | Op::Changes { .. }) => node.period.ms(interval),
                    (Extent::Batch, _) => 0,
                };
                reaches[*input].saturating_add(own)
            };
            let reach = node.inputs.iter().enumerate().map(through).max().unwrap_or(0);
            reaches.push(reach);
        }
        reaches
    }
}
