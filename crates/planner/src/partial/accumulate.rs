//! Runs one step of a call on the function's own accumulators, packing and unpacking their state.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, StructArray};
use arrow::datatypes::{DataType, Field, FieldRef, Fields};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use tidemill_functions::exact::{narrow, wide_type};

use super::{Phase, Phased};

impl AggregateUDFImpl for Phased {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.result_type())
    }

    fn state_fields(&self, args: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        let mut fields = Vec::new();
        for (stored, working) in self.state.iter().zip(self.call.state_fields()?) {
            let name = format!("{} {}", args.name, stored.name());
            fields.push(Field::new(name, working.data_type().clone(), true).into());
        }
        Ok(fields)
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(self.step(self.call.create_accumulator()?)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        self.call.groups_accumulator_supported()
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(self.step(self.call.create_groups_accumulator()?)))
    }
}

impl Phased {
    fn step<A>(&self, inner: A) -> PhaseAccumulator<A> {
        let is_sum = self.call.fun().name() == "sum";
        let is_wide = is_sum && self.state.first().is_some_and(|stored| wide_type(stored.data_type()).is_some());
        PhaseAccumulator { inner, phase: self.phase, state: self.state.clone(), is_wide }
    }
}

#[derive(Debug)]
struct PhaseAccumulator<A> {
    inner: A,
    phase: Phase,
    state: Fields,
    /// Whether the accumulator's state is a sum in a wider type than the stored one.
    is_wide: bool,
}

impl<A> PhaseAccumulator<A> {
    fn pack(&self, columns: &[ArrayRef]) -> Result<StructArray> {
        let stored = |(column, field): (&ArrayRef, &FieldRef)| {
            if self.is_wide {
                narrow(column, field.data_type())
            } else {
                Ok(arrow::compute::cast(column, field.data_type())?)
            }
        };
        let columns = columns.iter().zip(&self.state).map(stored);
        Ok(StructArray::try_new(self.state.clone(), columns.collect::<Result<_>>()?, None)?)
    }
}

fn unpack(values: &[ArrayRef]) -> &[ArrayRef] {
    values[0].as_struct().columns()
}

impl Accumulator for PhaseAccumulator<Box<dyn Accumulator>> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        if self.phase == Phase::Start {
            self.inner.update_batch(values)
        } else {
            self.inner.merge_batch(unpack(values))
        }
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        if self.phase == Phase::Finish {
            return self.inner.evaluate();
        }
        let columns: Vec<ArrayRef> = self.inner.state()?.iter().map(ScalarValue::to_array).collect::<Result<_>>()?;
        Ok(ScalarValue::Struct(Arc::new(self.pack(&columns)?)))
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.inner.state()
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.inner.merge_batch(states)
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}

impl GroupsAccumulator for PhaseAccumulator<Box<dyn GroupsAccumulator>> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total: usize,
    ) -> Result<()> {
        match self.phase {
            Phase::Start => self.inner.update_batch(values, groups, filter, total),
            Phase::Reduce | Phase::Finish => self.inner.merge_batch(unpack(values), groups, total),
        }
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        if self.phase == Phase::Finish {
            return self.inner.evaluate(emit);
        }
        let columns = self.inner.state(emit)?;
        Ok(Arc::new(self.pack(&columns)?))
    }

    fn state(&mut self, emit: EmitTo) -> Result<Vec<ArrayRef>> {
        self.inner.state(emit)
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], total: usize) -> Result<()> {
        self.inner.merge_batch(states, groups, total)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        match self.phase {
            Phase::Start => self.inner.convert_to_state(values, filter),
            // A stored sum is one more term.
            _ if self.is_wide => self.inner.convert_to_state(unpack(values), None),
            _ => Ok(unpack(values).to_vec()),
        }
    }

    fn size(&self) -> usize {
        self.inner.size()
    }
}
