//! A state table's part of a batch: its `MERGE`, then its `ttl`.

use std::sync::Arc;
use std::time::Instant;

use tidemill_common::{Kind, Result};
use tidemill_operators::remote::{Far, FarTable};
use tidemill_operators::{Circuit, Compute, Delta, Evaluation, Merged, Merger, NodeMetrics, Rows};
use tidemill_sql::TableShape;

use crate::catalog::MergeWriter;
use crate::coordinator::Coordinator;
use crate::errors::dropped;
use crate::id::Id;
use crate::index::LookupIndex;
use crate::metadata::{QueryOutput, RelationSnapshot, RelationVersion};
use crate::query::chunks::{remote_rows, stored_rows};
use crate::query::output::BatchInProgress;
use crate::query::snapshots::{SnapshotKind, SnapshotWriter};

pub(in crate::query) struct TableWriter {
    id: Id,
    coordinator: Arc<Coordinator>,
    shape: Arc<TableShape>,
    merge: Option<MergeWriter>,
    /// The planned `MERGE`. It is kept unless its clauses mention the batch time.
    merger: Option<Merger>,
    index: Arc<LookupIndex>,
    /// On a cluster: the table's shards, and the number of the version that they have.
    shards: Option<(FarTable, u64)>,
    compute: Compute,
    /// Of the latest batch.
    pub metrics: NodeMetrics,
}

struct TableChange {
    change: Delta,
    /// All rows after the change, if a snapshot is due.
    snapshot: Option<RelationSnapshot>,
    table_bytes: usize,
}

impl TableWriter {
    pub fn new(
        id: Id,
        coordinator: Arc<Coordinator>,
        shape: Arc<TableShape>,
        merge: Option<MergeWriter>,
        index: Arc<LookupIndex>,
        compute: Compute,
    ) -> Self {
        Self {
            id,
            coordinator,
            shape,
            merge,
            merger: None,
            index,
            shards: None,
            compute,
            metrics: NodeMetrics::default(),
        }
    }

    /// `source` is given if the `MERGE` is to run in this batch.
    pub fn write(
        &mut self,
        source: Option<&mut Circuit>,
        snapshots: &mut SnapshotWriter,
        batch: &mut BatchInProgress<'_>,
    ) -> Result<QueryOutput> {
        let rows = match source {
            Some(source) if self.merge.is_some() => {
                Some(source.result(batch.time, &mut batch.inputs, &mut batch.determinants)?)
            }
            _ => None,
        };
        let start = Instant::now();
        let TableChange { change, snapshot, table_bytes } = match batch.inputs.executors.clone() {
            Some(executors) => self.write_shards(executors, rows, snapshots, batch)?,
            None => self.write_here(rows, snapshots, batch)?,
        };
        self.metrics =
            NodeMetrics { rows: change.rows(), time: start.elapsed(), bytes: table_bytes, ..NodeMetrics::default() };
        Ok(QueryOutput::Materialized { change: Some(change), snapshot })
    }

    fn write_here(
        &mut self,
        rows: Option<Rows>,
        snapshots: &mut SnapshotWriter,
        batch: &mut BatchInProgress<'_>,
    ) -> Result<TableChange> {
        let indexed = self.index.latest(&self.shape)?;
        let mut change = match (rows, &self.merge) {
            (Some(_), Some(merge)) if let Some(logged) = logged_change(merge, batch) => logged,
            (Some(rows), Some(merge)) => {
                let merger = match self.merger.take() {
                    Some(merger) => merger,
                    None => Merger::new(&merge.merge, &self.compute, batch.time)?,
                };
                let mut merged = merger.run(&indexed.table, &rows)?;
                if merge.merge.is_timeless() {
                    self.merger = Some(merger);
                }
                merged.delta = merged.delta.try_map(|rows| stored_rows(&rows, &self.shape.schema))?;
                log_change(merge, &merged, rows.is_empty() && indexed.table.is_empty(), batch);
                self.compute.on_error.report(merge.source.nodes.len(), Evaluation::Once, merged.rejected);
                merged.delta
            }
            _ => Delta::default(),
        };
        change.expired = stored_rows(&indexed.table.expiring(&change, batch.time)?, &self.shape.schema)?;
        let snapshot = match snapshots.due(&change) {
            Some(SnapshotKind::Copy) if indexed.table.is_complete() => {
                Some(RelationSnapshot::Copy(indexed.table.copy(&change)?))
            }
            Some(_) => Some(snapshots.store(&snapshots.version_after(&change, batch.time)?, batch.time)?),
            None => None,
        };
        Ok(TableChange { change, snapshot, table_bytes: indexed.table.memory() })
    }

