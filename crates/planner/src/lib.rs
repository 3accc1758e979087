//! A query as a tree of nodes: stateless DataFusion plans, and the stateful operators between them.
//!
//! A node's inputs come before it, and the last node is the query's result. The list depends only
//! on the query's text and its [`Rules`], so stored state can be matched to it by position.

mod changes;
mod columns;
mod compile;
mod event_time;
mod explain;
mod growth;
mod implied_keys;
mod inspect;
mod normalize;
mod op;
mod period;
mod restating;
mod rules;
mod shape;
mod spread;
mod stages;

use arrow::datatypes::SchemaRef;
use serde::{Deserialize, Serialize};
use tidemill_sql::{Closure, Extent, Input, Period};

pub use compile::Compiler;
pub use explain::Explained;
pub use op::{
    AggregateOutput, Aggregation, EventTimeWindowSpec, Fold, FoldKind, Fragment, GroupsSpec, InputSlot, JoinSpec, Op,
    TopNSpec, WatermarkFilterSpec,
};
pub use spread::flat_columns;
pub use stages::Stages;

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

/// The least of the watermarks of these.
pub type Watermark = Vec<WatermarkSource>;

#[derive(Clone, Debug)]
pub enum WatermarkSource {
    /// A column of a stream or of a query's result.
    Input(Input, usize),
    /// The `window_start` of a node's windows.
    Windows(NodeId),
}

#[derive(Debug)]
pub struct Flow {
    pub nodes: Vec<Node>,
    /// The columns of the result that are event times.
    pub event_times: Vec<(usize, Watermark)>,
    /// For a maintained result, columns in which no two of its rows agree.
    pub key: Option<Vec<usize>>,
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
    /// Whether its reader takes its changes rather than its rows.
    pub emits_changelog: bool,
    /// Whether anything reads all its rows. If not, it may forget them.
    pub emits_rows: bool,
    /// No row ever leaves it.
    pub append_only: bool,
    /// The watermarks that its operator goes by.
    pub watermarks: Vec<Watermark>,
}

impl Node {
    pub fn is_stateful(&self) -> bool {
        match &self.op {
            Op::Input(_) | Op::Fragment(_) | Op::Changes { .. } => false,
            Op::Closure(closure) => closure.state.is_some(),
            _ => true,
        }
    }

    /// Whether it lets go of rows that are still in its relation.
    pub fn forgets(&self) -> bool {
        let may = match &self.op {
            Op::Window(extent) => *extent == Extent::Running,
            Op::Join(join) => join.deadlines.iter().any(Option::is_some),
            _ => false,
        };
        may && !self.emits_rows
    }
}

impl Flow {
    pub fn root(&self) -> NodeId {
        self.nodes.len() - 1
    }

    pub fn result(&self) -> &Node {
        &self.nodes[self.root()]
    }

    pub fn is_stateful(&self) -> bool {
        self.nodes.iter().any(Node::is_stateful)
    }

    pub fn inputs(&self) -> impl Iterator<Item = &Input> {
        self.nodes.iter().filter_map(|node| match &node.op {
            Op::Input(input) | Op::ChangelogScan(input, _) => Some(input),
            _ => None,
        })
    }

    /// Whether a row of node `id` can still be there in the next batch, as those of a window or a table are.
    pub fn has_lasting_rows(&self, id: NodeId) -> bool {
        let node = &self.nodes[id];
        match &node.op {
            Op::Input(input) => input.is_table() || input.is_maintained,
            Op::Window(Extent::Sliding { width, slide: Some(slide) }) if !node.emits_changelog => width > slide,
            Op::ChangelogScan(..) | Op::Window(_) | Op::Aggregate(_) | Op::RetractableAggregate(_) | Op::Difference => {
                true
            }
            Op::Compare | Op::Changes { .. } | Op::WatermarkFilter(_) | Op::EventTimeWindow(_) => false,
            Op::Fragment(_) | Op::Groups(_) | Op::Join(_) | Op::TopN(_) | Op::Closure(_) => {
                node.inputs.iter().all(|input| self.has_lasting_rows(*input))
            }
        }
    }

    /// Whether the result's rows come in an order that only the order of the batch's rows decides.
    pub fn keeps_order(&self) -> bool {
        self.nodes.iter().all(|node| match &node.op {
            Op::Input(input) => input.kind == tidemill_sql::InputKind::Stream,
            Op::Fragment(fragment) => !inspect::any_operator(&fragment.plan, inspect::mixes_rows),
            _ => false,
        })
    }

    /// Whether some state depends on what the input `id` had in earlier batches, and not only on what it has now.
    pub fn looks_back_on(&self, id: u64) -> bool {
        let mut reads: Vec<bool> = Vec::with_capacity(self.nodes.len());
        self.nodes.iter().any(|node| {
            let is_it = matches!(&node.op, Op::Input(input) | Op::ChangelogScan(input, _) if input.id == id);
            reads.push(is_it || node.inputs.iter().any(|input| reads[*input]));
            let gathers = |input: &NodeId| reads[*input] && !self.nodes[*input].emits_changelog;
            matches!(node.op, Op::Window(_) | Op::Aggregate(_) | Op::EventTimeWindow(_))
                && node.inputs.iter().any(gathers)
        })
    }

    /// For each node, how far before its evaluation the batches that it depends on can lie: it
    /// reads `[t - reach, t]`. A `RUNNING` counts as `running`, and an event-time window as `closing`.
    pub fn reaches(&self, interval: i64, running: i64, closing: i64) -> Vec<i64> {
        let mut reaches: Vec<i64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let through = |(branch, input): (usize, &NodeId)| {
                let extent = match &node.op {
                    Op::Window(extent) => *extent,
                    Op::Aggregate(_) if self.nodes[*input].emits_changelog => Extent::Batch,
                    Op::Aggregate(aggregation) => aggregation.extents[branch],
                    _ => Extent::Batch,
                };
                let own = match (extent, &node.op) {
                    (Extent::Sliding { width, .. }, _) => width - self.nodes[*input].period.ms(interval),
                    (Extent::Running, _) => running,
                    (_, Op::EventTimeWindow(_)) => closing,
                    (_, Op::Closure(Closure { state: Some(state), .. })) => {
                        running.max(state.timeout.map_or(0, |timeout| timeout + node.period.ms(interval)))
                    }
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
