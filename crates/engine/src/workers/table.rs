//! A state table's part of a batch: its `MERGE`, then its `ttl`. It only works out the changes; the
//! table has them once they are published.

use std::sync::Arc;
use std::time::Instant;

use tidemill_common::Result;
use tidemill_operators::remote::{Far, FarTable};
use tidemill_operators::{Circuit, Compute, Delta, Evaluation, Merged, Merger, NodeMetrics as Figures, Rows};
use tidemill_sql::TableShape;
use tidemill_storage::Chunk;

use super::publishing::{adopted, stored};
use super::working::Batch;
use crate::Id;
use crate::catalog::Writer;
use crate::index::Index;
use crate::ledger::{Published, Version};
use crate::shared::{Shared, stopped};

pub(super) struct Writing {
    id: Id,
    shape: Arc<TableShape>,
    writer: Option<Writer>,
    /// Kept unless its clauses mention the batch time.
    merger: Option<Merger>,
    index: Arc<Index>,
    /// On a cluster: its shards, and the number of the version that they have.
    shards: Option<(FarTable, u64)>,
    compute: Compute,
    pub figures: Figures,
}

impl Writing {
    pub fn new(
        id: Id,
        shape: &Arc<TableShape>,
        writer: Option<&Writer>,
        index: &Arc<Index>,
        compute: &Compute,
    ) -> Self {
        let (shape, index, compute) = (Arc::clone(shape), Arc::clone(index), compute.clone());
        Self {
            id,
            shape,
            writer: writer.cloned(),
            merger: None,
            index,
            shards: None,
            compute,
            figures: Figures::default(),
        }
    }

    /// `source` is given if the `MERGE` is to run.
    pub fn write(&mut self, shared: &Shared, source: Option<&mut Circuit>, batch: &mut Batch<'_>) -> Result<Published> {
        let rows = source.filter(|_| self.writer.is_some()).map(|source| {
            source.result(tidemill_common::BatchTime::from_ms(batch.time), &mut batch.inputs, &mut batch.journal)
        });
        let (rows, start) = (rows.transpose()?, Instant::now());
        let (step, copy, bytes) = match batch.inputs.far.clone() {
            Some(far) => self.write_shards(shared, far, rows, batch)?,
            None => self.write_here(shared, rows, batch)?,
        };
        self.figures = Figures { rows: step.rows(), time: start.elapsed(), bytes, ..Figures::default() };
        Ok(Published::Standing { step: Some(step), copy })
    }

    fn wants_copy(&self, shared: &Shared, step: &Delta) -> bool {
        shared.core.lock().ledger.feed(self.id).is_some_and(|feed| feed.wants_copy(step))
    }

    fn write_here(&mut self, shared: &Shared, rows: Option<Rows>, batch: &mut Batch<'_>) -> Result<Written> {
        let (index, time) = (Arc::clone(&self.index), batch.time);
        let indexed = index.latest(shared, self.id, &self.shape)?;
        let mut step = match rows.zip(self.writer.clone()) {
            None => Delta::default(),
            Some((_, writer)) if let Some(logged) = writer.logged(batch) => logged,
            Some((rows, writer)) => {
                let merger = self.merger.take().map_or_else(
                    || Merger::new(&writer.merge, &self.compute, tidemill_common::BatchTime::from_ms(time)),
                    Ok,
                )?;
                let mut merged = merger.run(&indexed.table, &rows)?;
                self.merger = Some(merger).filter(|_| writer.merge.is_timeless());
                merged.delta = merged.delta.try_map(|rows| stored(&rows, &self.shape.schema))?;
                writer.log(&merged, rows.is_empty() && indexed.table.is_empty(), batch);
                self.compute.on_error.report(writer.source.nodes.len(), Evaluation::Once, merged.rejected);
                merged.delta
            }
        };
        step.expired =
            stored(&indexed.table.expiring(&step, tidemill_common::BatchTime::from_ms(time))?, &self.shape.schema)?;
        let growth = |size: fn(&[Chunk]) -> usize| {
            size(&step.inserted).saturating_sub(size(&step.deleted) + size(&step.expired))
        };
        indexed.check_room(growth(Chunk::total_rows), growth(Chunk::total_bytes))?;
        let copy = self.wants_copy(shared, &step).then(|| indexed.table.copy(&step)).transpose()?;
        Ok((step, copy, indexed.table.memory()))
    }

