//! Works out what a `MERGE` does to a table, without changing it, so that a failure leaves no trace.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array,
};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::{cmp, zip::zip};
use arrow::compute::{cast, concat_batches, filter_record_batch, take_arrays};
use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_expr::PhysicalExprRef;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Error, Kind, Result, bisect};
use tidemill_sql::{Effect, Merge, TableShape, Usage, When};
use tidemill_storage::Chunk;

use super::rounds::Rounds;
use super::{FoundRows, Table};
use crate::columns::{batch_of, coalesce, load};
use crate::keys::KeyIndex;
use crate::reject::{Failing, RejectedRow, failing_rows, in_culprit, is_row_fault, with_names};
use crate::{Compute, Delta};

/// Strings that pass through many rounds gather buffers, so they are copied this often.
const ROUNDS_PER_COPY: usize = 64;
/// The rows of a share of about this size stay in the CPU's cache.
const SHARE_ROWS: usize = 32_768;

struct PlannedClause {
    when: When,
    condition: Option<PhysicalExprRef>,
    effect: Effect,
    values: Vec<Option<PhysicalExprRef>>,
}

/// A planned `MERGE`. It can serve many batches, unless its clauses mention the batch time.
pub struct Merger {
    pair: arrow::datatypes::SchemaRef,
    /// Of the pair's columns: the table's, then the source's.
    names: Vec<String>,
    keys: Vec<PhysicalExprRef>,
    clauses: Vec<PlannedClause>,
    compute: Compute,
}

pub struct Merged {
    /// Every row that was written is deleted and inserted, even if it is as it was.
    pub delta: Delta,
    /// How many rows some clause took.
    pub count: usize,
    /// Whether the order of the source's rows could matter.
    pub has_repeats: bool,
    /// The rows on which a key or a clause failed. They changed nothing.
    pub rejected: Vec<RejectedRow>,
}

/// Some keys' rows as they are so far.
#[derive(Clone)]
struct Current {
    columns: Vec<ArrayRef>,
    is_present: BooleanBuffer,
    is_written: BooleanBuffer,
}

impl Current {
    fn new(columns: Vec<ArrayRef>, is_present: BooleanBuffer) -> Self {
        Self { columns, is_written: BooleanBuffer::new_unset(is_present.len()), is_present }
    }

    fn slice(&self, start: usize, end: usize) -> Self {
        let columns = self.columns.iter().map(|column| column.slice(start, end - start)).collect();
        Self {
            columns,
            is_present: self.is_present.slice(start, end - start),
            is_written: self.is_written.slice(start, end - start),
        }
    }

    fn select(&self, written: &BooleanBuffer) -> Result<Option<Chunk>> {
        let wanted = BooleanArray::new(&self.is_present & written, None);
        let rows = || Ok(Chunk::passing(filter_record_batch(&batch_of(self.columns.clone(), wanted.len())?, &wanted)?));
        (wanted.true_count() > 0).then(rows).transpose()
    }

    /// Adds how these rows differ from `old` to `delta`.
    fn report(&self, old: &Self, delta: &mut Delta) -> Result<()> {
        delta.deleted.extend(old.select(&self.is_written)?);
        delta.inserted.extend(self.select(&self.is_written)?);
        Ok(())
    }
}

impl Merger {
    /// `now()` in the clauses is `time`.
    pub fn new(merge: &Merge, compute: &Compute, time: BatchTime) -> Result<Self> {
        let plan = |expr: &_| compute.expr(expr, Usage::Value, &merge.pair, time);
        let plan_condition = |expr: &_| compute.expr(expr, Usage::Condition, &merge.pair, time);
        let clause = |clause: &tidemill_sql::MergeClause| {
            let values = if let Effect::Write(values) = &clause.effect { &values[..] } else { &[] };
            let values = values.iter().map(|value| value.as_ref().map(plan).transpose()).collect::<Result<_>>()?;
            Ok(PlannedClause {
                when: clause.when,
                condition: clause.condition.as_ref().map(plan_condition).transpose()?,
                effect: clause.effect.clone(),
                values,
            })
        };
        let keys = merge.keys.iter().map(plan).collect::<Result<_>>()?;
        let clauses = merge.clauses.iter().map(clause).collect::<Result<_>>()?;
        let names = merge.pair.fields().iter().map(|field| field.name().clone()).collect();
        Ok(Self { pair: Arc::clone(merge.pair.inner()), names, keys, clauses, compute: compute.clone() })
    }

