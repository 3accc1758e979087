//! `map_with_state`, which touches only the keys of a batch and those that time out.
//!
//! It is always a query of its own, so that its closure runs once for both its values and its
//! snapshots. That query's rows are the values, then any snapshot, with a column that tells them apart.

use std::convert::Infallible;
use std::fmt::Display;
use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use serde::de::DeserializeOwned;
use tidemill_sql::{KeyedState, Needs};

use super::fold::{ByKey, keyed_schema};
use super::update::{initial_rows, state_rows, state_shape};
use super::{DStream, Step, columns, project};
use crate::duration::whole_milliseconds;
use crate::error::{EngineResult, failed};
use crate::row::{self, Row, Writer};
use crate::shared::counting;

/// The key, the state, and whether the row is of a snapshot.
const ADDED_COLUMNS: usize = 3;

/// One key's state.
#[derive(Debug)]
pub struct State<S> {
    value: Option<S>,
    is_timing_out: bool,
    time: i64,
}

impl<S> State<S> {
    /// The state, if the key has one.
    pub fn get(&self) -> Option<&S> {
        self.value.as_ref()
    }

    /// Sets it.
    pub fn update(&mut self, state: S) {
        self.value = Some(state);
    }

    /// Removes it, and returns what it was.
    pub fn remove(&mut self) -> Option<S> {
        self.value.take()
    }

    /// Whether this is the key's last call, which has no value. The state is removed after it, whatever it does.
    pub fn is_timing_out(&self) -> bool {
        self.is_timing_out
    }

    /// The batch's time, in milliseconds.
    pub fn time(&self) -> i64 {
        self.time
    }
}

type Function<K, V, S, O> = Box<dyn Fn(&K, Option<V>, &mut State<S>) -> EngineResult<O> + Send + Sync>;

/// What [`DStream::map_with_state`] does.
///
/// ```
/// # use tidemill::prelude::*;
/// # let ssc = StreamingContext::new(seconds(1));
/// # let pairs = ssc.queue_stream([vec![("a".to_owned(), 1_i64)]]);
/// let spec = StateSpec::function(|word: &String, one: Option<i64>, state: &mut State<i64>| {
///     let total = one.unwrap_or(0) + state.get().unwrap_or(&0);
///     state.update(total);
///     (word.clone(), total)
/// });
/// let totals = pairs.map_with_state(spec.timeout(minutes(30)));
/// assert_eq!(totals.state_snapshots().schema()?.fields().len(), 2);
/// # Ok::<(), tidemill::Error>(())
/// ```
pub struct StateSpec<K, V, S, O> {
    function: Function<K, V, S, O>,
    timeout: Option<Duration>,
    initial: EngineResult<Vec<RecordBatch>>,
    name: Option<String>,
}

