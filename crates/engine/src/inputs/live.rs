//! The inputs of a continuous query, read from the coordinator as the circuit asks for them.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_operators::remote::Far;
use tidemill_operators::{Compute, Delta, Inputs, Rows, TableVisitor};
use tidemill_sql::{Input, InputKind};
use tidemill_storage::Chunk;

use super::tables::TableReader;
use super::view::InputView;
use crate::coordinator::Coordinator;
use crate::decode::Decoder;
use crate::id::Id;

/// The watermarks of the streams must have been advanced through any batch that is read.
pub(crate) struct LiveInputs<'a> {
    coordinator: &'a Coordinator,
    decoder: &'a Decoder,
    /// The batches in which streams, and queries that are not materialized, are taken to be empty.
    skipped: Vec<BatchTime>,
    counted: BTreeSet<(Id, InputKind)>,
    /// How many rows were read, with each input counted once.
    pub rows: usize,
    /// Set if the query runs on executors.
    pub executors: Option<Far>,
    pub tables: Arc<TableReader>,
}

impl<'a> LiveInputs<'a> {
    pub fn new(
        coordinator: &'a Coordinator,
        decoder: &'a Decoder,
        tables: Arc<TableReader>,
        skipped: Vec<BatchTime>,
    ) -> Self {
        Self { coordinator, decoder, skipped, counted: BTreeSet::new(), rows: 0, executors: None, tables }
    }

    fn count(&mut self, input: &Input, rows: usize) {
        if !input.is_table() && self.counted.insert((input.id, input.kind)) {
            self.rows += rows;
        }
    }

    fn rows_of(&self, input: &Input, time: BatchTime) -> Result<Rows> {
        if self.skipped.contains(&time) && !input.is_maintained {
            return Ok(Vec::new());
        }
        let catalog = self.coordinator.catalog();
        if let Some(stream) = catalog.get(input.id).and_then(|object| object.stream()) {
            return Ok(self.decoder.deliver(input.id, stream, time)?.into_rows_of(input.kind));
        }
        let state = self.coordinator.lock();
        if input.is_rejected_by() {
            return Ok(state.metadata.rejected(input.id).map(|rejected| rejected.at(time)).unwrap_or_default());
        }
        let version = InputView::of(&state).version(input, time);
        drop(state);
        match &self.executors {
            Some(executors) => Ok(executors.cancel(version.unconsolidated()?, &input.schema)?.inserted),
            None => version.rows(),
        }
    }
}

impl Inputs for LiveInputs<'_> {
    fn read(&mut self, input: &Input, time: BatchTime) -> Result<Rows> {
        let rows = self.rows_of(input, time)?;
        self.count(input, Chunk::total_rows(&rows));
        Ok(rows)
    }

    fn changes(&mut self, input: &Input, after: BatchTime, time: BatchTime) -> Result<Delta> {
        let difference = InputView::of(&self.coordinator.lock()).difference(input, after, time);
        let delta = difference.delta()?;
        self.count(input, delta.rows());
        Ok(delta)
    }

    fn read_table(
        &mut self,
        table: &Input,
        time: BatchTime,
        keys: usize,
        compute: &Compute,
        visit: &mut TableVisitor<'_>,
    ) -> Result<()> {
        self.tables.read(table, time, keys, compute, visit)
    }

    fn cancel(&mut self, delta: Delta, schema: &SchemaRef) -> Result<Delta> {
        match &self.executors {
            Some(executors) => executors.cancel(delta, schema),
            None => delta.cancel(schema),
        }
    }

    fn watermarks(&mut self, input: &Input, column: usize, time: BatchTime) -> Result<[Option<EventTime>; 2]> {
        Ok(InputView::of(&self.coordinator.lock()).watermarks(input.id, column, time))
    }

    fn is_idle(&self, input: &Input, time: BatchTime) -> [bool; 2] {
        InputView::of(&self.coordinator.lock()).is_idle(input.id, time)
    }

    fn is_final(&self, time: BatchTime) -> bool {
        self.coordinator.lock().metadata.is_final(time)
    }
}
