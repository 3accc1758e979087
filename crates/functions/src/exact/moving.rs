//! Aggregates of floats over a moving frame, which never subtract: a large value or a NaN that has left the frame
//! leaves no trace.
//!
//! The frame is two stacks. Rows enter `back`, which has one running total. When a row must leave and `front` is
//! empty, all of `back` moves to `front`, where each row holds the total of itself and the newer rows there.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{FieldRef, Float64Type, Schema};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF};
use datafusion::physical_expr::PhysicalExpr;

/// `sum` or `avg`. NULLs are in neither stack.
#[derive(Debug, Default)]
pub(super) struct MovingSum {
    is_average: bool,
    front: Vec<f64>,
    back: Vec<f64>,
    back_total: f64,
}

impl MovingSum {
    pub fn new(is_average: bool) -> Self {
        Self { is_average, ..Self::default() }
    }
}

impl Accumulator for MovingSum {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in values[0].as_primitive::<Float64Type>().iter().flatten() {
            self.back.push(value);
            self.back_total += value;
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in values[0].null_count()..values[0].len() {
            if self.front.is_empty() {
                let mut total = 0.0;
                for value in self.back.drain(..).rev() {
                    total += value;
                    self.front.push(total);
                }
                self.back_total = 0.0;
            }
            self.front.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let count = self.front.len() + self.back.len();
        let total = self.front.last().unwrap_or(&0.0) + self.back_total;
        let value = if self.is_average { total / count as f64 } else { total };
        Ok(ScalarValue::Float64((count > 0).then_some(value)))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("the accumulator of a moving frame must never be used for a partial aggregate")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("the accumulator of a moving frame must never be used for a partial aggregate")
    }

    fn size(&self) -> usize {
        size_of::<Self>() + (self.front.capacity() + self.back.capacity()) * size_of::<f64>()
    }
}

/// A variance, a correlation or the like. Its totals are the states of DataFusion's accumulator.
#[derive(Debug)]
pub(super) struct MovingStatistic {
    call: AccumulatorFactory,
    front: Vec<Vec<ArrayRef>>,
    /// The arguments of each row.
    back: Vec<Vec<ArrayRef>>,
    back_total: Box<dyn Accumulator>,
}

#[derive(Debug)]
struct AccumulatorFactory {
    function: Arc<AggregateUDF>,
    return_field: FieldRef,
    schema: Schema,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
    expr_fields: Vec<FieldRef>,
}

impl AccumulatorFactory {
    fn accumulator(&self) -> Result<Box<dyn Accumulator>> {
        self.function.accumulator(AccumulatorArgs {
            return_field: Arc::clone(&self.return_field),
            schema: &self.schema,
            ignore_nulls: false,
            order_bys: &[],
            is_reversed: false,
            name: self.function.name(),
            is_distinct: false,
            exprs: &self.exprs,
            expr_fields: &self.expr_fields,
        })
    }
}

fn state_of(accumulator: &mut dyn Accumulator) -> Result<Vec<ArrayRef>> {
    accumulator.state()?.iter().map(ScalarValue::to_array).collect()
}

impl MovingStatistic {
    pub fn new(function: Arc<AggregateUDF>, call: &AccumulatorArgs<'_>) -> Result<Self> {
        let call = AccumulatorFactory {
            function,
            return_field: Arc::clone(&call.return_field),
            schema: call.schema.clone(),
            exprs: call.exprs.to_vec(),
            expr_fields: call.expr_fields.to_vec(),
        };
        Ok(Self { back_total: call.accumulator()?, call, front: Vec::new(), back: Vec::new() })
    }
}

impl Accumulator for MovingStatistic {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for row in 0..values[0].len() {
            self.back.push(values.iter().map(|column| column.slice(row, 1)).collect());
        }
        self.back_total.update_batch(values)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for _ in 0..values[0].len() {
            if self.front.is_empty() {
                let mut total = self.call.accumulator()?;
                for row in self.back.drain(..).rev() {
                    total.update_batch(&row)?;
                    self.front.push(state_of(total.as_mut())?);
                }
                self.back_total = self.call.accumulator()?;
            }
            self.front.pop();
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Some(front) = self.front.last() else { return self.back_total.evaluate() };
        let mut total = self.call.accumulator()?;
        total.merge_batch(front)?;
        total.merge_batch(&state_of(self.back_total.as_mut())?)?;
        total.evaluate()
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("the accumulator of a moving frame must never be used for a partial aggregate")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("the accumulator of a moving frame must never be used for a partial aggregate")
    }

    fn size(&self) -> usize {
        /// About what the few one-row arrays of a row take.
        const ROW_BYTES: usize = 512;
        size_of::<Self>() + (self.front.len() + self.back.len()) * ROW_BYTES
    }
}
