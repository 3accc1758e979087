//! How a node's work can be shared among executors. In doubt, it is not.

use crate::inspect::{any_operator, is_divisible};
use crate::kinds::contract::{ShardColumns, Site};
use crate::{ChangesSpec, Flow, Fold, FoldKind, Node, NodeId, Op};

impl Node {
    /// Whether it is a fragment that any executor can run on any share of its input, any number of times.
    pub fn takes_any_share(&self) -> bool {
        let Op::Fragment(fragment) = &self.op else { return false };
        fragment.repeatable && !any_operator(&fragment.plan, |operator| !is_divisible(operator))
    }

    /// Whether any shares of its input may be folded apart first. A float sum would round by how they were cut.
    pub fn takes_summaries(&self) -> bool {
        let is_exact = |fold: &Fold| !(fold.distinct || (fold.kind == FoldKind::Sum && fold.data_type.is_floating()));
        matches!(&self.op, Op::Aggregate(spec) if spec.0.folds.iter().all(is_exact))
    }

    /// Whether its state is only which chunks it has, so that it can stay with the leader and read none.
    pub fn only_lists_chunks(&self) -> bool {
        self.op.kind().site() == Site::ChunkList
    }
}

/// Columns in which equal rows agree, and which can be hashed.
pub fn flat_columns(schema: &arrow::datatypes::Schema) -> Vec<usize> {
    (0..schema.fields().len()).filter(|column| !schema.field(*column).data_type().is_nested()).collect()
}

impl Flow {
    /// The columns of a node's inputs by which their rows can be dealt out. With none, one task has all.
    pub fn shard_keys(&self, id: NodeId) -> Vec<usize> {
        let node = &self.nodes[id];
        let whole_rows = || flat_columns(&self.nodes[node.inputs[0]].schema);
        match node.op.kind().shard_columns(&self.view(id)) {
            ShardColumns::None => Vec::new(),
            ShardColumns::These(columns) => columns,
            ShardColumns::WholeRowUnlessSorted if self.ask(node.inputs[0], |kind, _| kind.is_sorted()) => Vec::new(),
            ShardColumns::WholeRow | ShardColumns::WholeRowUnlessSorted => whole_rows(),
        }
    }

    /// The same columns in the rows that the node stores.
    pub fn stored_keys(&self, id: NodeId) -> Vec<usize> {
        self.nodes[id].op.kind().stored_shard_columns().unwrap_or_else(|| self.shard_keys(id))
    }

    pub fn reader_of(&self, id: NodeId) -> Option<NodeId> {
        self.nodes.iter().position(|node| node.inputs.contains(&id))
    }

    /// The nodes, in order, that each shard of `id` can take its own changes through.
    pub fn tail(&self, id: NodeId) -> Vec<NodeId> {
        let goes_on = |next: &NodeId| {
            let node = &self.nodes[*next];
            let is_divisible = node.takes_any_share() || matches!(node.op, Op::Changes(ChangesSpec { cancel: false }));
            is_divisible && node.inputs.len() == 1 && node.period == self.nodes[id].period
        };
        let first = self.reader_of(id).filter(|_| self.nodes[id].emits_changelog);
        std::iter::successors(first.filter(goes_on), |last| self.reader_of(*last).filter(goes_on)).collect()
    }

    /// Where a node runs, in a query that is on a cluster.
    pub fn spread(&self, id: NodeId) -> &'static str {
        let node = &self.nodes[id];
        let has_stages = || matches!(&node.op, Op::Fragment(fragment) if fragment.stages().is_some());
        match node.op.kind().site() {
            Site::SharedStore | Site::ChunkList => "shared store",
            Site::AnyExecutor => "executors",
            Site::Shards if node.takes_any_share() => "executors",
            Site::Shards if has_stages() || !self.shard_keys(id).is_empty() => "executors, by key",
            Site::Shards => "one executor",
        }
    }
}
