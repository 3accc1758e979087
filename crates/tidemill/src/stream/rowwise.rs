//! The steps that treat each row by itself. The first `keys` columns pass through, and a closure does not see them.

use std::convert::Infallible;
use std::fmt::Display;

use arrow::array::{BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, take_arrays};
use datafusion::common::UnnestOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use serde::de::DeserializeOwned;
use tidemill_sql::Needs;

use super::{DStream, Planned, Step, columns, fields, project};
use crate::error::{EngineResult, failed};
use crate::row::{self, Row, Writer};
use crate::shared::counting_each;

/// What [`DStream::map`] takes: one expression, an array or a `Vec` of them, or a closure from one [`Row`] to another.
/// Write out the type of the closure's parameter, as that says how the columns are read.
pub trait Mapper<Form> {
    #[doc(hidden)]
    fn plan(self, step: Step<'_>, keys: usize) -> Planned;
}

/// What [`DStream::flat_map`] takes: an expression that gives a list, or a closure that gives any number of rows.
pub trait FlatMapper<Form> {
    #[doc(hidden)]
    fn plan(self, step: Step<'_>, keys: usize) -> Planned;
}

/// What [`DStream::filter`] takes: a condition, or a closure on a reference to a [`Row`].
pub trait Predicate<Form> {
    #[doc(hidden)]
    fn plan(self, step: Step<'_>) -> Planned;
}

/// A closure from a batch to a batch, run on all cores.
pub(super) fn each_batch(
    step: &Step<'_>,
    schema: arrow::datatypes::SchemaRef,
    code: impl Fn(RecordBatch) -> EngineResult<RecordBatch> + Send + Sync + 'static,
) -> EngineResult<LogicalPlan> {
    step.closure((Needs::OneRow, None, Vec::new()), schema, move |mut turn| {
        counting_each(turn.counts, turn.inputs.swap_remove(0), &code)
    })
}

fn flat_mapped<A: DeserializeOwned, B: Row, I: IntoIterator<Item = B>, E: Display>(
    step: &Step<'_>,
    keys: usize,
    closure: impl Fn(A) -> Result<I, E> + Send + Sync + 'static,
) -> EngineResult<LogicalPlan> {
    let writer = if keys == 0 { Writer::<B>::spread()? } else { Writer::whole()? };
    let schema = row::schema(fields(&step.input).into_iter().take(keys).chain(writer.fields()));
    each_batch(step, schema, move |batch| {
        let mut rows = row::read(&batch, keys)?.into_iter().zip(0..);
        let mut failure = None;
        // For each value, this has the input row that it came from, whose keys it gets.
        let mut sources = Vec::new();
        let mut current: Option<(I::IntoIter, u32)> = None;
        // The writer pulls the values one by one, so each is written while its memory is still in the cache.
        let values = writer.columns(std::iter::from_fn(|| {
            loop {
                if let Some((items, source)) = &mut current
                    && let Some(item) = items.next()
                {
                    if keys > 0 {
                        sources.push(*source);
                    }
                    return Some(item);
                }
                let (row, source) = rows.next()?;
                match closure(row) {
                    Ok(items) => current = Some((items.into_iter(), source)),
                    Err(error) => {
                        failure = Some(failed(error));
                        return None;
                    }
                }
            }
        }))?;
        if let Some(error) = failure {
            return Err(error);
        }
        row::batch([take_arrays(&batch.columns()[..keys], &UInt32Array::from(sources), None)?, values].concat())
    })
}

impl<F, A, B> Mapper<fn(A) -> B> for F
where
    F: Fn(A) -> B + Send + Sync + 'static,
    A: DeserializeOwned,
    B: Row,
{
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        Planned(flat_mapped(&step, keys, move |row| Ok::<_, Infallible>([self(row)])))
    }
}

impl Mapper<Expr> for Vec<Expr> {
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        let exprs = step.resolved(columns(&step.input).into_iter().take(keys).chain(self));
        Planned(exprs.and_then(|exprs| project(step.input, exprs)))
    }
}

impl<const N: usize> Mapper<Expr> for [Expr; N] {
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        Mapper::plan(Vec::from(self), step, keys)
    }
}

impl Mapper<Expr> for Expr {
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        Mapper::plan(vec![self], step, keys)
    }
}

