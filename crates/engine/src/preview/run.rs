//! Steps a preview from batch to batch, on its viewer's thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, Kind, Result};
use tidemill_operators::{Circuit, Determinants, Snapshot};
use tidemill_planner::{Compiler, Flow};
use tidemill_sql::{Input, InputKind, ParsedSql, Planner};
use tokio_util::sync::CancellationToken;

use super::inputs::PreviewInputs;
use super::stream::PreviewedStream;
use crate::catalog::CatalogScope;
use crate::coordinator::{CoordinatorState, Readiness, Topic, ready_if};
use crate::errors::{cancelled, catch_panic, dropped};
use crate::id::Id;
use crate::inputs::InputView;
use crate::memory::MemoryShare;
use crate::reply::Reply;
use crate::scheduler::block_on;
use crate::stages::Stages;

pub struct Preview {
    stages: Arc<Stages>,
    flow: Arc<Flow>,
    restates: bool,
    circuit: Circuit,
    streams: BTreeMap<Id, PreviewedStream>,
    /// The last batch that it has been through.
    time: BatchTime,
    cancel: CancellationToken,
    memory: Arc<MemoryShare>,
}

impl Preview {
    /// `cancel` ends the preview's waiting and its work.
    pub(crate) fn start(stages: Arc<Stages>, select: &ParsedSql, cancel: &CancellationToken) -> Result<Self> {
        let config = stages.config();
        let catalog = stages.coordinator.catalog();
        let time = stages.coordinator.time();
        let (mut compute, memory) = stages.environment.one_off_compute(cancel);
        compute.reads_tables = stages.queries.reads_tables();
        let cancel = compute.cancel.clone();
        let planned = catch_panic(|| {
            let scope = CatalogScope::new(&catalog);
            let plan = Planner::new(&stages.environment.session, &scope).for_request(cancel.clone()).select(select)?;
            let flow = Arc::new(Compiler::new(config.batch_interval, config.rules()).continuous(plan)?);
            let mut circuit = Circuit::new(Arc::clone(&flow), compute, &Snapshot::default())?;
            circuit.limit.rows = config.select_rows;
            circuit.check(time)?;
            Ok((flow, circuit))
        });
        let (flow, circuit) = planned.map_err(|error| select.locate(error))?;
        let mut streams = BTreeMap::new();
        for object in flow.inputs().filter_map(|input| catalog.get(input.id)) {
            if object.stream().is_some() {
                streams.insert(object.id, PreviewedStream::new(Arc::clone(object), time));
            }
        }
        let restates = catalog.restates(&flow, config.batch_interval);
        Ok(Self { stages, flow, restates, circuit, streams, time, cancel, memory })
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.flow.result().schema
    }

    /// Whether each of its results repeats rows of the one before.
    pub fn restates(&self) -> bool {
        self.restates
    }

    /// Whether it has an answer before any batch, as it reads tables at most.
    pub fn is_static(&self) -> bool {
        self.flow.inputs().all(Input::is_table)
    }

    /// Waits for the next batch in which it is due, and returns that batch's time in milliseconds and its rows.
    pub fn advance(&mut self) -> Result<(i64, Reply)> {
        loop {
            match catch_panic(|| self.step()) {
                Ok(Some(reply)) => return Ok((self.time.ms(), reply)),
                Ok(None) => {}
                Err(error) => return Err(self.memory.eviction().unwrap_or(error)),
            }
        }
    }

    /// Runs the next batch, and returns its result if it is due.
    fn step(&mut self) -> Result<Option<Reply>> {
        let next = self.cancel.run_until_cancelled(self.stages.coordinator.wait(|state| self.next_batch(state)));
        let time = block_on(None, next).flatten().ok_or_else(cancelled)???;
        self.time = time;
        for stream in self.streams.values_mut() {
            stream.load(&self.stages, time)?;
        }
        let mut inputs = PreviewInputs { streams: &self.streams, others: self.stages.queries.inputs(Vec::new()) };
        let mut determinants = Determinants::new();
        self.circuit.step(time, &mut inputs, &mut determinants)?;
        if !self.flow.result().period.is_due(time) {
            return Ok(None);
        }
        let rows = self.circuit.result(time, &mut inputs, &mut determinants)?;
        Reply::of_rows(self.schema(), &rows).map(Some)
    }

    /// Ready with the next batch once all its inputs have finished that, or with the reason why they never will.
    fn next_batch(&self, state: &CoordinatorState) -> Readiness<Result<BatchTime>> {
        if let Some(gone) = self.flow.inputs().find(|input| state.catalog.get(input.id).is_none()) {
            return Ok(Err(dropped(&gone.name)));
        }
        let time = state.metadata.batches().after(self.time).ok_or(Topic::NextBatch)?;
        for input in self.flow.inputs().filter(|input| !input.is_table()) {
            if InputView::of(state).changelog(input).is_some_and(|changelog| !changelog.remembers(time)) {
                let error = Kind::Forgotten.error(format!("the preview fell behind what {} remembers", input.name));
                return Ok(Err(error.hint("keep it as a query, for which input waits")));
            }
        }
        for input in self.flow.inputs().filter(|input| input.kind != InputKind::RejectedBySink) {
            ready_if(state.progress().position(input.id) >= time, Topic::Task(input.id))?;
        }
        Ok(Ok(time))
    }
}
