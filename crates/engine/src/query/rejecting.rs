//! Works out which of the rows that a circuit left out of a batch are new.
//!
//! A window or a table that is read whole shows its failing rows in every batch. The metadata counts those
//! for each node, so that each is reported once, in the batch in which it enters.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, StringArray, UInt64Array};
use arrow::datatypes::UInt64Type;
use tidemill_common::{Error, Kind, Result};
use tidemill_operators::{Determinants, Evaluation, RejectedRow, Rejection};
use tidemill_planner::NodeId;
use tidemill_storage::Chunk;

use crate::metadata::{FailingRows, REPLACED_NODES, RowCounts};

/// A batch's rejections are logged among its determinants under this number, which no node has.
const REJECTIONS_NODE: NodeId = u32::MAX as NodeId;
/// An evaluation is logged as its place in this list.
const EVALUATIONS: [Evaluation; 4] = [Evaluation::Once, Evaluation::Entered, Evaluation::Left, Evaluation::Whole];

/// The rows of `rejections` that were not reported before. It brings `failing` up to date.
pub(super) fn newly_rejected(failing: &mut FailingRows, rejections: Vec<Rejection>) -> Vec<RejectedRow> {
    let mut new = Vec::new();
    let mut from_before = RowCounts::default();
    if failing.contains_key(&REPLACED_NODES)
        && rejections.iter().any(|rejection| rejection.evaluation == Evaluation::Whole)
    {
        from_before = Arc::make_mut(failing).remove(&REPLACED_NODES).unwrap_or_default();
    }
    for Rejection { node, evaluation, rows } in rejections {
        if evaluation == Evaluation::Once {
            new.extend(rows);
            continue;
        }
        if rows.is_empty() && !failing.contains_key(&node) {
            continue;
        }
        let nodes = Arc::make_mut(failing);
        let mut counts = nodes.remove(&node).unwrap_or_default();
        let mut seen = if evaluation == Evaluation::Whole { std::mem::take(&mut counts) } else { RowCounts::default() };
        for row in rows {
            let hash = RowCounts::hash(&row);
            if evaluation == Evaluation::Left {
                counts.remove(hash);
                continue;
            }
            counts.add(hash);
            let is_known = evaluation == Evaluation::Whole && (seen.remove(hash) || from_before.remove(hash));
            if !is_known {
                new.push(row);
            }
        }
        if !counts.is_empty() {
            nodes.insert(node, counts);
        }
    }
    new
}

/// Adds `rejections` to determinants that are logged. A replay does not run the plans that those answer for, so it would miss theirs.
pub(super) fn log_rejections(rejections: &[Rejection], determinants: &mut Determinants) -> Result<()> {
    // Each rejection is a line that starts it, and then a line for each of its rows.
    let mut nodes = Vec::new();
    let mut evaluations = Vec::new();
    let mut raws = Vec::new();
    let mut errors = Vec::new();
    for Rejection { node, evaluation, rows } in rejections {
        let number = EVALUATIONS.iter().position(|known| known == evaluation);
        for row in std::iter::once(None).chain(rows.iter().map(Some)) {
            nodes.push(*node as u64);
            evaluations.push(number.unwrap_or(0) as u64);
            raws.push(row.map(|row| row.raw.as_str()));
            errors.push(row.map(|row| serde_json::to_string(&row.error)).transpose().map_err(std::io::Error::from)?);
        }
    }
    if !nodes.is_empty() {
        let columns: [(&str, ArrayRef); 4] = [
            ("node", Arc::new(UInt64Array::from(nodes))),
            ("evaluation", Arc::new(UInt64Array::from(evaluations))),
            ("raw", Arc::new(StringArray::from(raws))),
            ("error", Arc::new(StringArray::from(errors))),
        ];
        determinants.insert(REJECTIONS_NODE, vec![Chunk::kept(RecordBatch::try_from_iter(columns)?)]);
    }
    Ok(())
}

pub(super) fn logged_rejections(determinants: &Determinants) -> Result<Vec<Rejection>> {
    let damaged = || Kind::Internal.error("a batch's logged rejections cannot be read");
    let mut rejections: Vec<Rejection> = Vec::new();
    for chunk in determinants.get(&REJECTIONS_NODE).into_iter().flatten() {
        let lines = chunk.load()?;
        let numbers = |name| lines.column_by_name(name).and_then(|column| column.as_primitive_opt::<UInt64Type>());
        let texts = |name| lines.column_by_name(name).and_then(|column| column.as_string_opt::<i32>());
        let (nodes, evaluations) = numbers("node").zip(numbers("evaluation")).ok_or_else(damaged)?;
        let (raws, errors) = texts("raw").zip(texts("error")).ok_or_else(damaged)?;
        for (line, (raw, error)) in raws.iter().zip(errors).enumerate() {
            if let (Some(raw), Some(error), Some(last)) = (raw, error, rejections.last_mut()) {
                let error: Error = serde_json::from_str(error).map_err(|_| damaged())?;
                last.rows.push(RejectedRow { raw: raw.to_owned(), error });
            } else {
                let evaluation = *EVALUATIONS.get(evaluations.value(line) as usize).ok_or_else(damaged)?;
                rejections.push(Rejection { node: nodes.value(line) as NodeId, evaluation, rows: Vec::new() });
            }
        }
    }
    Ok(rejections)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rejection(evaluation: Evaluation, raws: &str) -> Rejection {
        let row = |raw: char| RejectedRow { raw: raw.to_string(), error: Kind::Execution.error("no") };
        Rejection { node: 3, evaluation, rows: raws.chars().map(row).collect() }
    }

    fn newly_reported(failing: &mut FailingRows, rejections: Vec<Rejection>) -> String {
        let mut determinants = Determinants::new();
        log_rejections(&rejections, &mut determinants).unwrap();
        newly_rejected(failing, logged_rejections(&determinants).unwrap()).into_iter().map(|row| row.raw).collect()
    }

    #[test]
    fn a_row_is_new_only_when_it_enters() {
        use Evaluation::{Entered, Left, Once, Whole};
        let mut failing = FailingRows::default();
        assert_eq!(newly_reported(&mut failing, vec![rejection(Whole, "aab")]), "aab");
        assert_eq!(newly_reported(&mut failing, vec![rejection(Whole, "aaac"), rejection(Once, "a")]), "aca");
        let changes = vec![rejection(Left, "ac"), rejection(Entered, "c"), rejection(Whole, "aac")];
        assert_eq!(newly_reported(&mut failing, changes), "c");
        assert_eq!(newly_reported(&mut failing, vec![rejection(Whole, "")]), "");
        assert!(failing.is_empty());
    }
}
