//! Finds the rows on which an expression fails, to name them in an error or to go on without them.
//!
//! A row is blamed only if the expression fails on that row alone. So the same rows are left out
//! however a batch is cut, in a replay, and when they later leave a window or a table. Nothing here
//! runs until an expression has failed.

mod chain;
mod condition;
mod guard;
mod names;
mod search;
mod suspects;
mod text;

use std::sync::Arc;

use arrow::array::RecordBatch;
use parking_lot::Mutex;
use tidemill_common::{Error, Kind, Result};
use tidemill_planner::NodeId;

pub(crate) use condition::evaluate_condition;
pub(crate) use guard::guard_plan;
pub(crate) use names::slot_names;
pub(crate) use search::{Failing, failing_rows, in_culprit};
pub(crate) use text::with_names;

/// A message shows no more of a row than this many characters.
const SHOWN_CHARACTERS: usize = 1000;

/// Writes each row of a batch as a JSON object.
pub type RowsAsJson = fn(&RecordBatch) -> Result<Vec<String>>;

/// A row that was left out.
#[derive(Clone, Debug)]
pub struct RejectedRow {
    pub raw: String,
    pub error: Error,
}

impl RejectedRow {
    /// The error of a query or a sink that stops at this row.
    pub fn into_error(self) -> Error {
        let mut shown: String = self.raw.chars().take(SHOWN_CHARACTERS).collect();
        if shown.len() < self.raw.len() {
            shown += "...";
        }
        Error { message: format!("{}, for the row {shown}", self.error.message), ..self.error }
    }
}

/// How a node came to evaluate the rows that it rejected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evaluation {
    /// They belong to this batch, and no other evaluates them.
    Once,
    /// They entered a relation that is also read whole.
    Entered,
    /// They left such a relation.
    Left,
    /// They are all the failing rows of a relation that was read whole, and may have been seen before.
    Whole,
}

/// The rows that one evaluation of a node rejected.
#[derive(Clone, Debug)]
pub struct Rejection {
    pub node: NodeId,
    pub evaluation: Evaluation,
    pub rows: Vec<RejectedRow>,
}

/// Collects the rejections of a circuit's nodes. Clones share them.
#[derive(Clone, Debug, Default)]
pub struct Rejections(Arc<Mutex<Vec<Rejection>>>);

impl Rejections {
    pub fn take(&self) -> Vec<Rejection> {
        std::mem::take(&mut self.0.lock())
    }
}

/// What becomes of a row on which an expression fails.
#[derive(Clone, Debug)]
pub enum OnError {
    /// The run fails with the expression's own error.
    Fail,
    /// The run fails, and its error names the expression and shows the row.
    Explain(RowsAsJson),
    /// The row is left out, and reported.
    Reject(RowsAsJson, Rejections),
}

impl OnError {
    pub(crate) fn rejects(&self) -> bool {
        matches!(self, Self::Reject(..))
    }

    /// The same for a plan whose rows must not be left out.
    pub(crate) fn without_rejecting(&self) -> Self {
        match self {
            Self::Reject(as_json, _) => Self::Explain(*as_json),
            other => other.clone(),
        }
    }

    /// Whether a row could be the cause of `error`, and should be looked for.
    pub(crate) fn looks_into(&self, error: &Error) -> bool {
        !matches!(self, Self::Fail) && is_row_fault(error)
    }

    /// How many failing rows are worth finding.
    pub(crate) fn most_rows(&self) -> usize {
        if self.rejects() { usize::MAX } else { 1 }
    }

    /// Pairs each of `rows` with its error, or fails with the first unless rows are rejected.
    pub(crate) fn blame(&self, rows: &RecordBatch, errors: Vec<Error>) -> Result<Vec<RejectedRow>> {
        let (Self::Explain(as_json) | Self::Reject(as_json, _)) = self else {
            return errors.into_iter().next().map_or(Ok(Vec::new()), Err);
        };
        let mut rejected = as_json(rows)?.into_iter().zip(errors).map(|(raw, error)| RejectedRow { raw, error });
        if self.rejects() {
            return Ok(rejected.collect());
        }
        rejected.next().map_or(Ok(Vec::new()), |first| Err(first.into_error()))
    }

    pub fn report(&self, node: NodeId, evaluation: Evaluation, rows: Vec<RejectedRow>) {
        // A whole relation with no failing row is news too: those that it had are gone.
        if let Self::Reject(_, rejections) = self
            && (evaluation == Evaluation::Whole || !rows.is_empty())
        {
            rejections.0.lock().push(Rejection { node, evaluation, rows });
        }
    }

    /// Takes what the shards of a node have rejected in one call, and reports it as one operator would have.
    pub(crate) fn report_together(&self, node: NodeId, shards: &[Rejections]) {
        let mut all: Vec<Rejection> = shards.iter().flat_map(Rejections::take).collect();
        for evaluation in [Evaluation::Left, Evaluation::Entered, Evaluation::Once, Evaluation::Whole] {
            let reports: Vec<Rejection> = all.extract_if(.., |report| report.evaluation == evaluation).collect();
            if !reports.is_empty() {
                self.report(node, evaluation, reports.into_iter().flat_map(|report| report.rows).collect());
            }
        }
    }

    /// Reports rows that entered or left a node's relation. Unless that `is_read_whole`, nothing need remember them.
    pub(crate) fn report_change(&self, node: NodeId, is_new: bool, is_read_whole: bool, rows: Vec<RejectedRow>) {
        match (is_new, is_read_whole) {
            (true, true) => self.report(node, Evaluation::Entered, rows),
            (true, false) => self.report(node, Evaluation::Once, rows),
            (false, true) => self.report(node, Evaluation::Left, rows),
            (false, false) => {}
        }
    }
}

/// Whether a value can cause `error`, as opposed to the machine or a cancellation.
pub(crate) fn is_row_fault(error: &Error) -> bool {
    matches!(error.kind, Kind::Execution | Kind::Data | Kind::Sql | Kind::Request | Kind::Unsupported | Kind::TooLarge)
}

/// Rows that a plan rejected at one place.
#[derive(Debug)]
pub(crate) struct PlanRejects {
    pub rows: Vec<RejectedRow>,
    /// The plan's inputs that the rows come from.
    pub slots: Vec<usize>,
    /// Whether they are rows of an input as it is, and not of a join or an aggregate of it.
    pub are_inputs: bool,
}

/// Where the operators of one plan put what they reject.
pub(crate) type PlanSink = Arc<Mutex<Vec<PlanRejects>>>;