    /// What the clauses read. A side that is not given is NULL.
    fn pair(&self, target: &[ArrayRef], source: &[ArrayRef], width: usize, rows: usize) -> Result<RecordBatch> {
        let column = |(index, field): (usize, &arrow::datatypes::FieldRef)| {
            let given = if index < width { target.get(index) } else { source.get(index - width) };
            given.cloned().unwrap_or_else(|| new_null_array(field.data_type(), rows))
        };
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(
            Arc::clone(&self.pair),
            self.pair.fields().iter().enumerate().map(column).collect(),
            &options,
        )?)
    }

    /// The source as one batch, and each row's key.
    pub fn keyed(&self, shape: &TableShape, source: &[Chunk]) -> Result<(RecordBatch, Vec<ArrayRef>)> {
        self.keyed_or_rejected(shape, source, &mut Vec::new())
    }

    fn keyed_or_rejected(
        &self,
        shape: &TableShape,
        source: &[Chunk],
        rejected: &mut Vec<RejectedRow>,
    ) -> Result<(RecordBatch, Vec<ArrayRef>)> {
        let width = shape.schema.fields().len();
        let schema = Arc::new(self.pair.project(&(width..self.pair.fields().len()).collect::<Vec<_>>())?);
        let mut source = concat_batches(&schema, &load(source, &schema)?)?;
        let mut keys = Vec::new();
        while let Some((key, column)) = self.keys.get(keys.len()).zip(shape.key.get(keys.len())) {
            let pair = self.pair(&[], source.columns(), width, source.num_rows())?;
            let error = match key.evaluate(&pair) {
                Ok(values) => {
                    let values = cast(&values.into_array(pair.num_rows())?, shape.schema.field(*column).data_type())?;
                    keys.push(normalize_float_zero(&values));
                    continue;
                }
                Err(error) => Error::from(error),
            };
            if !self.compute.on_error.looks_into(&error) {
                return Err(error);
            }
            let failing = failing_rows(key, &pair, &error, &self.names, self.compute.on_error.most_rows())?;
            if failing.is_empty() {
                return Err(error);
            }
            let sound = bisect::all_but(source.num_rows(), failing.iter().map(|(row, _)| *row));
            rejected.extend(self.blame(source.columns(), &self.names[width..], failing)?);
            source = filter_record_batch(&source, &sound)?;
            keys.clear();
        }
        Ok((source, keys))
    }

    fn blame(&self, columns: &[ArrayRef], names: &[String], failing: Failing) -> Result<Vec<RejectedRow>> {
        let places = UInt32Array::from_iter_values(failing.iter().map(|(row, _)| *row as u32));
        let rows = with_names(&batch_of(take_arrays(columns, &places, None)?, places.len())?, names)?;
        self.compute.on_error.blame(&rows, failing.into_iter().map(|(_, error)| error).collect())
    }

    /// Whether it can touch rows whose key is not in the source.
    pub fn visits_all(&self) -> bool {
        self.clauses.iter().any(|clause| clause.when == When::NotInSource)
    }

    pub fn run(&self, table: &Table, source: &[Chunk]) -> Result<Merged> {
        let mut rejected = Vec::new();
        let (source, keys) = self.keyed_or_rejected(table.shape(), source, &mut rejected)?;
        let rows = source.num_rows();
        let threads = self.compute.threads_for(rows);
        // Only rows with the same key affect each other, so each thread takes a share of the keys.
        let shares = if threads == 1 {
            vec![self.merge_rows(table, source.columns().to_vec(), keys.clone())?]
        } else {
            let count = rows.div_ceil(SHARE_ROWS).next_multiple_of(threads);
            map_on(threads, table.encode(&keys, rows)?.split(count), |share| {
                let share = UInt32Array::from(share);
                self.merge_rows(table, take_arrays(source.columns(), &share, None)?, take_arrays(&keys, &share, None)?)
            })?
        };
        let mut merged = Merged { delta: Delta::default(), count: 0, has_repeats: false, rejected };
        for share in shares {
            merged.delta.extend(share.delta);
            merged.count += share.count;
            merged.has_repeats |= share.has_repeats;
            merged.rejected.extend(share.rejected);
        }
        if self.visits_all() {
            let mut distinct = KeyIndex::default();
            distinct.intern_all(&table.encode(&keys, rows)?);
            table.visit_others(&distinct, &mut |rows| {
                let old = Current::new(rows.columns().to_vec(), BooleanBuffer::new_set(rows.num_rows()));
                let mut current = old.clone();
                self.round_or_reject(table, &mut current, &[], &[], &mut merged)?;
                current.report(&old, &mut merged.delta)
            })?;
        }
        merged.delta = merged.delta.try_map(|rows| coalesce(rows, &table.cached.schema))?;
        Ok(merged)
    }

    /// Applies the rows of `source`, which have `keys`, in their order.
    fn merge_rows(&self, table: &Table, mut source: Vec<ArrayRef>, mut keys: Vec<ArrayRef>) -> Result<Merged> {
        let rows = keys.first().map_or(0, |key| key.len());
        let mut distinct = KeyIndex::default();
        let encoded = table.encode(&keys, rows)?;
        let Rounds { order, sizes } = Rounds::new(&distinct.intern_all(&encoded), distinct.len());
        let mut slots = table.cached.index.find(&encoded);
        let mut merged =
            Merged { delta: Delta::default(), count: 0, has_repeats: order.is_some(), rejected: Vec::new() };
        if let Some(order) = order {
            slots = order[..sizes[0]].iter().map(|row| slots[*row as usize]).collect();
            let order = UInt32Array::from(order);
            source = take_arrays(&source, &order, None)?;
            keys = take_arrays(&keys, &order, None)?;
        }
        let distinct_keys: Vec<ArrayRef> = keys.iter().map(|key| key.slice(0, slots.len())).collect();
        let all_columns: Vec<usize> = (0..table.shape().schema.fields().len()).collect();
        let FoundRows { columns, is_present } = table.row_for_each(&distinct_keys, &slots, &all_columns)?;
        let old = Current::new(columns, is_present);
        let mut current = old.clone();
        let mut start = 0;
        for (round, size) in sizes.iter().copied().enumerate().filter(|(_, size)| *size > 0) {
            let part =
                |columns: &[ArrayRef]| columns.iter().map(|column| column.slice(start, size)).collect::<Vec<_>>();
            self.round_or_reject(table, &mut current, &part(&source), &part(&keys), &mut merged)?;
            let next = sizes.get(round + 1).copied().unwrap_or(0);
            if next < size {
                current.slice(next, size).report(&old.slice(next, size), &mut merged.delta)?;
                current = current.slice(0, next);
            }
            if round % ROUNDS_PER_COPY == ROUNDS_PER_COPY - 1 {
                self.compute.check_cancelled()?;
                current.columns = Chunk::kept(batch_of(current.columns, next)?).load()?.columns().to_vec();
            }
            start += size;
        }
        Ok(merged)
    }

    /// Runs a round, without the rows on which it fails. Its rows have different keys, so each can be tried alone.
    fn round_or_reject(
        &self,
        table: &Table,
        current: &mut Current,
        source: &[ArrayRef],
        keys: &[ArrayRef],
        merged: &mut Merged,
    ) -> Result<()> {
        let rows = current.is_present.len();
        let before = current.clone();
        let error = match self.round(table, current, source, keys, BooleanBuffer::new_set(rows)) {
            Ok(count) => {
                merged.count += count;
                return Ok(());
            }
            Err(error) if self.compute.on_error.looks_into(&error) => error,
            Err(error) => return Err(error),
        };
        let failing = bisect::failing_rows(rows, self.compute.on_error.most_rows(), &mut |rows| {
            let part = |columns: &[ArrayRef]| -> Vec<ArrayRef> {
                columns.iter().map(|column| column.slice(rows.start, rows.len())).collect()
            };
            let mut tried = before.slice(rows.start, rows.end);
            match self.round(table, &mut tried, &part(source), &part(keys), BooleanBuffer::new_set(rows.len())) {
                Err(error) if is_row_fault(&error) => Ok(Some(error)),
                other => other.map(|_| None),
            }
        })?;
        if failing.is_empty() {
            return Err(error);
        }
        let sound = bisect::all_but(rows, failing.iter().map(|(row, _)| *row));
        let (target_names, source_names) = self.names.split_at(before.columns.len());
        merged.rejected.extend(if keys.is_empty() {
            self.blame(&before.columns, target_names, failing)?
        } else {
            self.blame(source, source_names, failing)?
        });
        *current = before;
        merged.count += self.round(table, current, source, keys, sound.values().clone())?;
        Ok(())
    }

    /// `expr` for the rows of `pair` that `fits` selects.
    fn evaluate(&self, expr: &PhysicalExprRef, pair: &RecordBatch, fits: &BooleanArray) -> Result<ArrayRef> {
        match expr.evaluate_selection(pair, fits).map_err(Error::from) {
            Ok(values) => Ok(values.into_array(fits.len())?),
            Err(error) if fits.len() == 1 && self.compute.on_error.looks_into(&error) => {
                Err(in_culprit(expr, pair, error, &self.names))
            }
            Err(error) => Err(error),
        }
    }

    /// Applies one row of the source to each of `current` that `is_open`, or with no `keys` applies its absence.
    fn round(
        &self,
        table: &Table,
        current: &mut Current,
        source: &[ArrayRef],
        keys: &[ArrayRef],
        mut is_open: BooleanBuffer,
    ) -> Result<usize> {
        let was_present = current.is_present.clone();
        let pair = self.pair(&current.columns, source, current.columns.len(), is_open.len())?;
        let offered = is_open.count_set_bits();
        for clause in self.clauses.iter().filter(|clause| (clause.when == When::NotInSource) == keys.is_empty()) {
            let mut fits = BooleanArray::new(
                if clause.when == When::NotMatched { &is_open & &!&was_present } else { &is_open & &was_present },
                None,
            );
            if let Some(condition) = &clause.condition
                && fits.true_count() > 0
            {
                let holds = self.evaluate(condition, &pair, &fits)?;
                let is_true = holds.nulls().map_or_else(
                    || holds.as_boolean().values().clone(),
                    |nulls| holds.as_boolean().values() & nulls.inner(),
                );
                fits = BooleanArray::new(fits.values() & &is_true, None);
            }
            let Some(first) = fits.values().set_indices().next() else { continue };
            match clause.effect {
                Effect::Refuse => {
                    return Err(table.duplicate(keys, first).hint("add ON CONFLICT DO UPDATE or DO NOTHING"));
                }
                Effect::Delete => current.is_present = &current.is_present & &!fits.values(),
                Effect::Write(_) => {
                    let evaluate = |value: &PhysicalExprRef| self.evaluate(value, &pair, &fits);
                    write(table, clause, &evaluate, &fits, keys, &mut current.columns)?;
                    current.is_present = &current.is_present | fits.values();
                }
            }
            current.is_written = &current.is_written | fits.values();
            is_open = &is_open & &!fits.values();
        }
        Ok(offered - is_open.count_set_bits())
    }
}

