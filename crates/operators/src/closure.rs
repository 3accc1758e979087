//! Runs a program's closure on a batch, and keeps its state table if it has one.
//!
//! A stored row has one more column than the closure sees: the batch that last wrote it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use serde::{Deserialize, Serialize};
use tidemill_common::{BatchTime, Counts, Result};
use tidemill_planner::Fragment;
use tidemill_sql::{Closure, KeyedState, StateShape, TableShape, Turn};
use tidemill_storage::Chunk;

use crate::columns::{batch_of, conform, load, pieces};
use crate::history::{History, HistoryState};
use crate::invariant::broken;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::{Compute, Delta, Rows, Table};

pub(crate) struct ClosureCall<'a> {
    pub closure: &'a Closure,
    pub schema: &'a SchemaRef,
    pub compute: &'a Compute,
    pub time: BatchTime,
}

impl ClosureCall<'_> {
    /// The closure's rows, and whether the plans that it ran would give the same again.
    pub fn run(
        &self,
        inputs: &[Rows],
        state: Option<&mut dyn KeyedState>,
        counts: &mut Counts,
    ) -> Result<(Rows, bool)> {
        let Self { closure, schema, compute, time } = *self;
        let is_repeatable = AtomicBool::new(true);
        compute.check_cancelled()?;
        let load = |rows: &Rows| pieces(rows).map(|piece| Ok(piece.load()?)).collect::<Result<Vec<_>>>();
        let inputs = inputs.iter().map(load).collect::<Result<_>>()?;
        let evaluate = |plan: &LogicalPlan| {
            is_repeatable.fetch_and(Fragment::new(plan.clone()).repeatable, Ordering::Relaxed);
            load(&compute.run_once(plan, time)?)
        };
        let state = state.map(|state| state as &mut dyn KeyedState);
        let batches = (closure.code)(Turn {
            time: time.ms(),
            inputs,
            session: &compute.session,
            evaluate: &evaluate,
            state,
            counts,
        })?;
        let filled = batches.iter().filter(|batch| batch.num_rows() > 0);
        let rows = filled.map(|batch| conform(batch, schema).map(Chunk::passing)).collect::<Result<_>>()?;
        Ok((rows, is_repeatable.load(Ordering::Relaxed)))
    }
}

/// A closure's state table.
struct ClosureTable {
    shape: StateShape,
    table: Table,
    history: History,
    time: BatchTime,
}

impl ClosureTable {
    fn seen(&self, rows: &[Chunk]) -> Result<Vec<RecordBatch>> {
        load(rows, &self.shape.schema)
    }
}

impl KeyedState for ClosureTable {
    fn get(&self, keys: &ArrayRef) -> Result<Vec<RecordBatch>> {
        self.seen(&self.table.get(std::slice::from_ref(keys))?)
    }

    fn all(&self) -> Result<Vec<RecordBatch>> {
        self.seen(&self.table.all()?)
    }

    fn change(&mut self, old: Vec<RecordBatch>, new: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
        let stamped = |batch: &RecordBatch| {
            let mut columns = conform(batch, &self.shape.schema)?.columns().to_vec();
            columns.push(Arc::new(Int64Array::from_value(self.time.ms(), batch.num_rows())));
            batch_of(columns, batch.num_rows()).map(Chunk::passing)
        };
        let inserted = new.iter().filter(|batch| batch.num_rows() > 0).map(stamped).collect::<Result<_>>()?;
        let deleted = old.iter().map(|batch| self.table.get(&batch.columns()[..1])).collect::<Result<Vec<_>>>()?;
        let mut delta = Delta::new(deleted.concat(), inserted);
        let expired = self.table.expiring(&delta, self.time)?;
        delta.deleted.extend(expired.clone());
        self.table.apply(&delta, self.time)?;
        self.history.record(0, &delta, self.table.len())?;
        self.seen(&expired)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClosureState {
    /// Whether the initial state has been written.
    started: bool,
    /// The rows of the state table.
    pub rows: HistoryState,
}

pub(crate) struct StatefulClosure {
    closure: Closure,
    schema: SchemaRef,
    compute: Compute,
    state: ClosureTable,
    started: bool,
    input: Rows,
    output: Rows,
}

impl StatefulClosure {
    pub fn new(setup: NodeSetup<'_>, closure: &Closure, shape: &StateShape) -> Result<Self> {
        let written = Arc::new(Field::new("written", DataType::Int64, true));
        let stored = Arc::new(Schema::new(shape.schema.fields().iter().cloned().chain([written]).collect::<Vec<_>>()));
        let name = format!("the state of {}", closure.name);
        let history = History::new(vec![Arc::clone(&stored)]);
        let table = Table::new(
            Arc::new(TableShape { name, schema: stored, key: vec![0], ttl: shape.timeout }),
            &[],
            BatchTime::default(),
        )?;
        Ok(Self {
            closure: closure.clone(),
            schema: Arc::clone(&setup.node().schema),
            compute: setup.compute.clone(),
            state: ClosureTable { shape: shape.clone(), table, history, time: BatchTime::default() },
            started: false,
            input: Vec::new(),
            output: Vec::new(),
        })
    }
}

impl Operator for StatefulClosure {
    fn accept(&mut self, _: usize, _: BatchTime, delta: Delta) -> Result<()> {
        self.input = delta.inserted;
        Ok(())
    }

    fn advance(&mut self, step: &mut BatchContext<'_>) -> Result<Delta> {
        self.state.time = step.time;
        if !std::mem::replace(&mut self.started, true) {
            self.state.change(Vec::new(), self.state.shape.initial.clone())?;
        }
        let call =
            ClosureCall { closure: &self.closure, schema: &self.schema, compute: &self.compute, time: step.time };
        self.output = call.run(&[std::mem::take(&mut self.input)], Some(&mut self.state), &mut step.counts)?.0;
        Ok(Delta::inserting(self.output.clone()))
    }

    fn rows(&mut self) -> Result<Rows> {
        Ok(self.output.clone())
    }

    fn size(&self) -> StateSize {
        StateSize { keys: self.state.table.len(), pinned: self.state.table.memory(), ..StateSize::default() }
    }
}

impl Persistent for StatefulClosure {
    type State = ClosureState;

    fn save(&mut self) -> Result<ClosureState> {
        let ClosureTable { table, history, .. } = &mut self.state;
        Ok(ClosureState { started: self.started, rows: history.save(|| Ok(vec![table.all()?]))? })
    }

    fn restore(&mut self, ClosureState { started, rows }: &ClosureState) -> Result<()> {
        let (copy, since) =
            self.state.history.restore(rows)?.pop().ok_or_else(|| broken("a closure's saved state has its table"))?;
        let shape = Arc::clone(self.state.table.shape());
        let width = shape.schema.fields().len();
        // The table takes a further column as the times of writing.
        let timed =
            |batch: RecordBatch| Ok(Chunk::passing(batch.project(&(0..width).chain([width - 1]).collect::<Vec<_>>())?));
        let rows = load(&since.apply(copy, &shape.schema)?, &shape.schema)?.into_iter().map(timed);
        self.state.table = Table::new(shape, &rows.collect::<Result<Rows>>()?, BatchTime::default())?;
        self.started = *started;
        Ok(())
    }
}
