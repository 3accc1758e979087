//! `unnest` of one list without copying: its items already lie side by side, so the result is a slice
//! of them. DataFusion's operator keeps every other form, and gives the same rows in the same order.

use std::fmt;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, is_not_null, take};
use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::unnest::{ListUnnest, UnnestExec};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::TryStreamExt;

use crate::columns::BATCH_ROWS;

#[derive(Clone, Debug)]
struct SliceList {
    input: Arc<dyn ExecutionPlan>,
    column: usize,
    properties: Arc<PlanProperties>,
}

/// `plan`, which is fully optimised, with this operator wherever it can stand in.
pub(crate) fn without_copies(plan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let replace = |plan: Arc<dyn ExecutionPlan>| {
        if let Some(unnest) = plan.downcast_ref::<UnnestExec>()
            && let [ListUnnest { index_in_input_schema: column, depth: 1 }] = *unnest.list_column_indices()
            && unnest.struct_column_indices().is_empty()
            && !unnest.options().preserve_nulls()
            && matches!(unnest.input().schema().field(column).data_type(), DataType::List(_))
        {
            let input = Arc::clone(unnest.input());
            let properties = Arc::clone(plan.properties());
            return Ok(Transformed::yes(Arc::new(SliceList { input, column, properties }) as _));
        }
        Ok(Transformed::no(plan))
    };
    Ok(plan.transform_up(replace)?.data)
}

/// The rows for `batch`, in parts of a bounded size that are made only when asked for.
fn flatten(
    mut batch: RecordBatch,
    column: usize,
    schema: SchemaRef,
) -> Result<impl Iterator<Item = Result<RecordBatch>>> {
    // A NULL list may cover items that are not its own.
    if batch.column(column).null_count() > 0 {
        batch = filter_record_batch(&batch, &is_not_null(batch.column(column))?)?;
    }
    let list = batch.column(column).as_list::<i32>().clone();
    let [first, end] = [0, list.len()].map(|row| list.value_offsets()[row] as usize);
    Ok((first..end).step_by(BATCH_ROWS).map(move |start| {
        let length = BATCH_ROWS.min(end - start);
        let owners = owners(list.value_offsets(), start, if batch.num_columns() > 1 { length } else { 0 });
        let spread = |(index, values): (usize, &ArrayRef)| {
            if index == column { Ok(list.values().slice(start, length)) } else { take(values, &owners, None) }
        };
        let columns = batch.columns().iter().enumerate().map(spread).collect::<Result<_, _>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
    }))
}

/// The row of each of `length` items from `start` on.
fn owners(offsets: &[i32], start: usize, length: usize) -> UInt32Array {
    let mut rows = Vec::with_capacity(length);
    let mut row = offsets.partition_point(|at| *at as usize <= start) - 1;
    while rows.len() < length {
        rows.resize(length.min(offsets[row + 1] as usize - start), row as u32);
        row += 1;
    }
    rows.into()
}

impl DisplayAs for SliceList {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SliceList: column={}", self.column)
    }
}

impl ExecutionPlan for SliceList {
    fn name(&self) -> &str {
        "SliceList"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let input = children.pop().unwrap_or_else(|| Arc::clone(&self.input));
        Ok(Arc::new(Self { input, ..self.as_ref().clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let column = self.column;
        let schema = self.schema();
        let parts =
            move |batch| std::future::ready(flatten(batch, column, Arc::clone(&schema)).map(futures::stream::iter));
        let rows = self.input.execute(partition, context)?.and_then(parts).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), rows)))
    }
}
