//! The steps in which a circuit on a cluster differs from one in a single process.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use tidemill_common::{BatchTime, Counts, Result, add_counts};
use tidemill_planner::{Flow, NodeId, Op};
use tidemill_sql::Needs;

use super::Far;
use super::filter::FarWatermarkFilter;
use super::orders::{ShardInput, Stage, Stateless};
use super::sharded::Sharded;
use super::stateless::{Together, joined};
use crate::event::WatermarkFilter;
use crate::invariant::broken;
use crate::registry::StoredOperator;
use crate::{Delta, Rows};

/// How a node's work is shared. It follows from the flow alone.
struct Sharing {
    takes_any_share: bool,
    /// For a fragment with stages: how many come before the shuffle, its keys, and whether one comes after.
    stages: Option<(usize, usize, bool)>,
    tail: Vec<NodeId>,
}

pub(crate) struct ClusterDriver {
    far: Far,
    flow: Arc<Flow>,
    sharing: Vec<Sharing>,
    /// What shards have worked out in this batch for the last node of their tail.
    ready: BTreeMap<NodeId, Result<Delta>>,
}

impl ClusterDriver {
    pub fn new(far: Far, flow: &Arc<Flow>) -> Self {
        let sharing = |id: NodeId| {
            let node = &flow.nodes[id];
            let stages = if let Op::Fragment(fragment) = &node.op { fragment.stages() } else { None };
            let stages = stages.map(|stages| (stages.before.len(), stages.keys, stages.after.is_some()));
            Sharing { takes_any_share: node.takes_any_share(), stages, tail: flow.tail(id) }
        };
        let sharing = (0..flow.nodes.len()).map(sharing).collect();
        Self { far, flow: Arc::clone(flow), sharing, ready: BTreeMap::new() }
    }

    /// What stands for the operator `local` here.
    pub fn operator(&self, id: NodeId, local: Box<dyn StoredOperator>) -> Box<dyn StoredOperator> {
        let node = &self.flow.nodes[id];
        if node.only_lists_chunks() {
            local
        } else if let Op::WatermarkFilter(spec) = &node.op {
            Box::new(FarWatermarkFilter { filter: WatermarkFilter::new(spec), node: id, far: self.far.clone() })
        } else {
            Box::new(Sharded::new(&self.flow, id, local, &self.far))
        }
    }

    /// The nodes that the shards of `id` take their own changes through.
    pub fn tail(&self, id: NodeId) -> &[NodeId] {
        &self.sharing[id].tail
    }

    pub fn set_ready(&mut self, id: NodeId, changes: Result<Delta>) {
        self.ready.insert(id, changes);
    }

    pub fn begin_batch(&mut self) {
        self.ready.clear();
    }

    /// The changes of a node that gives them, or the rows of one that does not, if shards have worked those out.
    pub fn ready(&self, id: NodeId, as_changes: bool) -> Option<Result<Delta>> {
        self.ready.get(&id).filter(|_| self.flow.nodes[id].emits_changelog == as_changes).cloned()
    }

    /// Whether executors run the fragment `input` on their way to the operator `id`, so that its rows are never stored.
    pub fn fuses(&self, input: NodeId, id: NodeId) -> bool {
        self.sharing[input].takes_any_share
            && !self.flow.nodes[id].only_lists_chunks()
            && !self.ready.contains_key(&input)
    }

    pub fn feed(
        operator: &mut dyn StoredOperator,
        input_index: usize,
        time: BatchTime,
        fragment: NodeId,
        inputs: Vec<Delta>,
    ) -> Result<()> {
        let feed = ShardInput::through(time, (fragment, Stage::Whole), inputs);
        if let Some(sharded) = Sharded::of(operator) {
            return sharded.feed(input_index, feed);
        }
        let filter = (operator as &mut dyn Any).downcast_mut::<FarWatermarkFilter>();
        filter.ok_or_else(|| broken("only an operator on executors is fed through a fragment"))?.feed(input_index, feed)
    }

    /// Runs a fragment on each side of its inputs.
    pub fn run(&self, id: NodeId, time: BatchTime, inputs: Vec<Delta>) -> Result<Delta> {
        let (sharing, rows) = (&self.sharing[id], inputs.iter().map(Delta::rows).sum());
        let pass = |stage: Stage, inputs: Vec<Delta>, how: Together| {
            self.far.apply(id, Stateless::Pass, &[ShardInput::through(time, (id, stage), inputs)], how).map(joined)
        };
        match sharing.stages {
            _ if sharing.takes_any_share => pass(Stage::Whole, inputs, Together::None),
            Some((input_count, keys, has_after)) if self.far.can_share(rows)? => {
                let feed = |input_index| {
                    ShardInput::through(time, (id, Stage::Before(input_index)), inputs.clone()).by((0..keys).collect())
                };
                let feeds: Vec<ShardInput> = (0..input_count).map(feed).collect();
                let rows = joined(self.far.apply(id, Stateless::ByKey, &feeds, Together::SameKey)?);
                if has_after { pass(Stage::After, vec![rows], Together::All) } else { Ok(rows) }
            }
            _ => pass(Stage::Whole, inputs, Together::All),
        }
    }

    /// The rows of a `CHANGES`.
    pub fn label(&self, id: NodeId, time: BatchTime, delta: Delta) -> Result<Rows> {
        let cancels = matches!(&self.flow.nodes[id].op, Op::Changes(spec) if spec.cancel);
        let (feed, how) = (ShardInput::new(time, delta), if cancels { Together::SameKey } else { Together::None });
        Ok(joined(self.far.apply(id, Stateless::Label, &[feed.by(self.flow.shard_keys(id))], how)?).concat())
    }

    /// The rows of a closure that keeps no state, and whether it would give the same again.
    pub fn call(&self, id: NodeId, time: BatchTime, inputs: Vec<Rows>, counts: &mut Counts) -> Result<(Rows, bool)> {
        let Op::Closure(closure) = &self.flow.nodes[id].op else {
            return Err(broken("a node that executors call is a closure"));
        };
        let how = match closure.needs {
            Needs::OneRow => Together::None,
            Needs::OneKey => Together::SameKey,
            Needs::AllRows => Together::All,
        };
        let feed = |rows: Rows| ShardInput::new(time, Delta::inserting(rows)).by(self.flow.shard_keys(id));
        let mut replies =
            self.far.apply(id, Stateless::Closure, &inputs.into_iter().map(feed).collect::<Vec<_>>(), how)?;
        replies.iter_mut().for_each(|reply| add_counts(counts, std::mem::take(&mut reply.counts)));
        let is_repeatable = replies.iter().all(|reply| !reply.is_unrepeatable);
        Ok((joined(replies).inserted, is_repeatable))
    }
}
