//! Reducing, within a batch or over a window. Expressions are aggregates, for which the engine has its
//! rules. A closure reduces each batch first, so that a window holds one value for each key and batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Int64Array, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{DataType, Field, Int64Type};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::utils::find_aggregate_exprs;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use serde::de::DeserializeOwned;
use tidemill_sql::{Extent, Needs, StateShape, changes_of, windowed};

use super::fold::{ByKey, combined};
use super::{DStream, Planned, Step, column, columns, fields, name_of, project};
use crate::error::{EngineResult, failed, mistake};
use crate::row::{self, Row, Writer};
use crate::shared::counting;

/// What the reducing steps take: an aggregate such as `sum(col("n"))`, an array or a `Vec` of them, a closure from two
/// values to one, or an [`Invertible`]. A closure must be associative and commutative, as in Spark.
pub trait Reducer<Form> {
    #[doc(hidden)]
    fn plan(self, step: Step<'_>, over: Over) -> Planned;
}

/// Which rows are reduced together.
#[derive(Clone, Copy)]
pub struct Over {
    pub(super) has_key: bool,
    pub(super) extent: Extent,
}

impl Over {
    fn rows(self, plan: LogicalPlan) -> EngineResult<LogicalPlan> {
        if self.extent == Extent::Batch { Ok(plan) } else { windowed(plan, self.extent) }
    }

