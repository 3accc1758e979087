//! Cuts an input's changes into one share for each shard, by the key groups of their keys. Rows keep their order.

use std::sync::Arc;

use arrow::array::UInt32Array;
use arrow::compute::take_record_batch;
use arrow::datatypes::SchemaRef;
use tidemill_common::Result;
use tidemill_common::parallel::map_on;
use tidemill_state::StateContext;
use tidemill_storage::Chunk;

use crate::columns::{coalesce, conform, nullable, parts, pieces, rows_by_shard};
use crate::operator::NodeSetup;
use crate::{Delta, Rows};

pub(super) struct Splitter {
    /// Of each input.
    schemas: Vec<SchemaRef>,
    keys: usize,
    shard_count: usize,
    context: Arc<StateContext>,
}

impl Splitter {
    pub fn new(setup: NodeSetup<'_>, keys: usize, shard_count: usize) -> Self {
        let schemas = (0..setup.node().inputs.len()).map(|index| nullable(&setup.input(index).schema)).collect();
        Self { schemas, keys, shard_count, context: Arc::clone(&setup.compute.state) }
    }

    pub fn split(&self, input_index: usize, delta: Delta, threads: usize) -> Result<Vec<Delta>> {
        if self.shard_count == 1 {
            return Ok(vec![delta]);
        }
        let schema = &self.schemas[input_index];
        // Only `CHANGES` of a table tells expired rows from deleted ones.
        let deleted = self.split_side(&[delta.deleted, delta.expired].concat(), schema, threads)?;
        let inserted = self.split_side(&delta.inserted, schema, threads)?;
        Ok(deleted.into_iter().zip(inserted).map(|(deleted, inserted)| Delta::new(deleted, inserted)).collect())
    }

    /// The shares of more rows than fit in memory go to files.
    fn split_side(&self, rows: &[Chunk], schema: &SchemaRef, threads: usize) -> Result<Vec<Rows>> {
        if !self.context.needs_parts(Chunk::total_bytes(rows)) {
            return self.split_rows(rows, schema, threads);
        }
        let mut shares = vec![Vec::new(); self.shard_count];
        for part in parts(rows, self.context.part_bytes()) {
            for (share, rows) in shares.iter_mut().zip(self.split_rows(part, schema, threads)?) {
                share.extend(self.context.spill(&rows)?);
            }
        }
        Ok(shares)
    }

    fn split_rows(&self, rows: &[Chunk], schema: &SchemaRef, threads: usize) -> Result<Vec<Rows>> {
        // Each shard of the operator below gives a chunk. Splitting those apart would multiply chunks at every operator.
        let rows = coalesce(rows.to_vec(), schema)?;
        let split = map_on(threads, pieces(&rows).collect(), |piece| {
            let batch = conform(&piece.load()?, schema)?;
            let members = rows_by_shard(&batch.columns()[..self.keys], batch.num_rows(), self.shard_count)?;
            let mut chunks = Vec::new();
            for (shard, rows) in members.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
                chunks.push((shard, Chunk::passing(take_record_batch(&batch, &UInt32Array::from(rows))?)));
            }
            Ok(chunks)
        })?;
        let mut shares = vec![Vec::new(); self.shard_count];
        for (shard, chunk) in split.into_iter().flatten() {
            shares[shard].push(chunk);
        }
        Ok(shares)
    }
}
