//! What a circuit reads from the outside world.

use arrow::datatypes::SchemaRef;
use tidemill_common::{BatchTime, EventTime, Result};
use tidemill_sql::Input;

use crate::{Delta, Rows};

/// A circuit's view of the streams, tables and queries that it reads.
///
/// For a given batch, every method must give the same answer each time that it is asked, also after a restart. That is
/// what makes a replay reproduce the results that were published.
pub trait Inputs {
    /// The rows of `input` in the batch at `time`.
    fn read(&mut self, input: &Input, time: BatchTime) -> Result<Rows>;

    /// How a table or a maintained result changed from the batch at `after` to that at `time`.
    fn changes(&mut self, input: &Input, after: BatchTime, time: BatchTime) -> Result<Delta>;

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