    /// Runs a step by key, under one key for all if there is none.
    fn by_key(
        self,
        step: Step<'_>,
        plan: impl FnOnce(&Step<'_>) -> EngineResult<LogicalPlan>,
    ) -> EngineResult<LogicalPlan> {
        if self.has_key {
            return plan(&step);
        }
        let keyed = project(step.input.clone(), [vec![lit(true).alias("#key")], columns(&step.input)].concat())?;
        let reduced = plan(&step.on(keyed))?;
        let value = columns(&reduced).remove(1);
        let field = fields(&reduced).remove(1);
        let part = |part: &Arc<Field>| {
            datafusion::functions::core::expr_fn::get_field(value.clone(), part.name().as_str()).alias(part.name())
        };
        match field.data_type() {
            DataType::Struct(parts) if step.input.schema().fields().len() > 1 => {
                project(reduced, parts.iter().map(part).collect())
            }
            _ => project(reduced, vec![value]),
        }
    }
}

pub(super) fn aggregated(plan: LogicalPlan, keys: Vec<Expr>, calls: Vec<Expr>) -> EngineResult<LogicalPlan> {
    let bare: Vec<Expr> = calls.iter().map(|call| call.clone().unalias()).collect();
    let inner = find_aggregate_exprs(&bare);
    if bare.is_empty() || bare.iter().any(|call| find_aggregate_exprs([call]).is_empty()) {
        return Err(mistake("it takes an aggregate, such as sum(col(\"n\"))"));
    }
    let grouped = LogicalPlanBuilder::from(plan).aggregate(keys.clone(), inner.clone())?.build()?;
    let results = columns(&grouped).split_off(keys.len());
    let read = |(bare, call): (Expr, &Expr)| {
        let found = |part: Expr| {
            Ok(inner
                .iter()
                .position(|known| *known == part)
                .map_or(Transformed::no(part), |at| Transformed::yes(results[at].clone())))
        };
        Ok(bare.transform_down(found)?.data.alias(name_of(call)))
    };
    let values = bare.into_iter().zip(&calls).map(read).collect::<EngineResult<Vec<_>>>()?;
    project(grouped, [keys, values].concat())
}

impl Reducer<Expr> for Vec<Expr> {
    fn plan(self, step: Step<'_>, over: Over) -> Planned {
        Planned(step.resolved(self).and_then(|mut calls| {
            if over.has_key {
                return aggregated(over.rows(step.input.clone())?, columns(&step.input)[..1].to_vec(), calls);
            }
            // No rows reduce to no row, where SQL would give NULL.
            calls.push(count_all().unalias().alias("#rows"));
            let all = aggregated(over.rows(step.input)?, Vec::new(), calls)?;
            let values = columns(&all).into_iter().filter(|value| *value != column("#rows")).collect();
            project(LogicalPlanBuilder::from(all).filter(column("#rows").gt(lit(0)))?.build()?, values)
        }))
    }
}

impl<const N: usize> Reducer<Expr> for [Expr; N] {
    fn plan(self, step: Step<'_>, over: Over) -> Planned {
        Reducer::plan(Vec::from(self), step, over)
    }
}

impl Reducer<Expr> for Expr {
    fn plan(self, step: Step<'_>, over: Over) -> Planned {
        Reducer::plan(vec![self], step, over)
    }
}

type Binary<V> = Arc<dyn Fn(V, V) -> V + Send + Sync>;

fn reduced<V: Row, F: Fn(V, V) -> V + Send + Sync + ?Sized + 'static>(
    step: &Step<'_>,
    reduce: &Arc<F>,
) -> EngineResult<LogicalPlan> {
    let add = Arc::clone(reduce);
    let merge = Arc::clone(reduce);
    combined(step, |value: V| value, move |a, b| add(a, b), move |a, b| merge(a, b))
}

impl<F, V> Reducer<fn(V, V) -> V> for F
where
    F: Fn(V, V) -> V + Send + Sync + 'static,
    V: Row,
{
    fn plan(self, step: Step<'_>, over: Over) -> Planned {
        let reduce = Arc::new(self);
        Planned(over.by_key(step, |step| match (reduced(step, &reduce)?, over.extent) {
            (each, Extent::Batch) => Ok(each),
            (each, _) => reduced(&step.on(over.rows(each)?), &reduce),
        }))
    }
}

type Keep = Box<dyn Fn(&RecordBatch) -> EngineResult<Vec<bool>> + Send + Sync>;

/// A closure and its inverse, with which a window costs only the batches that enter and leave it.
/// As in Spark, a key stays after its last row has left, unless the filter drops it.
///
/// ```
/// # use tidemill::prelude::*;
/// # let ssc = StreamingContext::new(seconds(1));
/// # let pairs = ssc.queue_stream([vec![("a".to_owned(), 1_i64)]]);
/// let add = Invertible::new(|a: i64, b: i64| a + b, |a, b| a - b).filter(|(_, n): &(String, i64)| *n > 0);
/// let counts = pairs.reduce_by_key_and_window(add, seconds(30), seconds(10));
/// assert_eq!(counts.schema()?.field(1).name(), "value");
/// # Ok::<(), tidemill::Error>(())
/// ```
pub struct Invertible<V> {
    reduce: Binary<V>,
    inverse: Binary<V>,
    keep: Option<Keep>,
}

impl<V: Row> Invertible<V> {
    /// `inverse(reduce(a, b), b)` must be `a`.
    pub fn new(
        reduce: impl Fn(V, V) -> V + Send + Sync + 'static,
        inverse: impl Fn(V, V) -> V + Send + Sync + 'static,
    ) -> Self {
        Self { reduce: Arc::new(reduce), inverse: Arc::new(inverse), keep: None }
    }

    /// Gives only the pairs for which `keep` holds. The others are forgotten once their key has no rows in the window.
    #[must_use]
    pub fn filter<K: DeserializeOwned>(self, keep: impl Fn(&(K, V)) -> bool + Send + Sync + 'static) -> Self {
        Self { keep: Some(Box::new(move |pairs| Ok(row::read(pairs, 0)?.iter().map(&keep).collect()))), ..self }
    }

