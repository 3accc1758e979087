//! The steps that take a batch or a partition as a whole.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SessionState;
use datafusion::functions_aggregate::count::count_all;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::prelude::DataFrame;
use serde::de::DeserializeOwned;
use tidemill_sql::Needs;

use super::keyed::packed;
use super::rowwise::each_batch;
use super::{DStream, Step, columns, fields, project};
use crate::BoxError;
use crate::error::{EngineResult, failed, guarded, mistake};
use crate::row::{self, Row, Writer};
use crate::shared::{counting, counting_each, partitioned};

const MOST_PARTITIONS: usize = 256;

fn frame(session: &SessionState, schema: &SchemaRef, batches: Vec<RecordBatch>) -> EngineResult<DataFrame> {
    let rows = provider_as_source(Arc::new(MemTable::try_new(Arc::clone(schema), vec![batches])?));
    let scan = LogicalPlanBuilder::scan("batch", rows, None)?.build()?;
    Ok(DataFrame::new(session.clone(), project(scan.clone(), columns(&scan))?))
}

/// A later batch's columns go by position, and are cast to those of the first.
fn check_width(found: &Schema, first: &Schema) -> EngineResult<()> {
    let found = found.fields().len();
    let first = first.fields().len();
    if found != first {
        return Err(failed(format_args!("it gave {found} columns, and {first} when it was declared")));
    }
    Ok(())
}

fn as_step(schema: &Schema) -> SchemaRef {
    row::schema(schema.fields().iter().map(|field| field.as_ref().clone()))
}

/// `batch` with the types of `schema`. A value that does not fit is an error, and never NULL.
fn exactly(batch: &RecordBatch, schema: &Schema) -> EngineResult<RecordBatch> {
    check_width(batch.schema_ref(), schema)?;
    let options = datafusion::common::format::DEFAULT_CAST_OPTIONS;
    let columns = batch.columns().iter().zip(schema.fields());
    row::batch(
        columns
            .map(|(column, field)| arrow::compute::cast_with_options(column, field.data_type(), &options))
            .collect::<Result<_, _>>()?,
    )
}

fn transformed(
    step: &Step<'_>,
    others: Vec<LogicalPlan>,
    closure: impl Fn(Vec<DataFrame>, i64) -> Result<DataFrame, BoxError> + Send + Sync + 'static,
) -> EngineResult<LogicalPlan> {
    let schemas: Vec<SchemaRef> =
        [&step.input].into_iter().chain(&others).map(|input| row::schema(fields(input))).collect();
    let empty = vec![Vec::new(); schemas.len()];
    let plan = move |session: &SessionState, inputs: Vec<Vec<RecordBatch>>, time| {
        let frames = schemas.iter().zip(inputs).map(|(schema, batches)| frame(session, schema, batches));
        Ok(closure(frames.collect::<EngineResult<_>>()?, time).map_err(failed)?.into_unoptimized_plan())
    };
    let session = step.graph.session.lock().clone()?;
    let first = counting(&mut Default::default(), || plan(&session, empty, 0))?;
    let schema = as_step(step.graph.plan(|planner| planner.coerce(first))?.schema().inner());
    step.closure((Needs::AllRows, None, others), Arc::clone(&schema), move |turn| {
        let plan = counting(turn.counts, || plan(turn.session, turn.inputs, turn.time))?;
        check_width(plan.schema().inner(), &schema)?;
        (turn.evaluate)(&plan)?.iter().map(|batch| exactly(batch, &schema)).collect()
    })
}

impl DStream {
    /// Calls a closure with the rows of each [partition](Self::repartition), side by side, even if there are none.
    #[track_caller]
    pub fn map_partitions<A: DeserializeOwned, B: Row>(
        &self,
        closure: impl Fn(Vec<A>) -> Result<Vec<B>, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let count = self.partitions();
        self.step("map_partitions", |step| {
            let writer = Writer::<B>::spread()?;
            step.closure((Needs::AllRows, None, Vec::new()), row::schema(writer.fields()), move |turn| {
                let one =
                    |batches: Vec<RecordBatch>| writer.batch(closure(row::read_all(&batches, 0)?).map_err(failed)?);
                counting_each(turn.counts, partitioned(&turn.inputs[0], count)?, one)
            })
        })
    }

