//! Tries a chain of filters and projections on a batch, and takes out the rows that fail anywhere in it.
//!
//! A row that a filter removes is not tried on the later steps, just as the plan would not evaluate it.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{filter, filter_record_batch, take_record_batch};
use arrow::datatypes::{SchemaRef, UInt32Type};
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::BinaryExpr;
use tidemill_common::bisect::all_but;
use tidemill_common::{Error, Result};

use super::{Failing, OnError, RejectedRow, failing_rows, with_names};

/// What a step hands to the next.
#[derive(Debug)]
pub(super) enum StepOutput {
    /// Its input.
    Same,
    /// The values of its expressions.
    Values(SchemaRef),
    /// The rows for which its one expression is true, in all their columns or in these.
    Passing(Option<Vec<usize>>),
}

#[derive(Debug)]
pub(super) struct ChainStep {
    pub exprs: Vec<Arc<dyn PhysicalExpr>>,
    /// Of the columns that the expressions read.
    pub names: Vec<String>,
    pub output: StepOutput,
}

#[derive(Debug)]
pub(super) struct StepChain {
    names: Vec<String>,
    /// The columns that the first step reads, if not all.
    projection: Option<Vec<usize>>,
    steps: Vec<ChainStep>,
    /// Whether an expression has an `AND` or `OR` that does not short-circuit, as in a sort key. DataFusion evaluates
    /// its second side for more or fewer rows depending on the other rows of the batch.
    depends_on_batch: bool,
    on_error: OnError,
}

/// The rows that have got to some step.
struct Reached {
    rows: RecordBatch,
    /// The place of each in the batch that the chain was given.
    places: ArrayRef,
}

impl Reached {
    fn retain(&mut self, mask: &BooleanArray) -> Result<()> {
        self.rows = filter_record_batch(&self.rows, mask)?;
        self.places = filter(&self.places, mask)?;
        Ok(())
    }
}

impl StepChain {
    /// `None` if no step can fail.
    pub fn new(
        names: Vec<String>,
        projection: Option<Vec<usize>>,
        mut steps: Vec<ChainStep>,
        on_error: OnError,
    ) -> Option<Self> {
        let computes = |step: &ChainStep| step.exprs.iter().any(|expr| !expr.children().is_empty());
        steps.truncate(steps.iter().rposition(computes)? + 1);
        let is_logic = |part: &Arc<dyn PhysicalExpr>| {
            Ok(part.downcast_ref::<BinaryExpr>().is_some_and(|binary| binary.op().is_logic_operator()))
        };
        let mut exprs = steps.iter().flat_map(|step| &step.exprs);
        let depends_on_batch = exprs.any(|expr| expr.exists(is_logic).unwrap_or(true));
        Some(Self { names, projection, steps, depends_on_batch, on_error })
    }

    fn projected(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        Ok(self.projection.as_ref().map_or_else(|| Ok(batch.clone()), |columns| batch.project(columns))?)
    }

    /// Adds the rows of `batch` to `passing` or to `rejected`, in order.
    pub fn screen(
        &self,
        batch: RecordBatch,
        passing: &mut Vec<RecordBatch>,
        rejected: &mut Vec<RejectedRow>,
    ) -> Result<()> {
        let rows = batch.num_rows();
        let Some(mut failing) = self.failing(&batch)? else {
            self.screen(batch.slice(0, rows / 2), passing, rejected)?;
            return self.screen(batch.slice(rows / 2, rows - rows / 2), passing, rejected);
        };
        if failing.is_empty() {
            passing.push(self.projected(&batch)?);
            return Ok(());
        }
        failing.sort_by_key(|(row, _)| *row);
        let sound = all_but(rows, failing.iter().map(|(row, _)| *row));
        let places = UInt32Array::from_iter_values(failing.iter().map(|(row, _)| *row as u32));
        let shown = with_names(&take_record_batch(&batch, &places)?, &self.names)?;
        rejected.extend(self.on_error.blame(&shown, failing.into_iter().map(|(_, error)| error).collect())?);
        if self.depends_on_batch {
            return self.screen(filter_record_batch(&batch, &sound)?, passing, rejected);
        }
        passing.push(filter_record_batch(&self.projected(&batch)?, &sound)?);
        Ok(())
    }

    /// `None` if a step fails on several rows together, and on none of them alone.
    fn failing(&self, batch: &RecordBatch) -> Result<Option<Failing>> {
        let places = Arc::new(UInt32Array::from_iter_values(0..batch.num_rows() as u32));
        let mut reached = Reached { rows: self.projected(batch)?, places };
        let mut failing = Failing::new();
        for step in &self.steps {
            let mut values: Vec<ArrayRef> = Vec::new();
            while reached.rows.num_rows() > 0
                && let Some(expr) = step.exprs.get(values.len())
            {
                let error = match expr.evaluate(&reached.rows) {
                    Ok(value) => {
                        values.push(value.into_array(reached.rows.num_rows())?);
                        continue;
                    }
                    Err(error) => Error::from(error),
                };
                if !self.on_error.looks_into(&error) {
                    return Err(error);
                }
                let found = failing_rows(expr, &reached.rows, &error, &step.names, self.on_error.most_rows())?;
                if found.is_empty() {
                    return if batch.num_rows() > 1 { Ok(None) } else { Err(error) };
                }
                let sound = all_but(reached.rows.num_rows(), found.iter().map(|(row, _)| *row));
                let places = reached.places.as_primitive::<UInt32Type>();
                failing.extend(found.into_iter().map(|(row, error)| (places.value(row) as usize, error)));
                if !self.on_error.rejects() {
                    return Ok(Some(failing));
                }
                reached.retain(&sound)?;
                values = values.iter().map(|value| filter(value, &sound)).collect::<Result<_, _>>()?;
            }
            if reached.rows.num_rows() == 0 {
                break;
            }
            step.output.apply(&mut reached, values)?;
        }
        Ok(Some(failing))
    }
}

impl StepOutput {
    fn apply(&self, reached: &mut Reached, values: Vec<ArrayRef>) -> Result<()> {
        match self {
            Self::Same => {}
            Self::Values(schema) => {
                let options = RecordBatchOptions::new().with_row_count(Some(reached.rows.num_rows()));
                reached.rows = RecordBatch::try_new_with_options(Arc::clone(schema), values, &options)?;
            }
            Self::Passing(columns) => {
                if let Some(columns) = columns {
                    reached.rows = reached.rows.project(columns)?;
                }
                if let Some(holds) = values.first().and_then(|holds| holds.as_boolean_opt()) {
                    reached.retain(holds)?;
                }
            }
        }
        Ok(())
    }
}