    /// Its state has each key's value, how many of the window's batches have the key, and whether the pair is kept.
    fn sliding(self, step: &Step<'_>) -> EngineResult<LogicalPlan> {
        let writer = Writer::<V>::whole()?;
        let pair = fields(&step.input)[..2].to_vec();
        let more = [Field::new("batches", DataType::Int64, true), Field::new("kept", DataType::Boolean, true)];
        let key = pair[0].data_type().clone();
        let schema = row::schema(pair.iter().cloned().chain(more));
        let shape = StateShape { schema, timeout: None, initial: Vec::new(), is_ordered: false };
        step.closure((Needs::OneKey, Some(shape), Vec::new()), row::schema(pair), move |turn| {
            let state = turn.state.ok_or_else(|| failed("a stateful step must be given its state"))?;
            counting(turn.counts, || {
                // For each key, these are the values that left the window and those that entered it.
                let mut changes = ByKey::<[Vec<V>; 2]>::new(&key)?;
                let mut stored = ByKey::<Option<(V, i64)>>::new(&key)?;
                for batch in &turn.inputs[0] {
                    let values = row::read_column(batch.column(1))?.into_iter().zip(batch.column(2).as_string_view());
                    changes.add(batch.column(0), values, |slot, (value, op)| {
                        slot[usize::from(op == Some("insert"))].push(value)
                    })?;
                }
                let (keys, changes) = changes.finish()?;
                // This gives each key the same slot in `stored` as in `changes`.
                stored.find(&keys)?;
                let old = state.get(&keys)?;
                for batch in &old {
                    let values = row::read_column(batch.column(1))?
                        .into_iter()
                        .zip(batch.column(2).as_primitive::<Int64Type>().values());
                    stored.add(batch.column(0), values, |slot, (value, batches)| *slot = Some((value, *batches)))?;
                }
                let next = |(before, [left, entered]): (Option<(V, i64)>, [Vec<V>; 2])| {
                    let (value, batches) = before.unzip();
                    let batches = batches.unwrap_or(0) + entered.len() as i64 - left.len() as i64;
                    let value = value.map(|value| left.into_iter().fold(value, &*self.inverse));
                    value
                        .into_iter()
                        .chain(entered)
                        .reduce(&*self.reduce)
                        .map(|value| (value, batches))
                        .ok_or_else(|| failed("a key must enter a window before it leaves"))
                };
                let (values, batches): (Vec<V>, Vec<i64>) =
                    stored.slots.into_iter().zip(changes).map(next).collect::<EngineResult<_>>()?;
                let pairs = row::batch([vec![keys], writer.columns(values)?].concat())?;
                let kept = self.keep.as_ref().map_or_else(|| Ok(vec![true; batches.len()]), |keep| keep(&pairs))?;
                let stays: BooleanArray =
                    kept.iter().zip(&batches).map(|(kept, batches)| Some(*kept || *batches > 0)).collect();
                let more: [ArrayRef; 2] = [Arc::new(Int64Array::from(batches)), Arc::new(BooleanArray::from(kept))];
                state.change(old, vec![filter_record_batch(&row::batch([pairs.columns(), &more].concat())?, &stays)?])
            })?;
            state
                .all()?
                .iter()
                .map(|batch| Ok(filter_record_batch(&batch.project(&[0, 1])?, batch.column(3).as_boolean())?))
                .collect()
        })
    }
}

impl<V: Row> Reducer<Self> for Invertible<V> {
    fn plan(self, step: Step<'_>, over: Over) -> Planned {
        if !matches!(over.extent, Extent::Sliding { .. }) || (self.keep.is_some() && !over.has_key) {
            return Planned(Err(mistake("an inverse is for a window, and its filter for a window by key")));
        }
        Planned(over.by_key(step, |step| {
            let changes = changes_of(over.rows(reduced(step, &self.reduce)?)?)?;
            self.sliding(&step.on(changes))
        }))
    }
}

impl DStream {
    /// One row for each batch that has any.
    #[track_caller]
    pub fn reduce<Form>(&self, reducer: impl Reducer<Form>) -> Self {
        self.step("reduce", |step| reducer.plan(step, Over { has_key: false, extent: Extent::Batch }).0)
    }

    /// One row for each key.
    #[track_caller]
    pub fn reduce_by_key<Form>(&self, reducer: impl Reducer<Form>) -> Self {
        self.step("reduce_by_key", |step| reducer.plan(step, Over { has_key: true, extent: Extent::Batch }).0)
    }

    /// One row for each key, whose value has another type: `create` makes that from a first value, `add` adds
    /// a further one, and `merge` joins what two threads have made.
    #[track_caller]
    pub fn combine_by_key<V: DeserializeOwned, C: Row>(
        &self,
        create: impl Fn(V) -> C + Send + Sync + 'static,
        add: impl Fn(C, V) -> C + Send + Sync + 'static,
        merge: impl Fn(C, C) -> C + Send + Sync + 'static,
    ) -> Self {
        self.step("combine_by_key", |step| combined(&step, create, add, merge))
    }
}
