//! A compiled query, and the questions about it that are answered by asking each node's kind.

use arrow::datatypes::SchemaRef;
use tidemill_common::BatchTime;
use tidemill_sql::{Extent, Input, InputKind, Period};

use crate::kinds::Op;
use crate::kinds::contract::{InputEdge, Lookback, NodeKind, NodeView, Verdict};
use crate::shape::columns_word;

/// A node's position in its flow.
pub type NodeId = usize;

/// A watermark, as the sources of which it is the minimum.
pub type Watermark = Vec<WatermarkSource>;

#[derive(Clone, Debug)]
pub enum WatermarkSource {
    /// A column of a stream or of a query's result.
    Input(Input, usize),
    /// The `window_start` of a node's windows.
    Windows(NodeId),
}

/// A query's dataflow. Each node comes after its inputs, and the last node is the result.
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
    /// Equal for two nodes that have the same rows, if one build of Tidemill compiled both.
    pub signature: u64,
    /// Equal for two such nodes whose state is about the same thing. Two aggregates with one identity may still differ
    /// in their folds.
    pub identity: u64,
    /// Whether its reader takes its changelog rather than its rows.
    pub emits_changelog: bool,
    /// Whether anything reads all its rows. If not, it need not keep them materialized.
    pub emits_rows: bool,
    /// Whether it never retracts a row.
    pub append_only: bool,
    /// The watermarks that its operator is given in each batch.
    pub watermarks: Vec<Watermark>,
}

impl Node {
    pub fn is_stateful(&self) -> bool {
        self.op.kind().is_stateful()
    }

    /// Whether it drops rows that are still in its relation.
    pub fn forgets(&self) -> bool {
        self.op.kind().can_forget() && !self.emits_rows
    }

    /// The first input that its state depends on. A lookup join keeps nothing of the input before that.
    pub fn first_kept_input(&self) -> usize {
        self.op.kind().first_kept_input()
    }

    /// Whether an idle input still holds its watermarks back.
    pub fn waits_for_idle_inputs(&self) -> bool {
        self.op.kind().waits_for_idle_inputs()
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
        self.nodes.iter().filter_map(|node| node.op.source())
    }

