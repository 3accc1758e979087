//! A job as a physical plan: one or two stages, with a hash shuffle between them.
//!
//! Every row is a block, and says which task it is for. So a task knows its payload from its input
//! alone, however Ballista numbers the partitions.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, LargeBinaryArray, RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use bytes::{Buf, Bytes};
use datafusion::common::hash_utils::create_hashes;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::repartition::{REPARTITION_RANDOM_STATE, RepartitionExec};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use futures::TryStreamExt;

use crate::{ClusterJob, ClusterTask, Worker};

type PhysicalPlanRef = Arc<dyn ExecutionPlan>;
/// A worker, and the runtime whose blocking threads run it. Threads that last keep their memory from task to task.
type Hired = (Arc<dyn Worker>, tokio::runtime::Handle);

/// No message of Ballista's starts with this.
const MARK: &[u8] = b"\0tidemill";

fn schema() -> SchemaRef {
    let numbers = ["route", "to", "from"].map(|name| Field::new(name, DataType::UInt64, false));
    Arc::new(Schema::new([&numbers[..], &[Field::new("parcel", DataType::LargeBinary, false)]].concat()))
}

fn row(route: u64, to: usize, from: usize, block: &[u8]) -> Result<RecordBatch> {
    let numbers = [route, to as u64, from as u64].map(|number| Arc::new(UInt64Array::from(vec![number])) as ArrayRef);
    let block: ArrayRef = Arc::new(LargeBinaryArray::from_vec(vec![block]));
    Ok(RecordBatch::try_new(schema(), [&numbers[..], &[block]].concat())?)
}

struct ArrowBytes(arrow::buffer::Buffer);

impl AsRef<[u8]> for ArrowBytes {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// By whom they are for, and then by whom they are from.
pub(crate) fn blocks(batches: &[RecordBatch]) -> BTreeMap<usize, BTreeMap<usize, Bytes>> {
    let mut sorted: BTreeMap<usize, BTreeMap<usize, Bytes>> = BTreeMap::new();
    for batch in batches {
        let [to, from] = [1, 2].map(|column| batch.column(column).as_primitive::<UInt64Type>());
        let blocks = batch.column(3).as_binary::<i64>();
        for (at, ends) in blocks.value_offsets().windows(2).enumerate() {
            let block =
                Bytes::from_owner(ArrowBytes(blocks.values().clone())).slice(ends[0] as usize..ends[1] as usize);
            sorted.entry(to.value(at) as usize).or_default().insert(from.value(at) as usize, block);
        }
    }
    sorted
}

/// For each of `count` partitions, a value that the shuffle sends there.
fn routes(count: usize) -> Result<Vec<u64>> {
    let values: ArrayRef = Arc::new(UInt64Array::from_iter_values(0..64 * count as u64));
    let mut hashes = vec![0; values.len()];
    let mut routes = vec![0; count];
    create_hashes(&[values], REPARTITION_RANDOM_STATE.random_state(), &mut hashes)?;
    hashes.into_iter().zip(0..).for_each(|(hash, value)| routes[(hash % count as u64) as usize] = value);
    Ok(routes)
}

#[derive(Clone)]
struct StageExec {
    input: PhysicalPlanRef,
    payloads: Arc<[Bytes]>,
    /// Known only to the scheduler, as is `worker` only to an executor.
    executors: Arc<[String]>,
    worker: Option<Hired>,
    properties: Arc<PlanProperties>,
}

impl StageExec {
    fn plan(
        input: PhysicalPlanRef,
        payloads: Arc<[Bytes]>,
        executors: Arc<[String]>,
        worker: Option<Hired>,
    ) -> PhysicalPlanRef {
        let partitions = Partitioning::UnknownPartitioning(input.properties().partitioning.partition_count());
        let equivalences = EquivalenceProperties::new(schema());
        let properties = PlanProperties::new(equivalences, partitions, EmissionType::Final, Boundedness::Bounded);
        Arc::new(Self { input, payloads, executors, worker, properties: Arc::new(properties) })
    }