impl<K: Row, V: DeserializeOwned + 'static, S: Row, O: Row> StateSpec<K, V, S, O> {
    /// The closure gets each row's key and value, in order of arrival, and returns the row to emit.
    pub fn function(function: impl Fn(&K, Option<V>, &mut State<S>) -> O + Send + Sync + 'static) -> Self {
        Self::try_function(move |key, value, state| Ok::<_, Infallible>(function(key, value, state)))
    }

    /// The same with a closure that can fail, which stops the query at that batch.
    pub fn try_function<E: Display>(
        function: impl Fn(&K, Option<V>, &mut State<S>) -> Result<O, E> + Send + Sync + 'static,
    ) -> Self {
        let function =
            Box::new(move |key: &K, value, state: &mut State<S>| function(key, value, state).map_err(failed));
        Self { function, timeout: None, initial: Ok(Vec::new()), name: None }
    }

    /// [Names](DStream::named) the query that holds the state.
    #[must_use]
    pub fn named(self, name: &str) -> Self {
        Self { name: Some(name.to_owned()), ..self }
    }

    /// A key times out in the first batch that is more than `idle` after its last row.
    #[must_use]
    pub fn timeout(self, idle: Duration) -> Self {
        Self { timeout: Some(idle), ..self }
    }

    /// The state that a new data folder starts from.
    #[must_use]
    pub fn initial_state(self, pairs: impl IntoIterator<Item = (K, S)>) -> Self {
        Self { initial: initial_rows(pairs), ..self }
    }

    fn emit(
        &self,
        input: &[RecordBatch],
        table: &mut dyn KeyedState,
        (key, writer): (&DataType, &Writer<S>),
        time: i64,
    ) -> EngineResult<Vec<O>> {
        let mut seen = ByKey::<()>::new(key)?;
        let mut states = ByKey::<Option<S>>::new(key)?;
        let mut emitted = Vec::new();
        let slots = input.iter().map(|batch| seen.find(batch.column(0))).collect::<EngineResult<Vec<_>>>()?;
        let (keys, _) = seen.finish()?;
        let typed = row::read_column::<K>(&keys)?;
        // This gives each key the same slot in `states` as in `seen`.
        states.find(&keys)?;
        let old = table.get(&keys)?;
        for batch in &old {
            states.add(batch.column(0), row::read_column(batch.column(1))?, |slot, state| *slot = Some(state))?;
        }
        for (batch, slots) in input.iter().zip(slots) {
            for (slot, value) in slots.into_iter().zip(row::read(batch, 1)?) {
                let mut state = State { value: states.slots[slot].take(), is_timing_out: false, time };
                emitted.push((self.function)(&typed[slot], Some(value), &mut state)?);
                states.slots[slot] = state.value;
            }
        }
        let timed_out = table.change(old, vec![state_rows(&keys, states.slots, writer)?])?;
        for batch in timed_out {
            let pairs = row::read_column(batch.column(0))?.into_iter().zip(row::read_column(batch.column(1))?);
            for (key, value) in pairs {
                emitted.push((self.function)(
                    &key,
                    None,
                    &mut State { value: Some(value), is_timing_out: true, time },
                )?);
            }
        }
        Ok(emitted)
    }

    fn plan(self, step: &Step<'_>, has_snapshots: Arc<AtomicBool>) -> EngineResult<(LogicalPlan, SchemaRef)> {
        let states = Writer::<S>::whole()?;
        let values = Writer::<O>::spread()?;
        let pair = keyed_schema(step, &states)?;
        let shape =
            state_shape(Arc::clone(&pair), self.initial.clone()?, self.timeout.map(whole_milliseconds).transpose()?)?;
        let added = [
            ("_key", pair.field(0).data_type()),
            ("_state", pair.field(1).data_type()),
            ("_is_snapshot", &DataType::Boolean),
        ];
        let schema = row::schema(
            values.fields().into_iter().chain(added.map(|(name, kind)| Field::new(name, kind.clone(), true))),
        );
        let all = Arc::clone(&schema);
        let key = pair.field(0).data_type().clone();
        let width = values.fields().len();
        let tagged = move |given: &[ArrayRef], is_snapshot: bool| {
            let rows = given[0].len();
            let first = if is_snapshot { width } else { 0 };
            let mut columns: Vec<ArrayRef> =
                all.fields().iter().map(|field| new_null_array(field.data_type(), rows)).collect();
            columns[first..first + given.len()].clone_from_slice(given);
            columns[width + 2] = Arc::new(BooleanArray::from(vec![is_snapshot; rows]));
            row::batch(columns)
        };
        let plan = step.closure((Needs::OneKey, Some(shape), Vec::new()), schema, move |turn| {
            let table = turn.state.ok_or_else(|| failed("a stateful step must be given its state"))?;
            let emitted = counting(turn.counts, || {
                values.columns(self.emit(&turn.inputs[0], table, (&key, &states), turn.time)?)
            })?;
            let snapshot = if has_snapshots.load(Ordering::Relaxed) { table.all()? } else { Vec::new() };
            [tagged(&emitted, false)]
                .into_iter()
                .chain(snapshot.iter().map(|batch| tagged(batch.columns(), true)))
                .collect()
        });
        Ok((plan?, pair))
    }
}

/// The stream of the values that [`DStream::map_with_state`] emits.
#[derive(Clone)]
#[must_use = "its values or its snapshots need an output"]
pub struct MapWithStateDStream {
    values: DStream,
    snapshots: DStream,
    has_snapshots: Arc<AtomicBool>,
}

impl Deref for MapWithStateDStream {
    type Target = DStream;

    fn deref(&self) -> &DStream {
        &self.values
    }
}

impl MapWithStateDStream {
    /// In each batch, every key and its state. This costs what the whole state does.
    pub fn state_snapshots(&self) -> DStream {
        self.has_snapshots.store(true, Ordering::Relaxed);
        self.snapshots.clone()
    }
}

impl DStream {
    /// Calls a closure for each row with its key's state, and once more for each key that times out, and gives what that returns.
    #[track_caller]
    pub fn map_with_state<K: Row, V: DeserializeOwned + 'static, S: Row, O: Row>(
        &self,
        spec: StateSpec<K, V, S, O>,
    ) -> MapWithStateDStream {
        let has_snapshots = Arc::<AtomicBool>::default();
        let mut names = Vec::new();
        let name = spec.name.clone();
        let both = self.step("map_with_state", |step| {
            let (plan, pair) = spec.plan(&step, Arc::clone(&has_snapshots))?;
            names.extend(pair.fields().iter().map(|field| field.name().clone()));
            Ok(plan)
        });
        let both = Self { name, ..both }.persist();
        let part = |is_snapshot: bool| {
            both.step("map_with_state", |step| {
                let mut values = columns(&step.input);
                let added = values.split_off(values.len() - ADDED_COLUMNS);
                let pair = added.iter().zip(&names).map(|(column, name)| column.clone().alias(name)).collect();
                let wanted = if is_snapshot { added[2].clone() } else { !added[2].clone() };
                project(
                    LogicalPlanBuilder::from(step.input).filter(wanted)?.build()?,
                    if is_snapshot { pair } else { values },
                )
            })
        };
        MapWithStateDStream { values: part(false), snapshots: part(true), has_snapshots }
    }
}