fn write(
    table: &Table,
    clause: &PlannedClause,
    evaluate: &dyn Fn(&PhysicalExprRef) -> Result<ArrayRef>,
    fits: &BooleanArray,
    keys: &[ArrayRef],
    columns: &mut [ArrayRef],
) -> Result<()> {
    for (index, (value, column)) in clause.values.iter().zip(columns).enumerate() {
        let Some(value) = value else { continue };
        let mut value = cast(&evaluate(value)?, column.data_type())?;
        table.check_nulls(
            index,
            value.logical_nulls().map_or(0, |nulls| (&!nulls.inner() & fits.values()).count_set_bits()),
        )?;
        if let Some(key) = table.shape().key.iter().position(|key| *key == index) {
            let given = std::mem::replace(&mut value, Arc::clone(&keys[key]));
            let differs = if given.data_type().is_nested() {
                let compare = arrow::array::make_comparator(&given, &value, Default::default())?;
                BooleanBuffer::collect_bool(fits.len(), |row| compare(row, row).is_ne())
            } else {
                cmp::distinct(&normalize_float_zero(&given), &value)?.values().clone()
            };
            if let Some(row) = (&differs & fits.values()).set_indices().next() {
                let name = &table.shape().name;
                let key = table.describe(keys, row);
                return Err(Kind::Data.error(format!(
                    "the INSERT into {name} gives a row another primary key than ON does, which is {key}"
                )));
            }
        }
        *column = if fits.true_count() == fits.len() { value } else { zip(fits, &value, column)? };
    }
    Ok(())
}