    fn work(&self, received: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
        let mut rows = Vec::new();
        for (task, blocks) in blocks(received) {
            let ((worker, _), payload) = self
                .worker
                .as_ref()
                .zip(self.payloads.get(task))
                .ok_or_else(|| exec_datafusion_err!("a task has no order"))?;
            let given = worker.run(payload, blocks.into_values().filter(|block| !block.is_empty()).collect());
            for (to, (block, route)) in given.iter().zip(routes(given.len())?).enumerate() {
                rows.push(row(route, to, task, block)?);
            }
        }
        Ok(rows)
    }
}

pub(crate) fn plan(job: &ClusterJob) -> Result<PhysicalPlanRef> {
    let stage = |tasks: &[ClusterTask], input: PhysicalPlanRef| {
        let executors = tasks.iter().map(|task| task.executor.clone()).collect();
        StageExec::plan(input, tasks.iter().map(|task| task.payload.clone()).collect(), executors, None)
    };
    let first = if job.shuffle_writers.is_empty() { &job.tasks } else { &job.shuffle_writers };
    let starts = (0..first.len()).map(|task| Ok(vec![row(0, task, 0, &[])?])).collect::<Result<Vec<_>>>()?;
    let first = stage(first, MemorySourceConfig::try_new_exec(&starts, schema(), None)?);
    if job.shuffle_writers.is_empty() {
        return Ok(first);
    }
    let shuffle = Partitioning::Hash(vec![Arc::new(Column::new("route", 0))], job.tasks.len());
    Ok(stage(&job.tasks, Arc::new(RepartitionExec::try_new(first, shuffle)?)))
}

pub(crate) fn executors_of(plan: &PhysicalPlanRef) -> Arc<[String]> {
    match plan.downcast_ref::<StageExec>() {
        Some(stage) => Arc::clone(&stage.executors),
        None => plan.children().into_iter().map(executors_of).next().unwrap_or_default(),
    }
}

impl fmt::Debug for StageExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "StageExec: {} tasks", self.payloads.len())
    }
}

impl DisplayAs for StageExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:?}")
    }
}

impl ExecutionPlan for StageExec {
    fn name(&self) -> &str {
        "StageExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&PhysicalPlanRef> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<PhysicalPlanRef>) -> Result<PhysicalPlanRef> {
        let Self { input, payloads, executors, worker, .. } = Arc::unwrap_or_clone(self);
        Ok(Self::plan(children.pop().unwrap_or(input), payloads, executors, worker))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let this = self.clone();
        let input = self.input.execute(partition, context)?;
        let work = async move {
            let received = input.try_collect::<Vec<_>>().await?;
            let (_, threads) = this.worker.clone().ok_or_else(|| exec_datafusion_err!("a task has no worker"))?;
            let rows = threads.spawn_blocking(move || this.work(&received)).await;
            let rows = rows.map_err(|_| exec_datafusion_err!("a task gave up"))??;
            Result::<_>::Ok(futures::stream::iter(rows.into_iter().map(Ok)))
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema(), futures::stream::once(work).try_flatten())))
    }
}

pub(crate) struct StageCodec(pub BallistaPhysicalExtensionCodec, pub Option<Hired>);

impl fmt::Debug for StageCodec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl PhysicalExtensionCodec for StageCodec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[PhysicalPlanRef],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<PhysicalPlanRef> {
        let (Some(mut rest), [input]) = (bytes.strip_prefix(MARK), inputs) else {
            return self.0.try_decode(bytes, inputs, context, converter);
        };
        let payloads = std::iter::from_fn(|| {
            let length = rest.try_get_u64_le().ok()? as usize;
            rest.split_off(..length).map(Bytes::copy_from_slice)
        });
        Ok(StageExec::plan(Arc::clone(input), payloads.collect(), Arc::default(), self.1.clone()))
    }

    fn try_encode(
        &self,
        plan: PhysicalPlanRef,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(stage) = plan.downcast_ref::<StageExec>() else { return self.0.try_encode(plan, bytes, converter) };
        bytes.extend(MARK);
        for payload in stage.payloads.iter() {
            bytes.extend((payload.len() as u64).to_le_bytes());
            bytes.extend_from_slice(payload);
        }
        Ok(())
    }
}
