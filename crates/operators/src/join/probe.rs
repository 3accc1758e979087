//! Finds the partners of a batch's rows among those that the other side keeps.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array};
use arrow::buffer::NullBuffer;
use arrow::compute::{filter, prep_null_mask_filter, take_arrays};
use arrow::datatypes::SchemaRef;
use datafusion::physical_expr::PhysicalExpr;
use parking_lot::Mutex;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::JoinSpec;
use tidemill_sql::Usage;
use tidemill_storage::Chunk;

use crate::columns::BATCH_ROWS;
use crate::columns::pieces;
use crate::fragment::Compute;
use crate::reject::{RejectedRow, evaluate_condition};
use crate::rows::{KeyedBatch, RowsByKey};

pub(super) struct Prober {
    nulls_match: bool,
    condition: Option<(Arc<dyn PhysicalExpr>, SchemaRef)>,
    /// Of a pair's columns.
    names: Vec<String>,
    /// The pairs on which the condition has failed. They do not match.
    rejected: Mutex<Vec<RejectedRow>>,
    compute: Compute,
}

/// Some of the pairs that match, in the order of the batch's rows.
#[derive(Default)]
pub(super) struct Pairs {
    pub own: Vec<u32>,
    pub others: Vec<u32>,
    /// The left side's values, then the right's, if they were asked for.
    pub columns: Vec<ArrayRef>,
}

/// Which rows of a batch to probe: those from `first_row` on, until about so many pairs have equal keys.
#[derive(Clone, Copy)]
pub(super) struct ProbeExtent {
    pub first_row: usize,
    pub most_pairs: usize,
}

impl Prober {
    pub fn new(spec: &JoinSpec, compute: &Compute) -> Result<Self> {
        let plan = |(condition, schema): &(_, datafusion::common::DFSchemaRef)| {
            Ok::<_, tidemill_common::Error>((
                compute.expr(condition, Usage::Condition, schema, BatchTime::default())?,
                Arc::clone(schema.inner()),
            ))
        };
        let fields = spec.condition.iter().flat_map(|(_, schema)| schema.fields());
        Ok(Self {
            names: fields.map(|field| field.name().clone()).collect(),
            rejected: Mutex::default(),
            nulls_match: spec.nulls_match,
            condition: spec.condition.as_ref().map(plan).transpose()?,
            compute: compute.clone(),
        })
    }

    /// The pairs that were rejected since the last call.
    pub fn take_rejected(&self) -> Vec<RejectedRow> {
        std::mem::take(&mut self.rejected.lock())
    }

    /// The rows whose key can equal none.
    pub fn incomparable(&self, keys: &[ArrayRef]) -> Option<NullBuffer> {
        if self.nulls_match {
            return None;
        }
        keys.iter().fold(None, |all, key| NullBuffer::union(all.as_ref(), key.logical_nulls().as_ref()))
    }

    /// Of the `positions` of each of the `pieces` of `rows`, those of keys that can equal another. Rows with a NULL key
    /// may be very many, and need never be fetched as partners.
    pub fn comparable_positions(&self, rows: &[Chunk], keys: usize, positions: &[Vec<u64>]) -> Result<Vec<u64>> {
        let mut comparable = Vec::new();
        for (piece, positions) in pieces(rows).zip(positions) {
            match self.incomparable(&piece.load()?.columns()[..keys]) {
                Some(nulls) => comparable.extend(nulls.valid_indices().map(|row| positions[row])),
                None => comparable.extend(positions),
            }
        }
        Ok(comparable)
    }

    /// `batch` is of side `side`. Without `wants_columns`, `take` may get only row numbers.
    pub fn probe(
        &self,
        side: usize,
        batch: &KeyedBatch,
        other: &RowsByKey,
        wants_columns: bool,
        take: impl FnMut(Pairs) -> Result<()>,
    ) -> Result<()> {
        let whole = ProbeExtent { first_row: 0, most_pairs: usize::MAX };
        self.probe_part(side, batch, other, wants_columns, whole, take)?;
        Ok(())
    }

    /// The same for the rows of `extent`. Returns the first row that it has left.
    pub fn probe_part(
        &self,
        side: usize,
        batch: &KeyedBatch,
        other: &RowsByKey,
        wants_columns: bool,
        extent: ProbeExtent,
        mut take: impl FnMut(Pairs) -> Result<()>,
    ) -> Result<usize> {
        let (keys, values) = batch.batch.columns().split_at(other.keys);
        let nulls = self.incomparable(keys);
        let mut pairs = Pairs::default();
        let mut flush = |mut pairs: Pairs| {
            self.compute.check_cancelled()?;
            if wants_columns || self.condition.is_some() {
                let mut sides =
                    [take_arrays(values, &UInt32Array::from(pairs.own.clone()), None)?, other.values(&pairs.others)?];
                sides.rotate_left(side);
                pairs.columns = sides.concat();
            }
            take(self.satisfying(pairs)?)
        };
        let slots = other.find(&batch.keys);
        let mut flushed_pairs = 0;
        let mut row = extent.first_row;
        while row < slots.len() && flushed_pairs < extent.most_pairs {
            let key = slots[row];
            other.fetch(&slots, row);
            for partner in other.rows_of(key).take_while(|_| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))) {
                pairs.own.push(row as u32);
                pairs.others.push(partner);
                if pairs.own.len() == BATCH_ROWS {
                    flush(std::mem::take(&mut pairs))?;
                    flushed_pairs += BATCH_ROWS;
                }
            }
            row += 1;
        }
        if !pairs.own.is_empty() {
            flush(pairs)?;
        }
        Ok(row)
    }

    /// For each row, whether it has a partner, which needs no pairs if keys are all that must agree.
    pub fn has_partner(&self, batch: &KeyedBatch, other: &RowsByKey) -> Result<Vec<bool>> {
        if self.condition.is_none() {
            let keys = &batch.batch.columns()[..other.keys];
            let nulls = self.incomparable(keys);
            let is_comparable = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
            let slots = other.find(&batch.keys).into_iter().enumerate();
            return Ok(slots.map(|(row, key)| key != crate::keys::ABSENT && is_comparable(row)).collect());
        }
        let mut found = vec![false; batch.batch.num_rows()];
        self.probe(0, batch, other, false, |pairs| {
            pairs.own.iter().for_each(|row| found[*row as usize] = true);
            Ok(())
        })?;
        Ok(found)
    }

    /// Those of `pairs` that satisfy the join's condition.
    pub fn satisfying(&self, pairs: Pairs) -> Result<Pairs> {
        let Some((condition, schema)) = &self.condition else { return Ok(pairs) };
        let batch = RecordBatch::try_new(Arc::clone(schema), pairs.columns.clone())?;
        let mut rejected = Vec::new();
        let holds = evaluate_condition(condition, &batch, &self.names, &self.compute.on_error, &mut rejected)?;
        if !rejected.is_empty() {
            self.rejected.lock().extend(rejected);
        }
        let holds: BooleanArray =
            if holds.null_count() > 0 { prep_null_mask_filter(holds.as_boolean()) } else { holds.as_boolean().clone() };
        let kept = |rows: &[u32]| holds.values().set_indices().map(|pair| rows[pair]).collect();
        let columns = pairs.columns.iter().map(|column| filter(column, &holds)).collect::<Result<_, _>>()?;
        Ok(Pairs { own: kept(&pairs.own), others: kept(&pairs.others), columns })
    }
}