    /// The shards make the changes at once. If the batch then fails, they are dropped with its query's state.
    fn write_shards(
        &mut self,
        executors: Far,
        rows: Option<Rows>,
        snapshots: &SnapshotWriter,
        batch: &mut BatchInProgress<'_>,
    ) -> Result<TableChange> {
        let merge = self.merge.as_ref().ok_or_else(|| Kind::Internal.error("a table on executors has no MERGE"))?;
        let state = self.coordinator.lock();
        let changelog = state.metadata.changelog(self.id).ok_or_else(|| dropped(&self.shape.name))?;
        let RelationVersion { snapshot, stored, snapshot_time, mut changes, count, number } =
            changelog.latest_version();
        let known = self.shards.take().and_then(|(table, number)| Some((table, changelog.changes_since(number)?)));
        drop(state);
        let (mut table, edits) =
            known.unwrap_or_else(|| (FarTable::new(executors, &merge.source, &self.shape, &merge.merge), Vec::new()));
        table.holds(snapshot.clone(), stored.as_deref(), snapshot_time, changes.clone());
        for (time, edit) in edits {
            table.apply(Arc::unwrap_or_clone(edit), time);
        }

        let logged = if rows.is_some() { logged_change(merge, batch) } else { None };
        let mut to_merge = rows;
        if let Some(logged) = &logged {
            table.apply(logged.clone(), batch.time);
            to_merge = None;
        }
        let is_idle = to_merge.as_ref().is_none_or(|rows| rows.is_empty() && count == 0);
        let mut merged = table.write(to_merge, batch.time)?;
        merged.delta = merged.delta.try_map(|rows| remote_rows(&rows, &self.shape.schema, stored_rows))?;
        log_change(merge, &merged, is_idle, batch);

        let change: Delta = logged.into_iter().chain([merged.delta]).collect();
        changes.push((batch.time, Arc::new(change.clone())));
        table.holds(snapshot, stored.as_deref(), snapshot_time, changes);
        let snapshot = if snapshots.is_copy_due(&change) { Some(RelationSnapshot::Copy(table.copy()?)) } else { None };
        let table_bytes = table.memory();
        let adds_entry = change.rows() > 0 || snapshot.is_some();
        self.shards = Some((table, number + u64::from(adds_entry)));
        Ok(TableChange { change, snapshot, table_bytes })
    }
}

/// Among a batch's determinants, the retractions and insertions of a `MERGE` count as two more nodes of its source.
fn logged_change(merge: &MergeWriter, batch: &BatchInProgress<'_>) -> Option<Delta> {
    let first = merge.source.nodes.len();
    Some(Delta::new(batch.determinants.get(&first)?.clone(), batch.determinants.get(&(first + 1))?.clone()))
}

/// Adds the changes to the determinants if they could have been others. `is_idle` says that there was nothing to merge.
fn log_change(merge: &MergeWriter, merged: &Merged, is_idle: bool, batch: &mut BatchInProgress<'_>) {
    let is_ordered = merge.source.keeps_order() || batch.determinants.contains_key(&merge.source.root());
    if (merge.merge.is_random() && !is_idle) || (merged.has_repeats && !is_ordered) {
        let first = merge.source.nodes.len();
        batch.determinants.insert(first, merged.delta.deleted.clone());
        batch.determinants.insert(first + 1, merged.delta.inserted.clone());
    }
}
