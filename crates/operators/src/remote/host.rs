//! One query on one executor: its plans, and the stateless orders. Its shards are in `stepping`.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::{Flow, FragmentStages, Node, NodeId, Op};
use tidemill_sql::{Merge, TableShape};
use tidemill_storage::Chunk;

use super::orders::{ExecutorTask, ShardInput, ShardOutcome, Stage, Stateless};
use super::shares::{by_key, columns};
use crate::invariant::broken;
use crate::registry::StoredOperator;

use super::{Order, Parcel, TaskReply};
use crate::changes::labelled;
use crate::closure::ClosureCall;
use crate::columns::{coalesce, conform, keep};
use crate::event::WatermarkFilter;
use crate::fragment::FragmentRunner;
use crate::operator::Operator;
use crate::{Compute, Delta, Rows};

pub(super) struct HostedShard {
    pub operator: Box<dyn StoredOperator>,
    pub version: u64,
    pub last: ShardOutcome,
    pub memory: datafusion::execution::memory_pool::MemoryReservation,
}

pub(super) type ShardCell = Arc<Mutex<Option<HostedShard>>>;

pub struct QueryHost {
    pub(super) flow: Arc<Flow>,
    /// Set if the flow is the source of a `MERGE`.
    pub(super) table: Option<(Arc<TableShape>, Arc<Merge>)>,
    pub(super) compute: Compute,
    /// For each aggregate, for how many more feeds its rows are not worth folding before they are dealt.
    pub(super) unfolded: Mutex<BTreeMap<NodeId, u32>>,
    pub(super) stack_bytes: usize,
    stages: Vec<OnceLock<Option<FragmentStages>>>,
    /// Those that are not in use.
    runners: Mutex<BTreeMap<(NodeId, Stage), Vec<FragmentRunner>>>,
    /// By their life, each with its bytes.
    pub(super) shards: Mutex<BTreeMap<u64, (ShardCell, usize)>>,
}

impl QueryHost {
    pub fn new(
        flow: Arc<Flow>,
        table: Option<(Arc<TableShape>, Arc<Merge>)>,
        compute: Compute,
        stack_bytes: usize,
    ) -> Self {
        let (stages, (runners, shards, unfolded)) =
            (flow.nodes.iter().map(|_| OnceLock::new()).collect(), Default::default());
        Self { flow, table, compute, stack_bytes, stages, runners, shards, unfolded }
    }

    /// Lets go of the shards that do not live any more.
    pub fn retain(&self, lives: impl Fn(u64) -> bool) {
        self.shards.lock().retain(|life, _| lives(*life));
    }

    pub fn cancel(&self) {
        self.compute.cancel.cancel();
    }

    /// The bytes of each shard.
    pub fn sizes(&self) -> Vec<usize> {
        self.shards.lock().values().map(|(_, bytes)| *bytes).collect()
    }

    pub(super) fn node(&self, id: NodeId) -> Result<&Node> {
        self.flow.nodes.get(id).ok_or_else(|| broken("a task names a node of its query's flow"))
    }

    fn runner(&self, id: NodeId, stage: Stage) -> Result<FragmentRunner> {
        let Node { op: Op::Fragment(fragment), inputs, .. } = self.node(id)? else {
            return Err(broken("a node whose plan an executor runs is a fragment"));
        };
        let stages = || {
            self.stages[id]
                .get_or_init(|| fragment.stages())
                .as_ref()
                .ok_or_else(|| broken("a fragment that runs in stages can be split into them"))
        };
        match stage {
            Stage::Whole => FragmentRunner::new(fragment, inputs.len()),
            Stage::Before(input_index) => FragmentRunner::new(
                stages()?
                    .before
                    .get(input_index)
                    .ok_or_else(|| broken("a fragment has a first stage for each shuffled input"))?,
                inputs.len(),
            ),
            Stage::ByKey => FragmentRunner::new(&stages()?.by_key, stages()?.before.len()),
            Stage::After => FragmentRunner::new(
                stages()?
                    .after
                    .as_ref()
                    .ok_or_else(|| broken("a fragment has the final stage that the leader asks for"))?,
                1,
            ),
        }
    }

    fn run(&self, plan: (NodeId, Stage), time: BatchTime, inputs: Vec<Rows>) -> Result<Rows> {
        let idle = self.runners.lock().get_mut(&plan).and_then(Vec::pop);
        let mut runner = idle.map_or_else(|| self.runner(plan.0, plan.1), Ok)?;
        let rows = runner.run(&self.compute, time, inputs)?;
        self.runners.lock().entry(plan).or_default().push(runner);
        Ok(rows)
    }

