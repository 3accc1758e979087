//! A batch joined to a maintained relation, whose index is kept up and never built again. The result
//! is in the order of the batch's rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, new_null_array};
use arrow::compute::take_arrays;

use datafusion::common::JoinType;
use tidemill_common::{BatchTime, Result, parallel};

use tidemill_planner::{JoinSpec, NodeId};

use super::JoinLayout;
use super::probe::Prober;
use super::side::Shown;
use crate::columns::{BATCH_ROWS, batch_of, pieces};
use crate::fragment::Compute;
use crate::history::{History, HistoryState};
use crate::keys::ABSENT;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize};
use crate::output::OutputBuffer;
use crate::reject::Evaluation;
use crate::rows::{KeyedBatch, RowsByKey};
use crate::{Delta, Rows};

pub(crate) struct LookupJoin {
    id: NodeId,
    layout: JoinLayout,
    prober: Prober,
    is_null_aware: bool,
    /// Keeps nothing; it reads the batch.
    left: RowsByKey,
    right: RowsByKey,
    batch: Rows,
    history: History,
    compute: Compute,
}

impl LookupJoin {
    pub fn new(setup: NodeSetup<'_>, spec: &JoinSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let node = setup.node();
        let left = RowsByKey::new(&setup.input(0).schema, spec.keys)?;
        let right = RowsByKey::new(&setup.input(1).schema, spec.keys)?;
        Ok(Self {
            id,
            layout: JoinLayout { kind: spec.kind, schema: Arc::clone(&node.schema) },
            prober: Prober::new(spec, compute)?,
            is_null_aware: spec.is_null_aware,
            history: History::new(vec![Arc::clone(&right.schema)]),
            left,
            right,
            batch: Vec::new(),
            compute: compute.clone(),
        })
    }

    fn apply(&mut self, delta: &Delta) -> Result<()> {
        pieces(&delta.deleted)
            .try_for_each(|piece| self.right.delete(&self.right.prepare(&piece.load()?)?).map(drop))?;
        pieces(&delta.inserted).try_for_each(|piece| self.right.insert(&self.right.prepare(&piece.load()?)?).map(drop))
    }

    fn left_join(&self, batch: &KeyedBatch, output: &mut OutputBuffer) -> Result<()> {
        let mut own = Vec::new();
        let mut others = Vec::new();
        let mut next = 0;
        self.prober.probe(0, batch, &self.right, false, |pairs| {
            for (row, other) in pairs.own.into_iter().zip(pairs.others) {
                others.extend((next..row).map(|_| ABSENT).chain([other]));
                own.extend((next..row).chain([row]));
                next = row + 1;
            }
            Ok(())
        })?;
        own.extend(next..batch.batch.num_rows() as u32);
        others.resize(own.len(), ABSENT);
        for (own, others) in own.chunks(BATCH_ROWS).zip(others.chunks(BATCH_ROWS)) {
            let left = take_arrays(&batch.batch.columns()[self.left.keys..], &UInt32Array::from(own.to_vec()), None)?;
            output.push([left, crate::columns::or_null(others, |found| self.right.values(found))?].concat())?;
        }
        Ok(())
    }

    fn filter(&self, batch: &KeyedBatch, output: &mut OutputBuffer) -> Result<()> {
        let mut found = self.prober.has_partner(batch, &self.right)?;
        if self.is_null_aware && self.right.len() > 0 {
            let key: &ArrayRef = batch.batch.column(0);
            let null = self.right.prepare(&batch_of(vec![new_null_array(key.data_type(), 1)], 1)?)?;
            let has_null = self.right.find(&null.keys) != [ABSENT];
            let nulls = key.logical_nulls();
            found
                .iter_mut()
                .enumerate()
                .for_each(|(row, found)| *found |= has_null || nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)));
        }
        let shown = found.into_iter().map(|found| if found { Shown::Matched } else { Shown::Unmatched });
        self.layout.add_alone(0, batch, self.left.keys, shown.collect(), output)
    }
}

impl Operator for LookupJoin {
    fn accept(&mut self, input_index: usize, _: BatchTime, delta: Delta) -> Result<()> {
        if input_index == 0 {
            self.batch = delta.inserted;
            return Ok(());
        }
        self.apply(&delta)?;
        self.history.record(0, &delta, self.right.len())
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        let threads = self.compute.threads_for(tidemill_storage::Chunk::total_rows(&self.batch));
        let joined = parallel::map_on(threads, pieces(&self.batch).collect(), |piece| {
            let batch = self.left.prepare(&piece.load()?)?;
            let mut output = OutputBuffer::new(&self.compute);
            match self.layout.kind {
                JoinType::Inner => {
                    self.prober.probe(0, &batch, &self.right, true, |pairs| output.push(pairs.columns))?
                }
                JoinType::Left => self.left_join(&batch, &mut output)?,
                _ => self.filter(&batch, &mut output)?,
            }
            Ok(output)
        })?;
        self.compute.on_error.report(self.id, Evaluation::Once, self.prober.take_rejected());
        Ok(joined.into_iter().flat_map(|output| output.rows).collect())
    }

    fn size(&self) -> StateSize {
        StateSize { keys: self.right.len(), pinned: self.right.memory(), ..StateSize::default() }
    }
}

impl Persistent for LookupJoin {
    type State = HistoryState;

    fn save(&mut self) -> Result<HistoryState> {
        self.history.save(|| Ok(vec![self.right.chunks(&self.right.all())?]))
    }

    fn restore(&mut self, saved: &HistoryState) -> Result<()> {
        for (copy, since) in self.history.restore(saved)? {
            self.apply(&Delta::inserting(copy))?;
            self.apply(&since)?;
        }
        Ok(())
    }
}
