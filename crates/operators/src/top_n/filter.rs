//! Turns a batch into keys and packed rows, without those that cannot be among the first.
//! It changes nothing, so batches go through it side by side.

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use tidemill_common::Result;

use tidemill_storage::Chunk;

use crate::Delta;
use crate::columns::{coalesce, conform, nullable};
use crate::keys::{EncodedKeys, KeyCodec, KeyIndex};
use crate::rows::{PackedRows, Packer};

/// How to rule rows out before all their columns are packed.
enum Prefilter {
    /// Packs the first sort column, which is enough to put most rows past the floor.
    Floor(Packer),
    /// Packs so many sort columns. Where rows never leave, one that its own batch beats never shows.
    Rivals(Packer, usize),
}

pub(super) struct CandidateFilter {
    /// The input with, where rows never leave, the batch time after the sort columns.
    pub schema: SchemaRef,
    keys: usize,
    pub codec: KeyCodec,
    pub packer: Packer,
    prefilter: Option<Prefilter>,
}

pub(super) struct Candidates {
    pub keys: EncodedKeys,
    pub packed: PackedRows,
}

impl CandidateFilter {
    pub fn new(spec: &tidemill_planner::TopNSpec, schema: SchemaRef) -> Result<Self> {
        let (keys, values) = schema.fields().split_at(spec.keys);
        let types: Vec<DataType> = values.iter().map(|field| field.data_type().clone()).collect();
        let first = |columns: usize| Packer::sorted(types[..columns].to_vec(), &spec.order);
        let prefilter = match spec.order.len() {
            0 => None,
            _ if spec.keys == 0 => Some(Prefilter::Floor(first(1)?)),
            columns if spec.append_only => Some(Prefilter::Rivals(first(columns)?, columns)),
            _ => None,
        };
        Ok(Self { keys: spec.keys, codec: KeyCodec::of(keys)?, packer: first(types.len())?, prefilter, schema })
    }

    /// `capacity` is the most rows that a key keeps.
    pub fn candidates(&self, batch: &RecordBatch, floor: Option<&[u8]>, capacity: usize) -> Result<Candidates> {
        let batch = self.sifted(batch, floor, capacity)?;
        let (keys, values) = batch.columns().split_at(self.keys);
        Ok(Candidates { keys: self.codec.encode(keys, batch.num_rows())?, packed: self.packer.pack(values)? })
    }

    fn sifted(&self, batch: &RecordBatch, floor: Option<&[u8]>, capacity: usize) -> Result<RecordBatch> {
        let batch = conform(batch, &self.schema)?;
        match self.sift(&batch, floor, capacity)?.filter(|rows| rows.len() < batch.num_rows()) {
            Some(rows) => Ok(take_record_batch(&batch, &UInt32Array::from(rows))?),
            None => Ok(batch),
        }
    }

    fn sift(&self, batch: &RecordBatch, floor: Option<&[u8]>, capacity: usize) -> Result<Option<Vec<u32>>> {
        let (keys, values) = batch.columns().split_at(self.keys);
        Ok(match (&self.prefilter, floor) {
            (Some(Prefilter::Floor(packer)), Some(floor)) => {
                let first = packer.pack(&values[..1])?;
                Some((0..batch.num_rows() as u32).filter(|row| first.row(*row as usize) <= floor).collect())
            }
            (Some(Prefilter::Rivals(packer, columns)), _) if batch.num_rows() > capacity => {
                let groups = KeyIndex::default().intern_all(&self.codec.encode(keys, batch.num_rows())?);
                Some(packer.pack(&values[..*columns])?.leading(&groups, capacity))
            }
            _ => None,
        })
    }
}

/// `delta` without most of the rows that lie past the `floor` of a top-N with no key.
pub(crate) fn above(spec: &tidemill_planner::TopNSpec, input: &SchemaRef, floor: &[u8], delta: Delta) -> Result<Delta> {
    let filter = CandidateFilter::new(spec, nullable(input))?;
    let sifted = |chunk: &Chunk| filter.sifted(&chunk.load()?, Some(floor), usize::MAX).map(Chunk::passing);
    delta.try_map(|rows| {
        let mut rows: Vec<Chunk> = rows.iter().map(sifted).collect::<Result<_>>()?;
        rows.retain(|chunk| chunk.rows() > 0);
        coalesce(rows, &filter.schema)
    })
}