    /// A feed's rows, after its fragment.
    pub(super) fn evaluate(&self, ShardInput { time, through, inputs, .. }: &ShardInput) -> Result<Delta> {
        match through {
            None => Ok(inputs.iter().cloned().collect()),
            // It may have a row even so.
            Some(plan @ (_, Stage::After)) => self
                .run(*plan, *time, inputs.iter().map(|delta| delta.inserted.clone()).collect())
                .map(Delta::inserting),
            Some(plan) => Delta::side_by_side(inputs, |inputs, _| self.run(*plan, *time, inputs)),
        }
    }

    pub(super) fn label(&self, id: NodeId, delta: Delta) -> Result<Delta> {
        let node = self.node(id)?;
        let schema = &self.node(*node.inputs.first().ok_or_else(|| broken("a CHANGES node has an input"))?)?.schema;
        labelled(delta, schema, matches!(&node.op, Op::Changes(spec) if spec.cancel), &self.compute)
    }

    /// Rows of node `id`, ready to leave. A query's result has its own names, so the leader need not read it.
    pub(super) fn outgoing(&self, id: NodeId, delta: Delta) -> Result<Delta> {
        let schema = &self.flow.result().schema;
        let named = |chunk: &Chunk| Ok(Chunk::passing(conform(&chunk.load()?, schema)?));
        delta.try_map(|rows| match id == self.flow.root() {
            true => keep(&coalesce(rows.iter().map(named).collect::<Result<_>>()?, schema)?),
            false => keep(&rows),
        })
    }

    fn apply(&self, mut id: NodeId, work: Stateless, time: BatchTime, deltas: Vec<Delta>) -> Result<TaskReply> {
        let (mut reply, all) = (TaskReply::default(), || deltas.iter().cloned().collect::<Delta>());
        let inserted = || deltas.iter().map(|delta| delta.inserted.clone()).collect::<Vec<_>>();
        let delta = match (work, self.flow.nodes.get(id)) {
            (Stateless::Pass, _) => all(),
            (Stateless::Cancel(columns), _) => all().cancel(columns.load()?.schema_ref())?,
            (Stateless::Label, _) => self.label(id, all())?,
            (Stateless::ByKey, Some(_)) => {
                let rows = self.run((id, Stage::ByKey), time, inserted())?;
                if self.stages[id].get().and_then(Option::as_ref).is_some_and(|stages| stages.after.is_some()) {
                    id = NodeId::MAX;
                }
                Delta::inserting(rows)
            }
            (Stateless::Sort(state), Some(Node { op: Op::WatermarkFilter(spec), .. })) => {
                let mut filter = WatermarkFilter::new(spec);
                filter.restore_state(&state)?;
                filter.accept(0, time, all())?;
                reply.filter = Some(filter.save_state()?);
                Delta::inserting(filter.rows()?)
            }
            (Stateless::Closure, Some(Node { op: Op::Closure(closure), schema, .. })) => {
                let call = ClosureCall { closure, schema, compute: &self.compute, time };
                let (rows, is_repeatable) = call.run(&inserted(), None, &mut reply.counts)?;
                reply.is_unrepeatable = !is_repeatable;
                Delta::inserting(rows)
            }
            _ => return Err(broken("a stateless task fits the kind of its node")),
        };
        Ok(TaskReply { delta: self.outgoing(id, delta)?, ..reply })
    }

    pub fn carry_out(&self, Order { node: id, task }: Order, parcels: Vec<Parcel>) -> Result<TaskReply> {
        match task {
            ExecutorTask::Deal { .. } => Err(broken("a shuffle task goes to a shuffle writer")),
            ExecutorTask::Apply { work, time, feeds } => {
                let own = feeds.iter().map(|feed| self.evaluate(feed));
                let dealt = Parcel::sort(parcels, 1).into_iter().flatten().map(|share| Ok(share.delta));
                self.apply(id, work, time, own.chain(dealt).collect::<Result<_>>()?)
            }
            ExecutorTask::Step { work, count, shards, is_replay } => {
                let shards = self.step_all((id, count), shards, work, parcels, is_replay)?;
                Ok(TaskReply { shards, ..TaskReply::default() })
            }
            ExecutorTask::Divide { lists, keys, count, wanted } => {
                let cold = |chunk: Chunk| if chunk.is_stored() { Ok(chunk) } else { Ok(Chunk::cold(chunk.load()?)) };
                let divide = |rows: Rows| {
                    let shares = by_key(&rows, &columns(&keys), count, &wanted)?.into_iter();
                    shares.map(|rows| rows.into_iter().map(cold).collect()).collect()
                };
                Ok(TaskReply { divided: map_on(self.compute.parallelism, lists, divide)?, ..TaskReply::default() })
            }
        }
    }
}
