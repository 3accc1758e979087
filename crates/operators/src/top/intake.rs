//! Turns a batch into keys and packed rows, without those that cannot be among the first.
//! It changes nothing, so batches go through it side by side.

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use arrow::datatypes::{DataType, SchemaRef};
use tidemill_common::Result;

use tidemill_storage::Chunk;

use crate::Delta;
use crate::columns::{coalesce, conform, nullable};
use crate::keys::{Codec, KeyIndex, Keys};
use crate::rows::{Packed, Packer};

/// How to rule rows out before all their columns are packed.
enum Sieve {
    /// Packs the first sort column, which is enough to put most rows past the floor.
    Floor(Packer),
    /// Packs so many sort columns. Where rows never leave, one that its own batch beats never shows.
    Rivals(Packer, usize),
}

pub(super) struct Intake {
    /// The input with, where rows never leave, the batch time after the sort columns.
    schema: SchemaRef,
    keys: usize,
    pub codec: Codec,
    pub packer: Packer,
    sieve: Option<Sieve>,
}

pub(super) struct Candidates {
    pub batch: RecordBatch,
    pub keys: Keys,
    pub packed: Packed,
}

impl Intake {
    pub fn new(spec: &tidemill_planner::Top, schema: SchemaRef) -> Result<Self> {
        let (keys, values) = schema.fields().split_at(spec.keys);
        let types: Vec<DataType> = values.iter().map(|field| field.data_type().clone()).collect();
        let first = |columns: usize| Packer::sorted(types[..columns].to_vec(), &spec.order);
        let sieve = match spec.order.len() {
            0 => None,
            _ if spec.keys == 0 => Some(Sieve::Floor(first(1)?)),
            columns if spec.grows_only => Some(Sieve::Rivals(first(columns)?, columns)),
            _ => None,
        };
        Ok(Self { keys: spec.keys, codec: Codec::of(keys)?, packer: first(types.len())?, sieve, schema })
    }

    /// `room` is the most rows that a key keeps.
    pub fn candidates(&self, batch: &RecordBatch, floor: Option<&[u8]>, room: usize) -> Result<Candidates> {
        let batch = self.sifted(batch, floor, room)?;
        let (keys, values) = batch.columns().split_at(self.keys);
        Ok(Candidates { keys: self.codec.encode(keys, batch.num_rows())?, packed: self.packer.pack(values)?, batch })
    }

    fn sifted(&self, batch: &RecordBatch, floor: Option<&[u8]>, room: usize) -> Result<RecordBatch> {
        let batch = conform(batch, &self.schema)?;
        match self.sift(&batch, floor, room)?.filter(|rows| rows.len() < batch.num_rows()) {
            Some(rows) => Ok(take_record_batch(&batch, &UInt32Array::from(rows))?),
            None => Ok(batch),
        }
    }

    fn sift(&self, batch: &RecordBatch, floor: Option<&[u8]>, room: usize) -> Result<Option<Vec<u32>>> {
        let (keys, values) = batch.columns().split_at(self.keys);
        Ok(match (&self.sieve, floor) {
            (Some(Sieve::Floor(packer)), Some(floor)) => {
                let first = packer.pack(&values[..1])?;
                Some((0..batch.num_rows() as u32).filter(|row| first.row(*row as usize) <= floor).collect())
            }
            (Some(Sieve::Rivals(packer, columns)), _) if batch.num_rows() > room => {
                let groups = KeyIndex::default().intern_all(&self.codec.encode(keys, batch.num_rows())?);
                Some(packer.pack(&values[..*columns])?.leading(&groups, room))
            }
            _ => None,
        })
    }
}

/// `delta` without most of the rows that lie past the `floor` of a top-N with no key.
pub(crate) fn above(spec: &tidemill_planner::Top, input: &SchemaRef, floor: &[u8], delta: Delta) -> Result<Delta> {
    let intake = Intake::new(spec, nullable(input))?;
    let sifted = |chunk: &Chunk| intake.sifted(&chunk.load()?, Some(floor), usize::MAX).map(Chunk::passing);
    delta.try_map(|rows| {
        let mut rows: Vec<Chunk> = rows.iter().map(sifted).collect::<Result<_>>()?;
        rows.retain(|chunk| chunk.rows() > 0);
        coalesce(rows, &intake.schema)
    })
}
