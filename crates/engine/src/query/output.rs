//! What a SELECT publishes in a batch in which it is due. A materialized result is published as its changes, and
//! whole only where that is cheap or a reader needs it.

use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Circuit, Determinants, Rows};
use tidemill_planner::Op;

use super::chunks::{PrepareRows, SMALL_ROWS, hot_rows, remote_rows, stored_rows};
use crate::catalog::QueryDefinition;
use crate::coordinator::{Coordinator, CoordinatorState};
use crate::errors::dropped;
use crate::id::Id;
use crate::inputs::LiveInputs;
use crate::metadata::QueryOutput;

/// One batch in progress.
pub(super) struct BatchInProgress<'a> {
    pub time: BatchTime,
    pub inputs: LiveInputs<'a>,
    /// The answers that a replay must be given, because it could come to others.
    pub determinants: Determinants,
}

/// How a query's readers take its result.
#[derive(Default)]
struct ReaderNeeds {
    changes: bool,
    all_rows: bool,
}

impl ReaderNeeds {
    fn of(state: &CoordinatorState, id: Id) -> Self {
        let mut needs = Self::default();
        for reader in state.catalog.readers(id) {
            let Some(reader) = state.catalog.query(*reader) else {
                // A sink writes every result whole.
                needs.all_rows = true;
                continue;
            };
            for node in &reader.flow.nodes {
                needs.changes |= matches!(&node.op, Op::ChangelogScan(scan) if scan.input.id == id);
                needs.all_rows |= matches!(&node.op, Op::Input(input) if input.id == id && !input.is_rejected_by());
            }
        }
        needs
    }
}

/// `circuit` has been stepped to the batch. `rejects_rows` says that it leaves failing rows out.
pub(super) fn select_output(
    coordinator: &Coordinator,
    id: Id,
    query: &QueryDefinition,
    circuit: &mut Circuit,
    batch: &mut BatchInProgress<'_>,
    rejects_rows: bool,
) -> Result<QueryOutput> {
    let root = query.flow.result();
    let is_from_executors =
        batch.inputs.executors.is_some() && !root.only_lists_chunks() && !matches!(root.op, Op::Input(_));
    let prepared = |rows: Rows, prepare: PrepareRows| {
        if is_from_executors { remote_rows(&rows, &root.schema, prepare) } else { prepare(&rows, &root.schema) }
    };
    if !query.is_maintained() {
        let rows = circuit.result(batch.time, &mut batch.inputs, &mut batch.determinants)?;
        return Ok(QueryOutput::Batch(prepared(rows, hot_rows)?));
    }

    let state = coordinator.lock();
    let stored = state.metadata.query(id).ok_or_else(|| dropped("the query"))?;
    let can_publish_change = stored.result_matches_state;
    let is_small = stored.changelog.row_count(BatchTime::AFTER_ALL) <= SMALL_ROWS;
    let needs = ReaderNeeds::of(&state, id);
    drop(state);

    let mut change = None;
    // Only its changes tell a failing row that has come from an equal one that has left.
    if can_publish_change && (needs.changes || !is_small || batch.inputs.rows == 0 || rejects_rows) {
        change = Some(circuit.result_changes(batch.time)?.try_map(|rows| prepared(rows, stored_rows))?);
    }
    let wants_snapshot = match &change {
        None => true,
        Some(change) if change.rows() > 0 && (needs.all_rows || is_small) => true,
        Some(change) => coordinator.lock().metadata.changelog(id).is_some_and(|log| log.wants_snapshot(change)),
    };
    let mut snapshot = None;
    if wants_snapshot {
        let rows = circuit.result(batch.time, &mut batch.inputs, &mut batch.determinants)?;
        snapshot = Some(prepared(rows, if needs.all_rows { hot_rows } else { stored_rows })?);
    }
    Ok(QueryOutput::Materialized { change, snapshot })
}
