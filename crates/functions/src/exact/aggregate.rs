//! DataFusion's aggregates, with the accumulators that they need to be right: wide ones for sums of integers and
//! decimals, ones that never subtract for floats in a moving frame, and ones that know NaN and infinity for the
//! extremes of groups.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, BooleanArray};
use arrow::datatypes::{DataType, Field, FieldRef, Float32Type, Float64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;

use super::moving::{MovingStatistic, MovingSum};
use super::unviewed::{Unviewed, without_views};
use super::wide::{narrow, wide_type, widen};

#[derive(Debug, PartialEq, Eq, Hash)]
struct Corrected(Arc<AggregateUDF>);

/// The function to run in place of `function`, if it needs one for an argument of this type.
pub fn corrected(function: &Arc<AggregateUDF>, argument: &DataType) -> Option<Arc<AggregateUDF>> {
    let is_needed = match function.name() {
        "sum" => wide_type(argument).is_some(),
        "min" | "max" => argument.is_floating() || matches!(argument, DataType::Struct(_)),
        _ => false,
    };
    if is_needed { wrapped(function) } else { None }
}

/// The same for a call with `OVER`.
pub fn corrected_in_window(function: &Arc<AggregateUDF>) -> Option<Arc<AggregateUDF>> {
    const FAMILIES: [&str; 7] = ["sum", "avg", "var", "stddev", "covar", "corr", "regr"];
    let family = function.name().split('_').next().unwrap_or_default();
    if FAMILIES.contains(&family) { wrapped(function) } else { None }
}

/// `avg` for time differences. Its state is wide even where it is stored, so the planner must choose it before it
/// compiles a dataflow.
pub fn wide_average(function: &Arc<AggregateUDF>) -> Arc<AggregateUDF> {
    wrapped(function).unwrap_or_else(|| Arc::clone(function))
}

fn wrapped(function: &Arc<AggregateUDF>) -> Option<Arc<AggregateUDF>> {
    let is_wrapped = function.inner().downcast_ref::<Corrected>().is_some();
    (!is_wrapped).then(|| Arc::new(Corrected(Arc::clone(function)).into()))
}

/// `min` or `max` for groups, in Arrow's total order of floats. DataFusion's starts from the largest finite value, and
/// lets a NaN replace anything and be replaced by anything.
fn float_extremes<T: ArrowPrimitiveType + Send>(is_max: bool) -> Box<dyn GroupsAccumulator> {
    let (start, better) = if is_max {
        (T::Native::MIN_TOTAL_ORDER, Ordering::Greater)
    } else {
        (T::Native::MAX_TOTAL_ORDER, Ordering::Less)
    };
    let keep_better = move |best: &mut T::Native, value: T::Native| {
        if value.compare(*best) == better {
            *best = value;
        }
    };
    Box::new(PrimitiveGroupsAccumulator::<T, _>::new(&T::DATA_TYPE, keep_better).with_starting_value(start))
}

impl Corrected {
    /// The field of the sum while it is added up, if that is wider than the result.
    fn wide_field(&self, terms: &[FieldRef]) -> Option<FieldRef> {
        let terms = terms.first()?.data_type();
        let adds_up = matches!((self.name(), terms), ("sum", _) | ("avg", DataType::Duration(_)));
        if !adds_up {
            return None;
        }
        let wide = wide_type(terms)?;
        Some(Field::new("sum", wide, true).into())
    }

    /// Makes an accumulator of DataFusion's for the wide type, if the call has one.
    fn widened<A>(
        &self,
        call: &AccumulatorArgs<'_>,
        make: impl FnOnce(AccumulatorArgs<'_>) -> Result<A>,
    ) -> Result<Option<Wide<A>>> {
        let Some(field) = self.wide_field(call.expr_fields) else { return Ok(None) };
        let fields = [Arc::clone(&field)];
        let inner = make(AccumulatorArgs { return_field: Arc::clone(&field), expr_fields: &fields, ..call.clone() })?;
        Ok(Some(Wide { inner, wide: field.data_type().clone(), result: call.return_type().clone() }))
    }
}

impl AggregateUDFImpl for Corrected {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(given)
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        self.0.return_type(arguments)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(arguments)
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        self.0.reverse_udf()
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        match self.wide_field(call.input_fields) {
            Some(return_field) => {
                let input_fields = &[Arc::clone(&return_field)];
                self.0.state_fields(StateFieldsArgs { return_field, input_fields, ..call })
            }
            None => self.0.state_fields(call),
        }
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        match self.widened(&call, |call| self.0.accumulator(call))? {
            Some(wide) => Ok(Box::new(wide)),
            None => self.0.accumulator(call),
        }
    }

    fn groups_accumulator_supported(&self, call: AccumulatorArgs<'_>) -> bool {
        self.0.groups_accumulator_supported(call)
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        if let Some(wide) = self.widened(&call, |call| self.0.create_groups_accumulator(call))? {
            return Ok(Box::new(wide));
        }
        match (self.name(), call.return_type()) {
            (name @ ("min" | "max"), DataType::Float64) => Ok(float_extremes::<Float64Type>(name == "max")),
            (name @ ("min" | "max"), DataType::Float32) => Ok(float_extremes::<Float32Type>(name == "max")),
            ("min" | "max", DataType::Struct(_)) => {
                let outer_type = call.return_type().clone();
                let return_field = without_views(&call.return_field);
                let inner_type = return_field.data_type().clone();
                let inner = self.0.create_groups_accumulator(AccumulatorArgs { return_field, ..call })?;
                Ok(Box::new(Unviewed { inner, inner_type, outer_type }))
            }
            _ => self.0.create_groups_accumulator(call),
        }
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        if call.is_distinct {
            return self.0.create_sliding_accumulator(call);
        }
        if let Some(wide) = self.widened(&call, |call| self.0.create_sliding_accumulator(call))? {
            return Ok(Box::new(wide));
        }
        match (self.name(), call.return_type()) {
            (name @ ("sum" | "avg"), DataType::Float64) => Ok(Box::new(MovingSum::new(name == "avg"))),
            (_, DataType::Float64) => Ok(Box::new(MovingStatistic::new(Arc::clone(&self.0), &call)?)),
            _ => self.0.create_sliding_accumulator(call),
        }
    }
}

/// One of DataFusion's accumulators for a sum or an average, which sees only the wide type.
#[derive(Debug)]
struct Wide<A> {
    inner: A,
    wide: DataType,
    result: DataType,
}

impl<A> Wide<A> {
    /// Widens terms, and stored sums. The states of an average and of a `DISTINCT` sum are wide already.
    fn widened(&self, values: &[ArrayRef]) -> Result<Vec<ArrayRef>> {
        match values {
            [only] if !only.data_type().is_nested() => Ok(vec![widen(only, &self.wide)?]),
            state => Ok(state.to_vec()),
        }
    }
}

impl Accumulator for Wide<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.update_batch(&self.widened(values)?)
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.inner.retract_batch(&self.widened(values)?)
    }

    fn supports_retract_batch(&self) -> bool {
        self.inner.supports_retract_batch()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let sum = self.inner.evaluate()?;
        // A window evaluates once for each row, so the commonest case makes no array.
        if let (ScalarValue::Decimal128(Some(sum), ..), DataType::Int64) = (&sum, &self.result)
            && let Ok(sum) = i64::try_from(*sum)
        {
            return Ok(sum.into());
        }
        ScalarValue::try_from_array(&narrow(&sum.to_array()?, &self.result)?, 0)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(&self.widened(states)?)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl GroupsAccumulator for Wide<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        self.inner.update_batch(&self.widened(values)?, groups, filter, total)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        narrow(&self.inner.evaluate(emit)?, &self.result)
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.inner.merge_batch(&self.widened(states)?, groups, total)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        self.inner.convert_to_state(&self.widened(values)?, filter)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}
