//! The scan of a slot. Its rows are looked up when it is executed, and it reports no statistics, so
//! one physical plan serves every batch.

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties};
use parking_lot::Mutex;
use tidemill_store::Chunk;

use crate::Rows;
use crate::columns::{BATCH_ROWS, conform};

/// The rows that a slot holds for the run in progress.
#[derive(Clone, Debug)]
pub(crate) struct SlotTable {
    pub schema: SchemaRef,
    pub rows: Arc<Mutex<Rows>>,
}

#[async_trait]
impl TableProvider for SlotTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let projection = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(self.schema.project(&projection)?)),
            Partitioning::UnknownPartitioning(session.config().target_partitions()),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Arc::new(SlotScan { table: self.clone(), projection, properties: Arc::new(properties) }))
    }
}

#[derive(Debug)]
struct SlotScan {
    table: SlotTable,
    projection: Vec<usize>,
    properties: Arc<PlanProperties>,
}

impl DisplayAs for SlotScan {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SlotScan: columns={:?}", self.projection)
    }
}

impl ExecutionPlan for SlotScan {
    fn name(&self) -> &str {
        "SlotScan"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(self)
    }

    /// Each partition gets an equal stretch of the rows, so reading them in turn keeps the order.
    fn execute(&self, partition: usize, _: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = self.table.rows.lock();
        let share = Chunk::total_rows(&rows).div_ceil(self.properties.partitioning.partition_count());
        let chunks = Chunk::page(&rows, partition * share, share);
        let (schema, projection) = (Arc::clone(&self.table.schema), self.projection.clone());
        let read = move |chunk: Chunk| -> tidemill_plan::Result<_> {
            Ok(conform(&chunk.load()?, &schema)?.project(&projection)?)
        };
        let batches = chunks.into_iter().map(read).flat_map(|batch| match batch {
            Ok(batch) => {
                let slice = |at: usize| Ok(batch.slice(at, BATCH_ROWS.min(batch.num_rows() - at)));
                (0..batch.num_rows()).step_by(BATCH_ROWS).map(slice).collect()
            }
            Err(error) => vec![Err(error.into())],
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches))))
    }
}
