//! `update_state_by_key`, which visits every key in every batch and gives the whole state.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch};
use arrow::compute::filter;
use arrow::datatypes::SchemaRef;
use datafusion::logical_expr::{Expr, LogicalPlan};
use serde::de::DeserializeOwned;
use tidemill_sql::{Extent, Needs, StateShape};

use super::fold::{ByKey, keyed_schema};
use super::reduce::Over;
use super::{DStream, Planned, Reducer, Step};
use crate::error::{EngineResult, failed, mistake};
use crate::row::{self, Row, Writer};
use crate::shared::counting;

/// What [`DStream::update_state_by_key`] takes: aggregates, which are over all rows so far, or a closure from a key's
/// new values and its state to its next state. `None` removes the key.
pub trait Updater<Form> {
    #[doc(hidden)]
    fn plan(self, step: Step<'_>) -> Planned;
}

impl<R: Reducer<Expr>> Updater<Expr> for R {
    fn plan(self, step: Step<'_>) -> Planned {
        Reducer::plan(self, step, Over { has_key: true, extent: Extent::Running })
    }
}

impl<F, V, S> Updater<fn(V, S)> for F
where
    F: Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
    V: DeserializeOwned,
    S: Row,
{
    fn plan(self, step: Step<'_>) -> Planned {
        Planned(updated(&step, Vec::new(), self))
    }
}

pub(super) fn initial_rows<K: Row, S: Row>(pairs: impl IntoIterator<Item = (K, S)>) -> EngineResult<Vec<RecordBatch>> {
    Ok(vec![Writer::<(K, S)>::spread()?.batch(pairs)?])
}

pub(super) fn state_shape(
    schema: SchemaRef,
    initial: Vec<RecordBatch>,
    timeout: Option<i64>,
) -> EngineResult<StateShape> {
    let mut keys = ByKey::<()>::new(schema.field(0).data_type())?;
    let options = datafusion::common::format::DEFAULT_CAST_OPTIONS;
    for batch in &initial {
        keys.find(&arrow::compute::cast_with_options(batch.column(0), schema.field(0).data_type(), &options)?)?;
    }
    if keys.slots.len() < initial.iter().map(RecordBatch::num_rows).sum() {
        return Err(mistake("the initial state has a key twice"));
    }
    Ok(StateShape { schema, timeout, initial, is_ordered: true })
}

/// The keys that have a state, with it.
pub(super) fn state_rows<S: Row>(
    keys: &ArrayRef,
    states: Vec<Option<S>>,
    writer: &Writer<S>,
) -> EngineResult<RecordBatch> {
    let stays: BooleanArray = states.iter().map(|state| Some(state.is_some())).collect();
    row::batch([vec![filter(keys, &stays)?], writer.columns(states.into_iter().flatten())?].concat())
}

fn updated<V: DeserializeOwned, S: Row>(
    step: &Step<'_>,
    initial: Vec<RecordBatch>,
    update: impl Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
) -> EngineResult<LogicalPlan> {
    let writer = Writer::<S>::whole()?;
    let schema = keyed_schema(step, &writer)?;
    let key = schema.field(0).data_type().clone();
    let shape = state_shape(Arc::clone(&schema), initial, None)?;
    step.closure((Needs::OneKey, Some(shape), Vec::new()), schema, move |turn| {
        let state = turn.state.ok_or_else(|| failed("a stateful step must be given its state"))?;
        counting(turn.counts, || {
            let old = state.all()?;
            let mut all = ByKey::<(Vec<V>, Option<S>)>::new(&key)?;
            for batch in &old {
                all.add(batch.column(0), row::read_column(batch.column(1))?, |slot, state| slot.1 = Some(state))?;
            }
            for batch in &turn.inputs[0] {
                all.add(batch.column(0), row::read(batch, 1)?, |slot, value| slot.0.push(value))?;
            }
            let (keys, slots) = all.finish()?;
            let new = vec![state_rows(
                &keys,
                slots.into_iter().map(|(values, state)| update(values, state)).collect(),
                &writer,
            )?];
            state.change(old, new.clone())?;
            Ok(new)
        })
    })
}

impl DStream {
    /// In each batch, every key and its state. A closure is called for every key that has state or new values.
    ///
    /// ```
    /// # use tidemill::prelude::*;
    /// # let ssc = StreamingContext::new(seconds(1));
    /// # let pairs = ssc.queue_stream([vec![("a".to_owned(), 1_i64)]]);
    /// let by_expression = pairs.update_state_by_key(sum(col("value")));
    /// let by_closure = pairs.update_state_by_key(|new: Vec<i64>, total: Option<i64>| Some(new.iter().sum::<i64>() + total.unwrap_or(0)));
    /// assert_eq!(by_expression.schema()?, by_closure.schema()?);
    /// # Ok::<(), tidemill::Error>(())
    /// ```
    #[track_caller]
    pub fn update_state_by_key<Form>(&self, updater: impl Updater<Form>) -> Self {
        self.step("update_state_by_key", |step| updater.plan(step).0)
    }

    /// The same with the state that a new data folder starts from.
    #[track_caller]
    pub fn update_state_by_key_from<K: Row, V: DeserializeOwned, S: Row>(
        &self,
        initial: impl IntoIterator<Item = (K, S)>,
        update: impl Fn(Vec<V>, Option<S>) -> Option<S> + Send + Sync + 'static,
    ) -> Self {
        self.step("update_state_by_key", |step| updated(&step, initial_rows(initial)?, update))
    }
}
