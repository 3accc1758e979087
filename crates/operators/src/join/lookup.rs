//! A batch joined to a maintained relation, whose index is kept up and never built again. The result
//! is in the order of the batch's rows.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, UInt32Array, new_null_array};
use arrow::compute::take_arrays;

use datafusion::common::JoinType;
use tidemill_common::{BatchTime, Result, parallel};

use tidemill_planner::{JoinSpec, NodeId};
use tidemill_state::{Wanted, key_positions};

use super::JoinLayout;
use super::probe::Prober;
use super::side::{Shown, Side};
use crate::cache::{Cache, SavedStores, positions_of};
use crate::columns::{BATCH_ROWS, batch_of, pieces, rounds};
use crate::fragment::Compute;
use crate::history::HistoryState;
use crate::keys::ABSENT;
use crate::operator::{BatchContext, NodeSetup, Operator, Persistent, StateSize, Upgradable};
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
    right: Side,
    batch: Rows,
    compute: Compute,
}

impl LookupJoin {
    pub fn new(setup: NodeSetup<'_>, spec: &JoinSpec) -> Result<Self> {
        let NodeSetup { id, compute, .. } = setup;
        let node = setup.node();
        let left = RowsByKey::new(&setup.input(0).schema, spec.keys)?;
        let right = Side::new(compute, &setup.input(1).schema, spec.keys, false, None)?;
        Ok(Self {
            id,
            layout: JoinLayout { kind: spec.kind, schema: Arc::clone(&node.schema) },
            prober: Prober::new(spec, compute)?,
            is_null_aware: spec.is_null_aware,
            left,
            right,
            batch: Vec::new(),
            compute: compute.clone(),
        })
    }

    fn apply(&mut self, delta: &Delta) -> Result<()> {
        let schema = Arc::clone(&self.right.rows().schema);
        let keys = self.left.keys;
        for round in rounds(&delta.deleted, self.compute.parallelism) {
            self.right.load_keys_of(&round, &schema, keys, &self.compute)?;
            for piece in round {
                self.right.delete(&self.right.rows().prepare(&piece.load()?)?)?;
            }
            self.evict_if_over_budget()?;
        }
        for piece in pieces(&delta.inserted) {
            let rows = self.right.rows().prepare(&piece.load()?)?;
            let mut positions = Vec::new();
            if !self.right.is_complete() {
                positions = key_positions(&rows.batch.columns()[..keys], piece.rows())?;
            }
            self.right.append(&rows, &[], &positions)?;
            self.evict_if_over_budget()?;
        }
        Ok(())
    }

    /// The first rows of a large table come in one batch.
    fn evict_if_over_budget(&mut self) -> Result<()> {
        if self.compute.is_over_budget(self.right.memory()) { self.right.evict() } else { Ok(()) }
    }

    /// Fetches the partners of the batch.
    fn fetch(&mut self) -> Result<()> {
        if self.right.is_complete() || self.batch.is_empty() {
            return Ok(());
        }
        let all = positions_of(&self.batch, &self.left.schema, self.left.keys, &self.compute)?;
        let mut positions = self.prober.comparable_positions(&self.batch, self.left.keys, &all)?;
        if self.is_null_aware {
            positions.extend(key_positions(&[new_null_array(self.left.schema.field(0).data_type(), 1)], 1)?);
        }
        self.right.load(&Wanted::Keys(&positions))
    }

    fn left_join(&self, batch: &KeyedBatch, output: &mut OutputBuffer) -> Result<()> {
        let mut own = Vec::new();
        let mut others = Vec::new();
        let mut next = 0;
        self.prober.probe(0, batch, self.right.rows(), false, |pairs| {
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
            output.push([left, crate::columns::or_null(others, |found| self.right.rows().values(found))?].concat())?;
        }
        Ok(())
    }

    fn filter(&self, batch: &KeyedBatch, output: &mut OutputBuffer) -> Result<()> {
        let mut found = self.prober.has_partner(batch, self.right.rows())?;
        if self.is_null_aware && self.right.len() > 0 {
            let key: &ArrayRef = batch.batch.column(0);
            let null = self.right.rows().prepare(&batch_of(vec![new_null_array(key.data_type(), 1)], 1)?)?;
            let has_null = self.right.rows().find(&null.keys) != [ABSENT];
            let nulls = key.logical_nulls();
            found
                .iter_mut()
                .enumerate()
                .for_each(|(row, found)| *found |= has_null || nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)));
        }
        let shown = found.into_iter().map(|found| if found { Shown::Matched } else { Shown::Unmatched });
        self.layout.add_alone(0, &batch.batch, self.left.keys, shown.collect(), output)
    }
}

impl Operator for LookupJoin {
    fn accept(&mut self, input_index: usize, _: BatchTime, delta: Delta) -> Result<()> {
        if input_index == 0 {
            self.batch = delta.inserted;
            return Ok(());
        }
        self.apply(&delta)
    }

    fn streams_input(&self, input_index: usize) -> bool {
        input_index == 1
    }

    fn advance(&mut self, _: &mut BatchContext<'_>) -> Result<Delta> {
        Ok(Delta::default())
    }

    fn rows(&mut self) -> Result<Rows> {
        self.fetch()?;
        let threads = self.compute.threads_for(tidemill_storage::Chunk::total_rows(&self.batch));
        let joined = parallel::map_on(threads, pieces(&self.batch).collect(), |piece| {
            let batch = self.left.prepare(&piece.load()?)?;
            let mut output = OutputBuffer::new(&self.compute);
            match self.layout.kind {
                JoinType::Inner => {
                    self.prober.probe(0, &batch, self.right.rows(), true, |pairs| output.push(pairs.columns))?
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
        StateSize::cached(self.right.len(), self.right.memory(), self.right.stored_bytes())
    }

    fn cache(&mut self) -> Option<&mut dyn Cache> {
        Some(&mut self.right)
    }
}

impl Persistent for LookupJoin {
    type State = SavedStores;

    fn save(&mut self) -> Result<SavedStores> {
        Ok(SavedStores::new(false, vec![self.right.save()?]))
    }

    fn restore(&mut self, saved: &SavedStores) -> Result<()> {
        let [right] = saved.stores()?;
        self.right.open(right)
    }
}

impl Upgradable for LookupJoin {
    type EarlierState = HistoryState;

    fn upgrade(&mut self, saved: &HistoryState) -> Result<()> {
        for (copy, since) in saved.collections(&[&self.right.rows().schema], 0)? {
            self.apply(&Delta::inserting(copy))?;
            self.apply(&since)?;
        }
        Ok(())
    }
}
