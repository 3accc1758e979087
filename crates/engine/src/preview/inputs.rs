//! A preview's inputs: its own view of each stream, and tables and queries as any query sees them.

use std::collections::BTreeMap;

use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_operators::{Compute, Delta, Inputs, Rows, TableVisitor};
use tidemill_sql::Input;

use super::stream::PreviewedStream;
use crate::id::Id;
use crate::inputs::LiveInputs;

/// They are for the batch that the streams have loaded.
pub(super) struct PreviewInputs<'a> {
    pub streams: &'a BTreeMap<Id, PreviewedStream>,
    pub others: LiveInputs<'a>,
}

impl Inputs for PreviewInputs<'_> {
    fn read(&mut self, input: &Input, time: BatchTime) -> Result<Rows> {
        match self.streams.get(&input.id) {
            Some(stream) => Ok(stream.content.clone().into_rows_of(input.kind)),
            None => self.others.read(input, time),
        }
    }

    fn changes(&mut self, input: &Input, after: BatchTime, time: BatchTime) -> Result<Delta> {
        self.others.changes(input, after, time)
    }

    fn read_table(
        &mut self,
        table: &Input,
        time: BatchTime,
        keys: usize,
        compute: &Compute,
        visit: &mut TableVisitor<'_>,
    ) -> Result<()> {
        self.others.read_table(table, time, keys, compute, visit)
    }

    fn watermarks(&mut self, input: &Input, column: usize, time: BatchTime) -> Result<[Option<EventTime>; 2]> {
        match self.streams.get(&input.id) {
            Some(stream) => Ok(stream.watermarks()),
            None => self.others.watermarks(input, column, time),
        }
    }

    fn is_idle(&self, input: &Input, time: BatchTime) -> [bool; 2] {
        match self.streams.get(&input.id) {
            Some(stream) => stream.is_idle(),
            None => self.others.is_idle(input, time),
        }
    }

    fn is_final(&self, _: BatchTime) -> bool {
        false
    }
}