    /// The shards make the changes at once. If the batch then fails, they are dropped with its query's state.
    fn write_shards(
        &mut self,
        shared: &Shared,
        far: Far,
        rows: Option<Rows>,
        batch: &mut Batch<'_>,
    ) -> Result<Written> {
        let (writer, time, core) = (self.writer.as_ref().ok_or_else(stopped)?, batch.time, shared.core.lock());
        let feed = core.ledger.feed(self.id).ok_or_else(stopped)?;
        let (Version { copy, copied_at, mut steps, count, .. }, number) = (feed.version(i64::MAX), feed.number());
        let known = self.shards.take().and_then(|(table, number)| Some((table, feed.steps_since(number)?)));
        drop(core);
        let (mut table, edits) =
            known.unwrap_or_else(|| (FarTable::new(far, &writer.source, &self.shape, &writer.merge), Vec::new()));
        table.holds(
            copy.clone(),
            tidemill_common::BatchTime::from_ms(copied_at),
            steps.iter().map(|(time, step)| (tidemill_common::BatchTime::from_ms(*time), Arc::clone(step))).collect(),
        );
        edits.into_iter().for_each(|(time, edit)| {
            table.apply(Arc::unwrap_or_clone(edit), tidemill_common::BatchTime::from_ms(time))
        });
        let logged = rows.as_ref().and_then(|_| writer.logged(batch));
        logged.iter().for_each(|logged| table.apply(logged.clone(), tidemill_common::BatchTime::from_ms(time)));
        let rows = rows.filter(|_| logged.is_none());
        let is_idle = rows.as_ref().is_none_or(|rows| rows.is_empty() && count == 0);
        let mut merged = table.write(rows, tidemill_common::BatchTime::from_ms(time))?;
        merged.delta = merged.delta.try_map(|rows| adopted(&rows, &|rows| stored(rows, &self.shape.schema)))?;
        writer.log(&merged, is_idle, batch);
        let step: Delta = logged.into_iter().chain([merged.delta]).collect();
        steps.push((time, Arc::new(step.clone())));
        table.holds(
            copy,
            tidemill_common::BatchTime::from_ms(copied_at),
            steps.into_iter().map(|(time, step)| (tidemill_common::BatchTime::from_ms(time), step)).collect(),
        );
        let copy = self.wants_copy(shared, &step).then(|| table.copy()).transpose()?;
        let bytes = table.memory();
        self.shards = Some((table, number + u64::from(step.rows() > 0 || copy.is_some())));
        Ok((step, copy, bytes))
    }
}

/// A batch's changes, a whole copy if one is due, and the table's bytes.
type Written = (Delta, Option<Rows>, usize);

/// In the journal, the changes of a `MERGE` stand as two more nodes.
impl Writer {
    fn logged(&self, batch: &Batch<'_>) -> Option<Delta> {
        let [deleted, inserted] = [0, 1].map(|side| batch.journal.get(&(self.source.nodes.len() + side)).cloned());
        Some(Delta::new(deleted?, inserted?))
    }

    /// Logs changes that could have been others. `is_idle` says that there was nothing to merge.
    fn log(&self, Merged { delta, has_repeats, .. }: &Merged, is_idle: bool, batch: &mut Batch<'_>) {
        let is_ordered = self.source.keeps_order() || batch.journal.contains_key(&self.source.root());
        if (self.merge.is_random() && !is_idle) || (*has_repeats && !is_ordered) {
            batch.journal.extend((self.source.nodes.len()..).zip([delta.deleted.clone(), delta.inserted.clone()]));
        }
    }
}

/// Makes the next edit that a replay has reached. It goes by key, as a skipped batch may have left
/// the table otherwise than the edit found it.
pub(super) fn redo_edit(shared: &Shared, id: Id) -> Result<()> {
    let (catalog, index) = (shared.catalog(), shared.index(id).ok_or_else(stopped)?);
    let edit = shared.core.lock().ledger.queries.get(&id).and_then(|table| table.edits.front().cloned());
    let ((_, edit), shape) = edit.zip(catalog.get(id).and_then(|object| object.table())).ok_or_else(stopped)?;
    let indexed = index.latest(shared, id, shape)?;
    let replaced = indexed.table.get(&indexed.table.keys(&[edit.deleted, edit.inserted.clone()].concat())?)?;
    let delta = Delta::new(stored(&replaced, &shape.schema)?, edit.inserted);
    shared.update(|core| {
        if let Some(table) = core.ledger.queries.get_mut(&id) {
            table.edits.pop_front();
            table.edit(delta);
        }
    });
    Ok(())
}
