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
use tidemill_storage::Chunk;

use crate::Rows;
use crate::batch_size::REDUCED_ROWS;
use crate::columns::{BATCH_ROWS, conform};

/// The rows that a slot holds for the run in progress.
#[derive(Clone, Debug)]
pub(crate) struct SlotTable {
    /// Which of the fragment's inputs it is.
    pub index: usize,
    pub schema: SchemaRef,
    /// What the user calls its columns.
    pub names: Vec<String>,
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
        SlotScan::plan(self, projection, session.config().target_partitions())
    }
}

#[derive(Debug)]
pub(crate) struct SlotScan {
    pub table: SlotTable,
    pub projection: Vec<usize>,
    properties: Arc<PlanProperties>,
}

impl SlotScan {
    fn plan(table: &SlotTable, projection: Vec<usize>, partitions: usize) -> Result<Arc<dyn ExecutionPlan>> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(table.schema.project(&projection)?)),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Ok(Arc::new(Self { table: table.clone(), projection, properties: Arc::new(properties) }))
    }

    pub fn with_all_columns(&self) -> Result<Arc<dyn ExecutionPlan>> {
        let all = (0..self.table.schema.fields().len()).collect();
        Self::plan(&self.table, all, self.properties.partitioning.partition_count())
    }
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
    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let rows = self.table.rows.lock();
        let share = Chunk::total_rows(&rows).div_ceil(self.properties.partitioning.partition_count());
        let chunks = Chunk::page(&rows, partition * share, share);
        let schema = Arc::clone(&self.table.schema);
        let projection = self.projection.clone();
        let read = move |chunk: Chunk| -> tidemill_common::Result<_> {
            Ok(conform(&chunk.load()?, &schema)?.project(&projection)?)
        };
        let configured_rows = context.session_config().batch_size();
        let most_rows = if configured_rows < REDUCED_ROWS { configured_rows } else { BATCH_ROWS };
        let batches = chunks.into_iter().map(read).flat_map(move |batch| match batch {
            Ok(batch) => {
                let slice = |at: usize| Ok(batch.slice(at, most_rows.min(batch.num_rows() - at)));
                (0..batch.num_rows()).step_by(most_rows).map(slice).collect()
            }
            Err(error) => vec![Err(error.into())],
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), futures::stream::iter(batches))))
    }
}
