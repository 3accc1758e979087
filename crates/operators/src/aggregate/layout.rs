//! What all the shards of an aggregate share: how input is read, and how folds become results.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, Decimal128Array, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::{cmp, numeric};
use arrow::compute::{cast, filter, nullif};
use arrow::datatypes::{
    DECIMAL256_MAX_PRECISION, DataType, Decimal128Type, Decimal256Type, DecimalType, Int64Type, SchemaRef, i256,
};
use tidemill_common::{Kind, Result};
use tidemill_functions::exact::{narrow, widen};
use tidemill_planner::{AggregateOutput, Aggregation, Fold, FoldKind};
use tidemill_sql::Extent;
use tidemill_state::{KeyedStore, SavedStore};
use tidemill_storage::Chunk;

use super::fold::stored_type;
use crate::invariant::broken;

use crate::columns::{BATCH_ROWS, batch_of};
use crate::keys::{EncodedKeys, KeyCodec, KeyIndex};
use crate::{Delta, Rows};

/// One batch, ready for every shard.
pub(super) struct PreparedBatch {
    pub keys: EncodedKeys,
    /// For each shard, its rows.
    pub rows: Vec<Vec<u32>>,
    /// For each fold, what it reads.
    pub columns: Vec<Option<ArrayRef>>,
}

/// Keys with the values of their folds. Both kinds of aggregate implement it, and so share how results are computed.
pub(super) trait FoldTotals {
    /// One column for each fold, with a row for each of `slots`. The first column counts rows.
    fn values(&self, slots: &[u32]) -> Result<Vec<ArrayRef>>;

    fn index(&self) -> &KeyIndex;
}

pub(super) struct AggregateLayout {
    pub keys: usize,
    pub key_types: Vec<DataType>,
    pub codec: KeyCodec,
    pub folds: Vec<Fold>,
    pub extents: Vec<Extent>,
    outputs: Vec<(AggregateOutput, DataType)>,
}

/// The results of some slots at one moment.
pub(super) struct GroupResults {
    /// Which of the slots have a row in the aggregate.
    present: BooleanBuffer,
    columns: Vec<ArrayRef>,
}

impl AggregateLayout {
    pub fn new(spec: &Aggregation, schema: &SchemaRef) -> Result<Self> {
        let mut types = schema.fields().iter().map(|field| field.data_type().clone());
        let key_types: Vec<DataType> = types.by_ref().take(spec.keys).collect();
        let codec = KeyCodec::new(key_types.clone())?;
        let outputs = spec.outputs.iter().copied().zip(types).collect();
        Ok(Self {
            keys: spec.keys,
            key_types,
            codec,
            folds: spec.folds.clone(),
            extents: spec.extents.clone(),
            outputs,
        })
    }

    /// `stored` rows have one column for each fold after the keys.
    pub fn prepare(&self, batch: &RecordBatch, stored: bool, shards: usize) -> Result<PreparedBatch> {
        if stored && batch.num_columns() != self.keys + self.folds.len() {
            return Err(broken("a stored row of an aggregate has its keys and one column for each fold"));
        }
        let column = |(index, fold): (usize, &Fold)| {
            let column = if stored { Some(self.keys + index) } else { fold.column };
            let kept = stored_type(fold.kind, &fold.data_type);
            let read = |column: &ArrayRef| -> Result<ArrayRef> {
                Ok(match fold.kind {
                    FoldKind::Count if !stored => Arc::clone(column),
                    FoldKind::Sum if kept.is_decimal() => widen(column, &kept)?,
                    _ => cast(column, &kept)?,
                })
            };
            column.map(|column| read(batch.column(column))).transpose()
        };
        let keys = self.codec.encode(&batch.columns()[..self.keys], batch.num_rows())?;
        let columns = self.folds.iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok(PreparedBatch { rows: keys.split(shards), keys, columns })
    }

    /// Drops the stored rows that count no input: their keys are only in other branches, which may let go of them.
    pub fn without_empty(&self, stored: RecordBatch) -> Result<RecordBatch> {
        let has_rows =
            BooleanArray::from_unary(stored.column(self.keys).as_primitive::<Int64Type>(), |count| count > 0);
        Ok(arrow::compute::filter_record_batch(&stored, &has_rows)?)
    }

    /// An aggregate with no keys has its one row even when it has no input, once it has `started`.
    pub fn results(&self, shard: &impl FoldTotals, slots: &[u32], started: bool) -> Result<Vec<GroupResults>> {
        let results = |slots: &[u32]| {
            let totals = shard.values(slots)?;
            let counts = totals[0].as_primitive::<Int64Type>().values();
            let present = BooleanBuffer::collect_bool(slots.len(), |i| counts[i] > 0 || (self.keys == 0 && started));
            let columns = self.outputs.iter().map(|(output, data_type)| finish(*output, &totals, data_type));
            Ok(GroupResults { present, columns: columns.collect::<Result<_>>()? })
        };
        slots.chunks(BATCH_ROWS).map(results).collect()
    }

