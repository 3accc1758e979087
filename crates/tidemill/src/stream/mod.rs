//! A stream is a logical plan, or the first mistake on the way to one. Its columns have distinct
//! names and no qualifier, and its types are coerced, so each step can count on its input's schema.

mod batchwise;
mod fold;
mod keyed;
mod reduce;
mod rowwise;
mod state;
mod update;
mod windows;

use std::panic::Location;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, SchemaRef};
use datafusion::common::{Column, TableReference};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use parking_lot::Mutex;
use tidemill_common::Options;
use tidemill_sql::{Closure, Input, InputKind, Name, Needs, StateShape, Turn};

use crate::error::{EngineResult, mistake};
use crate::graph::{Definition, Graph, Origin, attributed_to};
use crate::{Error, Result, row};
pub use reduce::{Invertible, Reducer};
pub use rowwise::{FlatMapper, Mapper, Predicate};
pub use state::{MapWithStateDStream, State, StateSpec};
pub use update::Updater;

/// A sequence of batches of rows. Its steps make new streams, and nothing runs until one has an output.
///
/// Where a step is by key, the first column is the key, and the others are the value. For a key of several
/// parts, make that column a tuple or a struct. An expression with no alias is named after its column, if it reads only one.
#[derive(Clone)]
#[must_use = "a stream does nothing until it has an output"]
pub struct DStream {
    graph: Arc<Graph>,
    plan: EngineResult<LogicalPlan>,
    name: Option<String>,
    partitions: Option<usize>,
    tasks: Option<usize>,
    /// The query that has its rows, once something needs one.
    query: Arc<Mutex<Option<Input>>>,
}

/// A step that is being added. It cannot be named outside the crate, which seals the traits that take one.
pub struct Step<'a> {
    pub(crate) name: &'static str,
    pub(crate) origin: Origin,
    pub(crate) graph: &'a Graph,
    pub(crate) input: LogicalPlan,
}

/// What a step gives, for the same reason.
pub struct Planned(pub(crate) EngineResult<LogicalPlan>);

pub(crate) fn columns(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub(crate) fn column(name: &str) -> Expr {
    Expr::Column(Column::new_unqualified(name))
}

pub(crate) fn fields(plan: &LogicalPlan) -> Vec<Field> {
    plan.schema().fields().iter().map(|field| field.as_ref().clone()).collect()
}

/// An expression with no alias is named after its column, if it reads only one.
pub(crate) fn name_of(expr: &Expr) -> String {
    match (expr, &Vec::from_iter(expr.column_refs())[..]) {
        (Expr::Alias(alias), _) => alias.name.clone(),
        (_, [only]) => only.name.clone(),
        _ => expr.qualified_name().1,
    }
}

/// `exprs` of `plan`, under distinct names.
pub(crate) fn project(plan: LogicalPlan, exprs: Vec<Expr>) -> EngineResult<LogicalPlan> {
    let names: Vec<String> = exprs.iter().map(name_of).collect();
    let names = row::distinct(names.iter().map(String::as_str));
    let named = |(expr, name): (Expr, String)| if expr == column(&name) { expr } else { expr.unalias().alias(name) };
    Ok(LogicalPlanBuilder::from(plan).project(exprs.into_iter().zip(names).map(named))?.build()?)
}

impl Step<'_> {
    pub(crate) fn on(&self, input: LogicalPlan) -> Self {
        Self { input, ..*self }
    }

    pub(crate) fn resolved(&self, exprs: impl IntoIterator<Item = Expr>) -> EngineResult<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.graph.resolved(expr)).collect()
    }

    /// The key's column and those of the value.
    pub(crate) fn pair(&self) -> EngineResult<(Expr, Vec<Expr>)> {
        match &columns(&self.input)[..] {
            [key, values @ ..] if !values.is_empty() => Ok((key.clone(), values.to_vec())),
            _ => Err(mistake("it needs a key and a value, and the stream has one column")),
        }
    }

    /// The step as the program's own code, on this input and `others`. The code sees columns under their names.
    pub(crate) fn closure(
        &self,
        (needs, state, others): (Needs, Option<StateShape>, Vec<LogicalPlan>),
        schema: SchemaRef,
        code: impl Fn(Turn<'_>) -> EngineResult<Vec<RecordBatch>> + Send + Sync + 'static,
    ) -> EngineResult<LogicalPlan> {
        let Self { name, origin, .. } = *self;
        let inputs = [vec![self.input.clone()], others].concat();
        let schemas: Vec<SchemaRef> = inputs.iter().map(|input| row::schema(fields(input))).collect();
        let code = move |mut turn: Turn<'_>| {
            for (batches, schema) in turn.inputs.iter_mut().zip(&schemas) {
                for batch in batches {
                    *batch = tidemill_operators::conform(batch, schema)?;
                }
            }
            code(turn).map_err(|error| attributed_to(error, name, origin))
        };
        Closure { name, code: Arc::new(code), needs, state }.applied_to(inputs, schema)
    }
}

