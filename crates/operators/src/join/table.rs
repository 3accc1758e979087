//! A batch joined to a table on its primary key. It keeps nothing, and reads the table's own index as of the batch. The
//! result is in the order of the batch's rows.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow::compute::{filter_record_batch, take_arrays};
use arrow::datatypes::SchemaRef;
use datafusion::common::JoinType;
use datafusion::physical_expr::PhysicalExprRef;
use tidemill_common::parallel::map_on;
use tidemill_common::{BatchTime, Result};
use tidemill_planner::{JoinSpec, NodeId, TableLookup};
use tidemill_sql::{Input, Usage};
use tidemill_storage::Chunk;

use super::JoinLayout;
use super::probe::{Pairs, Prober};
use super::side::Shown;
use crate::columns::{conform, nullable, own_bytes, rounds};
use crate::operator::NodeSetup;
use crate::output::OutputBuffer;
use crate::reject::Evaluation;
use crate::table::FoundRows;
use crate::{Compute, Inputs, Rows};

pub(crate) struct TableJoin {
    id: NodeId,
    layout: JoinLayout,
    prober: Prober,
    /// Of the batch, which starts with the join's keys.
    batch_schema: SchemaRef,
    table: Input,
    /// The batch's column for each column of the primary key.
    keys: Vec<usize>,
    /// The table's columns that it reads, and their schema.
    columns: Vec<usize>,
    table_schema: SchemaRef,
    filter: Option<PhysicalExprRef>,
    values: Vec<PhysicalExprRef>,
    compute: Compute,
}

impl TableJoin {
    pub fn new(setup: NodeSetup<'_>, spec: &JoinSpec, lookup: &TableLookup) -> Result<Self> {
        let compute = setup.compute;
        let plan = |expr, usage| compute.expr(expr, usage, &lookup.schema, BatchTime::default());
        Ok(Self {
            id: setup.id,
            layout: JoinLayout { kind: spec.kind, schema: Arc::clone(&setup.node().schema) },
            prober: Prober::new(spec, compute)?,
            batch_schema: nullable(&setup.input(0).schema),
            table: lookup.table.clone(),
            keys: lookup.keys.clone(),
            columns: lookup.columns.clone(),
            table_schema: Arc::clone(lookup.schema.inner()),
            filter: lookup.filter.as_ref().map(|filter| plan(filter, Usage::Condition)).transpose()?,
            values: lookup.values.iter().map(|value| plan(value, Usage::Value)).collect::<Result<_>>()?,
            compute: compute.clone(),
        })
    }

    /// Joins `batch` to the table as it is in the batch at `time`.
    pub fn run(&self, batch: &[Chunk], time: BatchTime, inputs: &mut dyn Inputs) -> Result<Rows> {
        let threads = self.compute.threads_for(Chunk::total_rows(batch));
        let mut output = OutputBuffer::new(&self.compute);
        for round in rounds(batch, threads) {
            let memory = self.compute.reserve("a table's rows");
            let mut found = Vec::new();
            // The table cannot change while it is read, so the join's condition, which may be slow, comes afterwards.
            inputs.read_table(&self.table, time, Chunk::total_rows(&round), &self.compute, &mut |table| {
                found = map_on(threads, round.iter().collect(), |piece| {
                    let piece = conform(&piece.load()?, &self.batch_schema)?;
                    let partners = table.find(piece.project(&self.keys)?.columns(), &self.columns)?;
                    memory.try_grow(partners.columns.iter().map(own_bytes).sum())?;
                    Ok((piece, partners))
                })?;
                Ok(())
            })?;
            // Most of those rows go into the output, which is charged by itself.
            drop(memory);
            for mut joined in map_on(threads, found, |(piece, partners)| self.join(&piece, partners))? {
                output.append(&mut joined)?;
            }
        }
        self.compute.on_error.report(self.id, Evaluation::Once, self.prober.take_rejected());
        Ok(output.rows)
    }

    fn join(&self, batch: &RecordBatch, partners: FoundRows) -> Result<OutputBuffer> {
        self.compute.check_cancelled()?;
        let keys = self.keys.len();
        let own_values = &batch.columns()[keys..];
        let mut pairs = self.pairs(own_values, partners)?;
        let mut output = OutputBuffer::new(&self.compute);
        let is_all_matched = pairs.own.len() == batch.num_rows();
        if self.layout.kind == JoinType::Inner || (self.layout.kind == JoinType::Left && is_all_matched) {
            output.push(pairs.columns)?;
            return Ok(output);
        }
        let mut places = vec![None; batch.num_rows()];
        for (place, row) in (0..).zip(&pairs.own) {
            places[*row as usize] = Some(place);
        }
        if self.layout.kind == JoinType::Left {
            let partner_values = pairs.columns.split_off(own_values.len());
            output.push(
                [own_values.to_vec(), take_arrays(&partner_values, &UInt32Array::from(places), None)?].concat(),
            )?;
        } else {
            let shown = places.iter().map(|place| if place.is_some() { Shown::Matched } else { Shown::Unmatched });
            self.layout.add_alone(0, batch, keys, shown.collect(), &mut output)?;
        }
        Ok(output)
    }

    /// The rows whose partners pass the table's filter and the join's condition, with the values of both.
    fn pairs(&self, own_values: &[ArrayRef], partners: FoundRows) -> Result<Pairs> {
        let rows = partners.is_present.len();
        let mut own: Vec<u32> = partners.is_present.set_indices_u32().collect();
        let is_present = BooleanArray::new(partners.is_present, None);
        let mut columns = Vec::new();
        for column in &partners.columns {
            columns.push(arrow::compute::filter(column, &is_present)?);
        }
        let options = RecordBatchOptions::new().with_row_count(Some(own.len()));
        let mut partners = RecordBatch::try_new_with_options(Arc::clone(&self.table_schema), columns, &options)?;
        if let Some(filter) = &self.filter {
            let holds = filter.evaluate(&partners)?.into_array(own.len())?;
            let holds = holds.as_boolean();
            own = own.into_iter().zip(holds).filter(|(_, holds)| *holds == Some(true)).map(|(row, _)| row).collect();
            partners = filter_record_batch(&partners, holds)?;
        }
        let mut columns = own_values.to_vec();
        if own.len() < rows {
            columns = take_arrays(own_values, &UInt32Array::from(own.clone()), None)?;
        }
        for value in &self.values {
            columns.push(value.evaluate(&partners)?.into_array(own.len())?);
        }
        self.prober.satisfying(Pairs { others: own.clone(), own, columns })
    }
}
