//! What every stateful operator does, and the forms in which their state is stored.
//!
//! An operator's rows change only in `advance`, so between due times they are those of the last one.

use serde::{Deserialize, Serialize};
use tidemill_plan::{Error, Kind, Result};

use crate::{Rows, aggregate, window};

/// How a relation changed: every deleted row was there before, and every inserted one is there now.
#[derive(Clone, Default)]
pub(crate) struct Delta {
    pub deleted: Rows,
    pub inserted: Rows,
}

pub(crate) trait Operator: Send {
    /// Whether the rows of input `lane` at `time` can matter. If not, they are not computed.
    fn wants(&self, _lane: usize, _time: i64) -> bool {
        true
    }

    /// Takes the rows of an input that is due at `time`.
    fn accept(&mut self, lane: usize, time: i64, rows: Rows) -> Result<()>;

    /// Moves to the due time `time`. The changes are reported only if the node says it gives them.
    fn advance(&mut self, time: i64) -> Result<Delta>;

    fn rows(&mut self) -> Result<Rows>;

    /// The state, in chunks that are new only where it changed since the last call.
    fn save(&mut self) -> Result<Saved>;

    /// Fills a new operator.
    fn restore(&mut self, saved: &Saved) -> Result<()>;

    fn size(&self) -> Size;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Size {
    /// Keys, or for an operator that keeps rows, rows.
    pub keys: usize,
    /// Memory that cannot be spilled.
    pub pinned: usize,
    /// Bytes in chunks, which can.
    pub spillable: usize,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Saved {
    Window(window::Saved),
    Aggregate(aggregate::Saved),
    /// The rows of the previous evaluation.
    Compare(Rows),
}

pub(crate) fn mismatch() -> Error {
    Kind::Internal.error("the stored state does not fit the query's plan")
}