    pub(crate) fn view(&self, id: NodeId) -> NodeView<'_> {
        let node = &self.nodes[id];
        NodeView {
            schema: &node.schema,
            input_count: node.inputs.len(),
            reads_changelog: node.inputs.first().is_some_and(|input| self.nodes[*input].emits_changelog),
            emits_changelog: node.emits_changelog,
            emits_rows: node.emits_rows,
            forgets: node.forgets(),
        }
    }

    /// Asks node `id` a question, and then its inputs if the answer depends on them.
    pub(crate) fn ask(&self, id: NodeId, question: fn(&dyn NodeKind, &NodeView<'_>) -> Verdict) -> bool {
        let node = &self.nodes[id];
        question(node.op.kind(), &self.view(id)).resolve(node.inputs.iter().map(|input| self.ask(*input, question)))
    }

    /// Whether a row of node `id` can still be there in the next batch, as those of a window or a table are.
    pub fn has_lasting_rows(&self, id: NodeId) -> bool {
        self.ask(id, |kind, node| kind.has_lasting_rows(node))
    }

    /// Whether the rows of node `id` can be read from state alone.
    pub fn has_rows_between_batches(&self, id: NodeId) -> bool {
        self.ask(id, |kind, node| kind.has_rows_between_batches(node))
    }

    /// Whether the result's rows come in an order that only the order of the batch's rows decides.
    pub fn keeps_order(&self) -> bool {
        self.nodes.iter().all(|node| node.op.kind().keeps_order())
    }

    /// For each node, the time of the earliest batch of it that the result at `time` depends on. Event-time windows
    /// need the batches from `open` on.
    pub fn earliest_needed(&self, time: BatchTime, interval_ms: i64, open: BatchTime) -> Vec<BatchTime> {
        let mut earliest = vec![time; self.nodes.len()];
        for (id, node) in self.nodes.iter().enumerate().rev() {
            if earliest[id] == BatchTime::BEFORE_ALL {
                for input in &node.inputs {
                    earliest[*input] = BatchTime::BEFORE_ALL;
                }
                continue;
            }
            let due = node.period.last_due(earliest[id]);
            earliest[id] = due;
            for input in &node.inputs {
                let period = self.nodes[*input].period;
                earliest[*input] = match node.op.kind().lookback() {
                    Lookback::SameBatch | Lookback::Window(Extent::Batch) => due,
                    Lookback::Window(Extent::Sliding { width, .. }) => period.next_due(due - width + 1),
                    Lookback::Window(Extent::Running) => BatchTime::BEFORE_ALL,
                    Lookback::OpenWindows => open.min(due),
                    Lookback::PreviousEvaluation => due - period.ms(interval_ms),
                };
            }
        }
        earliest
    }

    /// Whether some state depends on what the input `id` had in earlier batches, and not only on what it has now.
    pub fn looks_back_on(&self, id: u64) -> bool {
        let mut reads_it: Vec<bool> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let brings_its_rows = |input: &NodeId| reads_it[*input] && !self.nodes[*input].emits_changelog;
            if node.op.kind().accumulates_batches() && node.inputs.iter().any(brings_its_rows) {
                return true;
            }
            let is_it = node.op.source().is_some_and(|input| input.id == id);
            reads_it.push(is_it || node.inputs.iter().any(|input| reads_it[*input]));
        }
        false
    }

    /// Each node's reach in milliseconds: its evaluation at `t` depends on the batches in `[t - reach, t]`.
    /// A `RUNNING` counts as `running_ms`, and an event-time window as `event_window_ms`.
    pub fn reaches(&self, interval_ms: i64, running_ms: i64, event_window_ms: i64) -> Vec<i64> {
        let mut reaches: Vec<i64> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let through = |(input_index, input): (usize, &NodeId)| {
                let edge = InputEdge {
                    input_index,
                    is_changelog: self.nodes[*input].emits_changelog,
                    input_period_ms: self.nodes[*input].period.ms(interval_ms),
                    node_period_ms: node.period.ms(interval_ms),
                    running_ms,
                    event_window_ms,
                };
                reaches[*input].saturating_add(node.op.kind().reach_ms(&edge))
            };
            let reach = node.inputs.iter().enumerate().map(through).max().unwrap_or(0);
            reaches.push(reach);
        }
        reaches
    }

    /// Whether an input row goes on counting in later results, so that those do not add up.
    /// `query_restates` answers the same question for a query that this one reads.
    ///
    /// The answer guides warnings and charts, and never evaluation. A relation that mixes both kinds counts as
    /// append-only, because the usual mix is a stream that is joined with a table.
    pub fn restates(&self, interval_ms: i64, mut query_restates: impl FnMut(&Input) -> bool) -> bool {
        let mut restating: Vec<bool> = Vec::with_capacity(self.nodes.len());
        for node in &self.nodes {
            let verdict = node.op.kind().restates(node.period.ms(interval_ms));
            let restates = verdict.resolve(node.inputs.iter().map(|input| restating[*input]))
                || node.op.source().is_some_and(|input| input.kind == InputKind::Query && query_restates(input));
            restating.push(restates);
        }
        restating[self.root()]
    }

    /// Why the state grows without bound, if it does, and what would bound it.
    pub fn unbounded(&self) -> Option<&'static str> {
        let is_endless = |id: &NodeId| self.ask(*id, |kind, node| kind.is_endless(node));
        self.nodes.iter().enumerate().find_map(|(id, node)| {
            let endless_inputs: Vec<bool> = node.inputs.iter().map(is_endless).collect();
            node.op.kind().unbounded_state(&self.view(id), &endless_inputs)
        })
    }

    /// What a Rust program's query must keep the same for its stored state and results to fit. The text is stored.
    pub fn shape(&self) -> String {
        let mut shape = String::new();
        for (id, node) in self.nodes.iter().enumerate() {
            if let Some(word) = node.op.kind().shape_word() {
                shape += &format!("{id}: {word} {}; ", columns_word(&node.schema));
            }
        }
        shape + &format!("{}: {}", self.root(), columns_word(&self.result().schema))
    }
}
