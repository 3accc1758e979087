//! A join's condition that fails on some pairs of rows. Such a pair does not match.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{concat, filter_record_batch, take_record_batch};
use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result as DfResult;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr_common::utils::scatter;
use tidemill_common::bisect::all_but;
use tidemill_common::{Error, Result};

use super::{OnError, PlanRejects, PlanSink, RejectedRow, failing_rows, with_names};

/// Whether `condition` holds for each of `pairs`. It is NULL for those that it adds to `rejected`.
pub(crate) fn evaluate_condition(
    condition: &Arc<dyn PhysicalExpr>,
    pairs: &RecordBatch,
    names: &[String],
    on_error: &OnError,
    rejected: &mut Vec<RejectedRow>,
) -> Result<ArrayRef> {
    let rows = pairs.num_rows();
    if rows == 0 {
        return Ok(Arc::new(BooleanArray::new_null(0)));
    }
    let error = match condition.evaluate(pairs) {
        Ok(holds) => return Ok(holds.into_array(rows)?),
        Err(error) => Error::from(error),
    };
    if !on_error.looks_into(&error) {
        return Err(error);
    }
    let failing = failing_rows(condition, pairs, &error, names, on_error.most_rows())?;
    if failing.is_empty() {
        if rows == 1 {
            return Err(error);
        }
        // It fails only on some pairs together, as when one side of an AND is evaluated for all of them.
        let first = evaluate_condition(condition, &pairs.slice(0, rows / 2), names, on_error, rejected)?;
        let second = evaluate_condition(condition, &pairs.slice(rows / 2, rows - rows / 2), names, on_error, rejected)?;
        return Ok(concat(&[first.as_ref(), second.as_ref()])?);
    }
    let sound = all_but(rows, failing.iter().map(|(row, _)| *row));
    let places = UInt32Array::from_iter_values(failing.iter().map(|(row, _)| *row as u32));
    let shown = with_names(&take_record_batch(pairs, &places)?, names)?;
    rejected.extend(on_error.blame(&shown, failing.into_iter().map(|(_, error)| error).collect())?);
    let holds = evaluate_condition(condition, &filter_record_batch(pairs, &sound)?, names, on_error, rejected)?;
    Ok(scatter(&sound, &holds as &dyn Array)?)
}

/// Stands for the condition in one of DataFusion's joins.
#[derive(Clone, Debug)]
pub(super) struct GuardedCondition {
    pub condition: Arc<dyn PhysicalExpr>,
    pub names: Vec<String>,
    pub slots: Vec<usize>,
    pub on_error: OnError,
    pub sink: PlanSink,
}

impl PartialEq for GuardedCondition {
    fn eq(&self, other: &Self) -> bool {
        self.condition.eq(&other.condition)
    }
}

impl Eq for GuardedCondition {}

impl Hash for GuardedCondition {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.condition.hash(state);
    }
}

impl fmt::Display for GuardedCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.condition)
    }
}

impl PhysicalExpr for GuardedCondition {
    fn data_type(&self, _: &Schema) -> DfResult<DataType> {
        Ok(DataType::Boolean)
    }

    fn nullable(&self, _: &Schema) -> DfResult<bool> {
        Ok(true)
    }

    fn evaluate(&self, pairs: &RecordBatch) -> DfResult<ColumnarValue> {
        let mut rows = Vec::new();
        let holds = evaluate_condition(&self.condition, pairs, &self.names, &self.on_error, &mut rows)?;
        if !rows.is_empty() {
            self.sink.lock().push(PlanRejects { rows, slots: self.slots.clone(), are_inputs: false });
        }
        Ok(ColumnarValue::Array(holds))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.condition]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn PhysicalExpr>>) -> DfResult<Arc<dyn PhysicalExpr>> {
        let condition = children.pop().unwrap_or_else(|| Arc::clone(&self.condition));
        Ok(Arc::new(Self { condition, ..Self::clone(&self) }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.condition.fmt_sql(f)
    }
}
