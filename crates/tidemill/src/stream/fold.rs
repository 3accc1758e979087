//! Folds a batch's values by key with closures. Keys stay in Arrow, and are numbered by DataFusion's
//! hash tables, so only values are turned into Rust's.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::{EmitTo, LogicalPlan};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use serde::de::DeserializeOwned;
use tidemill_sql::Needs;

use super::{Step, fields};
use crate::error::EngineResult;
use crate::row::{self, Row, Writer};
use crate::shared::{counting, counting_each};

/// A slot for each distinct key, in the order that the keys came in.
pub(super) struct ByKey<T> {
    key: DataType,
    index: Box<dyn GroupValues>,
    pub slots: Vec<T>,
}

impl<T: Default> ByKey<T> {
    pub fn new(key: &DataType) -> EngineResult<Self> {
        let schema = Arc::new(Schema::new(vec![Field::new("key", key.clone(), true)]));
        Ok(Self { key: key.clone(), index: new_group_values(schema, &GroupOrdering::None)?, slots: Vec::new() })
    }

    /// The slot of each of `keys`.
    pub fn find(&mut self, keys: &ArrayRef) -> EngineResult<Vec<usize>> {
        let mut found = Vec::with_capacity(keys.len());
        self.index.intern(&[arrow::compute::cast(keys, &self.key)?], &mut found)?;
        self.slots.resize_with(self.index.len(), T::default);
        Ok(found)
    }

    pub fn add<V>(
        &mut self,
        keys: &ArrayRef,
        values: impl IntoIterator<Item = V>,
        mut add: impl FnMut(&mut T, V),
    ) -> EngineResult<()> {
        for (slot, value) in self.find(keys)?.into_iter().zip(values) {
            add(&mut self.slots[slot], value);
        }
        Ok(())
    }

    pub fn finish(mut self) -> EngineResult<(ArrayRef, Vec<T>)> {
        let keys =
            if self.slots.is_empty() { new_empty_array(&self.key) } else { self.index.emit(EmitTo::All)?.remove(0) };
        Ok((keys, self.slots))
    }
}

/// The key, and one column for a value of the type `T`, which keeps the name of the one that it comes from.
pub(super) fn keyed_schema<T: Row>(step: &Step<'_>, writer: &Writer<T>) -> EngineResult<SchemaRef> {
    let input = fields(&step.input);
    let value = writer.fields().remove(0);
    step.pair()?;
    let value = if let [_, only] = &input[..] { value.with_name(only.name()) } else { value };
    Ok(row::schema([input[0].clone(), value]))
}

pub(super) fn combined<V: DeserializeOwned, C: Row>(
    step: &Step<'_>,
    create: impl Fn(V) -> C + Send + Sync + 'static,
    add: impl Fn(C, V) -> C + Send + Sync + 'static,
    merge: impl Fn(C, C) -> C + Send + Sync + 'static,
) -> EngineResult<LogicalPlan> {
    let writer = Writer::<C>::whole()?;
    let schema = keyed_schema(step, &writer)?;
    let key = schema.field(0).data_type().clone();
    step.closure((Needs::OneKey, None, Vec::new()), schema, move |turn| {
        let fold = |batches: &[RecordBatch]| {
            let mut folded = ByKey::<Option<C>>::new(&key)?;
            for batch in batches {
                folded.add(batch.column(0), row::read(batch, 1)?, |slot, value| {
                    *slot = Some(match slot.take() {
                        Some(so_far) => add(so_far, value),
                        None => create(value),
                    });
                })?;
            }
            Ok(folded)
        };
        let batches = &turn.inputs[0];
        let shares = batches.chunks(batches.len().div_ceil(tidemill_common::parallel::threads()).max(1)).collect();
        let mut shares = counting_each(turn.counts, shares, fold)?.into_iter();
        let Some(mut all) = shares.next() else { return Ok(Vec::new()) };
        counting(turn.counts, || {
            for share in shares {
                let (keys, values) = share.finish()?;
                all.add(&keys, values, |slot, value| *slot = slot.take().into_iter().chain(value).reduce(&merge))?;
            }
            let (keys, values) = all.finish()?;
            Ok(vec![row::batch([vec![keys], writer.columns(values.into_iter().flatten())?].concat())?])
        })
    })
}
