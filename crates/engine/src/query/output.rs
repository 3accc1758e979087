//! What a SELECT publishes in a batch in which it is due. A materialized result is published as its changes, and
//! whole only where that is cheap or a reader needs it.

use tidemill_common::{BatchTime, Result};
use tidemill_operators::{Circuit, Delta, Determinants, Rows};
use tidemill_planner::Op;
use tidemill_storage::Chunk;

use super::chunks::{PrepareRows, SMALL_ROWS, hot_rows, remote_rows, stored_rows};
use super::snapshots::{SnapshotKind, SnapshotWriter};
use crate::catalog::QueryDefinition;
use crate::coordinator::{Coordinator, CoordinatorState};
use crate::errors::dropped;
use crate::id::Id;
use crate::inputs::LiveInputs;
use crate::metadata::{QueryOutput, RelationSnapshot, RelationVersion};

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

/// A SELECT whose circuit has been stepped to the batch in progress.
pub(super) struct SteppedSelect<'a> {
    pub coordinator: &'a Coordinator,
    pub id: Id,
    pub query: &'a QueryDefinition,
    pub circuit: &'a mut Circuit,
    pub snapshots: &'a mut SnapshotWriter,
    /// Whether it leaves failing rows out.
    pub rejects_rows: bool,
}

impl SteppedSelect<'_> {
    pub fn output(mut self, batch: &mut BatchInProgress<'_>) -> Result<QueryOutput> {
        if !self.query.is_maintained() {
            let rows = self.circuit.result_of_any_size(batch.time, &mut batch.inputs, &mut batch.determinants)?;
            return Ok(QueryOutput::Batch(self.prepared(rows, hot_rows, batch)?));
        }

        let state = self.coordinator.lock();
        let stored = state.metadata.query(self.id).ok_or_else(|| dropped("the query"))?;
        let can_publish_change = stored.result_matches_state;
        let bytes = stored.changelog.since_snapshot(&Delta::default()).map_or(0, |since| since.snapshot_bytes);
        let is_small = stored.changelog.row_count(BatchTime::AFTER_ALL) <= SMALL_ROWS && self.snapshots.is_small(bytes);
        let needs = ReaderNeeds::of(&state, self.id);
        drop(state);

        // Only its changes tell a failing row that has come from an equal one that has left.
        let wants_change = needs.changes || !is_small || batch.inputs.rows == 0 || self.rejects_rows;
        if !can_publish_change || (!wants_change && self.circuit.is_in_memory()) {
            return Ok(QueryOutput::Materialized { change: None, snapshot: Some(self.whole_result(&needs, batch)?) });
        }
        let change = self.circuit.result_changes(batch.time)?;
        let change = change.try_map(|rows| self.prepared(rows, stored_rows, batch))?;
        let kind = if change.rows() > 0 && (needs.all_rows || is_small) {
            Some(SnapshotKind::Copy)
        } else if batch.inputs.executors.is_some() || needs.all_rows {
            self.snapshots.is_copy_due(&change).then_some(SnapshotKind::Copy)
        } else {
            self.snapshots.due(&change)
        };
        let snapshot = match kind {
            None => None,
            Some(SnapshotKind::Copy) if self.circuit.is_in_memory() => Some(self.whole_result(&needs, batch)?),
            // The result may be small though the state is not, and the changelog has it too.
            Some(SnapshotKind::Copy) => {
                let rows = self.snapshots.version_after(&change, batch.time)?.rows()?;
                Some(self.copy(rows, &needs, batch)?)
            }
            Some(SnapshotKind::Stored) => {
                let version = self.snapshots.version_after(&change, batch.time)?;
                Some(self.snapshots.store(&version, batch.time)?)
            }
        };
        Ok(QueryOutput::Materialized { change: Some(change), snapshot })
    }

    /// A snapshot that is read from the circuit's state.
    fn whole_result(&mut self, needs: &ReaderNeeds, batch: &mut BatchInProgress<'_>) -> Result<RelationSnapshot> {
        let rows = self.circuit.result_of_any_size(batch.time, &mut batch.inputs, &mut batch.determinants)?;
        if batch.inputs.executors.is_some() || needs.all_rows || self.snapshots.is_small(Chunk::total_bytes(&rows)) {
            return self.copy(rows, needs, batch);
        }
        let version = RelationVersion { count: Chunk::total_rows(&rows), snapshot: rows, ..RelationVersion::default() };
        self.snapshots.store(&version, batch.time)
    }

    fn copy(&self, rows: Rows, needs: &ReaderNeeds, batch: &BatchInProgress<'_>) -> Result<RelationSnapshot> {
        // Such a copy is taken again in every batch, so it must not be one that goes through files.
        if batch.inputs.executors.is_none() {
            self.circuit
                .compute()
                .check_room("the whole result, which a reader takes in each batch,", Chunk::total_bytes(&rows))?;
        }
        Ok(RelationSnapshot::Copy(self.prepared(rows, if needs.all_rows { hot_rows } else { stored_rows }, batch)?))
    }

    fn prepared(&self, rows: Rows, prepare: PrepareRows, batch: &BatchInProgress<'_>) -> Result<Rows> {
        let root = self.query.flow.result();
        if batch.inputs.executors.is_some() && !root.only_lists_chunks() && !matches!(root.op, Op::Input(_)) {
            return remote_rows(&rows, &root.schema, prepare);
        }
        self.circuit.compute().convert_rows(&rows, |rows| prepare(rows, &root.schema))
    }
}