    /// Calls a closure with the batch's rows as Arrow, some thousands at a time and on all cores.
    /// It is also called now, with no rows, to learn its columns.
    #[track_caller]
    pub fn map_arrow(
        &self,
        closure: impl Fn(RecordBatch) -> Result<RecordBatch, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.step("map_arrow", |step| {
            let empty = RecordBatch::new_empty(row::schema(fields(&step.input)));
            let schema = as_step(guarded(|| closure(empty).map_err(failed))?.schema_ref());
            each_batch(&step, Arc::clone(&schema), move |batch| exactly(&closure(batch).map_err(failed)?, &schema))
        })
    }

    /// Sets into how many partitions [`map_partitions`](Self::map_partitions) and [`foreach_partition`](Self::foreach_partition)
    /// cut each batch, from here on. There is one unless this is called. A row's partition follows from its values.
    #[track_caller]
    pub fn repartition(&self, partitions: usize) -> Self {
        let wrong = || mistake(format!("the number must be from 1 to {MOST_PARTITIONS}"));
        let checked = self.step("repartition", |step| {
            if (1..=MOST_PARTITIONS).contains(&partitions) { Ok(step.input) } else { Err(wrong()) }
        });
        Self { partitions: Some(partitions.clamp(1, MOST_PARTITIONS)), ..checked }
    }

    /// Spark's `numTasks`, for the step before: the number of partitions, and also that of the threads and state shards of the query.
    #[track_caller]
    pub fn with_tasks(&self, tasks: usize) -> Self {
        Self { tasks: Some(tasks), ..self.repartition(tasks) }
    }

    /// The rows of both streams. Their columns go by position, under this one's names.
    #[track_caller]
    pub fn union(&self, other: &Self) -> Self {
        self.step("union", |step| Ok(LogicalPlanBuilder::from(step.input).union(self.beside(other)?)?.build()?))
    }

    /// One row in each batch, with the number of rows in `count`.
    #[track_caller]
    pub fn count(&self) -> Self {
        self.step("count", |step| counted(step.input, Vec::new()))
    }

    /// Each distinct row, and its `count`. A row of several columns becomes a struct named `value`, so that it is the key.
    #[track_caller]
    pub fn count_by_value(&self) -> Self {
        self.step("count_by_value", |step| {
            let counts = counted(step.input.clone(), columns(&step.input))?;
            let mut values = columns(&counts);
            let count = values.split_off(values.len() - 1);
            project(counts, [vec![packed(values, "value")], count].concat())
        })
    }

    /// Calls a closure in every batch with its rows and its time, and runs the plan that it returns. That may differ from
    /// batch to batch, if its columns stay. It is also called now, with no rows and the time zero, to learn those.
    ///
    /// ```
    /// # use tidemill::prelude::*;
    /// # let ssc = StreamingContext::new(seconds(1));
    /// # let numbers = ssc.queue_stream([vec![3, 1, 2]]);
    /// let largest = numbers.transform(|rows, _time| Ok(rows.sort(vec![col("value").sort(false, false)])?.limit(0, Some(2))?));
    /// assert_eq!(largest.schema()?.field(0).name(), "value");
    /// # Ok::<(), tidemill::Error>(())
    /// ```
    #[track_caller]
    pub fn transform(
        &self,
        closure: impl Fn(DataFrame, i64) -> Result<DataFrame, BoxError> + Send + Sync + 'static,
    ) -> Self {
        self.step("transform", |step| {
            transformed(&step, Vec::new(), move |mut frames, time| closure(frames.remove(0), time))
        })
    }

    /// The same with the batches of two streams.
    #[track_caller]
    pub fn transform_with(
        &self,
        other: &Self,
        closure: impl Fn(DataFrame, DataFrame, i64) -> Result<DataFrame, BoxError> + Send + Sync + 'static,
    ) -> Self {
        let both = move |mut frames: Vec<DataFrame>, time| closure(frames.remove(0), frames.remove(0), time);
        self.step("transform_with", |step| transformed(&step, vec![self.beside(other)?], both))
    }
}

pub(super) fn counted(plan: LogicalPlan, keys: Vec<datafusion::logical_expr::Expr>) -> EngineResult<LogicalPlan> {
    super::reduce::aggregated(plan, keys, vec![count_all().unalias().alias("count")])
}
