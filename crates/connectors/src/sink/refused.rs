//! Finds the rows that a sink's format or target refuses, so that the others can be delivered.
//!
//! A refused row is reported before the rest of its result becomes final, so a crash cannot lose it.

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{filter_record_batch, take_record_batch};
use tidemill_common::{Error, Kind, Result, bisect};

/// Whether `error` is about the rows that were written, so that the same rows would get it again.
pub fn is_refusal(error: &Error) -> bool {
    matches!(error.kind, Kind::Data | Kind::Execution | Kind::TooLarge)
}

/// Where a sink reports the rows that it cannot deliver.
pub trait Refusals {
    /// Whether the sink is to go on without such rows. If not, only the first need be found.
    fn are_rejected(&self) -> bool;

    /// Takes `rows` with one error each. Once it has returned, they are durable and may be left out.
    fn report(&mut self, rows: &RecordBatch, errors: Vec<Error>) -> Result<()>;
}

/// Reports the rows of `batches` on which `attempt` fails, and returns the others.
pub(super) fn without_refused(
    batches: &[RecordBatch],
    refusals: &mut dyn Refusals,
    attempt: &mut dyn FnMut(&RecordBatch) -> Result<()>,
) -> Result<Vec<RecordBatch>> {
    let most = if refusals.are_rejected() { usize::MAX } else { 1 };
    let mut accepted = Vec::new();
    for batch in batches {
        let mut refusal_in = |rows: std::ops::Range<usize>| match attempt(&batch.slice(rows.start, rows.len())) {
            Ok(()) => Ok(None),
            Err(error) if is_refusal(&error) => Ok(Some(error)),
            Err(error) => Err(error),
        };
        let refused = bisect::failing_rows(batch.num_rows(), most, &mut refusal_in)?;
        if refused.is_empty() {
            accepted.push(batch.clone());
            continue;
        }
        // What fails even with no rows is a fault of the sink, and no row is to blame.
        attempt(&batch.slice(0, 0))?;
        let (places, errors): (Vec<usize>, Vec<Error>) = refused.into_iter().unzip();
        let rows = take_record_batch(batch, &UInt32Array::from_iter_values(places.iter().map(|row| *row as u32)))?;
        refusals.report(&rows, errors)?;
        accepted.push(filter_record_batch(batch, &bisect::all_but(batch.num_rows(), places))?);
    }
    accepted.retain(|batch| batch.num_rows() > 0);
    Ok(accepted)
}