impl DStream {
    #[track_caller]
    pub(crate) fn new(graph: &Arc<Graph>, step: &str, plan: EngineResult<LogicalPlan>) -> Self {
        let plain = |plan: LogicalPlan| {
            let is_qualified = plan.schema().iter().any(|(owner, _)| owner.is_some());
            if is_qualified { project(plan.clone(), columns(&plan)) } else { Ok(plan) }
        };
        let plan =
            graph.record_error(step, plan.and_then(plain).and_then(|plan| graph.plan(|planner| planner.coerce(plan))));
        Self { graph: Arc::clone(graph), plan, name: None, partitions: None, tasks: None, query: Arc::default() }
    }

    #[track_caller]
    pub(crate) fn reading(graph: &Arc<Graph>, step: &str, input: EngineResult<Input>) -> Self {
        let scan = |input: Input| {
            Ok(LogicalPlanBuilder::scan(TableReference::bare(&*input.name), Arc::new(input), None)?.build()?)
        };
        Self::new(graph, step, input.and_then(scan))
    }

    #[track_caller]
    pub(crate) fn step(&self, name: &'static str, plan: impl FnOnce(Step<'_>) -> EngineResult<LogicalPlan>) -> Self {
        let origin = Location::caller();
        let plan = self.plan.clone().and_then(|input| plan(Step { name, origin, graph: &self.graph, input }));
        Self { partitions: self.partitions, tasks: self.tasks, ..Self::new(&self.graph, name, plan) }
    }

    /// The plan of a stream that a step of this one also reads.
    pub(crate) fn beside(&self, other: &Self) -> EngineResult<LogicalPlan> {
        if Arc::ptr_eq(&self.graph, &other.graph) {
            other.plan.clone()
        } else {
            Err(mistake("the streams are of two contexts"))
        }
    }

    pub(crate) fn graph(&self) -> &Graph {
        &self.graph
    }

    pub(crate) fn partitions(&self) -> usize {
        self.partitions.unwrap_or(1)
    }

    /// The query that computes this stream, which is declared at the first call.
    pub(crate) fn query(&self, origin: Origin) -> EngineResult<Input> {
        let mut query = self.query.lock();
        let plan = self.plan.clone()?;
        if let Some(known) = &*query {
            return Ok(known.clone());
        }
        let mut declared = self.graph.declared()?;
        let name = self.name.clone().unwrap_or_else(|| declared.fresh("query"));
        let mut options = Options::default();
        if let Some(tasks) = self.tasks {
            options.insert("parallelism", tasks.to_string(), None)?;
        }
        let head = format!("CREATE OR REPLACE QUERY {}", Name::new(&name));
        let tail = format!(" AS SELECT * FROM program.{}", Name::new(&name));
        let definition = Definition { head, options, tail, remembers: true, origin };
        let input = declared.add_input(&name, InputKind::Query, row::schema(fields(&plan)), definition)?;
        declared.program.plans.insert(name, plan);
        Ok(query.insert(input).clone())
    }

    /// Its columns, or the first mistake on the way to it.
    pub fn schema(&self) -> Result<SchemaRef> {
        self.plan.as_ref().map(|plan| row::schema(fields(plan))).map_err(|error| Error(error.clone()))
    }

    /// Names the query that runs this stream, if it gets an output or is persisted. SQL, the console and the
    /// data folder know it by that name. Otherwise they are `query_1`, `query_2` and so on, in the order declared.
    pub fn named(&self, name: &str) -> Self {
        Self { name: Some(name.to_owned()), query: Arc::default(), ..self.clone() }
    }

    /// A stream with the same rows, which are computed once, in a query of their own, however many steps read them.
    /// The outputs of one stream share its rows without this.
    #[track_caller]
    pub fn persist(&self) -> Self {
        let reader = Self::reading(&self.graph, "persist", self.query(Location::caller()));
        Self { plan: reader.plan, name: None, ..self.clone() }
    }

    /// Lets the [`sql`](Self::sql) of any stream read this one under `name`.
    #[track_caller]
    pub fn create_view(&self, name: &str) {
        self.graph.declare("create_view", |declared| {
            declared.check_free(name)?;
            declared.views.insert(name.to_owned(), Arc::new(self.plan.clone()?));
            Ok(())
        });
    }

    /// The stream of a SELECT, in which this one is `name`. It may use `SLIDING`, `TUMBLE` and the rest of the dialect.
    ///
    /// ```
    /// # use tidemill::prelude::*;
    /// # let ssc = StreamingContext::new(seconds(1));
    /// # let words = ssc.queue_stream([vec!["a".to_owned()]]);
    /// let top = words.sql("words", "SELECT value, count(*) AS n FROM SLIDING(words, '1 minute') GROUP BY value ORDER BY n DESC LIMIT 3");
    /// assert_eq!(top.schema()?.fields().len(), 2);
    /// # Ok::<(), tidemill::Error>(())
    /// ```
    #[track_caller]
    pub fn sql(&self, name: &str, select: &str) -> Self {
        self.step("sql", |step| {
            let hidden = step.graph.declared()?.views.insert(name.to_owned(), Arc::new(step.input));
            let plan = step.graph.select(select);
            let views = &mut step.graph.declared()?.views;
            match hidden {
                Some(view) => views.insert(name.to_owned(), view),
                None => views.remove(name),
            };
            plan
        })
    }
}
