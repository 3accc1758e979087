//! Runs a program's closure on a batch, and keeps its state table if it has one.
//!
//! A stored row has one more column than the closure sees: the batch that last wrote it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::logical_expr::LogicalPlan;
use tidemill_common::{BatchTime, Counts, Result};
use tidemill_planner::Fragment;
use tidemill_sql::{Closure, KeyedState, StateShape, TableShape, Turn};
use tidemill_state::{ALL_POSITIONS, StateContext, Wanted};
use tidemill_storage::Chunk;

use crate::cache::{Cache, SavedStores};
use crate::columns::{batch_of, conform, keep, load, pieces};
use crate::history::StartedHistory;
use crate::invariant::broken;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
use crate::{Compute, Delta, RelationWriter, Rows, StoredRelation, Table};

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
    writer: RelationWriter,
    /// The changes that the writer lacks. `None` once they outnumber the rows, which are then written instead.
    unsaved: Option<Vec<(BatchTime, Delta)>>,
    unsaved_rows: usize,
    /// The last position that has been loaded since the table was evicted.
    loaded_through: Option<u64>,
    context: Arc<StateContext>,
    time: BatchTime,
    /// The last batch in which rows were let expire.
    changed_at: BatchTime,
}

impl ClosureTable {
    fn seen(&self, rows: &[Chunk]) -> Result<Vec<RecordBatch>> {
        load(rows, &self.shape.schema)
    }

    fn record(&mut self, delta: Delta) -> Result<()> {
        if !self.table.is_complete() {
            return self.writer.write(&delta, self.time);
        }
        self.unsaved_rows += delta.rows();
        if self.unsaved_rows > 2 * self.table.len() {
            self.unsaved = None;
        }
        if let Some(unsaved) = &mut self.unsaved
            && delta.rows() > 0
        {
            unsaved.push((self.time, delta.try_map(|rows| keep(&rows))?));
        }
        Ok(())
    }

    fn save(&mut self) -> Result<StoredRelation> {
        self.flush()?;
        self.writer.save(self.changed_at, self.table.len())
    }
}

impl Cache for ClosureTable {
    fn is_complete(&self) -> bool {
        self.table.is_complete()
    }

    fn stored_bytes(&self) -> usize {
        self.writer.stored_bytes()
    }

    /// A table looks single keys up as it needs them. Ranges all start at the first position.
    fn load(&mut self, wanted: &Wanted<'_>) -> Result<()> {
        let Wanted::Range(range) = wanted else { return Ok(()) };
        let first = self.loaded_through.unwrap_or(*range.start());
        self.table.load(&(first..=*range.end()), *range == ALL_POSITIONS)?;
        self.loaded_through = Some(*range.end());
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        self.unsaved_rows = 0;
        let Some(unsaved) = self.unsaved.replace(Vec::new()) else {
            self.writer.clear();
            return self.writer.write(&Delta::inserting(self.table.copy(&Delta::default())?), self.time);
        };
        unsaved.iter().try_for_each(|(time, delta)| self.writer.write(delta, *time))
    }

    fn evict(&mut self) -> Result<()> {
        let stored = self.save()?;
        self.table = Table::on_store(Arc::clone(self.table.shape()), &stored, &self.context)?;
        self.loaded_through = None;
        Ok(())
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
        delta.expired.clone_from(&expired);
        self.table.apply(&delta, self.time)?;
        self.changed_at = self.time;
        self.record(delta)?;
        self.seen(&expired)
    }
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
        let context = Arc::clone(&setup.compute.state);
        let writer = RelationWriter::new(&context, &stored, Some(vec![0]), shape.timeout);
        let table = Table::new(
            Arc::new(TableShape { name, schema: stored, key: vec![0], ttl: shape.timeout }),
            &[],
            BatchTime::default(),
        )?;
        Ok(Self {
            closure: closure.clone(),
            schema: Arc::clone(&setup.node().schema),
            compute: setup.compute.clone(),
            state: ClosureTable {
                shape: shape.clone(),
                table,
                writer,
                unsaved: Some(Vec::new()),
                unsaved_rows: 0,
                loaded_through: None,
                context,
                time: BatchTime::default(),
                changed_at: BatchTime::BEFORE_ALL,
            },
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
        let ClosureTable { table, writer, .. } = &self.state;
        StateSize::cached(table.len(), table.memory() + writer.memory(), writer.stored_bytes())
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(&mut self.state)
    }
}

impl Persistent for StatefulClosure {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        Ok(SavedStores::new(self.started, vec![self.state.save()?.store]))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        let [rows] = saved.stores()?;
        let ClosureTable { table, writer, context, changed_at, .. } = &mut self.state;
        writer.open_timed(rows)?;
        *table = Table::on_store(Arc::clone(table.shape()), &writer.save(*changed_at, rows.count())?, context)?;
        self.started = saved.started;
        Ok(())
    }
}

impl Upgradable for StatefulClosure {
    type EarlierState = StartedHistory;

    fn upgrade(&mut self, StartedHistory { started, rows }: &StartedHistory) -> Result<()> {
        let shape = Arc::clone(self.state.table.shape());
        let collection = rows.collections(&[&shape.schema], 0)?.pop();
        let (copy, since) = collection.ok_or_else(|| broken("a closure's saved state has its table"))?;
        let width = shape.schema.fields().len();
        // The table takes a further column as the times of writing.
        let timed =
            |batch: RecordBatch| Ok(Chunk::passing(batch.project(&(0..width).chain([width - 1]).collect::<Vec<_>>())?));
        let rows = load(&since.apply(copy, &shape.schema)?, &shape.schema)?.into_iter().map(timed);
        self.state.table = Table::new(shape, &rows.collect::<Result<Rows>>()?, BatchTime::default())?;
        self.state.unsaved = None;
        self.started = *started;
        Ok(())
    }
}
