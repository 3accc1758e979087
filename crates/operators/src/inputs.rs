//! What a circuit reads from the outside world.

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_sql::Input;

use crate::invariant::broken;
use crate::table::TableVersion;
use crate::{Compute, Delta, Rows};

pub type TableVisitor<'a> = dyn FnMut(&TableVersion<'_>) -> Result<()> + 'a;

/// A circuit's view of the streams, tables and queries that it reads.
///
/// For a given batch, every method must give the same answer each time that it is asked, also after a restart. That is
/// what makes a replay reproduce the results that were published.
pub trait Inputs {
    /// The rows of `input` in the batch at `time`.
    fn read(&mut self, input: &Input, time: BatchTime) -> Result<Rows>;

    /// How a table or a maintained result changed from the batch at `after` to that at `time`.
    fn changes(&mut self, input: &Input, after: BatchTime, time: BatchTime) -> Result<Delta>;

    /// Gives `visit` a table as of the batch at `time`, to look about so many `keys` up in. It is asked only if the
    /// circuit's [`Compute::reads_tables`] is set.
    fn read_table(
        &mut self,
        _table: &Input,
        _time: BatchTime,
        _keys: usize,
        _compute: &Compute,
        _visit: &mut TableVisitor<'_>,
    ) -> Result<()> {
        Err(broken("a join reads a table's own index only where the inputs have that"))
    }

    /// Does what `Delta::cancel` does, wherever the query runs.
    fn cancel(&mut self, delta: Delta, schema: &SchemaRef) -> Result<Delta> {
        delta.cancel(schema)
    }

    /// The watermarks of a column before and after the batch at `time`. There are none for a stream
    /// that has been silent from its start for longer than its timeout, which holds nothing back.
    fn watermarks(&mut self, input: &Input, column: usize, time: BatchTime) -> Result<[Option<EventTime>; 2]>;

    /// Whether `input` is set aside as idle, before and after the batch at `time`. Its watermarks then
    /// count only if all the other inputs are idle too.
    fn is_idle(&self, input: &Input, time: BatchTime) -> [bool; 2];

    /// Whether the input ends with the batch at `time`, which closes every event-time window.
    fn is_final(&self, time: BatchTime) -> bool;
}

/// For a shard, which is given all that it reads.
pub(crate) struct NoInputs {
    pub is_final: bool,
}

impl Inputs for NoInputs {
    fn read(&mut self, _: &Input, _: BatchTime) -> Result<Rows> {
        Err(broken("a shard reads no input rows by itself"))
    }

    fn changes(&mut self, _: &Input, _: BatchTime, _: BatchTime) -> Result<Delta> {
        Err(broken("a shard reads no changelog by itself"))
    }

    fn watermarks(&mut self, _: &Input, _: usize, _: BatchTime) -> Result<[Option<EventTime>; 2]> {
        Err(broken("a shard reads no watermark by itself"))
    }

    fn is_idle(&self, _: &Input, _: BatchTime) -> [bool; 2] {
        [false; 2]
    }

    fn is_final(&self, _: BatchTime) -> bool {
        self.is_final
    }
}