impl<F, A, I> FlatMapper<fn(A) -> I> for F
where
    F: Fn(A) -> I + Send + Sync + 'static,
    A: DeserializeOwned,
    I: IntoIterator<Item: Row>,
{
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        Planned(flat_mapped(&step, keys, move |row| Ok::<_, Infallible>(self(row))))
    }
}

impl FlatMapper<Expr> for Expr {
    fn plan(self, step: Step<'_>, keys: usize) -> Planned {
        let named = if matches!(self, Self::Alias(_)) { self } else { self.alias("value") };
        Planned(Mapper::plan(named, step, keys).0.and_then(|lists| {
            let list = lists.schema().columns().swap_remove(keys);
            let options = UnnestOptions::new().with_preserve_nulls(false);
            Ok(LogicalPlanBuilder::from(lists).unnest_column_with_options(list, options)?.build()?)
        }))
    }
}

impl<F, A> Predicate<fn(A)> for F
where
    F: Fn(&A) -> bool + Send + Sync + 'static,
    A: DeserializeOwned,
{
    fn plan(self, step: Step<'_>) -> Planned {
        Planned(each_batch(&step, row::schema(fields(&step.input)), move |batch| {
            let kept: Vec<bool> = row::read(&batch, 0)?.iter().map(&self).collect();
            Ok(filter_record_batch(&batch, &BooleanArray::from(kept))?)
        }))
    }
}

impl Predicate<Expr> for Expr {
    fn plan(self, step: Step<'_>) -> Planned {
        Planned(
            step.graph
                .resolved(self)
                .and_then(|condition| Ok(LogicalPlanBuilder::from(step.input).filter(condition)?.build()?)),
        )
    }
}

impl DStream {
    /// A new row for each row.
    ///
    /// ```
    /// # use tidemill::prelude::*;
    /// # let ssc = StreamingContext::new(seconds(1));
    /// let words = ssc.queue_stream([vec!["a".to_owned()]]);
    /// let by_expressions = words.map([col("value").alias("key"), lit(1).alias("value")]);
    /// let by_closure = words.map(|word: String| (word, 1));
    /// assert_eq!(by_expressions.schema()?.field(1), by_closure.schema()?.field(1));
    /// # Ok::<(), tidemill::Error>(())
    /// ```
    #[track_caller]
    pub fn map<Form>(&self, mapper: impl Mapper<Form>) -> Self {
        self.step("map", |step| mapper.plan(step, 0).0)
    }

    /// The same with a closure that can fail, which stops the query at that batch.
    #[track_caller]
    pub fn try_map<A: DeserializeOwned, B: Row, E: Display>(
        &self,
        closure: impl Fn(A) -> Result<B, E> + Send + Sync + 'static,
    ) -> Self {
        self.step("try_map", |step| flat_mapped(&step, 0, move |row| closure(row).map(|row| [row])))
    }

    /// Any number of rows for each row. An expression's column is `value`, unless it has an alias.
    #[track_caller]
    pub fn flat_map<Form>(&self, mapper: impl FlatMapper<Form>) -> Self {
        self.step("flat_map", |step| mapper.plan(step, 0).0)
    }

    /// The same with a closure that can fail. `flat_map` would take a `Result` as one row or none, and drop its error.
    #[track_caller]
    pub fn try_flat_map<A: DeserializeOwned, I: IntoIterator<Item: Row>, E: Display>(
        &self,
        closure: impl Fn(A) -> Result<I, E> + Send + Sync + 'static,
    ) -> Self {
        self.step("try_flat_map", |step| flat_mapped(&step, 0, closure))
    }

    /// The rows for which a condition holds.
    #[track_caller]
    pub fn filter<Form>(&self, predicate: impl Predicate<Form>) -> Self {
        self.step("filter", |step| predicate.plan(step).0)
    }

    /// A new value for each row, under the same key. A closure's is one column, named `value`.
    #[track_caller]
    pub fn map_values<Form>(&self, mapper: impl Mapper<Form>) -> Self {
        self.step("map_values", |step| step.pair().and_then(|_| mapper.plan(step, 1).0))
    }

    /// Any number of values for each row, under the same key.
    #[track_caller]
    pub fn flat_map_values<Form>(&self, mapper: impl FlatMapper<Form>) -> Self {
        self.step("flat_map_values", |step| step.pair().and_then(|_| mapper.plan(step, 1).0))
    }
}