    pub fn rows(&self, shard: &impl FoldTotals, slots: &[u32], started: bool) -> Result<Rows> {
        let mut rows = Vec::new();
        for (slots, results) in slots.chunks(BATCH_ROWS).zip(self.results(shard, slots, started)?) {
            rows.extend(select(&self.codec.decode(shard.index(), slots)?, &results.columns, results.present)?);
        }
        Ok(rows)
    }

    /// How the rows of `slots` differ from `before`.
    pub fn delta(&self, shard: &impl FoldTotals, slots: &[u32], before: Vec<GroupResults>) -> Result<Delta> {
        let mut delta = Delta::default();
        for ((slots, old), new) in slots.chunks(BATCH_ROWS).zip(before).zip(self.results(shard, slots, true)?) {
            let mut changed = &old.present ^ &new.present;
            for (old, new) in old.columns.iter().zip(&new.columns) {
                changed = &changed | cmp::distinct(old, new)?.values();
            }
            let keys = self.codec.decode(shard.index(), slots)?;
            delta.deleted.extend(select(&keys, &old.columns, &old.present & &changed)?);
            delta.inserted.extend(select(&keys, &new.columns, &new.present & &changed)?);
        }
        Ok(delta)
    }
}

/// Gives a store what was saved. Its rows have `leading` columns and then one for each fold, of which it takes `folds`.
pub(super) fn open_folds(
    store: &mut KeyedStore,
    saved: &SavedStore,
    leading: usize,
    folds: Option<&[usize]>,
) -> Result<()> {
    store.open_converting(saved, &|batch| with_folds(batch, leading, folds))
}

/// Saved rows with their `leading` columns, and of those for the folds only `folds`, if that is given.
pub(super) fn with_folds(saved: RecordBatch, leading: usize, folds: Option<&[usize]>) -> Result<RecordBatch> {
    let Some(folds) = folds else { return Ok(saved) };
    let columns: Vec<usize> = (0..leading).chain(folds.iter().map(|fold| leading + fold)).collect();
    Ok(saved.project(&columns)?)
}

fn select(keys: &[ArrayRef], values: &[ArrayRef], wanted: BooleanBuffer) -> Result<Option<Chunk>> {
    let count = wanted.count_set_bits();
    let wanted = BooleanArray::new(wanted, None);
    if count == 0 {
        return Ok(None);
    }
    let columns = keys.iter().chain(values).map(|column| filter(column, &wanted)).collect::<Result<_, _>>()?;
    Ok(Some(Chunk::passing(batch_of(columns, count)?)))
}

fn finish(output: AggregateOutput, totals: &[ArrayRef], data_type: &DataType) -> Result<ArrayRef> {
    let unless_empty = |sum: usize, count: usize| {
        let is_empty = BooleanArray::from_unary(totals[count].as_primitive::<Int64Type>(), |count| count == 0);
        if is_empty.true_count() == 0 { Ok(Arc::clone(&totals[sum])) } else { nullif(&totals[sum], &is_empty) }
    };
    Ok(match (output, data_type) {
        (AggregateOutput::Fold(fold), _) => cast(&totals[fold], data_type)?,
        (AggregateOutput::Sum { sum, count }, DataType::Float64) => unless_empty(sum, count)?,
        (AggregateOutput::Sum { sum, count }, _) => narrow(&unless_empty(sum, count)?, data_type)?,
        (AggregateOutput::Average { sum, count }, DataType::Decimal128(precision, scale)) => {
            decimal_average(&unless_empty(sum, count)?, &totals[count], *precision, *scale)?
        }
        (AggregateOutput::Average { sum, count }, _) => {
            numeric::div(&unless_empty(sum, count)?, &cast(&totals[count], data_type)?)?
        }
    })
}

/// Digits past the result's scale are cut, as DataFusion cuts them.
fn decimal_average(sums: &dyn Array, counts: &dyn Array, precision: u8, scale: i8) -> Result<ArrayRef> {
    let (DataType::Decimal128(_, sum_scale) | DataType::Decimal256(_, sum_scale)) = *sums.data_type() else {
        return Err(broken("a decimal average is computed from a decimal sum"));
    };
    let sums = widen(sums, &DataType::Decimal256(DECIMAL256_MAX_PRECISION, sum_scale))?;
    let factor = i256::from_i128(10).wrapping_pow((scale - sum_scale).unsigned_abs().into());
    let average = |sum: i256, count: i64| {
        let average = (sum * factor / i256::from(count)).to_i128();
        let fitting = average.filter(|average| Decimal128Type::is_valid_decimal_precision(*average, precision));
        fitting.ok_or_else(|| Kind::Execution.error("an average overflows its decimal type"))
    };
    let pairs = sums.as_primitive::<Decimal256Type>().iter().zip(counts.as_primitive::<Int64Type>().values());
    let averages = pairs.map(|(sum, count)| sum.map(|sum| average(sum, *count)).transpose());
    Ok(Arc::new(averages.collect::<Result<Decimal128Array>>()?.with_precision_and_scale(precision, scale)?))
}
